"""A contract with many outputs, as a batch of contracts that each pay one number.

The outputs differ only in a few numbers: a strike, a date, or an index into a user's result. The
pricer maps over those numbers with `vmap`, so whatever does not depend on them, such as the path,
is computed once. Each output is smoothed and differentiated as it would be alone.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import array_module, bad_argument, is_traced
from jaxqmc._core.pytree import Leaf, Module, static
from jaxqmc._timeline.grid import Grid
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import SAME_DATE, Schedule, Slot
from jaxqmc._tracing.derivatives import with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts.base import Contract, Needs
from jaxqmc.contracts.european import European
from jaxqmc.contracts.exercise import Exercisable
from jaxqmc.contracts.underlying import Underlying
from jaxqmc.estimators.packing import Layout

MOST_OUTPUTS = 2**16
_MAY_BE_ARRAYS = ("strike", "maturity", "cash")
ONE_BY_ONE = "give one number, and price the others with price_book or jax.vmap"


class Outputs(Module):
    """What tells a contract's outputs apart.

    Attributes:
        layout: The structure and the shapes in which the user expects the results.
        numbers: By the name of a field of the contract, its value for each output: (outputs,).
    """

    layout: Layout = static()
    numbers: dict[str, Any]

    def __post_init__(self) -> None:
        """The contract has been checked already."""

    def shaped(self, entries: Any) -> Any:
        """Convert arrays of shape (..., outputs) to the user's form, whose own axes come first."""
        return jax.tree.map(
            lambda x: self.layout.unpack(array_module(x).moveaxis(x, -1, 0)), entries
        )


def layout_of(contract: Contract) -> Layout | None:
    """Return the form of a traced contract's price, or None if that is one number."""
    arrays, results = _arrays_of(contract), contract.paying.results
    if isinstance(contract, Exercisable) and (arrays or results is not None):
        name, value = next(iter(arrays.items()), ("script", contract.users_function))
        raise bad_argument(name, value, f"each output needs its own exercise policy; {ONE_BY_ONE}")
    if results is not None and arrays:
        remedy = f"the payoff has many outputs already; {ONE_BY_ONE}"
        raise bad_argument("maturity", arrays["maturity"], remedy)
    if arrays:
        shapes = {name: np.shape(each) for name, each in arrays.items()}
        try:
            results = jax.ShapeDtypeStruct(np.broadcast_shapes(*shapes.values()), float)
        except ValueError:
            remedy = "they must broadcast together; for a table, use maturity[:, None]"
            raise bad_argument("the shapes", shapes, remedy) from None
    if results is None:
        return None
    layout = Layout.of(results)
    if not 0 < layout.size <= MOST_OUTPUTS:
        raise bad_argument("the number of outputs", layout.size, f"use from 1 to {MOST_OUTPUTS}")
    return layout


def split_outputs(contract: Contract) -> tuple[Contract, Outputs | None]:
    """Return a contract of one output, with the longest maturity, and how the outputs differ."""
    layout, arrays = layout_of(contract), _arrays_of(contract)
    if layout is None:
        return contract, None
    if not arrays:
        indices = {"_output": Leaf(np.arange(float(layout.size)))}
        return contract.with_numbers({"_output": Leaf(np.zeros(()))}), Outputs(layout, indices)
    single = {name: "call" if name == "kind" else each.max() for name, each in arrays.items()}
    one = contract.with_numbers(single)
    if isinstance(one, European) and "maturity" in arrays:
        dates, arrays["place"] = _as_schedule(arrays.pop("maturity"))
        one = OnADate(one, dates)
    shape = layout.shapes[0]
    numbers = {name: array_module(x).broadcast_to(x, shape).ravel() for name, x in arrays.items()}
    if "kind" in numbers:
        numbers["kind"] = Leaf(numbers["kind"])
    return one, Outputs(layout, numbers)


def _arrays_of(contract: Contract) -> dict[str, Any]:
    """Return the contract's fields that hold a value for each output, with kinds as signs."""
    fields = vars(contract.paying)
    arrays = {name: fields[name] for name in _MAY_BE_ARRAYS if np.ndim(fields.get(name, 0))}
    return arrays | ({"kind": contract.paying.sign} if np.ndim(fields.get("kind", 0)) else {})  # type: ignore[attr-defined]


def _as_schedule(maturities: Any) -> tuple[Schedule, Any]:
    """Return the maturities in order, and the place of each among them."""
    if not is_traced(maturities):
        dates, places = np.unique(maturities, return_inverse=True)
        return tuple(dates.tolist()), 1.0 * places.reshape(maturities.shape)
    order = jnp.argsort(maturities.ravel())
    dates = maturities.ravel()[order]
    # Two dates on one node cannot move apart.
    has_ties = jnp.any(jnp.diff(dates) <= SAME_DATE * dates[-1])
    ranks = jnp.argsort(order).reshape(maturities.shape).astype(float)
    return Leaf(with_nan_derivatives(dates, Regularity.JUMPS, when=has_ties)), ranks


class OnADate(Contract):
    """A European or a digital option that expires on one of `dates`, part of the way along a path.

    Attributes:
        option: The option, but with the last of the dates as its maturity.
        place: The index of its own date.
    """

    option: European
    dates: Schedule = static()
    place: Any = 0.0

    schedule_fields: ClassVar[tuple[str, ...]] = ("dates",)

    def __post_init__(self) -> None:
        """The option has been checked already."""

    @property
    def maturity(self) -> Any:
        return self.option.expiry

    @property
    def underlying(self) -> Underlying | None:
        return self.option.underlying

    @property
    def needs(self) -> Needs:
        return Needs(can_thin=False)

    @property
    def crosses_once(self) -> bool:
        return self.option.crosses_once

    def scale(self, spots: Any) -> Any:
        return self.option.scale(spots)

    def as_data(self, slots: Iterator[Schedule]) -> Contract:
        return super().as_data(slots)._with(option=self.option.as_data(slots))

    def pulled_back(self, gradient: Any) -> Contract:
        return self.option.pulled_back(gradient.option)

    def with_nan_derivatives(self) -> Contract:
        return self._with(option=self.option.with_nan_derivatives())

    def node(self, timeline: Timeline) -> Array:
        """Return the index of the node on which the option expires."""
        place = jnp.asarray(jax.lax.stop_gradient(self.place), int)
        return jnp.asarray(timeline.placement(self.dates).nodes)[place]

    def payoff(self, path: Path, extra: Array) -> Array:
        node = self.node(path.timeline)
        last = {name: getattr(path, name)[node][None] for name in ("log_prices", "log_discounts")}
        return self.option.payoff(path.replace(**last), extra)

    def moving_with_maturity(self, grid: Grid) -> Grid:
        """Return a grid of the same times, on which `maturity` moves this option's own date.

        The derivative in the maturity is then the option's own, and not that of the last date.
        """
        assert isinstance(self.dates, Slot)
        times = grid.places[0] + grid.places[1] * self.maturity
        node = self.node(Timeline(grid, times))
        share = jnp.asarray(np.arange(len(times)) >= jnp.maximum(node, 1), float)
        rows = jnp.stack([times - share * self.maturity, share])
        return grid._with(places=jnp.concatenate([rows, grid.places[2:]]))

"""Many trades at once: those of one shape share a compiled program."""

import collections
import dataclasses
import functools
import operator
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._checks import bad_argument, is_traced, one_of
from jaxqmc._pytree import static
from jaxqmc._regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.estimators.blocks import flat_mesh
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.fixed import run_fixed
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.methods import Method, is_fixed
from jaxqmc.estimators.progress import Progress
from jaxqmc.estimators.sampling import as_key
from jaxqmc.estimators.tolerance import Budget, ConvergenceWarning, as_budget
from jaxqmc.models import Model
from jaxqmc.pricing.defaults import checked, pose
from jaxqmc.pricing.greeks import Greeks, greeks
from jaxqmc.pricing.planning import Planner
from jaxqmc.pricing.price import price
from jaxqmc.pricing.sensitivities import Sensitivities

_GREEKS = ("delta", "gamma", "vega", "rho", "theta")
_FORWARD_GREEKS = {"delta", "vega", "rho"}
_TRADES_AT_ONCE = 16
_LEAST_LADDER = 6  # With fewer strikes, padding a batch costs more than sharing its paths saves.

Trade = tuple[Model, Contract]
Row = dict[str, Estimate]


def price_book(
    trades: Iterable[Trade],
    method: Method | None = None,
    *,
    key: Array,
    atol: float | None = None,
    rtol: float | None = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> list[Estimate]:
    """The price of each (model, contract) pair, in order, as NumPy numbers.

    Trades that differ only in their numbers have one shape. They compile once and run in small
    batches, so memory does not grow with the book. Six or more that differ only in the strike also
    share their paths. All use the same points, so their errors are correlated.

    The other arguments are those of `price`. A method with sample counts gives each trade the
    result that `price` would. For a tolerance, each shape runs the plan of one of its trades, and
    those that miss it run again with the plan of the worst. Under jit, use `jax.vmap` of `price`.

    >>> import jax, jaxqmc as jq
    >>> trades = [(jq.BlackScholes(spot, 0.04, 0.3), jq.European(100, 1)) for spot in (90, 100)]
    >>> book = price_book(trades, jq.SingleLevel(16), key=jax.random.key(0))
    >>> [round(float(each.value), 2) for each in book]
    [8.31, 13.75]
    """
    return [row["price"] for row in _rows(trades, (), method, key, atol, rtol, budget, mesh)]


def greeks_book(
    trades: Iterable[Trade],
    method: Method | None = None,
    *,
    key: Array,
    only: Sequence[str] = _GREEKS,
    atol: float | None = None,
    rtol: float | None = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> list[Greeks]:
    """Each trade's price and the Greeks named in `only`, batched as in `price_book`.

    The other fields of each `Greeks` are None. Delta, vega and rho of a model without vectors or
    curves are taken in forward mode, which is faster than the adjoint pass that gamma
    and theta need.

    >>> import jax, jaxqmc as jq
    >>> trades = [(jq.BlackScholes(100, 0.04, 0.3), jq.European(100, 1))]
    >>> book = greeks_book(trades, jq.SingleLevel(16), key=jax.random.key(0), only=["delta"])
    >>> round(float(book[0].delta.value), 4), book[0].gamma
    (0.6115, None)
    """
    names = [only] if isinstance(only, str) else list(only)
    for name in names:
        one_of("only", name, _GREEKS)
    rows = _rows(trades, tuple(sorted(set(names))), method, key, atol, rtol, budget, mesh)
    absent: dict[str, Any] = dict.fromkeys(field.name for field in dataclasses.fields(Greeks))
    return [Greeks(**absent | row) for row in rows]


class _Batch(NamedTuple):
    """Trades by their place in the book, and their stacked numbers, padded to a fixed length."""

    places: list[int]
    trades: Trade
    axes: tuple[int | None, ...]


@dataclasses.dataclass(frozen=True)
class _Book:
    """One call's trades and options, and the results so far."""

    trades: list[Trade]
    names: tuple[str, ...]
    key: Array
    mesh: Mesh | None
    budget: Budget
    rows: dict[int, Row] = dataclasses.field(default_factory=dict)

    def run(self, places: list[int], method: Method) -> None:
        with Progress(self.budget.progress, "trades", len(places)) as progress:
            for index, batch in enumerate(_batches(self.trades, places)):
                rows = _run_batch(batch.trades, method, self.key, batch.axes, self.names, self.mesh)
                columns, structure = jax.tree.flatten(jax.device_get(rows))
                for place, *numbers in zip(batch.places, *columns, strict=False):
                    self.rows[place] = jax.tree.unflatten(structure, numbers)
                progress.advance(len(batch.places), compiled=index == 0)

    def adapt(
        self, places: list[int], method: Method | None, atol: float | None, rtol: float | None
    ) -> Iterator[str]:
        """Meet the tolerance on trades of one shape, and yield a reason for each that does not."""

        def planner(place: int) -> Planner:
            return Planner(*self.trades[place], self.key, atol, rtol, self.budget, self.mesh)

        def excess(place: int) -> float:
            """The error over its bound; infinite if either is NaN or the bound is 0."""
            if place not in self.rows:
                return np.inf
            estimate = self.rows[place]["price"]
            error = np.hypot(estimate.stderr, np.nan_to_num(estimate.bias))
            bound = planner(place).tolerance.bound(estimate.value, abs(estimate.value))
            return error / bound if bound > 0 and error >= 0 else np.inf

        while places:
            worst = max(places, key=excess)
            outcome = planner(worst).run(method)
            self.run([worst] if outcome.shortfall else places, outcome.method)
            if outcome.shortfall:
                row = self.rows[worst]
                row.update({name: row[name]._with(converged=np.False_) for name in row})
                yield f"trades[{worst}]: {outcome.shortfall}"
            places = [place for place in places if place != worst and excess(place) > 1]


def _rows(
    trades: Iterable[Trade],
    names: tuple[str, ...],
    method: Method | None,
    key: Array,
    atol: float | None,
    rtol: float | None,
    budget: Budget | None,
    mesh: Mesh | None,
) -> list[Row]:
    pairs = [_checked_trade(place, trade) for place, trade in enumerate(trades)]
    if is_traced((pairs, method, key, jnp.zeros(()) + 0)):
        raise TypeError("A book is sorted on the host: under jit or grad, use jax.vmap of price.")
    book = _Book(pairs, names, as_key(key), flat_mesh(mesh), as_budget(budget))
    shapes = collections.defaultdict(list)
    for place, pair in enumerate(pairs):
        leaves, structure = jax.tree.flatten(pair)
        shapes[structure, tuple(map(np.shape, leaves))].append(place)
    missed: list[str] = []
    for places in shapes.values():
        if method is not None and is_fixed(method, atol, rtol):
            book.run(places, method)
        else:
            missed.extend(book.adapt(places, method, atol, rtol))
    if missed:
        message = f"The tolerance was not met on {len(missed)} trades, such as {missed[0]}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return [book.rows[place] for place in range(len(pairs))]


def _checked_trade(place: int, trade: Any) -> Trade:
    if not (isinstance(trade, tuple | list) and len(trade) == 2):
        raise bad_argument(f"trades[{place}]", trade, "use a pair (model, contract)")
    try:
        return checked(*trade)
    except ValueError as error:
        raise ValueError(f"In trades[{place}], {error}") from None


def _batches(trades: list[Trade], places: list[int]) -> Iterator[_Batch]:
    """Trades of one shape: first each ladder of strikes, then all the rest."""
    paths, structure = jax.tree.flatten_with_path(trades[places[0]])
    is_strike = [path[-1] == jax.tree_util.GetAttrKey("strike") for path, _ in paths]
    leaves = {place: list(map(np.asarray, jax.tree.leaves(trades[place]))) for place in places}

    def split(members: list[int], varies: list[bool], size: int) -> Iterator[_Batch]:
        for first in range(0, len(members), size):
            some = members[first : first + size]
            columns = zip(*(leaves[place] for place in np.resize(some, size)), strict=True)
            stacked = (np.stack(c) if v else c[0] for c, v in zip(columns, varies, strict=True))
            yield _Batch(
                some,
                jax.tree.unflatten(structure, stacked),
                tuple(0 if v else None for v in varies),
            )

    ladders = collections.defaultdict(list)
    for place in places:
        others = (leaf for leaf, skip in zip(leaves[place], is_strike, strict=True) if not skip)
        ladders[b"".join(leaf.tobytes() for leaf in others)].append(place)
    rest = []
    for ladder in ladders.values():
        if any(is_strike) and len(ladder) >= _LEAST_LADDER:
            yield from split(ladder, is_strike, _TRADES_AT_ONCE)
        else:
            rest += ladder
    yield from split(
        rest, [True] * len(paths), min(1 << (len(rest) - 1).bit_length(), _TRADES_AT_ONCE)
    )


@functools.partial(jax.jit, static_argnames=("axes", "names", "mesh"))
def _run_batch(
    trades: Trade,
    method: Method,
    key: Array,
    axes: tuple[int | None, ...],
    names: tuple[str, ...],
    mesh: Mesh | None,
) -> Row:
    leaves, structure = jax.tree.flatten(trades)

    def row(*numbers: Array) -> Row:
        model, contract = jax.tree.unflatten(structure, numbers)
        if not names:
            return {"price": price(model, contract, method, key=key, mesh=mesh)}
        problem, posed = pose(model, contract, method)
        is_scalar = not any(map(jnp.ndim, jax.tree.leaves(model)))
        if (
            is_scalar
            and _FORWARD_GREEKS.issuperset(names)
            and problem.regularity > Regularity.JUMPS
        ):
            joint = run_fixed(_Tangents(problem, names), posed, key, mesh)
            return {name: joint.select(operator.itemgetter(name)) for name in joint.value}
        every = greeks(model, contract, method, key=key, mesh=mesh)
        return {name: getattr(every, name) for name in ("price", *names)}

    return jax.vmap(row, axes)(*leaves)


class _Tangents(Sensitivities):
    """A few first derivatives, in forward mode: unlike adjoints, strikes can share their paths."""

    names: tuple[str, ...] = static()

    totals = Hierarchy.totals

    def correction(self, level: int, z: Array) -> dict[str, Array]:
        problem, model = self.problem, self.problem.model

        class Gradient:
            """Stands for a model of derivatives, and works out just those that are read."""

            def __getattr__(self, name: str) -> Array:
                def value(number: Array) -> Array:
                    moved = problem._with(model=model._with(**{name: number}))
                    return moved.guarded().correction(level, z)

                return jax.jvp(value, [getattr(model, name)], [jnp.ones(())])[1]

        read = {"delta": lambda of: of.spot, "vega": model.vega, "rho": lambda of: of.rate}
        slopes = {name: read[name](Gradient()) for name in self.names}
        return {"price": problem.correction(level, z), **slopes}

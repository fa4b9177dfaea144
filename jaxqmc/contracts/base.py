"""What every contract offers: its dates and its payoff, whose trace gives the rest."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_option, bad_argument, finite, is_traced, non_negative
from jaxqmc._core.pytree import Leaf, Module, number, static
from jaxqmc._timeline.grid import rounded_up
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import (
    Schedule,
    Slot,
    as_schedule,
    date_count,
    may_start_today,
    schedule_rules,
)
from jaxqmc._tracing.analysis import Analysis, read
from jaxqmc._tracing.derivatives import with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc._tracing.rewriting import Rewrite
from jaxqmc._tracing.switches import Switched
from jaxqmc.contracts import observation
from jaxqmc.contracts.underlying import OnlyAsset, Underlying

_LEAST_DATES_READ = 32


class Needs(NamedTuple):
    """What a contract asks of a model and a grid, besides prices on its dates.

    Attributes:
        bridges: How many parts of the contract watch for extremes between the nodes.
        averages_continuously: Whether the contract integrates the price between the nodes.
        can_thin: Whether it has a meaning on a grid that lacks some of its dates.
        averages_logs: Whether it asks for the price at an average of log prices.
        thins_well: Whether dropping dates changes the payoff so little that coarser levels pay.
        exercises_continuously: Whether it may be exercised between the nodes.
        watches: Whether it is a script that sees extremes. Its second schedule says when.
    """

    bridges: int = 0
    averages_continuously: bool = False
    can_thin: bool = True
    thins_well: bool = False
    exercises_continuously: bool = False
    averages_logs: bool = False
    watches: bool = False

    @property
    def looks_between_nodes(self) -> bool:
        return bool(self.bridges) or self.averages_continuously or self.exercises_continuously


class Contract(Module):
    """A claim on a path. `payoff` and `maturity` are enough; the rest lets it be priced faster.

    Only the form that `as_data()` returns is evaluated on a path.
    """

    _horizon: float | None = static(default=None, init=False, repr=False)
    _is_data: bool = static(default=False, init=False, repr=False)

    schedule_fields: ClassVar[tuple[str, ...]] = ()
    is_written: ClassVar[bool] = False
    """Whether it is a user's code, whose jumps and kinks may lie anywhere as the prices rise."""
    is_called_once: ClassVar[bool] = True
    """Whether its `analysis` is that of the whole payoff, and not of one date's step."""

    @property
    def expiry(self) -> Any:
        """The maturity in years."""
        return self.maturity  # type: ignore[attr-defined]

    @property
    def booked_maturity(self) -> float | None:
        """The maturity that listed dates were booked with, if it was one known number."""
        return self._horizon

    def payoff(self, path: Path, extra: Array) -> Array:
        """Return the discounted payoff on this path. `extra` holds `extra_normals` normals."""
        raise NotImplementedError

    def schedules(self) -> tuple[Schedule, ...]:
        """Return the schedules whose dates the grid must hold, besides today and the maturity."""
        return tuple(getattr(self, name) for name in self.schedule_fields)

    def as_data(self, slots: Iterator[Schedule]) -> "Contract":
        """Return a copy with the booked terms as data, so that a new trade compiles nothing.

        `slots` stand for the contract's `schedules`, in their order.
        """
        own = {name: next(slots) for name in self.schedule_fields}
        return self._with(_horizon=None, _is_data=True, **own)

    def pulled_back(self, gradient: "Contract") -> "Contract":
        """Convert a gradient with respect to `as_data()` to one with respect to this contract.

        Each derivative in the result is a multiple of a single derivative in `gradient`.
        """
        return gradient._with_statics_of(self)

    def discounted(self, timeline: Timeline, log_discounts: Callable[[Array], Array]) -> "Contract":
        """Return a copy that holds the discount factors of any payments that fall off the grid.

        `log_discounts` maps times to the log discount factors from the first time to each.
        """
        return self

    def owed(self) -> Any:
        """Return the value of the cash that is fixed but unpaid, or None; see `discounted`."""
        return None

    @property
    def goes_on(self) -> Any:
        """Whether the past has left the trade alive, with a date to come; see `discounted`."""
        return True

    def on_all_dates(self) -> "Contract":
        """Return the contract with a step on every date, even one that is only watched."""
        return self

    def rules(self) -> Iterator[Rule]:
        yield non_negative("maturity", self.expiry)
        for name in self.schedule_fields:
            yield from schedule_rules(name, getattr(self, name), self.expiry)

    def _book_dates(self, least: int = 1) -> None:
        """Normalise the schedules, and record the maturity that listed dates were booked with."""
        self._set(**{n: as_schedule(n, getattr(self, n), least) for n in self.schedule_fields})
        is_listed = any(isinstance(each, tuple) for each in self.schedules())
        if is_listed and not is_traced(self.expiry) and np.ptp(self.expiry) == 0:
            self._set(_horizon=float(np.max(self.expiry)))

    def rebooked(self) -> "Contract":
        """Return the contract as if built from its present numbers, which a tree map may change."""
        return self

    def traced(self, assets: int, rewrites: tuple[Rewrite, ...]) -> "Contract":
        """Return a copy with a `TracedFunction` in place of any function of the user's."""
        return self

    @property
    def users_function(self) -> Any:
        """The function that a user has written for this contract, or None."""
        return None

    @property
    def results(self) -> Any:
        """The shapes of what a user's traced function pays, unless that is one number."""
        return None

    @property
    def paying(self) -> "Contract":
        """The innermost contract, which says what is paid, if this one wraps another."""
        inner = getattr(self, "option", None) or getattr(self, "script", None)
        return self if inner is None else inner.paying

    def with_numbers(self, numbers: dict[str, Any]) -> "Contract":
        """Return a copy with these fields changed, in it or in the option that it wraps."""
        if (option := getattr(self, "option", None)) is None:
            return self._with(**numbers)
        own = {name: each for name, each in numbers.items() if name in vars(self)}
        others = {name: each for name, each in numbers.items() if name not in own}
        return self._with(option=option.with_numbers(others), **own)

    def numbers(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Return the fields that `with_numbers` would change."""
        return {name: (vars(self.paying) | vars(self))[name] for name in names}

    def scale(self, spots: Any) -> Any:
        """Return the typical size of the payments, for prices of size `spots`; None if unknown."""
        return None

    def check_shapes(self, assets: int) -> None:
        """Refuse a batch of contracts, or one that does not fit this many assets."""

    def extra_normals(self, steps: int) -> int:
        """Return how many normals the payoff takes, besides those that drive the path."""
        return 0

    @property
    def needs(self) -> Needs:
        return Needs()

    def analysis(self, assets: int) -> Analysis:
        """Return what the payoff's trace shows of its jumps, kinks and regularity."""
        data = self if self._is_data else self.as_data(_roomy_slots(self.schedules()))
        leaves, structure = jax.tree.flatten(data)
        return _read(structure, tuple(getattr(each, "shape", ()) for each in leaves), assets)

    def switched(self, path: Path, extra: Array, sides: Array | None = None) -> Switched:
        """Return the payoff, with the switching functions (margins) of all its jumps and kinks."""
        subject, log_prices = observation.of_log_prices(
            functools.partial(self.payoff, extra=extra), path
        )
        return subject.switched(*log_prices, sides=sides)

    def regularity_today(self, assets: int) -> Regularity:
        """Return the payoff's regularity in today's price, when all later prices are held fixed."""
        reads_today = any(map(may_start_today, self.schedules()))
        return self.analysis(assets).whole if reads_today else Regularity.SMOOTH

    def features(self, path: Path, extra: Array) -> list[Array]:
        """Return the few functions of the path that the payoff depends on, most important first."""
        result = self.switched(path, extra)
        return [*result.jumps, *result.kinks]

    def feature_gradients(self, forwards: Path) -> Array | None:
        """Return E[d feature / d step of a log price], (features, steps, assets), or None.

        It is None unless a formula gives it. The model is taken to be lognormal, with the expected
        prices and the variances of `forwards`.
        """
        return None

    @property
    def crosses_once(self) -> bool:
        """Whether each margin is sure to change sign only once as all prices rise together."""
        return False

    @property
    def asset(self) -> Underlying:
        return getattr(self, "underlying", None) or OnlyAsset()

    def with_nan_derivatives(self) -> "Contract":
        """Return a copy with NaN for the derivative in every number but the maturity."""
        return with_nan_derivatives(self, Regularity.JUMPS)._with(maturity=self.expiry)


class Option(Contract):
    """A call or a put on an underlying.

    The strike, the maturity and the kind may be arrays that broadcast together. The price then has
    their shape, and all of its entries come from the same points.

    Attributes:
        strike: The strike. Where None is allowed, it floats, against the price at maturity.
        maturity: Years to the payment.
        kind: "call" or "put".
        underlying: `Basket(weights)`, `BestOf()` or `WorstOf()`; None for a model of one asset.
    """

    strike: Any = number()
    maturity: Any = number()
    kind: Any = static(default="call", kw_only=True)
    underlying: Underlying | None = dataclasses.field(default=None, kw_only=True)

    strike_can_float: ClassVar[bool] = False

    def _normalize(self) -> None:
        self._set(kind=_as_kinds(self.kind))
        if self.maturity is None or (self.strike is None and not self.strike_can_float):
            raise bad_argument(
                "maturity" if self.maturity is None else "strike", None, "use a number"
            )
        check_underlying(self.underlying)

    def rules(self) -> Iterator[Rule]:
        if self.strike is not None:
            yield finite("strike", self.strike)
        yield from super().rules()

    def as_data(self, slots: Iterator[Schedule]) -> Contract:
        return super().as_data(slots)._with(kind=Leaf(np.float64(self.sign)))

    @property
    def sign(self) -> Any:
        """1 for a call, and -1 for a put; an array if the kinds are listed."""
        if isinstance(self.kind, Leaf):
            return self.kind.value
        signs = np.where(np.equal(self.kind, "call"), 1, -1)
        return 1.0 * signs if signs.ndim else int(signs)

    def check_shapes(self, assets: int) -> None:
        self.asset.check_assets(assets)

    def scale(self, spots: Any) -> Any:
        return self.asset.scale(spots)

    @property
    def crosses_once(self) -> bool:
        return self.underlying is None


def _as_kinds(kind: Any) -> Any:
    """Check one kind or an array of them, and return an array as nested tuples."""
    if not np.ndim(kind):
        return as_option("kind", kind, ("call", "put"))
    return tuple(map(_as_kinds, np.asarray(kind, object)))


def _roomy_slots(schedules: tuple[Schedule, ...]) -> Iterator[Schedule]:
    """Yield a slot for each schedule, in one of a few sizes, so that trades share analyses."""
    for index, each in enumerate(schedules):
        size = rounded_up(max(date_count(each), _LEAST_DATES_READ)) + 1
        yield "continuous" if isinstance(each, str) else Slot(index, size)


@functools.lru_cache(maxsize=256)
def _read(structure: Any, shapes: tuple[tuple[int, ...], ...], assets: int) -> Analysis:
    """Analyse the payoff of a contract with this structure and these shapes, on a blank path."""

    def analysis_of(contract: Contract) -> Analysis:
        path = observation.blank_path(contract.schedules(), assets)
        extra = jnp.zeros(contract.extra_normals(len(path.log_prices)))
        payoff = functools.partial(contract.payoff, extra=extra)
        if contract.needs.bridges:
            subject, log_prices = observation.of_log_prices(payoff, path)
            return read(subject, *log_prices)
        prices = observation.observed_log_prices(payoff, path)
        analysis = read(observation.of_prices(payoff, path), prices)
        if analysis.whole == analysis.within == Regularity.KINKS and assets == 1:
            scaled = observation.of_prices(payoff, path, in_proportion=True).outline(prices)
            if scaled.outputs[0].is_proportional:  # Then the spot moves none of its kinks.
                return analysis._replace(within=Regularity.SMOOTH_IN_SPOT)
        return analysis

    found = []
    jax.eval_shape(lambda: found.append(analysis_of(structure.unflatten(map(jnp.zeros, shapes)))))
    return found[0]


def check_scalars(contract: Contract, *names: str) -> None:
    for name in names:
        value = getattr(contract, name)
        if np.ndim(value):
            raise bad_argument(name, value, "use one number, and jax.vmap to price many")


def check_underlying(underlying: Any) -> None:
    if not isinstance(underlying, Underlying | None):
        remedy = "use Basket(weights), BestOf(), WorstOf() or None"
        raise bad_argument("underlying", underlying, remedy)

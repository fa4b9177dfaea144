"""A user's own trade, as a step from each date to the next."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, bad_argument, is_traced
from jaxqmc._core.pytree import Leaf, Module, number, shapes_of, static
from jaxqmc._math.numerics import padded_with_last, rows_at
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import MAX_DATES, SAME_DATE, Schedule, Slot, schedule_rules
from jaxqmc._tracing.analysis import Analysis, read
from jaxqmc._tracing.derivatives import with_nan_derivatives
from jaxqmc._tracing.forms import FIXED, HELD, PRICE, Form
from jaxqmc._tracing.regularity import Regularity
from jaxqmc._tracing.rewriting import Rewrite
from jaxqmc._tracing.switches import Subject, Switched
from jaxqmc._tracing.users_code import TracedFunction, own_function
from jaxqmc.contracts import written
from jaxqmc.contracts.base import Contract, Needs, check_underlying
from jaxqmc.contracts.terms import observed_shape, traced_with_terms
from jaxqmc.contracts.underlying import Underlying


class Script(written.Written):
    """A trade that pays cash on its dates, remembers a state, and may end early.

    On each date, `step(state, prices, terms)` gives `(state, cash, ends)`. The price is the
    expected sum of the discounted cash, up to and including the first date on which `ends` holds.
    The step's comparisons are found in its trace and smoothed without bias. If the cash is an array
    or any other pytree, such as a dict of a trade's legs, the price has that form too.

    Attributes:
        step: A JAX function. `prices` is a number for one asset or an `underlying`, and otherwise
            has the shape (assets,). `terms` is a dict, joined by that date's row of `per_date`.
        dates: Increasing year fractions, shape (dates,). A 0 is today.
        state: Any pytree of numbers, flags or arrays, as it is before the first date.
        terms: A dict of numbers, arrays or other pytrees. They get Greeks, and new values compile
            nothing. Without `per_date`, it may be any pytree.
        per_date: A dict of arrays, with a row for each date.
        payments: When each date's cash is paid, if later than the date.
        underlying: `Basket(weights)`, `BestOf()` or `WorstOf()`, to make one price of several.

    >>> import jax, jaxqmc as jq
    >>> def one_touch(state, price, terms):
    ...     hit = price >= terms["level"]
    ...     return state, 100.0 * hit, hit
    >>> trade = Script(one_touch, [0.5, 1.0], terms={"level": 110})
    >>> round(float(jq.price(jq.BlackScholes(100, 0, 0.2), trade, key=jax.random.key(0)).value))
    36
    """

    step: Callable[[Any, Any, dict[str, Any]], tuple[Any, Any, Any]] = static()
    dates: Any = number()
    state: Any = None
    terms: Any = dataclasses.field(default=None, kw_only=True)
    per_date: Any = dataclasses.field(default=None, kw_only=True)
    payments: Any = number(default=None, kw_only=True)
    underlying: Underlying | None = dataclasses.field(default=None, kw_only=True)
    _kinds: tuple[tuple[str, ...], ...] = static(default=(), init=False, repr=False)

    is_called_once: ClassVar[bool] = False

    def _normalize(self) -> None:
        if not callable(self.step) or isinstance(self.step, Module):
            raise bad_argument("step", self.step, "use a function of (state, prices, terms)")
        if np.ndim(self.dates) != 1 or not 0 < len(self.dates) <= MAX_DATES:
            raise bad_argument("dates", self.dates, f"list from 1 to {MAX_DATES} year fractions")
        check_underlying(self.underlying)
        state = jax.tree.map(functools.partial(written.as_arrays, "state"), self.state)
        terms = written.as_terms("terms", {} if self.terms is None else self.terms)
        rows = written.as_terms("per_date", {} if self.per_date is None else self.per_date)
        if not isinstance(rows, dict) or (rows and not isinstance(terms, dict)):
            raise bad_argument(
                "per_date", rows, "its rows join the terms, so make both of them dicts"
            )
        if rows and (both := sorted(set(terms) & set(rows))):
            raise bad_argument("per_date", both, "terms has these names too; give each only once")
        self._set(_kinds=(written.kinds_of(state), written.kinds_of(written.with_row(terms, rows))))
        self._set(**written.stored({"state": state, "terms": terms, "per_date": rows}))
        self._check_rows()

    def _check_rows(self) -> None:
        count, remedy = len(self.dates), "it has {} rows; give {}, one for each date"
        for name, rows in self.per_date.items():
            if np.shape(rows)[:1] != (count,):
                found = len(rows) if np.ndim(rows) else "no"
                raise bad_argument(f"per_date[{name!r}]", rows, remedy.format(found, count))
        if self.payments is not None and np.shape(self.payments) != (count,):
            raise bad_argument("payments", self.payments, f"give {count}, one for each date")

    def rules(self) -> Iterator[Rule]:
        for rule in schedule_rules("dates", Leaf(self.dates), self.expiry):
            yield rule._replace(value=self.dates)
        if self.payments is not None:
            in_time = (self.payments >= self.dates * (1 - SAME_DATE)) & (self.payments < np.inf)
            yield Rule("payments", self.payments, in_time, "pay on each date or after it")
        for name in ("state", "terms", "per_date"):
            yield from written.number_rules(name, getattr(self, name))

    @property
    def expiry(self) -> Any:
        return self.dates[-1]

    @property
    def needs(self) -> Needs:
        return Needs(can_thin=False)

    def schedules(self) -> tuple[Schedule, ...]:
        return (Leaf(self.dates) if is_traced(self.dates) else tuple(self.dates.tolist()),)

    def check_shapes(self, assets: int) -> None:
        if np.ndim(self.dates) != 1:
            raise bad_argument("dates", self.dates, "use one schedule, and jax.vmap to price many")
        if self.underlying is not None:
            self.underlying.check_assets(assets)
        self._check_rows()

    def traced(self, assets: int, rewrites: tuple[Rewrite, ...]) -> Contract:
        return self._with(step=_traced_step(self, self._kinds, assets, rewrites))

    @property
    def users_function(self) -> Any:
        is_ready_made = getattr(own_function(self.step), "__module__", None) == "jaxqmc.trades"
        return None if is_ready_made else own_function(self.step)

    @property
    def results(self) -> Any:
        return written.many_results(self.step.results[1])  # type: ignore[attr-defined]

    def analysis(self, assets: int) -> Analysis:
        """Return the analysis of one date's step, as all of its prices move in proportion."""
        return self.as_data(iter([Slot(0, 2)])).analysis(assets)

    def as_data(self, slots: Iterator[Schedule]) -> "RunningScript":
        slot, count = next(slots), len(self.dates)
        assert isinstance(slot, Slot)
        lags = np.zeros(count) if self.payments is None else self.payments - self.dates
        padded = functools.partial(padded_with_last, count=slot.size - 1)
        per_date, lags = jax.tree.map(padded, (self.per_date, lags))
        parts = self.state, self.terms, per_date, self.underlying
        running = RunningScript(self.step, self._kinds, slot, self.expiry, lags, *parts)
        return running._with(_output=self._output)

    def pulled_back(self, gradient: Any) -> Contract:
        per_date = jax.tree.map(lambda rows: rows[: len(self.dates)], gradient.per_date)
        shared = {name: getattr(gradient, name) for name in ("state", "terms", "underlying")}
        shared |= {"step": own_function(self.step), "per_date": per_date}
        return self._with(dates=None, payments=None, _output=None, **shared)


class Date(NamedTuple):
    """One date's row of the terms, its discount factor, and whether it is more than padding."""

    row: dict[str, Array]
    discount: Array
    is_real: Array


class Outcome(NamedTuple):
    """The result of one date's step: the next state, the cash, and whether the trade ends."""

    state: Any
    cash: Array
    ends: Array


class RunningScript(written.Written):
    """A script in the form that `as_data()` gives, with its rows for each date padded.

    Attributes:
        step: A `TracedFunction`, or the like: its `arguments` start with the state's types.
        lags: The years from each date to its payment.
        discounts: The discount factor from each date's payment; None until `discounted` sets it.
    """

    step: Callable[..., Any] = static()
    kinds: tuple[tuple[str, ...], ...] = static()
    slot: Slot = static()
    maturity: Any
    lags: Any
    state: Any
    terms: Any
    per_date: dict[str, Any]
    underlying: Underlying | None
    discounts: Any = None

    is_called_once: ClassVar[bool] = False

    def __post_init__(self) -> None:
        """The script has been checked already."""

    def schedules(self) -> tuple[Schedule, ...]:
        return (self.slot,)

    def traced(self, assets: int, rewrites: tuple[Rewrite, ...]) -> Contract:
        return self._with(step=_traced_step(self, self.kinds, assets, rewrites))

    def discounted(self, timeline: Timeline, log_discounts: Callable[[Array], Array]) -> Contract:
        # As today moves on, today's date moves with it, but a later payment for it does not.
        nodes = self.nodes(timeline)
        times = jnp.where((nodes == 0) & (self.lags > 0), 0.0, timeline.times[nodes]) + self.lags
        return self._with(
            discounts=jnp.exp(log_discounts(jnp.append(timeline.times[0], times))[1:])
        )

    def with_nan_derivatives(self) -> Contract:
        numbers = {
            name: getattr(self, name) for name in ("state", "terms", "per_date", "underlying")
        }
        return self._with(**with_nan_derivatives(numbers, Regularity.JUMPS))

    def analysis(self, assets: int) -> Analysis:
        return self._read(assets)[0]

    def nodes(self, timeline: Timeline) -> Array:
        return timeline.placement(self.slot).nodes[:-1]

    def calendar(self, timeline: Timeline) -> Date:
        """Return all the dates, stacked along a leading axis."""
        return Date(self.per_date, self.discounts, timeline.placement(self.slot).equal[:-1] > 0)

    def start(self, assets: int) -> Any:
        """Return the first state, in the types that the step returns."""
        return jax.tree.map(
            lambda x, like: _as_type(x, like.dtype), self.state, self._read(assets)[1]
        )

    def advance(
        self, state: Any, prices: Array, date: Date, sides: Any = None, bends: Any = None
    ) -> Switched:
        """Return one date's `Outcome` for prices of shape (assets,), with its jumps and kinks."""
        forms = [*_as_held(self.analysis(len(prices))), PRICE]
        step = Subject(functools.partial(self.outcome, row=date.row), forms, in_proportion=True)
        return step.switched(state, prices, sides=sides, bends=bends)._replace(entries=())

    def flows(self, path: Path) -> tuple[Array, Array]:
        """Return each date's cash, before discounting, and whether the trade ends on that date."""

        def outcomes(prices: Array) -> Array:
            def step(state: Any, row: tuple[Array, Date]) -> tuple[Any, Array]:
                state, cash, ends = self.outcome(state, row[0], row[1].row)
                return state, jnp.stack([cash, ends.astype(float)])

            return jax.lax.scan(step, self.start(prices.shape[1]), (prices, dates))[1]

        dates, prices = self.calendar(path.timeline), self._prices(path)
        cash, ends = self.called(outcomes, prices).T
        is_alive = _is_alive(ends > 0, dates)
        return jnp.where(is_alive, cash, 0.0), is_alive * ends

    def payoff(self, path: Path, extra: Array) -> Array:
        return jnp.sum(self.flows(path)[0] * self.discounts_on(path))

    def switched(self, path: Path, extra: Array, sides: Array | None = None) -> Switched:
        def step(state: Any, row: tuple[Array, Date, Any]) -> tuple[Any, Switched]:
            result = self.advance(state, *row)
            return result.outputs.state, result._replace(outputs=result.outputs[1:])

        dates, prices = self.calendar(path.timeline), self._prices(path)
        rows = prices, dates, None if sides is None else sides.reshape(len(prices), -1)
        (cash, ends), *margins, _ = jax.lax.scan(step, self.start(prices.shape[1]), rows)[1]
        paid = jnp.sum(jnp.where(_is_alive(ends, dates), cash, 0.0) * self.discounts_on(path))
        jumps, kinks = (jnp.where(dates.is_real[:, None], x, -1.0).ravel() for x in margins)
        return Switched(paid, jumps, kinks)

    def discounts_on(self, path: Path) -> Array:
        """Return the discount factor from each date's payment, on this path."""
        if path.deflators is None:
            return self.discounts
        return self.discounts * rows_at(path.deflators, self.nodes(path.timeline))

    def _prices(self, path: Path) -> Array:
        return path.price_at(rows_at(path.log_prices, self.nodes(path.timeline)))

    def _returned(self, state: Any, prices: Array, row: dict[str, Array]) -> Any:
        terms = written.with_flags(written.with_row(self.terms, row), self.kinds[1])
        return self.step(state, self.observed(prices), terms)

    def outcome(self, state: Any, prices: Array, row: dict[str, Array]) -> Outcome:
        after, cash, ends = self._returned(state, prices, row)
        after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)
        return Outcome(after, self.paid(cash), jnp.asarray(ends, bool))

    def _read(self, assets: int) -> tuple[Analysis, Any]:
        row = {name: np.zeros(np.shape(rows)[1:]) for name, rows in self.per_date.items()}
        bare = self._with(slot=None, maturity=None, lags=None, per_date=None, discounts=None)
        return _read(*shapes_of((bare, np.zeros(assets), row)))


def _is_alive(ends: Array, dates: Date) -> Array:
    """Tell for each date whether it is not padding, and the trade has not ended before it."""
    return dates.is_real & (np.arange(len(ends)) <= jnp.argmax(jnp.append(ends, True)))


def _as_type(stored: Any, dtype: Any) -> Array:
    return jnp.asarray(stored if dtype.kind == "f" else jnp.round(stored)).astype(dtype)


@functools.lru_cache(maxsize=256)
def _read(structure: Any, shapes: tuple[Any, ...]) -> tuple[Analysis, Any]:
    """Return the analysis of a step on arguments of these shapes, and the types of its state."""
    script, prices, row = structure.unflatten(shapes)
    state = script.step.arguments[0]
    fixed, held = ([FIXED] * len(jax.tree.leaves(each)) for each in (script, state))
    while True:  # Until every part of the state that comes to move with a price is marked.
        forms = [*fixed, *held, PRICE, *[FIXED] * len(row)]
        step = Subject(RunningScript.outcome, forms, in_proportion=True)
        if (after := _as_held(step.outline(script, state, prices, row))) == held:
            return read(step, script, state, prices, row), state
        held = after


def _as_held(analysis: Any) -> list[Form]:
    """Return the `Form` of each leaf of the state, as the next date sees it."""
    return [HELD if each.moves else FIXED for each in analysis.outputs[:-2]]


def _traced_step(
    script: Script | RunningScript,
    kinds: tuple[tuple[str, ...], ...],
    assets: int,
    rewrites: tuple[Rewrite, ...],
) -> TracedFunction:
    """Trace the step, promoting the state's types until the step keeps them.

    For example, an integer 0 to which cash is added becomes a float.
    """
    leaves, structure = jax.tree.flatten(script.state)
    dtypes = [jnp.result_type({"b": bool, "i": int, "f": float}[kind]) for kind in kinds[0]]
    prices = observed_shape((assets,), script.underlying)
    row = {name: np.empty(np.shape(rows)[1:]) for name, rows in script.per_date.items()}
    terms = written.with_row(script.terms, row)
    while True:
        state = jax.tree.unflatten(
            structure, map(jax.ShapeDtypeStruct, map(np.shape, leaves), dtypes)
        )
        traced = traced_with_terms("step", script.step, (state, prices, terms), kinds[1], rewrites)
        after = _checked(traced.results, state, script.step)
        promoted = [jnp.promote_types(a, b.dtype) for a, b in zip(dtypes, after, strict=True)]
        if promoted == dtypes:
            return traced
        dtypes = promoted


def _checked(returned: Any, state: Any, step: Callable[..., Any]) -> list[Any]:
    """Check what the step has returned, and return the leaves of the next state."""

    def described(tree: Any) -> Any:
        return jax.tree.map(
            lambda x: f"an array of shape {x.shape}" if x.shape else "a number", tree
        )

    if not isinstance(returned, tuple | list) or len(returned) != 3:
        remedy = f"it returns {described(returned)}; return (state, cash, ends)"
        raise bad_argument("step", step, remedy)
    after, cash, ends = returned
    if described(after) != described(state):
        change = f"it turns a state of {described(state)} into {described(after)}"
        raise bad_argument(
            "step", step, f"{change}; start from a state of the form that it returns"
        )
    if not jax.tree.leaves(cash):
        raise bad_argument("step", step, f"its cash is {cash}; return 0 if nothing is paid")
    if described(ends) != "a number":
        raise bad_argument("step", step, f"its ends is {described(ends)}; return True or False")
    return jax.tree.leaves(after)

"""A user's own trade, as a step from each date to the next."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, array_module, bad_argument, is_traced
from jaxqmc._core.pytree import Leaf, Module, number, shapes_of, static
from jaxqmc._math.numerics import padded_with_last, rows_at
from jaxqmc._timeline.grid import rounded_up
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import (
    MAX_DATES,
    SAME_DATE,
    Schedule,
    Slot,
    as_schedule,
    schedule_rules,
)
from jaxqmc._tracing.analysis import Analysis, read
from jaxqmc._tracing.derivatives import propagating_nans, with_nan_derivatives
from jaxqmc._tracing.forms import FIXED, HELD, PRICE, Form
from jaxqmc._tracing.regularity import Regularity
from jaxqmc._tracing.rewriting import Rewrite
from jaxqmc._tracing.switches import Subject, Switched
from jaxqmc._tracing.users_code import TracedFunction, own_function
from jaxqmc.contracts import written
from jaxqmc.contracts.base import Contract, Needs, check_underlying
from jaxqmc.contracts.seasoning import (
    Past,
    Replay,
    as_extremes,
    as_fixings,
    check_assets,
    extremes_rule,
    fixing_rules,
    replayed,
)
from jaxqmc.contracts.terms import observed_shape, traced_with_terms
from jaxqmc.contracts.underlying import Underlying
from jaxqmc.contracts.watching import Extremes, extremes_on, is_bridged

_LEAST_PAST = 16  # Rows, so that seasoned trades share programs.


class Script(written.Written):
    """A trade that pays cash on many dates, remembers a state, and may end early.

    On each date, `step(state, prices, terms)` returns `(state, cash, ends)`. The price is the
    expected sum of the discounted cash, up to and including the first date on which `ends` is true.
    The step's comparisons are found automatically, and are smoothed without bias. If the cash is an
    array or any other pytree, such as a dict of a trade's legs, the price has that form too.

    Attributes:
        step: A JAX function. Its `prices` is a number for one asset or an `underlying`, and
            otherwise has the shape (assets,). Its `terms` holds the script's `terms`, together with
            that date's row of `per_date`.
        dates: Increasing times in years, of shape (dates,). A 0 is today, and negative dates have
            passed.
        state: The state before the first date, as any pytree of numbers, flags or arrays.
        terms: The deal's numbers, as a dict of numbers, arrays or other pytrees. They get Greeks,
            and can change without a new compilation. Without `per_date`, it may be any pytree.
        per_date: A dict of arrays, each with a row for each date.
        payments: The time at which each date's cash is paid, if that is later than the date.
        underlying: `Basket(weights)`, `BestOf()` or `WorstOf()`, to make one price of several.
        watch: The times at which prices are watched between the dates. Give a list of times, a
            count of equal steps from today to the last date, or "continuous". The step then finds
            the lowest and the highest watched prices in `terms["low"]` and `terms["high"]`, in the
            shape of `prices`. They cover the time after the previous date, up to and including this
            one. If nothing was watched in that time, both are this date's prices.
        past_fixings: The prices on the dates that have passed, of shape (past,) or (past, assets).
            The step replays them. Cash whose payment is still to come is kept, even if the trade
            has ended.
        past_extremes: `(lows, highs)`, if some of the watched times have passed. Each has a row for
            each past date, and one more for the time since. Give `math.inf` where nothing was
            watched.

    >>> import jax, jaxqmc as jq
    >>> def one_touch(state, price, terms):
    ...     hit = price >= terms["level"]
    ...     return state, 100.0 * hit, hit
    >>> trade = Script(one_touch, [0.5, 1.0], terms={"level": 110})
    >>> round(float(jq.price(jq.BlackScholes(100, 0, 0.2), trade, key=jax.random.key(0)).value))
    36

    The same level, watched all the time and paid at the end:

    >>> def touched(state, price, terms):
    ...     return state, 100.0 * (terms["high"] >= 110), False
    >>> trade, model = Script(touched, [1.0], watch="continuous"), jq.BlackScholes(100, 0, 0.2)
    >>> round(float(jq.price(model, trade, key=jax.random.key(0), atol=0.05).value))
    60
    """

    step: Callable[[Any, Any, dict[str, Any]], tuple[Any, Any, Any]] = static()
    dates: Any = number()
    state: Any = None
    terms: Any = dataclasses.field(default=None, kw_only=True)
    per_date: Any = dataclasses.field(default=None, kw_only=True)
    payments: Any = number(default=None, kw_only=True)
    underlying: Underlying | None = dataclasses.field(default=None, kw_only=True)
    watch: Schedule | None = static(default=None, kw_only=True)
    past_fixings: Any = number(default=None, kw_only=True)
    past_extremes: Any = dataclasses.field(default=None, kw_only=True)
    _kinds: tuple[tuple[str, ...], ...] = static(default=(), init=False, repr=False)
    # The indices of the dates to come on which the step must run, and of those that it may watch
    # instead. A ready-made note lists both kinds among its dates, so stored leaves still fit it.
    _shortcut: tuple[tuple[int, ...], ...] | None = static(default=None, init=False, repr=False)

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
            remedy = "each date's row is added to the terms, so make both of them dicts"
            raise bad_argument("per_date", rows, remedy)
        if rows and (both := sorted(set(terms) & set(rows))):
            raise bad_argument("per_date", both, "terms has these names too; give each only once")
        watch = None if self.watch is None else as_schedule("watch", self.watch)
        fixings = as_fixings(self.past_fixings, len(self.dates))
        extremes = as_extremes(self.past_extremes, fixings, watch)
        self._set(watch=watch, past_fixings=fixings, past_extremes=extremes)
        has_room = isinstance(terms, dict) and {*terms, *rows}.isdisjoint(Extremes._fields)
        if watch is not None and not has_room:
            remedy = 'watch= adds "low" and "high" to the terms; use a dict without those names'
            raise bad_argument("terms", self.terms, remedy)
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
        dates, remedy = self.dates, "use finite year fractions, in increasing order"
        in_order = (dates[1:] >= dates[:-1]).all() & (abs(dates) < np.inf).all()
        yield Rule("dates", dates, in_order, remedy)
        yield from fixing_rules(dates, self.past_fixings)
        if isinstance(self.watch, tuple):
            yield Rule("watch", self.watch, np.all(np.diff(self.watch) >= 0), remedy)
        if self.watch is not None:
            yield from schedule_rules("watch", self._watched or (), self.expiry)
        if self.past_extremes is not None:
            yield extremes_rule(dates[: self._passed], self.past_extremes)
        if self.payments is not None:
            in_time = (self.payments >= dates - SAME_DATE * abs(dates)) & (self.payments < np.inf)
            yield Rule("payments", self.payments, in_time, "pay on each date or after it")
        for name in ("state", "terms", "per_date"):
            yield from written.number_rules(name, getattr(self, name))

    @property
    def expiry(self) -> Any:
        return self.dates[-1] if self._passed < len(self.dates) else np.zeros(())

    @property
    def dates_ahead(self) -> Any:
        """The dates on which the step is still to run. If none is left, today stands in."""
        return self.dates[self._ahead] if self._passed < len(self.dates) else np.zeros(1)

    @property
    def _passed(self) -> int:
        return 0 if self.past_fixings is None else len(self.past_fixings)

    @property
    def _ahead(self) -> np.ndarray:
        """The rows that go with `dates_ahead`."""
        if self._shortcut:
            return np.array(self._shortcut[0])
        return np.arange(min(self._passed, len(self.dates) - 1), len(self.dates))

    @property
    def _watched(self) -> Schedule | None:
        """The times that are still to be watched; None if the step is given no extremes."""
        if self._shortcut:
            return _listed(self.dates[np.array(self._shortcut[1])])
        if self.watch is not None and self._passed == len(self.dates):
            return ()
        if isinstance(self.watch, tuple):
            return tuple(each for each in self.watch if not each < 0)
        return self.watch

    @property
    def needs(self) -> Needs:
        return _needs(self.step, self._watched)

    def schedules(self) -> tuple[Schedule, ...]:
        own, watched = _listed(self.dates_ahead), self._watched
        return (own,) if watched is None else (own, watched)

    def on_all_dates(self) -> "Script":
        return self._with(_shortcut=None)

    def check_shapes(self, assets: int) -> None:
        if np.ndim(self.dates) != 1:
            raise bad_argument("dates", self.dates, "use one schedule, and jax.vmap to price many")
        if self.underlying is not None:
            self.underlying.check_assets(assets)
        self._check_rows()
        seen = observed_shape((assets,), self.underlying).shape
        check_assets(self.past_fixings, self.past_extremes, assets, seen)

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
        return self.as_data(iter([Slot(0, 2), Slot(1, 2)])).analysis(assets)

    def as_data(self, slots: Iterator[Schedule]) -> "RunningScript":
        slot, count = next(slots), len(self.dates)
        assert isinstance(slot, Slot)
        lags = np.zeros(count) if self.payments is None else self.payments - self.dates
        rows = padded_with_last(self._ahead, slot.size - 1)
        per_date, lags = jax.tree.map(lambda column: column[rows], (self.per_date, lags))
        parts = self.state, self.terms, per_date, self.underlying
        script = RunningScript(self.step, self._kinds, slot, self.expiry, lags, *parts)
        watch = None if self._watched is None else next(slots)
        if self.past_extremes is not None:
            script = script._with(so_far=Extremes(*self.past_extremes[:, -1]))
        past = self._past() if self._passed else None
        return script._with(watch=watch, past=past, _output=self._output)

    def _past(self) -> Past:
        count, size = self._passed, rounded_up(max(self._passed, _LEAST_PAST))
        rows = padded_with_last(np.arange(count), size)
        paid = self.dates if self.payments is None else self.payments
        extremes = None if self.past_extremes is None else Extremes(*self.past_extremes)
        dated = self.past_fixings, self.per_date, paid, extremes
        prices, per_date, paid, extremes = jax.tree.map(lambda column: column[rows], dated)
        flags = 1.0 * (np.arange(size) < count), np.float64(count < len(self.dates))
        return Past(prices, per_date, paid, extremes, *flags)

    def by_date(self, ahead: Array, past: Array | None) -> Array:
        """Join the padded rows of `as_data()` to a row for each date, with 0 for a skipped date."""
        xp, count = array_module(ahead, past), len(self._ahead)
        zero = xp.zeros_like(ahead[:1])
        rows = xp.concatenate([zero, ahead[:count], zero if past is None else past])
        places = np.zeros(len(self.dates), int)
        places[self._ahead] = 1 + np.arange(count)
        places[: self._passed] = 1 + count + np.arange(self._passed)
        return rows[places]

    def pulled_back(self, gradient: Any) -> Contract:
        past = gradient.past or Past(None, dict.fromkeys(gradient.per_date), *[None] * 4)
        per_date = {
            name: self.by_date(x, past.per_date[name]) for name, x in gradient.per_date.items()
        }
        shared = {name: getattr(gradient, name) for name in ("state", "terms", "underlying")}
        shared |= {"step": own_function(self.step), "per_date": per_date}
        shared |= {"past_fixings": past.prices[: self._passed] if self._passed else None}
        shared |= {"watch": None if isinstance(self.watch, Leaf) else self.watch}
        return self._with(dates=None, payments=None, past_extremes=None, _output=None, **shared)


class Date(NamedTuple):
    """One date's row of the terms, its discount factor, and whether it is more than padding.

    The row also holds any extremes, once they are taken from a path.
    """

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
        watch: The slot of the watched dates, or "continuous"; None if the step sees no extremes.
        so_far: The extremes from the last past date to today.
        past: The dates that have been fixed. `discounted` replays them, to give `state` as it is
            today and the `replay`.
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
    watch: Schedule | None = static(default=None)
    so_far: Extremes | None = None
    past: Past | None = None
    replay: Replay | None = None

    is_called_once: ClassVar[bool] = False

    def __post_init__(self) -> None:
        """The script has been checked already."""

    def schedules(self) -> tuple[Schedule, ...]:
        return (self.slot,) if self.watch is None else (self.slot, self.watch)

    @property
    def needs(self) -> Needs:
        return _needs(self.step, self.watch)

    def traced(self, assets: int, rewrites: tuple[Rewrite, ...]) -> Contract:
        return self._with(step=_traced_step(self, self.kinds, assets, rewrites))

    def discounted(self, timeline: Timeline, log_discounts: Callable[[Array], Array]) -> Contract:
        # As today moves on, today's date moves with it, but a later payment for it does not.
        nodes = self.nodes(timeline)
        times = jnp.where((nodes == 0) & (self.lags > 0), 0.0, timeline.times[nodes]) + self.lags

        def discounts(times: Array) -> Array:
            return jnp.exp(log_discounts(jnp.append(timeline.times[0], times))[1:])

        if self.past is None:
            return self._with(discounts=discounts(times))
        paid = jnp.where(self.past.payments > 0, self.past.payments, timeline.times[0])
        state, replay = self._replayed(self.past, discounts(paid))
        state = jax.tree.map(lambda each: each.astype(float), state)
        later = replay.goes_on * discounts(times)
        return self._with(state=state, discounts=later, past=None, replay=replay)

    def _replayed(self, past: Past, discounts: Array) -> tuple[Any, Replay]:
        def step(state: Any, prices: Array, row: dict[str, Array], extremes: Any) -> Outcome:
            script = self if prices.ndim else self._with(underlying=None)  # It is observed already.
            prices = jnp.atleast_1d(prices)
            if self.watch is not None:
                extremes = extremes or Extremes(jnp.inf, -jnp.inf)
                row = row | extremes.or_else(script.observed(prices))
            return script.outcome(state, prices, row)

        rows = past.prices, past.per_date, past.extremes
        return replayed(past, step, self._typed(self.step.arguments[0]), rows, discounts)  # type: ignore[attr-defined]

    def owed(self) -> Any:
        return None if self.replay is None else jnp.sum(self.replay.unpaid * self.replay.discounts)

    @property
    def goes_on(self) -> Any:
        return True if self.replay is None else self.replay.goes_on > 0

    def with_nan_derivatives(self) -> Contract:
        names = "state", "terms", "per_date", "underlying", "so_far", "past"
        numbers = {name: getattr(self, name) for name in names}
        return self._with(**with_nan_derivatives(numbers, Regularity.JUMPS))

    def analysis(self, assets: int) -> Analysis:
        return self._read(assets)[0]

    def nodes(self, timeline: Timeline) -> Array:
        return timeline.placement(self.slot).nodes[:-1]

    def calendar(self, timeline: Timeline) -> Date:
        """Return all the dates, stacked along a leading axis."""
        is_real = (timeline.placement(self.slot).equal[:-1] > 0) & self.goes_on
        return Date(self.per_date, self.discounts, is_real)

    def start(self, assets: int) -> Any:
        """Return the first state, in the types that the step returns."""
        return self._typed(self._read(assets)[1])

    def _typed(self, types: Any) -> Any:
        return jax.tree.map(lambda x, like: _as_type(x, like.dtype), self.state, types)

    def advance(
        self, state: Any, prices: Array, date: Date, sides: Any = None, bends: Any = None
    ) -> Switched:
        """Return one date's `Outcome` for prices of shape (assets,), with its jumps and kinks."""
        forms = [*_as_held(self.analysis(len(prices))), PRICE, *self._forms_of(date.row)]
        step = Subject(self.outcome, forms, in_proportion=True)
        return step.switched(state, prices, date.row, sides=sides, bends=bends)._replace(entries=())

    def scaled(self, date: Date, factor: Array) -> Date:
        """Return the date with any extremes in its row multiplied by `factor`."""
        names = () if self.watch is None else Extremes._fields
        return date._replace(row=date.row | {name: factor * date.row[name] for name in names})

    def _forms_of(self, row: dict[str, Array]) -> list[Form]:
        """Return the `Form` of each leaf of a row. Only its extremes move with the prices."""
        moving = () if self.watch is None else Extremes._fields
        return [PRICE if name in moving else FIXED for name in sorted(row)]

    def flows(self, path: Path) -> tuple[Array, Array]:
        """Return each date's cash, before discounting, and whether the trade ends on that date."""

        def outcomes(seen: tuple[Array, dict[str, Array]]) -> Array:
            def step(state: Any, date: tuple[Any, ...]) -> tuple[Any, Array]:
                prices, extremes, row = date
                state, cash, ends = self.outcome(state, prices, row | extremes)
                return state, jnp.stack([cash, ends.astype(float)])

            return jax.lax.scan(step, self.start(prices.shape[1]), (*seen, dates.row))[1]

        dates, (prices, extremes) = self.calendar(path.timeline), self.seen_on(path)
        cash, ends = self.called(outcomes, (prices, extremes)).T
        if is_bridged(path) and self.analysis(prices.shape[1]).whole == Regularity.JUMPS:
            # A likelihood ratio holds the later prices, but these too move a bridge's extremes.
            unheld = path.bridge_loadings, path.log_prices[0] if path.spot is None else path.spot
            cash = propagating_nans(cash, with_nan_derivatives(unheld, Regularity.JUMPS))
        is_alive = _is_alive(ends > 0, dates)
        return jnp.where(is_alive, cash, 0.0), is_alive * ends

    def payoff(self, path: Path, extra: Array) -> Array:
        return jnp.sum(self.flows(path)[0] * self.discounts_on(path))

    def switched(self, path: Path, extra: Array, sides: Array | None = None) -> Switched:
        def step(state: Any, row: tuple[Array, Date, Any]) -> tuple[Any, Switched]:
            result = self.advance(state, *row)
            return result.outputs.state, result._replace(outputs=result.outputs[1:])

        dates, (prices, extremes) = self.calendar(path.timeline), self.seen_on(path)
        dates = dates._replace(row=dates.row | extremes)
        rows = prices, dates, None if sides is None else sides.reshape(len(prices), -1)
        (cash, ends), *margins, _ = jax.lax.scan(step, self.start(prices.shape[1]), rows)[1]
        paid = jnp.sum(jnp.where(_is_alive(ends, dates), cash, 0.0) * self.discounts_on(path))
        jumps, kinks = (jnp.where(dates.is_real[:, None], x, -1.0).ravel() for x in margins)
        return Switched(paid, jumps, kinks)

    def discounts_on(self, path: Path) -> Array:
        """Return the discount factor from each date's payment, on this path."""
        if path.deflators is None:
            return self.discounts
        nodes = self.nodes(path.timeline)
        late = 0.0 if path.log_bond_ratios is None else path.log_bond_ratios(nodes, self.lags)
        return self.discounts * rows_at(path.deflators, nodes) * jnp.exp(late)

    def seen_on(self, path: Path) -> tuple[Array, dict[str, Array]]:
        """Return each date's prices, and its extremes by name if the script watches."""
        prices = path.price_at(rows_at(path.log_prices, self.nodes(path.timeline)))
        if self.watch is None:
            return prices, {}
        observed = self.observed(prices)
        found = extremes_on(path, self.slot, self.watch, self.underlying)
        found = Extremes(*(each.reshape(observed.shape) for each in found))
        found = found if self.so_far is None else found.after(self.so_far)
        return prices, found.or_else(observed)

    def _returned(self, state: Any, prices: Array, row: dict[str, Array]) -> Any:
        extremes = {} if self.watch is None else {name: row[name] for name in Extremes._fields}
        own = {name: each for name, each in row.items() if name not in extremes}
        terms = written.with_flags(written.with_row(self.terms, own), self.kinds[1])
        return self.step(state, self.observed(prices), written.with_row(terms, extremes))

    def outcome(self, state: Any, prices: Array, row: dict[str, Array]) -> Outcome:
        after, cash, ends = self._returned(state, prices, row)
        after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)
        return Outcome(after, self.paid(cash), jnp.asarray(ends, bool))

    def _read(self, assets: int) -> tuple[Analysis, Any]:
        row = {name: np.zeros(np.shape(rows)[1:]) for name, rows in self.per_date.items()}
        if self.watch is not None:
            row |= dict.fromkeys(
                Extremes._fields, np.zeros(observed_shape((assets,), self.underlying).shape)
            )
        dated = "slot", "maturity", "lags", "per_date", "discounts", "so_far", "past", "replay"
        bare = self._with(**dict.fromkeys(dated), watch=self.watch and "continuous")
        return _read(*shapes_of((bare, np.zeros(assets), row)))


def _listed(dates: Any) -> Schedule:
    return Leaf(dates) if is_traced(dates) else tuple(dates.tolist())


def _needs(step: Any, watch: Schedule | None) -> Needs:
    """Return a script's needs. Its low and its high each count as a bridge, if the step uses it."""
    bridges = 2 * (watch == "continuous")
    if bridges and isinstance(step, TracedFunction):
        paths = (path for path, _ in jax.tree.leaves_with_path(step.arguments))
        sides = [(jax.tree_util.SequenceKey(2), jax.tree_util.DictKey(x)) for x in Extremes._fields]
        bridges = max(sum(step.reads(k) for k, path in enumerate(paths) if path in sides), 1)
    return Needs(bridges, can_thin=False, watches=watch is not None)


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
        forms = [*fixed, *held, PRICE, *script._forms_of(row)]
        step = Subject(RunningScript.outcome, forms, in_proportion=True)
        if (after := _as_held(step.outline(script, state, prices, row))) == held:
            break
        held = after
    found = read(step, script, state, prices, row)
    most = Regularity.SMOOTH if script.watch is None else Regularity.KINKS  # An extreme has kinks.
    return found._replace(between=min(found.between, most), within=min(found.within, most)), state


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
    if script.needs.watches:  # Each leaf's kind takes its place, so that the order follows.
        extremes = dict.fromkeys(Extremes._fields, np.empty(prices.shape))
        named = jax.tree.unflatten(jax.tree.structure(terms), kinds[1]) | dict.fromkeys(
            extremes, "f"
        )
        terms, kinds = terms | extremes, (kinds[0], tuple(jax.tree.leaves(named)))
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
        remedy = f"its third result, ends, is {described(ends)}; return True or False"
        raise bad_argument("step", step, remedy)
    return jax.tree.leaves(after)

"""Trades that one side may end early: what each node of a grid pays, and what ending there pays."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, array_module, as_option, bad_argument, finite, is_traced
from jaxqmc._core.pytree import Leaf, number, static
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import MAX_DATES, SAME_DATE, Schedule, Slot, schedule_rules
from jaxqmc._tracing.analysis import Analysis
from jaxqmc._tracing.derivatives import with_nan_derivatives
from jaxqmc._tracing.forms import UNKNOWN
from jaxqmc._tracing.regularity import Regularity
from jaxqmc._tracing.rewriting import Rewrite
from jaxqmc.contracts.base import Contract, Needs, Option
from jaxqmc.contracts.script import Outcome, Script
from jaxqmc.contracts.underlying import Underlying


class Node(NamedTuple):
    """One node of a grid, or all of them stacked, as a trade with early exercise sees it.

    A node `goes_on` if it is before the maturity. `terms` holds any data of the contract's own.
    """

    may_exercise: Array
    goes_on: Array
    discount: Array
    terms: Any = None


class Exercisable(Contract):
    """A trade that one side may end early.

    On each node, `arrive` first pays that date's cash. The trade may then be given up for a
    `reward`. Amounts are what the holder gets, discounted to today by the model's `rate`.
    """

    @property
    def side(self) -> int:
        """1 if the holder decides, and -1 if the issuer does."""
        return 1

    @property
    def running(self) -> Any:
        """The script that runs until the exercise, if there is one."""
        return None

    @property
    def unit(self) -> Any:
        """The price unit in which an exercise policy is stored, so that it suits nearby terms."""
        return 1.0

    def nodes(self, path: Path) -> Node:
        """Return all the nodes, stacked. Only the timeline and the discounts of `path` are used."""
        raise NotImplementedError

    def start(self, assets: int) -> Any:
        """Return the trade's state before today."""
        return None

    def arrive(self, state: Any, prices: Array, node: Node) -> Outcome:
        """Return the state, the discounted cash and whether the trade ends, on reaching a node."""
        return Outcome(state, jnp.zeros(()), jnp.array(False))

    def reward(self, prices: Array, node: Node) -> Array:
        """Return the discounted amount that exercise at this node pays the holder."""
        raise NotImplementedError

    def analysis(self, assets: int) -> Analysis:
        """Return the regularity. Exercise adds only a kink, as the values meet at the boundary."""
        own = self.running.analysis(assets).whole if self.running else Regularity.KINKS
        regularity = min(own, Regularity.KINKS)
        return Analysis((UNKNOWN,), (), (), regularity, regularity)

    def features(self, path: Path, extra: Array) -> list[Array]:
        return [path.prices.mean()]


class American(Option, Exercisable):
    """A call or a put that its holder may exercise early, for S - strike or strike - S.

    The price is the largest expected discounted payment over all rules for exercising. The
    estimate's value is that of a fitted `Policy`, which is a lower bound. A dual method gives an
    upper bound, and the gap between the two is reported as bias.

    Attributes:
        exercise: "continuous" allows exercise at any time from today. A count of equally spaced
            dates, or a list of times, makes the option Bermudan. The maturity is always an exercise
            date.

    >>> import jax, jaxqmc as jq
    >>> model, put = jq.BlackScholes(36, 0.06, 0.2), American(40, 1, exercise=50, kind="put")
    >>> round(float(jq.price(model, put, key=jax.random.key(0)).value), 2)
    4.48
    """

    exercise: Schedule = static(default="continuous")

    schedule_fields = ("exercise",)

    def _normalize(self) -> None:
        super()._normalize()
        self._book_dates()

    @property
    def needs(self) -> Needs:
        return Needs(can_thin=False, exercises_continuously=self.exercise == "continuous")

    @property
    def unit(self) -> Any:
        if self.underlying is not None and self.underlying.linear:  # A spread's strike is no size.
            return 1.0
        return jnp.where(self.strike > 0, self.strike, 1.0)

    def nodes(self, path: Path) -> Node:
        timeline = path.timeline
        goes_on = _goes_on(timeline)
        is_reached = jnp.append(True, goes_on[:-1])
        if self.exercise != "continuous":
            is_reached &= timeline.placement(self.exercise).watched | ~goes_on
        return Node(is_reached, goes_on, path.curve_discounts)

    def reward(self, prices: Array, node: Node) -> Array:
        return node.discount * self.sign * (self.asset.of(prices) - self.strike)

    features = Exercisable.features


class Cancellable(Exercisable):
    """A script that one side may end early, in return for an `amount` paid to the holder.

    On a cancellation date, the script's own cash is paid first. The script cannot be cancelled once
    it has ended, nor on its last date. The side that decides follows a fitted `Policy`. A dual
    method bounds the price from the other side, and the gap between the bounds is reported as bias.

    Attributes:
        script: The trade as it is if nobody cancels. No two of its dates may be the same.
        dates: The cancellation dates, as increasing times in years. They need not be among the
            script's. Negative dates have passed unused, and are allowed only if the script has
            `past_fixings`.
        amount: One number, or one for each of `dates`.
        by: "issuer", who cancels so as to minimise the price, or "holder", who maximises it.

    >>> def coupon(state, price, terms):
    ...     return state, 5.0 * (price > 90), False
    >>> Cancellable(Script(coupon, [1, 2, 3]), dates=[1, 2], amount=6).by
    'issuer'
    """

    script: Any
    dates: Any = number()
    amount: Any = number()
    by: str = static(default="issuer")
    _slot: Slot | None = static(default=None, init=False, repr=False)
    _passed: int = static(default=0, init=False, repr=False)

    def _normalize(self) -> None:
        if not isinstance(self.script, Script):
            raise bad_argument("script", self.script, "use a Script, or American for an option")
        if np.ndim(self.dates) != 1 or not 0 < len(self.dates) <= MAX_DATES:
            raise bad_argument("dates", self.dates, f"list from 1 to {MAX_DATES} year fractions")
        self._set(by=as_option("by", self.by, ("issuer", "holder")))
        self._check_amount()
        if self.script.watch is not None:
            remedy = (
                "early exercise is not supported for a script that watches; list the watched dates "
                "among its own, and keep a flag in its state"
            )
            raise bad_argument("script.watch", self.script.watch, remedy)
        self._set(script=self.script.on_all_dates())
        if self.script.past_fixings is not None and not is_traced(self.dates):
            self._set(_passed=int(np.sum(self.dates < 0)))

    def rules(self) -> Iterator[Rule]:
        for rule in schedule_rules("dates", Leaf(self.dates[self._passed :]), self.expiry):
            yield rule._replace(value=self.dates)
        if self._passed:
            remedy = (
                "a date has passed since the contract was built; build it again with the new dates"
            )
            yield Rule("dates", self.dates, self.dates[self._passed - 1] < 0, remedy)
        for name, dates in [("dates", self.dates), ("script.dates", self.script.dates)]:
            are_apart = dates[1:] - dates[:-1] > SAME_DATE * self.expiry
            yield Rule(name, dates, are_apart, "give each date only once")
        yield finite("amount", self.amount)

    @property
    def expiry(self) -> Any:
        return self.script.expiry

    @property
    def side(self) -> int:
        return 1 if self.by == "holder" else -1

    @property
    def running(self) -> Any:
        return self.script

    @property
    def underlying(self) -> Underlying | None:
        return self.script.underlying

    @property
    def needs(self) -> Needs:
        return Needs(can_thin=False)

    def regularity_today(self, assets: int) -> Regularity:
        own = super().regularity_today(assets)
        return min(self.script.regularity_today(assets), max(own, Regularity.KINKS))

    def check_shapes(self, assets: int) -> None:
        self.script.check_shapes(assets)
        self._check_amount()

    def traced(self, assets: int, rewrites: tuple[Rewrite, ...]) -> Contract:
        return self._with(script=self.script.traced(assets, rewrites))

    @property
    def users_function(self) -> Any:
        return self.script.users_function

    def schedules(self) -> tuple[Schedule, ...]:
        if self._slot is not None:
            return *self.script.schedules(), self._slot
        ahead = self.dates[self._passed :]
        return *self.script.schedules(), Leaf(ahead) if is_traced(ahead) else tuple(ahead.tolist())

    def as_data(self, slots: Iterator[Schedule]) -> Contract:
        script, slot = self.script.as_data(slots), next(slots)
        assert isinstance(slot, Slot)
        rows = np.minimum(self._passed + np.arange(slot.size), len(self.dates) - 1)
        amount = self.amount[rows] if np.ndim(self.amount) else self.amount
        return self._with(script=script, dates=None, amount=amount, _slot=slot, _passed=0)

    def pulled_back(self, gradient: Any) -> Contract:
        amount = gradient.amount
        if np.ndim(self.amount):
            amount = array_module(amount).pad(amount, (self._passed, 0))[: len(self.dates)]
        script = self.script.pulled_back(gradient.script)
        return self._with(script=script, dates=None, amount=amount)

    def discounted(self, timeline: Timeline, log_discounts: Callable[[Array], Array]) -> Contract:
        return self._with(script=self.script.discounted(timeline, log_discounts))

    @property
    def goes_on(self) -> Any:
        return self.script.goes_on

    def owed(self) -> Any:
        return self.script.owed()

    def with_nan_derivatives(self) -> Contract:
        amount = with_nan_derivatives(self.amount, Regularity.JUMPS)
        return self._with(script=self.script.with_nan_derivatives(), amount=amount)

    def nodes(self, path: Path) -> Node:
        def on_nodes(slot: Any, rows: Any) -> tuple[Array, Any]:
            """Return whether each node has a date, and the row of that date or of the next one."""
            placement = path.timeline.placement(slot)
            places = jnp.searchsorted(placement.nodes, np.arange(len(path.log_discounts)))
            places = jnp.minimum(places, jnp.sum(placement.equal > 0) - 1)
            return placement.watched, jax.tree.map(lambda x: jnp.asarray(x)[places], rows)

        assert self._slot is not None
        goes_on = _goes_on(path.timeline)
        is_dated, dates = on_nodes(self.script.slot, self.script.calendar(path.timeline))
        may_cancel, amounts = on_nodes(self._slot, self.amount * jnp.ones(self._slot.size))
        terms = dates._replace(is_real=is_dated), amounts
        return Node(may_cancel & goes_on & self.goes_on, goes_on, path.curve_discounts, terms)

    def start(self, assets: int) -> Any:
        return self.script.start(assets)

    def arrive(self, state: Any, prices: Array, node: Node) -> Outcome:
        row, discount, is_dated = node.terms[0]
        after, cash, ends = self.script.outcome(state, prices, row)
        after = jax.tree.map(lambda new, old: jnp.where(is_dated, new, old), after, state)
        return Outcome(after, jnp.where(is_dated, discount * cash, 0.0), is_dated & ends)

    def reward(self, prices: Array, node: Node) -> Array:
        return node.discount * node.terms[1]

    def _check_amount(self) -> None:
        if np.shape(self.amount) not in ((), np.shape(self.dates)):
            remedy = f"give one number, or {np.size(self.dates)}: one for each date"
            raise bad_argument("amount", self.amount, remedy)


def _goes_on(timeline: Timeline) -> Array:
    """Tell for each node whether it is before the maturity, and so not padding either."""
    nominal = timeline.grid.places[3]
    return nominal < nominal[-1]

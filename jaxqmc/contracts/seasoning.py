"""A script's past: its fixings, and what the step makes of them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, array_module, bad_argument, is_traced
from jaxqmc._core.inputs import read_numbers
from jaxqmc._timeline.schedule import Schedule
from jaxqmc.contracts.watching import Extremes


class Past(NamedTuple):
    """The dates that have been fixed, with a row for each, padded to one of a few sizes.

    Attributes:
        prices: The fixings, as `past_fixings` has them.
        per_date: The terms of these dates.
        payments: When each date's cash is paid. A negative time has passed.
        extremes: Those of the period that each date ends, if any of it was watched.
        is_real: 1 for a date, and 0 for padding.
        has_more: 1 if the script has a date to come, and otherwise 0.
    """

    prices: Any
    per_date: dict[str, Any]
    payments: Any
    extremes: Extremes | None
    is_real: Any
    has_more: Any


class Replay(NamedTuple):
    """What is left of the past. All of it is floats.

    Attributes:
        unpaid: Each date's cash, or 0 if it has been paid; a pytree, if the cash is.
        discounts: The discount factor from each date's payment.
        ends: 1 on a date on which the trade has ended.
        goes_on: 1 if the trade is alive, and has a date to come.
    """

    unpaid: Any
    discounts: Array
    ends: Array
    goes_on: Array


def replayed(
    past: Past, step: Callable[..., Any], state: Any, rows: Any, discounts: Array
) -> tuple[Any, Replay]:
    """Run `step(state, *row)` on each past date, and return today's state with what is left."""

    def visit(carry: tuple[Any, Array], row: tuple[Any, ...]) -> tuple[Any, Any]:
        (state, is_alive), (is_real, payment, own) = carry, row
        after, cash, ends = step(state, *own)
        counts = is_alive & (is_real > 0)
        state = jax.tree.map(lambda new, old: jnp.where(counts, new, old), after, state)
        unpaid = jax.tree.map(lambda x: jnp.where(counts & (payment >= 0), x, 0.0), cash)
        return (state, is_alive & ~(counts & ends)), (unpaid, counts & ends)

    dates = past.is_real, past.payments, rows
    (state, is_alive), (unpaid, ends) = jax.lax.scan(visit, (state, jnp.array(True)), dates)
    goes_on = (is_alive & (past.has_more > 0)).astype(float)
    return state, Replay(unpaid, discounts, ends.astype(float), goes_on)


def as_fixings(fixings: Any, dates: int) -> Any:
    """Check the shape of `past_fixings` for so many dates, and return None if there are none."""
    if fixings is None or not np.size(fixings):
        return None
    if np.ndim(fixings) not in (1, 2) or len(fixings) > dates:
        remedy = f"list a price, or a row of prices, for each past date; there are {dates} dates"
        raise bad_argument("past_fixings", fixings, remedy)
    return fixings


def as_extremes(given: Any, fixings: Any, watch: Schedule | None) -> Any:
    """Check `past_extremes`, and return them as one array of shape (2, past + 1, ...), or None."""
    rows = 1 if fixings is None else len(fixings) + 1
    remedy = (
        f"give (lows, highs), each with {rows} rows: one for the period up to each past date, "
        "and one for the time since"
    )
    if given is None:
        if (watch == "continuous" and rows > 1) or (isinstance(watch, tuple) and watch[0] < 0):
            raise bad_argument(
                "past_extremes", None, f"some of the watched times have passed; {remedy}"
            )
        return None
    if watch is None:
        remedy = "it is only for a script that watches; give watch= too, or leave it out"
        raise bad_argument("past_extremes", given, remedy)
    extremes = read_numbers("past_extremes", given)
    if np.shape(extremes)[:2] != (2, rows):
        raise bad_argument("past_extremes", given, remedy)
    return extremes


def check_assets(fixings: Any, extremes: Any, assets: int, seen: tuple[int, ...]) -> None:
    """Refuse a history that does not fit a model. The step is given prices of the shape `seen`."""
    remedy = f"give {assets} prices in a row, one for each asset"
    remedy = remedy if seen else "give one price for a date"
    if fixings is not None and np.shape(fixings)[1:] not in (seen, (assets,)):
        raise bad_argument("past_fixings", fixings, remedy)
    if extremes is not None and np.shape(extremes)[2:] != seen:
        raise bad_argument("past_extremes", extremes, remedy)


def extremes_rule(past_dates: Any, extremes: Any) -> Rule:
    """Return the rule that each period's low and high are given, and in that order."""
    ends, (lows, highs) = array_module(past_dates).append(past_dates, 0.0), extremes
    holds = ((lows <= highs) | ((lows == np.inf) & (abs(highs) == np.inf))).reshape(len(ends), -1)
    remedy = (
        "the extremes up to {} are missing, or the low is above the high; give math.inf for both "
        "where nothing was watched"
    )
    return _dated_rule("past_extremes", extremes, ends, holds.all(axis=1), remedy)


def fixing_rules(dates: Any, fixings: Any) -> Iterator[Rule]:
    """Yield the rules that each date before today has a fixing, and that no later date has one."""
    count = 0 if fixings is None else len(fixings)
    shown = None if fixings is None or is_traced(fixings) else np.asarray(fixings).tolist()
    lacks = "the fixing of {} is missing; give a price for each date before today, in order"
    if count:
        is_known = (abs(fixings) < np.inf).reshape(count, -1).all(axis=1)
        yield _dated_rule("past_fixings", shown, dates[:count], is_known, lacks)
        early = "it has a fixing for {}, which is still to come; give past dates as negative"
        yield _dated_rule("past_fixings", shown, dates[:count], ~(dates[:count] > 0), early)
    yield _dated_rule("past_fixings", shown, dates[count:], ~(dates[count:] < 0), lacks)


def _dated_rule(name: str, value: Any, dates: Any, holds: Any, remedy: str) -> Rule:
    """Return a rule on each of `dates`, whose remedy names the first one that breaks it."""
    is_named = not is_traced((dates, holds)) and not np.all(holds)
    date = f"the date {float(dates[np.argmin(holds)]):.6g}" if is_named else "a date"
    return Rule(name, value, holds.all(), remedy.format(date))

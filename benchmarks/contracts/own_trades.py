"""Ten trades that no library has built in, each written for jaxqmc, for NumPy and for dal-python.

NumPy's functions take prices of shape (dates, paths) or (dates, assets, paths), and give the cash
on each date or at the last. The spot is 100.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxqmc as jq
from jaxqmc import trades


class Trade(NamedTuple):
    """`events` are dal-python's: one for every date, and one that follows it on the last."""

    days: np.ndarray
    ours: Callable[[np.ndarray], Any]
    numpy: Callable[[np.ndarray], np.ndarray]
    events: tuple[str, str] | None
    assets: int = 1


def every(days: int, count: int) -> np.ndarray:
    return days * np.arange(1, count + 1)


def whole_path(days: np.ndarray, function: Callable, events: tuple[str, str]) -> Trade:
    def fn(prices: Any) -> Any:
        return function(jnp, prices)

    return Trade(days, lambda t: jq.Payoff(fn, t[-1], t), lambda s: function(np, s), events)


def note(days: np.ndarray, coupon: float, amount: float, memory: int, assets: int = 1) -> Trade:
    def numpy(prices: np.ndarray) -> np.ndarray:
        worst = prices if assets == 1 else prices.min(axis=1)
        cash, alive, owed = np.empty_like(worst), True, 0.0
        for date, s in enumerate(worst):
            owed, pays, called = owed + coupon, s >= 70, s >= 100
            cash[date] = alive * (pays * owed + called * amount)
            owed, alive = memory * owed * ~pays, alive & ~called
        cash[-1] += alive * np.where(s < 60, s, 100)
        return cash

    terms = {"coupon": coupon, "coupon_level": 0.7, "knock_in": 0.6, "memory": bool(memory)}
    events = (  # It reports the variable that is named last.
        f"dead = dead owed = {memory} * owed + {coupon} "
        "IF spot() >= 70 THEN v PAYS (1 - dead) * owed owed = 0 END "
        f"IF spot() >= 100 THEN v PAYS (1 - dead) * {amount} dead = 1 END",
        "IF spot() < 60 THEN v PAYS (1 - dead) * spot() ELSE v PAYS (1 - dead) * 100 END",
    )

    def ours(dates: np.ndarray) -> jq.Script:
        return trades.autocallable(dates, 100, call_amount=amount, **terms)

    return Trade(days, ours, numpy, events if assets == 1 else None, assets)


def tarf(prices: np.ndarray) -> np.ndarray:
    gains = np.maximum(prices - 95, 0)
    return (gains.cumsum(axis=0) < 60) * (gains - 2 * np.maximum(95 - prices, 0))


TRADES = {
    "autocallable, 5 dates": note(every(365, 5), 0, 115, 0),
    "phoenix, 12 dates": note(every(91, 12), 2, 100, 0),
    "memory phoenix": note(every(91, 12), 2, 100, 1),
    "worst-of-3 phoenix": note(every(91, 12), 2, 100, 1, assets=3),
    "geared TARF, 12 dates": Trade(
        every(30, 12),
        lambda dates: trades.tarf(dates, 95, 60, leverage=2, knockout="no-gain"),
        tarf,
        (
            "g = MAX(spot() - 95, 0) t = t + g "
            "IF t < 60 THEN v PAYS g - 2 * MAX(95 - spot(), 0) END",
            "",
        ),
    ),
    "range accrual, 26 dates": Trade(
        every(14, 26),
        lambda dates: trades.range_accrual(dates, 90, 110, 0.4),
        lambda s: 0.4 * ((s >= 90) & (s <= 110)).sum(axis=0),
        ("IF spot() >= 90 AND spot() <= 110 THEN t = t + 0.4 END", "v PAYS t"),
    ),
    "digital average, 52 dates": whole_path(
        every(7, 52),
        lambda xp, s: 10.0 * (s.mean(axis=0) > 100),
        ("t = t + spot() / 52", "IF t > 100 THEN v PAYS 10 END"),
    ),
    "Asian, 52 dates": whole_path(
        every(7, 52),
        lambda xp, s: xp.maximum(s.mean(axis=0) - 100, 0),
        ("t = t + spot() / 52", "v PAYS MAX(t - 100, 0)"),
    ),
    "down-and-out, 52 dates": whole_path(
        every(7, 52),
        lambda xp, s: xp.all(s > 90, axis=0) * xp.maximum(s[-1] - 100, 0),
        ("IF spot() <= 90 THEN dead = 1 END", "v PAYS (1 - dead) * MAX(spot() - 100, 0)"),
    ),
    "contingent average, 12 dates": whole_path(
        every(30, 12),
        lambda xp, s: (s[-1] > 105) * xp.maximum(s.mean(axis=0) - 100, 0),
        ("t = t + spot() / 12", "IF spot() > 105 THEN v PAYS MAX(t - 100, 0) END"),
    ),
}

"""Ten trades on which no fixed transform is clearly right."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqmc as jq

ONE = jq.BlackScholes(100, 0.04, 0.3)
FOUR = jq.BlackScholes([100] * 4, 0.04, [0.2, 0.25, 0.3, 0.35], correlation=0.3)
MONTHS = np.arange(25) / 24


def averaged_cliquet(prices: Array) -> Array:
    """In each of four periods, the average's return on the first price, held within 5%."""
    periods = prices[1:].reshape(4, -1)
    return 100 * jnp.clip(periods.mean(axis=1) / prices[:-1:6] - 1, -0.05, 0.05).sum()


def forward_straddles(prices: Array) -> Array:
    resets = prices[np.array([0, 3, 10, 14, 19, 24])]
    return 100 * abs(resets[1:] / resets[:-1] - 1).sum() + prices.mean()


def capped_stocks(prices: Array) -> Array:
    return jnp.clip(prices.mean(axis=0), 90, 110).mean()


def two_spreads(prices: Array) -> Array:
    a, b, c, d = prices.mean(axis=0)
    return jnp.maximum(a - b, 0) + jnp.maximum(c - d, 0)


def best_period(prices: Array) -> Array:
    resets = prices[::8]
    return 100 * jnp.max(resets[1:] / resets[:-1]) - prices.mean()


def drawdown(prices: Array) -> Array:
    return jnp.max(jnp.maximum.accumulate(prices) - prices)


TRADES: dict[str, tuple[Any, Any]] = {
    "cliquet of averages": (ONE, jq.Payoff(averaged_cliquet, 1, MONTHS)),
    "forward straddles": (ONE, jq.Payoff(forward_straddles, 1, MONTHS)),
    "best period": (ONE, jq.Payoff(best_period, 1, MONTHS)),
    "drawdown": (ONE, jq.Payoff(drawdown, 1, MONTHS)),
    "capped stocks": (FOUR, jq.Payoff(capped_stocks, 1, 4)),
    "two spreads": (FOUR, jq.Payoff(two_spreads, 1, 4)),
    "worst-of Asian put": (FOUR, jq.Asian(100, 1, 4, kind="put", underlying=jq.WorstOf())),
    "lookback": (ONE, jq.Lookback(100, 1, 16)),
    "discrete barrier": (ONE, jq.Barrier(jq.European(100, 1), 90, monitoring=12)),
    "autocallable": (
        ONE,
        jq.trades.autocallable([0.25, 0.5, 0.75, 1], 100, coupon=2, knock_in=0.7),
    ),
}

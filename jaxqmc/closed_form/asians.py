"""Geometric averages, which are lognormal."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqmc._core.checks import (
    Rule,
    as_count,
    bad_argument,
    plain_spelling,
    refuse_dates,
)
from jaxqmc._core.inputs import read_numbers
from jaxqmc._math.numerics import broadcasting
from jaxqmc.closed_form.lognormal import (
    black,
)
from jaxqmc.closed_form.market import Market, checked, columns, nan_unless, sign_of


@broadcasting
def geometric_asian(
    spot: ArrayLike,
    strike: ArrayLike | None,
    maturity: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    dividend: ArrayLike = 0.0,
    *,
    kind: str = "call",
    fixings: int | str | Sequence[float] | ArrayLike,
) -> Array:
    """An option on the geometric mean G of the fixings, paid at maturity.

    log(G / S) is normal, with mean (r - q - sigma^2 / 2) mean_i t_i and variance
    sigma^2 mean_ij min(t_i, t_j). With `strike=None` the call pays (S_T - G)+.

    Args:
        fixings: A count n for the times T/n, ..., T; increasing year fractions, shape (n,), in
            which 0 is today's spot; or "continuous".

    Example:
        >>> print(f"{geometric_asian(100, 100, 1, 0.06, 0.2, 0.03, fixings=10):.3f}")
        5.343
    """
    given = {} if strike is None else {"strike": strike}
    market, terms = checked(spot, maturity, rate, vol, dividend, **given)
    # The market's own maturity would be traced under jit, where a late fixing could not raise.
    maturity = columns(spot=spot, **given, maturity=maturity)["maturity"]
    mean_time, mean_overlap = _fixing_moments(fixings, maturity)
    return _geometric_asian(market, sign_of(kind), mean_time, mean_overlap, **terms)


def _fixing_moments(fixings: Any, maturity: Any) -> tuple[Any, Any]:
    """The means of t_i and of min(t_i, t_j)."""
    if isinstance(fixings, str) and plain_spelling(fixings) == "continuous":
        return maturity / 2, maturity / 3
    refuse_dates("fixings", fixings)
    remedy = 'use a count, a sequence of year fractions or "continuous"'
    if fixings is None or isinstance(fixings, str):
        raise bad_argument("fixings", fixings, remedy)
    times = read_numbers("fixings", fixings)
    if np.ndim(times) == 0:
        n = as_count("fixings", fixings)
        return maturity * ((n + 1) / (2 * n)), maturity * ((n + 1) * (2 * n + 1) / (6 * n**2))
    if times.ndim != 1 or len(times) == 0:
        raise bad_argument("fixings", fixings, remedy)
    ordered = (times[0] >= 0) & (times[1:] > times[:-1]).all()
    in_time = times[-1] <= maturity * (1 + 1e-6)  # a last date may miss maturity by rounding
    valid = nan_unless(
        [
            Rule("fixings", fixings, ordered, "use increasing times, from 0 on"),
            Rule("fixings", fixings, in_time, "use times no later than maturity"),
        ]
    )
    n = len(times)
    return valid * times.mean(), (times * np.arange(2 * n - 1, 0, -2)).sum() / n**2


@functools.partial(jax.jit, static_argnums=1)
def _geometric_asian(
    market: Market, sign: int, mean_time: Array, mean_overlap: Array, strike: Array | None = None
) -> Array:
    convexity = market.vol**2 * (mean_overlap - mean_time) / 2
    average = market.spot * jnp.exp((market.rate - market.dividend) * mean_time + convexity)
    if strike is None:
        spread = market.spread_over(market.maturity - 2 * mean_time + mean_overlap)
        value = black(sign, market.forward, average, spread)
    else:
        value = black(sign, average, strike, market.spread_over(mean_overlap))
    return market.discount * value

"""Continuous lookbacks."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqmc._math.numerics import broadcasting
from jaxqmc.closed_form.lognormal import (
    black,
    cdf,
    log_ratio,
    pdf,
    scaled_cdf,
)
from jaxqmc.closed_form.market import Market, checked, sign_of


@broadcasting
def lookback(
    spot: ArrayLike,
    strike: ArrayLike | None,
    maturity: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    dividend: ArrayLike = 0.0,
    *,
    kind: str = "call",
    extremum: ArrayLike | None = None,
) -> Array:
    """An option on the continuously monitored maximum or minimum.

    The call pays (max - K)+ and the put (K - min)+. With `strike=None` the call pays S_T - min
    and the put max - S_T.

    Args:
        extremum: The maximum or minimum so far, whichever the payoff uses; the spot replaces it
            if it lies further out. With None it is the spot, also under differentiation.

    Example:
        >>> print(f"{lookback(100, None, 0.2, 0.05, 0.3):.3f}")
        10.719
    """
    given = {"strike": strike, "extremum": extremum}
    given = {name: value for name, value in given.items() if value is not None}
    market, terms = checked(spot, maturity, rate, vol, dividend, **given)
    return _lookback(market, sign_of(kind), **terms)


@functools.partial(jax.jit, static_argnums=1)
def _lookback(
    market: Market, sign: int, strike: Array | None = None, extremum: Array | None = None
) -> Array:
    side = -sign if strike is None else sign  # 1 for the maximum
    record = market.spot
    for rival in (extremum, strike):
        if rival is not None:
            record = jnp.where(side * (rival - record) >= 0, rival, record)
    if strike is None:
        base = black(sign, market.forward, record, market.spread)
    else:
        base = side * (record - strike) + black(side, market.forward, record, market.spread)
    overshoot = _overshoot(side, log_ratio(record, market.spot), market.carry, market.spread)
    return market.discount * (base + market.spot * overshoot)


def _overshoot(side: int, k: Array, carry: Array, s: Array) -> Array:
    """How much further the extremum gets past S exp(k) than S_T does, on average, over S."""
    c, v = side * (s / 2 - k / s), side * carry / s
    small = jnp.abs(v) < 0.25
    mirrored = scaled_cdf(c - v, 2 * (carry / s) * (k / s), carry - (c + v) ** 2 / 2)
    usual = (jnp.exp(carry) * cdf(c + v) - mirrored) * s / (2 * jnp.where(small, 1.0, v))

    # That is 0 / 0 at zero carry. It equals s exp(carry - v c) (g(v) - g(-v)) / (2 v) for
    # g(v) = exp(v c) N(c + v), whose Taylor coefficients follow from g' = c g + N'(c) exp(-v^2/2).
    c, v = jnp.maximum(c, -37.0), jnp.where(small, v, 0.0)

    def add_term(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, even, source = state
        odd = (c * even + source) / (2 * j + 1)
        return total + odd, c * odd * v**2 / (2 * j + 2), -source * v**2 / (2 * j + 2)

    total = jax.lax.fori_loop(0, 20, add_term, (jnp.zeros_like(c), cdf(c), pdf(c)))[0]
    return jnp.where(small, s * jnp.exp(carry - v * c) * total, usual)

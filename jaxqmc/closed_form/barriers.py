"""Continuous barriers, by reflection."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqmc._core.checks import (
    as_option,
)
from jaxqmc._math.numerics import broadcasting
from jaxqmc.closed_form.lognormal import (
    black,
    cdf,
    distances,
    log_ratio,
    not_negative,
    pdf,
    scaled_cdf,
)
from jaxqmc.closed_form.market import Market, checked, sign_of

_KNOCKS = ("down-out", "down-in", "up-out", "up-in")


@broadcasting
def barrier(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    dividend: ArrayLike = 0.0,
    *,
    kind: str = "call",
    level: ArrayLike,
    knock: str = "down-out",
    rebate: ArrayLike = 0.0,
) -> Array:
    """Price a European option that is knocked out, or in, when the price first touches `level`.

    Monitoring is continuous, and a spot at or past the level has touched it. The formula comes from
    the reflection principle: with the level H, the paths that touch H and end on the spot's side of
    it have (H / S)^(2 (r - q) / sigma^2 - 1) times the density of the paths from H^2 / S.

    Args:
        knock: "down-out", "down-in", "up-out" or "up-in".
        rebate: Paid by a knock-out at the hit, and by a knock-in at maturity if there was none.

    Example:
        >>> print(f"{barrier(100, 100, 1, 0.05, 0.3, 0.02, level=90, knock='down-in'):.3f}")
        4.510
    """
    knock = as_option("knock", knock, _KNOCKS)
    market, terms = checked(
        spot, maturity, rate, vol, dividend, strike=strike, level=level, rebate=rebate
    )
    side = 1 if knock.startswith("down") else -1
    return _barrier(market, sign_of(kind), side, knock.endswith("out"), **terms)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _barrier(
    market: Market, sign: int, side: int, out: bool, strike: Array, level: Array, rebate: Array
) -> Array:
    spot, forward, s = market.spot, market.forward, market.spread
    touched = side * (spot - level) <= 0
    level = jnp.where(touched, spot * 2.0**-side, level)  # keeps the unused branch finite
    # In side * log(S_t / S) the barrier is always below, at h.
    h = side * log_ratio(level, spot)
    drift, share_drift = side * (market.carry - s**2 / 2), side * (market.carry + s**2 / 2)

    def returned(mean: Array, k: Array) -> Array:
        """The chance of touching h and then ending above k >= h."""
        decay = -(((k - mean) / s) ** 2) / 2 - 2 * (h / s) * ((h - k) / s)
        return scaled_cdf((2 * h - k + mean) / s, 2 * (mean / s) * (h / s), decay)

    def reflected(bound: Array) -> Array:
        """The linear payoff on the paths that touch, and end beyond `bound` on the spot's side."""
        share, cash = returned(jnp.stack([share_drift, drift]), side * log_ratio(bound, spot))
        return sign * (forward * share - strike * cash)

    bound = jnp.where(sign * (strike - level) > 0, strike, level)
    gap = sign * (bound - strike) * cdf(sign * distances(forward, bound, s)[1])
    beyond = black(sign, forward, bound, s) + gap
    vanilla = black(sign, forward, strike, s)
    between = jnp.where(bound == strike, 0.0, vanilla - beyond)
    if sign == side:
        ends_alive, ends_knocked, crossed = beyond, between, reflected(bound)
    else:
        inner = jnp.where(side * (strike - level) > 0, strike, level)
        ends_alive, ends_knocked, crossed = between, beyond, reflected(level) - reflected(inner)

    if out:
        hit = _discounted_hit(h, drift, s, market.rate * market.maturity)
        alive = market.discount * not_negative(ends_alive - crossed) + rebate * hit
        return market.valid * jnp.where(touched, rebate, alive)
    missed = not_negative(cdf((drift - h) / s) - returned(drift, h))
    waiting = not_negative(ends_knocked + crossed) + rebate * missed
    return market.discount * jnp.where(touched, vanilla, waiting)


def _discounted_hit(h: Array, mean: Array, s: Array, interest: Array) -> Array:
    """E[exp(-interest t); t <= 1], where t is the time at which mean t + s W_t falls to h."""
    square = mean**2 + 2 * interest * s**2
    # The usual formula takes the root of `square`, which negative rates can make negative.
    small = square < s**2 / 4
    root = jnp.sqrt(jnp.where(small, 1.0, square))
    falling = mean < 0
    large = root + jnp.where(falling, -mean, mean)
    # h (root +- |mean|) / s^2, in forms that neither cancel nor overflow.
    steep, gentle = (h / s) * (large / s), 2 * h * interest / large
    decay = -(((h - mean) / s) ** 2) / 2 - interest
    exponents = jnp.where(falling, jnp.stack([gentle, -steep]), jnp.stack([steep, -gentle]))
    usual = scaled_cdf(jnp.stack([h + root, h - root]) / s, exponents, decay).sum(axis=0)

    # There, remove the drift and expand in the moments E[t^n; t <= 1], which obey a recurrence.
    a, tilt = jnp.minimum(-h / s, 37.0), jnp.where(small, mean / s, 0.0)
    edge = 2 * a * pdf(a)

    def add_term(n: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, moment, factor = state
        moment = (edge - a**2 * moment) / (2 * n - 1)
        factor *= -jnp.where(small, tilt**2 / 2 + interest, 0.0) / n
        return total + factor * moment, moment, factor

    chance = 2 * cdf(-a)
    total = jax.lax.fori_loop(1, 25, add_term, (chance, chance, jnp.ones_like(chance)))[0]
    return jnp.where(small, jnp.exp(-a * tilt) * total, usual)

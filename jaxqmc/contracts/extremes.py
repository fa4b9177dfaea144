"""The maximum of a Brownian motion: between two nodes, and as a feature of the whole path.

For a minimum, negate the log prices.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jaxqmc._math.numerics import gauss_legendre, safe_divide, safe_sqrt
from jaxqmc._timeline.path import Path

_REACH = 6.0  # Standard deviations.


def chance_below(before: Array, after: Array, variance: Array) -> Array:
    """Return the probability that a bridge stays under a barrier.

    `before` and `after` are the distances of the bridge's two ends below the barrier.
    """
    is_below = (before > 0) & (after > 0)
    exponent = safe_divide(2 * jnp.where(is_below, before * after, 0.0), variance, 100.0)
    return jnp.where(is_below, -jnp.expm1(-exponent), 0.0)


def sampled_maximum(before: Array, after: Array, variance: Array, normal: Array) -> Array:
    """Sample the maximum of a bridge from `before` to `after`, by inverting its distribution."""
    return (before + after + safe_sqrt((after - before) ** 2 - 2 * variance * log_ndtr(normal))) / 2


def hitting_times(
    before: Array, after: Array, variance: Array, normal: Array
) -> tuple[Array, Array, Array]:
    """Sample the first hitting time of a bridge that hits a barrier, as a share of the step.

    Return two candidate times, and the probability of the first.

    The ratio of the times before and after the hit is inverse Gaussian. Both roots of the sampler
    of Michael, Schucany and Haas are kept, with their weights, so the result is smooth.
    """
    product = 4 * before * abs(after)
    noise = abs(normal) * safe_sqrt(variance)
    reach = (safe_sqrt(noise**2 + product) + noise) ** 2
    early = safe_divide(4 * before**2, 4 * before**2 + reach)
    return early, safe_divide(reach, reach + 4 * after**2), safe_divide(reach, reach + product, 1.0)


def hitting_gradient(forwards: Path, side: Any, heights: Array) -> Array:
    """Return d P(side * log(S / spot) reaches a height) / d step, of shape (heights, steps).

    This is the regression vector in the appendix of Irrgeher and Leobacher (2012), in the form of
    Clark and Ocone: a path that has not yet hit, and is y below, gains -dg/dy, where g is its
    chance of still getting there. Time is measured in variance.
    """
    clock = jnp.cumsum(forwards.variances)
    drift = side * (forwards.log_prices[-1, 0] / clock[-1] - 0.5)
    past = (clock - forwards.variances / 2)[:, None]
    left = clock[-1] - past
    height = jnp.maximum(heights, 1e-3 * jnp.sqrt(clock[-1]))[:, None, None]
    centre = height - drift * past
    low = jnp.maximum(centre - _REACH * jnp.sqrt(past), 0)
    high = jnp.minimum(
        centre + _REACH * jnp.sqrt(past), abs(drift) * left + _REACH * jnp.sqrt(left)
    )
    nodes, weights = gauss_legendre(24)
    width = jnp.maximum(high - low, 0)
    y = low + width * nodes

    def density(x: Array, variance: Array) -> Array:
        return jnp.exp(-(x**2) / (2 * variance)) / jnp.sqrt(2 * np.pi * variance)

    unhit = density(y - centre, past) * -jnp.expm1(-2 * height * y / past)
    reflected = jnp.exp(2 * drift * y) * ndtr(-(y + drift * left) / jnp.sqrt(left))
    gain = 2 * (density(y - drift * left, left) - drift * reflected)
    return side * jnp.sum(width * weights * unhit * gain, axis=-1)


def maximum_gradient(forwards: Path, side: Any, floor: Array) -> Array:
    """Return E[d max(side * S over the path, the price at height `floor`) / d step], (steps,).

    A function h of the maximum is the integral of h' times the indicators of hitting each height.
    """
    nodes, weights = gauss_legendre(10)
    span = 3.5 * jnp.sqrt(forwards.variances.sum()) + abs(forwards.log_prices[-1, 0])
    heights = jnp.maximum(floor, 0) + span * nodes
    growth = span * weights * forwards.price_at(side * heights)
    return jnp.sum(growth[:, None] * hitting_gradient(forwards, side, heights), axis=0)

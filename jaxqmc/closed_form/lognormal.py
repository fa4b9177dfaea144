"""Black's formula and the normal distribution, in forms that keep their digits."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def black(sign: int, forward: Array, strike: Array, s: Array) -> Array:
    """The undiscounted price of an option on a lognormal with log standard deviation s."""
    upper, lower = distances(forward, strike, s)
    return not_negative(sign * forward * cdf(sign * upper) - sign * strike * cdf(sign * lower))


@black.defjvp
def _black_jvp(
    sign: int, primals: tuple[Array, ...], dots: tuple[Array, ...]
) -> tuple[Array, Array]:
    # Plain autodiff has two terms of size 1 / s that cancel, which ruins delta as s tends to 0.
    upper, lower = distances(*primals)
    linear = sign * (cdf(sign * upper) * dots[0] - cdf(sign * lower) * dots[1])
    return black(sign, *primals), linear + primals[0] * pdf(upper) * dots[2]


def distances(forward: Array, strike: Array, s: Array) -> tuple[Array, Array]:
    middle = -log_ratio(strike, forward) / s
    return middle + s / 2, middle - s / 2


def log_ratio(level: Array, spot: Array) -> Array:
    """log(level / spot), with a level of 0 or less put out of any path's reach."""
    reachable = level > 0
    return jnp.where(reachable, jnp.log(jnp.where(reachable, level, spot) / spot), -200.0)


def scaled_cdf(d: Array, exponent: Array, decay: Array) -> Array:
    """exp(exponent) N(d), where one factor may overflow while the other underflows.

    `decay` is exponent - d^2 / 2, in a form that does not cancel.
    """
    # Past the cut, the asymptotic series of N(d) / N'(d) reaches full precision.
    cut, terms = (20.0, 8) if d.dtype == jnp.float64 else (8.0, 5)
    far = d < -cut
    inverse = -1 / jnp.where(far, d, -cut)
    series = jnp.ones_like(d)
    for n in range(terms, 0, -1):
        series = 1 - (2 * n - 1) * inverse**2 * series
    tail = inverse * series / math.sqrt(2 * math.pi)
    return jnp.exp(jnp.where(far, decay, exponent)) * jnp.where(far, tail, cdf(d))


def cdf(x: Array) -> Array:
    return erfc(-x * math.sqrt(0.5)) / 2


def pdf(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def not_negative(x: Array) -> Array:
    """Remove a negative rounding error, and leave the derivatives alone."""
    return x - jax.lax.stop_gradient(jnp.minimum(x, 0))

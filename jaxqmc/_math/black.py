"""Black's time value in logarithms, which keep their digits in the wings, and its inverse.

Prices are over sqrt(F K), x = -|log(F / K)|, and s = vol sqrt(T).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.either import scan
from jaxqmc._math.numerics import normal_cdf

_LOG_BRACKET = (-30.0, 4.0)
_HALVINGS, _NEWTON_STEPS = 12, 6
_SMALL = 0.01  # Below this s, two nearly equal terms are subtracted as a series.
_TERMS = 20


def log_time_value(x: Array, s: Array, xp: Any = jnp) -> Array:
    """log(e^(x/2) N(x/s + s/2) - e^(-x/2) N(x/s - s/2))."""
    (cdf, mills), h, t = _special_functions(xp), x / s, s / 2
    is_near = h + t > 1  # There the scaled form would overflow.
    near_h, far_h = xp.where(is_near, h, 0.0), xp.where(is_near, -t, h)
    growth = xp.exp(near_h * t)
    near = growth * cdf(near_h + t) - cdf(near_h - t) / growth
    first = 1 + far_h * mills(far_h)
    series = s * (first + t**2 / 6 * (far_h**2 * first + 3 * first - 1))
    gap = xp.where(s < _SMALL, series, mills(far_h + t) - mills(far_h - t))
    far = xp.log(xp.maximum(gap, 1e-30)) + _log_vega(x, s)
    return xp.where(is_near, xp.log(xp.where(is_near, near, 1.0)), far)


@jax.custom_jvp
def implied_deviation(x: Array, log_value: Array) -> Array:
    """The s that has this `log_time_value`."""
    return solved_deviation(x, log_value, jnp)


def solved_deviation(x: Array, log_value: Array, xp: Any) -> Array:
    """`implied_deviation` by bisection and then Newton's method, for either array module."""

    def halve(bracket: tuple[Array, Array], _: Any) -> tuple[tuple[Array, Array], None]:
        (low, high), middle = bracket, (bracket[0] + bracket[1]) / 2
        is_high = log_time_value(x, xp.exp(middle), xp) > log_value
        return (xp.where(is_high, low, middle), xp.where(is_high, middle, high)), None

    ends = tuple(xp.full_like(x + log_value, end) for end in _LOG_BRACKET)
    low, high = map(xp.exp, scan(halve, ends, (np.zeros(_HALVINGS),), xp)[0])

    def newton(s: Array, _: Any) -> tuple[Array, None]:
        found = log_time_value(x, s, xp)
        move = (log_value - found) * xp.exp(found - _log_vega(x, s))
        return xp.clip(s + xp.nan_to_num(move), low, high), None

    return scan(newton, (low + high) / 2, (np.zeros(_NEWTON_STEPS),), xp)[0]


@implied_deviation.defjvp
def _implied_deviation_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (x, log_value), s = primals, implied_deviation(*primals)
    moved = jax.jvp(lambda x: log_time_value(x, s), (x,), tangents[:1])[1]
    return s, (tangents[1] - moved) * jnp.exp(log_value - _log_vega(x, s))


def time_value_and_vega(x: Array, s: Array, xp: Any = jnp) -> tuple[Array, Array]:
    """The second is the first's slope in s."""
    return xp.exp(log_time_value(x, s, xp)), xp.exp(_log_vega(x, s))


def _special_functions(xp: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Return the normal distribution function and `_mills`, for this array module."""
    if xp is not np:
        return normal_cdf, _mills
    from scipy.special import erfcx, ndtr

    return ndtr, lambda d: math.sqrt(math.pi / 2) * erfcx(-d / math.sqrt(2))


def _log_vega(x: Array, s: Array) -> Array:
    return -((x / s) ** 2 + s**2 / 4 + math.log(2 * math.pi)) / 2


@jax.custom_jvp
def _mills(d: Array) -> Array:
    """N(d) over the normal density at d. JAX 0.10.0 has no `erfcx`, which would give it."""
    # From here on Laplace's continued fraction is exact to rounding, while the ratio loses digits.
    tail = 6.0 if d.dtype == jnp.float64 else 2.0
    is_far = d < -tail
    near, far = jnp.where(is_far, 0.0, d), jnp.where(is_far, -d, tail)
    fraction = far
    for term in range(_TERMS, 0, -1):
        fraction = far + term / fraction
    ratio = math.sqrt(2 * math.pi) * normal_cdf(near) * jnp.exp(near**2 / 2)
    return jnp.where(is_far, 1 / fraction, ratio)


# By the ratio's own equation, which keeps the fraction out of a derivative's program.
_mills.defjvps(lambda tangent, ratio, d: tangent * (1 + d * ratio))

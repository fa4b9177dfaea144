"""Black's time value in logarithms, which keep their digits in the wings, and its inverse.

Prices are over sqrt(F K), x = -|log(F / K)|, and s = vol sqrt(T).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import normal_cdf

_LOG_BRACKET = (-30.0, 4.0)
_HALVINGS, _NEWTON_STEPS = 12, 6
_SMALL = 0.01  # Below this s, two nearly equal terms are subtracted as a series.
_TERMS = 20


def log_time_value(x: Array, s: Array) -> Array:
    """log(e^(x/2) N(x/s + s/2) - e^(-x/2) N(x/s - s/2))."""
    h, t = x / s, s / 2
    is_near = h + t > 1  # There the scaled form would overflow.
    near_h, far_h = jnp.where(is_near, h, 0.0), jnp.where(is_near, -t, h)
    growth = jnp.exp(near_h * t)
    near = growth * normal_cdf(near_h + t) - normal_cdf(near_h - t) / growth
    first = 1 + far_h * _mills(far_h)
    series = s * (first + t**2 / 6 * (far_h**2 * first + 3 * first - 1))
    gap = jnp.where(s < _SMALL, series, _mills(far_h + t) - _mills(far_h - t))
    far = jnp.log(jnp.maximum(gap, 1e-30)) + _log_vega(x, s)
    return jnp.where(is_near, jnp.log(jnp.where(is_near, near, 1.0)), far)


@jax.custom_jvp
def implied_deviation(x: Array, log_value: Array) -> Array:
    """The s that has this `log_time_value`."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_high = log_time_value(x, jnp.exp(middle)) > log_value
        return jnp.where(is_high, bracket[0], middle), jnp.where(is_high, middle, bracket[1])

    ends = tuple(jnp.full_like(x + log_value, end) for end in _LOG_BRACKET)
    low, high = map(jnp.exp, jax.lax.fori_loop(0, _HALVINGS, halve, ends))

    def newton(_: int, s: Array) -> Array:
        found = log_time_value(x, s)
        move = (log_value - found) * jnp.exp(found - _log_vega(x, s))
        return jnp.clip(s + jnp.nan_to_num(move), low, high)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (low + high) / 2)


@implied_deviation.defjvp
def _implied_deviation_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (x, log_value), s = primals, implied_deviation(*primals)
    moved = jax.jvp(lambda x: log_time_value(x, s), (x,), tangents[:1])[1]
    return s, (tangents[1] - moved) * jnp.exp(log_value - _log_vega(x, s))


def time_value_and_vega(x: Array, s: Array) -> tuple[Array, Array]:
    """The second is the first's slope in s."""
    return jnp.exp(log_time_value(x, s)), jnp.exp(_log_vega(x, s))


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

"""The "quadratic" step of the square-root process dv = speed (mean - v) dt + vol sqrt(v) dW.

The next value is m max(c + d z, 0)^2, with c and d chosen so that it has the exact mean m and
the exact variance. Away from 0 this is the quadratic branch of Andersen's QE scheme. Near 0 the
cut-off puts a mass at 0, as his exponential branch does; but here there is no switch between
branches, so the step is increasing and differentiable in z and in the parameters.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._numerics import safe_divide, safe_sqrt

# The range of psi = variance / mean^2 in which c and d are interpolated. Below it the cut-off is
# six deviations away. Above it the mean stays exact, and is too small for the variance to matter.
_LEAST_PSI, _MOST_PSI = 0.1, 1e4
_DEGREE = 22


class SquareRootPath(NamedTuple):
    """Arrays over the steps. A step's surprise is vol * deviation * innovation."""

    before: Array
    after: Array
    deviation: Array
    innovation: Array


def square_root_path(
    start: Any, speed: Any, mean: Any, vol: Any, durations: Array, shocks: Array
) -> SquareRootPath:
    """The process under the quadratic step, for shocks of shape (steps,)."""

    def step(value: Array, row: tuple[Array, Array]) -> tuple[Array, SquareRootPath]:
        span, shock = row
        decay = 1 - speed * span
        expected = value * decay + mean * speed * span
        deviation = safe_sqrt(span * (value * decay + mean * speed * span / 2))
        innovation = _innovation(safe_divide(vol * deviation, expected), shock)
        after = expected + vol * deviation * innovation
        after = jnp.where(after > 0, after, 0.0)
        return after, SquareRootPath(value, after, deviation, innovation)

    rows = (reverting_span(speed, durations), shocks)
    return jax.lax.scan(step, jnp.asarray(start, dtype=shocks.dtype), rows)[1]


def reverting_span(speed: Any, duration: Array) -> Array:
    """(1 - exp(-speed duration)) / speed, also at speed 0."""
    x = speed * duration
    is_small = x < 1e-4
    return duration * jnp.where(
        is_small, 1 - x / 2 + x**2 / 6, -jnp.expm1(-x) / jnp.where(is_small, 1, x)
    )


def _innovation(spread: Array, z: Array) -> Array:
    """(max(c + d z, 0)^2 - 1) / spread, which has mean 0 and variance 1; spread^2 is psi."""
    is_far = spread**2 < _LEAST_PSI
    small = jnp.where(is_far, spread, 0.0)
    c_squared = jnp.sqrt(1 - small**2 / 2)
    d_per_spread = jax.lax.rsqrt(2 + 2 * c_squared)
    far = d_per_spread * (2 * jnp.sqrt(c_squared) * z + d_per_spread * small * (z**2 - 1))

    large = jnp.where(is_far, 1.0, spread)
    y = jax.lax.rsqrt(jnp.minimum(large, _MOST_PSI**0.5))
    c, d = (_chebyshev(series, y) for series in _cut_off_series())
    near = ((jnp.maximum(c + d * z, 0) / y**2) ** 2 - 1) / large
    return jnp.where(is_far, far, near)


def _chebyshev(series: np.polynomial.Chebyshev, y: Array) -> Array:
    offset, stretch = map(float, series.mapparms())
    x = offset + stretch * y
    later, last = 0.0, 0.0
    for coefficient in series.coef[:0:-1].tolist():
        later, last = coefficient + 2 * x * later - last, later  # type: ignore[assignment]
    return float(series.coef[0]) + x * later - last


@functools.cache
def _cut_off_series() -> tuple[np.polynomial.Chebyshev, ...]:
    """c y^2 and d y^2 as series in y = psi^(-1/4), from the moments of max(b + z, 0), b = c / d."""
    from scipy.special import ndtr

    b = np.linspace(-4.0, 6.5, 4001)
    mass, density = ndtr(b), np.exp(-(b**2) / 2) / np.sqrt(2 * np.pi)
    second = (1 + b**2) * mass + b * density
    fourth = (b**4 + 6 * b**2 + 3) * mass + (b**3 + 5 * b) * density
    y = (fourth / second**2 - 1) ** -0.25
    used = (y > 0.99 * _MOST_PSI**-0.25) & (y < 1.01 * _LEAST_PSI**-0.25)
    d = y**2 / np.sqrt(second)
    return tuple(np.polynomial.Chebyshev.fit(y[used], each[used], _DEGREE) for each in (b * d, d))

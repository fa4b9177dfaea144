"""The "quadratic" step of the square-root process dv = speed (mean - v) dt + vol sqrt(v) dW.

The next value is m max(c + d z, 0)^2, with c and d chosen so that it has the exact mean m and
the exact variance. Away from 0 this is the quadratic branch of Andersen's QE scheme. Near 0 the
cut-off puts a mass at 0, as his exponential branch does; but here there is no switch between
branches, so the step is increasing and differentiable in z and in the parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import polynomial, safe_divide, safe_sqrt, stored

# The range of psi = variance / mean^2 in which c and d are interpolated. Below it the cut-off is
# six deviations away. Above it the mean stays exact, and is too small for the variance to matter.
_LEAST_PSI, _MOST_PSI = 0.1, 1e4
# c y^2 and d y^2 as rational functions of y - 1, where y = psi^(-1/4); highest degree first. They
# are fitted to the moments of max(c + d z, 0), and give the mean to 2e-6 and the variance to 6e-6.
_C_NUMERATOR = (
    2.13169842216,
    8.90665263722,
    22.3548385794,
    38.1798691076,
    42.8292006608,
    36.3926539119,
    23.8602899525,
    11.3695060675,
    4.63886765914,
    0.847153360914,
)
_D_NUMERATOR = (
    -0.0545681046859,
    0.17314740724,
    0.77184023267,
    2.65532551872,
    5.26733441146,
    5.74855604397,
    4.85335235362,
    3.00873821323,
    1.26371543481,
    0.536357239834,
)
_DENOMINATOR = (
    -0.0146118847129,
    0.197259875216,
    1.51163470004,
    5.57714124839,
    10.2250686166,
    11.6095453637,
    9.77293049384,
    5.75134443054,
    2.62960933195,
    1.0,
)


def _fits_below_the_least_psi() -> list[list[float]]:
    """Return 2 c d / sqrt(psi) and d^2 / psi as polynomials in psi, good to 1e-14.

    Without the cut-off both have closed forms, but those take three square roots.
    """
    psi = (np.polynomial.chebyshev.chebpts1(7) + 1) * _LEAST_PSI / 2
    c_squared = np.sqrt(1 - psi / 2)
    bend = 1 / (2 + 2 * c_squared)
    return [np.polyfit(psi, each, 6).tolist() for each in (2 * np.sqrt(c_squared * bend), bend)]


_SLOPE, _BEND = _fits_below_the_least_psi()


class SquareRootStep(NamedTuple):
    """The value `after` a step, which differs from its mean by vol * deviation * innovation."""

    after: Array
    deviation: Array
    innovation: Array


def square_root_step(
    value: Array, speed: Any, mean: Any, vol: Any, span: Array, shock: Array
) -> SquareRootStep:
    """Take one step from `value`, over a duration whose `reverting_span` is `span`."""
    decay = 1 - speed * span
    expected = value * decay + mean * speed * span
    deviation = safe_sqrt(span * (value * decay + mean * speed * span / 2))
    innovation = stored(_innovation(safe_divide(vol * deviation, expected), shock))
    after = expected + vol * deviation * innovation
    return SquareRootStep(jnp.where(after > 0, after, 0.0), deviation, innovation)


@jax.jit  # A smoothing traces it many times, and for every asset.
def integrated_step(
    value: Array, speed: Any, mean: Any, vol: Any, duration: Array, span: Array, shock: Array
) -> tuple[Array, tuple[Array, Array]]:
    """Return the next v, and the integrals of v dt and of sqrt(v) dW over the step.

    Both integrals follow from v's deviation from its mean.
    """
    step = square_root_step(value, speed, mean, vol, span, shock)
    surprise = step.deviation * step.innovation
    # The share of the step for which a surprise acts: half, unless it reverts within the step.
    lasting = span / (2 - speed * span)
    integral = mean * duration + (value - mean) * span + vol * surprise * lasting
    return step.after, (integral, surprise * (1 + speed * lasting))


def _innovation(spread: Array, z: Array) -> Array:
    """Return (max(c + d z, 0)^2 - 1) / spread, of mean 0 and variance 1; spread^2 is psi."""
    is_far = spread**2 < _LEAST_PSI
    small = jnp.where(is_far, spread, 0.0)
    far = polynomial(_SLOPE, small**2) * z + polynomial(_BEND, small**2) * small * (z**2 - 1)

    # Without AVX-512, XLA vectorises no kernel that holds 1 / sqrt(x), so the root comes last.
    inverse = 1 / jnp.where(is_far, 1.0, spread)
    y = jnp.sqrt(jnp.maximum(inverse, _MOST_PSI**-0.5))
    line = polynomial(_C_NUMERATOR, y - 1) + polynomial(_D_NUMERATOR, y - 1) * z
    near = ((jnp.maximum(line, 0) / (polynomial(_DENOMINATOR, y - 1) * y**2)) ** 2 - 1) * inverse
    return jnp.where(is_far, far, near)

"""One step of a price whose vol is a leverage times the root of Heston's variance.

Given the variance's path, the price is a displaced lognormal, as under a local vol. That is exact
if the price's absolute vol is linear in the price. The scheme has weak order 1.

The functions are jitted because a smoothing may trace a step many times.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import expm1_ratio, log, reverting_span, safe_divide, safe_sqrt, stored
from jaxqmc.models.displaced import MOST_SKEW
from jaxqmc.models.square_root import integrated_step

LEAST = 1e-13
"""The floor on a step's growth, and on price / forward where the vol is looked up."""


class Variance(NamedTuple):
    """The numbers of Heston's variance."""

    v0: Any
    kappa: Any
    theta: Any
    xi: Any
    rho: Any

    def mean(self, start: Any, duration: Any) -> Array:
        """Return the average of E v over a period that begins `start` years from today."""
        lasting = jnp.exp(-self.kappa * start) * expm1_ratio(-self.kappa * duration)
        return self.v0 * lasting + self.theta * (1 - lasting)


class Leverage(NamedTuple):
    """One step's leverage, its `slope` in the log price, and the `expected` integral of v."""

    size: Array
    slope: Array
    expected: Array

    @property
    def deviation(self) -> Array:
        """Roughly the standard deviation of the step's log return."""
        return self.size * safe_sqrt(self.expected)


@jax.jit
def leverage_in(
    variance: Variance,
    start: Array,
    dt: Array,
    v: Array,
    local: tuple[Array, Array],
    factors: tuple[Array, Array],
) -> Leverage:
    """Return the leverage in the step that begins `start` years from today.

    Args:
        local: The v and the c of the local vol's own displaced step.
        factors: The calibrated factor on the local vol, and its slope in the log price.
    """
    (size, bent), (factor, slope) = local, factors
    unit = safe_divide(1.0, safe_sqrt(variance.mean(start, dt) * dt))
    unit, span = stored((unit, reverting_span(variance.kappa, dt)))
    slope = (bent - size) * factor + size * slope
    expected = variance.theta * (dt - span) + v * span
    return stored(Leverage(unit * size * factor, unit * slope, expected))


@jax.jit
def moved(
    variance: Variance, leverage: Leverage, dt: Array, v: Array, normals: Array
) -> tuple[Array, tuple[Array]]:
    """Return the step's log return, and the next variance."""
    (_, kappa, theta, xi, rho), (size, slope, expected) = variance, leverage
    span, own = stored((reverting_span(kappa, dt), jnp.sqrt(1 - rho**2)))
    after, (integral, noise) = stored(integrated_step(v, kappa, theta, xi, dt, span, normals[0]))
    most = MOST_SKEW * jnp.sqrt(1 / (LEAST + expected))  # XLA may not vectorise 1 / sqrt(x).
    bent = size + jnp.clip(slope, -most, most)
    drive = rho * noise + own * safe_sqrt(integral) * normals[1] - bent * integral / 2
    growth = 1 + size * drive * expm1_ratio(bent * drive)
    return stored(log(stored(jnp.where(growth < LEAST, LEAST, growth)))), (after,)

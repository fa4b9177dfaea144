"""Importance sampling, which moves some of the points to where a volatile price has its mass.

A lognormal price whose logarithm has the standard deviation s gets its mean from s deviations out,
where for a large s no point falls. Under the measure that has that price as its numeraire, the
shocks are shifted by just that much. Each point takes one asset's shift up to one horizon, or none,
and is weighted by the density of the whole mixture. The weight bounds any payoff that grows no
faster than the prices, and leaves every mean as it was, whatever the shifts are.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import dot, matmul, normal_cdf, safe_divide
from jaxqmc._timeline.path import Timeline
from jaxqmc.pricing.scene import Scene

TILT_NORMALS = 2
"""The extra normals of importance sampling: one chooses the horizon, and the other the asset."""
TOTAL_VOL_TO_TILT = 2.0
TOTAL_VOL_TO_TILT_IF_PLAIN = 1.0
"""A smoothing reaches into the tail by itself. Without one, error bars fall short sooner."""
TOTAL_VOL_OUT_OF_REACH = 2.5
"""Above this, a tenth of a price's mean lies beyond the reach of ten thousand unshifted points."""
_HORIZONS = np.linspace(0, 1, 18)  # Shares of the maturity.
_CHANCES = np.array([8, *[1] * 16, 8]) / 32


def tilted(scene: Scene, integrated: Array | None, normals: Array) -> tuple[Array, Array]:
    """Return the scene's shocks, shifted as `normals` choose, and their importance weight.

    `integrated` has the shape of the shocks. The smoothing integrates that direction exactly, so it
    takes no shift.
    """
    grid, times = jax.lax.stop_gradient((scene.timeline.grid, scene.timeline.times))
    # The shifts must not depend on the draw, so every jump's normal is 0.
    timeline = Timeline(grid, times, events=jnp.zeros(scene.model.event_normals))
    loadings = _loadings(scene, timeline)
    direction = jnp.zeros_like(scene.shocks) if integrated is None else integrated
    direction = jax.lax.stop_gradient(direction)
    elapsed = safe_divide(timeline.times, timeline.times[-1], 1.0)[None]
    # The share of each step that lies before each horizon: (horizons, steps).
    before = jnp.clip(safe_divide(_HORIZONS[:, None] - elapsed[:, :-1], jnp.diff(elapsed)), 0, 1)

    horizon = jnp.sum(normal_cdf(normals[0]) > np.cumsum(_CHANCES)[:-1])
    asset = jnp.sum(normal_cdf(normals[1]) * len(loadings) > np.arange(1, len(loadings)))
    shift = before[horizon][:, None] * loadings[asset]
    shocks = scene.shocks + shift - jnp.sum(shift * direction) * direction

    def products(vector: Array, power: int = 1) -> Array:
        """Return each shift's dot product with `vector`, of shape (assets, horizons)."""
        return matmul(jnp.sum(loadings * vector, axis=2), before.T**power)

    along = products(direction[None])
    log_densities = products(shocks[None]) - products(loadings, power=2) / 2
    log_densities -= along * (jnp.sum(shocks * direction) - along / 2)
    return shocks, 1 / dot(_CHANCES, jnp.exp(log_densities).mean(axis=0))


def _loadings(scene: Scene, timeline: Timeline) -> Array:
    """Return each last log price's gradient in the shocks at 0, as (assets, steps, factors)."""
    model = jax.lax.stop_gradient(scene.model)
    timeline = dataclasses.replace(timeline, prepared=model.prepared(timeline))

    def last_logs(shocks: Array) -> Array:
        path = model.simulate(timeline, shocks, scene.scheme)
        return jnp.log(abs(path.log_prices[-1])) if path.spot is None else path.log_prices[-1]

    slopes = jax.jacrev(last_logs)(jnp.zeros_like(scene.shocks))
    return jax.lax.stop_gradient(jnp.nan_to_num(slopes, posinf=0.0, neginf=0.0))

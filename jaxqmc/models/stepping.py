"""The Euler and Milstein schemes, for any drift and diffusion."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import matmul
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc.models.transition import Transition

Coefficients = Callable[[Any, Array], tuple[Array, Array]]
"""From a step's own data and the state (assets,) to that step's expected move (assets,) and its
move for a unit of each normal (assets, factors): a dt and b sqrt(dt)."""


class Stepper(NamedTuple):
    """An SDE on a timeline. `data` is a pytree with one row for each step."""

    coefficients: Coefficients
    data: Any
    start: Array
    timeline: Timeline
    log_discounts: Array

    def path(self, shocks: Array, scheme: str, held: bool = False) -> tuple[Path, Array]:
        """The path, and if its prices are `held`, their log-likelihood under Euler's scheme."""

        def step(state: Array, row: tuple[Any, Array, Array]) -> tuple[Array, Any]:
            data, shock, is_real = row
            after, drift, exposure = self._step(data, state, shock, scheme)
            if not held:
                return after, (after, drift, exposure, jnp.zeros(()))
            after = jax.lax.stop_gradient(after)
            noisy = jnp.where(is_real, exposure, jnp.eye(len(state), len(shock)))
            return after, (after, drift, exposure, _log_density(after - state - drift, noisy))

        _, (states, drifts, exposures, densities) = jax.lax.scan(
            step, self.start, (self.data, shocks, self.timeline.is_real)
        )
        path = Path(self.timeline, jnp.concatenate([self.start[None], states]), self.log_discounts)
        if len(self.start) == 1:
            path = path.replace(exposures=exposures[:, 0], drifts=drifts[:, 0])
        return path, densities.sum()

    def transition(self, scheme: str) -> Transition:
        def step(data: Any, state: Array, normals: Array) -> tuple[Array, float]:
            return jax.vmap(lambda shock: self._step(data, state, shock, scheme)[0])(normals), 1.0

        return Transition(self.data, step)

    def _step(self, data: Any, state: Array, shock: Array, scheme: str) -> tuple[Array, ...]:
        """The next state, and the `coefficients` that led to it."""
        drift, exposure = self.coefficients(data, state)
        after = state + drift + _times(exposure, shock)
        if scheme == "milstein":
            after += _milstein_term(lambda x: self.coefficients(data, x)[1], state, shock)
        return after, drift, exposure


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=-1)


def _milstein_term(exposure_at: Callable[[Array], Array], state: Array, shock: Array) -> Array:
    """The sum over j, k of (b_j . grad) b_k (z_j z_k - [j = k]) / 2, without the Lévy areas."""
    exposure, slope = jax.linearize(exposure_at, state)
    slopes = jax.vmap(slope, in_axes=1)(exposure)
    products = jnp.outer(shock, shock) - jnp.eye(len(shock))
    # Where a diffusion like sqrt(x) has died out, its slope is infinite but moves nothing.
    slopes = jnp.where(
        jnp.any(exposure != 0, axis=1)[None, :, None] | jnp.isfinite(slopes), slopes, 0.0
    )
    return jnp.sum(slopes * products[:, None, :], axis=(0, 2)) / 2


def _log_density(noise: Array, exposure: Array) -> Array:
    if len(noise) == 1:
        # A step with no noise has no density: the logarithm then makes the derivatives NaN.
        variance = jnp.sum(exposure**2)
        return -(noise[0] ** 2 / variance + jnp.log(variance)) / 2
    # JAX's own multivariate normal takes its products at the default precision.
    root = jnp.linalg.cholesky(matmul(exposure, exposure.T))
    shock = jax.scipy.linalg.solve_triangular(root, noise, lower=True)
    return -jnp.sum(shock**2 / 2 + jnp.log(jnp.diagonal(root)))

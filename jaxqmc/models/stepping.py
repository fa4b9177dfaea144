"""The Euler and Milstein schemes, for any drift and diffusion."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import short_sum
from jaxqmc._timeline.path import Path
from jaxqmc.models.chain import Chain, LocalLaw, Step

Coefficients = Callable[[Step, Array], tuple[Array, Array]]
"""Maps a step and the state (size,) to drift * dt (size,) and diffusion * sqrt(dt) (size, factors):
the state's expected move, and its move for a unit of each normal."""


def diffusion_chain(
    coefficients: Coefficients,
    scheme: str,
    frame: Path,
    start: Array,
    factors: int,
    rows: Any = None,
) -> Chain:
    """Return the Euler or Milstein chain of an SDE whose state is its prices."""

    def advance(step: Step, state: Array, normals: Array) -> Array:
        drift, exposure = coefficients(step, state)
        after = state + drift + short_sum(exposure * normals[None])
        if scheme == "milstein":
            after += _milstein_term(lambda x: coefficients(step, x)[1], state, normals)
        return after

    def law(step: Step, state: Array) -> LocalLaw:
        drift, exposure = coefficients(step, state)
        return LocalLaw.of(state + drift, exposure)

    return Chain(frame, factors, start, rows, advance, _itself, law, _itself)


def _itself(state: Array, t: Array) -> Array:
    return state


def _milstein_term(exposure_at: Callable[[Array], Array], state: Array, shock: Array) -> Array:
    """Return the sum over j, k of (b_j . grad) b_k (z_j z_k - [j = k]) / 2, without Lévy areas."""
    exposure, slope = jax.linearize(exposure_at, state)
    slopes = jax.vmap(slope, in_axes=1)(exposure)
    products = jnp.outer(shock, shock) - jnp.eye(len(shock))
    # Where a diffusion like sqrt(x) has died out, its derivative is infinite but moves nothing.
    slopes = jnp.where(
        jnp.any(exposure != 0, axis=1)[None, :, None] | jnp.isfinite(slopes), slopes, 0.0
    )
    return jnp.sum(slopes * products[:, None, :], axis=(0, 2)) / 2

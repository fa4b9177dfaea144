"""The directions among the normals in which a payoff changes most."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import safe_sqrt
from jaxqmc._timeline.path import Path
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.pricing.affine import Observer, has_one_switch
from jaxqmc.pricing.scene import Scene

_LEAST_MOVE = 0.05  # Of an asset that the regression direction would move the wrong way.


def closed_form_vectors(scene: Scene) -> Array | None:
    """Return the regression vector E[X h(X)] of each of the contract's features h, or None.

    The shape is (features, steps, factors). A stochastic volatility is replaced by its typical
    path, which serves as well as a pilot run would.
    """
    if not scene.model.has_log_steps("exact"):
        return None
    law = scene.model.typical_steps(scene.timeline)
    slopes = _feature_gradients(scene, law.forwards)
    if slopes is None:
        return None
    if law.forwards.has_loadings:
        return jnp.sum(slopes[..., None] * law.forwards.bridge_loadings[None], axis=2)
    others = scene.model.factors - scene.model.assets
    return jnp.pad(jax.vmap(law.pulled_back)(slopes), [(0, 0), (0, 0), (others, 0)])


def _feature_gradients(scene: Scene, forwards: Path) -> Array | None:
    """Return the features' gradients in the steps of the log prices, or None if unknown.

    A payoff with one switch has its margin as its one feature. Any other contract lists its own
    features, and then those of the option that it wraps.
    """
    contract = scene.contract
    if _is_an_option(scene):
        return Observer(scene, forwards).slopes()[None]
    own, option = contract.feature_gradients(forwards), getattr(contract, "option", None)
    if own is None or option is None:
        return own
    inner = _feature_gradients(scene.replace(contract=option), forwards)
    return None if inner is None else jnp.concatenate([own, inner])


def _is_an_option(scene: Scene) -> bool:
    return scene.contract.is_called_once and has_one_switch(scene.analysis)


def lognormal_guide(scene: Scene) -> Array:
    """Precompute the part of `lognormal_direction` that all paths share; it has no derivative.

    For one asset this guide is the margin's derivative in each step. For several it is the
    direction itself: the regression vector, adjusted to move every asset the way its weight points.
    """
    law = scene.model.typical_steps(scene.timeline)
    if _is_an_option(scene):
        slopes = Observer(scene, law.forwards).slopes()
    else:
        slopes = scene.contract.asset.coefficients(scene.model.assets) * jnp.ones_like(law.mean)
    return guide_along(slopes, law, scene)


def guide_along(slopes: Array, law: LogSteps, scene: Scene) -> Array:
    """Return the guide for a margin whose derivatives in the log prices' steps are `slopes`."""
    if law.mixing is None:
        return slopes
    direction = law.pulled_back(slopes)
    signs, moves = jnp.sign(slopes), law.mixed(direction)
    least = _LEAST_MOVE * jnp.linalg.norm(direction, axis=1, keepdims=True)
    adjusted = jnp.where((signs != 0) & (signs * moves < least), signs * least, moves)
    return unit(law.unmixed(adjusted), scene)


def lognormal_direction(scene: Scene, law: LogSteps) -> Array:
    """Return a unit vector of price shocks, along which each margin should cross 0 only once."""
    guide = scene.precomputed["guide"]
    return unit(law.pulled_back(guide), scene) if law.mixing is None else guide


def gradient_direction(scene: Scene) -> Array:
    """Return the unit gradient of the last price on the path with no noise, for any model."""
    if scene.model.factors == 1:
        return unit(jnp.zeros_like(scene.shocks), scene)

    def final_price(shocks: Array) -> Array:
        prices = scene.model.simulate(scene.timeline, shocks, scene.scheme).prices[-1]
        return jnp.sum(scene.contract.asset.coefficients(len(prices)) * prices)

    return unit(jnp.nan_to_num(jax.grad(final_price)(jnp.zeros(scene.shocks.shape))), scene)


def unit(direction: Array, scene: Scene) -> Array:
    """Scale `direction` to length 1; if it is 0, point along the Brownian motions' end values."""
    even = jnp.sqrt(scene.timeline.grid.shares / direction.shape[1])[:, None]
    largest = jax.lax.stop_gradient(jnp.max(abs(direction)))
    scaled = jnp.where(largest > 0, direction / jnp.where(largest > 0, largest, 1.0), even)
    return scaled / safe_sqrt(jnp.sum(scaled**2))

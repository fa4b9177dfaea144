"""The integrand whose mean is a price and all its sensitivities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._regularity import Regularity
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.models.curve import values_of
from jaxqmc.pricing.problem import Problem
from jaxqmc.transforms import Target

_BUMP = 0.005  # Of the spot.


class Sensitivities(Hierarchy):
    """Each replicate's sum over a block is differentiated at once, so memory stays that of a block.

    Where the payoff keeps a kink, gamma is a central difference of pathwise deltas on the same
    points. "gamma_bias" is its bias, estimated from a second difference twice as wide.
    """

    problem: Problem

    @property
    def bias_decay(self) -> float | None:
        return self.problem.bias_decay

    def size(self, level: int) -> LevelSize:
        return self.problem.size(level)

    def target(self, level: int, key: Array) -> Target:
        return self.problem.target(level, key)

    def validity(self) -> Array:
        return self.problem.validity()

    def totals(self, level: int, z: Array, total: Callable[[Any], Any]) -> Any:
        def of_replicate(points: Array) -> dict[str, Any]:
            return self._derivatives(lambda problem: problem.totals(level, points, total)[0])

        return jax.vmap(of_replicate)(z[:, None])

    def _derivatives(self, value: Callable[[Problem], Array]) -> dict[str, Any]:
        model = self.problem.model
        spot = jnp.asarray(model.spot)

        def first_order(spot: Array) -> tuple[Array, tuple[Array, Problem]]:
            problem = self.problem._with(model=model._with(spot=spot))
            price, gradient = jax.value_and_grad(lambda problem: value(problem.guarded()))(problem)
            return gradient.model.spot, (price, gradient)

        if self.problem.regularity == Regularity.KINKS:
            _, (price, gradient) = first_order(spot)
            gamma, wider = _differences(lambda spot: first_order(spot)[0], spot)
            gamma_bias = (wider - gamma) / 3
        else:
            gamma, (price, gradient) = jax.jacfwd(first_order, has_aux=True)(spot)
            gamma_bias = jnp.zeros_like(gamma)
        return {
            "price": price,
            "delta": gradient.model.spot,
            "gamma": gamma,
            "gamma_bias": gamma_bias,
            "vega": model.vega(gradient.model),
            "rho": values_of(gradient.model.rate),
            "theta": -gradient.contract.expiry,
            "model": gradient.model,
            "contract": gradient.contract,
        }


def _differences(delta: Callable[[Array], Array], spot: Array) -> tuple[Array, Array]:
    """Central differences of `delta` at one bump and at two, each with the shape of a Hessian."""
    sizes = _BUMP * jnp.where(spot == 0, 1.0, abs(spot)).ravel()
    bumps = jnp.array([1.0, -1.0, 2.0, -2.0])[:, None, None] * jnp.diag(sizes)
    deltas = jax.lax.map(delta, spot + bumps.reshape(-1, *spot.shape))
    up, down, far_up, far_down = deltas.reshape(4, spot.size, spot.size) / sizes[:, None]
    return ((up - down) / 2).reshape(2 * spot.shape), ((far_up - far_down) / 4).reshape(
        2 * spot.shape
    )

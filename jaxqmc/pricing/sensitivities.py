"""The integrand whose mean is a price and all its sensitivities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._regularity import Regularity
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.estimators.statistics import bare_sums
from jaxqmc.models.curve import values_of
from jaxqmc.pricing.differences import bump_sizes, stencil
from jaxqmc.pricing.problem import Problem
from jaxqmc.transforms import Target


class Sensitivities(Hierarchy):
    """Each replicate's sum over a block is differentiated at once, so memory stays that of a block.

    Where a kink in the spot remains, "gamma" is the `Stencil` of the pathwise deltas. Where a jump
    does, "delta" is that of the prices, and gamma comes from it too.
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

    def is_out_of_reach(self) -> Any:
        return self.problem.is_out_of_reach()

    @property
    def bumps(self) -> Array:
        return bump_sizes(jnp.asarray(self.problem.model.spot), self.problem.spread)

    def totals(self, level: int, z: Array, total: Callable[[Any], Any]) -> Any:
        def of_replicate(points: Array) -> dict[str, Any]:
            return self._derivatives(lambda problem: problem.totals(level, points, total)[0])

        return jax.vmap(of_replicate)(z[:, None])

    def _derivatives(self, sums: Callable[[Problem], Array]) -> dict[str, Any]:
        model = self.problem.model
        spot = jnp.asarray(model.spot)

        def at(spot: Array) -> Problem:
            return self.problem._with(model=model._with(spot=spot))

        def value(problem: Problem) -> tuple[Array, Array]:
            price = sums(problem.guarded())
            return price[0], price

        def first_order(spot: Array) -> tuple[Array, tuple[Array, Problem]]:
            gradient, price = jax.grad(value, has_aux=True)(at(spot))
            return gradient.model.spot, (price, gradient)

        regularity = self.problem.regularity_in_spot
        found: dict[str, Any] = {}
        if regularity > Regularity.KINKS:
            found["gamma"], (price, gradient) = jax.jacfwd(first_order, has_aux=True)(spot)
            found["delta"] = gradient.model.spot
        elif regularity == Regularity.KINKS:
            found["delta"], (price, gradient) = first_order(spot)
            found["gamma"] = stencil(lambda s: first_order(s)[0], found["delta"], spot, self.bumps)
        else:
            _, (price, gradient) = first_order(spot)
            found["delta"] = stencil(lambda s: value(at(s))[0], price[0], spot, self.bumps)
        found |= {
            "vega": model.vega(gradient.model),
            "rho": values_of(gradient.model.rate),
            "theta": -gradient.contract.expiry,
            "model": gradient.model,
            "contract": gradient.contract,
        }
        return {"price": price, **jax.tree.map(bare_sums, found)}

"""Curran's lower bound in closed form, and only the gap above it sampled."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import matmul
from jaxqmc.contracts import Contract
from jaxqmc.models import Dynamics
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import widening_weight
from jaxqmc.pricing.smoothing.preintegration import Preintegration, Section, sums_along
from jaxqmc.transforms.householder import with_leading_columns
from jaxqmc.transforms.pca import leading_components

_WIDTHS = np.array([2.0, 1.3])


class LowerBound(Preintegration):
    """Preintegration with Curran's lower bound as a control variate.

    It is for one kink in a sum of prices, where all paths' steps have the same variances. To
    exercise past one fixed x has a known value (Curran, 1994). The best boundary is close to the
    fixed one, and the value is flat in the boundary, so the gap between the two values is small.
    That gap grows as up to the fourth power of the next directions, whose tails would skew the
    replicates: they are drawn wider, and weighted back.
    """

    has_control = True

    def applies(self, model: Dynamics, contract: Contract, scheme: str) -> bool:
        if contract.needs.averages_logs or not model.has_one_law:
            return False
        kinks = contract.analysis(model.assets).kinks
        return super().applies(model, contract, scheme) and any(x.form.is_mixed for x in kinks)

    def precompute(self, scene: Scene) -> dict[str, Array]:
        """Add the columns that follow the integrated direction in the default transform."""
        precomputed, target = super().precompute(scene), scene.target()
        count = min(1 + len(_WIDTHS), target.dim)
        direction = self.direction(scene.replace(precomputed=precomputed)).ravel()
        transform = with_leading_columns(
            jnp.vstack([direction, leading_components(target, count).T])
        )
        return precomputed | {"next": transform.apply(jnp.eye(target.dim, count)[:, 1:]).T}

    def value(self, scene: Scene) -> Array:
        directions = scene.precomputed["next"]
        widths = _WIDTHS[: len(directions)]
        shocks = scene.shocks.ravel()
        normals = matmul(directions, shocks)
        for change, direction in zip((widths - 1) * normals, directions, strict=True):
            shocks += change * direction
        section = Section.of(scene.replace(shocks=shocks.reshape(scene.shocks.shape)))

        log_prices = section.law.forwards.log_prices - section.loading**2 / 2
        expected = sums_along(section.payoff, log_prices, section.loading, not scene.tilted)[0]
        boundary = expected.crossing()
        gap = section.integral() - section.margin.beyond(*boundary)
        weight = widening_weight(widths, normals).prod()
        return section.total(expected.beyond(*boundary) + weight * gap)

"""A plain price with smoothed derivatives, for where smoothing costs the price too much."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxqmc._tracing.derivatives import derivative_only
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.models import Dynamics
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import Smoothing


@dataclasses.dataclass(frozen=True)
class GreeksOnly(Smoothing[Contract]):
    """Gives the plain payoff the derivatives of `smoothing`, which is traced only if needed."""

    smoothing: Smoothing

    @property
    def extra_normals(self) -> int:  # type: ignore[override]
        return self.smoothing.extra_normals

    @property
    def has_fallback(self) -> bool:  # type: ignore[override]
        return self.smoothing.has_fallback

    def regularity(self, model: Dynamics, contract: Contract, scheme: str) -> Regularity:
        return min(self.smoothing.regularity(model, contract, scheme), Regularity.KINKS)

    def uses_likelihood(self, model: Dynamics, contract: Contract, scheme: str) -> bool:
        return self.smoothing.uses_likelihood(model, contract, scheme)

    def precompute(self, scene: Scene) -> dict[str, Any]:
        return (self.smoothing.precompute(scene) if scene.is_differentiated else {}) | {
            "may_be_flat": True
        }

    def value(self, scene: Scene) -> Array:
        plain = jax.lax.stop_gradient(scene.payoff(scene.path()))
        return (
            plain + derivative_only(self.smoothing.value(scene), 1.0)
            if scene.is_differentiated
            else plain
        )

"""Early exercise in the place of a smoothing: a path's value, and its dual bound."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts.exercise import Exercisable
from jaxqmc.pricing.exercise.bounds import guessed_today, value_and_dual
from jaxqmc.pricing.exercise.frozen import as_script
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import Smoothing


@dataclasses.dataclass(frozen=True)
class Exercised(Smoothing[Exercisable]):
    """Values a path with early exercise, with the strategy's martingale as a control variate.

    That value is continuous unless the script itself jumps. If it does, the derivatives are those
    of the script under its strategy, by `smoothing`, with each decision fixed. That is exact for
    the best policy. What moving this policy's decisions would add goes to the dual, and so into
    each Greek's bias.
    """

    smoothing: Smoothing
    branches: int = 1
    has_dual: bool = False

    @property
    def extra_normals(self) -> int:  # type: ignore[override]
        return 1 + self.smoothing.extra_normals

    @property
    def has_fallback(self) -> bool:  # type: ignore[override]
        return self.smoothing.has_fallback

    def regularity(self, model: Any, contract: Exercisable, scheme: str) -> Regularity:
        if not _jumps(model, contract):
            return Regularity.KINKS
        return self.smoothing.regularity(model, contract.running, scheme)

    def uses_likelihood(self, model: Any, contract: Exercisable, scheme: str) -> bool:
        jumps = _jumps(model, contract)
        return jumps and self.smoothing.uses_likelihood(model, contract.running, scheme)

    def precompute(self, scene: Scene[Exercisable]) -> dict[str, Any]:
        precomputed = {"strategy": scene.precomputed["strategy"].on(scene.timeline.grid.places[3])}
        scene = scene.replace(precomputed=precomputed)
        if scene.is_differentiated and _jumps(scene.model, scene.contract):
            precomputed = precomputed | self.smoothing.precompute(as_script(scene))
        return precomputed | {"may_be_flat": guessed_today(scene)[1] < 1}

    def value(self, scene: Scene[Exercisable]) -> Array:
        by_script = scene.is_differentiated and _jumps(scene.model, scene.contract)
        found = value_and_dual(scene, self.branches, holds_amounts=by_script)
        if by_script:
            slopes = _derivatives_of(self.smoothing.value(as_script(scene)))
            found = (
                jax.lax.stop_gradient(found) + slopes + np.array([0, 1]) * _derivatives_of(found[0])
            )
        return found if self.has_dual else found[0]


def _derivatives_of(value: Array) -> Array:
    """Return 0, with the derivatives of `value`."""
    return value - jax.lax.stop_gradient(value)


def _jumps(model: Any, contract: Exercisable) -> bool:
    return contract.analysis(model.assets).whole == Regularity.JUMPS

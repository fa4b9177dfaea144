"""Integrate a lookback's extreme between the nodes."""

from jax import Array

from jaxqmc.contracts import Lookback
from jaxqmc.models import Dynamics
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import Smoothing, widening, widening_weight


class Extremum(Smoothing[Lookback]):
    """Integrates over the law of the Brownian bridges' extreme, instead of sampling it."""

    takes = Lookback

    def applies(self, model: Dynamics, contract: Lookback, scheme: str) -> bool:
        return contract.needs.bridges == 1

    def value(self, scene: Scene[Lookback]) -> Array:
        width = widening(scene)
        value = scene.contract.expected_payoff(scene.replace(shocks=width * scene.shocks).path())
        return value if width == 1 else value * widening_weight(width, scene.shocks).prod()

"""The interface of a smoothing, and the two smoothings that leave the payoff as it is."""

from typing import Any, ClassVar, Generic

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._tracing.derivatives import likelihood_ratio
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.models import Dynamics
from jaxqmc.pricing.scene import C, Scene

_WIDENING = 1.6


class Smoothing(Generic[C]):
    """A way to value one draw of normals, such that the mean over all draws is the price."""

    takes: ClassVar[Any] = Contract
    """The type of contract that the smoothing is for."""
    bears_a_tilt: ClassVar[bool] = True
    """Whether it works under importance sampling, which puts shocks far into the tails."""
    has_control: ClassVar[bool] = False
    """Whether it adds a control variate's large known mean, which importance weights make noisy."""
    extra_normals: ClassVar[int] = 0
    """How many normals it takes for itself, from the end of a scene's `extra`."""
    integrates: ClassVar[bool] = False
    """Whether `value` integrates `direction` out, and so ignores the draw's coordinate on it."""
    slowness: ClassVar[float] = 1.0
    """How long its operations take, relative to those of a plain path."""
    has_fallback: ClassVar[bool] = False
    """Whether a pilot may choose the plain payoff and its likelihood ratio instead."""

    def suits(self, model: Dynamics, contract: Any, scheme: str) -> bool:
        return isinstance(contract, self.takes) and self.applies(model, contract, scheme)

    def applies(self, model: Dynamics, contract: C, scheme: str) -> bool:
        """Tell whether the smoothing can value this contract, which is of the type `takes`."""
        return True

    def pays(self, model: Dynamics, contract: C, scheme: str) -> bool:
        """Tell whether the smoothing is worth its cost, given that it applies."""
        return True

    def may_cost_more(self, model: Dynamics, contract: C) -> bool:
        """Tell whether the plain payoff may reach a price sooner, so that both are worth a try."""
        return False

    def value(self, scene: Scene) -> Array:
        """Return the smoothed, discounted payoff of the scene's draw."""
        raise NotImplementedError

    def regularity(self, model: Dynamics, contract: C, scheme: str) -> Regularity:
        """Return the regularity of `value`, as a function of the model's paths."""
        return Regularity.SMOOTH

    def uses_likelihood(self, model: Dynamics, contract: C, scheme: str) -> bool:
        """Tell whether derivatives come from the likelihood ratio, with later prices fixed."""
        return False

    def precompute(self, scene: Scene) -> dict[str, Array]:
        """Return what `value` needs that no draw changes. It is never differentiated."""
        return {}

    def direction(self, scene: Scene) -> Array | None:
        """Return the direction among the shocks that `value` integrates over, or None."""
        return None


class Plain(Smoothing[Contract]):
    """The payoff itself. If it jumps, its derivatives are those of the likelihood ratio."""

    def regularity(self, model: Dynamics, contract: Contract, scheme: str) -> Regularity:
        return contract.analysis(model.assets).whole

    def uses_likelihood(self, model: Dynamics, contract: Contract, scheme: str) -> bool:
        regularity = min(contract.analysis(model.assets).whole, model.regularity(scheme))
        return regularity == Regularity.JUMPS and model.has_likelihood(scheme)

    def value(self, scene: Scene) -> Array:
        uses_likelihood = self.uses_likelihood(scene.model, scene.contract, scene.scheme)
        if not (uses_likelihood and scene.is_differentiated):
            return scene.payoff(scene.path())
        path, log_likelihood = scene.likelihood_path()
        return scene.payoff(path) * likelihood_ratio(log_likelihood)


class Likelihood(Plain):
    """The payoff itself, which is taken to jump whatever its trace shows."""

    def regularity(self, model: Dynamics, contract: Contract, scheme: str) -> Regularity:
        return Regularity.JUMPS

    def uses_likelihood(self, model: Dynamics, contract: Contract, scheme: str) -> bool:
        return model.has_likelihood(scheme)


def widening(scene: Scene) -> float:
    """Return the standard deviation with which to draw a normal, for importance sampling.

    It is above 1 only for one step of at most two normals, whose tails would dominate the error.
    """
    is_lone = scene.finer is None and len(scene.shocks) == 1 and scene.shocks.size <= 2
    return _WIDENING if is_lone and not scene.tilted else 1.0


def widening_weight(width: float | np.ndarray, x: Array) -> Array:
    """Return the importance weight that makes `width * x` count as a standard normal."""
    return width * jnp.exp((1 - width**2) * x**2 / 2)

"""What a smoothing offers, and the one that does nothing."""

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
    """A function of one draw whose mean is the price."""

    takes: ClassVar[Any] = Contract
    """The kind of contract that it is for."""
    bears_a_tilt: ClassVar[bool] = True
    """Whether it works on shocks that are many deviations out."""
    has_control: ClassVar[bool] = False
    """Whether it adds a known mean that is large beside its samples, which a tilt would scatter."""
    extra_normals: ClassVar[int] = 0
    """How many it takes for itself: the last of a scene's `extra`."""
    integrates: ClassVar[bool] = False
    """Whether `value` does not depend on the draw's place along `direction`."""
    slowness: ClassVar[float] = 1.0
    """How long its operations take, beside those of a plain path."""
    has_fallback: ClassVar[bool] = False
    """Whether a pilot may choose the plain payoff and its likelihood ratio instead."""

    def suits(self, model: Dynamics, contract: Any, scheme: str) -> bool:
        return isinstance(contract, self.takes) and self.applies(model, contract, scheme)

    def applies(self, model: Dynamics, contract: C, scheme: str) -> bool:
        """Whether it suits this contract, which is of the kind that it takes."""
        return True

    def pays(self, model: Dynamics, contract: C, scheme: str) -> bool:
        """Whether, where it applies, it is worth its cost."""
        return True

    def may_cost_more(self, model: Dynamics, contract: C) -> bool:
        """Whether the plain payoff may well reach a price sooner, so that a pilot should tell."""
        return False

    def value(self, scene: Scene) -> Array:
        raise NotImplementedError

    def regularity(self, model: Dynamics, contract: C, scheme: str) -> Regularity:
        """That of `value`, as a function of the model's paths."""
        return Regularity.SMOOTH

    def uses_likelihood(self, model: Dynamics, contract: C, scheme: str) -> bool:
        """Whether derivatives leave the later prices alone, and move their density instead."""
        return False

    def precompute(self, scene: Scene) -> dict[str, Array]:
        """What `value` needs that no draw changes: worked out once, and never differentiated."""
        return {}

    def direction(self, scene: Scene) -> Array | None:
        """The direction among the shocks that `value` integrates over, if there is one."""
        return None


class Plain(Smoothing[Contract]):
    """The payoff itself. If it jumps, its derivatives are those of the likelihood ratio."""

    def regularity(self, model: Dynamics, contract: Contract, scheme: str) -> Regularity:
        return contract.analysis(model.assets).whole

    def uses_likelihood(self, model: Dynamics, contract: Contract, scheme: str) -> bool:
        regularity = min(contract.analysis(model.assets).whole, model.regularity(scheme))
        return regularity == Regularity.JUMPS and model.has_likelihood(scheme)

    def value(self, scene: Scene) -> Array:
        if not self.uses_likelihood(scene.model, scene.contract, scene.scheme):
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
    """The width at which to draw a normal. With few others, its tails would make the error."""
    is_lone = scene.finer is None and len(scene.shocks) == 1 and scene.shocks.size <= 2
    return _WIDENING if is_lone and not scene.tilted else 1.0


def widening_weight(width: float | np.ndarray, x: Array) -> Array:
    """The weight that makes `width * x` count as a standard normal."""
    return width * jnp.exp((1 - width**2) * x**2 / 2)

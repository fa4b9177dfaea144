"""A timer option, whose price no stochastic vol changes, as a control variate."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import normal_cdf, running_sum, safe_sqrt
from jaxqmc.contracts import European
from jaxqmc.contracts.base import Option
from jaxqmc.models import Dynamics
from jaxqmc.models.capabilities import PredictableVariance
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.preintegration import Preintegration

_BUDGET, _REST = 2.0, 0.2  # Shares of the expected variance.


class Timer(Preintegration):
    """Preintegration, with a timer option as a control variate.

    The option runs until the vol's own noise has used up a budget of variance. Black's price with
    the variance that is left is a martingale (McCrickerd and Pakkanen), if each step's variance is
    known at its start. Once the budget is spent, the delta stays fixed. The control jumps, so
    derivatives leave it out.
    """

    has_control = True

    def applies(self, model: Dynamics, contract: Any, scheme: str) -> bool:
        is_plain = type(contract) is European and not contract.underlying
        return is_plain and model.offers(PredictableVariance) and model.is_lognormal(scheme)

    def value(self, scene: Scene[Option]) -> Array:
        return super().value(scene) - jax.lax.stop_gradient(_control(scene))


def _control(scene: Scene[Option]) -> Array:
    """Return the timer option's discounted gain on this path, whose mean is 0."""
    option, forwards = scene.contract, scene.log_steps()[0].forwards
    typical = scene.model.typical_steps(scene.timeline).forwards
    assert forwards.exposures is not None and typical.exposures is not None
    budget = _BUDGET * jnp.sum(typical.exposures[:, 0] ** 2)
    whole = budget + _REST * typical.variances.sum()
    forward, variances = forwards.prices[-1, 0], forwards.exposures[:, 0] ** 2
    moves = forwards.exposures[:, 0] * scene.shocks[:, 0] - variances / 2
    runs = running_sum(variances) <= budget

    def black(forward: Array, variance: Array) -> tuple[Array, Array]:
        """Return Black's undiscounted price, and its delta in the forward."""
        deviation = jnp.maximum(safe_sqrt(variance), 1e-9)
        d = jnp.log(forward / jnp.maximum(option.strike, 1e-30)) / deviation + deviation / 2
        delta, paid = (option.sign * normal_cdf(option.sign * x) for x in (d, d - deviation))
        return delta * forward - paid * option.strike, delta

    stopped, last = (forward * jnp.exp(jnp.sum(each)) for each in (runs * moves, moves))
    value, delta = black(stopped, whole - jnp.sum(runs * variances))
    return forwards.discount * (value + delta * (last - stopped) - black(forward, whole)[0])

"""Powers of the last price, whose means Heston's model gives, as a control variate."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc.contracts import Contract, European
from jaxqmc.models import Heston, Model
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.preintegration import Preintegration

_POWERS = 64
_PERIOD = 12.0  # Typical deviations of the log price.


class Moments(Preintegration):
    """Preintegration, less a short Fourier series of the payoff, plus that series' exact mean.

    The series is the midpoint rule for Lewis's integral, min(S, K) = the integral over u > 0 of
    K Re (S / K)^(1/2 + iu) / (pi (u^2 + 1/4)). What it misses is sampled, so the error bar holds
    however poor it is; what it captures has neither variance nor time-step bias.
    """

    def applies(self, model: Model, contract: Contract, scheme: str) -> bool:
        return isinstance(model, Heston) and type(contract) is European and not contract.underlying

    def value(self, scene: Scene) -> Array:
        model, option = scene.model, scene.contract
        assert isinstance(model, Heston) and isinstance(option, European)
        typical, law = model.typical_steps(scene.timeline), scene.log_steps()[0]
        forward, strike = typical.forwards.prices[-1, 0], jnp.maximum(option.strike, 1e-9)
        moneyness = jnp.log(forward / strike)
        deviation = jnp.sqrt(jnp.sum(typical.scale**2) + 1e-8)
        period = jax.lax.stop_gradient(_PERIOD * deviation + abs(moneyness))
        u = 2 * np.pi / period * (np.arange(_POWERS) + 0.5)
        power = 0.5 + 1j * u

        # Given the variance's path, log(S / forward) is normal.
        mean, variance = law.mean.sum() - typical.forwards.levels[-1, 0], jnp.sum(law.scale**2)
        sampled = jnp.exp(power * mean + power**2 * variance / 2)
        surprises = jnp.exp(power * moneyness) * (sampled - model.moments(u, option.maturity))
        least = 2 * strike / period * jnp.sum(surprises.real / (u**2 + 0.25))
        # A call is S - min(S, K), and the rule's periodic images add a share of S to the minimum.
        share = (option.kind == "call") - jax.nn.sigmoid(-period / 2)
        control = share * forward * jnp.expm1(mean + variance / 2) - least
        return super().value(scene) - typical.forwards.discount * control

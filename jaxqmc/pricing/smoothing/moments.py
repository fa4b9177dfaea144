"""Powers of a geometric average, whose means the model gives, as a control variate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import dot, exp, normal_cdf, safe_divide
from jaxqmc._timeline.path import Path
from jaxqmc.contracts import Asian, European
from jaxqmc.contracts.base import Option
from jaxqmc.models import Dynamics
from jaxqmc.models.capabilities import KnownMoments
from jaxqmc.pricing.affine import OneSwitch
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.preintegration import Preintegration, Section

# How many powers, and their period in typical deviations of log G: too long for a path to leave.
_SERIES = (64, 40.0)
_SERIES_FOR_A_SUM = (16, 24.0)  # The gap between the two averages outweighs what more would catch.
# The whole control would leave only rare events to sample, and an error bar cannot see those.
_SHARE = 0.998
_LEAST = 1e-9


class Moments(Preintegration):
    """Preintegration, less a short Fourier series of a similar payoff, plus its exact mean.

    The similar payoff is on G: the last price, or the geometric average that is closest to the
    contract's. The series is the midpoint rule for Lewis's integral, min(G, K) = the integral over
    u > 0 of K Re (G / K)^(1/2 + iu) / (pi (u^2 + 1/4)). What it misses is sampled, so a poor series
    adds no bias; what it captures has neither variance nor time-step bias.
    """

    has_control = True

    def applies(self, model: Dynamics, contract: Any, scheme: str) -> bool:
        if type(contract) not in (European, Asian):
            return False
        is_plain = contract.strike is not None and not contract.underlying
        return is_plain and model.offers(KnownMoments) and model.is_lognormal(scheme)

    def value(self, scene: Scene[Option]) -> Array:
        section = Section.of(scene)
        return section.total(section.integral() - self._control(scene, section))

    def _control(self, scene: Scene[Option], section: Section) -> Array:
        """Return the control variate on this path, less its exact mean."""
        model, option, law, margin = scene.model, scene.contract, section.law, section.margin
        typical = model.typical_steps(scene.timeline)
        forward, strike, weights = _linearised(option, section.payoff, typical.forwards)
        is_a_sum = section.payoff.switch.form.is_mixed and margin.slopes.size > 1
        positive_strike = jnp.maximum(strike, _LEAST)
        moneyness = jnp.log(jnp.maximum(forward, _LEAST) / positive_strike)
        deviation = jnp.sqrt(jnp.sum((weights * typical.scale) ** 2) + 1e-8)
        powers, deviations = _SERIES_FOR_A_SUM if is_a_sum else _SERIES
        period = jax.lax.stop_gradient(deviations * deviation + abs(moneyness))
        u = 2 * np.pi / period * (np.arange(powers) + 0.5)
        is_known, log_sizes, angles = _known_moments(scene, weights, u)
        # Given the other noise, log(G / forward) is normal. A sum's G gets the sum's mean.
        offset = -log_sizes[-1] if is_a_sum else 0.0
        mean = dot(law.mean - jnp.diff(typical.forwards.log_prices, axis=0), weights)
        variance = dot(law.scale**2, weights**2)

        centre = moneyness + offset
        size = exp((centre + mean) / 2 + (0.25 - u**2) * variance / 2)
        sampled = size * jnp.cos(u * (centre + mean + variance / 2))
        expected = jnp.exp(centre / 2 + log_sizes[:-1]) * jnp.cos(u * centre + angles[:-1])
        least = 2 * positive_strike / period * dot(sampled - expected, 1 / (u**2 + 0.25))
        growth = forward * (jnp.exp(offset + mean + variance / 2) - jnp.exp(offset + log_sizes[-1]))
        # A call is G - min(G, K), and the rule's periodic images add a share of G to the minimum.
        # All of G goes, since its variance can be infinite; what is left is bounded, as a put is.
        minimum = least + jax.nn.sigmoid(-period / 2) * growth
        control = (option.sign > 0) * growth - _SHARE * minimum
        if not is_a_sum:
            return is_known * control
        # The gap between the two averages has a known mean too, and counts where it is exercised.
        gap = margin.mean - option.sign * (forward - strike + growth)
        exercised = normal_cdf(option.sign * (moneyness / deviation + deviation / 2))
        return is_known * (control + _SHARE * exercised * gap)


def _linearised(option: Option, payoff: OneSwitch, forwards: Path) -> tuple[Array, Array, Array]:
    """Return (F, K, a): near the forwards, a call's margin is F exp(sum a_j log step_j) - K."""
    constant, weights = payoff.margin
    signed_forward = dot(weights, payoff.observer.prices(forwards.log_prices))
    # Outside 0 to 1, as weights of both signs would have it, a moment can be infinite.
    weights = jax.lax.stop_gradient(
        safe_divide(payoff.observer.slopes(), signed_forward).clip(0, 1)
    )
    sign = option.sign * payoff.way
    return sign * signed_forward, -sign * constant, weights


def _known_moments(scene: Scene[Option], weights: Array, u: Array) -> tuple[Array, Array, Array]:
    """Return 1 as a flag, and the real and imaginary parts of the log moments.

    The moments are at the powers 1/2 + iu, and last at 1. A TPU has no complex128, so there in
    float64 all three results are 0, and the control is left out.
    """

    def known() -> tuple[Array, Array, Array]:
        logs = _log_moments(scene, weights, jnp.append(0.5 + 1j * u, 1))
        return jnp.ones(()), logs.real, logs.imag

    def unknown() -> tuple[Array, Array, Array]:
        return jnp.zeros(()), jnp.zeros(len(u) + 1), jnp.zeros(len(u) + 1)

    if u.dtype != jnp.float64:
        return known()
    return jax.lax.platform_dependent(tpu=unknown, default=known)


def _log_moments(scene: Scene[Option], weights: Array, powers: Array) -> Array:
    """Return log E exp(power sum a_j log step_j), for weights a that change only at fixings."""
    times, schedules = scene.timeline.times, scene.contract.schedules()
    nodes = scene.timeline.nodes_for(*schedules) if schedules else np.array([len(weights)])
    edges = jnp.arange(len(times)) if nodes is None else jnp.pad(nodes, (1, 0))
    starts = jnp.minimum(edges[:-1], len(weights) - 1)
    model = next(each for each in scene.model.nested() if isinstance(each, KnownMoments))
    return model.log_moments(weights[starts] * powers, jnp.diff(times[edges]))

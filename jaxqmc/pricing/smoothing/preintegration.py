"""Integrate the leading direction in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import dot
from jaxqmc._tracing.derivatives import with_nan_derivatives
from jaxqmc.contracts import Contract
from jaxqmc.models import Dynamics
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.pricing.affine import OneSwitch, has_one_switch
from jaxqmc.pricing.directions import lognormal_direction, lognormal_guide
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import Smoothing
from jaxqmc.pricing.smoothing.exponential_sum import ExponentialSum
from jaxqmc.pricing.smoothing.roots import shows_a_missed_root


class Preintegration(Smoothing[Contract]):
    """Integrates the payoff along the leading direction x in closed form.

    It needs a lognormal model, and a payoff that is affine in prices on both sides of one switch.
    The margin and the payoff are then sums of exponentials in x, with closed-form integrals on each
    side of the margin's root. A spread's margin may cross 0 twice. Should it do so yet again, the
    sampled x makes up the difference, so there is no bias; but derivatives that would miss that
    crossing are NaN.
    """

    integrates = True

    def applies(self, model: Dynamics, contract: Contract, scheme: str) -> bool:
        is_lognormal = contract.is_called_once and model.is_lognormal(scheme)
        return is_lognormal and has_one_switch(contract.analysis(model.assets))

    def precompute(self, scene: Scene) -> dict[str, Array]:
        return {"guide": lognormal_guide(scene)}

    def direction(self, scene: Scene) -> Array:
        return lognormal_direction(scene, scene.model.typical_steps(scene.timeline))

    def value(self, scene: Scene) -> Array:
        section = Section.of(scene)
        return section.total(section.integral())


class Section(NamedTuple):
    """The line through one draw in the leading direction, along which `x` is the draw's place."""

    scene: Scene
    payoff: OneSwitch
    law: LogSteps
    loading: Array
    x: Array
    margin: ExponentialSum
    gain: ExponentialSum

    @staticmethod
    def of(scene: Scene) -> "Section":
        law, shocks = scene.log_steps()
        direction = lognormal_direction(scene, law)
        x, loading = dot(shocks, direction), law.loading(direction)
        payoff = OneSwitch.of(scene, scene.forwards(law))
        compress = scene.model.has_one_law and not scene.tilted
        sums = sums_along(payoff, law.log_prices(shocks) - x * loading, loading, compress)
        return Section(scene, payoff, law, loading, x, *sums)

    def integral(self) -> Array:
        """Integrate the gain along the line, over the part where the margin is positive."""
        side, start = self.margin.crossing()
        value, distance = self.gain.beyond(side, start), side * self.x - start
        counted = (distance > 0).astype(float)
        if not self.scene.contract.crosses_once:
            way, start = self.margin.return_crossing(side, start)
            value -= way * self.gain.beyond(way * side, start)
            counted -= way * (way * side * self.x > start)
            distance = jnp.minimum(abs(distance), abs(way * side * self.x - start))
        missed = self.payoff.switch.holds(self.margin.at(self.x)) - counted
        value += missed * self.gain.at(self.x)
        is_missed = shows_a_missed_root(missed != 0, self.x, distance)
        return with_nan_derivatives(value, self.scene.analysis.whole, when=is_missed)

    def total(self, gain: Array) -> Array:
        """Return the payoff's value, given its gain's. The forwards give the mean of the rest."""
        (constant, weights), forwards = self.payoff.rest, self.scene.forwards(self.law)
        rest = constant + dot(weights, self.payoff.observer.prices(forwards.log_prices))
        return rest + self.payoff.size * gain


def sums_along(
    payoff: OneSwitch, log_prices: Array, loading: Array, compress: bool
) -> tuple[ExponentialSum, ExponentialSum]:
    """Return the margin and the gain as sums in x, for the path `log_prices + loading * x`."""
    along = payoff.observer.prices(log_prices), payoff.observer.log_prices(loading), compress
    margin = ExponentialSum.of(payoff.margin, *along).signed(payoff.way)
    return margin, margin if payoff.gain is None else ExponentialSum.of(payoff.gain, *along)

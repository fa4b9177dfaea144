"""Integrate the leading direction in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import dot
from jaxqmc._timeline.path import Path
from jaxqmc._tracing.derivatives import spoiled
from jaxqmc.contracts.base import Option
from jaxqmc.models import Model
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.pricing.directions import lognormal_direction, lognormal_guide
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import Smoothing
from jaxqmc.pricing.smoothing.exponential_sum import ExponentialSum
from jaxqmc.pricing.smoothing.roots import shows_a_missed_root


class Preintegration(Smoothing[Option]):
    """For a lognormal model and a margin that is a sum of exponentials in the leading direction x.

    The option is exercised on one side of the margin's root, where the payout has a closed-form
    integral. A spread's margin may cross 0 twice. Should it do so yet again, the sampled x makes
    up the difference, so there is no bias; but derivatives that would miss that crossing are NaN.
    """

    takes = Option
    integrates = True

    def applies(self, model: Model, contract: Option, scheme: str) -> bool:
        return model.is_lognormal(scheme) and contract.is_exponential_sum

    def aids(self, scene: Scene[Option]) -> dict[str, Array]:
        return {"guide": lognormal_guide(scene)}

    def direction(self, scene: Scene[Option]) -> Array:
        return lognormal_direction(scene, scene.model.typical_steps(scene.timeline))

    def value(self, scene: Scene[Option]) -> Array:
        section = Section.of(scene)
        return section.law.forwards.discount * section.integral()


class Section(NamedTuple):
    """The line through one draw in the leading direction, along which `x` is the draw's place."""

    option: Option
    law: LogSteps
    loading: Array
    x: Array
    margin: ExponentialSum
    payout: ExponentialSum

    @staticmethod
    def of(scene: Scene[Option]) -> "Section":
        law, shocks = scene.log_steps()
        direction = lognormal_direction(scene, law)
        x = dot(shocks, direction)
        loading = law.loading(direction)
        path = law.path(shocks).shifted(-x * loading)
        option = scene.contract
        compress = scene.model.has_one_law and not scene.tilted
        return Section(option, law, loading, x, *option_sums(option, path, loading, compress))

    def integral(self) -> Array:
        """The undiscounted payoff's mean along the line."""
        side, start = self.margin.crossing()
        value, distance = self.payout.beyond(side, start), side * self.x - start
        counted = (distance > 0).astype(float)
        if not self.option.crosses_once:
            way, start = self.margin.return_crossing(side, start)
            value -= way * self.payout.beyond(way * side, start)
            counted -= way * (way * side * self.x > start)
            distance = jnp.minimum(abs(distance), abs(way * side * self.x - start))
        missed = (self.margin.at(self.x) > 0) - counted
        value += missed * self.payout.at(self.x)
        regularity = self.option.shape(self.loading.shape[1]).whole
        return spoiled(value, regularity, when=shows_a_missed_root(missed != 0, self.x, distance))


def option_sums(
    option: Option, path: Path, loading: Array, compress: bool
) -> tuple[ExponentialSum, ExponentialSum]:
    """An option's margin and its payout, when the log prices move by `loading` times x."""
    margin = ExponentialSum.of(option.margin_terms(path, loading), compress)
    payout = option.payout_terms(path, loading)
    return margin, margin if payout is None else ExponentialSum.of(payout, compress)

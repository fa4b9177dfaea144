"""Integrate the last time step of a stepped scheme."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import normal_cdf, normal_density, safe_divide, safe_sqrt
from jaxqmc._timeline.path import Timeline
from jaxqmc._tracing.derivatives import with_nan_derivatives
from jaxqmc.contracts import European
from jaxqmc.models import Dynamics
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import Smoothing
from jaxqmc.pricing.smoothing.exponential_sum import FAR

_STEPS_OF_THE_PRICE = ("euler", "milstein", "quadratic")


class LastStep(Smoothing[European]):
    """Takes the last step by Euler, so that the last price is Gaussian given the rest (Giles).

    A coarse path is given the fine path's shocks as well, up to the last fine step.
    """

    takes = European

    def applies(self, model: Dynamics, contract: European, scheme: str) -> bool:
        is_stepped = scheme in _STEPS_OF_THE_PRICE and not model.has_log_steps(scheme)
        # A stochastic discount would depend on the very noise that is integrated.
        is_plain = contract.underlying is None and not model.has_stochastic_rate
        return is_stepped and model.assets == 1 and is_plain

    def value(self, scene: Scene[European]) -> Array:
        option, path = scene.contract, scene.path()
        assert path.drifts is not None and path.exposures is not None
        last = _last_step(scene.timeline)
        mean, variance = path.log_prices[last, 0] + path.drifts[last], path.variances[last]
        if scene.finer is not None:
            coarsening, timeline, shocks = scene.finer
            share = coarsening.shares[-1]
            known = scene.shocks[last] - np.sqrt(share) * shocks[_last_step(timeline)]
            mean, variance = mean + jnp.sum(path.exposures[last] * known), variance * share
        deviation, margin = safe_sqrt(variance), option.sign * (mean - option.strike)
        score = safe_divide(margin, deviation, jnp.where(margin > 0, FAR, -FAR))
        constant, slope = option.payout_line()
        tilt = option.sign * deviation * normal_density(score)
        value = path.discount * ((constant + slope * mean) * normal_cdf(score) + slope * tilt)
        # A price that is an integral of the other state, such as an average, has no noise to cut.
        is_bare = (path.variances.sum() == 0) & (mean > 0) & (scene.timeline.durations[0] > 0)
        return with_nan_derivatives(value, scene.analysis.whole, when=is_bare)


def _last_step(timeline: Timeline) -> Array:
    """Return the index of the last step that is not padding."""
    return jnp.maximum(timeline.is_real.sum() - 1, 0)

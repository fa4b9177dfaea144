"""Split the leading direction at the payoff's kinks and jumps, and integrate each piece."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import dot, normal_cdf
from jaxqmc._timeline.path import Path
from jaxqmc._tracing.analysis import Analysis
from jaxqmc._tracing.derivatives import with_nan_derivatives
from jaxqmc._tracing.pruning import pruned
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.models import Dynamics
from jaxqmc.pricing.directions import gradient_direction, lognormal_direction, lognormal_guide
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import Smoothing, widening, widening_weight
from jaxqmc.pricing.smoothing.cuts import REACH, stacked_in_order, stacked_pieces
from jaxqmc.pricing.smoothing.roots import rising_root, shows_a_missed_root

_LIMIT = 8.0
_SECANT = 5.0


class RootSplit(Smoothing[Contract]):
    """Finds the margins' roots along one line and samples each piece, under any model.

    Each piece has one node, at the quantile that the leading coordinate samples. Such a rule is
    unbiased wherever the cuts fall. A root that is missed shows in the signs of the margins at the
    nodes, and makes NaN of the derivatives that needed it.
    """

    def applies(self, model: Dynamics, contract: Contract, scheme: str) -> bool:
        return self.regularity(model, contract, scheme) > contract.analysis(model.assets).whole

    def pays(self, model: Dynamics, contract: Contract, scheme: str) -> bool:
        """To find a root, most models have to simulate the whole path again and again."""
        is_cheap = model.has_log_steps(scheme) or (scheme == "exact" and not contract.schedules())
        return is_cheap or contract.analysis(model.assets).whole == Regularity.JUMPS

    def may_cost_more(self, model: Dynamics, contract: Contract) -> bool:
        return True

    def regularity(self, model: Dynamics, contract: Contract, scheme: str) -> Regularity:
        analysis = contract.analysis(model.assets)
        regularity = analysis.within if _has_cuts(contract, analysis) else analysis.whole
        scales_with_spot = model.has_log_steps(scheme)
        if regularity == Regularity.SMOOTH_IN_SPOT and not (
            scales_with_spot and not contract.needs.bridges
        ):
            return Regularity.KINKS
        return regularity

    def precompute(self, scene: Scene) -> dict[str, Array]:
        has_log_steps = scene.model.has_log_steps(scene.scheme)
        return {"guide": (lognormal_guide if has_log_steps else gradient_direction)(scene)}

    def direction(self, scene: Scene) -> Array:
        return line_direction(scene)

    def value(self, scene: Scene) -> Array:
        x, path_at = line_through(scene)

        def read(x: Array) -> Array:
            result = scene.contract.switched(path_at(x), scene.extra)
            return jnp.concatenate([result.jumps, result.kinks])

        if not (_has_cuts(scene.contract, scene.analysis) and scene.analysis.switches):
            return scene.payoff(path_at(x))
        margins = pruned(read, x)

        def root(index: Array, side: Array) -> Array:
            return rising_root(lambda x: side * margins(x)[index], _LIMIT)

        # A secant, since a margin that counts today's price is flat along much of the line.
        left, right = jax.vmap(margins)(jnp.array([-_SECANT, _SECANT]))
        sides = jnp.where(right < left, -1.0, 1.0)
        crossings = jax.vmap(root)(jnp.arange(len(sides)), sides)
        width = widening(scene)
        pieces = stacked_pieces(jnp.clip(stacked_in_order(crossings)[0] / width, -REACH, REACH))
        nodes = pieces.place_after(normal_cdf(x) * pieces.mass)
        payoffs = jax.vmap(lambda node: scene.payoff(path_at(width * node)))(nodes)
        value = jnp.sum(pieces.mass * widening_weight(width, nodes) * payoffs)

        places = width * nodes[:, None]
        distances = places - crossings[None]
        surprises = sides[None] * jax.vmap(margins)(width * nodes) * distances < 0
        missed = shows_a_missed_root(surprises, places, distances).any()
        return with_nan_derivatives(value, scene.analysis.whole, when=missed)


def _has_cuts(contract: Contract, analysis: Analysis) -> bool:
    """Tell whether the contract is built in, and has few enough switches to cut at.

    A user's margin may cross 0 twice along the line or not move with it, which only a pilot tells.
    """
    return analysis.has_few_switches and not contract.is_written


def line_direction(scene: Scene) -> Array:
    """Return the unit vector among the shocks along which the line runs."""
    if scene.model.has_log_steps(scene.scheme):
        return lognormal_direction(scene, scene.model.typical_steps(scene.timeline))
    return scene.precomputed["guide"]


def line_through(scene: Scene) -> tuple[Array, Callable[[Array], Path]]:
    """Return the draw's coordinate on the line, and a function from any coordinate to its path."""
    if not scene.model.has_log_steps(scene.scheme):
        direction = line_direction(scene)
        x = dot(scene.shocks, direction)
        return x, lambda y: scene.replace(shocks=scene.shocks + (y - x) * direction).own_path()
    law, shocks = scene.log_steps()
    direction = lognormal_direction(scene, law)
    x = dot(shocks, direction)
    log_prices, loading = law.log_prices(shocks), law.loading(direction)
    return x, lambda y: scene.detailed(law.path_from(log_prices + (y - x) * loading))

"""A rough delta hedge as a control variate, for a table of Europeans on a quoted surface."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._timeline.path import Path
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import European
from jaxqmc.contracts.outputs import OnADate
from jaxqmc.models import Dynamics, LocalVol, StochasticLocalVol
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import Smoothing

_TINY = 1e-12


class Hedge(Smoothing[OnADate]):
    """The payoff, less the gain from a rough delta hedge that is rebalanced on the grid's nodes.

    The price over its forward is a martingale, so any hedge gains nothing on average. On a surface
    fitted to noisy quotes, a few fine paths stray far from their coarse ones, and the hedge takes
    out most of what that does to the payoffs. Derivatives leave it out.
    """

    takes = OnADate

    def applies(self, model: Dynamics, contract: OnADate, scheme: str) -> bool:
        is_plain = type(contract.option) is European and not contract.underlying
        is_quoted = isinstance(model, LocalVol | StochasticLocalVol) and model.tabulates_steps
        return is_plain and is_quoted and not model.pays_cash

    def regularity(self, model: Dynamics, contract: OnADate, scheme: str) -> Regularity:
        return Regularity.KINKS

    def value(self, scene: Scene[OnADate]) -> Array:
        path = scene.path()
        return scene.payoff(path) - jax.lax.stop_gradient(_gain(scene, path))


def _gain(scene: Scene[OnADate], path: Path) -> Array:
    """Return the hedge's discounted gain on this path."""
    model, option, times = scene.model, scene.contract.option, path.timeline.times
    end, growth = scene.contract.node(path.timeline), model.log_growth(times)[:, 0]
    log_shares, forward = path.log_prices[:, 0] - growth, model.spot * jnp.exp(growth[end])
    log_strike = jnp.log(jnp.maximum(option.strike / forward, _TINY))
    left = times[end] - (times[:-1] + times[1:]) / 2
    total_vols = model.total_vol(times[-1]) * jnp.sqrt(jnp.maximum(left / times[-1], 0))

    def add(gain: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        log_share, move, total_vol, is_held = row
        d = ((log_share - log_strike) * (1 / (total_vol + _TINY)) + total_vol / 2).clip(-2.5, 2.5)
        delta = option.sign / 2 + d * (0.4 - 0.08 * abs(d))  # Black's, to within 0.03.
        return gain + is_held * delta * move, None

    rows = log_shares[:-1], jnp.diff(jnp.exp(log_shares)), total_vols, left > 0
    # Unrolled, the steps fuse into one kernel, which is several times quicker.
    gain = jax.lax.scan(add, jnp.zeros(()), jax.lax.stop_gradient(rows), unroll=64)[0]
    return jnp.exp(path.log_discounts[end]) * forward * gain

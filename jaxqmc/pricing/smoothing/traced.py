"""The base of `Line` and `DateByDate`, with a pilot that tells whether they can be trusted."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import safe_divide
from jaxqmc._tracing.derivatives import propagating_nans, with_nan_derivatives
from jaxqmc._tracing.margins import BARELY
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.estimators.batching import in_the_whole_batch
from jaxqmc.models import Dynamics
from jaxqmc.points.normal import random_floats
from jaxqmc.pricing.scene import C, Scene
from jaxqmc.pricing.smoothing.base import Plain, Smoothing

_PILOT_PATHS, _LEAST_PILOT_PATHS, _PILOT_NUMBERS = 256, 32, 2**18
_OFFSETS = np.linspace(-7, 7, 15)
_FLAT = 3e-3  # A margin's slope along the line, as a share of that in a random direction.
_WIDE = 2.5  # Half of the pilot is spread so much more, to meet rare switches.


class Traced(Smoothing[C]):
    """Cuts a line at the switches that a trace shows. The price is unbiased wherever they fall.

    Derivatives also need each jump to cross the line, and only once. If a pilot shows otherwise,
    the plain payoff and its likelihood ratio are used. If only the run itself finds a missed root,
    the derivatives are NaN.
    """

    bears_a_tilt = False  # Its nodes do not reach as far.
    has_fallback = True

    def applies(self, model: Dynamics, contract: C, scheme: str) -> bool:
        return contract.analysis(model.assets).between > Regularity.JUMPS

    def regularity(self, model: Dynamics, contract: C, scheme: str) -> Regularity:
        return Regularity.KINKS

    def cuts(self, scene: Scene[C]) -> bool:
        """Tell whether the price itself is smoothed, and not only its derivatives."""
        raise NotImplementedError

    def smoothed(self, scene: Scene[C]) -> tuple[Array, Array]:
        """Return the smoothed value, and whether a jump's root was missed."""
        raise NotImplementedError

    def jumps_at(self, scene: Scene[C], offset: Array) -> Array:
        """Return the jumps' margins on the scene's path, each moved `offset` along its line."""
        raise NotImplementedError

    def is_closed(self, scene: Scene[C]) -> bool:
        """Tell whether the trace gives the roots by a formula, so that no search is needed."""
        raise NotImplementedError

    def precompute(self, scene: Scene[C]) -> dict[str, Any]:
        if not self._needs_a_pilot(scene):
            return {}

        def margins(shocks: Array, offset: Array) -> Array:
            return self.jumps_at(scene.replace(shocks=shocks), offset)

        if (is_sound := self.soundness_by_the_trace(scene)) is None:
            pilot = pilot_shocks(scene)
            is_sound = in_the_whole_batch(_is_sound(margins, pilot, self.offsets(scene)))
        is_whole = scene.analysis.between == Regularity.SMOOTH
        return {"is_sound": is_sound, "may_be_flat": ~(is_sound & is_whole & self.cuts(scene))}

    def soundness_by_the_trace(self, scene: Scene[C]) -> Array | None:
        """Tell whether the line crosses every jump once, or give None if only a pilot can."""
        return None

    def offsets(self, scene: Scene[C]) -> np.ndarray:
        """Return the offsets along the line at which the pilot looks for a second root."""
        return _OFFSETS

    def value(self, scene: Scene[C]) -> Array:
        if not self._needs_a_pilot(scene):
            return self.smoothed(scene)[0]

        def checked() -> Array:
            value, missed = self.smoothed(scene)
            return (
                with_nan_derivatives(value, Regularity.JUMPS, when=missed)
                if scene.is_differentiated
                else value
            )

        if not self.falls_back(scene) or self.soundness_by_the_trace(scene) is not None:
            return with_nan_derivatives(
                checked(), Regularity.JUMPS, when=~scene.precomputed["is_sound"]
            )
        return jax.lax.cond(scene.precomputed["is_sound"], checked, lambda: _plain(scene))

    def falls_back(self, scene: Scene[C]) -> bool:
        """Tell whether a failed pilot leads to the likelihood ratio, not to NaN derivatives."""
        return True

    def _needs_a_pilot(self, scene: Scene[C]) -> bool:
        """Tell whether the payoff jumps, and a pilot's verdict would change anything.

        Derivatives always need the verdict. A price needs it only to skip a search for roots that
        are not there.
        """
        jumps = scene.analysis.whole == Regularity.JUMPS
        return jumps and (
            scene.is_differentiated or (self.falls_back(scene) and not self.is_closed(scene))
        )


def pilot_shocks(scene: Scene[C]) -> Array:
    """Return the pilot's shocks, from a fixed seed so that no key changes the integrand."""
    count = int(np.clip(_PILOT_NUMBERS // scene.shocks.size, _LEAST_PILOT_PATHS, _PILOT_PATHS))
    key = jax.random.key(0, impl="threefry2x32")
    return random_floats(jax.random.normal, key, (count, *scene.shocks.shape))


def _plain(scene: Scene[C]) -> Array:
    """Return the unsmoothed value, with NaN for derivatives that a likelihood ratio would miss."""
    model, contract = scene.model, scene.contract.with_nan_derivatives()
    if not model.has_likelihood(scene.scheme):
        return propagating_nans(
            Plain().value(scene), with_nan_derivatives((model, contract), Regularity.JUMPS)
        )
    starts = [each is None or each.watched[0] for each in scene.timeline.grid.placements]
    reads_today = jnp.array(starts[: len(contract.schedules())]).any()
    model = model._with(spot=with_nan_derivatives(model.spot, Regularity.JUMPS, when=reads_today))
    return propagating_nans(
        Plain().value(scene.replace(model=model, contract=contract)), (model, contract)
    )


def _is_sound(margins: Callable[[Array, Array], Array], pilot: Array, offsets: np.ndarray) -> Array:
    """Tell whether the line suits every margin on the pilot's paths.

    It does not if a margin changes sign twice along the line, or if a margin changes sign from path
    to path while the line cannot take it through 0.
    """
    is_wide = np.arange(len(pilot)) % 2 == 1
    shocks = pilot * np.where(is_wide, _WIDE, 1.0)[:, None, None]
    others = jnp.roll(pilot, 1, axis=0)

    def look(row: tuple[Array, Array]) -> tuple[Array, Array]:
        offset, across = row

        def on_path(z: Array, other: Array) -> tuple[Array, Array]:
            return jax.jvp(margins, (z, offset), (across * other, 1 - across))

        return jax.vmap(on_path)(shocks, others)

    # One program takes the line's places in turn, and last a random direction.
    rows = np.append(offsets, 0.0), np.append(0 * offsets, 1.0)
    values, slopes = jax.lax.map(look, rows)
    signs = values[:-1] > 0
    turns = ((signs[1:] != signs[:-1]).sum(axis=0) > 1) & ~is_wide[:, None]
    value, along, across = values[-1], slopes[len(offsets) // 2], abs(slopes[-1])

    def on_both_sides(holds: Array) -> Array:
        is_near = holds & (abs(value) < 2 * across)
        return (is_near & (value > 0)).any(axis=0) & (is_near & (value < 0)).any(axis=0)

    # The line may leave a margin as it is, or only scale it, as it does a spread of equal vols.
    growth, is_flat = safe_divide(along, value), abs(along) < _FLAT * across
    is_idle = (
        on_both_sides(is_flat) | on_both_sides(growth > _FLAT) | on_both_sides(growth < -_FLAT)
    )
    if len(offsets) > 1:  # A margin that is flat on one side is never near 0 on both.
        is_level = abs(value) <= 2 * BARELY
        is_near = ~is_level & (abs(value) < across)
        is_stuck = is_near & (signs == signs[0]).all(axis=0)
        is_idle |= is_level.any(axis=0) & (2 * is_stuck.sum(axis=0) > is_near.sum(axis=0))
    return ~(turns.any() | is_idle.any())

"""What the smoothings of users' own code share: a pilot that tells whether they can be trusted."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import safe_divide
from jaxqmc._tracing.derivatives import spoiled, tied
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts.written import Written
from jaxqmc.models import Model
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import Plain, Smoothing

W = TypeVar("W", bound=Written)

_PILOT_PATHS, _LEAST_PILOT_PATHS, _PILOT_NUMBERS = 256, 32, 2**18
_OFFSETS = np.linspace(-7, 7, 15)
_FLAT = 3e-3  # A margin's slope along the line, as a share of that in a random direction.
_WIDE = 2.5  # Half of the pilot is spread so much more, to meet rare switches.


class Traced(Smoothing[W]):
    """Cuts a line at the switches that a trace shows. The price is unbiased wherever they fall.

    Derivatives also need each jump to cross the line, and only once. If a pilot shows otherwise,
    the plain payoff and its likelihood ratio are used. A root that only the run itself finds to be
    missed makes them NaN.
    """

    takes: ClassVar[Any] = Written
    bears_a_tilt = False  # Its nodes do not reach as far.
    has_fallback = True

    def applies(self, model: Model, contract: W, scheme: str) -> bool:
        return contract.reading(model.assets).between > Regularity.JUMPS

    def regularity(self, model: Model, contract: W, scheme: str) -> Regularity:
        return Regularity.KINKS

    def cuts(self, scene: Scene[W]) -> bool:
        """Whether the price is smoothed, or only its derivatives are."""
        raise NotImplementedError

    def smoothed(self, scene: Scene[W]) -> tuple[Array, Array]:
        """The value, and whether a jump's root was missed."""
        raise NotImplementedError

    def jumps_at(self, scene: Scene[W], offset: Array) -> Array:
        """The jumps' margins on this scene's path, each with its own line moved by `offset`."""
        raise NotImplementedError

    def aids(self, scene: Scene[W]) -> dict[str, Array]:
        if not _jumps(scene):
            return {}

        def margins(shocks: Array, offset: Array) -> Array:
            return self.jumps_at(scene.replace(shocks=shocks), offset)

        is_sound = _is_sound(margins, pilot_shocks(scene))
        is_whole = scene.contract.reading(scene.model.assets).between == Regularity.SMOOTH
        return {"is_sound": is_sound, "may_be_flat": ~(is_sound & is_whole & self.cuts(scene))}

    def value(self, scene: Scene[W]) -> Array:
        if not _jumps(scene):
            return self.smoothed(scene)[0]

        def checked() -> Array:
            value, missed = self.smoothed(scene)
            return spoiled(value, Regularity.JUMPS, when=missed) if scene.has_slopes else value

        return jax.lax.cond(scene.aids["is_sound"], checked, lambda: _plain(scene))


def pilot_shocks(scene: Scene[W]) -> Array:
    """Always the same, so that the integrand does not depend on the key."""
    count = int(np.clip(_PILOT_NUMBERS // scene.shocks.size, _LEAST_PILOT_PATHS, _PILOT_PATHS))
    return jax.random.normal(jax.random.key(0, impl="threefry2x32"), (count, *scene.shocks.shape))


def _jumps(scene: Scene[W]) -> bool:
    return scene.contract.shape(scene.model.assets).whole == Regularity.JUMPS


def _plain(scene: Scene[W]) -> Array:
    """The unsmoothed value, with NaN for the derivatives that a likelihood ratio would miss."""
    model, contract = scene.model, scene.contract.spoiled()
    if not model.has_likelihood(scene.scheme):
        return tied(Plain().value(scene), spoiled((model, contract), Regularity.JUMPS))
    reads_today = scene.timeline.placement(*contract.schedules()).watched[0]
    model = model._with(spot=spoiled(model.spot, Regularity.JUMPS, when=reads_today))
    return tied(Plain().value(scene.replace(model=model, contract=contract)), (model, contract))


def _is_sound(margins: Callable[[Array, Array], Array], pilot: Array) -> Array:
    """Whether no margin turns back along its line, and none switches where the line is idle."""
    is_wide = np.arange(len(pilot)) % 2 == 1
    shocks = pilot * np.where(is_wide, _WIDE, 1.0)[:, None, None]
    others = jnp.roll(pilot, 1, axis=0)

    def look(row: tuple[Array, Array]) -> tuple[Array, Array]:
        offset, across = row

        def on_path(z: Array, other: Array) -> tuple[Array, Array]:
            return jax.jvp(margins, (z, offset), (across * other, 1 - across))

        return jax.vmap(on_path)(shocks, others)

    # One program takes the line's places in turn, and last a random direction.
    rows = np.append(_OFFSETS, 0.0), np.append(0 * _OFFSETS, 1.0)
    values, slopes = jax.lax.map(look, rows)
    signs = values[:-1] > 0
    turns = ((signs[1:] != signs[:-1]).sum(axis=0) > 1) & ~is_wide[:, None]
    value, along, across = values[-1], slopes[len(_OFFSETS) // 2], abs(slopes[-1])

    def on_both_sides(holds: Array) -> Array:
        is_near = holds & (abs(value) < 2 * across)
        return (is_near & (value > 0)).any(axis=0) & (is_near & (value < 0)).any(axis=0)

    # The line may leave a margin as it is, or only scale it, as it does a spread of equal vols.
    growth, is_flat = safe_divide(along, value), abs(along) < _FLAT * across
    is_idle = (
        on_both_sides(is_flat) | on_both_sides(growth > _FLAT) | on_both_sides(growth < -_FLAT)
    )
    return ~(turns.any() | is_idle.any())

"""A scheme for a local vol: over each step, the price is a displaced lognormal.

The price over its forward is multiplied by 1 + v (exp(c z - c^2 / 2) - 1) / c, where z is normal
and v and c match the step's variance and skew. The scheme has weak order 2 and strong order 1. The
forward is exact, a flat vol is exact, and the step has a density.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import log, safe_divide
from jaxqmc._timeline.path import Path
from jaxqmc.models.chain import Chain, LocalLaw, Step

_MOST_DEVIATION, MOST_SKEW = 3.0, 0.5  # Caps for one step; finer steps stay below them.
_LEAST = 1e-13  # The floor on price / forward where the vol is looked up.

Lookup = Callable[[Any, Step, Array], tuple[Array, Array]]
"""Maps an asset's table row for a step, the step, and log(price / forward) to v and c."""


def displaced_chain(
    frame: Path,
    forwards: Callable[[Array], Array],
    lookups: Sequence[Lookup],
    tables: Sequence[Any],
    mixing: Array,
    cash: Array | None,
) -> Chain:
    """Return the `Chain` of the displaced lognormal scheme.

    The state holds each price over its forward, and a price at or below 0 is absorbed. The state is
    a list, since a short last axis on a block of paths is slow.

    Args:
        forwards: Maps a time to the forwards (assets,), before any cash dividend.
        tables: Each asset's table, with a row for each step, for its lookup.
        mixing: A lower triangular root of the correlation.
        cash: The cash dividend at the end of each step, as a share of the asset's forward.
    """

    def laws(step: Step, state: list[Array]) -> Iterator[tuple[Array, Array, Array, Any]]:
        """Yield each asset's price over its forward (0 if absorbed), v, c and cash dividend."""
        rows, paid = step.row
        for asset, (lookup, row, share) in enumerate(zip(lookups, rows, state, strict=True)):
            is_gone = share <= 0
            v, c = lookup(row, step, log(jnp.where(share < _LEAST, _LEAST, share)))
            cash = jnp.where(is_gone, 0.0, paid[asset]) if step.is_last and paid is not None else 0
            yield jnp.where(is_gone, 0.0, share), v, c, cash

    def advance(step: Step, state: list[Array], normals: Array) -> list[Array]:
        def mixed(asset: int) -> Any:
            return sum(mixing[asset, k] * normals[k] for k in range(asset + 1))

        parts = enumerate(laws(step, state))
        return [share * (1 + v * _bent(c, mixed(k))) - cash for k, (share, v, c, cash) in parts]

    def law(step: Step, state: list[Array]) -> LocalLaw:
        rows = list(zip(forwards(step.t + step.dt), laws(step, state), strict=True))
        mean = [forward * (share - cash) for forward, (share, _, _, cash) in rows]
        return LocalLaw(mean, [forward * share * v for forward, (share, v, _, _) in rows], mixing)

    return Chain(
        frame,
        factors=len(lookups),
        start=[jnp.ones(())] * len(lookups),
        rows=(tables, cash),
        advance=advance,
        prices=lambda state, t: forwards(t) * jnp.stack(state),
        law=law,
        state_of=lambda prices, t: list(prices / forwards(t)),
        is_floored=True,
        scaling=lambda state, t, factors: list(map(jnp.multiply, state, factors)),
        has_own_normals=True,
    )


def probed_law(vol: Callable[[Array], Array], root: Array, level: Array) -> tuple[Array, Array]:
    """Return v and c for a step of length root^2, from the log price `level`.

    The vol is evaluated at `level`, and one standard deviation to either side.
    """

    def deviation(level: Array) -> Array:
        return jnp.minimum(root * vol(level), _MOST_DEVIATION)

    here = deviation(level)
    above, below = deviation(level + here), deviation(level - here)
    v = (above + below + 2 * here) / 4 + here * jnp.clip(above - below, -1, 1) / 8
    return v, v + jnp.clip(safe_divide(above - below, 2 * v), -MOST_SKEW, MOST_SKEW)


@jax.custom_jvp
def _bent(c: Array, z: Array) -> Array:
    """Return (exp(c z - c^2 / 2) - 1) / c, which has mean 0 for any c. A c near 0 is raised."""
    least = jnp.finfo(z.dtype).eps ** 0.4
    c = jnp.where(abs(c) < least, least, c)
    return (jnp.exp(c * (z - c / 2)) - 1) / c


@_bent.defjvp
def _bent_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Differentiate `_bent` by hand, so that the adjoint stores two numbers a step, not twenty."""
    (c, z), bent = primals, _bent(*primals)
    is_small, in_z = abs(c) < 1e-3, 1 + c * bent
    series = (z**2 - 1) / 2 + c * (z**3 / 3 - z) + c**2 * (z**4 - 6 * z**2 + 3) / 8
    in_c = jnp.where(is_small, series, (in_z * (z - c) - bent) / jnp.where(is_small, 1.0, c))
    return bent, in_c * tangents[0] + in_z * tangents[1]

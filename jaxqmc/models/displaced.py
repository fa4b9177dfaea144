"""A scheme for a local vol: over each step, the price is a displaced lognormal.

It grows by 1 + v (exp(c z - c^2 / 2) - 1) / c, where v and c match the step's variance and skew.
That has the weak order 2 and the strong order 1. The forward is exact, a flat vol is exact, and the
step has a density.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import expm1_ratio, log1p_ratio, matmul, safe_divide
from jaxqmc._timeline.path import WORTHLESS, Path
from jaxqmc._tracing.derivatives import spoiled, tied
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.lognormal import Held, unmixed
from jaxqmc.models.transition import Transition

_MOST_DEVIATION, MOST_SKEW = 3.0, 0.5  # Of one step. Finer steps come within them.

Lookup = tuple[Any, Callable[[Any, Array], tuple[Array, Array]]]
"""A row for each step, and v and c from a row and log(price / forward)."""


class DisplacedSteps(NamedTuple):
    """`cash` is what leaves each price at the end of each step, as a share of its forward."""

    forwards: Path
    lookups: list[Lookup]
    mixing: Array | None
    cash: Array | None

    def path(self, shocks: Array) -> tuple[Path, Array]:
        """The path, and the logarithms of its steps before any cash."""
        mixed = self._mixed(shocks)
        walks = [self._walk(asset, mixed[:, asset]) for asset in range(len(self.lookups))]
        levels, moves, deviations = (jnp.stack(each, axis=1) for each in zip(*walks, strict=True))
        growth = self.forwards.levels
        path = self.forwards.replace(
            levels=growth + jnp.pad(levels, [(1, 0), (0, 0)]),
            exposures=deviations if self.mixing is None else None,
        )
        return path, moves + jnp.diff(growth, axis=0)

    def held_path(self, shocks: Array) -> tuple[Path, Array]:
        """The same path, but with prices that derivatives leave alone, and its log-likelihood."""
        growth, (path, drawn) = self.forwards.levels, self.path(shocks)
        cash = None if self.cash is None else self.cash * jnp.exp(growth[1:])
        path, moves, counts, stretch = Held.of(path, drawn, cash)
        counts &= (path.timeline.durations[:, None] > 0) & (drawn > WORTHLESS / 2)
        counts &= path.levels[:-1] > WORTHLESS / 2
        moves = jnp.where(counts, moves - jnp.diff(growth, axis=0), 0.0)
        starts = jnp.maximum(path.levels - growth, WORTHLESS / 2)[:-1]
        laws = [
            jax.vmap(law)(rows, starts[:, asset]) for asset, (rows, law) in enumerate(self.lookups)
        ]
        v, c = (jnp.stack(each, axis=1) for each in zip(*laws, strict=True))
        width, gain = jnp.where(counts, v, 1.0), jnp.expm1(moves)
        z = c / 2 + gain / width * log1p_ratio(c * gain / width)
        z = jnp.where(counts, z, jax.lax.stop_gradient(self._mixed(shocks)))
        slope = jnp.log(width + c * gain) - moves
        if self.mixing is not None:
            lasts = path.timeline.durations[:, None] > 0
            z, slope = (
                unmixed(self.mixing, z),
                slope + lasts * jnp.log(jnp.diag(self.mixing))[None],
            )
            z = jnp.where(lasts, z, 0.0)
        nothing = spoiled(jnp.sum(moves), Regularity.JUMPS, ~jnp.isfinite(slope).all())
        path = path.replace(exposures=v if self.mixing is None else None)
        return path, tied(stretch - jnp.sum(z**2 / 2 + slope), nothing)

    def transition(self) -> Transition:
        def step(row: tuple[Any, ...], prices: Array, normals: Array) -> tuple[Array, float]:
            rows, forward, later, cash = row
            shares = prices / forward
            levels = jnp.log(jnp.maximum(shares, math.exp(WORTHLESS / 2)))
            laws = [law(rows[asset], levels[asset]) for asset, (_, law) in enumerate(self.lookups)]
            v, c = (jnp.stack(each) * jnp.ones_like(normals) for each in zip(*laws, strict=True))
            shares *= 1 + v * _bent(c, self._mixed(normals))
            return later * jnp.maximum(shares if cash is None else shares - cash, 0), 1.0

        forwards, rows = self.forwards.prices, [rows for rows, _ in self.lookups]
        return Transition((rows, forwards[:-1], forwards[1:], self.cash), step)

    def _mixed(self, shocks: Array) -> Array:
        return shocks if self.mixing is None else matmul(shocks, self.mixing.T)

    def _walk(self, asset: int, shocks: Array) -> tuple[Array, Array, Array]:
        rows, law = self.lookups[asset]

        def step(level: Array, each: Any) -> tuple[Array, tuple[Array, Array, Array]]:
            row, cash, z = each
            v, c = law(row, jnp.maximum(level, WORTHLESS / 2))
            growth = 1 + v * _bent(c, z)
            move = _log(growth)
            after = level + (move if cash is None else _log(growth - cash * jnp.exp(-level)))
            after = jnp.where(jnp.minimum(level, after) < WORTHLESS / 2, WORTHLESS, after)
            return after, (after, move, v)

        cash = None if self.cash is None else self.cash[:, asset]
        return jax.lax.scan(step, jnp.zeros(()), (rows, cash, shocks))[1]


def probed_law(vol: Callable[[Array], Array], root: Array, level: Array) -> tuple[Array, Array]:
    """v and c for a step of the length root^2, from the vol here and a deviation to either side."""

    def deviation(level: Array) -> Array:
        return jnp.minimum(root * vol(level), _MOST_DEVIATION)

    here = deviation(level)
    above, below = deviation(level + here), deviation(level - here)
    v = (above + below + 2 * here) / 4 + here * jnp.clip(above - below, -1, 1) / 8
    return v, v + jnp.clip(safe_divide(above - below, 2 * v), -MOST_SKEW, MOST_SKEW)


@jax.custom_jvp
def _bent(c: Array, z: Array) -> Array:
    """(exp(c z - c^2 / 2) - 1) / c."""
    return (z - c / 2) * expm1_ratio(c * (z - c / 2))


@_bent.defjvp
def _bent_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """By hand, so that the adjoint stores two numbers a step and not twenty."""
    (c, z), bent = primals, _bent(*primals)
    is_small, in_z = abs(c) < 1e-3, 1 + c * bent
    series = (z**2 - 1) / 2 + c * (z**3 / 3 - z) + c**2 * (z**4 - 6 * z**2 + 3) / 8
    in_c = jnp.where(is_small, series, (in_z * (z - c) - bent) / jnp.where(is_small, 1.0, c))
    return bent, in_c * tangents[0] + in_z * tangents[1]


def _log(growth: Array) -> Array:
    """A price that would go below 0 ends up below `WORTHLESS` / 2."""
    return jnp.log(jnp.where(growth < 1e-30, 1e-30, growth))

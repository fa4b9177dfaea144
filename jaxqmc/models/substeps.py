"""Finer steps inside each step of a grid, filled in by the Brownian bridge.

The grid's own normals stay the only ones that take quasi-random points and a transform. The number
of finer steps is data, so one compiled program serves every level of a multilevel estimate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.pytree import Module, static
from jaxqmc._math.numerics import hashed_words
from jaxqmc.points.normal import inversion

State = TypeVar("State")


class LastSubstep(NamedTuple):
    """The inputs to the last substep of a grid step, once all the earlier ones are taken.

    Attributes:
        state: The state before the last substep.
        normals: The normals that drive the last substep.
        latest: The normals of the fine path's last substep, which is only the final part of the
            coarse path's.
        share: The length of the fine path's last substep, as a share of this one's.
    """

    state: Any
    normals: Array
    latest: Array
    share: Any = 1.0


class Substeps(Module):
    """Each step of a grid is cut into `parts`, and each of those is `split` into substeps.

    A level's fine and coarse paths have the same parts, driven by the same Brownian increments. The
    coarse path has a split of 1; or of 0 on level 0, where there is no coarse path.

    Attributes:
        fine_split: The fine path's split.
        seed: A random word for each path, from which the bridge's normals are hashed.
        bounds: Static upper bounds on `parts` and `split`. Reverse-mode differentiation needs them.
    """

    parts: Any
    split: Any
    fine_split: Any
    seed: Any = None
    bounds: tuple[int, int] | None = static(default=None)

    def __post_init__(self) -> None:
        """There is nothing to check."""

    @property
    def count(self) -> Any:
        return self.parts * jnp.maximum(self.split, 1)

    def within(self, duration: Array) -> "Substeps":
        """Return the substeps for a step of this length. A step of padding has only one part."""
        return self._with(parts=jnp.where(duration > 0, self.parts, 1))

    def all_but_the_last(
        self, step: Callable[[State, Array, Array], State], state: State, shock: Array, index: Array
    ) -> LastSubstep:
        """Take the substeps of the grid's step `index`, up to the last one.

        Args:
            step: Maps a state, a substep's number and its normals to the next state.
            shock: The normals of the whole step.
        """
        seeds = [hashed_words(self.seed, 2 * index + k) for k in range(2)]
        most_parts, most_split = self.bounds or (None, None)
        # The end is drawn first, so that the coarse path knows it without the fine path's others.
        last, earlier = _drawn(_sums_of(list(shock), self.parts), self.parts, seeds[0], -1)
        latest, _ = _drawn(_sums_of(last, self.fine_split), self.fine_split, seeds[1], -1)

        def part(number: Array, carry: _Carry) -> _Carry:
            is_last = number == self.parts - 1
            count = self.split - is_last

            def not_the_last() -> tuple[list[Array], list[Array]]:
                whole, sums = _drawn(carry.sums, self.parts - 1 - number, seeds[0], number)
                return _sums_of(whole, self.split), sums

            def substep(place: Array, carry: _Carry) -> _Carry:
                own = self.split * number + place
                normals, sums = _drawn(carry.sums, count - place, seeds[1], own)
                return _Carry(step(carry.state, own, jnp.stack(normals)), sums)

            rest = list(map(jnp.subtract, _sums_of(last, self.split), latest))
            own, sums = jax.lax.cond(is_last, lambda: (rest, carry.sums), not_the_last)
            return _Carry(_loop(count, most_split, substep, _Carry(carry.state, own)).state, sums)

        state = _loop(self.parts, most_parts, part, _Carry(state, earlier)).state
        normals = jnp.where(self.split == self.fine_split, jnp.stack(latest), jnp.stack(last))
        share = jnp.asarray(self.split, float) / self.fine_split
        return LastSubstep(state, normals, jnp.stack(latest), share)


class _Carry(NamedTuple):
    """The loops' state, and the sums of the normals that are still to be drawn.

    `sums` is a list with an entry for each factor, since a short last axis on many paths is slow.
    """

    state: Any
    sums: list[Array]


def _sums_of(normals: list[Array], count: Any) -> list[Array]:
    """Return, for each of these normals, the sum of the `count` finer normals that make it up."""
    return [each * jnp.sqrt(jnp.asarray(count, float)) for each in normals]


def _drawn(
    sums: list[Array], left: Any, seed: Array, number: Any
) -> tuple[list[Array], list[Array]]:
    """Draw one of the `left` remaining normals given their sums; also return the others' sums."""
    share, first = 1 / jnp.asarray(left, float), len(sums) * (number + 1)

    def bridged() -> list[Array]:
        noise = (inversion(hashed_words(seed, first + k)) for k in range(len(sums)))
        return [share * x + jnp.sqrt(1 - share) * each for x, each in zip(sums, noise, strict=True)]

    normals = jax.lax.cond(left > 1, bridged, lambda: sums)
    return normals, [total - each for total, each in zip(sums, normals, strict=True)]


def _loop(
    count: Any, bound: int | None, body: Callable[[Array, _Carry], _Carry], start: _Carry
) -> _Carry:
    """Run `body` `count` times. With a static `bound`, reverse mode can differentiate the loop."""
    if bound is None:
        return jax.lax.fori_loop(0, count, body, start)

    @jax.checkpoint  # So that a turn which is skipped stores nothing but its carry.
    def unless_past(number: Array, carry: _Carry) -> _Carry:
        return jax.lax.cond(number < count, body, lambda _, same: same, number, carry)

    return jax.lax.fori_loop(0, bound, unless_past, start)

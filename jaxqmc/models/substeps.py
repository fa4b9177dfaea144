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


class Substeps(Module):
    """Each step of a grid is cut into `parts`, and each of those is `split` into substeps.

    A level's fine and coarse paths have the same parts, driven by the same Brownian increments. The
    coarse one has a split of 1, and on level 0, where there is none, of 0.

    Attributes:
        seed: A word for each path, from which the bridge's normals are hashed.
        bounds: On the parts and on the split. Only loops that have them can be run in reverse.
    """

    parts: Any
    split: Any
    seed: Any = None
    bounds: tuple[int, int] | None = static(default=None)

    def __post_init__(self) -> None:
        """There is nothing to check."""

    @property
    def count(self) -> Any:
        return self.parts * jnp.maximum(self.split, 1)

    def all_but_the_last(
        self, step: Callable[[State, Array, Array], State], state: State, shock: Array, index: Array
    ) -> tuple[State, Array]:
        """The state before the last substep of the grid's step `index`, and that one's normals.

        Args:
            step: From a state, a substep's number and its normals to the next state.
            shock: The normals of the whole step.
        """
        seeds = [hashed_words(self.seed, 2 * index + k) for k in range(2)]
        most_parts, most_split = self.bounds or (None, None)

        def part(number: Array, carry: _Carry) -> _Carry:
            whole, sums = _drawn(carry.sums, self.parts - number, seeds[0], number)

            def substep(place: Array, carry: _Carry) -> _Carry:
                own = self.split * number + place
                normals, sums = _drawn(carry.sums, self.split - place, seeds[1], own)

                def taken() -> State:
                    return step(carry.state, own, jnp.stack(normals))

                return _Carry(
                    jax.lax.cond(own < self.count - 1, taken, lambda: carry.state), sums, normals
                )

            start = carry._replace(sums=_sums_of(whole, self.split))
            return _loop(self.split, most_split, substep, start)._replace(sums=sums)

        sums = _sums_of(list(shock), self.parts)
        state, _, normals = _loop(self.parts, most_parts, part, _Carry(state, sums, sums))
        return state, jnp.stack(normals)


class _Carry(NamedTuple):
    """The lists have an entry for each factor, since a short last axis on many paths is slow."""

    state: Any
    sums: list[Array]
    normals: list[Array]


def _sums_of(normals: list[Array], count: Any) -> list[Array]:
    """The sums of the `count` finer normals that make up each of these."""
    return [each * jnp.sqrt(jnp.asarray(count, float)) for each in normals]


def _drawn(
    sums: list[Array], left: Any, seed: Array, number: Array
) -> tuple[list[Array], list[Array]]:
    """The next of so many normals as are `left`, given their sums; and the sums of the others."""
    share = 1 / jnp.asarray(left, float)

    def bridged() -> list[Array]:
        noise = (inversion(hashed_words(seed, len(sums) * number + k)) for k in range(len(sums)))
        return [share * x + jnp.sqrt(1 - share) * each for x, each in zip(sums, noise, strict=True)]

    normals = jax.lax.cond(left > 1, bridged, lambda: sums)
    return normals, [total - each for total, each in zip(sums, normals, strict=True)]


def _loop(
    count: Any, bound: int | None, body: Callable[[Array, _Carry], _Carry], start: _Carry
) -> _Carry:
    if bound is None:
        return jax.lax.fori_loop(0, count, body, start)

    @jax.checkpoint  # So that a turn which is skipped stores nothing but its carry.
    def unless_past(number: Array, carry: _Carry) -> _Carry:
        return jax.lax.cond(number < count, body, lambda _, same: same, number, carry)

    return jax.lax.fori_loop(0, bound, unless_past, start)

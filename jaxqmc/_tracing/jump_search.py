"""Tell by its values alone whether a function of standard normals jumps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LINES, _PIECES, _REACH = 16, 16, 8.0
_LEAST_JUMP = 1e-3  # As a share of the largest change over one piece.


def shows_a_jump(function: Callable[[Array], Any], point: jax.ShapeDtypeStruct) -> Array:
    """Whether any entry of the result jumps on one of a few long lines through the normals.

    Each line is cut into pieces, and each piece is narrowed again and again to the part in which
    the function is least straight. A change that is still there in the end is a jump.
    """
    starts, directions = np.random.default_rng(0).standard_normal((2, _LINES, *point.shape))
    starts, directions = (np.repeat(x, _PIECES, axis=0) for x in (starts, directions))
    lows = np.tile(np.linspace(-_REACH, _REACH, _PIECES, endpoint=False), _LINES)

    def on_piece(start: Array, direction: Array, low: Array) -> Array:
        def changes(low: Array, width: Array) -> Array:
            points = start + (low + width * np.arange(5)[:, None] / 4) * direction
            parts = jax.tree.leaves(jax.vmap(function)(points))
            return jnp.diff(jnp.hstack([each.reshape(5, -1) for each in parts]), axis=0)

        def narrowed(span: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            low, width = span
            found = jnp.nan_to_num(changes(low, width))
            part = jnp.argmax(abs(found - jnp.median(found, axis=0)).max(axis=1))
            return (low + part * width / 4, width / 4), abs(found).max(axis=0)

        rounds = jnp.finfo(point.dtype).nmant // 3
        sizes = jax.lax.scan(
            narrowed, (low, jnp.full_like(low, 2 * _REACH / _PIECES)), None, rounds
        )
        return jnp.any(sizes[1][-1] > _LEAST_JUMP * sizes[1][0])

    return jax.vmap(on_piece)(
        *(jnp.asarray(x, point.dtype) for x in (starts, directions, lows))
    ).any()

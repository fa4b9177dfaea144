"""Independent pseudo-random points: plain Monte Carlo."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc.points.base import Blocks, Points, portable_key


class PseudoRandom(Points):
    """Independent uniforms from JAX's generator. The error falls as N^(-1/2).

    Each point has its own key, so it does not depend on how points are blocked or sharded.

    >>> PseudoRandom().normal(jax.random.key(0), 5, 3).shape
    (5, 3)
    """

    independent: ClassVar[bool] = True

    def blocks(self, key: Array, dim: int, size: int, index_bits: int) -> Blocks:
        offsets = jnp.arange(size, dtype=jnp.uint32)
        return Blocks(_block, portable_key(key), jnp.zeros(dim, jnp.uint32), offsets)


def padded(points: Points, most: int, key: Array, dim: int, size: int, index_bits: int) -> Blocks:
    """Blocks of `points` in their first `most` dimensions, and pseudo-random in the others."""
    head_key, tail_key = jax.random.split(key)
    head = points.blocks(head_key, most, size, index_bits)
    return Blocks(_stacked, head, PseudoRandom().blocks(tail_key, dim - most, size, index_bits))


def _stacked(head: Blocks, tail: Blocks, start: Array) -> Array:
    return jnp.hstack([head(start), tail(start)])


def _block(key: Array, like: Array, offsets: Array, start: Array) -> Array:
    def point(index: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, index), like.shape, like.dtype)

    return jax.vmap(point)(start + offsets)

"""What every point set offers: a key and an index range give uniforms, as 32-bit integers."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqmc._core.checks import as_count, as_option, bad_argument, is_traced
from jaxqmc._core.pytree import Module, static
from jaxqmc.points.normal import SAMPLERS, to_uniform

MAX_DIMENSION = 2**20
_MOST_AT_ONCE = 2**31
_THREEFRY = "threefry2x32"

Blocks = Partial
"""A callable pytree that maps a uint32 index `start` to that block: uint32, shape (size, dim)."""


def portable_key(key: Array) -> Array:
    """`key` as a Threefry key. Under `vmap`, the draws of an "rbg" key depend on its batch."""
    if jax.random.key_impl(key) == _THREEFRY:
        return key
    words = jax.random.key_data(key)
    return functools.reduce(
        jax.random.fold_in, words[2:], jax.random.wrap_key_data(words[:2], impl=_THREEFRY)
    )


class Points(Module):
    """A randomised sequence in the unit cube, in which every point is uniform.

    Attributes:
        sampler: How uniforms become normals: "inversion", or "box-muller" on pairs.
    """

    sampler: str = static(default="inversion", kw_only=True)

    independent: ClassVar[bool] = False
    """Whether the points are independent, so that the error falls as N^(-1/2) exactly."""

    def _normalize(self) -> None:
        self._set(sampler=as_option("sampler", self.sampler, SAMPLERS))

    @property
    def capacity(self) -> int:
        """The length of the sequence."""
        return 2**32

    def blocks(self, key: Array, dim: int, size: int, index_bits: int) -> Blocks:
        """Randomise once with `key`, and return the generator of blocks of `size` points.

        `size` is a power of two that divides `start`, and all indices are below 2^index_bits.
        A point depends on neither. The integer w stands for the uniform (w + 1/2) / 2^32.
        """
        raise NotImplementedError

    def uniform(self, key: Array, count: int, dim: int, start: int | Array = 0) -> Array:
        """Return `count` points from index `start` on, as an array of shape (count, dim).

        Every coordinate is strictly between 0 and 1. A range past the end of the sequence is an
        error, or gives NaN if `start` is traced.
        """
        return self._draw(key, count, dim, start, normal=False)

    def normal(self, key: Array, count: int, dim: int, start: int | Array = 0) -> Array:
        """Return the points of `uniform` as standard normal vectors, of shape (count, dim)."""
        return self._draw(key, count, dim, start, normal=True)

    def words_for(self, dim: int) -> int:
        """The number of uniforms behind `dim` normals."""
        return dim + dim % 2 if self.sampler == "box-muller" else dim

    def to_normal(self, words: Array) -> Array:
        return SAMPLERS[self.sampler](words)

    def check_length(self, name: str, count: int) -> None:
        if count > self.capacity:
            remedy = f"{self!r} ends after {self.capacity} points; use more replicates instead"
            raise bad_argument(name, count, remedy)

    def _draw(self, key: Array, count: int, dim: int, start: int | Array, normal: bool) -> Array:
        count, dim = as_count("count", count), as_count("dim", dim, most=MAX_DIMENSION)
        self.check_length("count", count)
        if count * dim > _MOST_AT_ONCE:
            remedy = f"draw at most {_MOST_AT_ONCE // dim} points at once, and go on with `start`"
            raise bad_argument("count", count, remedy)
        if is_traced(start):
            first = jnp.asarray(start).astype(jnp.uint32)
            is_index = (start >= 0) & (first.astype(jnp.result_type(start)) == start)
            in_range = is_index & (first <= jnp.uint32(self.capacity - count))
            return jnp.where(in_range, _range(self, key, first, count, dim, normal), jnp.nan)
        start = as_count("start", np.asarray(start).tolist(), least=0)
        self.check_length("start + count", start + count)
        return _range(self, key, np.uint32(start) if start else None, count, dim, normal)


@functools.partial(jax.jit, static_argnames=("count", "dim", "normal"))
def _range(
    points: Points, key: Array, first: Array | None, count: int, dim: int, normal: bool
) -> Array:
    """`count` points from index `first`; None stands for 0, which takes less work."""
    bits = (count - 1).bit_length()
    index_bits = bits if first is None else (points.capacity - 1).bit_length()
    block = points.blocks(
        portable_key(key), points.words_for(dim) if normal else dim, 2**bits, max(index_bits, 1)
    )
    if first is None:
        words = block(jnp.uint32(0))[:count]
    else:  # The range straddles at most two blocks.
        offset = first & jnp.uint32(2**bits - 1)
        both = jnp.vstack([block(first - offset), block(first - offset + jnp.uint32(2**bits))])
        words = both[offset + jnp.arange(count, dtype=jnp.uint32)]
    return points.to_normal(words)[:, :dim] if normal else to_uniform(words)

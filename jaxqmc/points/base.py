"""What every point set offers: a key and an index range give uniforms, as 32-bit integers."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxqmc._checks import as_count, bad_argument, is_traced, one_of
from jaxqmc._pytree import Module, static
from jaxqmc.points.normal import SAMPLERS, to_uniform

MAX_DIMENSION = 2**20

Blocks = Partial
"""A callable pytree that maps a uint32 index `start` to that block: uint32, shape (size, dim)."""


class Points(Module):
    """A randomised sequence in the unit cube, in which every point is uniform.

    Attributes:
        sampler: How uniforms become normals: "inversion", or "box-muller" on pairs.
    """

    sampler: str = static(default="inversion", kw_only=True)

    independent: ClassVar[bool] = False
    """Whether the points are independent, so that the error falls as N^(-1/2) exactly."""

    def _normalize(self) -> None:
        one_of("sampler", self.sampler, SAMPLERS)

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
        """Points `start` to `start + count - 1`, shape (count, dim), strictly inside (0, 1)."""
        words, in_range = self._words(key, count, as_count("dim", dim, most=MAX_DIMENSION), start)
        return jnp.where(in_range, to_uniform(words), jnp.nan)

    def normal(self, key: Array, count: int, dim: int, start: int | Array = 0) -> Array:
        """The same points as standard normal vectors, shape (count, dim)."""
        dim = as_count("dim", dim, most=MAX_DIMENSION)
        words, in_range = self._words(key, count, self.words_for(dim), start)
        return jnp.where(in_range, self.to_normal(words)[:, :dim], jnp.nan)

    def words_for(self, dim: int) -> int:
        """The number of uniforms behind `dim` normals."""
        return dim + dim % 2 if self.sampler == "box-muller" else dim

    def to_normal(self, words: Array) -> Array:
        return SAMPLERS[self.sampler](words)

    def check_length(self, name: str, count: int) -> None:
        if count > self.capacity:
            remedy = f"{self!r} ends after {self.capacity} points; use more replicates instead"
            raise bad_argument(name, count, remedy)

    def _words(self, key: Array, count: int, dim: int, start: int | Array) -> tuple[Array, Array]:
        count = as_count("count", count)
        self.check_length("count", count)
        if not is_traced(start):
            self.check_length("start + count", as_count("start", int(start), least=0) + count)
        first = jnp.asarray(start, jnp.uint32)
        in_range = (first <= jnp.uint32(self.capacity - count)) & (start >= 0)
        size = 1 << (count - 1).bit_length()
        block = self.blocks(key, dim, size, (self.capacity - 1).bit_length())
        # An unaligned range straddles at most two blocks.
        offset = first & jnp.uint32(size - 1)
        both = jnp.vstack([block(first - offset), block(first - offset + jnp.uint32(size))])
        return both[offset + jnp.arange(count, dtype=jnp.uint32)], in_range

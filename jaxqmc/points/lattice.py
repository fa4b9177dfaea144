"""Extensible rank-1 lattices with a random shift, in exact 32-bit arithmetic."""

import dataclasses
import functools
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count, bad_argument, one_of
from jaxqmc._core.pytree import static
from jaxqmc.points.base import Blocks, Points
from jaxqmc.points.pseudo_random import padded

DEFAULT_FILE = "lattice_vector.txt"
DEFAULT_LOG2_POINTS = 20


@dataclasses.dataclass(frozen=True)
class GeneratingVector:
    """The vector z of a base-2 lattice sequence, and the length it was built for.

    `search_lattice` makes one. A published vector can be wrapped directly.

    Attributes:
        components: Odd integers below 2^log2_points, one for each dimension.
        log2_points: The sequence has 2^log2_points points.
    """

    components: tuple[int, ...]
    log2_points: int

    def __post_init__(self) -> None:
        log2_points = as_count("log2_points", self.log2_points, most=32)
        z = np.asarray(self.components)
        whole = z.ndim == 1 and z.size > 0 and z.dtype.kind in "iu"
        if not (whole and np.all((z > 0) & (z < 2**log2_points) & (z % 2 == 1))):
            remedy = f"use a sequence of odd integers from 1 to {2**log2_points - 1}"
            raise bad_argument("components", self.components, remedy)
        vars(self).update(components=tuple(z.tolist()), log2_points=log2_points)

    def __repr__(self) -> str:
        return f"GeneratingVector(<{len(self.components)} components>, {self.log2_points})"


@functools.cache
def default_generator() -> GeneratingVector:
    """The shipped vector, read on first use."""
    lines = (resources.files(__package__) / DEFAULT_FILE).read_text("utf-8").splitlines()
    components = tuple(int(line) for line in lines if not line.startswith("#"))
    return GeneratingVector(components, DEFAULT_LOG2_POINTS)


class Lattice(Points):
    """A randomly shifted rank-1 lattice sequence.

    Point i is frac(phi(i) z + shift), where phi mirrors the bits of i about the binary point.
    The first 2^m points are then the lattice {k z / 2^m + shift}, for every m, so a run can
    double without discarding a point. Use a power of two of them.

    Coordinates past the end of z are independent pseudo-random numbers, fixed by the key and
    the point's index. They add no bias, and converge at the Monte Carlo rate.

    Attributes:
        tent: Whether to fold each coordinate by u -> 1 - |2u - 1|. This makes the integrand
            periodic, and pairs each point with its antithetic twin.
        generator: A result of `search_lattice`. The default has 4096 dimensions and 2^20 points.

    Example:
        >>> points = Lattice(tent=False).uniform(jax.random.key(0), 8, dim=3)
        >>> points.shape
        (8, 3)
        >>> sorted(int(8 * u) for u in points[:, 2])  # one point in each eighth
        [0, 1, 2, 3, 4, 5, 6, 7]
    """

    tent: bool = static(default=True)
    generator: GeneratingVector | None = static(default=None)

    def _normalize(self) -> None:
        super()._normalize()
        one_of("tent", self.tent, (True, False))
        if not isinstance(self.generator, GeneratingVector | None):
            remedy = "use None, a result of search_lattice, or GeneratingVector(z, log2_points)"
            raise bad_argument("generator", self.generator, remedy)

    @property
    def capacity(self) -> int:
        """The number of points that the generating vector was built for."""
        return 2 ** (self.generator.log2_points if self.generator else DEFAULT_LOG2_POINTS)

    def blocks(self, key: Array, dim: int, size: int, index_bits: int) -> Blocks:
        components = (self.generator or default_generator()).components
        if dim > len(components):
            return padded(self, len(components), key, dim, size, index_bits)
        z = jnp.asarray(np.array(components[:dim], np.uint32))
        offsets = _mirror_bits(jnp.arange(size, dtype=jnp.uint32))
        shift = jax.random.bits(key, (dim,), jnp.uint32)
        return Blocks(_folded if self.tent else _shifted, offsets, z, shift)


def _shifted(offsets: Array, z: Array, shift: Array, start: Array) -> Array:
    # A block's start and its offsets share no bits, so their radical inverses add.
    return offsets[:, None] * z[None] + (_mirror_bits(start) * z + shift)[None]


def _folded(offsets: Array, z: Array, shift: Array, start: Array) -> Array:
    return _fold(_shifted(offsets, z, shift, start))


def _mirror_bits(words: Array) -> Array:
    """2^32 times the base-2 radical inverse."""
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        words = ((words & mask) << width) | ((words >> width) & mask)
    return words


def _fold(words: Array) -> Array:
    """The tent map as a permutation of the words, so that each stays exactly uniform."""
    return jnp.where(words >> 31 == 0, words << 1, ~(words << 1))

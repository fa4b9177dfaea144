"""Sobol' points, generated and randomised on the device."""

import functools
import importlib.resources
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_option
from jaxqmc._core.pytree import static
from jaxqmc._math.numerics import avalanche
from jaxqmc.points.base import Blocks, Points
from jaxqmc.points.pseudo_random import padded
from jaxqmc.points.sobol_table import recovered_table

TABLE_DIMENSION = 21201
_BITS = 32


class Sobol(Points):
    """The Sobol' sequence with the direction numbers of Joe and Kuo (2008): the default points.

    Point i has the digits C_j i in dimension j, for a binary matrix C_j. The sequence has 2^32
    points and is best used in powers of two. Dimensions past the table's 21201 are pseudo-random,
    which leaves every average unbiased.

    Attributes:
        randomize: "scramble" multiplies each C_j by a random triangular matrix and adds a digital
            shift (Matoušek); on smooth integrands it converges fastest. "digital_shift" is the
            shift alone, "shift" adds a uniform vector mod 1, and "none" gives the plain net,
            whose error bars mean nothing.

    >>> Sobol("none").uniform(jax.random.key(0), 4, 2).round(3).tolist()
    [[0.0, 0.0], [0.5, 0.5], [0.25, 0.75], [0.75, 0.25]]
    """

    randomize: str = static(default="scramble")

    def _normalize(self) -> None:
        super()._normalize()
        self._set(
            randomize=as_option(
                "randomize", self.randomize, ("scramble", "digital_shift", "shift", "none")
            )
        )

    def blocks(self, key: Array, dim: int, size: int, index_bits: int) -> Blocks:
        if dim > TABLE_DIMENSION:
            return padded(self, TABLE_DIMENSION, key, dim, size, index_bits)
        columns = jnp.asarray(direction_numbers(dim)[:index_bits])
        # In this order a dimension's bits do not depend on how many follow, so padding is harmless.
        shift, seeds = jax.random.bits(key, (dim, 2), jnp.uint32).T
        if self.randomize == "scramble":
            columns = _scramble(columns, seeds)
        if self.randomize == "none":
            shift = jnp.zeros_like(shift)
        # A table for each half of an offset's bits: a whole block a replicate would crowd memory.
        bits = size.bit_length() - 1
        tables = (
            _all_digits(columns[: bits - bits // 2]),
            _all_digits(columns[bits - bits // 2 : bits]),
        )
        block = _shifted if self.randomize == "shift" else _digitally_shifted
        return Blocks(block, tables, columns, shift)


def _digitally_shifted(
    tables: Sequence[Array], columns: Array, shift: Array, start: Array
) -> Array:
    low, high = tables
    # As a reduction this is done once a row; XLA would repeat a plain XOR for every word.
    rows = _xor(jnp.stack(jnp.broadcast_arrays(high, _digits(columns, start[None]) ^ shift[None])))
    return jax.lax.collapse(rows[:, None] ^ low[None], 0, 2)


def _shifted(tables: Sequence[Array], columns: Array, shift: Array, start: Array) -> Array:
    return _digitally_shifted(tables, columns, jnp.zeros_like(shift), start) + shift[None]


def _xor(words: Array) -> Array:
    return jax.lax.reduce(words, np.uint32(0), jax.lax.bitwise_xor, (0,))


def _xor_selected(words: Array, bits: Array) -> Array:
    """The XOR, along the leading axis, of the words whose lowest bit in `bits` is set."""
    return _xor(words * (bits & 1))


def _digits(columns: Array, indices: Array) -> Array:
    """C_j i for columns of shape (bits, dim): shape (indices, dim)."""
    position = jnp.arange(len(columns), dtype=jnp.uint32)[:, None, None]
    return _xor_selected(columns[:, None, :], indices[None, :, None] >> position)


def _all_digits(columns: Array) -> Array:
    return _digits(columns, jnp.arange(2 ** len(columns), dtype=jnp.uint32))


def _scramble(columns: Array, seeds: Array) -> Array:
    """L C_j, with L unit lower triangular. C_j is upper triangular: L's first columns suffice."""
    position = jnp.arange(len(columns), dtype=jnp.uint32)[:, None, None]
    noise = avalanche(seeds[None, None] + position * jnp.uint32(0x9E3779B9))
    lower = (noise | jnp.uint32(1 << (_BITS - 1))) >> position
    return _xor_selected(lower, columns[None] >> (_BITS - 1 - position))


@functools.cache
def _joe_kuo_table() -> tuple[np.ndarray, np.ndarray]:
    """Primitive polynomials and initial numbers, from SciPy's file: scipy.stats imports slowly."""
    source = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with source.open("rb") as file, np.load(file) as table:
        return table["poly"].astype(np.int64), table["vinit"].astype(np.int64)


@functools.lru_cache(maxsize=32)
def direction_numbers(dim: int) -> np.ndarray:
    """The columns of C_1..C_dim as words, first digit highest: shape (32, dim)."""
    try:
        polynomial, initial = (part[:dim] for part in _joe_kuo_table())
    except (OSError, KeyError, ValueError):  # The file is private, so SciPy may move or change it.
        polynomial, initial = recovered_table(dim)
    degree = np.frexp(polynomial)[1] - 1
    numbers = np.zeros((_BITS, dim), np.int64)
    numbers[: initial.shape[1]] = initial.T
    for k in range(1, _BITS):
        recurred = numbers[np.maximum(k - degree, 0), np.arange(dim)]
        for lag in range(1, min(k, degree.max()) + 1):
            present = (lag <= degree) & (polynomial >> np.maximum(degree - lag, 0))
            recurred ^= present * (numbers[k - lag] << lag)
        numbers[k] = np.where(k < degree, numbers[k], recurred)
    numbers[:, 0] = 1
    return (numbers << np.arange(_BITS - 1, -1, -1)[:, None]).astype(np.uint32)

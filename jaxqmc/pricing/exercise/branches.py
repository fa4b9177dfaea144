"""A small, randomly shifted rule for the mean over one step's normals. It has no bias."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import exp, hashed_words
from jaxqmc.points.lattice import default_generator
from jaxqmc.points.normal import inversion, to_uniform
from jaxqmc.points.sobol import direction_numbers

_FEW_FACTORS = 2
_WIDTH = 1.2


def branch_normals(seed: Array, count: int, factors: int, dim: int) -> tuple[Array, Any]:
    """Return normals of the shape (count, dim), and weights whose sum has the mean 1.

    With few `factors`, their columns are drawn from a logistic law and weighted back. That makes
    the integrand periodic, and a lattice is then all but exact on its smooth part. Otherwise the
    points come in antithetic pairs, which is exact on the linear part.
    """
    shift = hashed_words(seed, np.arange(dim))
    if factors > _FEW_FACTORS:
        half = inversion(_net(count // 2, dim) ^ shift)
        return jnp.concatenate([half, -half]), 1 / count
    words = _lattice(count, dim) + shift
    below, above = to_uniform(words[:, :factors]), to_uniform(~words[:, :factors])
    normals = _WIDTH * jnp.log(below / above)
    ratios = exp(-(normals**2) / 2) * (_WIDTH / math.sqrt(2 * math.pi)) / (below * above)
    weights = functools.reduce(jnp.multiply, ratios.T) / count
    return jnp.hstack([normals, inversion(words[:, factors:])]), weights


def _lattice(count: int, dim: int) -> np.ndarray:
    """Return a rank-1 lattice of `count` points, as 32-bit words."""
    generator = np.array(default_generator().components[:dim])
    return (np.outer(np.arange(count), generator) % count * (2**32 // count)).astype(np.uint32)


def _net(count: int, dim: int) -> np.ndarray:
    """Return the first `count` Sobol' points, as 32-bit words."""
    words = np.zeros((1, dim), np.uint32)
    for column in direction_numbers(dim)[: count.bit_length() - 1]:
        words = np.vstack([words, words ^ column])
    return words

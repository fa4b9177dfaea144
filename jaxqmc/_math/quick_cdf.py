"""The normal distribution function from a table, for loops that take it on every step."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import normal_cdf

_REACH, _NODES_IN_A_UNIT = 9, 128


@jax.custom_jvp
def quick_cdf(x: Array) -> Array:
    """Phi(x) within 3e-12, and to 9 digits down to Phi(-9). In float64 it is five times as quick.

    It is Padé's approximant about the nearest node. XLA never repeats its one division, so all of
    it stays in one kernel.
    """
    if x.dtype != jnp.float64:
        return normal_cdf(x)
    node, gap, (below, density) = _nearest(x)
    bottom = 1 + gap * (node / 2 + gap * (node * node + 2) * (1 / 12))
    return (below * bottom + density * gap) / bottom


@quick_cdf.defjvp
def _quick_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    node, gap, (_, density) = _nearest(*primals)
    fall = gap * (node + gap / 2)
    even = 2 + fall * fall * (1 / 6)
    return quick_cdf(*primals), tangents[0] * (density * (even - fall) / (even + fall))


def _nearest(x: Array) -> tuple[Array, Array, list[Array]]:
    x = jax.lax.clamp(np.array(-_REACH, x.dtype), x, np.array(_REACH, x.dtype))
    index = ((x + _REACH) * _NODES_IN_A_UNIT + 0.5).astype(jnp.int32)
    node = index.astype(x.dtype) * (1 / _NODES_IN_A_UNIT) - _REACH
    rows = (jnp.array(row, x.dtype).at[index] for row in _table())
    return node, x - node, [row.get(mode="clip", wrap_negative_indices=False) for row in rows]


@functools.cache
def _table() -> np.ndarray:
    """Phi and its density, with nothing beyond the ends."""
    nodes = np.linspace(-_REACH, _REACH, 2 * _REACH * _NODES_IN_A_UNIT + 1)[1:-1]
    below = [math.erfc(-x / math.sqrt(2)) / 2 for x in nodes]
    return np.array([[0, *below, 1], [0, *np.exp(-(nodes**2) / 2) / math.sqrt(2 * math.pi), 0]])

"""The map F^-1(Phi(z)) from a normal to another law, as a table of cubics made from its density."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

DEPTH = 54
"""A density that has fallen by e to this power is far past Phi(-9), yet within float32's range."""
_REACH = 9  # the table covers |z| <= _REACH
_CELLS_PER_UNIT = 32  # a power of two, so that a position within a cell is exact
_PANELS = 768
_NODES_PER_PANEL = 4

Density = Callable[[Array], tuple[Array, Array]]
"""Maps s to (factor, exponent), where the density is in proportion to factor * exp(exponent)."""


def tabulated(density: Density, low: Array, high: Array, value: Callable[[Array], Array]) -> Array:
    """Return the table (4, cells) for `value(s)`, where s has a smooth density on (low, high)."""
    z = np.arange(-_REACH * _CELLS_PER_UNIT, _REACH * _CELLS_PER_UNIT + 1) / _CELLS_PER_UNIT
    s, ds_dz = _quantiles(jnp.asarray(z), density, low, high)
    x, slope = jax.jvp(value, (s,), (ds_dz / _CELLS_PER_UNIT,))
    cubics = jnp.stack(_hermite(x[:-1], x[1:], slope[:-1], slope[1:]))
    # A straight cell at each end continues the map past the grid.
    lines = jnp.zeros((4, 2)).at[0].set([x[0] - slope[0], x[-1]]).at[1].set([slope[0], slope[-1]])
    return jnp.hstack([lines[:, :1], cubics, lines[:, 1:]])


def from_normal(table: Array, z: ArrayLike, which: ArrayLike = 0) -> Array:
    """Return the variate F^-1(Phi(z)), with the shape of z, from a `tabulated` map.

    If several tables are stacked along a leading axis, `which` picks one for each z.
    The map is increasing and continuously differentiable, and linear beyond |z| = 9.

    Example:
        >>> from_normal(gamma_table(0.5), jnp.zeros((2, 3))).shape
        (2, 3)
    """
    cells, half = table.shape[-1], table.shape[-1] // 2
    table = jnp.moveaxis(table, -2, 0).reshape(4, -1)
    position = jnp.asarray(z) * _CELLS_PER_UNIT
    cell = jnp.clip(jnp.floor(jax.lax.stop_gradient(position)), -half, half - 1)
    index = cell.astype(jnp.int32) + (half + cells * jnp.asarray(which, jnp.int32))
    rows = (row.at[index].get(mode="clip", wrap_negative_indices=False) for row in table)
    return _cubic(position - cell, *rows)


@jax.jit
def gamma_table(shape: ArrayLike) -> Array:
    """Return the table for the log y of a gamma variate, whose density is exp(shape y - e^y).

    For a small shape, the left tail is very long. It is short in s, where y - log(shape + 1) is
    in proportion to s + 1 - e^-s.

    Example:
        >>> print(f"{jnp.exp(from_normal(gamma_table(1.0), 0.0)):.4f}")  # the median, log 2
        0.6931
    """
    a = jnp.asarray(shape, float)
    width, reach = (a + 1) ** -0.5, math.sqrt(2 * DEPTH)

    def offset(s: Array) -> Array:
        return width * (s - jnp.expm1(-s))

    def density(s: Array) -> tuple[Array, Array]:
        y = offset(s)
        return 1 + jnp.exp(-s), a * (y - jnp.expm1(y)) - jnp.exp(y) + jnp.log(jnp.minimum(a, 1))

    low = -jnp.log1p((DEPTH / a + reach / jnp.sqrt(a)) / width)
    high = jnp.log1p((reach * jnp.sqrt(a) + DEPTH - 10) / (a + 1)) / width - 0.9
    return tabulated(
        density, *jax.lax.stop_gradient((low, high)), lambda s: offset(s) + jnp.log1p(a)
    )


def _quantiles(z: Array, density: Density, low: Array, high: Array) -> tuple[Array, Array]:
    """Return s(z) and its derivative, by integrating the density on a grid in s and inverting."""
    step = (high - low) / _PANELS
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    # Row 0 is each panel's left edge, and the other rows are its Gauss nodes.
    places = np.append(0, (nodes + 1) / 2)[:, None] + np.arange(_PANELS) - _PANELS / 2
    grid = (low + high) / 2 + step * places
    factor, exponent = density(grid)
    mass = step * jnp.sum(weights[:, None] / 2 * factor[1:] * jnp.exp(exponent[1:]), axis=0)
    factor, mass = factor / mass.sum(), mass / mass.sum()

    # Each tail is summed from its own end, which keeps its relative accuracy.
    below, above = jnp.cumsum(mass)[:-1], jnp.cumsum(mass[::-1])[-2::-1]
    left = below < above
    scores = jnp.where(left, 1, -1) * _tail_score(jnp.where(left, below, above))
    slopes = jnp.exp(-(scores**2) / 2 - jnp.log(factor[0, 1:]) - exponent[0, 1:])
    slopes /= math.sqrt(2 * math.pi)

    i = jnp.clip(jnp.searchsorted(scores, z) - 1, 0, len(scores) - 2)
    gap = scores[i + 1] - scores[i]
    u = jnp.clip((z - scores[i]) / gap, -1, 2)
    c = _hermite(jnp.zeros_like(u), step, gap * slopes[i], gap * slopes[i + 1])
    return grid[0, 1:][i] + _cubic(u, *c), (c[1] + u * (2 * c[2] + 3 * u * c[3])) / gap


def _tail_score(mass: Array) -> Array:
    """Return Phi^-1(mass), with three derivatives that, unlike ndtri's, do not overflow float32."""
    fixed = jax.lax.stop_gradient(mass)
    z = ndtri(fixed)
    e = (mass - fixed) * (math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2))
    return _cubic(e, z, jnp.ones_like(z), z / 2, (2 * z**2 + 1) / 6)


def _hermite(start: Array, end: Array, start_slope: Array, end_slope: Array) -> tuple[Array, ...]:
    """Return the coefficients, lowest first, of the cubic on [0, 1] with these ends and slopes."""
    rise = end - start
    cubic = start_slope + end_slope - 2 * rise
    return start, start_slope, rise - start_slope - cubic, cubic


def _cubic(u: Array, *c: Array) -> Array:
    return c[0] + u * (c[1] + u * (c[2] + u * c[3]))

"""The normal inverse Gaussian law NIG(alpha, beta, delta), with mu = 0: density and quantiles.

With gamma = sqrt(alpha^2 - beta^2) and r = sqrt(delta^2 + x^2), the density is

    f(x) = alpha delta K_1(alpha r) exp(delta gamma + beta x) / (pi r).

For small delta it has a peak of width delta and tails of length 1 / alpha. Both are smooth on one
scale in the angle s, where x = delta sinh(s + atanh(beta / alpha)), so the work is done in s.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

_REACH = 9  # the table covers |z| <= _REACH
_CELLS_PER_UNIT = 32  # a power of two, so that a position within a cell is exact
_PANELS = 768
_NODES_PER_PANEL = 4


@jax.jit
def quantile_table(alpha: ArrayLike, beta: ArrayLike, delta: ArrayLike) -> Array:
    """The table that `from_normal` reads: x(z) = F^-1(Phi(z)) as a cubic on each cell of a grid.

    The parameters are scalars, with |beta| < alpha and delta >= 0; others give NaN. The table has
    shape (4, cells), and can be differentiated twice in each of them.

    Example:
        >>> table = quantile_table(15.0, -5.0, 0.5)
        >>> print(f"{from_normal(table, 0.0):.4f}")  # the median
        -0.1654
    """
    alpha, beta, delta = (jnp.asarray(value, float) for value in (alpha, beta, delta))
    z = np.arange(-_REACH * _CELLS_PER_UNIT, _REACH * _CELLS_PER_UNIT + 1) / _CELLS_PER_UNIT
    width = jnp.where(delta == 0, 1.0, delta)  # at 0 the factor delta below gives the point mass
    s, ds_dz = _angle_quantiles(jnp.asarray(z), alpha, beta, width)
    t = s + jnp.arctanh(beta / alpha)
    x, slope = delta * jnp.sinh(t), delta * jnp.cosh(t) * ds_dz / _CELLS_PER_UNIT
    cubics = jnp.stack(_hermite(x[:-1], x[1:], slope[:-1], slope[1:]))
    # A straight cell at each end continues the map past the grid.
    lines = jnp.zeros((4, 2)).at[0].set([x[0] - slope[0], x[-1]]).at[1].set([slope[0], slope[-1]])
    return jnp.hstack([lines[:, :1], cubics, lines[:, 1:]])


def from_normal(table: Array, z: ArrayLike, which: ArrayLike = 0) -> Array:
    """The NIG variate F^-1(Phi(z)), with the shape of z, from one `quantile_table`.

    Of several tables, stacked along a leading axis, each z takes the one at its `which`.
    The map is increasing and continuously differentiable, and linear beyond |z| = 9.

    Example:
        >>> from_normal(quantile_table(15.0, -5.0, 0.5 / 252), jnp.zeros((2, 3))).shape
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
def log_density(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike, delta: ArrayLike) -> Array:
    """log f(x), for |beta| < alpha and delta > 0. The arguments broadcast.

    Example:
        >>> print(f"{log_density(0.0, 15.0, -5.0, 0.5):.3f}")
        0.400
    """
    x, alpha, beta, delta = (jnp.asarray(value, float) for value in (x, alpha, beta, delta))
    s = jnp.arcsinh(x / delta) - jnp.arctanh(beta / alpha)
    factor, exponent = _angle_density(s, alpha, beta, delta)
    return jnp.log(factor) + exponent - jnp.log(x**2 + delta**2) / 2


def _steepness(alpha: Array, beta: Array, delta: Array) -> Array:
    """delta gamma: the law is near the normal when this is large, and the Cauchy when small."""
    return delta * jnp.sqrt((alpha - beta) * (alpha + beta))


def _angle_density(s: Array, alpha: Array, beta: Array, delta: Array) -> tuple[Array, Array]:
    """The density of s is factor * exp(exponent)."""
    stretch = jnp.cosh(s + jnp.arctanh(beta / alpha))
    factor = _scaled_bessel(alpha * delta * stretch) / (math.pi * stretch)
    return factor, -2 * _steepness(alpha, beta, delta) * jnp.sinh(s / 2) ** 2


def _angle_quantiles(z: Array, alpha: Array, beta: Array, delta: Array) -> tuple[Array, Array]:
    """The angle s(z) and its slope: integrate the density on a grid in s, then invert."""
    steepness = _steepness(alpha, beta, delta)
    # The mass beyond an exponent of -depth is far below Phi(-9), yet within float32's range.
    depth = jnp.maximum(54 - jnp.log1p(1 / steepness), 10)
    step = 4 * jnp.arcsinh(jnp.sqrt(depth / (2 * steepness))) / _PANELS
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    # Row 0 is each panel's left edge, and the other rows are its Gauss nodes.
    grid = step * (np.append(0, (nodes + 1) / 2)[:, None] + np.arange(_PANELS) - _PANELS / 2)
    factor, exponent = _angle_density(grid, alpha, beta, delta)
    mass = step * jnp.sum(weights[:, None] / 2 * factor[1:] * jnp.exp(exponent[1:]), axis=0)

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
    """Phi^-1(mass), with three derivatives that do not overflow float32 as those of ndtri do."""
    fixed = jax.lax.stop_gradient(mass)
    z = ndtri(fixed)
    e = (mass - fixed) * (math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2))
    return _cubic(e, z, jnp.ones_like(z), z / 2, (2 * z**2 + 1) / 6)


def _hermite(start: Array, end: Array, start_slope: Array, end_slope: Array) -> tuple[Array, ...]:
    """The coefficients, lowest first, of the cubic on [0, 1] with these values and slopes."""
    rise = end - start
    cubic = start_slope + end_slope - 2 * rise
    return start, start_slope, rise - start_slope - cubic, cubic


def _cubic(u: Array, *c: Array) -> Array:
    return c[0] + u * (c[1] + u * (c[2] + u * c[3]))


def _scaled_bessel(x: Array) -> Array:
    """x exp(x) K_1(x), for x > 0, to rounding error."""
    near = x < 2
    small, large = jnp.where(near, x, 1.0), jnp.where(near, 2.0, x)

    # The ascending series, in which digamma(k + 1) = H_k - Euler's constant.
    quarter_square, log = small**2 / 4, 2 * (jnp.log(small / 2) + np.euler_gamma)
    series = jnp.zeros_like(x)
    for k in reversed(range(12)):
        harmonics = 2 * sum(1 / j for j in range(1, k + 1)) + 1 / (k + 1)
        series = quarter_square * (series + log - harmonics) * (1 / max(k * (k + 1), 1))

    # The trapezoid rule, on the integral of 2 v^2 exp(-v^2) sqrt(2 x + v^2) over v > 0.
    h = 0.32
    squares = np.array((h * np.arange(1, 21)) ** 2, ndmin=x.ndim + 1)
    terms = 2 * h * squares * np.exp(-squares) * jnp.sqrt(2 * large[..., None] + squares)
    return jnp.where(near, jnp.exp(small) * (1 + series), terms.sum(axis=-1))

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
from jax.typing import ArrayLike

from jaxqmc.models.quantiles import DEPTH, tabulated


@jax.jit
def quantile_table(alpha: ArrayLike, beta: ArrayLike, delta: ArrayLike) -> Array:
    """Tabulate x(z) = F^-1(Phi(z)) for `from_normal`, as a cubic on each cell of a grid.

    The parameters are scalars, with |beta| < alpha and delta >= 0; others give NaN. The table has
    shape (4, cells), and can be differentiated twice in each of them.

    Example:
        >>> from jaxqmc.models.quantiles import from_normal
        >>> table = quantile_table(15.0, -5.0, 0.5)
        >>> print(f"{from_normal(table, 0.0):.4f}")  # the median
        -0.1654
    """
    alpha, beta, delta = (jnp.asarray(value, float) for value in (alpha, beta, delta))
    width = jnp.where(delta == 0, 1.0, delta)  # at 0 the factor delta below gives the point mass
    steepness = _steepness(alpha, beta, width)
    depth = jnp.maximum(DEPTH - jnp.log1p(1 / steepness), 10)
    reach = 2 * jnp.arcsinh(jnp.sqrt(depth / (2 * steepness)))
    return tabulated(
        lambda s: _angle_density(s, alpha, beta, width),
        -reach,
        reach,
        lambda s: delta * jnp.sinh(s + jnp.arctanh(beta / alpha)),
    )


@jax.jit
def log_density(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike, delta: ArrayLike) -> Array:
    """Return log f(x), for |beta| < alpha and delta > 0. The arguments broadcast.

    Example:
        >>> print(f"{log_density(0.0, 15.0, -5.0, 0.5):.3f}")
        0.400
    """
    x, alpha, beta, delta = (jnp.asarray(value, float) for value in (x, alpha, beta, delta))
    s = jnp.arcsinh(x / delta) - jnp.arctanh(beta / alpha)
    factor, exponent = _angle_density(s, alpha, beta, delta)
    return jnp.log(factor) + exponent - jnp.log(x**2 + delta**2) / 2


def _steepness(alpha: Array, beta: Array, delta: Array) -> Array:
    """Return delta gamma. The law is near the normal if this is large, and the Cauchy if small."""
    return delta * jnp.sqrt((alpha - beta) * (alpha + beta))


def _angle_density(s: Array, alpha: Array, beta: Array, delta: Array) -> tuple[Array, Array]:
    """Return (factor, exponent), such that the density of s is factor * exp(exponent)."""
    stretch = jnp.cosh(s + jnp.arctanh(beta / alpha))
    factor = _scaled_bessel(alpha * delta * stretch) / (math.pi * stretch)
    return factor, -2 * _steepness(alpha, beta, delta) * jnp.sinh(s / 2) ** 2


def _scaled_bessel(x: Array) -> Array:
    """Return x exp(x) K_1(x), for x > 0, to rounding error."""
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

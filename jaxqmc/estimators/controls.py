"""Hermite control variates in the leading coordinates, fitted on an independent pilot."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.pytree import Module, static
from jaxqmc._math.numerics import contract_leading, matmul
from jaxqmc.points import Sobol


class Controls(Module):
    """A polynomial of degree 2 with mean 0. Subtracting it keeps every estimate unbiased."""

    coefficients: Any
    coordinates: int = static()

    def subtract_from(self, sums: Any, x: Array, sum_points: Callable[[Array], Array]) -> Any:
        """Return `sums` less the polynomial's sums on the block `x` (replicates, points, dim)."""
        totals = sum_points(_hermite(x[..., : self.coordinates]))
        return jax.tree.map(
            lambda part, weights: part.at[:, 0].add(-contract_leading(totals, weights)),
            sums,
            self.coefficients,
        )


def fit_controls(batch: Callable[[Array], Any], dim: int, coordinates: int, key: Array) -> Controls:
    """Fit controls by least squares to `batch`, which maps (count, dim) points to (count, ...)."""
    coordinates = min(coordinates, dim)
    count = max(256, 1 << (2 * coordinates**2).bit_length())
    x = Sobol().normal(key, count, dim)
    basis = _hermite(x[:, :coordinates]).T
    basis -= basis.mean(axis=1, keepdims=True)
    # By Cholesky's factor, since a TPU has no LU decomposition in float64.
    projection = jax.scipy.linalg.solve(matmul(basis, basis.T), basis, assume_a="pos")
    coefficients = jax.tree.map(lambda values: contract_leading(projection, values), batch(x))
    return Controls(coefficients, coordinates)


def _hermite(x: Array) -> Array:
    """Return the Hermite polynomials x_i, and x_i x_j - [i = j] for i <= j, along the last axis."""
    first, second = np.triu_indices(x.shape[-1])
    return jnp.concatenate([x, x[..., first] * x[..., second] - (first == second)], axis=-1)

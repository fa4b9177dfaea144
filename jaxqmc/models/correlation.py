"""Correlation matrices: their checks, and a root that allows singular ones."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._checks import Rule, is_traced

_SLACK = 1e-6  # Enough for a matrix that has been through float32.


def as_matrix(correlation: Any, assets: int) -> Array:
    """None is independence, and one number is the correlation of every pair."""
    identity = jnp.eye(assets)
    if correlation is None:
        return identity
    if jnp.ndim(correlation) == 0:
        return identity + correlation * (1 - identity)
    return (correlation + jnp.swapaxes(correlation, -1, -2)) / 2


def correlation_rules(correlation: Any, assets: int) -> Iterator[Rule]:
    def rule(holds: Any, remedy: str) -> Rule:
        return Rule("correlation", correlation, holds, remedy)

    if correlation is None:
        return
    yield rule(abs(correlation) <= 1 + _SLACK, "use numbers from -1 to 1")
    definite = "it must be positive semidefinite; use the nearest matrix that is"
    if np.ndim(correlation) == 0:
        yield rule(correlation * (assets - 1) >= -1 - _SLACK, definite)
    elif np.ndim(correlation) >= 2:
        yield rule(correlation.shape[-1] == correlation.shape[-2], "use a square matrix")
        xp: Any = jnp if is_traced(correlation) else np
        matrix = jax.lax.stop_gradient(correlation) if xp is jnp else np.asarray(correlation)
        yield rule(abs(matrix - xp.swapaxes(matrix, -1, -2)) <= _SLACK, "it must be symmetric")
        diagonal = xp.diagonal(matrix, axis1=-2, axis2=-1)
        yield rule(abs(diagonal - 1) <= _SLACK, "its diagonal must be 1")
        yield rule(xp.linalg.eigvalsh(matrix) >= -_SLACK * matrix.shape[-1], definite)


def lower_root(matrix: Array) -> Array:
    """Cholesky's factor, with a column of zeros where LAPACK's would fail on a zero pivot."""
    position = jnp.arange(len(matrix))
    negligible = 4 * len(matrix) * jnp.finfo(matrix.dtype).eps

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        is_free = rest[index, index] > negligible
        pivot = jnp.sqrt(jnp.where(is_free, rest[index, index], 1.0))
        column = jnp.where(is_free & (position >= index), rest[index] / pivot, 0.0)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, matrix, position)[1].T

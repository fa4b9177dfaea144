"""A triangular root of a correlation matrix, which may be singular or a little indefinite."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import matmul

_GROWTH = 8


@jax.custom_jvp
def lower_root(matrix: Array, slack: Any) -> tuple[Array, Array]:
    """L with LL' = (matrix + s I) / (1 + s), and s: L is NaN if no s up to `slack` gives that.

    The shift s is 0 wherever Cholesky's factor gives the matrix back, with a column of zeros for
    each variable that earlier ones determine. Near a singular matrix that factor can be far off,
    but it never is for a definite one. Unlike pivoting, a shift also mends a matrix that rounding
    has made indefinite, and keeps the order of the variables.
    """
    negligible = _negligible(matrix)
    most = jnp.asarray(slack + 4 * negligible, matrix.dtype)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last = state[1]
        shift = jnp.where(last < 0, 0, jnp.clip(_GROWTH * last, 2 * negligible, most))
        shifted = _shifted(matrix, shift)
        root = _cholesky(shifted)
        fits = jnp.all(abs(matmul(root, root.T) - shifted) <= 2 * negligible)
        return root, shift, fits

    start = jnp.zeros_like(matrix), -jnp.ones((), matrix.dtype), jnp.array(False)
    root, shift, fits = jax.lax.while_loop(lambda s: ~s[2] & (s[1] < most), attempt, start)
    return jnp.where(fits, root, jnp.nan), shift


@lower_root.defjvp
def _lower_root_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Any, Any]:
    root, shift = lower_root(*primals)
    _, slope = jax.jvp(lambda matrix: _cholesky(_shifted(matrix, shift)), primals[:1], tangents[:1])
    return (root, shift), (slope, jnp.zeros_like(shift))


def is_singular(root: Array, shift: Array) -> Array:
    """Whether the matrix lies on the edge of the valid ones, where a root has no derivative."""
    return jnp.any(shift > 0) | ~jnp.all(jnp.diagonal(root, axis1=-2, axis2=-1) > 0)


@jax.custom_jvp
def zero_without_derivative(matrix: Array, singular: Array) -> Array:
    """Zeros like `matrix`, whose derivatives in it are NaN if it is `singular`."""
    return jnp.zeros_like(matrix)


@zero_without_derivative.defjvp
def _zero_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    return zero_without_derivative(*primals), jnp.where(primals[1], jnp.nan, 0.0) * tangents[0]


def _negligible(matrix: Array) -> float:
    return 4 * math.sqrt(len(matrix)) * float(jnp.finfo(matrix.dtype).eps)


def _shifted(matrix: Array, shift: Array) -> Array:
    return (matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)) / (1 + shift)


def _cholesky(matrix: Array) -> Array:
    """By hand, since LAPACK's fails on a zero pivot."""
    position = jnp.arange(len(matrix))

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        is_free = rest[index, index] > _negligible(matrix)
        pivot = jnp.sqrt(jnp.where(is_free, rest[index, index], 1.0))
        column = jnp.where(is_free & (position >= index), rest[index] / pivot, 0.0)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, matrix, position)[1].T

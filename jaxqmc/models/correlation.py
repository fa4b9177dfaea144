"""Correlation matrices: their checks, and a root that allows singular ones."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, is_traced
from jaxqmc._math.cholesky import is_singular, lower_root, zero_without_derivative

_SLACK = 1e-6  # Enough for a matrix that has been through float32.


def as_matrix(correlation: Any, assets: int) -> Array:
    """Return the correlation as a matrix. None is independence; one number serves every pair."""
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
        if xp is np:
            yield rule(np.linalg.eigvalsh(matrix) >= -_SLACK * matrix.shape[-1], definite)
        else:  # Check the root itself, since a payoff's comparisons would swallow its NaN.
            root_of = jnp.vectorize(correlation_root, signature="(n,n)->(n,n)")
            yield rule(jnp.isfinite(root_of(as_matrix(matrix, assets))), definite)


@jax.jit  # Traced once, however many times a program asks for it.
def correlation_root(correlation: Array, overlap: Array | None = None, blur: Any = 0.0) -> Array:
    """Return a lower triangular root of a valid correlation, or NaN for one far from valid.

    Args:
        correlation: Shape (assets, assets). Where it is singular, derivatives in it are NaN.
        overlap: An entrywise factor on the correlation for each step, shape (steps, assets,
            assets). The result then has a root for each step.
        blur: How far rounding may have moved the entries of `overlap`.
    """
    slack = len(correlation) * (2 * _SLACK + blur)
    if overlap is None:
        root, shift = lower_root(correlation, slack)
    else:
        root, shift = jax.vmap(lambda each: lower_root(correlation * each, slack))(overlap)
    return root + jnp.broadcast_to(
        zero_without_derivative(correlation, is_singular(root, shift)), root.shape
    )

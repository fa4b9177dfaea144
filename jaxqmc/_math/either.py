"""Loops and solvers for code that runs in NumPy on known numbers, and in JAX on traced ones.

Small set-up work takes far less time in NumPy than it does to compile. `xp` is the array module.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._math.numerics import matmul

State = TypeVar("State")


def dot(a: Any, b: Any, xp: Any) -> Any:
    return a @ b if xp is np else matmul(a, b)


def scan(step: Callable[[Any, Any], tuple[Any, Any]], state: Any, rows: tuple, xp: Any) -> Any:
    """`jax.lax.scan` over a tuple of arrays, for a step whose output is one array or None."""
    if xp is not np:
        return jax.lax.scan(step, state, rows)
    outputs = []
    for row in zip(*rows, strict=True):
        state, output = step(state, row)
        outputs.append(output)
    return state, None if output is None else np.array(outputs)


def while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], state: State, xp: Any
) -> State:
    if xp is not np:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def positive_solve(matrix: Any, vector: Any, xp: Any) -> Any:
    """Solve a positive definite system. Any other gives NaN."""
    if xp is not np:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), vector)
    from scipy.linalg.lapack import dposv

    _, solution, failed = dposv(matrix, vector)
    return np.nan * vector if failed else solution


def tridiagonal_solver(diagonal: Any, beside: Any, xp: Any) -> Callable[[Any], Any]:
    """Return a function that solves a positive definite tridiagonal system along the last axis."""
    if xp is np:
        from scipy.linalg.lapack import dpttrf, dpttrs

        pivots, multipliers, _ = dpttrf(diagonal, beside)

    def solve(rows: Any) -> Any:
        columns = rows.reshape(-1, len(diagonal)).T
        if xp is np:
            return dpttrs(pivots, multipliers, columns)[0].T.reshape(rows.shape)
        bands = jnp.pad(beside, (1, 0)), diagonal, jnp.pad(beside, (0, 1))
        return jax.lax.linalg.tridiagonal_solve(*bands, columns).T.reshape(rows.shape)

    return solve

"""Row operations and size checks that the transforms share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import bad_argument, is_traced, refuse_dates
from jaxqmc._math.numerics import along_leading, contract_leading


def like(values: Any, x: Array) -> Array:
    """`values` in the floating type of `x`, so that a table never changes the precision."""
    return jnp.asarray(values, dtype=jnp.result_type(x, 1.0))


def scale_rows(weights: Any, x: Array) -> Array:
    return along_leading(like(weights, x), x) * x


def multiply(matrix: Any, x: Array) -> Array:
    return contract_leading(like(matrix, x), x)


def take_rows(x: Array, rows: Any) -> Array:
    """`x[rows]`, for rows known to be in range."""
    if isinstance(rows, np.ndarray) and np.array_equal(rows, np.arange(len(x))):
        return x
    return jnp.asarray(x).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def check_size(owner: Any, x: Array, n: int) -> None:
    if len(x) != n:
        name = type(owner).__name__
        raise bad_argument("n", len(x), f"this {name} has size {n}, so use x of shape ({n}, ...)")


def exponent_of(owner: Any, x: Array, base: int, instead: str) -> int:
    """The L for which x has base^L rows."""
    exponent = 0
    while base**exponent < len(x):
        exponent += 1
    if base**exponent != len(x):
        needs = f"{type(owner).__name__} needs a power of {base}"
        raise bad_argument("n", len(x), f"{needs}, so use n={base**exponent}, or use {instead}")
    return exponent


def as_order(name: str, value: Any) -> tuple[int, ...]:
    """A permutation of 0..n-1 as a tuple."""
    order = _as_vector(value)
    if order is None or not np.array_equal(np.sort(order), np.arange(len(order))):
        raise bad_argument(name, value, "list each of 0, ..., n - 1 once, as fixed numbers")
    return tuple(order.astype(int).tolist())


def as_times(name: str, value: Any) -> tuple[float, ...]:
    """Increasing positive dates as a tuple."""
    refuse_dates(name, value)
    times = _as_vector(value)
    if times is None or not np.all(np.isfinite(times)) or np.any(np.diff(times, prepend=0) <= 0):
        raise bad_argument(name, value, "use a fixed sequence of dates, above 0 and increasing")
    return tuple(times.tolist())


def _as_vector(value: Any) -> np.ndarray | None:
    if not isinstance(value, tuple) and is_traced(value):
        return None
    try:
        vector = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return None
    return vector if vector.ndim == 1 and vector.size else None

"""Brownian paths from standard normals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_numbers, bad_argument, enforce, is_traced
from jaxqmc._math.cholesky import is_singular, lower_root, zero_without_derivative
from jaxqmc._math.numerics import matmul, running_sum, safe_divide, safe_sqrt
from jaxqmc.transforms._arrays import as_times, like, multiply, scale_rows, take_rows
from jaxqmc.transforms.base import Forward, Target
from jaxqmc.transforms.custom import as_transform
from jaxqmc.transforms.validity import validity_of


def brownian_path(
    x: Any,
    times: Any,
    transform: Any = Forward(),  # noqa: B008 (frozen)
    *,
    covariance: Any = None,
) -> Array:
    """Build Brownian paths on the dates `times` from the standard normals `x`.

    The path is W(t_j) = sum over i <= j of sqrt(t_i - t_{i-1}) (Ux)_i.

    Args:
        x: Standard normals, shape (n, ...), or (n * d, ...) for d correlated motions.
        times: The n dates, above 0 and increasing. They shape the computation: not traced.
        transform: U, which is fitted to the dates: a transform, an orthogonal matrix, or an
            orthogonal function of one vector.
        covariance: Cov W(1), shape (d, d), which may be singular. `PCA()` then orders the
            components of all d paths together, by their variance.

    Returns:
        Shape (n, ...), or (n, d, ...) with a `covariance`.

    >>> from jaxqmc.transforms import BrownianBridge
    >>> brownian_path([2, 0, 0], [1, 3, 4], BrownianBridge()).round(4).tolist()
    [1.0, 3.0, 4.0]
    """
    times = as_times("times", times)
    if covariance is None:
        root, target = None, Target(times)
    else:
        root = _covariance_root(covariance)
        target = Target(times, len(root), matmul(root.T, root))
    x = _as_rows("x", x, target.dim)
    transform = as_transform(transform)
    fitted = transform.fit(target)
    z, validity = fitted.apply(x), validity_of(transform, fitted, target.dim)
    if validity is not None:
        z *= like(validity, z)
    if root is not None:
        z = z.reshape(len(times), len(root), *x.shape[1:])
        z = multiply(root, z.swapaxes(0, 1)).swapaxes(0, 1)
    return running_sum(scale_rows(np.sqrt(np.diff(times, prepend=0)), z))


def interpolate_bridge(path: Any, x: Any, times: Any, horizon: float | None = None) -> Array:
    """Draw a Brownian path on any `times`, given its values on an evenly spaced grid.

    It costs O(m + n) for m nodes and n dates. A cell of the grid may hold any number of dates. They
    are drawn from left to right, each given the one before it and the end of the cell (Leobacher
    2012, Section 2.3).

    Args:
        path: W at horizon / m, 2 horizon / m, ..., horizon; shape (m, ...).
        x: Standard normals independent of `path`, one for each date; shape (n, ...). A date on
            the grid ignores its normal.
        times: The n dates, above 0 and increasing. They shape the computation: not traced.
        horizon: The end of the grid, no earlier than the last date. None stands for that date.

    Returns:
        Shape (n, ...).

    >>> interpolate_bridge([2, 6], [0, 0, 0], [0.25, 0.75, 1.0]).round(4).tolist()
    [1.0, 4.0, 6.0]
    """
    t = np.array(as_times("times", times))
    end = t[-1] if horizon is None else as_numbers("horizon", horizon)
    if is_traced(end) or np.ndim(end) != 0 or not t[-1] <= end < np.inf:
        raise bad_argument("horizon", horizon, f"use a fixed number of at least {t[-1]}")
    path, x = _as_rows("path", path), _as_rows("x", x, len(t))
    if path.shape[1:] != x.shape[1:]:
        raise bad_argument("x.shape", x.shape, f"match the path: use {(len(t), *path.shape[1:])}")

    grid = np.linspace(0, float(end), len(path) + 1)
    cell = np.searchsorted(grid, t) - 1
    left, right = grid[cell], grid[cell + 1]
    previous = np.maximum(np.append(0, t[:-1]), left)
    remains = (right - t) / (right - previous)

    def advance(bridge: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, noise = step
        return (kept * bridge + noise,) * 2

    steps = like(remains * (previous > left), x), scale_rows(np.sqrt(remains * (t - previous)), x)
    bridge = jax.lax.scan(advance, jnp.zeros_like(x[0]), steps)[1]
    path = jnp.concatenate([jnp.zeros_like(path[:1]), path])
    share = (t - left) / (right - left)
    from_left = scale_rows(1 - share, take_rows(path, cell))
    return from_left + scale_rows(share, take_rows(path, cell + 1)) + bridge


def _as_rows(name: str, value: Any, rows: int | None = None) -> Array:
    array = jnp.asarray(value)
    if array.ndim == 0 or len(array) == 0 or rows not in (None, len(array)):
        raise bad_argument(f"{name}.shape", array.shape, f"use shape ({rows or 'm'}, ...)")
    return like(array, array)


def _covariance_root(covariance: Any) -> Array:
    """The Cholesky factor, with a zero column for each variable that earlier ones determine."""
    matrix = as_numbers("covariance", covariance)
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise bad_argument("covariance", covariance, "use a square matrix")
    single = getattr(covariance, "dtype", None) == np.float32
    eps = jnp.finfo(np.float32 if single else jnp.result_type(float)).eps
    rounding = 16 * len(matrix) * float(eps)

    xp: Any = jnp if is_traced(matrix) else np
    fixed = jax.lax.stop_gradient(matrix) if is_traced(matrix) else np.asarray(matrix)
    slack = rounding * abs(fixed).max()
    symmetric = xp.all(abs(fixed - fixed.T) <= slack)
    enforce([Rule("covariance", covariance, symmetric, "use a finite, symmetric matrix")])
    definite = xp.linalg.eigvalsh(fixed)[0] >= -slack
    enforce([Rule("covariance", covariance, definite, "use a positive semi-definite matrix")])

    matrix = jnp.asarray(matrix, dtype=float)
    deviations = safe_sqrt(jnp.diagonal(matrix))
    products = jnp.outer(deviations, deviations)
    correlation = safe_divide((matrix + matrix.T) / 2, products, jnp.eye(len(matrix)))
    # The slack that the checks above allow weighs most on the least variance.
    root, shift = lower_root(correlation, 2 * safe_divide(slack, products).max())
    root += zero_without_derivative(matrix, is_singular(root, shift))
    return deviations[:, None] * root * jnp.where(symmetric & definite, 1.0, jnp.nan)

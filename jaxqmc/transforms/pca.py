"""Principal components of Brownian motion, for one factor or several."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import array_module, as_count, bad_argument, is_traced
from jaxqmc._core.pytree import static
from jaxqmc._math.numerics import matmul
from jaxqmc.transforms._arrays import as_times, check_size, like, multiply, scale_rows, take_rows
from jaxqmc.transforms._fft import DENSE_LIMIT, sinusoid_sum
from jaxqmc.transforms.base import Forward, Target, Transform
from jaxqmc.transforms.combinators import Kronecker
from jaxqmc.transforms.custom import MOST_DENSE_STEPS, Dense

MAX_UNEVEN_DATES = 4096
# Up to here a full eigendecomposition takes less time than importing SciPy's tridiagonal one.
_SMALL_EIGENPROBLEM = 512


class PCA(Transform):
    """The principal component construction of a Brownian path.

    Coordinate k drives the k-th principal component of (W(t_1), ..., W(t_n)). On evenly spaced
    dates, U[j, k] = 2 / sqrt(2n + 1) cos((2j - 1)(2k - 1) pi / (4n + 2)) for j, k = 1..n (Leobacher
    2012, Theorem 2.1), which costs O(n log n) for any n. On uneven dates U is a dense matrix, which
    costs O(n^2) and is limited to 4,096 dates. The first column is positive.

    Attributes:
        times: The n dates, above 0 and increasing. None stands for even dates, of any number.

    >>> [round(value, 4) for value in PCA()([1, 0]).tolist()]
    [0.8507, 0.5257]
    """

    times: Sequence[float] | None = static(default=None)

    def _normalize(self) -> None:
        if self.times is None:
            return
        times = as_times("times", self.times)
        if len(times) > MAX_UNEVEN_DATES and not _is_even(times):
            remedy = f"PCA takes at most {MAX_UNEVEN_DATES} uneven dates, so use BrownianBridge()"
            raise bad_argument("times", times, remedy)
        self._set(times=times)

    def apply(self, x: Array) -> Array:
        matrix = self._uneven_matrix(x)
        return _even_pca(x) if matrix is None else multiply(matrix, x)

    def transpose(self, x: Array) -> Array:
        matrix = self._uneven_matrix(x)
        return _even_pca(x) if matrix is None else multiply(matrix.T, x)

    def apply_to_rows(self, x: Array) -> Array:
        n = x.shape[1]
        matrix = self._uneven_matrix(x.T)
        if matrix is None and n > DENSE_LIMIT:
            return super().apply_to_rows(x)
        matrix = _even_components(range(n), n)[1] if matrix is None else matrix
        return matmul(x, like(matrix.T, x))

    @property
    def most_padded_steps(self) -> float:
        return MOST_DENSE_STEPS

    def fit(self, target: Target) -> Transform:
        """PCA on the target's dates and factors, in order of decreasing variance."""
        variances = None
        if target.lengths is None:
            in_time: Transform = PCA(target.times)
        else:
            variances, in_time = _from_lengths(target.lengths)
        if target.factors == 1:
            return in_time
        if target.factor_gram is None:
            return Kronecker((in_time, Forward()), (len(target.times), target.factors))
        if variances is None:
            variances = _variances(as_times("times", target.times))
        vectors, order = _rank_products(target, variances)
        return FactorPCA(in_time, vectors, order, order.argsort())

    def _uneven_matrix(self, x: Array) -> np.ndarray | None:
        if self.times is None:
            return None
        check_size(self, x, len(self.times))
        return None if _is_even(self.times) else _uneven_components(self.times, len(x))[1]


class FactorPCA(Transform):
    """kron(`in_time`, `vectors`) with its columns in `order`, whose inverse is `rank`."""

    in_time: Transform
    vectors: Array
    order: Array
    rank: Array

    def apply(self, x: Array) -> Array:
        check_size(self, x, len(self.order))
        grid = self.in_time.apply(self._by_step(take_rows(x, self.rank)))
        return multiply(self.vectors, grid.swapaxes(0, 1)).swapaxes(0, 1).reshape(x.shape)

    def transpose(self, x: Array) -> Array:
        check_size(self, x, len(self.order))
        grid = multiply(self.vectors.T, self._by_step(x).swapaxes(0, 1)).swapaxes(0, 1)
        return take_rows(self.in_time.transpose(grid).reshape(x.shape), self.order)

    def _by_step(self, x: Array) -> Array:
        factors = len(self.vectors)
        return x.reshape(len(x) // factors, factors, *x.shape[1:])


def leading_components(target: Target, k: int) -> Array:
    """Return the first `k` columns of `PCA().fit(target)`, of shape (target.dim, k).

    It costs O(dim k) and, unlike `PCA`, accepts any number of uneven dates. If the target gives its
    steps' `lengths` as data, the columns are approximate unless those lengths are equal.

    >>> [round(value, 4) for value in leading_components(Target((1.0, 2.0)), 1)[:, 0].tolist()]
    [0.8507, 0.5257]
    """
    k = as_count("k", k, least=0, most=target.dim)
    if k == 0:
        return jnp.zeros((target.dim, 0))
    count = min(k, len(target.times))
    if target.lengths is None:
        times = as_times("times", target.times)
        components = _even_components if _is_even(times) else _uneven_components
        variances, in_time = components(times, count)
    else:
        variances, in_time = _near_components(target.lengths, count)
    vectors, order = _rank_products(target, variances)
    component, factor = order[:k] // target.factors, order[:k] % target.factors
    xp = array_module(order, in_time)
    columns = xp.asarray(in_time)[:, None, component] * vectors[:, factor][None]
    return jnp.asarray(columns.reshape(target.dim, k), dtype=float)


def _is_even(times: Sequence[float]) -> bool:
    # Loose enough for dates rounded to float32. U is orthogonal either way.
    even = np.arange(1, len(times) + 1) / len(times)
    return bool(np.abs(np.asarray(times) / times[-1] - even).max() < 2e-7)


def _even_pca(x: Array) -> Array:
    """Reversing both indices turns the symmetric U into a real sine sum of period 2n + 1."""
    n = len(x)
    signs = (-1.0) ** np.arange(n)
    scale = (-1) ** (n - 1) * 2 / np.sqrt(2 * n + 1)
    y = sinusoid_sum(scale_rows(signs, x[::-1]), 2 * n + 1, (1, 1), np.pi / 2, scale)
    return scale_rows(signs, y)[::-1]


def _variances(times: tuple[float, ...]) -> np.ndarray:
    n = len(times)
    return _even_variances(n) if _is_even(times) else _uneven_components(times, n)[0]


def _even_variances(n: int) -> np.ndarray:
    return np.sin(np.arange(1, 2 * n, 2) * np.pi / (4 * n + 2)) ** -2


def _even_components(times: Sequence[float], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading variances, up to a common factor, and the matching columns of U."""
    n = len(times)
    odd = np.arange(1, 2 * n, 2)
    angles = np.outer(odd, odd[:count]) * np.pi / (4 * n + 2)
    return _even_variances(n)[:count], 2 / np.sqrt(2 * n + 1) * np.cos(angles)


def _from_lengths(lengths: Array) -> tuple[Any, Transform]:
    """All the variances and U, by diagonalising S'S. The padding comes last."""
    steps, roots = np.arange(len(lengths)), jnp.sqrt(lengths)
    moments = jnp.outer(roots, roots) * (jnp.sum(lengths > 0) - np.maximum.outer(steps, steps))
    negated, columns = jnp.linalg.eigh(jnp.diag(1.0 * (lengths == 0)) - moments)
    return jnp.maximum(-negated, 0), Dense(columns * jnp.where(columns[:1] < 0, -1, 1))


def _near_components(lengths: Array, count: int) -> tuple[Any, Any]:
    """The shocks that best explain the even grid's components of the path, on the real steps."""
    n, odd = jnp.sum(lengths > 0), np.arange(1.0, 2 * len(lengths), 2)
    angle, exists = np.pi / (4 * n + 2), np.arange(count) < n
    columns = jnp.sqrt(lengths)[:, None] * jnp.cos(np.outer(odd, odd[:count]) * angle)
    columns = jnp.where(exists[None], columns / jnp.linalg.norm(columns, axis=0)[None], 0)
    return jnp.where(exists, jnp.sin(odd[:count] * angle) ** -2, 0), columns


@functools.lru_cache(maxsize=16)
def _uneven_components(times: tuple[float, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    """As `_even_components`. With W = SZ, U diagonalises S'S, whose inverse is tridiagonal."""
    n = len(times)
    steps = np.diff(times, prepend=0) / times[-1]
    diagonal = np.where(np.arange(n) == 0, 1, 2) / steps
    beside = -1 / np.sqrt(steps[1:] * steps[:-1])
    if n <= _SMALL_EIGENPROBLEM:
        precisions, columns = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    else:
        from scipy.linalg import eigh_tridiagonal

        select = "a" if count == n else "i"
        precisions, columns = eigh_tridiagonal(
            diagonal, beside, select=select, select_range=(0, count - 1)
        )
    columns = columns[:, :count]
    # A column can be all rounding error at first, so its first sizeable entry sets the sign.
    first = np.argmax(np.abs(columns) > 1e-6, axis=0)
    # No variance exceeds their sum, which is at most n.
    variances = 1 / np.maximum(precisions[:count], 1 / n)
    return variances, columns * np.sign(columns[first, np.arange(count)])


def _rank_products(target: Target, variances: Any) -> tuple[Any, Any]:
    """The factors' eigenvectors, and the pairs component * factors + factor by falling variance.

    A concrete Gram matrix is decomposed by NumPy, which leaves nothing to compile.
    """
    gram: Any = target.factor_gram
    factors = target.factors
    if gram is None or factors == 1:
        return np.eye(factors), np.arange(len(variances) * factors)
    if np.shape(gram) != (factors, factors):
        raise bad_argument("factor_gram", gram, f"use a matrix of shape ({factors}, {factors})")
    xp = array_module(gram, variances)
    # Eigenvectors have no derivative at a repeated eigenvalue, and no average depends on them.
    gram = jax.lax.stop_gradient(gram) if is_traced(gram) else np.asarray(gram, dtype=float)
    negated, vectors = xp.linalg.eigh(-gram)
    # Unequal weights, as a symmetric Gram matrix has eigenvectors that sum to 0.
    tilt = xp.asarray(1 + 1 / np.sqrt(np.arange(2, factors + 2)))
    vectors = vectors * xp.where((tilt[:, None] * vectors).sum(axis=0) < 0, -1, 1)[None]
    products = xp.asarray(variances)[:, None] * xp.minimum(negated, 0)[None]
    return vectors, xp.argsort(products.ravel(), stable=True)

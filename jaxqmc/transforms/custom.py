"""A user's own matrix or function as a transform."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_numbers, bad_argument, is_traced
from jaxqmc._core.pytree import static
from jaxqmc._math.numerics import matmul
from jaxqmc.transforms._arrays import check_size, like, multiply
from jaxqmc.transforms.base import Transform

MOST_DENSE_STEPS = 256
"""Up to here, a matrix made from dates that are data is about as quick as a fast transform."""


class Dense(Transform):
    """Multiplication by an orthogonal `matrix` of shape (n, n), in O(n^2).

    U'U must be the identity to within the rounding of the matrix's own type. The entries are a
    differentiable leaf, kept as `.entries`, since `.matrix(n)` is a method of every transform.

    >>> Dense([[0, -1], [1, 0]])([1, 2]).tolist()
    [-2.0, 1.0]
    """

    entries: Any

    def __init__(self, matrix: Any) -> None:
        entries = as_numbers("matrix", matrix)
        shape = np.shape(entries)
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise bad_argument("matrix", matrix, f"use a square matrix, not one of shape {shape}")
        # Widening would hide the precision at which the matrix is orthogonal.
        single = isinstance(matrix, np.ndarray) and matrix.dtype == np.float32
        self._set(entries=matrix.copy() if single else entries)
        self.__post_init__()

    def rules(self) -> Iterator[Rule]:
        u = self.entries
        if not is_traced(u):
            error = abs(np.asarray(u).T @ np.asarray(u) - np.eye(len(u), dtype=u.dtype)).max()
        else:  # This runs on every call, so it takes U'U on a few orthonormal vectors alone.
            probes = np.random.default_rng(0).standard_normal((len(u), min(len(u), 16)))
            probes = np.linalg.qr(probes)[0].astype(u.dtype)
            # Up to 16 dimensions, the 4 lets through all that the check above does.
            error = abs(matmul(u.T, matmul(u, probes)) - probes).max() / 4
        tolerance = float(jnp.finfo(u.dtype).eps) ** 0.6
        remedy = "use an orthogonal matrix, such as the Q of its QR decomposition"
        yield Rule("matrix", u, error <= tolerance, remedy)

    def apply(self, x: Array) -> Array:
        check_size(self, x, len(self.entries))
        return multiply(self.entries, x)

    def transpose(self, x: Array) -> Array:
        check_size(self, x, len(self.entries))
        return multiply(self.entries.T, x)


class FromFunction(Transform):
    """A function of one vector, which must be linear and orthogonal."""

    function: Callable[[Array], Array] = static()

    def apply(self, x: Array) -> Array:
        columns = like(x, x).reshape(len(x), -1)
        return jax.vmap(self._of_vector, in_axes=1, out_axes=1)(columns).reshape(x.shape)

    def transpose(self, x: Array) -> Array:
        x = like(x, x)
        return jax.linear_transpose(self.apply, x)(x)[0]

    def _of_vector(self, x: Array) -> Array:
        y = like(self.function(x), x)
        if y.shape != x.shape:
            remedy = f"return a vector of the shape given, {x.shape}, not {y.shape}"
            raise bad_argument("transform", self.function, remedy)
        return y


def as_transform(value: Any) -> Transform:
    """A transform, an orthogonal matrix or a function of one vector, as a transform."""
    if isinstance(value, Transform):
        return value
    if isinstance(value, type) and issubclass(value, Transform):
        raise bad_argument("transform", value, f"use an instance, as in {value.__name__}()")
    if callable(value):
        return FromFunction(value)
    if isinstance(value, np.ndarray | jax.Array | list | tuple):
        try:
            return Dense(value)
        except ValueError as error:
            remedy = "use a square orthogonal matrix, a Transform or a function of one vector"
            raise bad_argument("transform", value, remedy) from error
    remedy = "use a Transform such as PCA(), an orthogonal matrix or a function of one vector"
    raise bad_argument("transform", value, remedy)

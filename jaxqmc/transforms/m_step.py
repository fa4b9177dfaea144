"""Constructions that take m steps at a time (Leobacher 2012, Sections 2.4 and 2.5)."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_count, bad_argument
from jaxqmc._core.pytree import static
from jaxqmc.transforms._arrays import exponent_of
from jaxqmc.transforms.base import Forward, Transform
from jaxqmc.transforms.combinators import AlongTime, Kronecker
from jaxqmc.transforms.custom import as_transform
from jaxqmc.transforms.fourier import DCT
from jaxqmc.transforms.pca import PCA


class MStepForward(AlongTime):
    """A construction that advances `m` steps at a time, and builds each group of steps by `inner`.

    U = diag(inner, ..., inner), for n a multiple of m. It costs n / m times as much as `inner`.

    >>> MStepForward(2, DCT(3))([2**0.5, 0, 0, 2**0.5]).round(4).tolist()
    [1.0, 1.0, 1.0, -1.0]
    """

    m: int = static()
    inner: Transform = PCA()

    def _normalize(self) -> None:
        self._set(m=as_count("m", self.m), inner=as_transform(self.inner))

    def apply(self, x: Array) -> Array:
        return self._leaps(x).apply(x)

    def transpose(self, x: Array) -> Array:
        return self._leaps(x).transpose(x)

    def _leaps(self, x: Array) -> Transform:
        if len(x) % self.m:
            raise bad_argument("m", self.m, f"use a divisor of n={len(x)}")
        return Kronecker((Forward(), self.inner), (len(x) // self.m, self.m))


class MStepBridge(AlongTime):
    """A bridge that cuts each interval into `m` even parts at once, for n a power of m.

    Coordinate 0 fixes the end. Then each interval, level by level and from left to right, takes
    m - 1 coordinates, which drive the principal components of its discrete bridge. Any other
    factorisation of the bridge's covariance is a choice of `inner`, a transform of size m - 1
    that acts on those coordinates first. O(n) for a fixed m; m = 2 is the `BrownianBridge`.

    >>> MStepBridge(3)([3, 0, 0, 0, 0, 0, 0, 0, 0]).round(4).tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
    """

    m: int = static()
    inner: Transform = Forward()

    def _normalize(self) -> None:
        self._set(m=as_count("m", self.m, least=2), inner=as_transform(self.inner))

    def apply(self, x: Array) -> Array:
        m, batch = self.m, x.shape[1:]
        z = x[:1]
        for level in range(exponent_of(self, x, m, "BrownianBridge()")):
            count = m**level
            normals = x[count : m * count].reshape(count, m - 1, *batch).swapaxes(0, 1)
            # DCT-III has a constant first column, and the bridge's components as the others.
            parts = DCT(3).apply(jnp.concatenate([z[None], self.inner.apply(normals)]))
            z = parts.swapaxes(0, 1).reshape(m * count, *batch)
        return z

    def transpose(self, x: Array) -> Array:
        m, batch = self.m, x.shape[1:]
        pieces = []
        for level in reversed(range(exponent_of(self, x, m, "BrownianBridge()"))):
            count = m**level
            parts = DCT(3).transpose(x.reshape(count, m, *batch).swapaxes(0, 1))
            x, normals = parts[0], self.inner.transpose(parts[1:])
            pieces.append(normals.swapaxes(0, 1).reshape(count * (m - 1), *batch))
        return jnp.concatenate([x, *reversed(pieces)])

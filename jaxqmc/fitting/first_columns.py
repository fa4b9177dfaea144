"""A fast stand-in for a slow transform."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_count
from jaxqmc._core.pytree import static
from jaxqmc.transforms import Target, Transform
from jaxqmc.transforms.custom import as_transform
from jaxqmc.transforms.householder import with_leading_columns


class FirstColumns(Transform):
    """A fast transform that has the same first `columns` columns as a slow transform or matrix.

    With k columns it is a product of k reflections, and costs O(nk). The leading coordinates carry
    most of the variance, so little is lost by changing the other columns.

    >>> from jaxqmc.transforms import PCA
    >>> fast, exact = FirstColumns(PCA(), 2).matrix(6), PCA().matrix(6)
    >>> bool(jnp.allclose(fast[:, :2], exact[:, :2], atol=1e-5))
    True
    """

    transform: Transform
    columns: int = static()

    def _normalize(self) -> None:
        self._set(transform=as_transform(self.transform), columns=as_count("columns", self.columns))

    def apply(self, x: Array) -> Array:
        return self._reflections(self.transform, len(x)).apply(x)

    def transpose(self, x: Array) -> Array:
        return self._reflections(self.transform, len(x)).transpose(x)

    def fit(self, target: Target) -> Transform:
        return self._reflections(self.transform.fit(target), target.dim)

    def _reflections(self, transform: Transform, dim: int) -> Transform:
        return with_leading_columns(transform.apply(jnp.eye(dim, min(self.columns, dim))).T)

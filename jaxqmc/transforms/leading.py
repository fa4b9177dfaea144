"""Reflections that mix only the first few coordinates."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import matmul
from jaxqmc.transforms.base import Forward, Target, Transform
from jaxqmc.transforms.householder import Householder


class LeadingReflections(Transform):
    """U = B diag(H_1 ... H_k, I): the base B, with its first m columns turned within their span.

    Only `vectors` has derivatives, and they are cheap: none passes back through B.

    Attributes:
        vectors: Those of the reflections, shape (k, m).
        base: The transform B.
    """

    vectors: Array = number()
    base: Transform = dataclasses.field(default_factory=Forward)

    def apply(self, x: Array) -> Array:
        return self._whole(len(x)).apply(x)

    def transpose(self, x: Array) -> Array:
        return self._whole(len(x)).transpose(x)

    def apply_to_rows(self, x: Array) -> Array:
        base, size = jax.lax.stop_gradient(self.base), self.vectors.shape[1]
        change = Householder(self.vectors).matrix(size) - jnp.eye(size)
        columns = base.apply_to_rows(jnp.eye(size, x.shape[1]))
        return base.apply_to_rows(x) + matmul(x[:, :size], matmul(change.T, columns))

    def fit(self, target: Target) -> Transform:
        return self._whole(target.dim).fit(target)

    def _whole(self, dim: int) -> Householder:
        """The same map as one product, which takes in the base's own reflections."""
        base, size = jax.lax.stop_gradient(self.base), self.vectors.shape[1]
        if dim < size or (isinstance(base, Householder) and dim != base.vectors.shape[1]):
            remedy = "these reflections were built for another n; build them again for this one"
            raise bad_argument("n", dim, remedy)
        vectors = jnp.pad(self.vectors, [(0, 0), (0, dim - size)])
        if isinstance(base, Householder):
            return Householder(jnp.concatenate([base.vectors, vectors]), base.base)
        return Householder(vectors, base)

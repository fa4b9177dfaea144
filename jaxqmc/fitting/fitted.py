"""The base of transforms that are recipes: each becomes a map only when fitted to an integrand."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_count, bad_argument
from jaxqmc._core.pytree import static
from jaxqmc._tracing.regularity import Regularity, regularity_of
from jaxqmc.points.base import MAX_DIMENSION
from jaxqmc.transforms import Forward, Target, Transform
from jaxqmc.transforms.custom import as_transform
from jaxqmc.transforms.householder import with_leading_columns
from jaxqmc.transforms.pca import leading_components


class Fitted(Transform):
    """Reflections, on top of `base`, that make `directions(target)` the first coordinates.

    The path's leading principal components come next, as many as `components`.
    """

    base: Transform = dataclasses.field(default_factory=Forward)
    pilot: int = static(default=256, kw_only=True)
    components: int = static(default=0, kw_only=True)

    def _normalize(self) -> None:
        self._set(base=as_transform(self.base), pilot=as_count("pilot", self.pilot, 2, 2**20))
        self._set(components=as_count("components", self.components, least=0))

    def directions(self, target: Target) -> Array:
        """The directions that matter most, in order: shape (k, dim)."""
        raise NotImplementedError

    @property
    def most_padded_steps(self) -> float:
        return self.base.most_padded_steps

    def fit(self, target: Target) -> Transform:
        if target.dim == 1:
            return Forward()
        directions = self.directions(target)
        if target.leading is not None:
            directions = jnp.concatenate([target.leading, directions])
        if self.components:
            components = leading_components(target, min(self.components, target.dim))
            directions = jnp.concatenate([directions, components.T])
        directions = jax.lax.stop_gradient(jnp.nan_to_num(directions))
        if target.lengths is not None:  # A pilot's noise falls on the padding too.
            directions *= jnp.repeat(target.lengths > 0, target.factors)[None]
        return with_leading_columns(directions, self.base.fit(target))

    def apply(self, x: Array) -> Array:
        name = type(self).__name__
        raise TypeError(f"{name} has no matrix yet: give it to a method, or call fit(target).")

    def transpose(self, x: Array) -> Array:
        return self.apply(x)


def function_target(
    f: Callable[[Array], object], dim: int, key: Array | None = None, most_features: int = 4
) -> Target:
    """Make a `Target` from a function `f` of a vector of `dim` standard normals.

    If `f` has several outputs, they are the target's features. The first of them is the one that is
    tuned for and diagnosed.

    >>> function_target(lambda x: x.sum(), 8).dim
    8
    """
    dim = as_count("dim", dim, most=MAX_DIMENSION)
    if not callable(f):
        raise bad_argument("f", f, "use a function of one vector")

    def features(x: Array) -> Array:
        parts = [jnp.ravel(jnp.asarray(part, dtype=float)) for part in jax.tree.leaves(f(x))]
        return jnp.concatenate(parts)[:most_features]

    return Target(
        times=tuple(range(1, dim + 1)),
        integrand=lambda x: features(x)[0],
        features=features,
        jumps=regularity_of(f, jnp.zeros(dim)) == Regularity.JUMPS,
        key=key,
    )

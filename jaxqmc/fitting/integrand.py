"""A target in the form that compiled code takes: a pytree, with all of its normals."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.pytree import Module, static
from jaxqmc.estimators.blocks import block_shape
from jaxqmc.fitting.pilot import evaluate
from jaxqmc.points import Sobol
from jaxqmc.transforms import Target, Transform


class Integrand(Module):
    """A scalar `function` of `driving` normals that a transform turns, then `extra` that it leaves.

    Called on the driving normals alone, it takes the others for 0.
    """

    function: Partial
    driving: int = static()
    extra: int = static(default=0)
    jumps: bool = static(default=False)

    @property
    def dim(self) -> int:
        return self.driving + self.extra

    def __call__(self, x: Array) -> Array:
        return self.function(jnp.pad(x, (0, self.extra)))

    def normals(self, key: Array, count: int) -> Array:
        """The first `count` points of a scrambled Sobol' sequence: shape (count, dim)."""
        points, bits = Sobol(), max((count - 1).bit_length(), 1)
        block = points.blocks(key, self.dim, 1 << bits, bits)
        return points.to_normal(block(jnp.uint32(0))[:count])

    def turned(self, turn: Callable[[Array], Array], x: Array) -> Array:
        """The rows of `x`, with `turn` applied to their driving normals."""
        z = turn(x[:, : self.driving])
        return jnp.hstack([z, x[:, self.driving :]]) if self.extra else z

    def values(self, transform: Transform, x: Array) -> Array:
        """f(Ux) for each row of `x`."""
        return evaluate(self.function, self.turned(transform.apply_to_rows, x))

    def replicate_means(self, transform: Transform, keys: Array, samples: int) -> Array:
        """The average of f(Ux) over `samples` points, once for each key."""

        def means(keys: Array) -> Array:
            x = jax.vmap(lambda key: self.normals(key, samples))(keys)
            return self.values(transform, jax.lax.collapse(x, 0, 2)).reshape(-1, samples).mean(1)

        together = block_shape(self.dim, len(keys), samples).replicates
        return jax.lax.map(means, keys.reshape(-1, together, *keys.shape[1:])).ravel()


class PytreeTarget(Target):
    """A target that can be an argument of a compiled function."""

    integrand: Integrand


jax.tree_util.register_dataclass(
    PytreeTarget,
    data_fields=["factor_gram", "integrand", "features", "vectors", "leading", "key", "lengths"],
    meta_fields=["times", "factors", "jumps"],
)


def as_target(target: Any, key: Array | None = None) -> PytreeTarget:
    """`target` as a pytree, with `key` for its pilot runs if it has none of its own."""
    if not isinstance(target, Target) or target.integrand is None:
        remedy = "use function_target(f, dim) or target_of(model, contract)"
        raise bad_argument("target", target, remedy)
    fields = {field.name: getattr(target, field.name) for field in dataclasses.fields(target)}
    if not isinstance(target.integrand, Integrand):
        fields["integrand"] = Integrand(as_partial(target.integrand), target.dim, 0, target.jumps)
    if target.features is not None:
        fields["features"] = as_partial(target.features)
    return PytreeTarget(**{**fields, "key": key if target.key is None else target.key})


def as_partial(function: Callable[..., Any]) -> Partial:
    return function if isinstance(function, Partial) else Partial(function)

"""Transforms to be trained: each leaf is a free parameter, and they start where another stands."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_count
from jaxqmc._core.programs import run_compiled
from jaxqmc.estimators.sampling import as_key
from jaxqmc.fitting.choice import Choice
from jaxqmc.fitting.integrand import as_target
from jaxqmc.transforms import Butterfly, Compose, Forward, Householder, Target, Transform
from jaxqmc.transforms.custom import as_transform
from jaxqmc.transforms.frozen import frozen
from jaxqmc.transforms.householder import LowRankUpdate
from jaxqmc.transforms.leading import LeadingReflections


def trainable_reflections(
    target: Target, start: Any = None, count: int = 16, *, key: Array | None = None
) -> Householder:
    """Return a `Householder` transform that can be trained, and that begins as `start`.

    It equals `start` up to the signs of its columns, which do not matter. Its only leaf is
    `vectors`, of shape (k, dim), and training that can move the first k columns anywhere.

    Args:
        target: The integrand that `start` is fitted to.
        start: Any transform, such as `Regression(PCA())`. By default it is the identity.
        count: The number k of reflections, at most dim. The reflections of a fitted start become
            trainable too, so k is at least their number.
        key: The key for the start's pilot run, if it needs one and the target has no key.

    >>> from jaxqmc.fitting import Regression, function_target
    >>> target = function_target(lambda x: 3 * x[0] + 4 * x[1], 2, jax.random.key(0))
    >>> first = trainable_reflections(target, Regression()).matrix(2)[:, 0]
    >>> [round(abs(float(u)), 5) for u in first]
    [0.6, 0.8]
    """
    count = as_count("count", count)
    return reflections_on(fitted_start(target, start, key), target.dim, count)


def trainable_rotation(
    target: Target, start: Any = None, count: int = 8, *, key: Array | None = None
) -> LeadingReflections:
    """Return a trainable transform that rotates the first `count` columns of `start` in their span.

    Its only leaf is `vectors`, of shape (count, count), which is few enough parameters for a noisy
    objective. The other arguments are as for `trainable_reflections`.

    >>> from jaxqmc.fitting import function_target
    >>> trainable_rotation(function_target(jnp.sum, 64)).vectors.shape
    (8, 8)
    """
    count = as_count("count", count)
    return rotation_on(fitted_start(target, start, key), target.dim, count)


def trainable_butterfly(
    target: Target, start: Any = None, stages: int | None = None, *, key: Array | None = None
) -> Butterfly:
    """Return a `Butterfly` transform that can be trained, and that begins as `start`.

    Its only leaf is `angles`, of shape (stages, dim // 2). By default it has ceil(log2 dim) stages.
    The other arguments are as for `trainable_reflections`.

    >>> from jaxqmc.fitting import function_target
    >>> trainable_butterfly(function_target(jnp.sum, 8)).angles.shape
    (3, 4)
    """
    base = frozen(fitted_start(target, start, key))
    stages = max((target.dim - 1).bit_length(), 1) if stages is None else as_count("stages", stages)
    return Butterfly(jnp.zeros((stages, target.dim // 2)), base)


def fitted_start(target: Target, start: Any, key: Array | None) -> Transform:
    """`start`, fitted. Of a `Choice`, only the winner is kept."""
    target = as_target(target, None if key is None else as_key(key))
    fitted = run_compiled(_fit, Forward() if start is None else as_transform(start), target)
    while isinstance(fitted, Choice):
        fitted = fitted.candidates[int(fitted.index)]
    return fitted


def reflections_on(fitted: Transform, dim: int, count: int = 16) -> Householder:
    base, own = _split(fitted, dim)
    return Householder(_completed(own, min(max(count, len(own)), dim)), base)


def rotation_on(fitted: Transform, dim: int, count: int = 8) -> LeadingReflections:
    base, own = _split(fitted, dim)
    start = Householder(own, base) if len(own) else base
    return LeadingReflections(jnp.eye(min(count, dim)), start)


def _split(fitted: Transform, dim: int) -> tuple[Transform, Array]:
    """A base without leaves, and the vectors of any reflections that a fit has put on it."""
    if isinstance(fitted, Compose) and len(fitted.parts) == 2:
        base, update = fitted.parts
        if isinstance(update, LowRankUpdate):
            return frozen(base), update.left
    return frozen(fitted), jnp.zeros((0, dim))


def _fit(start: Transform, target: Target) -> Transform:
    return start.fit(target)


@functools.partial(jax.jit, static_argnames="count")
def _completed(vectors: Array, count: int) -> Array:
    """The vectors that are not 0, then axes: e_j only flips a sign, yet has a gradient."""
    kept = vectors[jnp.argsort(~vectors.any(axis=1), stable=True)][:count]
    kept = jnp.pad(kept, [(0, count - len(kept)), (0, 0)])
    return jnp.where(kept.any(axis=1, keepdims=True), kept, jnp.eye(count, kept.shape[1]))

"""What pilot runs reveal about a function. Their points are independent of the pricing points."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import matmul
from jaxqmc.points import Sobol
from jaxqmc.transforms import BrownianBridge, Target, Transform

_NUMBERS_AT_ONCE = 2**20
_SIGNIFICANT = 3.0  # Standard errors.


def pilot_points(target: Target, count: int) -> tuple[Array, Transform]:
    """Normals, (count, dim), that are even in the coarse features of the path; and their basis."""
    if target.key is None:
        raise ValueError("key=None is not valid: this fit draws a pilot run, so give a key.")
    basis = BrownianBridge().fit(dataclasses.replace(target, lengths=None))
    return basis.apply(Sobol().normal(target.key, count, target.dim).T).T, basis


def evaluate(function: Callable[[Array], Array], points: Array) -> Array:
    """`function` on each row of `points`, in bounded memory."""
    batch = 1 << (max(_NUMBERS_AT_ONCE // points.shape[1], 1).bit_length() - 1)
    if batch >= len(points):
        return jax.vmap(function)(points)
    return jax.lax.map(function, points, batch_size=batch)


def gradients(function: Callable[[Array], Array], points: Array) -> Array:
    """The Jacobian at each point, and 0 wherever there is none: a fit may be poor, but not fail."""
    try:
        return jnp.nan_to_num(evaluate(jax.jacrev(function), points), posinf=0.0, neginf=0.0)
    except (ValueError, NotImplementedError):  # Such as a while loop, which has no reverse mode.
        shape = jax.eval_shape(function, points[0]).shape
        return jnp.zeros((len(points), *shape, points.shape[1]))


def regression_vectors(target: Target, pilot: int) -> Array:
    """E[X h(X)] for each feature h, shape (k, dim), by the best means at hand.

    That is the closed form if there is one, and otherwise E[grad h(X)], which is the same for a
    continuous h (Stein's lemma). What jumps add to it is sampled, on eight times the points.
    """
    if target.vectors is not None:
        return target.vectors
    features = target.features or target.integrand
    if features is None:
        raise ValueError("This transform is fitted to an integrand: pass it to a method instead.")

    def vector_valued(x: Array) -> Array:
        return jnp.atleast_1d(features(x))

    points, basis = pilot_points(target, 8 * pilot if target.jumps else pilot)
    vectors = gradients(vector_valued, points[:pilot]).mean(axis=0)
    if not target.jumps:
        return vectors
    residuals = jnp.nan_to_num(evaluate(vector_valued, points)) - matmul(points, vectors.T)
    residuals -= residuals.mean(axis=0, keepdims=True)
    # Smooth vectors are sparse in the bridge's basis, where noise is not: keep what stands out.
    sampled = basis.transpose(matmul(points.T, residuals)) / len(points)
    noise = residuals.std(axis=0) / len(points) ** 0.5
    return (
        vectors + basis.apply(jnp.where(abs(sampled) > _SIGNIFICANT * noise[None], sampled, 0.0)).T
    )

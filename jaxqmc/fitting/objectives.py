"""Losses to minimise over transforms. Each is pure, and its gradient ignores the scale of f."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count
from jaxqmc._math.numerics import matmul, safe_divide
from jaxqmc.estimators.sampling import as_key
from jaxqmc.fitting.integrand import as_target
from jaxqmc.fitting.pilot import evaluate, gradients
from jaxqmc.points.normal import random_floats
from jaxqmc.transforms import Target, Transform

TURNED_COLUMNS = 12
_DISCOUNT = 0.8
_COORDINATES = 16  # By here the discount has left 4%.


def weighted_dimension(
    transform: Transform, target: Target, key: Array, *, samples: int = 256
) -> Array:
    """Return a loss that is low if the integrand depends mostly on the first coordinates.

    It is sum_j (1 + log j) e_j / sum_j e_j, where e_j = E[(d f(UX) / dX_j)^2], for j = 1..dim. That
    is 1 if only the first coordinate matters, and is least for the active subspace. Its gradient
    has little noise, so it can train every entry of many reflections. It does not see jumps.

    Args:
        transform: U, ready to apply.
        target: The integrand f, from `function_target` or `target_of`.
        key: Randomises the points. Use a new one on each step.
        samples: The number of points.

    >>> from jaxqmc.fitting import function_target
    >>> from jaxqmc.transforms import Forward
    >>> second = function_target(lambda x: jnp.exp(x[1]), 4)
    >>> round(float(weighted_dimension(Forward(), second, jax.random.key(0))), 3)  # 1 + log 2
    1.693
    """
    integrand = as_target(target).integrand
    x = integrand.normals(as_key(key), as_count("samples", samples))
    # Every UX has the same law, so the points may stand still: f needs no second derivative.
    z = integrand.turned(jax.lax.stop_gradient(transform).apply_to_rows, x)
    slopes = gradients(integrand.function, z)[:, : target.dim]
    energies = jnp.sum(transform.transpose(slopes.T) ** 2, axis=1)
    weights = 1 + np.log(np.arange(1, target.dim + 1))
    return safe_divide(jnp.sum(weights * energies), jnp.sum(energies), 1.0)


def log_variance(
    transform: Transform, target: Target, key: Array, *, samples: int = 32, replicates: int = 16
) -> Array:
    """Return the log of the variance of an average of f(UX) over scrambled Sobol' points.

    This is the quantity that matters for pricing. But its gradient is noisy, and more so with more
    `samples`, so it suits the few parameters of `trainable_rotation`. The gradient does not see
    jumps.

    The variance is estimated from `replicates` averages. The other arguments are as for
    `weighted_dimension`.

    >>> from jaxqmc.fitting import function_target
    >>> from jaxqmc.transforms import PCA, Forward
    >>> target, key = function_target(lambda x: jnp.cos(x.sum() / 8), 64), jax.random.key(0)
    >>> bool(log_variance(PCA(), target, key) < log_variance(Forward(), target, key))
    True
    """
    keys = jax.random.split(as_key(key), as_count("replicates", replicates, least=2))
    integrand = as_target(target).integrand
    means = integrand.replicate_means(transform, keys, as_count("samples", samples))
    return _floored_log(means.var(ddof=1))


def interaction(transform: Transform, target: Target, key: Array, *, samples: int = 24) -> Array:
    """Return a loss that is low if f(UX) is nearly a sum of functions of one coordinate each.

    Sobol' points integrate such a sum almost exactly. The loss is log sum_j (1 + log j) v_j, where
    v_j is the variance that X_j shares with other coordinates. That is a quarter of the mean square
    of f(x) + f(y) - f(x with y_j) - f(y with x_j), which has little noise near such a sum. The loss
    covers j = 1..12, so it suits `trainable_rotation`. Its gradient does not see jumps.

    It draws `samples` pairs for each j. The other arguments are as for `weighted_dimension`.

    >>> from jaxqmc.fitting import function_target
    >>> from jaxqmc.transforms import Forward
    >>> product, key = function_target(lambda x: x[0] * x[1], 2), jax.random.key(0)
    >>> round(float(interaction(Forward(), product, key, samples=2**14)), 1)  # log(2 + log 2)
    1.0
    """
    integrand, count = as_target(target).integrand, min(TURNED_COLUMNS, target.dim)
    shape = 2, count, as_count("samples", samples), integrand.dim
    x, y = random_floats(jax.random.normal, as_key(key), shape)
    swaps = np.eye(count, integrand.dim, dtype=bool)[:, None]
    corners = jnp.stack([x, y, jnp.where(swaps, y, x), jnp.where(swaps, x, y)])
    a, b, c, d = integrand.values(transform, jax.lax.collapse(corners, 0, 3)).reshape(4, count, -1)
    shared = jnp.mean((a + b - c - d) ** 2, axis=1) / 4
    return _floored_log(jnp.sum((1 + np.log(np.arange(1, count + 1))) * shared))


def unexplained_variance(
    transform: Transform, target: Target, key: Array, *, samples: int = 256
) -> Array:
    """Return the share of the variance that a quadratic in the first coordinates leaves.

    With g(X) = f(UX), it is 1 - (sum_j w_j a_j^2 + sum_ij w_i w_j H_ij^2 / 2) / Var g. Here a = E[g
    X] and H = E[g (XX' - I)] are Hermite coefficients, and w_j = 0.8^(j - 1) for j = 1..16. Both
    the loss and its gradient use only values of f, so f may jump.

    It draws two sets of `samples` points. The other arguments are as for `weighted_dimension`.

    >>> from jaxqmc.fitting import function_target
    >>> from jaxqmc.transforms import Forward
    >>> step, key = function_target(lambda x: x[0] > 0, 4), jax.random.key(0)
    >>> round(float(unexplained_variance(Forward(), step, key, samples=4096)), 2)  # 1 - 2 / pi
    0.36
    """
    integrand, samples = as_target(target).integrand, as_count("samples", samples, least=2)
    x = jax.vmap(lambda key: integrand.normals(key, samples))(jax.random.split(as_key(key)))
    z = integrand.turned(jax.lax.stop_gradient(transform).apply_to_rows, jax.lax.collapse(x, 0, 2))
    values = evaluate(integrand.function, z).reshape(2, samples)
    return unexplained_share(transform, z[:, : target.dim].reshape(2, samples, -1), values)


def unexplained_share(transform: Transform, z: Array, values: Array) -> Array:
    """`unexplained_variance` from two sets of points, (2, samples, dim), and f's values there."""
    (_, samples, dim), values = z.shape, (values - values.mean(axis=1, keepdims=True))[..., None]
    # With the points held still, U moves only the polynomials, which are smooth.
    count = min(_COORDINATES, dim)
    columns = transform.apply(jnp.eye(dim, count)) * _DISCOUNT ** (np.arange(count)[None] / 2)
    leading = matmul(jax.lax.collapse(z, 0, 2), columns).reshape(2, samples, count)
    linear = jnp.mean(values * leading, axis=1)
    quadratic = matmul(leading.mT, values * leading) / samples
    # A product of independent estimates, unlike a square, does not count its own noise.
    explained = jnp.sum(linear[0] * linear[1]) + jnp.sum(quadratic[0] * quadratic[1]) / 2
    return 1 - safe_divide(explained, jnp.mean(values**2), 1.0)


def _floored_log(variance: Array) -> Array:
    return jnp.log(variance + float(jnp.finfo(variance.dtype).tiny) ** 0.5)

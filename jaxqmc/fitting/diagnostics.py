"""How an integrand's variance is spread over its coordinates."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_count, as_numbers, enforce
from jaxqmc._math.numerics import matmul
from jaxqmc.estimators.sampling import as_key
from jaxqmc.fitting.integrand import Integrand, as_target
from jaxqmc.fitting.statistics import Ratio, ratio_of_means
from jaxqmc.points.normal import random_floats
from jaxqmc.transforms import Forward, Target, Transform
from jaxqmc.transforms.custom import as_transform

_REPLICATES = 16


def linear_fraction(target: Target, *, key: Array, samples: int = 1024) -> Ratio:
    """Estimate the share of the variance of f that its best linear approximation explains.

    That share is |E[X f(X)]|^2 / Var f(X). No transform changes it, and `Regression` gathers all of
    it in one coordinate. The result has a `value` and a `stderr`, and is NaN for a constant f.

    Args:
        target: The integrand f, from `function_target` or `target_of`.
        key: A JAX random key.
        samples: Points in each of 16 replicates.

    >>> from jaxqmc.fitting import function_target
    >>> call = function_target(lambda x: jnp.maximum(x.sum(), 0), 4)
    >>> round(float(linear_fraction(call, key=jax.random.key(0)).value), 1)  # pi / (2 pi - 2)
    0.7
    """
    samples = as_count("samples", samples, least=2)
    return _linear_fraction(as_target(target).integrand, as_key(key), samples)


def mean_dimension(
    target: Target, transform: Any = None, *, key: Array, samples: int = 1024
) -> Ratio:
    """Estimate the mean number of coordinates in the ANOVA terms of f(UX), weighted by variance.

    It is 1 for a sum of functions of one coordinate each. It equals the sum over j of E (f(UX) -
    f(UX'))^2 / (2 Var f), where X' is X with X_j drawn anew. Each point redraws one j from each of
    the groups 1, 2, 3..4, 5..8, and so on, so it costs log2(dim) + 2 values of f.

    `transform` is U, which is fitted first. By default it is the identity. The other arguments are
    as for `linear_fraction`.

    >>> from jaxqmc.fitting import function_target
    >>> pairs = function_target(lambda x: x[0] * x[1] + x[2] * x[3], 4)
    >>> round(float(mean_dimension(pairs, key=jax.random.key(0)).value))
    2
    """
    return _mean_dimension(*_checked(target, transform, key, samples))


def truncation_dimension(
    target: Target,
    transform: Any = None,
    *,
    key: Array,
    fraction: float = 0.99,
    samples: int = 1024,
) -> Array:
    """Return the least k for which the first k coordinates explain `fraction` of the variance.

    The variance that they leave is E (f(UX) - f(UX'))^2 / 2, where X' is X with all but its first k
    coordinates drawn anew, and k is found by bisection. The other arguments are as for
    `mean_dimension`.

    >>> from jaxqmc.fitting import function_target
    >>> target = function_target(lambda x: x[0] + x[2] + x[7] / 100, 8)
    >>> int(truncation_dimension(target, key=jax.random.key(0)))
    3
    """
    share = as_numbers("fraction", fraction)
    enforce([Rule("fraction", fraction, (share > 0) & (share <= 1), "use a number in (0, 1]")])
    return _truncation_dimension(share, *_checked(target, transform, key, samples))


def _checked(
    target: Target, transform: Any, key: Array, samples: int
) -> tuple[Target, Transform, Array, int]:
    pilot_key, key = jax.random.split(as_key(key))
    transform = Forward() if transform is None else as_transform(transform)
    return as_target(target, pilot_key), transform, key, as_count("samples", samples, least=2)


@functools.partial(jax.jit, static_argnames="samples")
def _linear_fraction(integrand: Integrand, key: Array, samples: int) -> Ratio:
    def moments(key: Array) -> tuple[Array, Array, Array]:
        x = integrand.normals(key, samples)
        values = integrand.values(Forward(), x)
        return matmul(values - values.mean(), x) / samples, values.mean(), values.var()

    vectors, means, variances = jax.lax.map(moments, jax.random.split(key, _REPLICATES))
    # Products of different replicates leave out the noise that a square would add.
    products = jnp.sum(vectors * (vectors.sum(axis=0)[None] - vectors), axis=1) / (_REPLICATES - 1)
    # Each replicate is in a product twice over, and so is its error.
    return ratio_of_means(2 * products - products.mean(), variances + means.var(ddof=1))


class _Replicate(NamedTuple):
    """Sobol' points with the values there, and independent normals to redraw coordinates from."""

    integrand: Integrand
    transform: Transform
    x: Array
    fresh: Array
    values: Array

    @classmethod
    def drawn(
        cls, integrand: Integrand, transform: Transform, key: Array, samples: int
    ) -> "_Replicate":
        key, fresh_key = jax.random.split(key)
        x = integrand.normals(key, samples)
        # A second scrambling would share the first one's pattern, point for point.
        fresh = random_floats(jax.random.normal, fresh_key, x.shape)
        return cls(integrand, transform, x, fresh, integrand.values(transform, x))

    def variance_touching(self, redrawn: Array) -> Array:
        """The variance of all ANOVA terms that hold a redrawn coordinate (Jansen's formula)."""
        moved = self.integrand.values(self.transform, jnp.where(redrawn, self.fresh, self.x))
        return jnp.mean((moved - self.values) ** 2) / 2


@functools.partial(jax.jit, static_argnames="samples")
def _mean_dimension(target: Any, transform: Transform, key: Array, samples: int) -> Ratio:
    integrand, transform = target.integrand, transform.fit(target)
    edges = np.minimum([0, *2 ** np.arange((integrand.dim - 1).bit_length() + 1)], integrand.dim)

    def moments(key: Array) -> tuple[Array, Array, Array]:
        key, offset_key = jax.random.split(key)
        replicate = _Replicate.drawn(integrand, transform, key, samples)
        place = (jnp.arange(samples) + random_floats(jax.random.uniform, offset_key, ())) / samples

        def group_total(group: Array) -> Array:
            first, size = group
            chosen = first + jnp.minimum((place * size).astype(int), size - 1)
            return size * replicate.variance_touching(
                jnp.arange(integrand.dim)[None] == chosen[:, None]
            )

        totals = jax.lax.map(group_total, np.stack([edges[:-1], np.diff(edges)], axis=1))
        return totals.sum(), replicate.values.mean(), replicate.values.var()

    totals, means, variances = jax.lax.map(moments, jax.random.split(key, _REPLICATES))
    return ratio_of_means(totals, variances + means.var(ddof=1))


@functools.partial(jax.jit, static_argnames="samples")
def _truncation_dimension(
    fraction: Array, target: Any, transform: Transform, key: Array, samples: int
) -> Array:
    integrand, transform = target.integrand, transform.fit(target)

    def is_enough(count: Array) -> Array:
        def moments(key: Array) -> tuple[Array, Array, Array]:
            replicate = _Replicate.drawn(integrand, transform, key, samples)
            missed = replicate.variance_touching(jnp.arange(integrand.dim) >= count)
            return missed, replicate.values.mean(), replicate.values.var()

        missed, means, variances = jax.lax.map(moments, jax.random.split(key, _REPLICATES))
        rounding = jnp.finfo(missed.dtype).eps
        return missed.mean() <= (1 - fraction + rounding) * (variances.mean() + means.var(ddof=1))

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        too_few, enough = bounds
        middle = (too_few + enough) // 2
        suffices = is_enough(middle)
        return jnp.where(suffices, too_few, middle), jnp.where(suffices, middle, enough)

    bounds = jnp.array(0), jnp.array(integrand.dim)
    return jax.lax.while_loop(lambda bounds: bounds[1] - bounds[0] > 1, halve, bounds)[1]

"""Small numerical kernels that are fast on each platform and safe to differentiate."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def matmul(a: Any, b: Any) -> Array:
    """`a @ b` at full precision: accelerator defaults would break orthogonality."""
    return jnp.matmul(a, b, precision="highest")


def contract_leading(matrix: Any, x: Array) -> Array:
    """`matrix` applied along the leading axis of `x`, at full precision."""
    return jnp.tensordot(matrix, x, axes=1, precision="highest")


def along_leading(vector: Any, x: Array) -> Array:
    """`vector`, shaped to broadcast along the leading axes of `x`."""
    vector = jnp.asarray(vector)
    return vector.reshape(vector.shape + (1,) * (x.ndim - vector.ndim))


def safe_sqrt(x: Any) -> Array:
    """sqrt(max(x, 0)), with a zero derivative at 0 in place of an infinite one."""
    vanishes = x <= 0
    return jnp.where(vanishes, 0.0, jnp.sqrt(jnp.where(vanishes, 1.0, x)))


def safe_divide(x: Any, y: Any, otherwise: Any = 0.0) -> Array:
    """x / y, or `otherwise` where y is 0, with finite derivatives."""
    vanishes = y == 0
    return jnp.where(vanishes, otherwise, x / jnp.where(vanishes, 1.0, y))


def normal_cdf(x: Any) -> Array:
    """Phi(x), with full relative accuracy in the left tail."""
    return jax.lax.erfc(jnp.asarray(x, dtype=float) * -(0.5**0.5)) / 2


def normal_quantile(p: Array) -> Array:
    """The inverse of Phi, kept finite at 0 and 1."""
    limits = jnp.finfo(p.dtype)
    return jax.scipy.special.ndtri(jnp.clip(p, limits.tiny**0.4, 1 - limits.epsneg))


def running_sum(x: Array) -> Array:
    """Cumulative sum along the leading axis."""
    return _accumulate(jnp.add, jnp.cumsum, 0, x)


def running_product(x: Array) -> Array:
    """Cumulative product along the leading axis."""
    return _accumulate(jnp.multiply, jnp.cumprod, 1, x)


def from_zero(x: Array) -> Array:
    """The running sum of `x` with its starting 0 in front: one row longer."""
    return running_sum(jnp.concatenate([jnp.zeros_like(x[:1]), x]))


def _accumulate(combine: Any, in_parallel: Any, neutral: int, x: Array) -> Array:
    """On a CPU a scan is several times faster than the parallel form; elsewhere far slower."""

    def by_scan(x: Array) -> Array:
        start = jnp.full_like(x[0], neutral)
        return jax.lax.scan(lambda total, row: (combine(total, row),) * 2, start, x)[1]

    if len(x) <= 2:
        return jnp.concatenate([x[:1], combine(x[:1], x[1:])])
    return jax.lax.platform_dependent(x, cpu=by_scan, default=lambda x: in_parallel(x, axis=0))

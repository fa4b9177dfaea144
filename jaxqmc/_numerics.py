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


def running_sum(x: Array) -> Array:
    """Cumulative sum along the leading axis.

    On a CPU a scan is several times faster than `jnp.cumsum`; on an accelerator it is far slower.
    """

    def by_scan(x: Array) -> Array:
        return jax.lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(x[0]), x)[1]

    return jax.lax.platform_dependent(x, cpu=by_scan, default=lambda x: jnp.cumsum(x, axis=0))

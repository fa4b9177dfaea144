"""Normals by accept-reject, for comparison with the fixed-dimension samplers."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc.points.normal import random_floats


def accept_reject(key: Array, shape: tuple[int, ...], uniforms: Array | None = None) -> Array:
    """Standard normals from Laplace proposals y, accepted with chance exp(-(|y| - 1)^2 / 2).

    About 76% of proposals are accepted. One normal takes no fixed number of uniforms, so this is
    no quasi-Monte Carlo map, and no point set uses it.

    Args:
        key: The source of the proposals.
        shape: The shape of the result.
        uniforms: Shape (2, *shape), to drive the first proposal and its test in place of `key`.

    >>> accept_reject(jax.random.key(0), (3, 2)).shape
    (3, 2)
    """

    def fresh(attempt: Array | int) -> Array:
        least, own = float(jnp.finfo(jnp.result_type(float)).eps), jax.random.fold_in(key, attempt)
        return random_floats(jax.random.uniform, own, (2, *shape), minval=least)

    def propose(pair: Array) -> tuple[Array, Array]:
        size = -jnp.log(2 * jnp.minimum(pair[0], 1 - pair[0]))
        return jnp.where(pair[0] < 0.5, -size, size), pair[1] <= jnp.exp(-((size - 1) ** 2) / 2)

    def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, done, attempt = state
        proposed, accepted = propose(fresh(attempt))
        return jnp.where(done, values, proposed), done | accepted, attempt + 1

    first = propose(fresh(0) if uniforms is None else uniforms)
    return jax.lax.while_loop(lambda state: ~state[1].all(), retry, (*first, jnp.array(1)))[0]

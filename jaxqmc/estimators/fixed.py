"""The estimate for a method whose sample counts are given: a pure function."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._numerics import broadcasting
from jaxqmc.estimators.batching import on_automatic_axes, with_bounded_vmap
from jaxqmc.estimators.blocks import block_shape
from jaxqmc.estimators.estimate import Estimate, LevelEstimate
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.sampling import check_dimension, prepare_level
from jaxqmc.estimators.statistics import remaining_bias, skewed_error, with_floor


@functools.partial(jax.jit, static_argnames="mesh")
@on_automatic_axes
@broadcasting
def run_fixed(hierarchy: Hierarchy, method: Method, key: Array, mesh: Mesh | None) -> Estimate:
    """Average every level over the method's points, and add the levels up."""
    counts = method.counts
    assert counts is not None, "only a tolerance can stand in for the counts"
    check_dimension(hierarchy, len(counts) - 1)
    frozen, hierarchy = jax.lax.stop_gradient(hierarchy), hierarchy.guarded()
    validity = frozen.validity()
    dims = [hierarchy.size(level).dim for level in range(len(counts))]
    shares = [-(-samples // (1 if mesh is None else mesh.size)) for samples in counts]
    shapes = [block_shape(dim, method.replicates, n) for dim, n in zip(dims, shares, strict=True)]

    def mean_powers(level: int) -> Any:
        samples, shape = counts[level], shapes[level]
        sampler = prepare_level(hierarchy, method, key, level, shape, samples)
        kept = np.uint32([0, samples - 1]) if samples % shape.points else None
        sums = sampler.sums(0, -(-samples // shape.points), mesh, kept)
        return jax.tree.map(lambda total: total * (validity / float(samples)), sums)

    numbers = max(
        dim * shape.replicates * shape.points for dim, shape in zip(dims, shapes, strict=True)
    )
    powers = with_bounded_vmap(lambda: list(map(mean_powers, range(len(counts)))), numbers)
    errors = [
        jax.tree.map(functools.partial(skewed_error, samples=samples, xp=jnp), each)
        for each, samples in zip(powers, counts, strict=True)
    ]
    means = jax.tree.map(lambda part: part[:, 0], powers)
    estimate = combine_levels(frozen, counts, means, errors, frozen.unseen_size(), jnp)
    return estimate._with(converged=estimate.converged & ~jnp.asarray(frozen.is_out_of_reach()))


def combine_levels(
    hierarchy: Hierarchy,
    counts: Sequence[int],
    means: Sequence[Any],
    errors: Sequence[Any],
    unseen_size: Any,
    xp: Any,
) -> Estimate:
    """The estimate from each level's replicate means and standard error, by NumPy or jnp."""
    levels = tuple(
        LevelEstimate(
            hierarchy.size(level).steps,
            counts[level],
            jax.tree.map(lambda part: part.mean(axis=0), means[level]),
            errors[level],
        )
        for level in range(len(counts))
    )
    terms, replicates = [level.mean for level in levels], len(jax.tree.leaves(means)[0])
    value = jax.tree.map(lambda *parts: sum(parts), *terms)
    stderr = jax.tree.map(lambda *parts: functools.reduce(xp.hypot, parts), *errors)
    unseen = unseen_size / float(replicates * counts[0])
    stderr = jax.tree.map(functools.partial(with_floor, unseen=unseen, xp=xp), stderr, value)
    bias = jax.tree.map(
        lambda *parts: remaining_bias(
            parts[: len(levels)], parts[len(levels) :], hierarchy.bias_decay, xp
        ),
        *terms,
        *errors,
    )
    finite = xp.all(xp.array([xp.isfinite(part).all() for part in jax.tree.leaves(value)]))
    cost = float(replicates * sum(level.steps * level.samples for level in levels))
    return Estimate(value, stderr, bias, finite, cost, levels, replicates)

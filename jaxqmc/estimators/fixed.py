"""The estimate for a method whose sample counts are given: a pure function."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core.checks import is_traced
from jaxqmc._core.programs import is_eager, run_compiled
from jaxqmc._core.pytree import Module, static
from jaxqmc._math.numerics import broadcasting
from jaxqmc._tracing.derivatives import propagating_nans
from jaxqmc.estimators.batching import on_automatic_axes, with_bounded_vmap
from jaxqmc.estimators.blocks import block_shape
from jaxqmc.estimators.combining import combine_levels, labelled, sum_of_levels, with_gaps
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.hierarchy import Hierarchy, judged_parts
from jaxqmc.estimators.level_run import LevelRun, packed_estimate
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.outcome import Outcome
from jaxqmc.estimators.sampling import check_dimension, prepare_level
from jaxqmc.estimators.statistics import skewed_error


class Stages(Module):
    """All that one program needs to estimate a hierarchy: its levels, each `staged`."""

    levels: tuple[Hierarchy, ...]
    unseen_size: Any
    is_out_of_reach: Any
    bias_decay: float | None = static()

    @staticmethod
    def of(hierarchy: Hierarchy, method: Method) -> "Stages":
        count = len(method.counts or ())
        check_dimension(hierarchy, count - 1)
        levels = tuple(map(hierarchy.staged, range(count)))
        return Stages(
            levels, hierarchy.unseen_size(), hierarchy.is_out_of_reach(), hierarchy.bias_decay
        )


def run_fixed(hierarchy: Hierarchy, method: Method, key: Array, mesh: Mesh | None) -> Outcome:
    """Average every level over the method's points, and add the levels up.

    Outside jit, vmap and grad it shares the programs of adaptive runs, in which the counts are
    data, and gives NumPy numbers.
    """
    counts = method.counts
    assert counts is not None, "only a tolerance can stand in for the counts"
    if not is_eager():
        stages = Stages.of(hierarchy, method)
        found = run_compiled(average_stages, stages, method, key, mesh=mesh)
        return Outcome(labelled(Estimate._with_replicates(*found), hierarchy), method, None)
    check_dimension(hierarchy, len(counts) - 1)
    runs = [
        LevelRun(hierarchy, method, key, level, mesh, most_samples=samples)
        for level, samples in enumerate(counts)
    ]
    for run, samples in zip(runs, counts, strict=True):
        run.extend_to(samples)
    estimate = packed_estimate(hierarchy, runs, [run.latest_variance() for run in runs])
    converged = estimate.converged & (not hierarchy.is_out_of_reach())
    estimate = estimate._with(converged=converged).select(runs[0].layout.unpack)
    return Outcome(labelled(estimate, hierarchy), method, None, first_level=runs[0])


@on_automatic_axes
@broadcasting
def average_stages(
    stages: Stages, method: Method, key: Array, mesh: Mesh | None
) -> tuple[Estimate, Any]:
    """Compute the whole estimate, not yet `labelled`, and each replicate's value in one program."""
    counts, frozen = method.counts or (), jax.lax.stop_gradient(stages)
    dims = [stage.size(level).room for level, stage in enumerate(stages.levels)]
    shares = [-(-samples // (1 if mesh is None else mesh.size)) for samples in counts]
    shapes = [block_shape(dim, method.replicates, n) for dim, n in zip(dims, shares, strict=True)]

    def mean_powers(level: int) -> tuple[Any, Any]:
        """Return a level's `power_sums` over its count, and whether it `may_be_flat`."""
        samples, shape, validity = counts[level], shapes[level], frozen.levels[level].validity()
        stage = stages.levels[level].guarded()
        sampler = prepare_level(stage, method, key, stage.first_alike(level), shape, samples)
        kept = np.array([0, samples - 1], np.uint32) if samples % shape.points else None
        sums = sampler.sums(0, -(-samples // shape.points), mesh, kept)
        # In reverse mode, a `where` would turn an invalid result's NaN into a derivative of 0.
        tie = propagating_nans(jnp.zeros(()), stages.levels[level]) if is_traced(validity) else 0.0
        powers = jax.tree.map(lambda total: (total + tie) * (validity / float(samples)), sums)
        return powers, jnp.asarray(sampler.hierarchy.may_be_flat(), float)

    numbers = max(
        dim * shape.replicates * shape.points for dim, shape in zip(dims, shapes, strict=True)
    )
    levels = with_bounded_vmap(lambda: list(map(mean_powers, range(len(counts)))), numbers)
    powers, unseen = [powers for powers, _ in levels], frozen.unseen_size * levels[0][1]
    errors = [
        jax.tree.map(functools.partial(skewed_error, samples=samples, xp=jnp), each)
        for each, samples in zip(powers, counts, strict=True)
    ]
    means = jax.tree.map(lambda part: part[:, 0], powers)
    judged = judged_parts(stages.levels[0], means[0])
    estimate = combine_levels(counts, means, errors, stages.bias_decay, judged, unseen, jnp)
    estimate = with_gaps(estimate) if stages.levels[0].has_dual else estimate
    converged = estimate.converged & ~jnp.asarray(frozen.is_out_of_reach)
    return estimate._with(converged=converged), sum_of_levels(means)

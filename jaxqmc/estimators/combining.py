"""Combine the levels' means into an estimate. `xp` is NumPy or `jax.numpy`."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxqmc.estimators.estimate import Estimate, LevelEstimate, map_estimates
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.statistics import remaining_bias, with_floor


def combine_levels(
    counts: Sequence[int],
    means: Sequence[Any],
    errors: Sequence[Any],
    decay: float | None,
    judged: Any,
    unseen_size: Any,
    xp: Any,
) -> Estimate:
    """Combine each level's replicate means and standard error; the result is not yet `labelled`.

    `judged` has the structure of the integrand, and tells which of its entries count.
    """
    terms = [jax.tree.map(lambda part: part.mean(axis=0), each) for each in means]
    replicates = len(jax.tree.leaves(means)[0])
    value = sum_of_levels(terms)

    def stderr(value: Any, is_judged: Any, *parts: Any) -> Any:
        total = functools.reduce(xp.hypot, parts)
        return with_floor(total, value, is_judged * unseen_size / float(replicates * counts[0]), xp)

    def bias(*parts: Any) -> Any:
        return remaining_bias(parts[: len(counts)], parts[len(counts) :], decay, xp)

    finite = jax.tree.map(
        lambda part, on: xp.all(xp.isfinite(part) | np.logical_not(on)), value, judged
    )
    return Estimate(
        value,
        jax.tree.map(stderr, value, judged, *errors),
        jax.tree.map(bias, *terms, *errors),
        functools.reduce(xp.logical_and, jax.tree.leaves(finite)),
        None,
        tuple(map(LevelEstimate, [0] * len(counts), counts, terms, errors)),
        replicates,
    )


def sum_of_levels(terms: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: sum(parts), *terms)


def gaps_of(pairs: Any) -> Any:
    """Return each entry's distance from the other of its pair: a value and its dual bound."""
    rows = pairs.reshape(-1, 2)
    return abs(rows - rows[:, ::-1]).reshape(pairs.shape)


def with_gaps(estimate: Estimate) -> Estimate:
    """Add the duality gap to the bias, since the truth lies between a value and its dual bound."""
    gaps = jax.tree.map(gaps_of, estimate.value)
    return estimate._with(bias=jax.tree.map(operator.add, estimate.bias, gaps))


def labelled(estimate: Estimate, hierarchy: Hierarchy) -> Estimate:
    """Fill in the levels' steps and the cost, which a program for padded sizes does not know.

    Any dual bound is also split off from the value.
    """
    if hierarchy.has_dual:
        own, dual = (estimate.select(functools.partial(_column, place)) for place in (0, 1))
        estimate = own._with(_dual=(dual.value, dual.stderr))
    levels = tuple(
        each._with(steps=hierarchy.size(level).steps) for level, each in enumerate(estimate.levels)
    )
    cost = sum(hierarchy.size(level).cost * each.samples for level, each in enumerate(levels))
    return estimate._with(levels=levels, cost=np.float64(estimate.replicates * cost))


def _column(place: int, parts: Any) -> Any:
    return jax.tree.map(lambda part: part[..., place][()], parts)


def on_device(results: Any) -> Any:
    """Return the results as JAX arrays, wherever they were computed."""

    def with_replicates(moved: Estimate, own: Estimate) -> Estimate:
        return moved._with(_replicates=own._replicates)

    return map_estimates(with_replicates, jax.device_put(results), results)

"""Extend the samples, and add levels, until the error is within a tolerance."""

import itertools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._checks import bad_argument
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.fixed import combine_levels
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.level_run import LevelRun, flatten
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.progress import Progress
from jaxqmc.estimators.tolerance import Budget, ConvergenceWarning, Tolerance
from jaxqmc.points.base import MAX_DIMENSION

_LEAST_REPLICATES = 4
_FINE_STEPS = 128  # One correction this fine shows the bias; coarser ones take two.
_VARIANCE_MARGIN = 0.8  # The variance is itself an estimate.
_SEARCH_COST = 2**24  # How long to look for a value other than 0.


class Outcome(NamedTuple):
    """An estimate, the method that gives it again, and why it fell short, if it did."""

    estimate: Estimate
    method: Method
    shortfall: str | None

    def warn(self) -> "Outcome":
        if self.shortfall:
            message = f"The tolerance was not met: {self.shortfall}. Best estimate: {self.estimate}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return self


def run_adaptive(
    hierarchy: Hierarchy,
    method: Method,
    key: Array,
    tolerance: Tolerance,
    budget: Budget,
    mesh: Mesh | None,
    levels: int | None,
) -> Outcome:
    """Adapt `method`, on that many `levels` or, for None, on as many as the bias needs.

    The bias may take half of the squared tolerance, and the variance gets what it leaves. Samples
    are only ever added: by Giles and Waterhouse's doubling for quasi-random points, and by Giles's
    optimal allocation for independent ones.
    """
    if method.replicates < _LEAST_REPLICATES:
        remedy = f"a tolerance needs a standard error; use at least {_LEAST_REPLICATES}"
        raise bad_argument("replicates", method.replicates, remedy)
    grow = _optimal_allocation if method.points.independent else _doubling
    start = method.counts or ()
    count = levels or max(len(start), min(_levels_to_see_bias(hierarchy), budget.levels))
    template = method._with(samples=None)
    runs: list[LevelRun] = []
    shortfall: str | None

    with Progress(budget.progress) as progress:

        def add_level(least: int = 0) -> None:
            runs.append(LevelRun(hierarchy, template, key, len(runs), mesh, progress))
            runs[-1].extend_to(least)

        for least in itertools.islice(itertools.chain(start, itertools.repeat(0)), count):
            add_level(least)
        while True:
            counts, means = [run.samples for run in runs], [run.means() for run in runs]
            with np.errstate(invalid="ignore"):
                errors = [run.standard_error() for run in runs]
                estimate = combine_levels(hierarchy, counts, means, errors, np)
            if not estimate.converged:
                shortfall = "the integrand gave NaN or infinity"
                break
            value, bias = flatten(estimate.value), flatten(estimate.bias)
            tolerance.check_reachable(value)
            bound = tolerance.bound(value)
            progress.show(estimate, bound)
            if np.any(bound == 0):
                # Nothing has been seen, so an error bar of 0 means nothing.
                wanted = {0: 2 * runs[0].samples}
                if estimate.cost > _SEARCH_COST:
                    shortfall = "every sample was 0, which no rtol can bound; give an atol"
                    break
            else:
                taken = np.fmin((2 * bias) ** 2, bound**2 / 2)  # The bias is only an estimate.
                wanted = grow(runs, _VARIANCE_MARGIN * (bound**2 - taken))
            shortfall = _past_budget(runs, wanted, budget, method)
            biased = levels is None and not np.all(bias <= bound / np.sqrt(2))
            if shortfall or not (wanted or biased):
                break
            for level, samples in wanted.items():
                runs[level].extend_to(samples)
            if not wanted:
                if len(runs) >= budget.levels or hierarchy.size(len(runs)).dim > MAX_DIMENSION:
                    shortfall = f"the bias is still too large after {len(runs)} levels"
                    break
                add_level()

    estimate = jax.tree.map(jnp.asarray, estimate._with(converged=shortfall is None))
    return Outcome(estimate, method.with_counts(counts), shortfall)


def _levels_to_see_bias(hierarchy: Hierarchy) -> int:
    return 2 if hierarchy.size(1).steps >= _FINE_STEPS else 3


def _doubling(runs: list[LevelRun], allowed: Any) -> dict[int, int]:
    """Double the level that removes the most variance for its cost, unless there is no need."""
    variances = np.array([run.cautious_variance() / allowed for run in runs])
    worst = variances[:, np.argmax(variances.sum(axis=0))]
    if worst.sum() <= 1:
        return {}
    level = int(np.argmax(worst / [run.cost_of(run.samples) for run in runs]))
    return {level: 2 * runs[level].samples}


def _optimal_allocation(runs: list[LevelRun], allowed: Any) -> dict[int, int]:
    """N_l in proportion to sqrt(V_l / C_l), approached in steps while V_l is still uncertain."""
    variances = np.array([np.max(run.cautious_variance() / allowed) for run in runs])
    if variances.sum() <= 1:
        return {}
    drawn = np.array([run.samples for run in runs])
    unit_variances, unit_costs = variances * drawn, np.array([run.cost_of(1) for run in runs])
    optimal = np.sqrt(unit_variances / unit_costs) * np.sqrt(unit_variances * unit_costs).sum()
    wanted = np.ceil(np.minimum(optimal, 4 * drawn)).astype(int)
    return {level: int(n) for level, n in enumerate(wanted) if n > drawn[level]}


def _past_budget(
    runs: list[LevelRun], wanted: dict[int, int], budget: Budget, method: Method
) -> str | None:
    if max(wanted.values(), default=0) > method.points.capacity:
        return f"the {method.points.capacity} points ran out; use more replicates"
    cost = sum(run.cost_of(wanted.get(level, run.samples)) for level, run in enumerate(runs))
    if wanted and cost > budget.cost:
        return f"the budget of {budget.cost:.3g} time steps ran out; pass budget=Budget(cost=...)"
    return None

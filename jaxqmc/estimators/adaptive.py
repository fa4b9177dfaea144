"""Extend the samples, and add levels, until the error is within a tolerance."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core.checks import bad_argument
from jaxqmc.estimators.combining import gaps_of, labelled
from jaxqmc.estimators.estimate import Estimate, Reasons
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.level_run import LevelRun, judged_entries, packed_estimate
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.progress import Progress
from jaxqmc.estimators.tolerance import Budget, ConvergenceWarning, Tolerance
from jaxqmc.points.base import MAX_DIMENSION

_LEAST_REPLICATES = 4
_FINE_STEPS = 128  # One correction this fine shows the bias; coarser ones take two.
_VARIANCE_MARGIN = 0.8  # The variance is itself an estimate.
_SEARCH_COST = 2**24  # How long to look for what the samples so far may have missed.
_SEARCH_PATHS = 2**20
_VAGUE = 0.1  # A standard error, as a share of the value.
_DISTRUST = 25  # The factor on a variance that a few samples make up.
_ERRORS_IN_A_GAP = 6  # Beside a gap that breaks the tolerance, more samples would tell little.
_TO_NARROW = "ask for less, or give the method a Policy with features or an effort of your own"


class Outcome(NamedTuple):
    """An estimate, the method that gives it again, why it fell short, and the error allowed.

    If a gap to the dual is what broke the tolerance, `excess_gap` is its ratio to what would do.
    """

    estimate: Estimate
    method: Method
    shortfall: str | None
    bound: float = math.nan
    excess_gap: float = 0.0

    def short_of(self, shortfall: str | None) -> "Outcome":
        """The same outcome, which has failed for this reason unless it is None."""
        if shortfall is None:
            return self
        reasons = Reasons(shortfall, shortfall)
        estimate = self.estimate._with(converged=np.False_, _reasons=reasons)
        return self._replace(estimate=estimate, shortfall=shortfall)

    def warn(self, stacklevel: int = 3) -> "Outcome":
        if self.shortfall:
            message = f"The tolerance was not met. Best estimate: {self.estimate}"
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
        return self


def run_adaptive(
    hierarchy: Hierarchy,
    method: Method,
    key: Array,
    tolerance: Tolerance,
    budget: Budget,
    mesh: Mesh | None,
    levels: int | None,
    reasons: Reasons | None = None,
    most_points: int | None = None,
) -> Outcome:
    """Adapt `method`, on that many `levels` or, for None, on as many as the bias needs.

    The bias may take half of the squared tolerance, and the variance gets what it leaves. Samples
    are only ever added: by Giles and Waterhouse's doubling for quasi-random points, and by Giles's
    optimal allocation for independent ones.
    """
    if method.replicates < _LEAST_REPLICATES:
        remedy = f"a tolerance needs a standard error; use at least {_LEAST_REPLICATES}"
        raise bad_argument("replicates", method.replicates, remedy)
    start, reasons = method.counts or (), reasons or Reasons()
    count = levels or max(len(start), min(_levels_to_see_bias(hierarchy), budget.levels))
    runs: list[LevelRun] = []
    shortfall: str | None = None
    excess_gap = 0.0

    with Progress(budget.progress) as progress:

        def run_of(level: int) -> LevelRun:
            return LevelRun(hierarchy, method, key, level, mesh, progress, most_points=most_points)

        def least_cost(level: int) -> int:
            return method.replicates * hierarchy.size(level).cost if level else 0

        # Made before any is run, so that they compile together; the slowest to do so first.
        ready = {n: run_of(n) for n in reversed(range(count)) if least_cost(n) <= budget.cost}

        def add_level(levels_to_come: int = 1) -> str | None:
            level, left = len(runs), budget.cost - _cost(runs, {})
            if least_cost(level) > left:
                return _out_of_budget(budget)
            run = ready.get(level) or run_of(level)
            run.start(left / levels_to_come)
            least = (
                min(start[level], left / levels_to_come // run.cost_of(1)) if start[level:] else 0
            )
            run.extend_to(int(least))
            runs.append(run)
            return _out_of_budget(budget) if run.samples < 2 else None

        for level in range(count):
            shortfall = add_level(count - level)
            if len(runs) == level:
                break
        judged = judged_entries(hierarchy, runs[0].layout)
        while True:
            variances = np.array([run.cautious_variance() for run in runs])
            estimate = packed_estimate(hierarchy, runs, list(variances))
            value, bias, bound = estimate.value[judged], estimate.bias[judged], np.full(1, np.nan)
            if not np.isfinite(value).all():
                shortfall = reasons.nan
                break
            bound = tolerance.bound(value, runs[0].scale()[judged])
            shortfall = reasons.unconverged if hierarchy.is_out_of_reach() else shortfall
            if shortfall:
                break
            tolerance.check_reachable(value)
            progress.show(estimate.stderr[judged], bound)
            gaps = gaps_of(estimate.value)[judged] if hierarchy.has_dual else 0 * bound
            aim = np.maximum(bound, gaps / _ERRORS_IN_A_GAP)
            wanted, shortfall = _next_samples(runs, estimate, variances, judged, aim, method)
            shortfall = shortfall or _past_budget(runs, wanted, budget, method)
            allowed = bound / (2 if levels is None else np.sqrt(2))
            if not (shortfall or wanted) and np.any(gaps > allowed):
                excess_gap = float(np.max(gaps / allowed))
                shortfall = f"the two bounds are {gaps.max():.2g} apart; {_TO_NARROW}"
            biased = levels is None and not np.all(bias <= bound / np.sqrt(2))
            if shortfall or not (wanted or biased):
                break
            for level, samples in wanted.items():
                runs[level].extend_to(samples)
            if not wanted:
                if len(runs) >= budget.levels or hierarchy.size(len(runs)).dim > MAX_DIMENSION:
                    shortfall = f"the bias is still too large after {len(runs)} levels"
                    break
                shortfall = add_level()

    # A variance that was distrusted in the decision to stop is reported so too.
    distrusted = [np.where(r.is_lopsided(), _DISTRUST, 1) * r.cautious_variance() for r in runs]
    estimate = packed_estimate(hierarchy, runs, distrusted)
    estimate = estimate._with(converged=np.True_).select(runs[0].layout.unpack)
    method = method.with_counts([run.samples for run in runs])
    outcome = Outcome(labelled(estimate, hierarchy), method, None, float(bound.max()), excess_gap)
    return outcome.short_of(shortfall)


def _next_samples(
    runs: list[LevelRun],
    estimate: Estimate,
    variances: np.ndarray,
    judged: np.ndarray,
    bound: np.ndarray,
    method: Method,
) -> tuple[dict[int, int], str | None]:
    """The levels to extend and their new counts; or else why no count would do."""
    first, lopsided = runs[0], np.array([run.is_lopsided()[judged] for run in runs])
    is_searched = first.cost_of(first.samples) >= _SEARCH_COST
    if np.any(bound == 0) and is_searched:
        return {}, "every sample was 0, which gives no size to a tolerance; give an atol"
    is_searched |= first.samples * method.replicates >= _SEARCH_PATHS
    # If a few samples make up the value itself, a tolerance that is large beside it says nothing.
    is_vague = lopsided[0] & (variances[0] > (_VAGUE * estimate.value) ** 2)[judged]
    may_miss = is_vague.any() or first.may_hide_something(judged)
    if np.any(bound == 0) or (may_miss and not is_searched):
        return {0: 2 * first.samples}, None

    grow = _optimal_allocation if method.points.independent else _doubling
    taken = np.fmin((2 * estimate.bias[judged]) ** 2, bound**2 / 2)  # The bias is an estimate.
    excess = variances[:, judged] / (_VARIANCE_MARGIN * (bound**2 - taken))
    if excess.sum(axis=0).max() > 1:
        return grow(runs, excess), None
    wanted = grow(runs, np.where(lopsided, _DISTRUST, 1) * excess)
    costs = [runs[level].cost_of(count) for level, count in wanted.items() if lopsided[level].any()]
    if max(costs, default=0) > 4 * _SEARCH_COST:
        return {}, "a few samples make up the variance; a heavy tail or a rare event may be missed"
    return wanted, None


def _levels_to_see_bias(hierarchy: Hierarchy) -> int:
    return 2 if hierarchy.size(1).steps >= _FINE_STEPS else 3


def _doubling(runs: list[LevelRun], variances: np.ndarray) -> dict[int, int]:
    """Double the level that removes the most variance for its cost, unless there is no need.

    `variances` has the shape (levels, entries), and is in units of what is allowed.
    """
    worst = variances[:, np.argmax(variances.sum(axis=0))]
    if worst.sum() <= 1:
        return {}
    level = int(np.argmax(worst / [run.cost_of(run.samples) for run in runs]))
    return {level: 2 * runs[level].samples}


def _optimal_allocation(runs: list[LevelRun], variances: np.ndarray) -> dict[int, int]:
    """N_l in proportion to sqrt(V_l / C_l), approached in steps while V_l is still uncertain."""
    variances = variances.max(axis=1)
    if variances.sum() <= 1:
        return {}
    drawn, strides = np.array([(run.samples, run.stride) for run in runs]).T
    unit_variances, unit_costs = variances * drawn, np.array([run.cost_of(1) for run in runs])
    optimal = np.sqrt(unit_variances / unit_costs) * np.sqrt(unit_variances * unit_costs).sum()
    wanted = strides * np.ceil(np.minimum(optimal, 4 * drawn) / strides)
    return {level: int(n) for level, n in enumerate(wanted) if n > drawn[level]}


def _past_budget(
    runs: list[LevelRun], wanted: dict[int, int], budget: Budget, method: Method
) -> str | None:
    if max(wanted.values(), default=0) > method.points.capacity:
        return f"the {method.points.capacity} points ran out; use more replicates"
    return _out_of_budget(budget) if wanted and _cost(runs, wanted) > budget.cost else None


def _cost(runs: list[LevelRun], wanted: dict[int, int]) -> int:
    return sum(run.cost_of(wanted.get(level, run.samples)) for level, run in enumerate(runs))


def _out_of_budget(budget: Budget) -> str:
    return f"the budget of {budget.cost:.3g} time steps ran out; pass budget=Budget(cost=...)"

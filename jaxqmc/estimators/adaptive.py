"""Extend the samples, and add levels, until the error is within a tolerance."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core import progress
from jaxqmc._core.checks import bad_argument
from jaxqmc.estimators.allocation import doubling, forecast, optimal_allocation
from jaxqmc.estimators.assessment import Assessment, assessment_of
from jaxqmc.estimators.combining import labelled
from jaxqmc.estimators.estimate import Reasons
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.level_run import LevelRun, judged_entries, packed_estimate
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.outcome import Outcome
from jaxqmc.estimators.search import (
    Race,
    is_time_to_race,
    race,
    repays_the_forward_order,
    try_the_forward_order,
)
from jaxqmc.estimators.tolerance import RunningBudget, Tolerance
from jaxqmc.points.base import MAX_DIMENSION
from jaxqmc.transforms.searched import Searched

_LEAST_REPLICATES = 4
_FINE_STEPS = 128  # One correction this fine shows the bias; coarser ones take two.
_SEARCH_COST = 2**24  # How long to look for what the samples so far may have missed.
_SEARCH_PATHS = 2**20
_LEAST_PATHS_IF_LOPSIDED, _LEAST_NUMBERS_IF_LOPSIDED = 2**15, 2**20  # Outliers may yet come.
_VAGUE = 0.1  # A standard error, as a share of the value.
_DISTRUST = 25  # The safety factor on a variance that a few samples dominate.
_DISTRUST_OF_ONE_ASSESSMENT = 4
_ERRORS_IN_A_GAP = 6  # Beside a gap of so many standard errors, more samples would tell little.
_TO_NARROW = "use a larger tolerance, or give the method a Policy with your own features or effort"


@dataclasses.dataclass
class Adaptation:
    """An adaptive run of `method`, on that many `levels` or, for None, as many as the bias needs.

    The bias may take half of the squared tolerance, or three quarters if it includes a gap, and
    the variance gets what it leaves. Samples are added by Giles and Waterhouse's doubling for
    quasi-random points, and by Giles's optimal allocation for independent ones.

    Attributes:
        further: Tolerances on the hierarchy's `reported` results.
        may_race: Whether a level that will need many samples compares other transforms on pilots.
        most_points: A limit on the points of a block.
    """

    hierarchy: Hierarchy
    method: Method
    key: Array
    tolerance: Tolerance
    budget: RunningBudget
    mesh: Mesh | None
    levels: int | None
    reasons: Reasons = dataclasses.field(default_factory=Reasons)
    further: Mapping[str, Tolerance] = dataclasses.field(default_factory=dict)
    may_race: bool = False
    most_points: int | None = None

    def __post_init__(self) -> None:
        if self.method.replicates < _LEAST_REPLICATES:
            remedy = f"a tolerance needs a standard error; use at least {_LEAST_REPLICATES}"
            raise bad_argument("replicates", self.method.replicates, remedy)
        if self.budget.seconds and self.mesh is not None and self.mesh.is_multi_process:
            remedy = "each process would stop by its own clock; use Budget(cost=...)"
            raise bad_argument("seconds", self.budget.seconds, remedy)
        self.is_done = self._has_stepped = False
        self._runs: list[LevelRun] = []
        self._races: dict[int, Race] = {}
        self._shortfall: str | None = None
        self._excess_gap, self._bound = 0.0, np.array(math.nan)
        count = self.levels or max(len(self.method.counts or ()), self._levels_to_see_bias())
        # Made before any is run, so that they compile together; the slowest to do so first.
        ready = {n: self._run_of(n) for n in reversed(range(count)) if self._can_afford(n)}
        for level in range(count):
            self._shortfall = self._add_level(ready.get(level), count - level)
            if len(self._runs) == level:
                break

    def advance(self, most_work: float = math.inf) -> "Adaptation":
        """Sample until the run `is_done`, or has taken `most_work` operations."""
        while not self.is_done:
            if self._has_stepped and most_work < math.inf and self.work() >= most_work:
                break
            self.is_done, self._has_stepped = not self._step(), True
        return self

    @property
    def has_failed(self) -> bool:
        return self._shortfall is not None

    def work(self) -> float:
        return sum(run.work_of(run.samples) for run in self._runs)

    def work_needed(self) -> np.ndarray:
        """Forecast the operations that each level will have taken when the run ends."""
        needed = forecast(self._runs, self._assessment(LevelRun.typical_variance).excess())
        return np.array([run.work_of(n) for run, n in zip(self._runs, needed, strict=True)])

    def cost(self) -> float:
        """Return the number of time steps simulated so far, including the pilots'."""
        own = sum(run.cost_of(run.samples) for run in self._runs)
        return own + sum(each.cost for each in self._races.values())

    def outcome(self) -> Outcome:
        """Finish the run, and return its estimate with a method that reproduces it."""
        runs, method = self.advance()._runs, self.method
        # A variance that was inflated for the decision to stop is reported inflated too.
        variances = [np.where(r.is_lopsided(), _DISTRUST, 1) * r.cautious_variance() for r in runs]
        estimate = packed_estimate(self.hierarchy, runs, variances)
        estimate = estimate._with(converged=np.True_).select(runs[0].layout.unpack)
        winners = [each.run for each in self._races.values() if each.winner]
        if found := {run.size.driving: run.transform for run in winners}:
            method = method._with(transform=Searched(found, method.transform))
        return Outcome(
            labelled(estimate, self.hierarchy),
            method.with_counts([run.samples for run in runs]),
            None,
            self._bound,
            self._excess_gap,
            tuple(str(self._races[n]) if n in self._races else None for n in range(len(runs))),
            runs[0],
        ).short_of(self._shortfall)

    def _step(self) -> bool:
        """Add samples or a level and return True, or return False if the run is over."""
        assessment, own = self._assessment(_trusted_variance), self._judged.sum()
        if not np.isfinite(
            assessment.value[:own] + assessment.variances[:, :own].sum(axis=0)
        ).all():
            return self._stop(self.reasons.nan)
        self._bound = assessment.bound[:own]
        if self.hierarchy.is_out_of_reach():
            return self._stop(self.reasons.unconverged)
        if self._shortfall:
            return False
        self.tolerance.check_reachable(assessment.value[:own])
        errors = np.sqrt(assessment.variances.sum(axis=0))
        tightest = np.argmax(assessment.excess().sum(axis=0))
        progress.remark(f"error {errors[tightest]:.1e}, tolerance {assessment.bound[tightest]:.1e}")

        allowed = assessment.bound / np.sqrt(2)
        aim = np.maximum(assessment.bound, assessment.gaps / _ERRORS_IN_A_GAP)
        is_noise = (assessment.gaps > allowed) & (assessment.gaps < 2 * errors)
        aim[own:] = np.where(is_noise, errors, aim)[own:]  # A Greek's gap is itself an estimate.
        wanted, shortfall = self._next_samples(assessment, aim)
        if shortfall := shortfall or self._past_budget(wanted):
            return self._stop(shortfall)
        if wanted:
            if not (wanted := self._in_time(wanted, assessment)):
                return self._stop(self.budget.out_of_time)
            if not (self.may_race and any(map(self._races_now, wanted))):
                for level, samples in wanted.items():
                    self._runs[level].extend_to(samples)
            return True
        if np.any((assessment.gaps > allowed)[:own]):
            self._excess_gap = float(np.max(assessment.gaps[:own] / allowed[:own]))
            return self._stop(f"the two bounds are {assessment.gaps[0]:.2g} apart; {_TO_NARROW}")
        if gap := np.max(assessment.gaps, where=assessment.gaps > allowed, initial=0):
            return self._stop(
                f"a finite difference or the exercise policy leaves a bias of {gap:.2g} in a "
                "Greek; use a larger tolerance"
            )
        if self.levels is None and not np.all(assessment.bias <= assessment.most_bias()):
            return self._refine()
        has_nan = not np.isfinite(assessment.value).all()
        return self._stop("a Greek that has a tolerance is NaN" if has_nan else None)

    def _stop(self, shortfall: str | None) -> bool:
        self._shortfall = shortfall
        return False

    def _refine(self) -> bool:
        """Add a finer level, or stop the run if no more levels are allowed."""
        count = len(self._runs)
        if count >= self.budget.levels or self.hierarchy.size(count).dim > MAX_DIMENSION:
            return self._stop(f"the bias is still too large after {count} levels")
        if self.budget.seconds_left() <= 0:
            return self._stop(self.budget.out_of_time)
        self._shortfall = self._add_level()
        return True

    def _in_time(self, wanted: dict[int, int], assessment: Assessment) -> dict[int, int]:
        """Return the `wanted` counts if there is time for them, or else the best step that fits.

        A step is never cut short, since part of a net is less even than the whole one before it.
        """
        left, runs = self.budget.seconds_left(), self._runs

        def fits(counts: dict[int, int]) -> bool:
            return (
                sum(runs[n].pace * (count - runs[n].samples) for n, count in counts.items()) < left
            )

        gains = assessment.excess().max(axis=1) / [run.cost_of(run.samples) for run in runs]
        levels = sorted(wanted, key=lambda level: -gains[level])
        steps = ({n: min(wanted[n], 2 * runs[n].samples)} for n in levels)
        return next(filter(fits, [wanted, *steps]), {})

    def _next_samples(
        self, assessment: Assessment, aim: np.ndarray
    ) -> tuple[dict[int, int], str | None]:
        """Return the new count of each level to extend, and the reason if no count would do."""
        runs, first, own = self._runs, self._runs[0], self._judged.sum()
        lopsided = np.zeros(assessment.variances.shape, bool)
        lopsided[:, :own] = [run.is_lopsided()[self._judged] for run in runs]
        is_searched = first.cost_of(first.samples) >= _SEARCH_COST
        if np.any(aim == 0) and is_searched:
            return {}, "every sample was 0, so a default tolerance has no scale; give an atol"
        is_searched |= first.samples * self.method.replicates >= _SEARCH_PATHS
        # If a few samples make up the value itself, a tolerance large beside it says nothing.
        is_vague = lopsided[0] & (assessment.variances[0] > (_VAGUE * assessment.value) ** 2)
        paths = first.samples * self.method.replicates
        may_miss = is_vague.any() or first.may_hide_something(self._judged)
        may_miss |= paths < self.hierarchy.least_paths()
        is_early = (
            paths < _LEAST_PATHS_IF_LOPSIDED
            and paths * first.size.room < _LEAST_NUMBERS_IF_LOPSIDED
        )
        if np.any(aim == 0) or (may_miss and not is_searched) or (is_early and lopsided[0].any()):
            return {0: 2 * first.samples}, None

        is_random = self.method.points.independent or self.hierarchy.is_mostly_random
        grow = optimal_allocation if is_random else doubling
        excess = assessment.excess(aim)
        if excess.sum(axis=0).max() > 1:
            return grow(runs, excess), None
        wanted = grow(runs, np.where(lopsided, _DISTRUST, 1) * excess)
        costs = [runs[n].cost_of(count) for n, count in wanted.items() if lopsided[n].any()]
        if max(costs, default=0) > 4 * _SEARCH_COST:
            reason = (
                "a few samples make up the variance, so a heavy tail or a rare event may have "
                "been missed"
            )
            return {}, reason
        return wanted, None

    def _races_now(self, level: int) -> bool:
        """Compare transforms on this level if that is due, and tell whether it was.

        A level tries one other transform on its first points, and may race several later.
        """
        run, dims = self._runs[level], [each.size.driving for each in self._runs]
        earlier = self._races.get(level)
        is_settled = earlier and (earlier.winner or len(earlier.ratios) > 2)
        # A method tells its levels' transforms apart by their dimensions.
        if is_settled or dims.index(dims[level]) < level or run.is_lopsided().any():
            return False

        def excess(rival: LevelRun) -> float:
            runs = [rival if each is run else each for each in self._runs]
            return self._assessment(LevelRun.typical_variance, runs).excess()[level].max()

        needed = forecast(self._runs, self._assessment(_trusted_variance).excess())[level]
        affordable = (self.budget.cost - self.cost()) / run.cost_of(1)
        if run.pace:
            affordable = min(affordable, self.budget.seconds_left() / run.pace)
        needed = min(needed, affordable, self.method.points.capacity)
        if run.assessments > 1 and is_time_to_race(run, needed):
            found = race(run, self.hierarchy.lengths(level), excess)
            self._races[level] = found._replace(cost=found.cost + (earlier.cost if earlier else 0))
        elif run.assessments == 1 and not earlier and repays_the_forward_order(run, needed):
            self._races[level] = try_the_forward_order(run, excess)
        else:
            return False
        self._runs[level] = self._races[level].run
        return True

    def _assessment(
        self, variance: Callable[[LevelRun], np.ndarray], runs: list[LevelRun] | None = None
    ) -> Assessment:
        runs = runs or self._runs
        variances = list(map(variance, runs))
        return assessment_of(self.hierarchy, runs, variances, self.tolerance, self.further)

    @functools.cached_property
    def _judged(self) -> np.ndarray:
        return judged_entries(self.hierarchy, self._runs[0].layout)

    def _levels_to_see_bias(self) -> int:
        return min(2 if self.hierarchy.size(1).steps >= _FINE_STEPS else 3, self.budget.levels)

    def _run_of(self, level: int) -> LevelRun:
        settings = self.method, self.key, level, self.mesh
        return LevelRun(self.hierarchy, *settings, most_points=self.most_points, is_adaptive=True)

    def _can_afford(self, level: int) -> bool:
        least = self.method.replicates * self.hierarchy.size(level).cost
        return level == 0 or least <= self.budget.cost - self.cost()

    def _add_level(self, run: LevelRun | None = None, levels_to_come: int = 1) -> str | None:
        """Start the next level within its share of the budget; return the reason if that fails."""
        level, share = len(self._runs), (self.budget.cost - self.cost()) / levels_to_come
        if not self._can_afford(level):
            return self._out_of_budget
        run = run or self._run_of(level)
        run.start(share)
        for least in (self.method.counts or ())[level : level + 1]:
            run.extend_to(int(min(least, share // run.cost_of(1))))
        self._runs.append(run)
        return self._out_of_budget if run.samples < 2 and run.cost_of(2) > share else None

    def _past_budget(self, wanted: dict[int, int]) -> str | None:
        """Return why the `wanted` counts exceed the points or the budget, or None if they fit."""
        capacity, runs = self.method.points.capacity, self._runs
        if max(wanted.values(), default=0) > capacity:
            return f"the {capacity} points ran out; use more replicates"
        more = sum(runs[n].cost_of(count - runs[n].samples) for n, count in wanted.items())
        return self._out_of_budget if more and self.cost() + more > self.budget.cost else None

    @property
    def _out_of_budget(self) -> str:
        cost = self.budget.cost
        return f"the budget of {cost:.3g} time steps ran out; pass budget=Budget(cost=...)"


def _trusted_variance(run: LevelRun) -> np.ndarray:
    """Return a level's variance, inflated if it rests on one assessment, which may be lucky."""
    return run.cautious_variance() * (_DISTRUST_OF_ONE_ASSESSMENT if run.assessments == 1 else 1)

"""Choose the levels for a tolerance, and run them."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc.contracts import Contract
from jaxqmc.contracts.exercise import Exercisable
from jaxqmc.estimators.adaptive import Outcome, run_adaptive
from jaxqmc.estimators.hierarchy import Hierarchy, judged_parts
from jaxqmc.estimators.methods import Method, Multilevel, SingleLevel
from jaxqmc.estimators.tolerance import Budget, Tolerance, require_concrete
from jaxqmc.models import Model
from jaxqmc.pricing.defaults import can_thin, pose
from jaxqmc.pricing.exercise.policy import MOST_EFFORT, Policy
from jaxqmc.pricing.problem import Problem, sizes_of_spots
from jaxqmc.pricing.reasons import price_reasons

_DEFAULT_SHARE_OF_SCALE = 1e-4
_MANY_DATES = 32
_COARSE_DATES = 24
_LEAST_DATES_TO_THIN = 96
_TRIAL_NORMALS = 2**24  # Done long before two levels would have compiled.
# In a book, most trades need few points, and one more size would cost more than padding does.
_POINTS_IN_A_BOOK = 16
_LEAST_SIZE_IN_A_BOOK = 32
_COST_OF_MORE_EFFORT = 4
_SAMPLES_FOR_GREEKS, _COST_FOR_GREEKS = 256, 2**25
_SINGLE_LEVEL = SingleLevel()

Wrap = Callable[[Problem], Hierarchy]
"""From a problem to what is sampled: itself, or itself with its sensitivities."""


def unwrapped(problem: Problem) -> Hierarchy:
    return problem


class Run(NamedTuple):
    problem: Problem
    outcome: Outcome


@dataclasses.dataclass(frozen=True)
class Planner:
    """An adaptive pricing. Its choices rest on counts and seeded samples, never on timings."""

    model: Model
    contract: Contract
    key: Array
    atol: float | None
    rtol: float | None
    budget: Budget
    mesh: Mesh | None
    wrap: Wrap = unwrapped
    in_a_book: bool = False
    policy: Policy | None = None

    def run(self, method: Method | None) -> Run:
        require_concrete()
        if self.atol:
            self._tolerance.check_reachable((self._scale or 0.0) / 16)
        if not isinstance(self.contract, Exercisable):
            return self._run(method)
        found = dataclasses.replace(self, wrap=unwrapped)._with_enough_effort(method)
        if self.wrap is unwrapped:
            return found
        # The martingale leaves the price so few paths that its Greeks would be vague.
        method, problem = found.outcome.method, found.problem
        costs = (method.replicates * problem.size(n).cost for n in range(len(method.counts or ())))
        least = (min(_SAMPLES_FOR_GREEKS, 2 ** int(math.log2(_COST_FOR_GREEKS / x))) for x in costs)
        return self._run(method.with_counts(list(map(max, method.counts or (), least))))

    def _with_enough_effort(self, method: Method | None) -> Run:
        """While the gap to the dual breaks the tolerance, and narrows, raise the effort."""
        best = last = self._run(method)
        left = self.budget.cost
        while best is last and best.outcome.excess_gap:
            spent, policy = float(last.outcome.estimate.cost), last.outcome.method.policy
            left -= spent
            if policy.effort == MOST_EFFORT or left < _COST_OF_MORE_EFFORT * spent:
                break
            harder = Policy(policy.features, policy.effort + 1)
            last = dataclasses.replace(self._within(left), policy=harder)._run(method)
            if not last.outcome.shortfall or 0 < last.outcome.excess_gap < best.outcome.excess_gap:
                best = last
        return best

    def _run(self, method: Method | None) -> Run:
        problem, posed = self._pose(method or _SINGLE_LEVEL)
        if method is None:
            return self._best(problem, posed)
        if isinstance(method, Multilevel):
            if problem.bias_decay is not None:
                return self._adapt(problem, posed, levels=None)
            if method.samples is None:
                levels = self._thinned_levels(problem.size(0).steps, method.refinement)
                thins = method.steps is None and can_thin(self.model, self.contract)
                method = method.with_counts([1] * (levels if thins else 1))
            return self._adapt(*self._pose(method), len(method.counts or ()))
        assert isinstance(method, SingleLevel)
        if problem.bias_decay is None:
            return self._adapt(problem, posed, levels=1)
        return self._single_level_within_bias(method)

    @property
    def _tolerance(self) -> Tolerance:
        if self.atol is not None or self.rtol is not None:
            return Tolerance(self.atol, self.rtol)
        if self._scale is None:
            return Tolerance(None, None, of_scale=_DEFAULT_SHARE_OF_SCALE)
        return Tolerance(_DEFAULT_SHARE_OF_SCALE * (self._scale or 1.0), None)

    @property
    def _scale(self) -> float | None:
        scale = self.contract.scale(sizes_of_spots(self.model))
        return None if scale is None else float(scale)

    def _best(self, problem: Problem, one_level: Method) -> Run:
        dates = problem.calendar.intervals
        if problem.bias_decay is not None:
            return self._adapt(*self._pose(self._refining_levels(dates, one_level.smooth)), None)
        thins = self.contract.needs.thins_well and can_thin(self.model, self.contract)
        if not thins or dates < _LEAST_DATES_TO_THIN or self.budget.levels < 2:
            return self._adapt(problem, one_level, 1)
        # One level first, since at most tolerances compiling is what takes time.
        cost = _TRIAL_NORMALS / self.model.factors
        trial = self._within(min(self.budget.cost, cost))._adapt(problem, one_level, 1)
        is_final = self.budget.cost <= cost or trial.outcome.shortfall == price_reasons(problem).nan
        if trial.outcome.shortfall is None or is_final:
            return trial
        refinement = min(problem.calendar.size // _COARSE_DATES, 16)
        return self._adapt(*self._pose(Multilevel((1, 1), refinement)), 2)

    def _refining_levels(self, dates: int, smooth: str | bool | None) -> Multilevel:
        """Each level costs a compile, so they are few and far apart."""
        if self.contract.needs.exercises_continuously:
            return Multilevel(refinement=4, steps=16)
        if steps := self.model.coarsest_steps:
            return Multilevel(refinement=4, steps=steps)
        if self.model.factors == 1 and dates < _MANY_DATES:
            return Multilevel(refinement=8, steps=16)
        # The moments leave so little to sample that a cheaper level would save nothing.
        return Multilevel(refinement=4, steps=32 if smooth == "moments" else 8)

    def _single_level_within_bias(self, method: SingleLevel) -> Run:
        """Only differences between levels reveal a bias, so a survey of them comes first.

        It chooses the number of steps, or if the method has its own, tells whether they will do.
        """
        surveyor = dataclasses.replace(self, wrap=unwrapped)
        if method.steps is None:
            options = {name: value for name, value in vars(method).items() if name != "samples"}
            _, survey = surveyor._adapt(*self._pose(Multilevel(**options)), levels=None)
            method = method._with(steps=survey.estimate.levels[-1].steps)
            bias = float(survey.estimate.bias)
        else:
            survey, bias = surveyor._survey_above(method)
        is_usable = survey.bound > 0 and bias <= survey.bound / math.sqrt(2)
        tolerance = Tolerance(math.sqrt(survey.bound**2 - bias**2), None) if is_usable else None
        rest = self._within(max(self.budget.cost - float(survey.estimate.cost), 1))
        problem, outcome = rest._adapt(*self._pose(method), 1, tolerance)

        unknown = outcome.estimate.bias
        judged = judged_parts(self.wrap(problem), unknown)
        known = jax.tree.map(
            lambda old, is_new: np.float64(bias) if is_new else old, unknown, judged
        )
        outcome = outcome._replace(estimate=outcome.estimate._with(bias=known))
        coarse = f"steps={method.steps} leaves a bias of about {bias:.2g}; use more, or steps=None"
        shortfall = survey.shortfall or outcome.shortfall or (None if is_usable else coarse)
        return Run(problem, outcome.short_of(shortfall))

    def _survey_above(self, method: SingleLevel) -> tuple[Outcome, float]:
        """Levels from the method's steps up, and their sum: only as accurately as need be."""
        # Its own transform and points may suit its own dimension alone.
        options = {
            name: getattr(method, name) for name in ("steps", "scheme", "smooth", "tilt", "policy")
        }
        posed = self._pose(Multilevel(refinement=4, **options))
        for looseness in (16, 4, 1, 0.5):
            _, survey = self._adapt(*posed, None, self._tolerance.times(looseness))
            seen = abs(sum(float(level.mean) for level in survey.estimate.levels[1:]))
            if survey.shortfall or seen > (3 + 1 / looseness) * survey.bound:
                break
        return survey._replace(bound=survey.bound / looseness), seen + float(survey.estimate.bias)

    def _thinned_levels(self, dates: int, refinement: int) -> int:
        levels = 1 + math.floor(math.log(dates, refinement) + 1e-9)
        return min(levels, self.budget.levels)

    def _within(self, cost: float) -> "Planner":
        return dataclasses.replace(self, budget=dataclasses.replace(self.budget, cost=cost))

    def _pose(self, method: Method) -> tuple[Problem, Method]:
        method = method._with(policy=self.policy or method.policy)
        return pose(
            self.model, self.contract, method, _LEAST_SIZE_IN_A_BOOK if self.in_a_book else 1
        )

    def _adapt(
        self,
        problem: Problem,
        method: Method,
        levels: int | None,
        tolerance: Tolerance | None = None,
    ) -> Run:
        outcome = run_adaptive(
            self.wrap(problem),
            method,
            self.key,
            tolerance or self._tolerance,
            self.budget,
            self.mesh,
            levels,
            price_reasons(problem),
            _POINTS_IN_A_BOOK if self.in_a_book else None,
        )
        if problem.strategies:
            policy = problem.strategies.policy(len(outcome.estimate.levels))
            outcome = outcome._replace(method=outcome.method._with(policy=policy))
        return Run(problem, outcome)

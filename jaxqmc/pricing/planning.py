"""Choose a method for a tolerance, and run it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core.checks import bad_argument
from jaxqmc.contracts import Contract
from jaxqmc.contracts.exercise import Exercisable
from jaxqmc.estimators.adaptive import Adaptation
from jaxqmc.estimators.fixed import run_fixed
from jaxqmc.estimators.hierarchy import Hierarchy, judged_parts
from jaxqmc.estimators.methods import Method, Multilevel, SingleLevel, is_fixed
from jaxqmc.estimators.outcome import Outcome
from jaxqmc.estimators.tolerance import RunningBudget, Tolerance, require_concrete
from jaxqmc.models import Dynamics
from jaxqmc.pricing.defaults import can_thin, pose
from jaxqmc.pricing.exercise.policy import MOST_EFFORT, Policy
from jaxqmc.pricing.problem import Problem, sizes_of_spots
from jaxqmc.pricing.reasons import price_reasons
from jaxqmc.pricing.rivals import Trial, contest, first_method, repays_a_rival, rivals

_DEFAULT_SHARE_OF_SCALE = 1e-4
_ANY_ERROR = Tolerance(1e30, None)
# In a book, most trades need few points, and one more size would cost more than padding does.
_POINTS_IN_A_BOOK = 16
_LEAST_SIZE_IN_A_BOOK = 32
_LEAST_SIZE_OF_A_NOTE = 48  # A script skips its padding, and takes long to compile.
_COST_OF_MORE_EFFORT = 4
_SAMPLES_FOR_GREEKS, _COST_FOR_GREEKS = 256, 2**25
_SINGLE_LEVEL = SingleLevel()

Wrap = Callable[[Problem], Hierarchy]
"""Maps a problem to the hierarchy that is sampled, such as the problem with its sensitivities."""


def unwrapped(problem: Problem) -> Hierarchy:
    return problem


class Run(NamedTuple):
    """A finished run, with the problem that it sampled.

    If several methods were tried, `forecasts` holds the operations that each was expected to take.
    """

    problem: Problem
    outcome: Outcome
    forecasts: Mapping[str, float] = {}


@dataclasses.dataclass(frozen=True)
class Planner:
    """The inputs of one pricing, and the logic that chooses and runs its method.

    Its choices rest on operation counts and seeded samples, never on timings.
    """

    model: Dynamics
    contract: Contract
    key: Array
    tolerances: Mapping[str, Tolerance]
    budget: RunningBudget
    mesh: Mesh | None
    wrap: Wrap = unwrapped
    in_a_book: bool = False
    policy: Policy | None = None
    is_for_reuse: bool = False  # Its method may then be differentiated.
    smooth: str | bool | None = None  # If set, it overrules the method's.
    before_sampling: Callable[[Problem], None] = lambda problem: None

    def run(self, method: Method | None) -> Run:
        """Run with the method's counts if it has them and no tolerance is set; else adapt."""
        if not self.is_for_reuse and is_fixed(method, bool(self.tolerances)):
            problem, posed = pose(self.model, self.contract, self._overruled(method))
            self.before_sampling(problem)
            outcome = run_fixed(self.wrap(problem), posed, self.key, self.mesh)
            estimate = outcome.estimate._with(_reasons=price_reasons(problem))
            return Run(problem, outcome._replace(estimate=estimate))
        require_concrete()
        if "price" in self.tolerances and np.all(self._tolerance.atol):
            self._tolerance.check_reachable((self._scale or 0.0) / 16)
        if not isinstance(self.contract, Exercisable):
            return self._run(method)
        found = self._for_the_price._with_enough_effort(method)
        if self.wrap is unwrapped:
            return found
        # The martingale leaves the price so few paths that its Greeks would be vague.
        method, problem = found.outcome.method, found.problem
        costs = (method.replicates * problem.size(n).cost for n in range(len(method.counts or ())))
        least = (min(_SAMPLES_FOR_GREEKS, 2 ** int(math.log2(_COST_FOR_GREEKS / x))) for x in costs)
        return self._run(method.with_counts(list(map(max, method.counts or (), least))))

    def _with_enough_effort(self, method: Method | None) -> Run:
        """Raise the policy's effort while the duality gap breaks the tolerance and narrows."""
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
        """Run `method` adaptively, or choose a method if it is None."""
        problem, posed = self._pose(method or _SINGLE_LEVEL)
        if method is None:
            return self._best(problem, posed)
        if isinstance(method, SingleLevel) and problem.bias_decay is not None:
            return self._single_level_within_bias(method)
        if isinstance(method, Multilevel) and problem.bias_decay is None and not method.samples:
            if problem.recipe.has_bridge_level:
                return self._adapt(method.with_counts([1, 1]))
            levels = self._thinned_levels(problem.size(0).steps, method.refinement)
            thins = method.steps is None and can_thin(self.model, self.contract)
            return self._adapt(method.with_counts([1] * (levels if thins else 1)))
        return _finished(self._trial(method, (problem, posed)))

    def _best(self, problem: Problem, one_level: Method) -> Run:
        """Run the first choice of method, or a rival that is forecast to finish sooner.

        At most tolerances compiling is what takes time, so only a long run tries rivals.
        """
        may_be_differentiated = self.is_for_reuse or self.wrap is not unwrapped
        if (
            self.contract.needs.watches > problem.contract.needs.watches
            and not may_be_differentiated
        ):
            problem = self._pose(SingleLevel(smooth=False))[0]  # Only a smoothing needs every date.
        method = first_method(problem, self.wrap is unwrapped, may_be_differentiated)
        first = self._trial(method, (problem, one_level) if method == _SINGLE_LEVEL else None)
        if not repays_a_rival(first):
            return _finished(first)
        rest = self._within(self.budget.cost - first.run.cost())
        found = rivals(first, method, is_for_a_price=self.wrap is unwrapped)
        if not (others := [rest._trial(each)._replace(name=name) for name, each in found]):
            return _finished(first)
        winner, forecasts = contest([first, *others])
        return _finished(winner)._replace(forecasts=forecasts)

    @functools.cached_property
    def _tolerance(self) -> Tolerance:
        """The tolerance on the price."""
        if self.tolerances:
            return self.tolerances.get("price", _ANY_ERROR)
        if self._scale is None:
            return Tolerance(None, None, of_scale=_DEFAULT_SHARE_OF_SCALE)
        return Tolerance(_DEFAULT_SHARE_OF_SCALE * (self._scale or 1.0), None)

    @property
    def _on_greeks(self) -> dict[str, Tolerance]:
        return {name: each for name, each in self.tolerances.items() if name != "price"}

    @property
    def _for_the_price(self) -> "Planner":
        """This planner without the Greeks and their tolerances."""
        own = {name: each for name, each in self.tolerances.items() if name == "price"}
        return dataclasses.replace(self, wrap=unwrapped, tolerances=own)

    @property
    def _scale(self) -> float | None:
        scale = self.contract.scale(sizes_of_spots(self.model))
        return None if scale is None else float(np.min(scale))

    def _single_level_within_bias(self, method: SingleLevel) -> Run:
        """Run a single level of a biased scheme, after a multilevel survey of its bias.

        Only differences between levels reveal a bias. The survey chooses the number of steps or, if
        the method has its own, tells whether they are enough.
        """
        if self._on_greeks:
            remedy = "one level cannot measure a Greek's bias; use Multilevel() or None"
            raise bad_argument("method", method, remedy)
        surveyor = self._for_the_price
        if method.steps is None:
            fields = (each.name for each in dataclasses.fields(Method) if each.init)  # type: ignore[arg-type]
            survey = surveyor._adapt(Multilevel(**{x: getattr(method, x) for x in fields})).outcome
            method = method._with(steps=survey.estimate.levels[-1].steps)
            bias = survey.estimate.bias
        else:
            survey, bias = surveyor._survey_above(method)
        is_usable = np.all((survey.bound > 0) & (bias <= survey.bound / math.sqrt(2)))
        tolerance = Tolerance(np.sqrt(survey.bound**2 - bias**2), None) if is_usable else None
        rest = self._within(max(self.budget.cost - float(survey.estimate.cost), 1))
        problem, outcome, _ = rest._adapt(method, tolerance)

        unknown = outcome.estimate.bias
        judged = judged_parts(self.wrap(problem), unknown)
        known = jax.tree.map(
            lambda old, is_new: np.float64(bias) if is_new else old, unknown, judged
        )
        outcome = outcome._replace(estimate=outcome.estimate._with(bias=known))
        worst = np.max(bias)
        coarse = f"steps={method.steps} leaves a bias of about {worst:.2g}; use more, or steps=None"
        shortfall = survey.shortfall or outcome.shortfall or (None if is_usable else coarse)
        return Run(problem, outcome.short_of(shortfall))

    def _survey_above(self, method: SingleLevel) -> tuple[Outcome, Any]:
        """Sample the levels above the method's steps; return that run and the bias it shows.

        The survey's tolerance starts loose, and stops tightening if the bias is clearly too large.
        """
        # The method's transform and points are left out: they may suit only its own dimension.
        options = {
            name: getattr(method, name) for name in ("steps", "scheme", "smooth", "tilt", "policy")
        }
        levels = Multilevel(refinement=4, **options)
        for looseness in (16, 4, 1, 0.5):
            survey = self._adapt(levels, self._tolerance.times(looseness)).outcome
            seen = abs(sum(level.mean for level in survey.estimate.levels[1:]))
            if survey.shortfall or np.any(seen > (3 + 1 / looseness) * survey.bound):
                break
        return survey._replace(bound=survey.bound / looseness), seen + survey.estimate.bias

    def _thinned_levels(self, dates: int, refinement: int) -> int:
        levels = 1 + math.floor(math.log(dates, refinement) + 1e-9)
        return min(levels, self.budget.levels)

    def _within(self, cost: float) -> "Planner":
        return dataclasses.replace(self, budget=dataclasses.replace(self.budget, cost=cost))

    def _pose(self, method: Method) -> tuple[Problem, Method]:
        least = _LEAST_SIZE_IN_A_BOOK if self.contract.is_called_once else _LEAST_SIZE_OF_A_NOTE
        return pose(
            self.model, self.contract, self._overruled(method), least if self.in_a_book else 1
        )

    def _overruled(self, method: Any) -> Method:
        """Return `method` with the planner's own policy and smoothing, where those are set."""
        smooth = method.smooth if self.smooth is None else self.smooth
        return method._with(policy=self.policy or method.policy, smooth=smooth)

    def _adapt(self, method: Method, tolerance: Tolerance | None = None) -> Run:
        return _finished(self._trial(method, tolerance=tolerance))

    def _trial(
        self, method: Method, posed: Any = None, tolerance: Tolerance | None = None
    ) -> Trial:
        """Start an adaptive run, up to its first assessment.

        `posed` is the result of `_pose(method)`, if the caller has it already.
        """
        problem, filled = posed or self._pose(method)
        self.before_sampling(problem)
        adds_levels = isinstance(method, Multilevel) and problem.bias_decay is not None
        run = Adaptation(
            self.wrap(problem),
            filled,
            self.key,
            tolerance or self._tolerance,
            self.budget,
            self.mesh,
            levels=None if adds_levels else len(method.counts or [1]),
            reasons=price_reasons(problem),
            further=self._on_greeks,
            may_race=method.transform is None
            and not (method.points.independent or method.controls),
            most_points=_POINTS_IN_A_BOOK if self.in_a_book else None,
        )
        return Trial("the first choice", problem, run)


def _finished(trial: Trial) -> Run:
    """Run a trial to its end, and put any fitted exercise policy into its method."""
    problem, outcome = trial.problem, trial.run.outcome()
    if problem.strategies:
        policy = problem.strategies.policy(len(outcome.estimate.levels))
        outcome = outcome._replace(method=outcome.method._with(policy=policy))
    return Run(problem, outcome)

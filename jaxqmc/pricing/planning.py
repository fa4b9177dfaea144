"""Choose the levels for a tolerance, and run them."""

import dataclasses
import math

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._grid import Grid
from jaxqmc.contracts import Contract
from jaxqmc.estimators.adaptive import Outcome, run_adaptive
from jaxqmc.estimators.methods import Method, Multilevel, SingleLevel
from jaxqmc.estimators.tolerance import Budget, Tolerance, require_concrete
from jaxqmc.models import Model
from jaxqmc.pricing.defaults import pose

_DEFAULT_SHARE_OF_SPOT = 1e-4
_MANY_DATES = 32
_THINNING = 8
_LEAST_THINNED_STEPS = 12
_LARGE_DIMENSION = 512
_TRIAL_COST = 2**26  # Done before more levels would have compiled.
_CONTROLS = 8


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

    def run(self, method: Method | None) -> Outcome:
        require_concrete(self.model, self.contract, self.key, method)
        if self.atol:
            self._tolerance.check_reachable(np.max(np.abs(self.model.spot)) / 16)
        if method is None:
            return self._best()
        problem, _ = pose(self.model, self.contract, method)
        if isinstance(method, Multilevel):
            if problem.bias_decay is not None:
                return self._adapt(method, levels=None)
            if method.samples is None:
                levels = self._thinned_levels(problem.size(0).steps, method.refinement, 1)
                method = method.with_counts([1] * (levels if method.steps is None else 1))
            return self._adapt(method, len(method.counts or ()))
        assert isinstance(method, SingleLevel)
        if problem.bias_decay is None or method.steps is not None:
            return self._adapt(method, levels=1)
        return self._single_level_within_bias(method)

    @property
    def _tolerance(self) -> Tolerance:
        if self.atol is None and self.rtol is None:
            return Tolerance(
                _DEFAULT_SHARE_OF_SPOT * (np.max(np.abs(self.model.spot)) or 1.0), None
            )
        return Tolerance(self.atol, self.rtol)

    def _best(self) -> Outcome:
        problem, _ = pose(self.model, self.contract, SingleLevel())
        if problem.bias_decay is not None:
            return self._adapt(self._refining_levels(), None)
        dates, dim = problem.size(0).steps, problem.size(0).dim
        if not self.contract.thins_well or dates < _LEAST_THINNED_STEPS * _THINNING:
            return self._adapt(SingleLevel(), 1)
        # First as few levels as will do, since at most tolerances compiling is what takes time.
        few: Method = SingleLevel()
        if dim >= _LARGE_DIMENSION:
            few = Multilevel((1, 1), refinement=min(dates // 24, 16))
        trial = dataclasses.replace(self.budget, cost=min(self.budget.cost, _TRIAL_COST))
        outcome = dataclasses.replace(self, budget=trial)._adapt(few, len(few.counts or [1]))
        is_final = self.budget.cost <= _TRIAL_COST or not np.isfinite(outcome.estimate.value)
        if outcome.shortfall is None or is_final:
            return outcome
        levels = self._thinned_levels(dates, _THINNING, _LEAST_THINNED_STEPS)
        return self._adapt(Multilevel((1,) * levels, _THINNING, controls=_CONTROLS), levels)

    def _refining_levels(self) -> Multilevel:
        """Each level costs a compile, so they are few and far apart."""
        dates = Grid.holding(self.contract.schedules(), self.contract.grid_horizon()).steps
        if self.model.factors == 1 and dates < _MANY_DATES:
            return Multilevel(refinement=8, steps=16)
        return Multilevel(refinement=4, steps=8)

    def _single_level_within_bias(self, method: SingleLevel) -> Outcome:
        """Only differences between levels reveal a bias, so they choose the number of steps."""
        options = {name: value for name, value in vars(method).items() if name != "samples"}
        survey = self._adapt(Multilevel(**options), levels=None)
        outcome = self._adapt(method._with(steps=survey.estimate.levels[-1].steps), levels=1)
        shortfall = survey.shortfall or outcome.shortfall
        estimate = outcome.estimate._with(
            bias=survey.estimate.bias,
            converged=survey.estimate.converged & outcome.estimate.converged,
        )
        return Outcome(estimate, outcome.method, shortfall)

    def _thinned_levels(self, dates: int, refinement: int, least_steps: int) -> int:
        levels = 1 + math.floor(math.log(max(dates / least_steps, 1), refinement) + 1e-9)
        return min(levels, self.budget.levels)

    def _adapt(self, method: Method, levels: int | None) -> Outcome:
        problem, method = pose(self.model, self.contract, method)
        return run_adaptive(
            problem, method, self.key, self._tolerance, self.budget, self.mesh, levels
        )

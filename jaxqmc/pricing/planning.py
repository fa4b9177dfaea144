"""Choose the levels for a tolerance, and run them."""

import dataclasses
import math

import jax.numpy as jnp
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
from jaxqmc.pricing.problem import sizes_of_spots
from jaxqmc.pricing.reasons import price_reasons

_DEFAULT_SHARE_OF_SCALE = 1e-4
_MANY_DATES = 32
_COARSE_DATES = 24
_LEAST_DATES_TO_THIN = 96
_TRIAL_NORMALS = 2**24  # Done long before two levels would have compiled.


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
            self.tolerance.check_reachable((self._scale or 0.0) / 16)
        if method is None:
            return self._best()
        problem, _ = pose(self.model, self.contract, method)
        if isinstance(method, Multilevel):
            if problem.bias_decay is not None:
                return self._adapt(method, levels=None)
            if method.samples is None:
                levels = self._thinned_levels(problem.size(0).steps, method.refinement)
                method = method.with_counts([1] * (levels if method.steps is None else 1))
            return self._adapt(method, len(method.counts or ()))
        assert isinstance(method, SingleLevel)
        if problem.bias_decay is None:
            return self._adapt(method, levels=1)
        return self._single_level_within_bias(method)

    @property
    def tolerance(self) -> Tolerance:
        if self.atol is not None or self.rtol is not None:
            return Tolerance(self.atol, self.rtol)
        if self._scale is None:
            return Tolerance(None, None, of_scale=_DEFAULT_SHARE_OF_SCALE)
        return Tolerance(_DEFAULT_SHARE_OF_SCALE * (self._scale or 1.0), None)

    @property
    def _scale(self) -> float | None:
        scale = self.contract.scale(sizes_of_spots(self.model))
        return None if scale is None else float(scale)

    def _best(self) -> Outcome:
        problem, _ = pose(self.model, self.contract, SingleLevel())
        if problem.bias_decay is not None:
            return self._adapt(self._refining_levels(problem.smooth), None)
        dates = problem.size(0).steps
        if not self.contract.thins_well or dates < _LEAST_DATES_TO_THIN or self.budget.levels < 2:
            return self._adapt(SingleLevel(), 1)
        # One level first, since at most tolerances compiling is what takes time.
        cost = _TRIAL_NORMALS / self.model.factors
        trial = dataclasses.replace(self.budget, cost=min(self.budget.cost, cost))
        outcome = dataclasses.replace(self, budget=trial)._adapt(SingleLevel(), 1)
        is_final = self.budget.cost <= cost or not np.isfinite(outcome.estimate.value)
        if outcome.shortfall is None or is_final:
            return outcome
        return self._adapt(Multilevel((1, 1), refinement=min(dates // _COARSE_DATES, 16)), 2)

    def _refining_levels(self, smooth: str | bool) -> Multilevel:
        """Each level costs a compile, so they are few and far apart."""
        dates = Grid.holding(self.contract.schedules(), self.contract.grid_horizon()).steps
        if self.model.factors == 1 and dates < _MANY_DATES:
            return Multilevel(refinement=8, steps=16)
        # The moments leave so little to sample that a cheaper level would save nothing.
        return Multilevel(refinement=4, steps=32 if smooth == "moments" else 8)

    def _single_level_within_bias(self, method: SingleLevel) -> Outcome:
        """Only differences between levels reveal a bias, so a survey of them comes first.

        It chooses the number of steps, or if the method has its own, tells whether they will do.
        """
        if method.steps is None:
            options = {name: value for name, value in vars(method).items() if name != "samples"}
            survey = self._adapt(Multilevel(**options), levels=None)
            method = method._with(steps=survey.estimate.levels[-1].steps)
            bias = float(survey.estimate.bias)
        else:
            survey, bias = self._survey_above(method)
        bound = float(survey.bound[0])
        is_usable = bound > 0 and bias <= bound / math.sqrt(2)
        tolerance = Tolerance(math.sqrt(bound**2 - bias**2), None) if is_usable else None
        left = max(self.budget.cost - float(survey.estimate.cost), 1)
        rest = dataclasses.replace(self, budget=dataclasses.replace(self.budget, cost=left))
        outcome = rest._adapt(method, 1, tolerance)
        estimate = outcome.estimate._with(bias=jnp.asarray(np.float64(bias)))
        coarse = f"steps={method.steps} leaves a bias of about {bias:.2g}; use more, or steps=None"
        shortfall = survey.shortfall or outcome.shortfall or (None if is_usable else coarse)
        return outcome._replace(estimate=estimate).short_of(shortfall)

    def _survey_above(self, method: SingleLevel) -> tuple[Outcome, float]:
        """Levels from the method's steps up, and their sum: only as accurately as need be."""
        # Its own transform and points may suit its own dimension alone.
        options = {name: getattr(method, name) for name in ("steps", "scheme", "smooth", "tilt")}
        for looseness in (16, 4, 1, 0.5):
            tolerance = self.tolerance.times(looseness)
            survey = self._adapt(Multilevel(refinement=4, **options), None, tolerance)
            estimate, error = survey.estimate, float(survey.bound[0])
            seen = abs(sum(float(level.mean) for level in estimate.levels[1:]))
            if survey.shortfall or seen > 3 * error + error / looseness:
                break
        return survey._replace(bound=survey.bound / looseness), seen + float(estimate.bias)

    def _thinned_levels(self, dates: int, refinement: int) -> int:
        levels = 1 + math.floor(math.log(dates, refinement) + 1e-9)
        return min(levels, self.budget.levels)

    def _adapt(
        self, method: Method, levels: int | None, tolerance: Tolerance | None = None
    ) -> Outcome:
        problem, method = pose(self.model, self.contract, method)
        return run_adaptive(
            problem,
            method,
            self.key,
            tolerance or self.tolerance,
            self.budget,
            self.mesh,
            levels,
            price_reasons(problem),
        )

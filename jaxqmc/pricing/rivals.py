"""The method to try first, those that might beat it, and the contest between them."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxqmc.estimators.adaptive import Adaptation
from jaxqmc.estimators.methods import Method, Multilevel, SingleLevel
from jaxqmc.pricing.defaults import can_thin, takes_a_bridge_level
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.smoothing import GREEKS_ONLY
from jaxqmc.pricing.smoothing.line import Line, is_closed_line
from jaxqmc.pricing.stage import takes_substeps

_LONG_RUN = 2**30  # In operations. A shorter one tries no method that would need compiling.
_FIRST_WORK = _LONG_RUN / 16
_MANY_DATES, _FEW_STEPS = 32, 4
_COARSE_DATES, _MOST_REFINEMENT = 24, 16
_PILOTS_IN_A_RUN = 24
_OUT_OF_THE_RACE = 2.0
_HEAD_START = 1.5  # Forecasts are noisy, and the first choice's variance tends to fall faster.


class Trial(NamedTuple):
    """An adaptive run of one candidate method, which can be advanced a little at a time."""

    name: str
    problem: Problem
    run: Adaptation

    def forecast(self, work: float) -> float:
        """Advance the run to at least `work` operations, and forecast its total operations."""
        slowness = self.problem.recipe.smoothing.slowness
        return slowness * float(self.run.advance(work / slowness).work_needed().sum())


def first_method(problem: Problem, is_for_a_price: bool, may_be_differentiated: bool) -> Method:
    """Choose the method to try first, from the problem as posed for a single level.

    A plan `is_for_a_price`, and yet it `may_be_differentiated` later.
    """
    model, recipe, intervals = problem.model, problem.recipe, problem.calendar.intervals
    needs_densities = may_be_differentiated and recipe.derivatives.uses_likelihood
    if takes_a_bridge_level(model, problem.contract, recipe) and not needs_densities:
        # Unless it is cut, a price alone gains nothing from a smoothing's nodes or its pilot.
        is_plain = not (
            may_be_differentiated or recipe.smoothing.may_cost_more(model, problem.contract)
        )
        samples = (1, 1) if problem.bias_decay is None else None
        return Multilevel(samples, refinement=4, smooth=False if is_plain else None)
    if problem.bias_decay is None:
        return SingleLevel(
            smooth=None if may_be_differentiated or not _suits_a_line(problem) else "line"
        )
    has_substeps = takes_substeps(model, problem.contract, recipe)
    refinement, steps = 4, 8
    if problem.contract.needs.exercises_continuously:
        steps = 16
    elif has_substeps and recipe.smooth == "date-by-date":  # This gains most on one step a date.
        steps = 1 if intervals >= _FEW_STEPS else _FEW_STEPS
    elif model.coarsest_steps:
        steps = model.coarsest_steps
    elif model.factors == 1 and intervals < _MANY_DATES:  # Where each level costs a compile, few.
        refinement, steps = 4 if has_substeps else 8, 16
    elif recipe.smooth == "moments":  # So little variance is left that cheap levels save nothing.
        steps = 32
    method = Multilevel(refinement=refinement, steps=steps)
    # A line through a stochastic variance's steps is far slower to compile than a plain price.
    has_long_line = recipe.smooth == "line" and model.is_stepped(recipe.scheme)
    if has_long_line and is_for_a_price and not model.has_one_law:
        method = method._with(smooth=GREEKS_ONLY)
    return method._with(antithetic=False, _has_substeps=True) if has_substeps else method


def _suits_a_line(problem: Problem) -> bool:
    """Tell whether the closed form of the "line" smoothing should replace the default one.

    The closed form prices sooner than a search for roots, or than one-step survival over many
    steps. But it leaves kinks, so it has no second derivatives.
    """
    recipe, has_many = problem.recipe, problem.calendar.size >= _MANY_DATES
    if recipe.tilt or not (recipe.smooth == "root" or (recipe.smooth == "survival" and has_many)):
        return False
    posed = problem.model, problem.contract, recipe.scheme
    return Line().suits(*posed) and is_closed_line(*posed)


def repays_a_rival(first: Trial) -> bool:
    """Tell whether the first trial will run long enough to be worth compiling a rival.

    The trial is advanced until it is done, or until a long run is forecast with most still to come.
    """
    work = _FIRST_WORK
    while True:
        if first.run.advance(work / first.problem.recipe.smoothing.slowness).is_done:
            return False
        if first.forecast(work) > max(_LONG_RUN, 4 * work):
            return True
        work *= 2


def rivals(first: Trial, method: Method, is_for_a_price: bool) -> Iterator[tuple[str, Method]]:
    """Yield named alternatives that each change one choice of `method`, the `first` trial's."""
    problem, work = first.problem, first.run.work_needed()
    dates, needs = problem.calendar.intervals, problem.contract.needs
    # Each grid would need a policy of its own; and a rival would undo the one compile of substeps.
    if problem.recipe.branches or problem.recipe.has_substeps:
        return
    if isinstance(method, Multilevel):
        steps = (method.steps or 1) // method.refinement
        if work[0] > work[1:].sum() and steps and problem.size(0).steps >= 2 * dates:
            yield "a coarser first level", method._with(steps=steps)
    elif needs.thins_well and can_thin(problem.model, problem.contract):
        refinement = min(problem.calendar.size // _COARSE_DATES, _MOST_REFINEMENT)
        if refinement > 2 and first.run.budget.levels > 1:
            yield "a first level of fewer dates", Multilevel((1, 1), refinement)
    if is_for_a_price and problem.recipe.smoothing.may_cost_more(problem.model, problem.contract):
        yield "a plain price", method._with(smooth=GREEKS_ONLY)


def contest(trials: list[Trial]) -> tuple[Trial, dict[str, float]]:
    """Return the trial that should end soonest, and each trial's forecast of its operations.

    All trials get equal work, which doubles while two are close and that work is small compared
    with the winner's total.
    """
    work, first = _FIRST_WORK, trials[0].name
    forecasts: dict[str, float] = {}

    def score(trial: Trial) -> float:
        return forecasts[trial.name] / (_HEAD_START if trial.name == first else 1)

    while True:
        forecasts |= {each.name: each.forecast(work) for each in trials}
        trials = [each for each in trials if not each.run.has_failed] or trials[:1]
        trials.sort(key=lambda each: (not each.run.is_done, score(each)))
        least = score(trials[0])
        trials = [each for each in trials if not score(each) > _OUT_OF_THE_RACE * least]
        if len(trials) == 1 or trials[0].run.is_done or not work * _PILOTS_IN_A_RUN < least:
            return trials[0], forecasts
        work *= 2

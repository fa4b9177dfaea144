"""What a plan has chosen, and why."""

from collections.abc import Iterator

from jaxqmc.estimators.methods import Method, Multilevel, Remarks
from jaxqmc.estimators.outcome import Outcome
from jaxqmc.estimators.search import first_choice
from jaxqmc.pricing.planning import Run
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.smoothing import GREEKS_ONLY

_GIVEN = "as given"


def explained(run: Run, given: Method | None) -> Method:
    """Return the run's method, with the reasons for its choices attached for printing."""
    method = run.outcome.method
    title = f"{type(method).__name__}, with {method.replicates} replicates of {method.points}"
    lines = (f"{name:<11}{text}" for name, text in _rows(run, given))
    return method._with(_why=Remarks([title, *lines]))


def _rows(run: Run, given: Method | None) -> Iterator[tuple[str, str]]:
    """Yield a label and an explanation for each choice of the plan."""
    problem, outcome, forecasts = run
    method, estimate = outcome.method, outcome.estimate
    yield "scheme", f"{method.scheme}: {_GIVEN if given and given.scheme else _scheme(problem)}"
    is_given = given and given.smooth not in (None, True)
    yield "smoothing", f"{method.smooth}: {_GIVEN if is_given else _smoothing(method)}"
    yield "levels", f"{len(estimate.levels)}: {_levels(problem, outcome)}"
    for index, (level, race) in enumerate(zip(estimate.levels, outcome.races, strict=True)):
        yield f"level {index}", f"{level.steps} steps, {level.samples} points a replicate"
        yield "", f"transform: {race or _unraced(problem, method, given)}"
    if method.controls:
        yield "controls", f"in {method.controls} coordinates: {_GIVEN}"
    if method.tilt:
        yield "tilt", "on: the prices are so volatile that plain points would miss their mean"
    if method.policy:
        yield "policy", f"of effort {method.policy.effort}; its martingale is a control variate"
    compared = ", ".join(f"{name} {work:.1e}" for name, work in forecasts.items())
    yield "rivals", f"forecast operations: {compared}" if compared else "none was worth compiling"
    if outcome.shortfall:
        yield "NOT MET", outcome.shortfall


def _scheme(problem: Problem) -> str:
    is_first = problem.recipe.scheme == problem.model.schemes[0]
    return "the model's best" if is_first else "it has the likelihood ratio that a jump may need"


def _smoothing(method: Method) -> str:
    if method.smooth == GREEKS_ONLY:
        return "the plain price is quicker, so only the derivatives are smoothed"
    return "the strongest that applies" if method.smooth else "none applies that is worth its cost"


def _levels(problem: Problem, outcome: Outcome) -> str:
    if problem.bias_decay is None:
        return "every date is sampled exactly, so there is no bias"
    if isinstance(outcome.method, Multilevel):
        return "they were added until the bias was small enough"
    return "a survey of finer levels measured the bias"


def _unraced(problem: Problem, method: Method, given: Method | None) -> str:
    """Name the transform of a level on which no transforms were compared, and say why."""
    if given and given.transform:
        return f"{type(given.transform).__name__}, {_GIVEN}"
    if problem.strategies:
        return "forward, as the martingale's errors add up step by step"
    return f"{first_choice(method)}, as the run is too short to try others"

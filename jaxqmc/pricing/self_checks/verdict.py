"""Run a pricing, check it, and fall back to a method that infers less if a check fails."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqmc._core.programs import is_eager
from jaxqmc._core.warning import warn
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.tolerance import ConvergenceWarning
from jaxqmc.models.users_model import UsersModel
from jaxqmc.pricing.planning import Planner, Run
from jaxqmc.pricing.problem import Findings, Problem
from jaxqmc.pricing.reasons import lacks_a_density, why_no_price
from jaxqmc.pricing.self_checks.derivatives import Mismatch, find_mismatch
from jaxqmc.pricing.self_checks.plain_pilot import PlainPilot
from jaxqmc.pricing.sensitivities import price_in
from jaxqmc.pricing.smoothing import LIKELIHOOD

Attempt = Callable[[str | bool], Run]
"""Runs the pricing again, with this smoothing."""

_UNSEEN_PATHS = 20  # A pilot may lack so many of its largest payments by chance.
_OWN_ERRORS = 6
_SHARE_OF_THE_VARIANCE = {True: 1e-3, False: 0.1}  # What a forward may miss, by exactness.
_ROUNDING = 1e-5


def self_checked(planner: Planner, given: Method | None) -> Run:
    """Return the planner's run if it passes the checks; else a safer run, or NaN with a reason.

    If the `given` method leaves the smoothing open, the likelihood ratio may also be tried, for a
    Greek that the first run could not give.
    """

    def attempt(smooth: str | bool) -> Run:
        return dataclasses.replace(planner, smooth=smooth).run(given)

    if not is_eager():
        return planner.run(given)
    run = dataclasses.replace(planner, before_sampling=_start_the_pilot).run(given)
    run = _with_price_checked(run, attempt)
    if not _has_derivatives(run) or not _is_finite(price_in(run.outcome.estimate).value):
        return run
    has_likelihood = _has_likelihood_to_try(run, given)
    if mismatch := _mismatch_of(run):
        return _after_mismatch(run, mismatch, attempt if has_likelihood else None)
    if has_likelihood and (given is None or given.smooth is None) and _missing(run):
        run = min(run, attempt(LIKELIHOOD), key=_missing)
    return _with_findings(run)


def _start_the_pilot(problem: Problem) -> None:
    """Start to compile any pilot now, on a core that is idle while the main program is traced."""
    if _needs_a_pilot(problem):
        PlainPilot(problem).compile_ahead()


def _needs_a_pilot(problem: Problem) -> bool:
    """Tell whether there is code of the user's that a plain pilot can check."""
    model, contract = problem.model, problem.contract
    compares = _is_smoothed(problem) and contract.users_function is not None
    return bool(_own_models(problem)) or compares or (model.is_users_code and contract.is_written)


def _own_models(problem: Problem) -> list[str]:
    """Return the name of each model in the problem whose `log_moves` a user has written."""
    return [type(x.model).__name__ for x in problem.model.nested() if isinstance(x, UsersModel)]


def _is_smoothed(problem: Problem) -> bool:
    """Tell whether the price is smoothed in a way that keeps the plain payoff's mean per level."""
    recipe = problem.recipe
    is_stepped = recipe.smooth == "date-by-date" and problem.model.is_stepped(recipe.scheme)
    replaces_a_step = is_stepped or recipe.smooth == "last-step"
    is_plain = recipe.smooth in (False, LIKELIHOOD) or recipe.greeks_only or recipe.branches
    return not (replaces_a_step or is_plain)


def _with_price_checked(run: Run, attempt: Attempt) -> Run:
    """Check the price against a plain pilot: explain a NaN, or drop a smoothing that fails."""
    problem, price = run.problem, price_in(run.outcome.estimate)
    is_nan = not _is_finite(price.value)
    if not (is_nan or _needs_a_pilot(problem)):
        return run

    is_smoothed = _is_smoothed(problem)
    pilot = PlainPilot(problem)
    sample = pilot.sample
    has_prices = sample.has_prices[sample.is_usual].all()
    has_payoffs = np.isfinite(sample.payoffs[sample.is_usual]).all()
    if is_nan and is_smoothed and has_prices and has_payoffs:
        plain = attempt(False)
        if _is_finite(price_in(plain.outcome.estimate).value):
            return _warned(plain, "the smoothed payoff is NaN, but the plain one is not")
    if is_nan or not has_prices:
        reason = why_no_price(problem, has_prices, has_payoffs)
        return run._replace(outcome=run.outcome.short_of(reason))
    if _own_models(problem):
        _check_forward(problem, pilot)
    for output in range(np.size(price.value) * is_smoothed):
        if found := _plain_mean_if_off(price, pilot, output):
            text = f"the smoothed payoff has the mean {found[0]:.6g}, and the plain one"
            return _warned(attempt(False), f"{text} {found[1]:.6g} ± {found[2]:.2g}")
    return run


def _plain_mean_if_off(price: Estimate, pilot: PlainPilot, output: int) -> tuple[float, ...] | None:
    """Return the run's mean, the pilot's mean and its error if the two disagree; else None.

    The run's levels are summed up to the pilot's level.
    """
    price = price.select(lambda x: np.ravel(x)[output])
    levels, payoffs = price.levels[: pilot.level + 1], pilot.sample.payoffs[:, output]
    mean, error = float(sum(x.mean for x in levels)), np.linalg.norm([x.stderr for x in levels])
    largest = float(np.max(abs(payoffs), where=pilot.sample.is_usual, initial=0.0))
    if not largest:  # Only rare events pay, and a pilot cannot tell their size.
        return None
    # With few points, the run's own error bar is no more than a guess.
    paths = levels[0].samples * price.replicates
    guess = pilot.sample.mean_of(payoffs)[1] * (len(payoffs) / paths) ** 0.5
    allowance = _OWN_ERRORS * np.fmax(error, guess) + _UNSEEN_PATHS * largest / len(payoffs)
    found = pilot.contradicting(lambda sample: sample.payoffs[:, output], mean, allowance)
    return found and (mean, *found)


def _check_forward(problem: Problem, pilot: PlainPilot) -> None:
    """Warn if the mean of the last price under a user's model is not its forward."""
    share = _SHARE_OF_THE_VARIANCE[problem.recipe.scheme == "exact"]
    allowance = share * min(float(problem.total_vol) ** 2, 1) + _ROUNDING
    if found := pilot.contradicting(lambda sample: sample.growths, 1.0, allowance):
        name = " or ".join(dict.fromkeys(_own_models(problem)))
        message = (
            f"A self-check found that {name} misses its forward: the mean price at the maturity is "
            f"{found[0]:.4f} ± {found[1]:.1g} times it. In log_moves, E exp(step) must be 1: "
            "subtract half of the variance from the mean, and make up for any jumps."
        )
        warn(message, ConvergenceWarning)


def _mismatch_of(run: Run) -> Mismatch | None:
    problem, first_level = run.problem, run.outcome.first_level
    return find_mismatch(problem, first_level) if problem.has_users_code and first_level else None


def _after_mismatch(run: Run, mismatch: Mismatch, attempt: Attempt | None) -> Run:
    """Warn of wrong derivatives; use the likelihood ratio if it passes, or else make them NaN."""
    moved, change, predicted = mismatch
    found = (
        f"a bump of {moved} moves the price by {change:.3g}, and the derivatives "
        f"predict {predicted:.3g}, so your code has a jump or a very steep part that they miss"
    )
    if attempt and not _mismatch_of(other := attempt(LIKELIHOOD)):
        return _with_findings(_warned(other, found))
    warn(f"A self-check found that {found}. The Greeks are NaN.", ConvergenceWarning)

    def without_derivatives(parts: dict[str, Any]) -> dict[str, Any]:
        return jax.tree.map(lambda x: np.nan * x, parts) | {"price": parts["price"]}

    outcome = run.outcome._replace(estimate=run.outcome.estimate.select(without_derivatives))
    return Run(run.problem._with(findings=Findings(mismatch=found)), outcome)


def _warned(run: Run, finding: str) -> Run:
    used = f"smooth={run.outcome.method.smooth!r}"
    warn(
        f"A self-check found that {finding}. The result was computed again with {used}.",
        ConvergenceWarning,
    )
    return run


def _has_derivatives(run: Run) -> bool:
    return bool(getattr(run.outcome.first_level.hierarchy, "names", ()))  # type: ignore[union-attr]


def _has_likelihood_to_try(run: Run, given: Method | None) -> bool:
    problem = run.problem
    model, recipe = problem.model, problem.recipe
    schemes = [recipe.scheme] if given and given.scheme else model.schemes
    is_new = not (recipe.derivatives.uses_likelihood or recipe.branches)
    return is_new and any(map(model.has_likelihood, schemes)) and not lacks_a_density(problem)


def _missing(run: Run) -> int:
    """Count the Greeks that are NaN, among those that a likelihood ratio could give."""
    results = run.outcome.estimate.value
    names = {"delta", "rho"} | ({"vega"} if run.problem.model.vol_field else set())
    if "prices" in results:  # Delta is then a difference.
        names.remove("delta")
    return sum(not _is_finite(results[name]) for name in names & set(results))


def _with_findings(run: Run) -> Run:
    """Attach to the run's problem the `Findings` that explain a NaN Greek, if there is one."""
    if _is_finite(run.outcome.estimate.value):
        return run
    precomputed = run.outcome.first_level.hierarchy.inner.precomputed[0]  # type: ignore[union-attr]
    differentiates = functools.cache(lambda: PlainPilot(run.problem).has_finite_derivatives())
    findings = Findings(bool(np.all(precomputed.get("is_sound", True))), differentiates)
    return run._replace(problem=run.problem._with(findings=findings))


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(part).all() for part in jax.tree.leaves(tree))

"""Why a price or a Greek is NaN or not converged: the one cause that was found, and its remedy."""

from typing import Any

import jax
import numpy as np

from jaxqmc._core.checks import is_traced
from jaxqmc._core.warning import warn
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.estimators.estimate import Estimate, Reasons
from jaxqmc.estimators.tolerance import ConvergenceWarning
from jaxqmc.models import SDE, Dynamics, Joint
from jaxqmc.models.adapter import Adapter
from jaxqmc.models.correlated import Correlated
from jaxqmc.models.curve import values_of
from jaxqmc.models.noise import MOST_JUMPS
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.smoothing import LIKELIHOOD
from jaxqmc.pricing.tilt import TOTAL_VOL_TO_TILT

_VOL_IN_PER_CENT = 4.0
_SINGULAR = 1e-6
_UNDER_TRACING = (
    "the cause cannot be looked for under jit, vmap or grad; repeat the call outside of them"
)
_BUMP = "bump it and price again with the same key"
_TIME_GREEKS = ("theta", "decay")


def warn_if_too_wide(price: Estimate, problem: Problem) -> None:
    """Warn if a run with fixed counts has not converged, and the total volatility is high."""
    is_known = not is_traced((price, problem.total_vol))
    if is_known and problem.total_vol > TOTAL_VOL_TO_TILT and not price.converged:
        warn(f"The price is {price}", ConvergenceWarning)


def price_reasons(problem: Problem) -> Reasons:
    """Return the reasons for a failed price that can be given before a run.

    Outside of `jit`, a self-check later looks for the actual cause of a NaN.
    """
    far = "the prices are so volatile that their mean lies where no point falls; use tilt=True"
    nan = f"a traced input is invalid, or the paths or the payoff give NaN: {_UNDER_TRACING}"
    return Reasons(nan, far + _per_cent_hint(problem.model))


def why_no_price(problem: Problem, has_prices: bool, has_payoffs: bool) -> str:
    """Explain a NaN price, given whether a pilot's prices and its payoffs were all finite."""
    model, maturity = problem.model, float(problem.contract.expiry)
    if (
        not has_prices
        and max(map(np.max, _numbers(model, "intensity")), default=0) * maturity > MOST_JUMPS
    ):
        return (
            f"a path expects over {MOST_JUMPS} jumps; lower the intensity, and raise the vol to "
            "make up for it"
        )
    if not has_prices and model.is_users_code:
        return (
            "your model gives NaN or infinite prices on some paths; keep each vol at 0 or above, "
            "and guard each root, as in sqrt(maximum(x, 0))"
        )
    if has_prices and not has_payoffs and problem.contract.users_function is not None:
        return (
            "your payoff is NaN or infinite on some paths whose prices are finite; guard its "
            "roots, logarithms and divisions with jnp.where"
        )
    if hint := _per_cent_hint(model):
        return f"the prices overflow{hint}"
    if not problem.has_users_code:
        return "the numbers overflow; use smaller units of money, or float64"
    return (
        "your code gives NaN or infinity on a few extreme paths; guard its roots, logarithms and "
        "divisions with jnp.where"
    )


def why_no_derivative(problem: Problem, greek: str, number: str = "") -> str:
    """Explain a NaN in the field `greek` of `Greeks`; `number` names the parameter, if any."""
    model, recipe, findings = problem.model, problem.recipe, problem.findings
    if greek == "vega" and model.vol_field is None:
        if isinstance(model, SDE):
            return "an SDE has no single vol; its sensitivities are in the Greeks' model.params"
        return "this model has no field named vol; its sensitivities are in the Greeks' model field"
    derivatives, fell_back = recipe.derivatives, findings is not None and not findings.is_sound
    jumps = derivatives.uses_likelihood or derivatives.jumps or fell_back
    if jumps and greek == "contract" and not (findings and findings.mismatch):
        return (
            f"{_why_not_smoothed(problem)}; the likelihood ratio cannot give the derivative in "
            f"this number, so {_BUMP}"
        )
    if findings is None:
        return _UNDER_TRACING
    if findings.mismatch:
        return f"{findings.mismatch}; write the jump as a comparison, with < or >"
    if number == "correlation" and _is_singular(model):
        return (
            "the correlation matrix is singular, so it cannot be bumped both ways; use one that "
            "is not"
        )
    if number == "intensity" and any(np.any(each == 0) for each in _numbers(model, number)):
        return "the intensity is 0, so no jump is drawn; use a tiny one, such as 1e-9"
    may_need_noise = jumps or not model.has_one_law or bool(recipe.smooth)
    if may_need_noise and (lack := lacks_a_density(problem)):
        return f"the payoff has a jump or a kink, and {lack}"
    if jumps and not model.has_likelihood(recipe.scheme):
        schemes = [f"scheme={x!r}" for x in model.schemes if model.has_likelihood(x)]
        remedy = f"use {schemes[0]}" if schemes else "take a difference of prices"
        return f"{_why_not_smoothed(problem)}, and this scheme has no likelihood ratio; {remedy}"
    needs = problem.contract.needs
    is_bridged = needs.watches and (needs.bridges or recipe.has_bridge_level)
    if jumps and is_bridged and greek != "gamma":
        missed = "the likelihood ratio misses how this moves the extremes between the time steps"
        return f"{_why_not_smoothed(problem)}; {missed}, so {_BUMP}"
    if greek == "gamma" and derivatives.bumps_prices:
        if model.assets > 1:
            return "a jump moves with today's spots, so only each asset's own gamma is given"
        return "the price has a kink or a jump at this very spot; move the spot off the level"
    if (
        jumps
        and not derivatives.uses_likelihood
        and (greek in ("delta", "gamma") or number == "spot")
    ):
        return f"an unsmoothed jump moves with today's spot; use smooth={LIKELIHOOD!r}"
    if jumps and recipe.branches and (greek in ("rho", *_TIME_GREEKS) or number == "rate"):
        return (
            "the script's jumps are not smoothed, and a change in the discounting moves its "
            f"exercise policy; {_BUMP}"
        )
    if model.is_users_code and greek in _TIME_GREEKS and model.time_profile():
        remedy = "pass jumps=False if it does not" if isinstance(model, SDE) else "bump the dates"
        return f"your model may jump in time; {remedy}"
    if not findings.has_finite_derivatives():
        return (
            "the derivative of your code is NaN on some paths, as that of x * sqrt(x - c) is in "
            "the branch that jnp.where discards; guard the operand too, as in "
            "sqrt(maximum(x - c, 0))"
        )
    is_unsmoothed = recipe.smooth in (False, LIKELIHOOD)
    if model.is_users_code and (greek == "model" or (greek in ("vega", "rho") and is_unsmoothed)):
        return f"this number moves a jump in your model, or is used inside a jump's size; {_BUMP}"
    if number == "rebate" or (number and not recipe.smooth):
        return f"this number moves a jump; {_BUMP}"
    return f"the payoff has a jump or a kink that the smoothing missed; use smooth={LIKELIHOOD!r}"


def lacks_a_density(problem: Problem) -> str | None:
    """Say why the prices have no density in some step, with the remedy; None if they have one."""
    model = problem.model
    if _is_singular(model):
        return "a singular correlation leaves an asset no noise of its own; use 0.999 in place of 1"
    if model.is_composite and not model.diffuses:
        return (
            "an asset that moves by jumps alone has no noise to smooth by in this model; " + _BUMP
        )
    vols = (values_of(getattr(each, each.vol_field or "", 1.0)) for each in model.nested())
    if any(isinstance(each, np.ndarray) and np.any(each == 0) for each in vols):
        return "a vol of 0 leaves the price no noise to smooth by; use a small one, such as 0.001"
    return None


def _why_not_smoothed(problem: Problem) -> str:
    model, recipe = problem.model, problem.recipe
    if model.regularity(recipe.scheme) == Regularity.JUMPS:
        return "your model's coefficients jump"
    if recipe.smooth == LIKELIHOOD:
        return f"the payoff is not smoothed under smooth={LIKELIHOOD!r}"
    if problem.findings and not problem.findings.is_sound:
        return (
            "a comparison in the payoff switches twice as the prices rise together, or not at all, "
            "so it is not smoothed (write abs(x) < c as (-c < x) & (x < c))"
        )
    if problem.contract.analysis(model.assets).between == Regularity.JUMPS:
        return (
            "the payoff jumps by something other than <, <=, > or >=, such as ==, floor, sign or a "
            "test for NaN, so it is not smoothed"
        )
    if recipe.tilt:
        return (
            "the payoff jumps, and is not smoothed under importance sampling (tilt=False turns "
            "that off)"
        )
    return "the payoff jumps, and this method does not smooth it (smooth=True does)"


def _is_singular(model: Dynamics) -> bool:
    """Tell whether the correlation between the assets is singular."""
    for each in model.nested():
        if isinstance(each, Correlated | Joint) and each.correlation is not None:
            matrix = np.where(np.eye(each.assets), 1.0, jax.device_get(each.correlation))
            return bool(np.linalg.eigvalsh(matrix)[0] < _SINGULAR)
    return False


def _numbers(model: Dynamics, name: str) -> list[Any]:
    """Return the field `name` of each model within this one that has it as a number."""
    given = (each.model if isinstance(each, Adapter) else each for each in model.nested())
    found = (getattr(each, name, None) for each in given)
    return [each for each in found if isinstance(each, np.ndarray)]


def _per_cent_hint(model: Dynamics) -> str:
    """Return a hint if the vol is so high that it may be in per cent, and otherwise ""."""
    vol = model.total_vol(1.0)
    if is_traced(vol) or vol < _VOL_IN_PER_CENT:
        return ""
    return f" (a vol of {np.float64(vol):.3g} is {vol:.0%}: if it is in per cent, divide by 100)"

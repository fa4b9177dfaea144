"""Why a price or a Greek is NaN or not converged, in the user's words.

Which results fail is known only at run time, perhaps under jit. So these are the causes that a
problem allows, and an estimate shows its own only if it fails.
"""

import warnings

import numpy as np

from jaxqmc._core.checks import is_traced
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.estimators.estimate import Estimate, Reasons
from jaxqmc.estimators.tolerance import ConvergenceWarning
from jaxqmc.models import SDE
from jaxqmc.models.noise import MOST_JUMPS
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.tilt import SPREAD_TO_TILT

_VOL_IN_PER_CENT = 4.0


def warn_if_too_wide(price: Estimate, problem: Problem) -> None:
    """Warn if the spread of the prices has made a run with fixed counts fail."""
    if (
        not is_traced((price, problem.spread))
        and problem.spread > SPREAD_TO_TILT
        and not price.converged
    ):
        warnings.warn(f"The price is {price}", ConvergenceWarning, stacklevel=4)


def price_reasons(problem: Problem) -> Reasons:
    nan = "the integrand gave NaN or infinity"
    if problem.model.event_normals:
        nan += f", or a path expects over {MOST_JUMPS} jumps"
    far = "the prices spread so far that their mean lies where no point falls; use tilt=True"
    vol = problem.model.spread(1.0)
    if is_traced(vol):
        return Reasons(f"a traced input is invalid, or {nan}", far)
    if vol < _VOL_IN_PER_CENT:
        return Reasons(nan, far)
    hint = f" (a vol of {np.float64(vol):.3g} is {vol:.0%}: if it is in per cent, divide by 100)"
    return Reasons(nan + hint, far + hint)


def why_no_derivative(problem: Problem, name: str) -> str:
    """The cause of a NaN in the field `name` of `Greeks`."""
    is_sde = isinstance(problem.model, SDE)
    if name == "vega" and is_sde:
        return "an SDE has no one vol; see model.params"
    if name == "vega" and problem.model.vol_field is None:
        return "this model has no field named vol; see model"
    if name == "gamma" and problem.recipe.regularity_in_spot == Regularity.JUMPS:
        return "a jump moves with the spot, and bumps give no cross-gammas, nor any across a break"
    causes = []
    if problem.recipe.smoothing.has_fallback:
        causes.append(
            "a comparison switches twice as prices rise together, or not at all, so a likelihood "
            "ratio stands in, which misses the terms and needs noise in each asset; write "
            "abs(x) < c as (-c < x) & (x < c), and compare a price on its own date or "
            'try smooth="line"'
        )
    elif problem.recipe.regularity > Regularity.JUMPS:
        if problem.recipe.smooth:
            causes.append("the payoff has a kink or a jump that smoothing missed; try smooth=False")
        if name == "contract" or problem.recipe.smooth == "root":
            causes.append("a traced rebate has left 0, which brings jumps; build the barrier anew")
    elif not problem.recipe.uses_likelihood:
        causes.append("the payoff or the model jumps, and this method has no likelihood ratio")
    elif name == "contract":
        causes.append("the payoff or the model jumps, and a likelihood ratio misses these numbers")
    else:
        causes.append(
            "the payoff or the model jumps, and a likelihood ratio needs noise of each asset's "
            "own in every step, which a vol of 0 or a singular correlation denies"
        )
    if not (problem.model.has_one_law or problem.model.has_bridges):
        causes.insert(0, "a vol of 0 leaves the price no noise to smooth by")
    if name == "model" and problem.model.event_normals:
        causes.insert(0, "an intensity is 0, so no jump is drawn, or the number moves a comparison")
    if is_sde and name in ("theta", "decay", "model", "contract"):
        causes.insert(0, "it moves a jump in the drift or the diffusion, unless jumps=False")
    return "; or ".join(causes) or "the path has no derivative at these numbers"

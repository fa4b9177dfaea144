"""Ways to value one path that have the payoff's mean, but less variance and more derivatives."""

from jaxqmc._core.checks import bad_argument, one_of
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.contracts.exercise import Exercisable
from jaxqmc.models import Dynamics
from jaxqmc.pricing.smoothing.base import Likelihood, Plain, Smoothing
from jaxqmc.pricing.smoothing.date_by_date import DateByDate
from jaxqmc.pricing.smoothing.extremum import Extremum
from jaxqmc.pricing.smoothing.hedge import Hedge
from jaxqmc.pricing.smoothing.last_step import LastStep
from jaxqmc.pricing.smoothing.line import Line
from jaxqmc.pricing.smoothing.lower_bound import LowerBound
from jaxqmc.pricing.smoothing.moments import Moments
from jaxqmc.pricing.smoothing.preintegration import Preintegration
from jaxqmc.pricing.smoothing.root import RootSplit
from jaxqmc.pricing.smoothing.survival import Survival
from jaxqmc.pricing.smoothing.timer import Timer

GREEKS_ONLY, LIKELIHOOD = "greeks", "likelihood"
SMOOTHINGS: dict[str | bool, Smoothing] = {
    "moments": Moments(),
    "timer": Timer(),
    "lower-bound": LowerBound(),
    "preintegration": Preintegration(),
    "survival": Survival(),
    "extremum": Extremum(),
    "last-step": LastStep(),
    "hedge": Hedge(),
    "root": RootSplit(),
    "date-by-date": DateByDate(),
    "line": Line(),
    False: Plain(),
    LIKELIHOOD: Likelihood(),
}


def choose_smoothing(
    model: Dynamics, contract: Contract, scheme: str, smooth: object, tilted: bool
) -> str | bool:
    """Return the key in `SMOOTHINGS` that a method's `smooth` stands for.

    If the choice is left open, the first usable smoothing in the order of `SMOOTHINGS` wins.
    """
    one_of("smooth", smooth, (None, True, GREEKS_ONLY, *SMOOTHINGS))
    smooth = None if smooth == GREEKS_ONLY else smooth
    # A cut moves the prices alone, so a policy would see them beside a stale hidden state.
    may_cut = not (isinstance(contract, Exercisable) and model.has_coupled_state)
    if isinstance(contract, Exercisable):  # Only the jumps of its script are left to smooth.
        if contract.analysis(model.assets).whole > Regularity.JUMPS:
            one_of("smooth", smooth, (None, True, False))
            return False
        contract = contract.running

    def is_usable(name: str | bool) -> bool:
        each = SMOOTHINGS[name]
        is_allowed = (each.bears_a_tilt or not tilted) and (may_cut or not each.has_fallback)
        return is_allowed and each.suits(model, contract, scheme)

    if isinstance(smooth, str):
        # A split is unbiased for any payoff, though under tracing it may not be known to help.
        if smooth != "root" and not is_usable(smooth):
            others = list(filter(is_usable, SMOOTHINGS))
            raise bad_argument("smooth", smooth, f"for this problem use None or one of {others}")
        return smooth
    if smooth is not None and not smooth:
        # Giles and Waterhouse's plain estimator of a digital already averages the last step.
        jumps = contract.analysis(model.assets).whole == Regularity.JUMPS
        return "last-step" if jumps and is_usable("last-step") else False
    if smooth is None and model.regularity(scheme) == Regularity.JUMPS:
        return False  # Only the likelihood ratio can differentiate such a model.
    names = (name for name, each in SMOOTHINGS.items() if not (tilted and each.has_control))
    usable = filter(is_usable, names)
    return next(name for name in usable if smooth or SMOOTHINGS[name].pays(model, contract, scheme))

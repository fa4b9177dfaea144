"""Decide how a problem's derivatives are taken: pathwise, by likelihood ratio, by bump, or not.

`sensitivities.py` carries the decision out, and `reasons.py` explains any derivative that is NaN.
"""

from typing import NamedTuple

from jaxqmc._timeline.schedule import may_start_today
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract, Payoff
from jaxqmc.models import Dynamics
from jaxqmc.pricing.smoothing.base import Likelihood, Plain, Smoothing


class Differentiation(NamedTuple):
    """How the derivatives of one problem are taken.

    | A path's value        | Delta            | Gamma            | Other first derivatives |
    |-----------------------|------------------|------------------|-------------------------|
    | is smooth             | pathwise         | pathwise         | pathwise                |
    | has kinks             | pathwise         | a bump of deltas | pathwise                |
    | jumps in later prices | likelihood ratio | likelihood ratio | likelihood ratio        |
    | jumps in today's too  | a bump of prices | a bump of prices | likelihood ratio        |

    The likelihood ratio holds the prices fixed, so it misses a term of the contract that moves a
    jump. Such a derivative is NaN, as are all but the bumps if the scheme has no likelihood.

    Attributes:
        regularity: The regularity of a path's smoothed value, as a function of the parameters.
        in_spot: The regularity of the part that is differentiated pathwise in the spot.
        uses_likelihood: Whether first derivatives come from the likelihood ratio.
        curves_by_likelihood: Whether the likelihood ratio can give the second derivatives that the
            smoothing cannot, when the user differentiates a price twice.
    """

    regularity: Regularity
    in_spot: Regularity
    uses_likelihood: bool
    curves_by_likelihood: bool

    @property
    def jumps(self) -> bool:
        """Whether a path's value jumps, so that no first derivative is pathwise."""
        return self.regularity == Regularity.JUMPS

    @property
    def bumps_prices(self) -> bool:
        """Whether delta and gamma are finite differences of prices."""
        return self.in_spot == Regularity.JUMPS

    @property
    def bumps_deltas(self) -> bool:
        """Whether gamma is a finite difference of deltas."""
        return self.in_spot == Regularity.KINKS


def differentiation_of(
    model: Dynamics, contract: Contract, scheme: str, smoothing: Smoothing
) -> Differentiation:
    """Decide how to differentiate `contract` under this scheme and smoothing."""
    regularity = min(smoothing.regularity(model, contract, scheme), model.regularity(scheme))
    if model.pays_cash:  # The price stops at 0.
        regularity = min(regularity, Regularity.KINKS)
    uses_likelihood = smoothing.uses_likelihood(model, contract, scheme)
    in_spot = contract.regularity_today(model.assets) if uses_likelihood else regularity
    trusts_no_trace = isinstance(getattr(smoothing, "smoothing", smoothing), Likelihood)
    if trusts_no_trace and any(map(may_start_today, contract.schedules())):
        in_spot = Regularity.JUMPS
    curves = smoothing.has_fallback and _likelihood_sees_all(model, contract, scheme)
    return Differentiation(regularity, in_spot, uses_likelihood, curves)


def _likelihood_sees_all(model: Dynamics, contract: Contract, scheme: str) -> bool:
    """Tell whether the payoff jumps, and every parameter acts through the law of later prices."""
    if not isinstance(contract, Payoff) or contract.has_numbers(model.assets):
        return False
    is_later = contract.regularity_today(model.assets) == Regularity.SMOOTH
    return is_later and Plain().uses_likelihood(model, contract, scheme)

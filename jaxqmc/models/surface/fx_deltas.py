"""The strikes that FX quotes stand for, under each convention for a delta."""

from typing import Any

import numpy as np

DELTAS = ("spot", "forward", "spot-premium-adjusted", "forward-premium-adjusted")
AT_THE_MONEY = ("delta-neutral", "forward", "spot")
_HALVINGS, _REACH = 64, 12.0  # The search reaches this many total vols from the forward.


def log_moneyness(deltas: Any, total_vols: Any, is_adjusted: Any) -> Any:
    """Return log(K / F) for forward deltas, which are negative for puts; NaN if none has that K.

    A delta is N(d1) for a call and -N(-d1) for a put. Adjusted for the premium, it is N(d2) K / F
    or -N(-d2) K / F. A call's adjusted delta rises and then falls with K, and the market means the
    higher of its two strikes.
    """
    from scipy.special import log_ndtr

    signs = np.sign(deltas)

    def excess(y: Any) -> Any:
        d = -y / total_vols + np.where(is_adjusted, -0.5, 0.5) * total_vols
        return is_adjusted * y + log_ndtr(signs * d) - np.log(abs(deltas))

    high = total_vols * (_REACH + total_vols)
    low = -high
    for _ in range(_HALVINGS):
        y = (low + high) / 2
        is_before_the_peak = (signs > 0) & (excess(y + 1e-6 * total_vols) > excess(y))
        is_low = (signs * excess(y) > 0) | is_before_the_peak
        low, high = np.where(is_low, y, low), np.where(is_low, high, y)
    return np.where(abs(excess(low)) < 1e-9, low, np.nan)


def neutral_log_moneyness(total_vols: Any, is_adjusted: Any) -> Any:
    """Return log(K / F) for the straddle whose delta is 0."""
    return np.where(is_adjusted, -0.5, 0.5) * total_vols**2

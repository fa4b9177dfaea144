"""Calls under dS = rate S dt + vol sqrt(S) dW, in closed form, to quote a surface with a skew."""

import numpy as np
from scipy import optimize, stats


def square_root_call(spot, rate, vol, strike, maturity):
    """The final price is a sum of exponentials, whose number is Poisson's."""
    growth = np.exp(rate * maturity)
    scale = vol**2 * (growth - 1) / (2 * rate)
    counts = np.arange(1, 4000)
    chances = stats.poisson.pmf(counts, spot * growth / scale)
    above, weighted = (stats.gamma.sf(strike / scale, counts + each) for each in (0, 1))
    return chances @ (counts * scale * weighted - strike * above) / growth


def square_root_implied_vol(spot, rate, vol, strike, maturity):
    price, owed = (
        square_root_call(spot, rate, vol, strike, maturity),
        strike / np.exp(rate * maturity),
    )

    def miss(deviation):
        d = np.log(spot / owed) / deviation + deviation / 2
        return spot * stats.norm.cdf(d) - owed * stats.norm.cdf(d - deviation) - price

    return optimize.brentq(miss, 1e-3, 5) / maturity**0.5

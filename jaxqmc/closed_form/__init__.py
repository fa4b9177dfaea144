"""Black-Scholes prices in closed form, and Heston's Europeans.

Every price starts with `(spot, strike, maturity, rate, vol, dividend=0.0)`, except that `heston`
has five numbers in the place of `vol`. The numbers broadcast against each other, and the price has
their common shape. All work under `jit`, `vmap`, `grad` and `hessian`. A bad number raises
`ValueError`, or gives NaN where it is traced.

At vol 0 or maturity 0 the price is its limit, so a digital that ends exactly on its strike is
worth half its payout. Below, S, K, T, r, sigma and q are the six arguments, F = S exp((r - q) T),
and N is the normal distribution function.
"""

from jaxqmc.closed_form.asians import geometric_asian
from jaxqmc.closed_form.barriers import barrier
from jaxqmc.closed_form.fourier import heston
from jaxqmc.closed_form.lookbacks import lookback
from jaxqmc.closed_form.vanillas import digital, european, implied_vol

__all__ = ["barrier", "digital", "european", "geometric_asian", "heston", "implied_vol", "lookback"]

"""Calibrate Heston's model to a surface of implied vols, with the closed form and its Jacobian."""

import functools
import time

import jax
import numpy as np
from scipy.optimize import least_squares

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

# Made-up quotes with an equity skew, from Gatheral and Jacquier's SSVI formula.
spot, rate = 100.0, 0.03
expiries = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 5])[:, None]
variances = 0.05 * expiries - 0.01 * (1 - np.exp(-expiries))  # Total, at the forward.
moneyness = np.sqrt(variances) * np.linspace(-2, 1.5, 13)
strikes = spot * np.exp(rate * expiries + moneyness)
x = moneyness / np.sqrt(variances) * 0.9
quotes = np.sqrt(variances / expiries / 2 * (1 - 0.6 * x + np.sqrt(1 - 1.2 * x + x**2)))


@jax.jit
def misses(numbers: jax.Array, quotes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the misses in price over vega, which are nearly those in vol, and their Jacobian."""
    black = functools.partial(jq.closed_form.european, spot, strikes, expiries, rate)
    prices, vegas = jax.jvp(black, (quotes,), (np.ones(quotes.shape),))

    def twice(numbers: jax.Array) -> tuple[jax.Array, jax.Array]:
        heston = jq.closed_form.heston(spot, strikes, expiries, rate, *numbers)
        return (((heston - prices) / vegas).ravel(),) * 2

    return jax.jacfwd(twice, has_aux=True)(numbers)[::-1]


def calibrate(quotes: np.ndarray) -> tuple[jq.Heston, float]:
    """Return the model that fits best, and its RMS miss."""
    at = functools.cache(lambda *numbers: misses(np.array(numbers), quotes))
    start, bounds = [0.1, 1, 0.1, 0.5, 0], ([1e-4, 0, 1e-4, 0, -1], [1, 20, 1, 5, 1])
    fit = least_squares(lambda x: at(*x)[0], start, lambda x: at(*x)[1], bounds, x_scale="jac")
    numbers = dict(zip(("v0", "kappa", "theta", "xi", "rho"), fit.x.round(4), strict=True))
    return jq.Heston(spot, rate, **numbers), np.sqrt(np.mean(fit.fun**2))


for name, vols in ("Today, with compiling", quotes), ("Vols a point higher", quotes + 0.01):
    began = time.perf_counter()
    model, miss = calibrate(vols)
    print(f"{name}: {time.perf_counter() - began:.1f} s, RMS miss {1e4 * miss:.0f} bp\n  {model}")

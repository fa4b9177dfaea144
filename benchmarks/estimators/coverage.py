"""How often the 95% interval of a default run holds the true price, over 200 keys.

Run `python -m benchmarks coverage [keys] [problem ...]`. A run that says it has not converged is
counted apart. The true prices are closed forms, series and Fourier integrals.
"""

import sys
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import jaxqmc as jq
from benchmarks.common import print_table
from jaxqmc import Asian, Barrier, BlackScholes, Digital, European, Payoff, closed_form

MARKET = BlackScholes(100, 0.04, 0.3)
PLAIN = jq.SingleLevel(smooth=False)  # Smoothed, a call on one date is exact and shows nothing.
RARE_STRIKE = 100 * np.exp(0.04 - 0.045 - 0.3 * ndtri(1e-4))
ROUNDING = 1e-6  # Of the figures below that are not computed here.
COMPUTED = 1e-12  # The relative error of those that are. It matters where the integral is exact.


def call(prices: jax.Array) -> jax.Array:
    return jnp.maximum(prices[-1] - 100, 0)


def rare(prices: jax.Array) -> jax.Array:
    return 100.0 * (prices[-1] > RARE_STRIKE)


def rare_average(prices: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.exp(jnp.log(prices).mean()) - 190, 0)


def problems() -> dict[str, tuple[Any, Any, dict[str, float], Any]]:
    """For each, the model, the contract, any options that are not the default, and the truth."""
    terms = (1, 0.04, 0.3)
    return {
        "Heston call, infinite variance": (
            jq.Heston(100, 0.02, 0.09, 0.5, 0.09, 1, 0.6),
            European(100, 10),
            {},
            37.886239,
        ),
        "double no-touch, 30 days": (
            BlackScholes(100, 0.02, 0.2),
            Barrier(Barrier(Digital(0, 30 / 365), 80), 125, "up-out"),
            {},
            0.998159,
        ),
        "event of chance 1e-4": (MARKET, Payoff(rare, 1, 1), {"atol": 1e-2}, 1e-2 * np.exp(-0.04)),
        "the same, unsmoothed": (
            MARKET,
            Payoff(rare, 1, 1),
            {"atol": 1e-2, "method": PLAIN},
            1e-2 * np.exp(-0.04),
        ),
        "far average as a Payoff": (
            MARKET,
            Payoff(rare_average, 1, 12),
            {"atol": 1e-2},
            closed_form.geometric_asian(100, 190, *terms, fixings=12),
        ),
        "unsmoothed call as a Payoff": (
            MARKET,
            Payoff(call, 1, 1),
            {"method": PLAIN},
            closed_form.european(100, 100, *terms),
        ),
        "the same, vol 0.6, 10 years": (
            BlackScholes(100, 0.03, 0.6),
            Payoff(call, 10, 1),
            {"rtol": 0.01, "method": PLAIN},
            closed_form.european(100, 100, 10, 0.03, 0.6),
        ),
        "the same, vol 1.5, 10 years": (
            BlackScholes(100, 0.03, 1.5),
            Payoff(call, 10, 1),
            {"rtol": 0.05, "method": PLAIN},
            closed_form.european(100, 100, 10, 0.03, 1.5),
        ),
        "Asian, 64 fixings": (MARKET, Asian(100, 1, 64), {}, 7.8258749),
        "continuous barrier": (
            MARKET,
            Barrier(European(100, 1), 90),
            {},
            closed_form.barrier(100, 100, *terms, level=90),
        ),
        "double barrier": (
            MARKET,
            Barrier(Barrier(European(100, 1), 80), 130, "up-out"),
            {},
            1.069005,
        ),
        "continuous lookback": (
            MARKET,
            jq.Lookback(None, 1),
            {},
            closed_form.lookback(100, None, *terms),
        ),
        "CEV call, as an SDE": (
            jq.SDE(100.0, 0.0, lambda t, x, _: 0.0, lambda t, x, _: 3 * jnp.maximum(x, 0) ** 0.5),
            European(100, 1),
            {"atol": 0.03},
            square_root_call(100, 100, 9),
        ),
    }


def square_root_call(spot: float, strike: float, variance: float) -> float:
    """Under dS = sqrt(variance S) dW for one year, by Schroder's noncentral chi-squared formula."""
    from scipy.stats import ncx2

    x, y = 4 * spot / variance, 4 * strike / variance
    return spot * ncx2.sf(y, 4, x) - strike * ncx2.cdf(x, 2, y)


def coverage(keys: int, model: Any, contract: Any, options: dict, truth: Any) -> tuple:
    started, truth = time.perf_counter(), float(truth)
    with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
        runs = [jq.price(model, contract, key=jax.random.key(k), **options) for k in range(keys)]
    low, high = np.array([run.interval() for run in runs if run.converged]).reshape(-1, 2).T
    slack = ROUNDING / 2 if truth == round(truth, 7) else COMPUTED * truth
    covered = (low - slack <= truth) & (truth <= high + slack)
    error = np.sqrt(np.mean([(run.value - truth) ** 2 for run in runs]))
    width, seconds = np.median(high - low) / 2, time.perf_counter() - started
    return f"{covered.mean():.1%}", keys - len(low), float(error), float(width), seconds


def main(keys: str = "200", *chosen: str) -> None:
    named = {n: p for n, p in problems().items() if not chosen or any(c in n for c in chosen)}
    header = ["problem", "covered", "owned up", "RMS error", "median half-width", "seconds"]
    print_table(header, ((name, *coverage(int(keys), *each)) for name, each in named.items()))


if __name__ == "__main__":
    main(*sys.argv[1:])

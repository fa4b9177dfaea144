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
from scipy.stats import ncx2, poisson

import jaxqmc as jq
from benchmarks.common import print_table
from jaxqmc import Asian, Barrier, BlackScholes, Digital, European, Payoff, closed_form

MARKET = BlackScholes(100, 0.04, 0.3)
PLAIN = jq.SingleLevel(smooth=False)  # Smoothed, a call on one date is exact and shows nothing.
RARE_STRIKE = 100 * np.exp(0.04 - 0.045 - 0.3 * ndtri(1e-4))
ROUNDING = 1e-6  # Of the figures below that are not computed here.
COMPUTED = 1e-12  # The relative error of those that are. It matters where the integral is exact.
YEARS, REVERSION, RATE_VOL = 5, 0.1, 0.02
JUMPS = (0.5, -0.1, 0.15)  # Merton's intensity, and the mean and the vol of a jump.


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
        **models_from_models(),
    }


def models_from_models() -> dict[str, tuple[Any, Any, dict[str, float], Any]]:
    variance = {"v0": 0.09, "kappa": 2, "theta": 0.06, "xi": 0.6, "rho": -0.75}
    heston, merton = jq.Heston(100, 0.04, **variance), jq.Merton(100, 0.04, 0.2, *JUMPS)
    quanto = jq.Quanto(BlackScholes(100, 0.01, 0.3), 0.04, fx_vol=0.2, correlation=0.5)
    quanto_yield = 0.04 - 0.01 + 0.5 * 0.2 * 0.3
    exchange = European(0, YEARS, underlying=jq.Basket([1, -1]))

    # The short rate's integral: its variance, and its covariance with the rate's Brownian motion.
    span = -np.expm1(-REVERSION * YEARS) / REVERSION
    with_motion = RATE_VOL * (YEARS - span) / REVERSION
    of_rate = RATE_VOL**2 * (YEARS - span - REVERSION * span**2 / 2) / REVERSION**2
    # A rate that is independent of the asset only multiplies its forward by a lognormal number.
    normals, weights = np.polynomial.hermite_e.hermegauss(24)
    spots = 100 * np.exp(of_rate**0.5 * normals - of_rate / 2)
    calls = closed_form.heston(spots, 100, YEARS, 0.04, **variance)

    of_ratio = (0.3**2 + 0.2**2 - 2 * 0.4 * 0.3 * 0.2) * YEARS
    nested = jq.HullWhite(jq.Joint([quanto, merton], 0.4), REVERSION, RATE_VOL, correlation=0.3)
    # Discounted, Merton's asset no longer depends on the rate, and the quanto one does.
    nested_value = margrabe_with_jumps(
        100 * np.exp(-quanto_yield * YEARS - 0.3 * 0.3 * with_motion),
        of_ratio + of_rate - 2 * 0.3 * (0.3 - 0.2) * with_motion,
    )
    return {
        "Quanto, continuous barrier": (
            quanto,
            Barrier(European(100, 1), 90),
            {},
            closed_form.barrier(100, 100, 1, 0.04, 0.3, quanto_yield, level=90),
        ),
        "Discounted, Heston call": (
            jq.Discounted(heston, 0.06),
            European(100, 1),
            {},
            np.exp(-0.02) * closed_form.heston(100, 100, 1, 0.04, **variance),
        ),
        "HullWhite, Heston call": (
            jq.HullWhite(heston, REVERSION, RATE_VOL),
            European(100, YEARS),
            {"atol": 0.1},
            np.average(calls, weights=weights),
        ),
        "Joint, exchange with jumps": (
            jq.Joint([MARKET, merton], 0.4),
            exchange,
            {},
            margrabe_with_jumps(100, of_ratio),
        ),
        "the same, nested four deep": (
            jq.Discounted(nested, 0.06),
            exchange,
            {},
            np.exp(-0.02 * YEARS) * nested_value,
        ),
        "StochasticLocalVol, call": (
            jq.StochasticLocalVol(MARKET, **variance),
            European(110, 1),
            {"atol": 0.05},
            closed_form.european(100, 110, 1, 0.04, 0.3),
        ),
    }


def margrabe_with_jumps(value: float, variance: float) -> float:
    """Price the right to get an asset of this value for one of 100 that has the `JUMPS`.

    `variance` is that of the logarithm of their ratio after `YEARS`, if there is no jump.
    """
    (intensity, mean, vol), counts = JUMPS, np.arange(40)
    growth, expected = np.exp(mean + vol**2 / 2), intensity * YEARS
    strikes = 100 * growth**counts * np.exp(expected * (1 - growth))
    calls = closed_form.european(value, strikes, 1, 0, np.sqrt(variance + counts * vol**2))
    return float(poisson.pmf(counts, expected) @ calls)


def square_root_call(spot: float, strike: float, variance: float) -> float:
    """Under dS = sqrt(variance S) dW for one year, by Schroder's noncentral chi-squared formula."""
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

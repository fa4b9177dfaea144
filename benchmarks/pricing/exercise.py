"""Early exercise: puts beside QuantLib's and dal-python's Monte Carlo, and max-calls.

Run `python -m benchmarks exercise puts`; with `coverage` for that of the intervals; with `heston`
for an American put under that model; or with `5 10` for max-calls on so many assets. The puts are
Longstaff and Schwartz's, with 50 dates in a year. Our times include fitting the policy.
"""

import resource
import sys
from collections.abc import Callable

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import once, print_table, rms

STRIKE, RATE, DATES, GOAL = 40.0, 0.06, 50, 1e-3
PUTS = [(36.0, 0.2), (40.0, 0.2), (44.0, 0.4)]
PUT = jq.American(STRIKE, 1, DATES, kind="put")


def process(spot: float, vol: float) -> tuple:
    """QuantLib counts whole days, so a date is one day, with the rate and the variance scaled."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    days, years = ql.Actual365Fixed(), DATES / 365
    rate = ql.YieldTermStructureHandle(ql.FlatForward(today, RATE / years, days))
    flat = ql.BlackConstantVol(today, ql.NullCalendar(), vol / years**0.5, days)
    quote, vols = ql.QuoteHandle(ql.SimpleQuote(spot)), ql.BlackVolTermStructureHandle(flat)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, STRIKE)
    return ql, today, payoff, ql.BlackScholesProcess(quote, rate, vols)


def by_differences(spot: float, vol: float, size: int) -> float:
    ql, today, payoff, dynamics = process(spot, vol)
    option = ql.VanillaOption(payoff, ql.BermudanExercise([today + 1 + n for n in range(DATES)]))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(dynamics, size, size))
    return option.NPV()


def quantlib(spot: float, vol: float, paths: int, seed: int) -> float:
    ql, today, payoff, dynamics = process(spot, vol)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + DATES))
    counts = {"requiredSamples": paths // 2, "nCalibrationSamples": paths // 8, "timeSteps": DATES}
    options = {"antitheticVariate": True, "polynomOrder": 4, "seed": seed + 1}
    option.setPricingEngine(ql.MCAmericanEngine(dynamics, "pr", **counts, **options))
    return option.NPV()


def dal_python(spot: float, vol: float, paths: int, seed: int) -> float:
    """Its points are not randomised, so a seed only changes their number a little."""
    import dal

    today, years = dal.Date_(2026, 12, 22), DATES / 365
    dal.EvaluationDate_Set(today)
    dates = [dal.Cell_(today.AddDays(1 + n)) for n in range(DATES)]
    product = dal.Product_New(dates, [f"EXERCISE MAX({STRIKE} - spot(), 0)"] * DATES)
    model = dal.BSModelData_New(spot, vol / years**0.5, RATE / years, 0.0)
    return dal.MonteCarlo_Value(product, model, paths + seed * paths // 8, "sobol", True)["PV"]


def ours(spot: float, vol: float, seed: int) -> float:
    model = jq.BlackScholes(spot, RATE, vol)
    return float(jq.price(model, PUT, key=jax.random.key(seed), atol=GOAL).value)


def measured(price: Callable[[int], float], truth: float, seeds: int) -> tuple[float, float]:
    seconds, values = zip(*(once(lambda s=s: price(s)) for s in range(seeds)), strict=True)
    return rms(values, truth), min(seconds)


def peer(engine: Callable, put: tuple[float, float], truth: float) -> tuple[float, float]:
    """Its error and seconds on the fewest paths that meet the goal, or else on the most."""
    for paths in 2 ** np.arange(14, 20):
        found = measured(lambda seed, n=int(paths): engine(*put, n, seed), truth, 3)
        if found[0] <= GOAL or found[1] > 2:
            break
    return found


def put_row(put: tuple[float, float]) -> list:
    truth = by_differences(*put, 4000)
    error, seconds = measured(lambda seed: ours(*put, seed), truth, 16)
    peers = [peer(engine, put, truth) for engine in (quantlib, dal_python)]
    solver = measured(lambda _: by_differences(*put, 200), truth, 3)
    cells = (f"{e:.1e} in {s:.2g} s" for e, s in [(error, seconds), *peers, solver])
    return [put, *cells, min(s for _, s in peers) / seconds]


def max_call(assets: int, spot: float = 100.0) -> tuple[jq.BlackScholes, jq.American]:
    model = jq.BlackScholes(np.full(assets, spot), 0.05, 0.2, dividend=0.1)
    return model, jq.American(100, 3, exercise=9, underlying=jq.BestOf())


def coverage_row(name: str, trade: tuple, truth: float) -> list:
    keys = jax.random.split(jax.random.key(0), 100)
    low, high = np.transpose([jq.price(*trade, key=key).interval() for key in keys])
    return [name, f"{np.mean((low <= truth) & (truth <= high)):.0%}"]


def max_call_row(assets: int) -> list:
    model, call = max_call(assets)
    atol = 1e-2 if assets <= 10 else 5e-2
    seconds, found = once(lambda: jq.price(model, call, key=jax.random.key(0), atol=atol))
    low, high = map(float, found.interval())
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [assets, atol, f"{low:.3f} to {high:.3f}", high - low, seconds, memory]


def heston_row() -> list:
    """Ikonen and Toivanen's put at the money, to 5e-5 of the spot."""
    model = jq.Heston(10, 0.1, v0=0.0625, kappa=5, theta=0.16, xi=0.9, rho=0.1)
    put = jq.American(10, 0.25, kind="put")
    seconds, found = once(lambda: jq.price(model, put, key=jax.random.key(0), atol=5e-4))
    return [str(found), "0.52003", seconds]


if __name__ == "__main__":
    if sys.argv[1:] in ([], ["puts"]):
        print(f"Our first call takes {once(lambda: ours(*PUTS[0], 0))[0]:.1f} s.")
        titles = ["jaxqmc", "QuantLib", "dal-python", "finite differences", "times sooner"]
        print_table(["spot, vol", *titles], map(put_row, PUTS))
    elif sys.argv[1:] == ["coverage"]:
        put = "put", (jq.BlackScholes(36, RATE, 0.2), PUT), by_differences(36, 0.2, 4000)
        cases = [put, ("two-asset max-call", max_call(2, 90.0), 8.0728)]  # By quadrature.
        print_table(["trade", "covered"], (coverage_row(*each) for each in cases))
    elif sys.argv[1:] == ["heston"]:
        print_table(["jaxqmc", "published", "seconds, cold"], [heston_row()])
    else:
        titles = ["assets", "atol", "95% interval", "width", "seconds, cold", "peak GB"]
        print_table(titles, map(max_call_row, map(int, sys.argv[1:])))

"""Calibrate a stochastic-local vol and price a double no-touch, beside QuantLib.

Run `python -m benchmarks stochastic_local_vol`. The model is that of QuantLib's forward-skew test,
on a flat vol of 30%. Our cold time is that of a new process after its imports, so it includes the
calibration and all compiling. QuantLib compiles nothing: its cold time is its calibration plus its
finite differences, and its warm time is the finite differences alone. Its grids are refined until
one is within the tolerance.
"""

import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax

import jaxqmc as jq
from benchmarks.common import command_for, once, print_table
from jaxqmc import trades

SPOT, RATE, DIVIDEND, VOL, LOWER, UPPER = 100.0, 0.05, 0.02, 0.3, 80.0, 120.0
HESTON = {"v0": 0.09, "kappa": 2.0, "theta": 0.06, "xi": 0.6, "rho": -0.75}
TOLERANCE = 1e-3
REFERENCE = 0.12763  # QuantLib 1.44 on three fine grids, extrapolated; good to 0.001.
REFINEMENTS = (1, 2, 3, 4)


def ours() -> None:
    """Print the price, the cold seconds and the warm seconds."""

    def run(seed: int) -> jax.Array:
        model = jq.StochasticLocalVol(jq.BlackScholes(SPOT, RATE, VOL, DIVIDEND), **HESTON)
        no_touch = trades.double_no_touch(1, LOWER, UPPER)
        return jq.price(model, no_touch, key=jax.random.key(seed), atol=TOLERANCE).value

    (cold, value), (warm, _) = once(lambda: run(0)), once(lambda: run(1))
    print(float(value), cold, warm)


def theirs(calibration: str, size: int) -> tuple[float, float, float]:
    """Return QuantLib's price, its cold seconds and its warm seconds, on grids of this size."""
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (RATE, DIVIDEND)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
    heston = ql.HestonModel(ql.HestonProcess(rate, dividend, spot, *HESTON.values()))
    local, end = ql.LocalConstantVol(today, VOL, days), today + 365

    def leverage() -> Any:
        if calibration == "MC":
            paths = ql.SobolBrownianGeneratorFactory(ql.SobolBrownianGenerator.Diagonal, 1234)
            sizes = 91 * size, 50 * size + 1, 2**14 * size
            return ql.HestonSLVMCModel(local, heston, paths, end, *sizes).leverageFunction()
        grid = 50 * size + 1, 50 * size + 1, 250 * size, 25 * size, 100.0, 5, 2
        bounds = 0.1, 1e-4, 10000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5
        kinds = ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log
        settings = ql.HestonSLVFokkerPlanckFdmParams(
            *grid, *bounds, *kinds, ql.FdmSchemeDesc.ModifiedCraigSneyd()
        )
        return ql.HestonSLVFDMModel(local, heston, end, settings).leverageFunction()

    calibrating, function = once(leverage)
    payoff, exercise = ql.CashOrNothingPayoff(ql.Option.Call, 0.0, 1.0), ql.EuropeanExercise(end)
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, LOWER, UPPER, 0.0, payoff, exercise)
    grid = 50 * size, 100 * size + 1, 25 * size + 1, 0
    scheme = ql.FdmSchemeDesc.Hundsdorfer()
    option.setPricingEngine(ql.FdHestonDoubleBarrierEngine(heston, *grid, scheme, function))
    pricing, value = once(option.NPV)
    return value, calibrating + pricing, pricing


def rows() -> Iterator[list[Any]]:
    def row(name: str, value: float, *seconds: float) -> list[Any]:
        return [name, f"{value:.4f}", f"{value - REFERENCE:+.4f}", *seconds]

    printed = subprocess.check_output([*command_for(__file__), "ours"], text=True)
    yield row("jaxqmc", *map(float, printed.split()))
    for calibration in ("FDM", "MC"):
        for size in REFINEMENTS:
            found = theirs(calibration, size)
            yield row(f"QuantLib, HestonSLV{calibration}Model, grids times {size}", *found)
            if abs(found[0] - REFERENCE) < TOLERANCE:
                break


if __name__ == "__main__":
    if sys.argv[1:]:
        ours()
    else:
        print_table(["engine", "price", "error", "seconds, cold", "seconds, warm"], rows())

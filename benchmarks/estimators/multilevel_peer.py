"""Pricing a continuous Asian to a tolerance, beside QMCPy's CubMLQMC.

Run `python -m benchmarks multilevel_peer`. Spot 30, strike 35, vol 0.5, rate 0, maturity 1.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import qmcpy

import jaxqmc as jq
from benchmarks.common import once, print_table, rms
from benchmarks.peers import Trade, qmcpy_option

TRADE = Trade("asian", 2, spot=30, strike=35, rate=0, vol=0.5)
MODEL = jq.BlackScholes(TRADE.spot, TRADE.rate, TRADE.vol)
OPTION = jq.Asian(TRADE.strike, 1, "continuous")


def ours(seed: int, tolerance: float) -> jax.Array:
    return jq.price(MODEL, OPTION, key=jax.random.key(seed), atol=tolerance).value


def fixed(seed: int, _: float) -> jax.Array:
    """Fewer points than an adaptive run ever takes, to come down to the peer's accuracy."""
    method = jq.Multilevel((128, 4), refinement=8, steps=16)
    return jq.price(MODEL, OPTION, method, key=jax.random.key(seed)).value


def theirs(seed: int, tolerance: float) -> float:
    option = qmcpy_option(TRADE, qmcpy.DigitalNetB2(seed=seed, replications=32))
    return qmcpy.CubMLQMC(option, rmse_tol=tolerance).integrate()[0]


def main() -> None:
    cold, _ = once(lambda: ours(0, 1e-3))
    truth = float(ours(1000, 2e-5))

    def row(name: str, run: Callable[[int, float], Any], tolerance: float, keys: int) -> list[Any]:
        runs = (once(lambda seed=seed: run(seed, tolerance)) for seed in range(keys))
        seconds, values = zip(*runs, strict=True)
        return [name, tolerance, rms(values, truth), float(np.mean(seconds))]

    fixed(0, 0)
    rows = [row("CubMLQMC", theirs, 1e-3, 8), row("jaxqmc", ours, 1e-3, 32)]
    rows.append(row("jaxqmc, (128, 4) points", fixed, np.nan, 32))
    header = ["engine", "tolerance", "RMS error", "seconds, warm", "times faster"]
    print_table(header, ([*each, rows[0][-1] / each[-1]] for each in rows))
    print(f"\nThe price is {truth:.5f}. Our first call, which compiles, takes {cold:.1f} s.")


if __name__ == "__main__":
    main()

"""Trades on several Heston assets, from a new process.

Run `python -m benchmarks composition [price] [greeks] [stac]`. The first two are the note of the
benchmark `note`, in its units, on three Heston assets of which one is a quanto. The last has the
size of STAC-A2's baseline: five Heston assets, 252 steps, 25,000 paths or more, early exercise and
all Greeks. That benchmark's payoff is not public, so this one is only like it.
"""

import subprocess
import sys

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import command_for, once, print_table
from benchmarks.contracts import note


def heston(vol: float, rate: float = note.RATE) -> jq.Heston:
    return jq.Heston(100.0, rate, v0=vol**2, kappa=1.5, theta=vol**2, xi=0.5, rho=-0.7)


def run(what: str, key: jax.Array) -> jq.Estimate:
    if what == "stac":
        model = jq.Joint([heston(vol) for vol in np.linspace(0.2, 0.3, 5)], note.CORRELATION)
        put = jq.American(100, 1, exercise=12, kind="put", underlying=jq.Basket([0.2] * 5))
        method = jq.SingleLevel(2048, steps=252)  # With 16 replicates, 32,768 paths.
        return jq.greeks(model, put, method, key=key).price
    *at_home, abroad = note.VOLS
    quanto = jq.Quanto(heston(abroad, rate=0.01), note.RATE, fx_vol=0.1, correlation=-0.3)
    model = jq.Joint([*map(heston, at_home), quanto], note.CORRELATION)
    trade = jq.trades.autocallable(note.DATES, [100.0] * 3, **note.TERMS)
    if what == "price":
        return jq.price(model, trade, key=key, atol=0.02)
    return jq.greeks(model, trade, key=key, atol={"delta": 0.005}, only=["delta", "vega"]).delta


def cold_and_warm(what: str) -> None:
    """Print the seconds of the first call and of one with a new key, and then a result."""
    runs = [once(lambda seed=seed: run(what, jax.random.key(seed))) for seed in range(2)]
    print(runs[0][0], runs[1][0], runs[0][1])


def main(*parts: str) -> None:
    print(f"One unit is {(seconds := note.unit()):.2f} s.")

    def row(what: str) -> list[object]:
        output = subprocess.check_output([*command_for(__file__), "--child", what], text=True)
        cold, warm, result = output.strip().split(" ", 2)
        times = np.array([float(cold), float(warm)])
        return [what, *times, *times / seconds, result]

    header = ["call", "cold, s", "warm, s", "cold, units", "warm, units", "result"]
    print_table(header, map(row, parts or ("price", "greeks", "stac")))


if __name__ == "__main__":
    cold_and_warm(sys.argv[2]) if sys.argv[1:2] == ["--child"] else main(*sys.argv[1:])

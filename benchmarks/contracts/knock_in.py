"""The desk's note with a daily knock-in, from a new process, in units of a peer's time.

Run `python -m benchmarks knock_in [price] [delta] [black-scholes] [local-vol]`. The note and the
unit are those of note.py, but the knock-in is watched on 756 days. Fitting surfaces is not counted.

The price is found to 0.02, and the delta under Black-Scholes to 0.005. Under local vol the delta
runs the step on every day, which is too slow for that tolerance. It takes 4,096 paths instead, and
its error bar shows how far they go.
"""

import subprocess
import sys
import time

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import command_for, once, print_table
from benchmarks.contracts.note import CORRELATION, DATES, RATE, TERMS, VOLS, trade, unit

DAYS = np.arange(1, 757) / 252
CALLS, MODELS = ("price", "delta"), ("black-scholes", "local-vol")
WARM_RUNS = {"black-scholes": 3, "local-vol": 1}


def cold_and_warm(call: str, name: str) -> None:
    """Print the first call's seconds, the seconds and CPU seconds with new keys, and a result."""
    note = jq.trades.autocallable(DATES, [100.0] * 3, knock_in_dates=DAYS, **TERMS)
    model: jq.Model = jq.BlackScholes([100.0] * 3, RATE, VOLS, correlation=CORRELATION)
    if name == "local-vol":
        model = trade()[0]
        model.fit()

    def run(seed: int) -> jq.Estimate:
        key = jax.random.key(seed)
        if call == "price":
            return jq.price(model, note, key=key, atol=0.02)
        if name == "local-vol":
            return jq.greeks(model, note, jq.SingleLevel(256), key=key, only=["delta"]).delta
        return jq.greeks(model, note, key=key, atol={"delta": 0.005}, only=["delta"]).delta

    cold, result = once(lambda: run(0))
    started, seeds = time.process_time(), range(1, 1 + WARM_RUNS[name])
    warm = np.median([once(lambda seed=seed: run(seed))[0] for seed in seeds])
    print(cold, warm, (time.process_time() - started) / len(seeds), result)


def main(*parts: str) -> None:
    calls, names = ([x for x in every if x in parts] or every for every in (CALLS, MODELS))
    print(f"One unit is {(seconds := unit()):.2f} s.")

    def row(call: str, name: str) -> list[object]:
        output = subprocess.check_output([*command_for(__file__), "--child", call, name], text=True)
        *numbers, result = output.strip().split(" ", 3)
        cold, warm, cpu = map(float, numbers)
        return [name, call, cold, warm, cpu, cold / seconds, warm / seconds, result]

    header = ["model", "call", "cold, s", "warm, s", "warm, CPU s", "cold, units", "warm, units"]
    print_table([*header, "result"], (row(call, name) for name in names for call in calls))


if __name__ == "__main__":
    cold_and_warm(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main(*sys.argv[1:])

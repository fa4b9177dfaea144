"""A Heston Asian with monthly fixings, beside QuantLib's Monte Carlo engine.

Run `python -m benchmarks heston`. QuantLib's Sobol' points are not randomised, so their error is
the RMS over nearby sample counts. Each time is scaled to our error at the rate its row names.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import once, print_table, rms
from benchmarks.peers import quantlib_heston_asian

HESTON = {"spot": 100, "rate": 0.05, "v0": 0.09, "kappa": 2, "theta": 0.09, "xi": 1, "rho": -0.3}
FIXINGS, STEPS, RUNS = 12, 48, 6
MODEL, OPTION = jq.Heston(**HESTON), jq.Asian(100, 1, FIXINGS)


def measure(run: Callable[[int], Any], runs: int, truth: float) -> tuple[float, float]:
    seconds, values = zip(*(once(lambda seed=seed: run(seed)) for seed in range(runs)), strict=True)
    return rms(values, truth), float(np.mean(seconds))


def main() -> None:
    method = jq.SingleLevel(2**13, steps=STEPS, replicates=1)

    def fixed(seed: int) -> jax.Array:
        return jq.price(MODEL, OPTION, method, key=jax.random.key(seed)).value

    def adaptive(seed: int) -> jax.Array:
        return jq.price(MODEL, OPTION, key=jax.random.key(seed), atol=1e-3).value

    colds = [once(lambda run=run: run(0))[0] for run in (fixed, adaptive)]
    reference = jq.price(MODEL, OPTION, key=jax.random.key(1000), atol=1e-4)
    truth = float(reference.value)
    error, seconds = measure(fixed, 32, truth)
    rows = [["jaxqmc, 2^13 paths", error, seconds, ""]]
    rows.append(["jaxqmc, atol 1e-3", *measure(adaptive, 16, truth), ""])
    for points, rate in [("pseudorandom", 0.5), ("lowdiscrepancy", 0.7)]:
        for control in (True, False):

            def theirs(seed: int, points: str = points, control: bool = control) -> float:
                options = {"timeSteps": STEPS, "controlVariate": control}
                count = 2**15 - 1 + 2**11 * (seed - RUNS // 2)
                return quantlib_heston_asian(HESTON, FIXINGS, points, count, seed, **options)

            reached, spent = measure(theirs, RUNS, truth)
            ratio = spent * (reached / error) ** (1 / rate) / seconds
            name = f"QuantLib, {points}{', control' * control}, N^-{rate}"
            rows.append([name, reached, spent, ratio])
    print_table(["engine", "RMS error", "seconds, warm", "times ours at our error"], rows)
    print(f"\nReference: {reference}. Our first calls take {colds[0]:.1f} s and {colds[1]:.1f} s.")


if __name__ == "__main__":
    main()

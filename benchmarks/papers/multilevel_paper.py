"""Tables 1 and 2 of Irrgeher and Leobacher's multilevel paper, beside the printed figures.

The paper's columns headed "stddev" hold variances. `--times` measures its run times instead.
"""

import argparse
import functools
from collections.abc import Iterator

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import print_table, timed
from benchmarks.papers.error_curves import plain, record

MODEL = jq.BlackScholes(spot=100.0, rate=0.04, vol=0.3)
OPTION = jq.Asian(strike=100.0, maturity=1.0, fixings=1024)
EXACT = 7.7364486  # By deterministic backward recursion.
LEVELS = 11
FINEST_COUNTS = (2, 4, 8, 16, 32, 64)
SINGLE_LEVEL_COUNT = 4096

METHODS = {
    "Monte Carlo": (jq.PseudoRandom(), jq.Forward()),
    "forward": (jq.Sobol("shift"), jq.Forward()),
    "PCA": (jq.Sobol("shift"), jq.PCA()),
    "regression": (jq.Sobol("shift"), jq.Regression()),
}
PAPER_VARIANCES = {
    "Monte Carlo": (0.41, 0.19, 0.054, 0.040, 0.031, 0.0081),
    "forward": (1.9e-2, 7.1e-3, 3.0e-3, 1.1e-3, 4.9e-4, 2.0e-4),
    "PCA": (1.6e-2, 4.4e-3, 1.4e-3, 6.9e-4, 2.1e-4, 6.9e-5),
    "regression": (1.0e-2, 2.9e-3, 1.0e-3, 3.0e-4, 1.0e-4, 3.2e-5),
}
PAPER_SINGLE_LEVEL_VARIANCE = 1.01e-4
PAPER_SECONDS = {"Monte Carlo": 0.0486, "forward": 0.0484, "PCA": 0.1202, "regression": 0.0583}
PAPER_SINGLE_LEVEL_SECONDS = 0.1511

HEADER = ["mean", "off by (stderrs)", "variance", "paper", "ratio"]


def multilevel(name: str, finest_count: int, runs: int) -> jq.Multilevel:
    points, transform = METHODS[name]
    counts = [finest_count * 2 ** (LEVELS - 1 - level) for level in range(LEVELS)]
    return jq.Multilevel(counts, replicates=runs, points=points, transform=transform, smooth=False)


def multilevel_prices(name: str, runs: int) -> np.ndarray:
    """Shape (FINEST_COUNTS, runs). A run with fewer points is the start of one with more."""
    key = jax.random.key(list(METHODS).index(name))
    methods = [multilevel(name, count, runs) for count in FINEST_COUNTS]
    prices = np.zeros((len(methods), runs))
    for level in range(LEVELS):
        term = record(MODEL, OPTION, methods[0], key, level)
        prices += [term.means_on(method.samples[level])[:, 0] for method in methods]
    return prices


def cells(prices: np.ndarray, paper: float) -> list[str]:
    mean, variance = prices.mean(), prices.var(ddof=1)
    score = (mean - EXACT) / np.sqrt(variance / len(prices))
    ratio = variance / paper
    return [f"{mean:.4f}", f"{score:+.1f}", f"{variance:.2e}", f"{paper:.2e}", f"{ratio:.2f}"]


def variances(runs: int) -> None:
    prices = {}

    def table_1() -> Iterator[list[object]]:
        for name in METHODS:
            prices[name] = multilevel_prices(name, runs)
            rows = zip(FINEST_COUNTS, prices[name], PAPER_VARIANCES[name], strict=True)
            yield from ([name, count, *cells(each, paper)] for count, each, paper in rows)

    print(f"Table 1, from {runs} runs. The exact price is {EXACT}.")
    print_table(["method", "N_L", *HEADER], table_1())
    best = [min(prices, key=lambda name: prices[name][i].var()) for i in range(len(FINEST_COUNTS))]
    print(f"\nThe least variance for each N_L: {', '.join(best)}.\n\nTable 2.")
    single = record(MODEL, OPTION, plain(jq.Regression(), runs), jax.random.key(len(METHODS)), 0)
    rows = [
        [
            "multilevel, N_L = 64",
            *cells(prices["regression"][-1], PAPER_VARIANCES["regression"][-1]),
        ],
        [
            f"one level, N = {SINGLE_LEVEL_COUNT}",
            *cells(single.means_on(SINGLE_LEVEL_COUNT)[:, 0], PAPER_SINGLE_LEVEL_VARIANCE),
        ],
    ]
    print_table(["regression", *HEADER], rows)


def times() -> None:
    def row(name: str, method: jq.Multilevel | jq.SingleLevel, paper: float) -> list[object]:
        run = functools.partial(jq.price, MODEL, OPTION, method, key=jax.random.key(0))
        return [name, 1e3 * timed(run, repeats=25).warm, 1e3 * paper]

    rows = [
        row(f"{name}, N_L = 64", multilevel(name, 64, 1), PAPER_SECONDS[name]) for name in METHODS
    ]
    single = plain(jq.Regression(), 1, SINGLE_LEVEL_COUNT)
    rows.append(row("regression, one level", single, PAPER_SINGLE_LEVEL_SECONDS))
    print_table(["one run, warm", "ms", "paper, on its own machine"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--times", action="store_true")
    options = parser.parse_args()
    times() if options.times else variances(options.runs)

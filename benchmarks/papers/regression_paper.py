"""The figures and Table 1 of Irrgeher and Leobacher's regression paper, at full size.

`--times` measures its Table 2 instead.
"""

import argparse
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxqmc as jq
from benchmarks.common import once, print_table, save
from benchmarks.papers.error_curves import COUNTS, draw, plain, prices_by_count
from jaxqmc.contracts import Contract
from jaxqmc.models import Model
from jaxqmc.pricing.defaults import checked, pose

RUNS = 32
MODEL = jq.BlackScholes(spot=100.0, rate=0.04, vol=0.2)
ASSETS = jq.BlackScholes([100.0] * 10, 0.04, np.linspace(0.1, 0.3, 10), correlation=0.05)
TRANSFORMS = {
    "forward": jq.Forward(),
    "PCA": jq.PCA(),
    "regression": jq.Regression(),
    "LT": jq.LT(columns=25),
}


class Case(NamedTuple):
    """The paper prints no numbers for its figures. `reference` is an independent NumPy run's."""

    model: Model
    contract: Contract
    transforms: tuple[str, ...]
    reference_price: float | str
    reference: dict[str, float]


CASES = {
    "Asian": Case(
        MODEL,
        jq.Asian(100.0, 1.0, 250),
        tuple(TRANSFORMS),
        5.5385771,
        {"forward": 4.9e-2, "PCA": 5.0e-3, "regression": 4.6e-3},
    ),
    "Asian basket": Case(
        ASSETS,
        jq.Asian(100.0, 1.0, 250, underlying=jq.Basket([0.1] * 10)),
        tuple(TRANSFORMS),
        "-",
        {},
    ),
    "Digital barrier": Case(
        MODEL,
        jq.Barrier(jq.Digital(0.0, 1.0), 110.0, "up-in", monitoring=2000),
        ("forward", "PCA", "regression"),
        0.629,
        {"forward": 5.5e-3, "PCA": 3.1e-3, "regression": 4.3e-3},
    ),
    "Asian barrier": Case(
        MODEL,
        jq.Barrier(jq.Asian(100.0, 1.0, 1000), 110.0, "up-in", monitoring=1000),
        ("forward", "PCA", "regression"),
        5.52,
        {"forward": 5.4e-2, "PCA": 4.9e-3, "regression": 4.8e-3},
    ),
}
VARIANCES = (0.01, 0.02, 0.03, 0.04)
PAPER_TABLE_1 = {
    0.1: (0.0025, 0.0051, 0.0076, 0.0101),
    0.2: (0.0026, 0.0051, 0.0077, 0.0103),
    0.3: (0.0026, 0.0052, 0.0078, 0.0104),
}
PAPER_SECONDS = {"forward": 0.08, "PCA": 0.64, "regression": 0.15, "LT": 1.94}


def nonlinear_share(rate: float, variance: float, fixings: int = 1000) -> float:
    """1 - |a|^2 / Var h for the average price h, with the library's own regression vector a."""
    model = jq.BlackScholes(1.0, rate, variance**0.5)
    times = np.arange(1, fixings + 1) / fixings
    forwards = np.exp(rate * times) / fixings
    total = forwards @ np.expm1(variance * np.minimum.outer(times, times)) @ forwards
    return float(1 - jnp.sum(regression_vector(model, fixings) ** 2) / total)


@functools.partial(jax.jit, static_argnames="fixings")
def regression_vector(model: Model, fixings: int) -> jax.Array:
    problem, _ = pose(*checked(model, jq.Asian(1.0, 1.0, fixings)), plain(jq.Forward(), 1), None)
    return problem.staged(0).target(0, jax.random.key(0)).vectors[0]


def table_1() -> None:
    print("Table 1: the share of the average's variance that is not linear (the paper's).")
    rows = (
        [
            rate,
            *(f"{nonlinear_share(rate, v):.5f} ({p})" for v, p in zip(VARIANCES, row, strict=True)),
        ]
        for rate, row in PAPER_TABLE_1.items()
    )
    print_table(["rate", *(f"vol^2 = {variance}" for variance in VARIANCES)], rows)


def figures() -> None:
    figure, panels = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")

    def rows() -> Iterator[list[object]]:
        for panel, (title, case) in zip(panels.flat, CASES.items(), strict=True):
            transforms = {name: TRANSFORMS[name] for name in case.transforms}
            prices = prices_by_count(case.model, case.contract, transforms, RUNS)
            errors = {name: each.std(axis=1, ddof=1) for name, each in prices.items()}
            draw(panel, title, errors, "standard deviation")
            for name, error in errors.items():
                price = f"{prices[name][-1].mean():.4f} ± {error[-1] / RUNS**0.5:.4f}"
                middle, reference = error[COUNTS.index(4096)], case.reference.get(name, "-")
                yield [title, name, price, str(case.reference_price), middle, reference, error[-1]]

    print(f"\nFigures 1 and 2: the standard deviation of {RUNS} runs.")
    header = ["case", "transform", "price", "reference", "4096 points", "reference", "16384 points"]
    print_table(header, rows())
    save(figure, "regression_paper")


def table_2(rounds: int = 40) -> None:
    case, key = CASES["Asian"], jax.random.key(0)
    runs = [
        functools.partial(jq.price, case.model, case.contract, plain(each, 1, COUNTS[-1]), key=key)
        for each in TRANSFORMS.values()
    ]
    # Taking turns keeps a drift in the machine's speed out of the ratios.
    seconds = np.median([[once(run)[0] for run in runs] for _ in range(rounds + 1)][1:], axis=0)
    print(f"Table 2: the Asian on {COUNTS[-1]} paths, warm, with the transform's fit.")
    rows = (
        [name, 1e3 * ours, ours / seconds[0], PAPER_SECONDS[name] / PAPER_SECONDS["forward"]]
        for name, ours in zip(TRANSFORMS, seconds, strict=True)
    )
    print_table(["transform", "ms", "times forward", "paper"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", action="store_true")
    if parser.parse_args().times:
        table_2()
    else:
        table_1()
        figures()

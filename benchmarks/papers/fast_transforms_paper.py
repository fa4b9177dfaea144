"""The four examples of Leobacher's paper on fast transforms, and its distance from DCT-IV to PCA.

The options' parameters are our own, so only the orderings compare with the paper's.
"""

from collections.abc import Iterator
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

import jaxqmc as jq
from benchmarks.common import print_table, save
from benchmarks.papers.error_curves import COUNTS, draw, prices_by_count
from jaxqmc import transforms as tr
from jaxqmc.contracts import Contract
from jaxqmc.models import Model

RUNS = 64
STEPS = 64
DATES = np.arange(1, STEPS + 1) / STEPS
BLACK_SCHOLES = jq.BlackScholes(spot=100.0, rate=0.04, vol=0.3)
NIG = jq.NIG(spot=100.0, rate=0.04, alpha=15.0, beta=-5.0, delta=1.15)  # Also a vol of 0.3.
CLASSICAL = {"forward": jq.Forward(), "bridge": tr.InverseHaar(), "PCA": jq.PCA()}
ROTATIONS = tr.Rotations(np.pi / 3)
REFERENCE_DISTANCES = {8: 0.0808, 64: 0.1037, 512: 0.1087}  # From independent dense matrices.


class Case(NamedTuple):
    model: Model
    contract: Contract
    rival: dict[str, tr.Transform]
    paper: str


def weighted_asian() -> jq.Asian:
    """Weights for which sum w_k W(t_k) depends on the first coordinate of `ROTATIONS` alone."""
    column = np.asarray(ROTATIONS.matrix(STEPS))[:, 0]
    weights = -np.diff(column, append=0)
    return jq.Asian(100.0 * weights.sum(), 1.0, STEPS, weights=weights)


def cases() -> dict[str, Case]:
    early, late = np.split(DATES, 2)
    double = jq.DoubleAverage(0.0, 1.0, fixings=late, strike_fixings=early, kind="put")
    sine, rotations = {"DST-III": tr.DST(3)}, {"rotations": ROTATIONS}
    return {
        "Asian": Case(BLACK_SCHOLES, jq.Asian(100.0, 1.0, STEPS), sine, "PCA, then the bridge"),
        "Double average put": Case(BLACK_SCHOLES, double, sine, "DST-III, narrowly"),
        "Weighted Asian": Case(BLACK_SCHOLES, weighted_asian(), rotations, "rotations, by far"),
        "Weighted Asian, NIG": Case(NIG, weighted_asian(), rotations, "rotations, by less"),
    }


def squared_distance(steps: int) -> float:
    """E |W - V|^2 for the paths that PCA and DCT-IV build from the same normals, with T = 1."""
    dates, identity = np.arange(1, steps + 1) / steps, np.eye(steps)
    pca, cosine = (tr.brownian_path(identity, dates, each) for each in (jq.PCA(), tr.DCT(4)))
    return float(np.sum((pca - cosine) ** 2))


def main() -> None:
    rows = ([n, f"{squared_distance(n):.4f}", str(d)] for n, d in REFERENCE_DISTANCES.items())
    print_table(["steps", "squared distance from DCT-IV to PCA", "reference"], rows)
    figure, panels = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")

    def examples() -> Iterator[list[object]]:
        for panel, (title, case) in zip(panels.flat, cases().items(), strict=True):
            prices = prices_by_count(case.model, case.contract, CLASSICAL | case.rival, RUNS)
            errors = {name: p.std(axis=1, ddof=1) / p[-1].mean() for name, p in prices.items()}
            draw(panel, title, errors, "(standard deviation / price)")
            last = {name: error[-1] for name, error in errors.items()}
            best, figures = min(last, key=last.__getitem__), (f"{e:.1e}" for e in last.values())
            price = f"{prices[best][-1].mean():.4f}"
            yield [title, price, *figures, *case.rival, best, case.paper]

    print(f"\nThe standard deviation of {RUNS} runs on {COUNTS[-1]} points, over the price.")
    header = ["example", "price", *CLASSICAL, "rival", "which is", "best", "the paper's best"]
    print_table(header, examples())
    save(figure, "fast_transforms_paper")


if __name__ == "__main__":
    main()

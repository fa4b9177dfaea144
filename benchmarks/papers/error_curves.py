"""The error against the number of points, for the benchmarks that redraw such figures.

`price` compiles for each number of points. A `LevelRun` takes the same pipeline through all of
them in one pass.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

import jaxqmc as jq
from jaxqmc.contracts import Contract
from jaxqmc.estimators.level_run import LevelRun
from jaxqmc.estimators.methods import Method
from jaxqmc.models import Model
from jaxqmc.pricing.defaults import checked, pose
from jaxqmc.transforms import Transform

COUNTS = [2**power for power in range(1, 15)]


def record(model: Model, contract: Contract, method: Method, key: Array, level: int) -> LevelRun:
    return LevelRun(*pose(*checked(model, contract), method), key, level, None)


def plain(transform: Transform, runs: int, samples: int | None = None) -> jq.SingleLevel:
    """The estimator of Irrgeher and Leobacher: Sobol' points shifted mod 1, and no smoothing."""
    points = jq.Sobol("shift")
    return jq.SingleLevel(
        samples, replicates=runs, points=points, transform=transform, smooth=False
    )


def prices_by_count(
    model: Model, contract: Contract, transforms: dict[str, Transform], runs: int
) -> dict[str, np.ndarray]:
    """For each transform, independent prices of shape (COUNTS, runs)."""
    prices = {}
    for index, (name, transform) in enumerate(transforms.items()):
        level = record(model, contract, plain(transform, runs), jax.random.key(index), 0)
        prices[name] = np.array([level.means_on(count)[:, 0] for count in COUNTS])
    return prices


def draw(panel: Any, title: str, errors: dict[str, np.ndarray], label: str) -> None:
    for name, values in errors.items():
        panel.plot(np.log2(COUNTS), np.log2(values), "o-", label=name, markersize=3)
    panel.set(title=title, xlabel=r"$\log_2$ points", ylabel=rf"$\log_2$ {label}")
    panel.grid(alpha=0.25)
    panel.legend(fontsize="small")

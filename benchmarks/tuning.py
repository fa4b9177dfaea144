"""Tuned transforms against the fixed recipes, on keys that training never saw.

python benchmarks/tuning.py             # every part
python benchmarks/tuning.py 64 picture  # some of: 64, 256, picture
"""

import functools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import Timing, print_table, save, timed
from jax import Array

import jaxqmc as jq
from jaxqmc import fitting

TRAINING_KEY, PRICING_KEY = jax.random.split(jax.random.key(0))
PLAIN = jq.SingleLevel(smooth=False)
PRICING = {"samples": 2048, "replicates": 32}  # 2^16 paths
RUNS = 3
MODEL = jq.BlackScholes(spot=100, rate=0.04, vol=0.3)
RECIPES = {
    "forward": jq.Forward(),
    "bridge": jq.BrownianBridge(),
    "PCA": jq.PCA(),
    "regression": jq.Regression(),
    "LT": jq.LT(),
    "active subspace": jq.ActiveSubspace(columns=8, components=24),
}


def cliquet(prices: Array) -> Array:
    """The sum of four returns, each held within 8% either way, or 0 if that is more."""
    resets = prices[:: (len(prices) - 1) // 4]
    return 100 * jnp.maximum(jnp.clip(resets[1:] / resets[:-1] - 1, -0.08, 0.08).sum(), 0)


def ratchet(prices: Array) -> Array:
    """Papageorgiou's option: each date pays its share of the price, if the price has just risen."""
    return jnp.mean((prices[1:] > prices[:-1]) * prices[1:])


def problems(steps: int) -> dict[str, tuple[Any, Any]]:
    dates, half = np.arange(steps + 1) / steps, steps // 2 + 1
    signs = (-1.0) ** np.arange(1, steps + 1)
    ten_assets = jq.BlackScholes(100, 0.04, np.linspace(0.1, 0.3, 10), correlation=0.05)
    return {
        "Asian": (MODEL, jq.Asian(100, 1, steps, weights=abs(signs) / steps)),
        "alternating Asian": (MODEL, jq.Asian(0, 1, steps, weights=signs / steps)),
        "capped cliquet": (MODEL, jq.Payoff(cliquet, 1, dates)),
        "ratchet": (MODEL, jq.Payoff(ratchet, 1, dates)),
        "double average": (MODEL, jq.DoubleAverage(0, 1, dates[half:], dates[1:half], kind="put")),
        "lookback": (MODEL, jq.Lookback(100, 1, steps)),
        "basket": (ten_assets, jq.Asian(100, 1, steps, underlying=jq.Basket([0.1] * 10))),
    }


class Result(NamedTuple):
    name: str
    entries: dict[str, Any]
    tuning: fitting.Tuning
    training: Timing


def measure(name: str, model: Any, contract: Any) -> Result:
    target = jq.target_of(model, contract, PLAIN)
    training = timed(lambda: jq.tune(target, key=TRAINING_KEY, progress=False), repeats=1)
    transforms = {**RECIPES, "tuned": training.result.transform}
    ranking = fitting.rank_transforms(target, transforms, key=PRICING_KEY, runs=RUNS, **PRICING)
    print(f"{name}: {training.result}", file=sys.stderr)
    entries = {entry.name: entry for entry in ranking}
    return Result(name, {name: entries[name] for name in transforms}, training.result, training)


def training_row(result: Result) -> list[Any]:
    *recipes, tuned = result.entries.values()
    rival, seconds = min(recipes, key=lambda entry: entry.cost), result.training.warm
    # The time that the rival needs for the same variance, if that falls as 1 / time.
    saved = rival.cost / tuned.variance - tuned.seconds
    exact = min(recipes, key=lambda entry: entry.variance)
    return [
        result.name,
        str(result.tuning.gain),
        "tuned" if result.tuning.helped else "start",
        seconds,
        result.training.compile,
        seconds / tuned.seconds,
        seconds / result.entries["forward"].seconds,
        rival.name,
        int(np.ceil(seconds / saved)) if result.tuning.helped and saved > 0 else "never",
        (tuned.value - exact.value) / ((tuned.variance + exact.variance) / RUNS) ** 0.5,
    ]


def compare(steps: int) -> None:
    results = [measure(name, *pair) for name, pair in problems(steps).items()]
    for title, field in [("variance", "variance"), ("variance x seconds", "cost")]:
        rows = (
            [result.name, *(f"{getattr(entry, field):.1e}" for entry in result.entries.values())]
            for result in results
        )
        print_table([f"{steps} steps, {title}", *RECIPES, "tuned"], rows)
    header = [f"{steps} steps", "gain over start", "returns", "training s", "compiling s"]
    header += ["in tuned pricings", "in forward pricings", "best recipe", "pays off after"]
    print_table([*header, "price gap / stderr"], map(training_row, results))


def draw_directions() -> None:
    from matplotlib import pyplot

    target = jq.target_of(*problems(64)["capped cliquet"], PLAIN)
    tuning = jq.tune(target, key=TRAINING_KEY, progress=False)
    rows = {"PCA": jq.PCA(), "start: active subspace": tuning.start, "tuned": tuning.transform}
    figure, grid = pyplot.subplots(3, 4, figsize=(9, 5), sharex=True, sharey=True)
    for row, (name, transform) in zip(grid, rows.items(), strict=True):
        columns = np.asarray(transform.matrix(64)).T
        for axes, column in zip(row, columns, strict=False):
            upright = column * np.sign(column[np.argmax(abs(column))])
            axes.stairs(upright, np.linspace(0, 1, 65), fill=True)
            axes.set_xticks(np.linspace(0, 1, 5), ["0", "1/4", "1/2", "3/4", "1"])
            axes.grid(axis="x")
        row[0].set_ylabel(name.replace(": ", ":\n"))
    for index, axes in enumerate(grid[0]):
        axes.set_title(f"column {index + 1}")
    figure.supxlabel("time of the Brownian increment, in years", fontsize="medium")
    save(figure, "tuned_directions")


PARTS: dict[str, Any] = {
    "64": functools.partial(compare, 64),
    "256": functools.partial(compare, 256),
    "picture": draw_directions,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()

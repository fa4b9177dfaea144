"""Tuned transforms against the best untrained one, on keys that training never saw.

Run `python -m benchmarks tuning [trades] [reuse] [costly] [picture]`. Each variance is that of the
average over 1024 Sobol' points, from 256 scramblings.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq
from benchmarks.common import once, print_table, save
from benchmarks.contracts.note import CORRELATION, RATE, VOLS, trade
from benchmarks.fitting.awkward_trades import MONTHS, ONE, TRADES
from jaxqmc import fitting
from jaxqmc.transforms import Dense, Target

TRAINING_KEY, PILOT_KEY, TEST_KEY = jax.random.split(jax.random.key(0), 3)
PLAIN = jq.SingleLevel(smooth=False)
RECIPES = {
    "forward": jq.Forward(),
    "bridge": jq.BrownianBridge(),
    "PCA": jq.PCA(),
    "regression": jq.Regression(components=24),
    "LT": jq.LT(),
    "active subspace": jq.ActiveSubspace(columns=8, components=24),
}


@jax.jit
def variances(transforms: list, target: Target) -> jax.Array:
    def variance(matrix: jax.Array) -> jax.Array:
        loss = fitting.log_variance(Dense(matrix), target, TEST_KEY, samples=1024, replicates=256)
        return jnp.exp(loss)

    return jax.lax.map(variance, jnp.stack([x.fit(target).matrix(target.dim) for x in transforms]))


def row(name: str, target: Target, tuning: Any = None) -> list[Any]:
    seconds: Any = ""
    if tuning is None:
        seconds, tuning = once(lambda: jq.tune(target, key=TRAINING_KEY, progress=False))
    *untrained, tuned = np.asarray(variances([*RECIPES.values(), tuning.transform], target))
    return [name, [*RECIPES][np.argmin(untrained)], float(min(untrained) / tuned), seconds]


def trades() -> Iterator[list[Any]]:
    for name, (model, contract) in TRADES.items():
        method = PLAIN if isinstance(contract, jq.Payoff | jq.Script) else None
        yield row(name, jq.target_of(model, contract, method, key=PILOT_KEY))


def capped(prices: jax.Array, terms: dict) -> jax.Array:
    returns = prices[1:].reshape(4, -1).mean(axis=1) / prices[:-1:6] - 1
    return 100 * jnp.clip(returns, terms["floor"], terms["cap"]).sum()


def reuse() -> Iterator[list[Any]]:
    def target(vol: float, floor: float, cap: float, **options: Any) -> Target:
        option = jq.Payoff(capped, 1, MONTHS, terms={"floor": floor, "cap": cap})
        return jq.target_of(
            jq.BlackScholes(100, 0.04, vol), option, PLAIN, key=PILOT_KEY, **options
        )

    book = [target(0.2, -0.02, 0.03), target(0.3, 0, 0.1), target(0.4, -0.1, 0.05)]
    tuning = jq.tune(book, key=TRAINING_KEY, progress=False)
    yield row("an unseen cliquet, from a book of three", target(0.25, -0.05, 0.07), tuning)
    yield row("a cliquet's vega", target(0.3, -0.05, 0.05, greek="vega"))
    levels = jq.Multilevel((1, 1), refinement=4, smooth=False)
    correction = jq.target_of(ONE, jq.Asian(100, 1, 16), levels, level=1, key=PILOT_KEY)
    yield row("an Asian's correction", correction)


def costly() -> Iterator[list[Any]]:
    """The times from cold, for the worst-of note and for an Asian under Heston."""
    note, spots = trade()[1], [100.0] * 3
    skewed = jq.LocalVol(spots, RATE, lambda t, s: 0.25 * (s / 100) ** -0.4, 0, CORRELATION)
    heston = jq.Heston(100, RATE, v0=0.04, kappa=2, theta=0.04, xi=0.5, rho=-0.6)
    cases = {
        "the smoothed note": (jq.BlackScholes(spots, RATE, VOLS, 0, CORRELATION), note),
        "an Asian under Heston": (heston, jq.Asian(100, 1, 12)),
        "the smoothed note under local vol": (skewed, note),
    }
    for name, pair in cases.items():
        made, target = once(lambda pair=pair: jq.target_of(*pair))
        started = time.process_time()
        seconds, tuning = once(lambda x=target: jq.tune(x, key=TRAINING_KEY, progress=False))
        yield [name, made, seconds, time.process_time() - started, tuning]


def draw_directions() -> None:
    from matplotlib import pyplot

    target = jq.target_of(*TRADES["cliquet of averages"], PLAIN)
    tuning = jq.tune(target, key=TRAINING_KEY, progress=False)
    rows = {"PCA": jq.PCA(), "best untrained": tuning.start, "tuned": tuning.transform}
    figure, grid = pyplot.subplots(3, 4, figsize=(9, 5), sharex=True, sharey=True)
    for row, (name, transform) in zip(grid, rows.items(), strict=True):
        columns = np.asarray(transform.matrix(24)).T
        for axes, column in zip(row, columns, strict=False):
            upright = column * np.sign(column[np.argmax(abs(column))])
            axes.stairs(upright, np.linspace(0, 1, 25), fill=True)
            axes.set_xticks(np.linspace(0, 1, 5), ["0", "1/4", "1/2", "3/4", "1"])
            axes.grid(axis="x")
        row[0].set_ylabel(name.replace(": ", ":\n"))
    for index, axes in enumerate(grid[0]):
        axes.set_title(f"column {index + 1}")
    figure.supxlabel("time of the Brownian increment, in years", fontsize="medium")
    save(figure, "tuned_directions")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["trades", "reuse", "costly", "picture"]:
        if part == "picture":
            draw_directions()
        elif part == "costly":
            print_table(["trade", "target_of, s", "tune, s", "tune, CPU s", "result"], costly())
        else:
            titles = [part, "best untrained", "its variance over the tuned", "seconds, cold"]
            print_table(titles, {"trades": trades, "reuse": reuse}[part]())

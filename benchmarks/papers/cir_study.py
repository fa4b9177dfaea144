"""The study of Ahn et al.: an Asian call on a CIR price, by MC, MLMC, RQMC and MLQMC.

As there: Euler steps, refinement 4, Sobol' points shifted mod 1, and one level runs on the finest
grid that the multilevel run needs. `--times` measures the time of one run instead of its error.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqmc as jq
from benchmarks.common import print_table, rms, timed
from jaxqmc.points import Points, accept_reject
from jaxqmc.points.normal import to_uniform

MODEL = jq.CIR(spot=5.0, rate=0.05, speed=0.15, mean=1.0, vol=0.2)
OPTION = jq.Asian(strike=4.0, maturity=1.0, fixings="continuous")
TRUTH = 0.67966  # To within 2e-5.
TOLERANCES = (7e-3, 4e-3, 3e-4)
MOST_RUNS, LEAST_RUNS = 32, 2
STEPS_PER_ROW = 2e8  # A row takes as many runs as fit.


class RejectionSobol(jq.Sobol):
    """Two coordinates drive a normal's first proposal and its test. Retries are pseudo-random."""

    def words_for(self, dim: int) -> int:
        return 2 * dim

    def to_normal(self, words: Array) -> Array:
        uniforms = jnp.stack([to_uniform(words[..., 0::2]), to_uniform(words[..., 1::2])])
        # A block's first words are random, and differ from block to block.
        key = jax.random.wrap_key_data(words.ravel()[:2])
        return accept_reject(key, uniforms.shape[1:], uniforms)


class Variant(NamedTuple):
    name: str
    bridge: bool = False
    sampler: str = "inversion"

    def points(self) -> Points:
        if "Q" not in self.name:
            return jq.PseudoRandom(sampler=self.sampler)
        if self.sampler == "accept-reject":
            return RejectionSobol("shift")
        return jq.Sobol("shift", sampler=self.sampler)

    def pricer(self, atol: float) -> Callable[..., jq.Estimate]:
        """From a key to an estimate."""
        transform = jq.BrownianBridge() if self.bridge else jq.Forward()
        options = {"points": self.points(), "transform": transform, "scheme": "euler"}
        if self.name.startswith("ML"):
            method = jq.Multilevel(refinement=4, smooth=False, **options)
        else:
            method = jq.SingleLevel(steps=finest_steps(atol), smooth=False, **options)
        quiet = jq.Budget(progress=False)
        return functools.partial(jq.price, MODEL, OPTION, method, atol=atol, budget=quiet)


# The bridge changes nothing for independent points, and nor does the sampler.
VARIANTS = [
    Variant("MC"),
    Variant("MLMC"),
    Variant("RQMC"),
    Variant("RQMC", bridge=True),
    Variant("MLQMC"),
    Variant("MLQMC", bridge=True),
    Variant("MLQMC", bridge=True, sampler="box-muller"),
    Variant("MLQMC", bridge=True, sampler="accept-reject"),
]
# MSE, variance and seconds at each tolerance, with Box-Muller and no bridge.
PAPER = {
    Variant("MC"): [(2.0e-4, 1.7e-4, 3.9), (1.1e-4, 1.2e-4, 4.9), (1.2e-4, 1.1e-4, 8.1)],
    Variant("MLMC"): [(1.7e-5, 1.7e-5, 6.9), (1.2e-5, 1.2e-6, 16.7), (7.3e-7, 5.1e-8, 19110.2)],
    Variant("RQMC"): [(1.8e-5, 2.1e-5, 7.7), (1.7e-5, 5.1e-6, 40.5), (4.3e-6, 6.1e-7, 71.4)],
    Variant("MLQMC"): [(1.5e-5, 1.0e-6, 43.1), (6.5e-6, 2.6e-7, 59.7), (7.3e-7, 1.4e-8, 38678.6)],
}


@functools.cache
def finest_steps(atol: float) -> int:
    return Variant("MLQMC", bridge=True).pricer(atol)(key=jax.random.key(0)).levels[-1].steps


def errors(pricer: Callable[..., jq.Estimate], paper: tuple[object, ...]) -> list[object]:
    estimates = [pricer(key=jax.random.key(0))]
    runs = int(np.clip(STEPS_PER_ROW // estimates[0].cost, LEAST_RUNS, MOST_RUNS))
    estimates += [pricer(key=jax.random.key(seed)) for seed in range(1, runs)]
    values, stderrs, costs = np.array([(e.value, e.stderr, e.cost) for e in estimates]).T
    squared_error, variance = rms(values, TRUTH) ** 2, np.mean(stderrs**2)
    return [runs, f"{squared_error:.1e}", paper[0], f"{variance:.1e}", paper[1], costs.mean()]


def seconds(pricer: Callable[..., jq.Estimate], paper: tuple[object, ...]) -> list[object]:
    return [timed(functools.partial(pricer, key=jax.random.key(0)), repeats=1).warm, paper[2]]


def rows(measure: Callable[..., list[object]]) -> Iterator[list[object]]:
    for index, atol in enumerate(TOLERANCES):
        for variant in VARIANTS:
            paper = PAPER[variant][index] if variant in PAPER else ("-",) * 3
            labels = [atol, variant.name, "yes" if variant.bridge else "no", variant.sampler]
            yield [*labels, *measure(variant.pricer(atol), paper)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", action="store_true")
    labels = ["eps", "method", "bridge", "normals"]
    if parser.parse_args().times:
        print_table([*labels, "seconds, warm", "paper, on its own machine"], rows(seconds))
    else:
        print_table([*labels, "runs", "MSE", "paper", "variance", "paper", "steps"], rows(errors))

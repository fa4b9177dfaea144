"""Time per path and step of the plain estimator, beside other ways to compute it.

Run `python -m benchmarks throughput`. An Asian call with 256 fixings, on 65,536 Sobol' paths.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from scipy.stats import qmc

import jaxqmc as jq
from benchmarks.common import in_turns, once, print_table
from benchmarks.peers import Trade, qmcpy_pricer, quantlib_pricer
from jaxqmc.points.sobol import direction_numbers

STEPS, PATHS = 256, 2**16
TRADE = Trade("asian", STEPS)

# The reflection that takes the first axis to the Asian's regression vector.
REGRESSION = np.cumsum(np.exp(TRADE.rate * np.arange(STEPS, 0, -1) / STEPS))[::-1]
MIRROR = REGRESSION / np.linalg.norm(REGRESSION) - np.eye(STEPS)[0]
MIRROR /= np.linalg.norm(MIRROR)


def payoff(x: Any, xp: Any) -> Any:
    z = x - 2 * (x @ MIRROR)[..., None] * MIRROR
    steps = (TRADE.rate - TRADE.vol**2 / 2) / STEPS + TRADE.vol / STEPS**0.5 * z
    average = TRADE.spot * xp.exp(xp.cumsum(steps, axis=-1)).mean(axis=-1)
    return np.exp(-TRADE.rate) * xp.maximum(average - TRADE.strike, 0)


def ours() -> jax.Array:
    method = jq.SingleLevel(PATHS, replicates=1, transform=jq.Regression(), smooth=False)
    model = jq.BlackScholes(TRADE.spot, TRADE.rate, TRADE.vol)
    return jq.price(model, jq.Asian(TRADE.strike, 1, STEPS), method, key=jax.random.key(0)).value


@jax.jit
def plain_jax(key: jax.Array) -> jax.Array:
    columns, shift = direction_numbers(STEPS), jax.random.bits(key, (STEPS,), jnp.uint32)

    def path(index: jax.Array) -> jax.Array:
        words = shift
        for bit in range(16):
            words ^= (index >> bit & 1) * columns[bit]
        return payoff(jax.scipy.special.ndtri((words + 0.5) / 2**32), jnp)

    return jax.vmap(path)(jnp.arange(PATHS, dtype=jnp.uint32)).mean()


def numpy_and_scipy() -> float:
    uniforms = qmc.Sobol(STEPS, seed=0).random(PATHS) + 2.0**-31
    return payoff(scipy.special.ndtri(uniforms), np).mean()


def main() -> None:
    qmcpy, quantlib = (each(TRADE, 0, control=False) for each in (qmcpy_pricer, quantlib_pricer))
    compiled = {"jaxqmc": ours, "plain vmap JAX": lambda: plain_jax(jax.random.key(0))}
    engines = compiled | {
        "NumPy + SciPy": numpy_and_scipy,
        "QMCPy (PCA)": lambda: qmcpy(PATHS),
        "QuantLib (bridge)": lambda: quantlib(PATHS),
    }
    first = {name: once(engine) for name, engine in engines.items()}
    rounds = in_turns(list(engines.values()))
    ratios = rounds / rounds[:, :1]

    def row(name: str, seconds: np.ndarray, ratios: np.ndarray) -> list[Any]:
        (cold, value), warm = first[name], np.median(seconds)
        spread = f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})"
        compiling = cold - warm if name in compiled else ""
        return [name, 1e9 * warm / (STEPS * PATHS), spread, compiling, f"{value:.4f}"]

    header = ["engine", "ns a step", "times ours: median (range)", "compile, s", "price"]
    print_table(header, map(row, engines, rounds.T, ratios.T))


if __name__ == "__main__":
    main()

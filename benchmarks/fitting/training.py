"""jaxqmc inside a training loop, beside what a researcher would write by hand.

Run `python -m benchmarks training [step] [batch] [fit]`. `step` is one optax step of a neural local
vol on 40 quotes; `batch` is `vmap(value_and_grad)` over 10,000 notes; and `fit` is the time that
examples/neural_local_vol.py takes to a given fit, on Sobol' and on pseudo-random points.
"""

import resource
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxqmc as jq
from benchmarks.common import EXAMPLES, command_for, once, print_table, rms, timed

sys.path.append(str(EXAMPLES))
import neural_local_vol as example
from networks import Layers, evaluate

PATHS, STEPS, NOTES, GOOD_FIT = 4096, 32, 10_000, 15.0  # The last is in basis points of vol.
SPOT, RATE, STRIKES, MATURITIES = example.SPOT, example.RATE, example.STRIKES, example.MATURITIES
# A network whose vol falls with the price, about as an index's does.
SKEWED = [
    example.START[0],
    {"weights": -0.1 * example.START[0]["weights"][1:].T, "bias": np.zeros(1)},
]


def vol(layers: Layers, t: jax.Array, s: jax.Array) -> jax.Array:
    return 0.2 * jnp.exp(evaluate(layers, t - 1, 2 * jnp.log(s / SPOT)))


def by_hand(layers: Layers, key: jax.Array) -> jax.Array:
    """Euler's scheme in the log price, on the library's own points and bridge."""
    dt, normals = 2 / STEPS, jq.BrownianBridge()(jq.Sobol().normal(key, PATHS, STEPS).T)

    def step(x: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        sigma = jax.vmap(vol, (None, None, 0))(layers, row[0], jnp.exp(x))
        x += (RATE - sigma**2 / 2) * dt + sigma * dt**0.5 * row[1]
        return x, x

    logs = jax.lax.scan(step, jnp.full(PATHS, np.log(SPOT)), (dt * np.arange(STEPS), normals))[1]
    last = jnp.exp(logs[np.round(MATURITIES / dt).astype(int) - 1])
    return np.exp(-RATE * MATURITIES) * jnp.maximum(last - STRIKES[..., None], 0).mean(axis=-1)


def by_price(model: Callable[[Layers], jq.Model], **options: Any) -> Callable[..., jax.Array]:
    method = jq.SingleLevel(PATHS, replicates=1, **{"steps": STEPS} | options)
    return lambda layers, key: jq.price(model(layers), example.OPTIONS, method, key=key).value


def as_an_sde(layers: Layers) -> jq.SDE:
    def diffusion(t: jax.Array, s: jax.Array, layers: Layers) -> jax.Array:
        return s * vol(layers, t, jnp.maximum(s, 1.0))

    return jq.SDE(SPOT, RATE, lambda t, s, _: RATE * s, diffusion, layers)


PRICERS = {
    "a scan, by hand": by_hand,
    "price, LocalVol": by_price(example.local_vol),
    "price, LocalVol on 8 steps": by_price(example.local_vol, steps=8),
    "price, SDE by Euler": by_price(as_an_sde, scheme="euler"),
}


def one_step(name: str) -> None:
    """Print the seconds of the first step and of later ones, and the prices' RMS noise and bias."""
    prices, optimizer = PRICERS[name], optax.adam(0.01)
    targets = np.asarray(jq.closed_form.european(SPOT, STRIKES, MATURITIES, RATE, example.QUOTES))

    @jax.jit
    def step(layers: Layers, state: Any, key: jax.Array) -> Any:
        gradient = jax.grad(lambda x: jnp.mean((prices(x, key) - targets) ** 2))(layers)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(layers, updates), state

    state, keys = optimizer.init(example.START), jax.random.split(jax.random.key(0), 32)
    timing = timed(lambda: step(example.START, state, keys[0]), 30)
    runs = jax.lax.map(lambda key: prices(SKEWED, key), keys)
    truth = jq.price(example.local_vol(SKEWED), example.OPTIONS, key=keys[0], atol=2e-3).value
    print(timing.cold, timing.warm, runs.var(axis=0).mean() ** 0.5, rms(runs.mean(axis=0), truth))


def batch() -> None:
    dates, method = np.arange(1, 13) / 4, jq.SingleLevel(256, replicates=1)

    def value(numbers: jax.Array) -> jax.Array:
        spot, sigma, coupon = numbers
        note = jq.trades.autocallable(dates, 100.0, coupon=coupon, coupon_level=0.7, knock_in=0.6)
        return jq.price(jq.BlackScholes(spot, RATE, sigma), note, method, key=key).value

    key = jax.random.key(0)
    inputs = np.random.default_rng(0).uniform([80, 0.15, 1], [110, 0.4, 3], (NOTES, 3))
    mapped = jax.jit(jax.vmap(jax.value_and_grad(value)))
    compiling, program = once(lambda: mapped.lower(inputs).compile())
    running, results = once(lambda: program(inputs))
    assert np.isfinite(results[1]).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    header = ["compile, s", "notes a second", "peak memory of the process, GB"]
    print_table(header, [(compiling, round(NOTES / running), peak)])


def time_to_fit(points: jq.points.Points) -> tuple[str, int, float, float]:
    """Take four times the points until the fit, judged on fresh ones, is good; time that run."""
    for samples in 4 ** np.arange(4, 11):
        method = jq.SingleLevel(samples, steps=example.STEPS, replicates=1, points=points)
        seconds, layers = once(lambda method=method: example.calibrate(method))
        misses = example.implied_vols(layers).value - example.QUOTES
        if (miss := 1e4 * float(np.sqrt(np.mean(misses**2)))) < GOOD_FIT:
            break
    return type(points).__name__, samples, miss, seconds


def main(*parts: str) -> None:
    parts = parts or ("batch", "step", "fit")
    if "batch" in parts:
        batch()
    if "step" in parts:
        outputs = (subprocess.check_output([*command_for(__file__), "--", x]) for x in PRICERS)
        found = np.array([each.split() for each in outputs], float)
        rows = zip(PRICERS, *found.T, *(found / found[0]).T[:2], strict=True)
        print_table(
            ["pricer", "first, s", "later, s", "noise", "bias", "first, x", "later, x"], rows
        )
    if "fit" in parts:
        rows = map(time_to_fit, (jq.Sobol(), jq.PseudoRandom()))
        print_table(["points", "samples", "RMS miss, bp", "seconds"], rows)


if __name__ == "__main__":
    one_step(sys.argv[2]) if sys.argv[1:2] == ["--"] else main(*sys.argv[1:])

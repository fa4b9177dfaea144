"""Calibrate a neural local vol to 40 quotes, all priced on the same paths.

Give a file name, such as fit.png, to save the figure.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from networks import Layers, evaluate, network, save, train

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

SPOT, RATE, STEPS = 100.0, 0.03, 8
MATURITIES = np.array([[0.25], [0.5], [1.0], [1.5], [2.0]])
DISTANCES = np.linspace(-1.25, 1, 8)  # In standard deviations.
STRIKES = SPOT * np.exp(0.2 * DISTANCES * np.sqrt(MATURITIES))
MONEYNESS = np.log(STRIKES / SPOT)
QUOTES = 0.2 + 0.01 * MATURITIES - 0.15 * MONEYNESS + 0.1 * MONEYNESS**2  # Implied vols.
OPTIONS = jq.European(STRIKES, MATURITIES)
START = network(jax.random.key(0), 2, 8, 1)


def local_vol(layers: Layers) -> jq.LocalVol:
    def vol(t: jax.Array, s: jax.Array) -> jax.Array:
        return 0.2 * jnp.exp(evaluate(layers, t - 1, 2 * jnp.log(s / SPOT)))

    return jq.LocalVol(SPOT, RATE, vol)


def calibrate(method: jq.SingleLevel, steps: int = 300) -> Layers:
    """Match prices, in units of their vegas. The points stay fixed, so the loss is smooth."""
    targets, vegas = jax.jvp(
        lambda vols: jq.closed_form.european(SPOT, STRIKES, MATURITIES, RATE, vols),
        (QUOTES,),
        (np.ones_like(QUOTES),),
    )

    def loss(layers: Layers, _: jax.Array) -> jax.Array:
        prices = jq.price(local_vol(layers), OPTIONS, method, key=jax.random.key(0))
        return jnp.mean(((prices.value - targets) / vegas) ** 2)

    return train(loss, START, steps, rate=0.03)


def implied_vols(layers: Layers) -> jq.Estimate:
    """The calibrated model's vols, on fresh points and with the bias of its steps removed."""
    prices = jq.price(local_vol(layers), OPTIONS, key=jax.random.key(1), atol=3e-3)
    return prices.map(lambda x: jq.closed_form.implied_vol(x, SPOT, STRIKES, MATURITIES, RATE))


if __name__ == "__main__":
    vols = implied_vols(calibrate(jq.SingleLevel(4096, steps=STEPS, replicates=1)))
    miss = 1e4 * np.sqrt(np.mean((vols.value - QUOTES) ** 2))
    print(f"RMS miss: {miss:.1f} bp of vol, with errors of at most {1e4 * vols.stderr.max():.1f}")

    axes = (figure := Figure()).subplots()
    axes.plot(STRIKES.T, vols.value.T, label=[f"{each} years" for each in MATURITIES[:, 0]])
    axes.plot(STRIKES, QUOTES, "k.")
    axes.set(xlabel="strike", ylabel="implied vol", title="The model, and the quotes as dots")
    axes.legend()
    save(figure)

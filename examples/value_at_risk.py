"""A small option book's value at risk and expected shortfall over ten days, with error bars.

Each replicate gives its own quantile, and their spread gives the error bar. Give a file name to
save the figure.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from networks import save

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

SPOTS, VOLS = np.array([100.0, 80, 120]), np.array([0.2, 0.3, 0.25])
RATE, HORIZON, CONFIDENCE = 0.03, 10 / 252, 0.99


def book(prices: jax.Array, t: float) -> jax.Array:
    """Ten shares of each asset, less twelve of its calls that were struck at the money."""
    calls = jq.closed_form.european(prices, SPOTS, 0.5 - t, RATE, VOLS)
    return jnp.sum(10 * prices - 12 * calls, axis=-1)


model = jq.BlackScholes(SPOTS, RATE, VOLS, correlation=0.5)
for points in (jq.PseudoRandom(), jq.Sobol()):
    found = jq.paths(model, [HORIZON], jq.SingleLevel(2**13, points=points), key=jax.random.key(0))
    losses = book(SPOTS, 0.0) - book(found.prices[:, :, 0], HORIZON)  # (replicates, samples)
    at_risk = jnp.quantile(losses, CONFIDENCE, axis=1)
    # In Rockafellar and Uryasev's form, an error in the quantile has no first-order effect.
    shortfall = at_risk + jnp.maximum(losses - at_risk[:, None], 0).mean(axis=1) / (1 - CONFIDENCE)
    for name, each in [("value at risk", at_risk), ("expected shortfall", shortfall)]:
        error = each.std(ddof=1) / len(each) ** 0.5
        print(f"{type(points).__name__}: {name} {each.mean():.2f} ± {error:.2f}")

axes = (figure := Figure()).subplots()
axes.hist(losses.ravel(), 200, log=True)
axes.axvline(at_risk.mean(), color="black", label="value at risk")
axes.axvline(shortfall.mean(), color="red", label="expected shortfall")
axes.set(xlabel="loss", ylabel="paths")
axes.legend()
save(figure)

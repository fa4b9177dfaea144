"""Learn to hedge a call under Heston's model, with the stock alone, on simulated paths.

The hedge sees the time, the price and the variance. Give a file name to save the figure.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from networks import Layers, evaluate, network, save, train

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

MODEL = jq.Heston(100, 0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7)
DATES, STRIKE = np.linspace(0, 0.5, 14), 100.0


def holding(layers: Layers, t: jax.Array, price: jax.Array, variance: jax.Array) -> jax.Array:
    """Black and Scholes's delta, plus whatever the network has learnt to add to it."""
    vol = jnp.sqrt(variance + 1e-4)
    delta = jax.grad(jq.closed_form.european)(price, STRIKE, DATES[-1] - t, MODEL.rate, vol)
    return delta + evaluate(layers, 4 * t - 1, 5 * (price / STRIKE - 1), 10 * vol - 2)


def shortfalls(layers: Layers, key: jax.Array, samples: int) -> jax.Array:
    """On each path, the discounted payoff less the hedge's gains."""
    found = jq.paths(MODEL, DATES, jq.SingleLevel(samples, steps=26, replicates=1), key=key)
    prices, variances, discounts = found.prices[0], found.state[0], found.discounts[0]
    hedge = jnp.vectorize(lambda *inputs: holding(layers, *inputs))
    holdings = hedge(DATES[:-1], prices[:, :-1], variances[:, :-1])
    gains = jnp.sum(holdings * jnp.diff(discounts * prices), axis=1)
    return discounts[:, -1] * jnp.maximum(prices[:, -1] - STRIKE, 0) - gains


start = network(jax.random.key(0), 3, 16, 1)
learnt = train(lambda layers, key: shortfalls(layers, key, 512).var(), start, steps=300, rate=0.02)

axes = (figure := Figure()).subplots()
on_fresh_paths = jax.jit(lambda layers: shortfalls(layers, jax.random.key(2), 2**14))
for name, layers in [("delta hedge", start), ("learnt hedge", learnt)]:
    costs = on_fresh_paths(layers)
    print(f"The {name} costs {costs.mean():.2f}, with a standard deviation of {costs.std():.2f}.")
    axes.hist(costs, np.linspace(-2, 14, 80), histtype="step", label=name)

axes.set(xlabel="cost of the hedged call", ylabel="paths")
axes.legend()
save(figure)

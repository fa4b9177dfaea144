"""Train a network on an Asian option's prices and their derivatives, and test it on fresh prices.

Derivatives come almost free with each price, and tell the network the slopes between its samples
(Huge and Savine's differential machine learning). Give a file name to save the figure.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from networks import Layers, evaluate, network, save, train

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)


@jax.jit
@jax.vmap
@jax.value_and_grad
def labels(x: jax.Array) -> jax.Array:
    """The price over 10 and its gradient, at points of [-1, 1]^2 that give the spot and the vol."""
    model = jq.BlackScholes(100 + 30 * x[0], 0.03, 0.3 + 0.2 * x[1])
    method, key = jq.SingleLevel(256, replicates=1), jax.random.key(0)
    return jq.price(model, jq.Asian(100, 1, fixings=12), method, key=key).value / 10


def predicted(layers: Layers, x: jax.Array) -> jax.Array:
    return evaluate(layers, *x)


points = jax.random.uniform(jax.random.key(0), (1024, 2), minval=-1)
(inputs, fresh), (values, truth), (gradients, _) = (
    jnp.split(each, [24]) for each in (points, *labels(points))
)

axes = (figure := Figure()).subplots()
for name, weight in [("prices alone", 0.0), ("prices and derivatives", 1.0)]:

    def loss(layers: Layers, _: jax.Array, weight: float = weight) -> jax.Array:
        own, slopes = jax.vmap(jax.value_and_grad(predicted, 1), (None, 0))(layers, inputs)
        return jnp.mean((own - values) ** 2) + weight * jnp.mean((slopes - gradients) ** 2)

    layers = train(loss, network(jax.random.key(3), 2, 16, 1), steps=10_000, rate=0.03)
    errors = 10 * (jax.vmap(predicted, (None, 0))(layers, fresh) - truth)
    print(f"From {len(inputs)} {name}: RMS error {np.sqrt(np.mean(errors**2)):.3f}")
    axes.plot(100 + 30 * fresh[:, 0], errors, ".", label=name)

axes.set(xlabel="spot", ylabel="error on a fresh price")
axes.legend()
save(figure)

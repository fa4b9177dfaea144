"""What the training examples share: a small network, a loop for optax, and a saved figure."""

import itertools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

Layers = list[dict[str, jax.Array]]


def network(key: jax.Array, *widths: int) -> Layers:
    """Random weights. The last layer's are 0, so that training starts from a constant."""
    shapes = list(itertools.pairwise(widths))
    layers = [
        {"weights": jax.random.normal(own, shape) / shape[0] ** 0.5, "bias": jnp.zeros(shape[1])}
        for own, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    ]
    return [*layers[:-1], jax.tree.map(jnp.zeros_like, layers[-1])]


def evaluate(layers: Layers, *inputs: jax.Array) -> jax.Array:
    """The network's one output, from a number for each input."""
    x = jnp.stack(inputs)
    for layer in layers[:-1]:
        x = jnp.tanh(x @ layer["weights"] + layer["bias"])
    return (x @ layers[-1]["weights"] + layers[-1]["bias"])[0]


def train(loss: Callable[[Any, jax.Array], jax.Array], start: Any, steps: int, rate: float) -> Any:
    """Minimise `loss(parameters, key)` by Adam, with a new key on each step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps), b2=0.95)

    def step(carry: tuple[Any, optax.OptState], key: jax.Array) -> tuple[Any, None]:
        parameters, state = carry
        updates, state = optimizer.update(jax.grad(loss)(parameters, key), state)
        return (optax.apply_updates(parameters, updates), state), None

    keys = jax.random.split(jax.random.key(1), steps)
    return jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0]


def save(figure: Any) -> None:
    """Write the figure to the file named on the command line, if there is one."""
    if sys.argv[-1].endswith((".png", ".pdf")):
        figure.savefig(sys.argv[-1], dpi=90, bbox_inches="tight")

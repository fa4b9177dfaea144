"""Train a transform for an Asian with alternating weights: by your own loop, and by one call."""

from typing import Any

import jax
import numpy as np
import optax
from jax import Array

import jaxqmc as jq
from jaxqmc.fitting import trainable_reflections, weighted_dimension

jax.config.update("jax_enable_x64", True)
loop_key, tuning_key, pricing_key = jax.random.split(jax.random.key(0), 3)

model = jq.BlackScholes(spot=100, rate=0.04, vol=0.3)
option = jq.Asian(strike=0, maturity=1, fixings=64, weights=(-1.0) ** np.arange(1, 65) / 64)
target = jq.target_of(model, option, jq.SingleLevel(smooth=False))

# Your own loop: the transform is a pytree of parameters, and the objective a pure function.
optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 300))


@jax.jit
def step(transform: Any, state: Any, key: Array) -> tuple[Any, Any]:
    updates, state = optimizer.update(jax.grad(weighted_dimension)(transform, target, key), state)
    return optax.apply_updates(transform, updates), state


looped = trainable_reflections(target, jq.PCA())
state = optimizer.init(looped)
for key in jax.random.split(loop_key, 300):
    looped, state = step(looped, state, key)

# One call: the same search, with a progress bar and a test on fresh keys.
tuning = jq.tune(target, jq.PCA(), key=tuning_key, objective=weighted_dimension)
print(tuning)

for name, transform in [("PCA", jq.PCA()), ("own loop", looped), ("one call", tuning.transform)]:
    method = jq.SingleLevel(2048, replicates=32, smooth=False, transform=transform)
    estimate = jq.price(model, option, method, key=pricing_key)
    print(f"{name:9} {estimate.value:.6f} ± {estimate.stderr:.1e}")

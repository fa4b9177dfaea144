"""The loop that an optimiser runs on a transform."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.display import is_watched
from jaxqmc._core.programs import run_compiled
from jaxqmc.transforms import Target, Transform

Objective = Callable[[Transform, Target, Array], Array]

_LEARNING_RATE = 0.02
_STEPS_AT_ONCE = 25


@functools.cache  # The same object each time, so that a second search does not recompile.
def default_optimizer(steps: int) -> Any:
    import optax

    return optax.adam(optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, steps // 20, steps))


def train(
    transform: Transform,
    target: Target,
    key: Array,
    objective: Objective,
    optimizer: Any,
    steps: int,
    progress: bool,
) -> tuple[Transform, Array]:
    from tqdm.auto import tqdm

    parameters = _as_parameters(transform, optimizer)
    state = parameters, optimizer.init(parameters), jnp.zeros(steps)
    with tqdm(
        total=steps, desc="tuning", leave=False, disable=not (progress and is_watched())
    ) as bar:
        for first in range(0, steps, _STEPS_AT_ONCE):
            last = min(first + _STEPS_AT_ONCE, steps)
            arguments = state, target, key, np.int32(first), np.int32(last)
            state = run_compiled(_take_steps, *arguments, objective=objective, optimizer=optimizer)
            recent = np.asarray(state[2])[first:last].mean()
            bar.set_postfix_str(f"loss {recent:.4g}", refresh=False)
            bar.update(last - first)
    return getattr(state[0], "slow", state[0]), state[2]


def _as_parameters(transform: Transform, optimizer: Any) -> Any:
    """What the optimiser updates: the transform, or under a lookahead a fast and a slow copy."""
    import optax

    def looks_ahead(state: Any) -> bool:
        return isinstance(state, optax.LookaheadState)

    pair = optax.LookaheadParams.init_synced(transform)
    try:
        states = jax.tree.leaves(jax.eval_shape(optimizer.init, pair), is_leaf=looks_ahead)
    except (TypeError, ValueError, AttributeError):  # It has a mask of the transform's own form.
        return transform
    return pair if any(map(looks_ahead, states)) else transform


def _take_steps(
    state: Any,
    target: Target,
    key: Array,
    first: int,
    last: int,
    objective: Objective,
    optimizer: Any,
) -> Any:
    import optax

    def step(index: Array, state: Any) -> Any:
        def loss(transform: Transform) -> Array:
            return objective(transform, target, jax.random.fold_in(key, index))

        parameters, memory, losses = state
        value, slopes = jax.value_and_grad(loss)(getattr(parameters, "fast", parameters))
        # One path without a derivative must not end the search.
        slopes = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), slopes)
        updates, memory = optax.with_extra_args_support(optimizer).update(
            slopes, memory, parameters, value=value, grad=slopes, value_fn=loss
        )
        return optax.apply_updates(parameters, updates), memory, losses.at[index].set(value)

    return jax.lax.fori_loop(first, last, step, state)

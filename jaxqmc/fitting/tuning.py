"""Train a transform in one call, and keep it only if fresh points show a gain."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count, bad_argument, is_traced
from jaxqmc._core.display import is_watched
from jaxqmc._core.pytree import Module
from jaxqmc.estimators.sampling import as_key
from jaxqmc.fitting.active_subspace import ActiveSubspace
from jaxqmc.fitting.choice import Choice
from jaxqmc.fitting.integrand import PytreeTarget, as_target
from jaxqmc.fitting.objectives import log_variance, unexplained_variance
from jaxqmc.fitting.statistics import Ratio, ratio_of_means
from jaxqmc.fitting.trainable import fitted_start, reflections_on, rotation_on
from jaxqmc.transforms import Butterfly, Forward, Householder, Target, Transform
from jaxqmc.transforms.frozen import frozen
from jaxqmc.transforms.leading import LeadingReflections

Objective = Callable[[Transform, Target, Array], Array]

_LEARNING_RATE = 0.02
_STEPS_AT_ONCE = 25
_TEST_REPLICATES = 128
_TEST_SAMPLES = 1024
_SIGNIFICANT = 2.0  # Standard errors.
# On few points, an integrand that is nearly a sum over its steps does not yet favour the identity.
_DEFAULT_START = Choice(
    (Forward(), ActiveSubspace(columns=8, components=24)), samples=_TEST_SAMPLES, replicates=16
)


class Tuning(Module):
    """What `tune` returns.

    Attributes:
        transform: The one to use: the trained transform if the search helped, or else `start`.
        start: The transform that the search began from, fitted.
        losses: The objective on each step, shape (steps,).
        gain: The variance under `start` over that under the trained transform, on fresh keys, as a
            `value` and a `stderr`.
        helped: Whether the gain is clearly above 1.
    """

    transform: Transform
    start: Transform
    losses: Array
    gain: Ratio
    helped: bool

    def __str__(self) -> str:
        gain = f"variance gain {self.gain.value:.3g} ± {self.gain.stderr:.2g}"
        if self.helped:
            return f"Tuned in {len(self.losses)} steps: {gain} over the start."
        return f"The search did not help ({gain}), so the transform is its start."


def tune(
    target: Target,
    start: Any = None,
    *,
    key: Array,
    objective: Objective | None = None,
    optimizer: Any = None,
    steps: int = 300,
    progress: bool = True,
) -> Tuning:
    """Search for an orthogonal transform under which `target` has less quasi-Monte Carlo variance.

    The steps run compiled. Then 128 fresh scramblings of 1024 Sobol' points compare the result with
    its start, which is returned unless it loses by two standard errors. That choice needs concrete
    numbers: under jit, write a loop over the objective instead.

    Args:
        target: The integrand, from `function_target` or `target_of`.
        start: A `Householder`, a `Butterfly` or what a `trainable_` function returns is trained as
            it is. Any other transform is fitted, and then given a `trainable_rotation` if the
            objective is `log_variance`, and `trainable_reflections` if not. By default a pilot run
            picks `Forward()` or `ActiveSubspace(columns=8, components=24)`.
        key: A JAX random key.
        objective: From (transform, target, key) to a loss. By default `log_variance`, or
            `unexplained_variance` if the integrand jumps.
        optimizer: Any optax optimiser. By default Adam, whose rate rises to 0.02 and falls to 0.
        steps: The number of updates.
        progress: Whether to show a bar on stderr, and a note there if the search does not help.

    >>> from jaxqmc.fitting import function_target
    >>> target = function_target(lambda x: jnp.cos(2 * x[0] + 2 * x[1] + x[2]), 3)
    >>> tuning = tune(target, Forward(), key=jax.random.key(0), progress=False)
    >>> tuning.helped, tuning.losses.shape
    (True, (300,))
    """
    pilot_key, training_key, test_key = jax.random.split(as_key(key), 3)
    target, steps = as_target(target, pilot_key), as_count("steps", steps)
    if is_traced((target, start, key)):
        raise TypeError("tune cannot be traced: call it outside jit, or loop over an objective.")
    if objective is None:
        objective = unexplained_variance if target.integrand.jumps else log_variance
    if not callable(objective):
        raise bad_argument("objective", objective, "use a function of (transform, target, key)")
    optimizer = _default_optimizer(steps) if optimizer is None else optimizer
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise bad_argument("optimizer", optimizer, "use one from optax, such as optax.adam(0.01)")
    progress = progress and jax.process_index() == 0

    start, initial = _starting_point(target, start, objective)
    trained, losses = _train(initial, target, training_key, objective, optimizer, steps, progress)
    gain = _gain(initial, trained, target, test_key)
    helped = bool(gain.value * np.log(gain.value) > _SIGNIFICANT * gain.stderr)
    tuning = Tuning(trained if helped else start, start, losses, gain, helped)
    if progress and not helped:
        print(tuning, file=sys.stderr)
    return tuning


def _starting_point(
    target: Target, start: Any, objective: Objective
) -> tuple[Transform, Transform]:
    """The start, fitted, and the same in a form whose leaves are all safe to train."""
    if isinstance(start, LeadingReflections):
        return start, start
    if isinstance(start, Householder | Butterfly):
        start = start._with(base=frozen(fitted_start(target, start.base, None)))
        start = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), start)
        return start, start
    if start is None:
        start = _DEFAULT_START
    fitted = fitted_start(target, start, None)
    is_noisy = getattr(objective, "func", objective) is log_variance
    return fitted, (rotation_on if is_noisy else reflections_on)(fitted, target.dim)


@functools.cache  # The same object each time, so that a second search does not recompile.
def _default_optimizer(steps: int) -> Any:
    import optax

    return optax.adam(optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, steps // 20, steps))


def _train(
    transform: Transform,
    target: Target,
    key: Array,
    objective: Objective,
    optimizer: Any,
    steps: int,
    progress: bool,
) -> tuple[Transform, Array]:
    from tqdm.auto import tqdm

    state = transform, optimizer.init(transform), jnp.zeros(steps)
    with tqdm(
        total=steps, desc="tuning", leave=False, disable=not (progress and is_watched())
    ) as bar:
        for first in range(0, steps, _STEPS_AT_ONCE):
            last = min(first + _STEPS_AT_ONCE, steps)
            state = _take_steps(state, target, key, first, last, objective, optimizer)
            recent = np.asarray(state[2])[first:last].mean()
            bar.set_postfix_str(f"loss {recent:.4g}", refresh=False)
            bar.update(last - first)
    return state[0], state[2]


@functools.partial(jax.jit, static_argnames=("objective", "optimizer"))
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

        transform, memory, losses = state
        value, slopes = jax.value_and_grad(loss)(transform)
        # One path without a derivative must not end the search.
        slopes = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), slopes)
        updates, memory = optax.with_extra_args_support(optimizer).update(
            slopes, memory, transform, value=value, grad=slopes, value_fn=loss
        )
        return optax.apply_updates(transform, updates), memory, losses.at[index].set(value)

    return jax.lax.fori_loop(first, last, step, state)


@jax.jit
def _gain(initial: Transform, trained: Transform, target: PytreeTarget, key: Array) -> Ratio:
    keys = jax.random.split(key, _TEST_REPLICATES)

    def squared_errors(transform: Transform) -> Array:
        means = target.integrand.replicate_means(transform.fit(target), keys, _TEST_SAMPLES)
        # Rounding sets a floor, below which no transform is better than another.
        return (means - means.mean()) ** 2 + (jnp.finfo(means.dtype).eps * means) ** 2

    both = jax.tree.map(lambda *parts: jnp.stack(parts), initial, trained)
    return ratio_of_means(*jax.lax.map(squared_errors, both))

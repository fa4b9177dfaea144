"""Train a transform in one call, and keep it only if fresh points show a gain."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count, bad_argument, is_traced
from jaxqmc._core.programs import run_compiled
from jaxqmc._core.pytree import Module
from jaxqmc.estimators.sampling import as_key
from jaxqmc.fitting.active_subspace import ActiveSubspace
from jaxqmc.fitting.choice import Choice
from jaxqmc.fitting.costly import SAMPLES, Costly, pooled_loss
from jaxqmc.fitting.integrand import PytreeTarget, as_target
from jaxqmc.fitting.linear_transform import LT
from jaxqmc.fitting.objectives import (
    TURNED_COLUMNS,
    interaction,
    log_variance,
    unexplained_variance,
)
from jaxqmc.fitting.portfolio import portfolio
from jaxqmc.fitting.regression import Regression
from jaxqmc.fitting.statistics import Ratio, ratio_of_means
from jaxqmc.fitting.trainable import fitted_start, reflections_on, rotation_on
from jaxqmc.fitting.training import Objective, default_optimizer, train
from jaxqmc.transforms import (
    PCA,
    BrownianBridge,
    Butterfly,
    Forward,
    Householder,
    PerLevel,
    Target,
    Transform,
)
from jaxqmc.transforms.custom import MOST_DENSE_STEPS
from jaxqmc.transforms.frozen import frozen
from jaxqmc.transforms.leading import LeadingReflections

_TEST_REPLICATES = 128
_SIGNIFICANT = 2.0  # Standard errors.
_ACTIVE_SUBSPACE = ActiveSubspace(columns=8, components=24)
_REGRESSION = Regression(components=24)
_STARTS = (_ACTIVE_SUBSPACE, Forward(), BrownianBridge(), _REGRESSION, LT(), PCA())
_PILOT_REPLICATES = 128
_PROMISING = 1.3  # A gain that repays a polish.


class Tuning(Module):
    """The result of `tune`.

    Attributes:
        transform: The transform to use. It is the trained one if the search helped, and otherwise
            `start`.
        start: The fitted transform that the search had to beat. By default it is the best of the
            untrained ones.
        losses: The objective on each step of the better search, before any final refinement. Its
            shape is (steps,).
        gain: The variance under `start`, divided by that under the trained transform. It is
            measured on fresh keys, and has a `value` and a `stderr`.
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
    target: Target | Sequence[Target],
    start: Any = None,
    *,
    key: Array,
    objective: Objective | None = None,
    optimizer: Any = None,
    steps: int = 300,
    progress: bool = True,
) -> Tuning:
    """Search for an orthogonal transform under which `target` has less quasi-Monte Carlo variance.

    After the search, 128 fresh scramblings of 1,024 Sobol' points compare the trained transform
    with its start. The start is kept unless it is worse by two standard errors. That decision needs
    concrete numbers, so under jit, write your own loop over an objective instead.

    A costly integrand, such as a smoothed script or a model with time steps, is compiled once and
    is never differentiated. Its active subspace then comes from finite differences, the only search
    is by `unexplained_variance`, and the comparison takes 16 to 64 scramblings. To use gradients
    anyway, name an `objective`.

    Args:
        target: The integrand, from `function_target` or `target_of`, or a list of them, such as a
            book or a trade's levels. Targets of one dimension share a transform, which is trained
            on their sum with each scaled to a standard deviation of 1. Several dimensions give a
            `PerLevel`.
        start: A `Householder`, a `Butterfly` or the result of a `trainable_` function is trained as
            it is. Any other transform is fitted, and then made trainable: by `trainable_rotation`
            for `log_variance` or `interaction`, and otherwise by `trainable_reflections`. By
            default a pilot run picks the best of the forward construction, the bridge, PCA,
            regression, LT and the active subspace.
        key: A JAX random key.
        objective: A function from (transform, target, key) to a loss. By default there are two
            searches, by `log_variance` and by `interaction`, and any gain is then refined on 1,024
            points. If the integrand jumps, there is one search, by `unexplained_variance`.
        optimizer: Any optax optimiser. The default is Adam, with a learning rate that rises to 0.02
            and then falls to 0.
        steps: The number of updates.
        progress: Whether to show a bar on stderr, and a note there if the search does not help.

    >>> from jaxqmc.fitting import function_target
    >>> target = function_target(lambda x: jnp.cos(2 * x[0] + 2 * x[1] + x[2]), 3)
    >>> tuning = tune(target, Forward(), key=jax.random.key(0), progress=False)
    >>> tuning.helped, tuning.losses.shape
    (True, (300,))
    """
    listed = list(target) if isinstance(target, list | tuple) and target else [target]
    pilot_key, steps = jax.random.split(as_key(key), 3)[0], as_count("steps", steps)
    targets = [as_target(each, pilot_key) for each in listed]
    if is_traced((targets, start, key)):
        raise TypeError("tune cannot be traced: call it outside jit, or loop over an objective.")
    if not (objective is None or callable(objective)):
        raise bad_argument("objective", objective, "use a function of (transform, target, key)")
    optimizer = default_optimizer(steps) if optimizer is None else optimizer
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise bad_argument("optimizer", optimizer, "use one from optax, such as optax.adam(0.01)")
    progress = progress and jax.process_index() == 0

    trainer = functools.partial(train, optimizer=optimizer, steps=steps, progress=progress)
    tunings = {}
    for dim in sorted({each.dim for each in targets}):
        together = portfolio([each for each in targets if each.dim == dim], pilot_key)
        tunings[dim] = _tuned(together, start, objective, trainer, as_key(key))
    tuning = tunings[dim] if len(tunings) == 1 else _by_dimension(tunings)
    if progress and not tuning.helped:
        print(tuning, file=sys.stderr)
    return tuning


def _tuned(
    target: PytreeTarget, start: Any, objective: Objective | None, trainer: Callable, key: Array
) -> Tuning:
    pilot_key, training_key, test_key = jax.random.split(key, 3)
    costly = Costly(target)
    if start is None and costly.is_costly:
        plain = [x for x in _starts(target) if isinstance(x, Forward | BrownianBridge | PCA)]
        fitted = spanning = costly.best_start(_REGRESSION, plain, pilot_key)
    elif start is None:
        untrained = run_compiled(Choice.fit, _best_of_the_untrained(target), target)
        fitted, spanning = untrained.candidates[int(untrained.index)], untrained.candidates[0]
    else:
        fitted = spanning = _fitted(target, start)
    data: Any = target
    searches: list[tuple[Transform, Any]] = [(fitted, objective or unexplained_variance)]
    if objective is None and costly.is_costly:
        searches, data = [(fitted, pooled_loss)], costly.pool(fitted, training_key)
    elif objective is None and not target.integrand.jumps:
        # A rotation finds structure only within the span of its start's first columns.
        searches = [(fitted, log_variance), (spanning, interaction)]

    def squared_errors(transform: Transform) -> Array:
        if costly.is_costly:
            means = costly.means(transform, test_key)
        else:
            means = np.asarray(run_compiled(_means, transform, target, test_key))
        # Rounding sets a floor, below which no transform is better than another.
        rounding = float(jnp.finfo(jnp.result_type(float)).eps) * means
        return jnp.asarray((means - means.mean()) ** 2 + rounding**2)

    before = squared_errors(fitted)

    def search(trainable: Transform, loss: Objective) -> tuple[Tuning, Transform]:
        trained, losses = trainer(trainable, data, training_key, loss)
        gain = ratio_of_means(before, squared_errors(trained))
        helped = bool(gain.value * np.log(gain.value) > _SIGNIFICANT * gain.stderr)
        return Tuning(trained if helped else fitted, fitted, losses, gain, helped), trained

    def merit(result: tuple[Tuning, Transform]) -> tuple[bool, float]:
        return result[0].helped, float(result[0].gain.value)

    best = max((search(_trainable(x, target.dim, loss), loss) for x, loss in searches), key=merit)
    if len(searches) > 1 and best[0].gain.value > _PROMISING:
        polished, trained = search(best[1], _variance_as_tested)
        best = max(best, (polished._with(losses=best[0].losses), trained), key=merit)
    return best[0]


def _variance_as_tested(transform: Transform, target: Target, key: Array) -> Array:
    """Too noisy to find a minimum by, but near one it sees what suits these very points."""
    return log_variance(transform, target, key, samples=SAMPLES, replicates=32)


def _starts(target: Target) -> tuple[Transform, ...]:
    return _STARTS if len(target.times) <= MOST_DENSE_STEPS else _STARTS[:-1]


def _best_of_the_untrained(target: Target) -> Transform:
    # On few points, an integrand that is nearly a sum over steps does not yet favour the identity.
    return Choice(_starts(target), samples=SAMPLES, replicates=_PILOT_REPLICATES)


def _fitted(target: Target, start: Any) -> Transform:
    """What is trainable already stays so, with nothing else among its leaves."""
    if isinstance(start, LeadingReflections):
        return start
    if isinstance(start, Householder | Butterfly):
        start = start._with(base=frozen(fitted_start(target, start.base, None)))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), start)
    return fitted_start(target, start, None)


def _trainable(fitted: Transform, dim: int, objective: Objective) -> Transform:
    if isinstance(fitted, LeadingReflections | Householder | Butterfly):
        return fitted
    if getattr(objective, "func", objective) in (log_variance, interaction):
        return rotation_on(fitted, dim, TURNED_COLUMNS)
    return reflections_on(fitted, dim)


def _by_dimension(tunings: dict[int, Tuning]) -> Tuning:
    """Its gain is the geometric mean of those that are kept."""
    transform, start = (
        PerLevel({dim: getattr(each, name) for dim, each in tunings.items()}, _REGRESSION)
        for name in ("transform", "start")
    )
    gains = np.array([each.gain if each.helped else (1.0, 0.0) for each in tunings.values()])
    value = jnp.exp(np.log(gains[:, 0]).mean())
    gain = Ratio(value, value * np.linalg.norm(gains[:, 1] / gains[:, 0]) / len(gains))
    losses = jnp.mean(jnp.stack([each.losses for each in tunings.values()]), axis=0)
    return Tuning(transform, start, losses, gain, any(each.helped for each in tunings.values()))


def _means(transform: Transform, target: PytreeTarget, key: Array) -> Array:
    keys = jax.random.split(key, _TEST_REPLICATES)
    return target.integrand.replicate_means(transform.fit(target), keys, SAMPLES)

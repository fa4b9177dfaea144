"""A model's paths themselves, for work that is not one expected payoff."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import bad_argument, enforce
from jaxqmc._core.inputs import read_numbers
from jaxqmc._core.programs import run_compiled
from jaxqmc._core.pytree import Leaf, Module, reaches_tracers
from jaxqmc._math.numerics import broadcasting
from jaxqmc._timeline.schedule import schedule_rules
from jaxqmc._tracing.derivatives import propagating_nans, with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Payoff
from jaxqmc.estimators.blocks import BlockShape, block_shape
from jaxqmc.estimators.methods import Method, SingleLevel
from jaxqmc.estimators.sampling import as_key, check_dimension, prepare_level
from jaxqmc.fitting.components import Components
from jaxqmc.models import Model
from jaxqmc.pricing.defaults import checked, pose
from jaxqmc.pricing.stage import Stage

_MOST_NUMBERS = 2**30


class Paths(Module):
    """Simulated paths. Each replicate is an independent randomisation of the same points.

    Attributes:
        times: The dates, shape (dates,).
        prices: Shape (replicates, samples, dates), or (replicates, samples, dates, assets) for
            several assets.
        discounts: The discount factor from each date to today, shape (replicates, samples, dates).
        state: The model's own state, with (replicates, samples, dates) before each part's axes. It
            is the state of a `MarkovModel`, the X of an `SDE`, the variance under `Heston`, `Bates`
            or `StochasticLocalVol`, and otherwise None. Under `Joint` it is a list of the assets'
            states. Under `HullWhite` it is a pair: the model's state, and the short rate less
            today's forward rate.
    """

    times: Array
    prices: Array
    discounts: Array
    state: Any

    def __post_init__(self) -> None:
        """There is nothing to check."""


def paths(model: Model, dates: Any, method: SingleLevel, *, key: Array) -> Paths:
    """Simulate the model's prices, discount factors and state on `dates`.

    This is a pure function, and can be differentiated with respect to the model. All the paths have
    the same weight. The samples of one replicate are not independent, so take an error bar from the
    spread of the replicates' means.

    Nothing is smoothed, so the derivative of a function of the paths is right only if that function
    is continuous. The derivative is NaN for a number that moves a jump of the model, such as an
    intensity.

    Args:
        model: The dynamics.
        dates: Increasing year fractions, shape (dates,). A 0 is today.
        method: A `SingleLevel` with a count of samples. Its `steps` sets the time steps of a model
            that is not sampled exactly. The default transform puts the path's principal components
            first.
        key: A JAX random key.

    >>> import jax, jaxqmc as jq
    >>> model, key = jq.BlackScholes(100, 0.04, 0.3), jax.random.key(0)
    >>> found = paths(model, [0.5, 1.0], jq.SingleLevel(1024), key=key)
    >>> found.prices.shape, round(float(jnp.mean(found.discounts * found.prices)), 1)
    ((16, 1024, 2), 100.0)
    """
    if not isinstance(method, SingleLevel) or method.samples is None:
        raise bad_argument("method", method, "use SingleLevel(samples), with steps= if need be")
    dates = read_numbers("dates", dates)
    if np.ndim(dates) != 1 or not len(dates):
        raise bad_argument("dates", dates, "list the dates, as year fractions")
    enforce(x._replace(value=dates) for x in schedule_rules("dates", Leaf(dates), dates[-1]))
    # A fitted transform needs a payoff to aim at, and the average suits most uses.
    trade = checked(model, Payoff(jnp.mean, dates[-1], dates))
    shape = method.replicates, method.samples, len(dates), trade[0].assets
    if math.prod(shape) > _MOST_NUMBERS:
        remedy = f"prices of the shape {shape} are over {_MOST_NUMBERS} numbers; use fewer"
        raise bad_argument("samples", method.samples, remedy)
    transform = method.transform or Components(components=24)
    plain = method._with(smooth=False, tilt=False, controls=None, transform=transform)
    problem, posed = pose(*trade, plain)
    check_dimension(problem, 0)
    stage = problem.staged(0)._with(is_differentiated=reaches_tracers(trade))
    return Paths(jnp.asarray(dates), *run_compiled(_simulated, stage, posed, as_key(key)))


@broadcasting
def _simulated(stage: Stage, method: Method, key: Array) -> tuple[Array, Array, Any]:
    """Return the prices, the discounts and the state, a block of points at a time."""
    (samples,), replicates = method.counts or (), method.replicates
    points = block_shape(stage.size(0).dim * replicates, 1, samples).points
    valid = jax.lax.stop_gradient(stage.valid)
    stage = with_nan_derivatives(stage, stage.model.regularity(stage.recipe.scheme))
    sampler = prepare_level(stage, method, key, 0, BlockShape(replicates, points), samples)
    valid *= 1.0 if sampler.validity is None else sampler.validity

    def block(start: Array) -> Any:
        normals = jax.lax.collapse(sampler.normals(start), 0, 2)
        return jax.vmap(_on_the_dates, (None, 0))(sampler.hierarchy, normals)

    def joined(blocks: Array) -> Array:
        parts = blocks.reshape(len(blocks), replicates, points, *blocks.shape[2:]).swapaxes(0, 1)
        return valid * jax.lax.collapse(parts, 1, 3)[:, :samples]

    return jax.tree.map(joined, jax.lax.map(block, np.arange(0, samples, points, dtype=np.uint32)))


def _on_the_dates(stage: Any, z: Array) -> tuple[Array, Array, Any]:
    (scene,) = stage.scenes(z)
    path, fixings = scene.path(), scene.contract.fixings
    nodes, prices = scene.timeline.placement(fixings).nodes[: fixings.size], path.on_dates(fixings)
    if stage.is_differentiated and scene.model.event_normals:
        # Only a likelihood ratio sees what moves the chance of a jump, and paths carry no weights.
        log_likelihood, _ = scene.model.weigh_events(scene.timeline, scene.shocks)
        prices = propagating_nans(prices, with_nan_derivatives(log_likelihood, Regularity.JUMPS))
    state = jax.tree.map(lambda part: part[nodes], path.state)
    return scene.contract.observed(prices), jnp.exp(path.log_discounts[nodes]), state

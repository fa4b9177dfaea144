"""A small sample of plain paths: no smoothing, no transform, and pseudo-random normals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.programs import Call, run_compiled
from jaxqmc._math.numerics import broadcasting
from jaxqmc.contracts.exercise import Exercisable
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.stage import Stage

_MOST_PATHS, _LEAST_PATHS, _NUMBERS = 4096, 64, 2**18
_WIDTH = 2.5  # Half of the paths are drawn so much wider in a few directions, to meet rare events.
_BATCHES_IF_IN_DOUBT = 32
_DOUBT, _CERTAINTY = 3, 6  # In standard errors.


class Sample(NamedTuple):
    """The results of a pilot. Each field has an entry for each path.

    Attributes:
        payoffs: The discounted payoff, with a column for each output.
        growths: The mean of the last price over its forward, given all noise but its own.
        has_prices: Whether all of the path's prices are finite.
        weights: The importance weights that make up for drawing some paths wider.
        is_usual: Whether the path is not one of the wide ones.
    """

    payoffs: np.ndarray
    growths: np.ndarray
    has_prices: np.ndarray
    weights: np.ndarray
    is_usual: np.ndarray

    def mean_of(self, values: np.ndarray) -> tuple[float, float]:
        """Return the weighted mean of `values`, and its standard error."""
        mean = np.average(values, weights=self.weights)
        return float(mean), float(np.std(self.weights * (values - mean)) / len(values) ** 0.5)


class PlainPilot:
    """Plain Monte Carlo on the first `level` that has all the dates; no key changes its paths."""

    def __init__(self, problem: Problem) -> None:
        self.level = problem.recipe.finest or 0
        stage = problem.without_dual().staged(self.level)
        recipe = dataclasses.replace(stage.recipe, smooth=False)
        self._stage = stage._with(recipe=recipe, grids=stage.grids[:1], substeps=None)
        self._size = self._stage.size(0)
        self._shares = tuple(np.asarray(problem.lengths(self.level), float).tolist())

    def compile_ahead(self) -> None:
        Call(_values, self._stage, self._draw(0)[0]).compile_ahead()

    @functools.cached_property
    def sample(self) -> Sample:
        return self._batch(0)

    def contradicting(
        self, values: Callable[[Sample], np.ndarray], claim: float, allowance: float
    ) -> tuple[float, float] | None:
        """Return the pilot's mean and standard error if they refute `claim`, and else None.

        A first batch that raises a doubt is followed by many more, which must leave none.
        """

        def mean_if_off(sample: Sample, errors: float) -> tuple[float, float] | None:
            with np.errstate(all="ignore"):
                mean, error = sample.mean_of(values(sample))
            return (mean, error) if abs(mean - claim) > errors * error + allowance else None

        if mean_if_off(self.sample, _DOUBT) is None:
            return None
        batches = map(self._batch, range(1, 1 + _BATCHES_IF_IN_DOUBT))
        return mean_if_off(Sample(*map(np.concatenate, zip(*batches, strict=True))), _CERTAINTY)

    def has_finite_derivatives(self) -> bool:
        """Tell whether the plain payoff's delta is finite on every path that is not widened."""
        normals, _, is_usual = self._draw(0)
        return bool(np.isfinite(run_compiled(_deltas, self._stage, normals))[is_usual].all())

    def _batch(self, index: int) -> Sample:
        normals, weights, is_usual = self._draw(index)
        values = np.asarray(run_compiled(_values, self._stage, normals), float)
        payoffs, growths, faults = values.reshape(len(values), 3, -1).swapaxes(0, 1)
        return Sample(payoffs, growths[:, 0], ~faults.any(axis=1), weights, is_usual)

    def _draw(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _normals(index, self._shares, self._size.driving, self._size.dim, _dtype())


def _dtype() -> np.dtype:
    return jnp.result_type(float)


@functools.lru_cache(maxsize=4)
def _normals(
    seed: int, shares: tuple[float, ...], driving: int, dim: int, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return pseudo-random normals, their importance weights, and which are not widened.

    A quarter are widened in the Brownian motions' last values, and a quarter in the first step.
    """
    count = int(np.clip(_NUMBERS // dim, _LEAST_PATHS, _MOST_PATHS))
    normals = np.random.default_rng(seed).standard_normal((count, dim))
    shocks = normals[:, :driving].reshape(count, len(shares), -1).copy()
    directions, kinds = [np.sqrt(shares), np.eye(len(shares))[0]], np.arange(count) % 4
    for kind, direction in enumerate(directions):
        along = np.einsum("psf,s->pf", shocks, direction)
        shocks += (
            (_WIDTH - 1) * (kinds == kind)[:, None, None] * along[:, None] * direction[:, None]
        )
    density = 0.5
    for direction in directions:
        along = np.einsum("psf,s->pf", shocks, direction)
        logs = ((1 - _WIDTH**-2) * along**2 / 2 - np.log(_WIDTH)).sum(axis=1)
        density += np.exp(np.minimum(logs, 600)) / 4
    normals[:, :driving] = shocks.reshape(count, -1)
    return normals.astype(dtype), 1 / density, kinds >= len(directions)  # type: ignore[return-value]


@broadcasting
def _values(stage: Stage, normals: Array) -> Array:
    values, owed = jax.vmap(lambda z: stage.pair_by(_of_one_path, z)[0])(normals), stage.owed()
    return values if owed is None else values.at[:, 0].add(owed)


@broadcasting
def _deltas(stage: Stage, normals: Array) -> Array:
    def payoff(spot: Array, z: Array) -> Array:
        return stage._with(model=stage.model._with(spot=spot)).pair_by(_of_one_path, z)[0][0].sum()

    return jax.vmap(lambda z: jnp.sum(jax.grad(payoff)(stage.model.spot, z)))(normals)


def _of_one_path(scene: Scene) -> Array:
    """Return one path's payoff, its growth as in `Sample`, and 1 if a price is not finite."""
    ratios = scene.model.forward_ratios(scene.timeline, scene.shocks, scene.scheme)
    path, growth = scene.path(), jnp.array(ratios or [1.0]).mean()
    payoff = 0.0 if isinstance(scene.contract, Exercisable) else scene.payoff(path)
    return jnp.stack([payoff, growth, 1.0 - jnp.all(jnp.isfinite(path.prices))])

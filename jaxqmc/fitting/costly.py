"""The tuning of a costly integrand, such as a smoothed script, which is compiled only once.

Its gradient would take several times as long to compile as it does, and each further program that
held it as long again. So one program gives its values, and all else is made from those.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.programs import Call, on_all_cores, run_compiled
from jaxqmc.fitting.active_subspace import principal_directions
from jaxqmc.fitting.fitted import Fitted
from jaxqmc.fitting.integrand import Integrand, PytreeTarget
from jaxqmc.fitting.objectives import unexplained_share
from jaxqmc.fitting.pilot import evaluate
from jaxqmc.fitting.trainable import fitted_start
from jaxqmc.transforms import BrownianBridge, Transform

SAMPLES = 1024
"""The Sobol' points of one average, on which transforms are compared."""

_COSTLY = 2**13  # Operations for one value.
_WORK_OF_A_POINT, _REPLICATES = 2**23, (16, 64)  # Over all the replicates of a comparison.
_BASES, _DIRECTIONS, _COLUMNS = 128, 127, 8  # Of the differences, and the active subspace.
_STEP, _STEP_ACROSS_JUMPS = 0.02, 0.5
_POOL_NUMBERS, _BATCH = 2**23, 256

Pool = tuple[Array, Array]
"""Normals that drive the integrand, shape (points, dim), and its values there."""


class Costly:
    """A target that is evaluated from the host, on blocks of `SAMPLES` points."""

    def __init__(self, target: PytreeTarget) -> None:
        self._target, self._integrand = target, target.integrand
        block = jax.ShapeDtypeStruct((SAMPLES, self._integrand.dim), jnp.result_type(float))
        self._dtype, self._call = block.dtype, Call(_values, self._integrand, block)
        self._work = self._call.work() / SAMPLES

    @property
    def is_costly(self) -> bool:
        return self._work > _COSTLY

    def best_start(self, fitted: Fitted, others: Sequence[Transform], key: Array) -> Transform:
        """Return whichever has the least variance: one of `others`, or `fitted` to differences.

        That is fitted twice: to their active subspace, and to their mean, the regression vector.
        """
        self._call.compile_ahead()
        starts = [fitted_start(self._target, each, None) for each in others]
        slopes_key, pilot_key = jax.random.split(key)
        slopes = self._slopes(slopes_key)
        active = run_compiled(principal_directions, slopes, count=min(_COLUMNS, slopes.shape[1]))
        mean = slopes.mean(axis=0, keepdims=True)
        for vectors in active, np.pad(mean, [(0, len(active) - 1), (0, 0)]):
            target = dataclasses.replace(self._target, vectors=jnp.asarray(vectors))
            starts.append(fitted_start(target, fitted, None))
        variances = [self.means(each, pilot_key).var() for each in starts]
        return starts[int(np.argmin(np.nan_to_num(variances, nan=np.inf)))]

    def means(self, transform: Transform, key: Array) -> np.ndarray:
        """Return the averages of some scramblings: the fewer, the more each costs."""
        keys = jax.random.split(key, int(np.clip(_WORK_OF_A_POINT // self._work, *_REPLICATES)))
        return np.array([values.mean() for _, values in self._sampled(transform, keys, False)])

    def pool(self, transform: Transform, key: Array) -> Pool:
        """Return points and their values, for `pooled_loss` to draw from."""
        most = min(_WORK_OF_A_POINT // self._work, _POOL_NUMBERS // (SAMPLES * self._target.dim))
        keys = jax.random.split(key, int(np.clip(most, 4, _REPLICATES[1])))
        z, values = zip(*self._sampled(transform, keys, True), strict=True)
        return jnp.asarray(np.concatenate(z)), jnp.asarray(np.concatenate(values))

    def _sampled(self, transform: Transform, keys: Array, keeps: bool) -> list[tuple]:
        def sample(key: Array) -> tuple[np.ndarray | None, np.ndarray]:
            z = run_compiled(_turned, self._integrand, transform, self._normals(key))
            return np.asarray(z)[:, : self._target.dim] if keeps else None, self._values(z)

        first, *rest = keys  # The first call may compile.
        return [sample(first), *on_all_cores(sample, rest)]

    def _slopes(self, key: Array) -> np.ndarray:
        """Return gradients at some points, by differences along the bridge's coarsest spans."""
        dim, count = self._target.dim, min(self._target.dim, _DIRECTIONS)
        bridge = fitted_start(self._target, BrownianBridge(), None)
        units = np.eye(SAMPLES, self._integrand.dim, dtype=self._dtype)
        ways = np.asarray(run_compiled(_turned, self._integrand, bridge, units))[:count]
        step = _STEP_ACROSS_JUMPS if self._integrand.jumps else _STEP
        moves = step * np.pad(ways, [(1, 0), (0, 0)])
        points = np.asarray(self._normals(key))[:_BASES, None] + moves[None]
        points = points.reshape(-1, moves.shape[1])
        first, *rest = np.resize(points, (-(-len(points) // SAMPLES), SAMPLES, moves.shape[1]))
        values = np.concatenate([self._values(first), *on_all_cores(self._values, rest)])
        values = values[: len(points)].reshape(_BASES, -1)
        rises = np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0.0, neginf=0.0)
        return (rises / step @ ways[:, :dim]).astype(self._dtype)

    def _normals(self, key: Array) -> Array:
        return run_compiled(Integrand.normals, self._integrand, key, count=SAMPLES)

    def _values(self, z: Array) -> np.ndarray:
        return np.asarray(run_compiled(_values, self._integrand, z), float)


def pooled_loss(transform: Transform, pool: Pool, key: Array) -> Array:
    """Return `unexplained_variance`, on two batches that are drawn from a pool."""
    z, values = pool
    drawn = jax.random.randint(key, (2, _BATCH), 0, len(z))
    return unexplained_share(transform, z[drawn], values[drawn])


def _values(integrand: Integrand, z: Array) -> Array:
    return evaluate(integrand.function, z)


def _turned(integrand: Integrand, transform: Transform, x: Array) -> Array:
    return integrand.turned(transform.apply_to_rows, x)

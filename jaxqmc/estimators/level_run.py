"""The running sums of one level of an adaptive run, kept on the host in float64."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc.estimators.blocks import block_shape
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.progress import Progress
from jaxqmc.estimators.sampling import LevelSampler, check_dimension, prepare_level

_NUMBERS_PER_CALL = 2**25  # Short calls let an interrupt through.
_LEAST_POINTS = 16
_ROUNDING = 1e-12

_prepare = jax.jit(prepare_level, static_argnames=("level", "shape", "samples"))
_sums = jax.jit(LevelSampler.sums, static_argnames="mesh")


class LevelRun:
    """A level that compiles once, and is then extended to any number of samples."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        method: Method,
        key: Array,
        level: int,
        mesh: Mesh | None,
        progress: Progress,
    ) -> None:
        check_dimension(hierarchy, level)
        self._size, self._method = hierarchy.size(level), method
        self._mesh, self._progress = mesh, progress
        self._may_jump = functools.cache(lambda: hierarchy.may_jump(level))
        paths = block_shape(self._size.dim, 1, method.points.capacity).points
        step = min(max(paths // method.replicates, _LEAST_POINTS), method.points.capacity // 2)
        shape = block_shape(self._size.dim, method.replicates, step)
        self._block = shape.points
        self._sampler = _prepare(hierarchy, method, key, level, shape, method.points.capacity)
        self._sums: Any = None
        self._history: list[tuple[int, np.ndarray]] = []
        self.samples = 0
        first = max(self._block, min(_LEAST_POINTS, step))
        self.extend_to(first)
        self.extend_to(2 * first)

    def extend_to(self, samples: int) -> None:
        """Add points to every replicate, in whole blocks, until it has at least `samples`."""
        if samples <= self.samples:
            return
        numbers = self._block * self._method.replicates * max(self._size.dim, 16)
        devices = 1 if self._mesh is None else self._mesh.size
        while self.samples < samples:
            needed = -(-(samples - self.samples) // self._block)
            blocks = min(needed, devices * max(_NUMBERS_PER_CALL // numbers, 1))
            first = np.int32(self.samples // self._block)
            sums = _sums(self._sampler, first, np.int32(blocks), self._mesh)
            sums = jax.tree.map(functools.partial(np.asarray, dtype=np.float64), sums)
            self._sums = sums if self._sums is None else jax.tree.map(np.add, self._sums, sums)
            self.samples += blocks * self._block
            self._progress.advance(self.cost_of(blocks * self._block), compiled=bool(first == 0))
        means = np.hstack([part.reshape(len(part), -1) for part in jax.tree.leaves(self.means())])
        with np.errstate(invalid="ignore"):
            self._history.append((self.samples, means.var(axis=0, ddof=1) / len(means)))

    def means(self) -> Any:
        """Each replicate's mean, along the leading axis."""
        return jax.tree.map(lambda total: total / self.samples, self._sums)

    def cost_of(self, samples: int) -> int:
        return samples * self._method.replicates * self._size.steps

    def standard_error(self) -> Any:
        """The root of `cautious_variance`, with the structure of the integrand."""
        parts, structure = jax.tree.flatten(self._sums)
        ends = np.cumsum([part[0].size for part in parts])
        errors = np.split(np.sqrt(self.cautious_variance()), ends[:-1])
        shaped = [each.reshape(part.shape[1:]) for each, part in zip(errors, parts, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    def cautious_variance(self) -> np.ndarray:
        """The variance of the level's mean, but no less than the previous estimate allows.

        Stopping at the first low reading would select the lucky ones, and spoil the error bars.
        """
        (before, earlier), (now, latest) = self._history[-2:]
        fastest_rate = 1 if self._method.points.independent else 2
        variance = np.maximum(latest, earlier * (before / now) ** fastest_rate)
        # Across a jump in one direction, a net's replicates can all count the same points.
        size = abs(flatten(jax.tree.map(lambda part: part[0], self.means())))
        agree = (latest <= (_ROUNDING * size) ** 2) & (size > 0)
        if agree.any() and self._may_jump():
            return np.where(agree, np.maximum(variance, (size / now / 4) ** 2), variance)
        return variance


def flatten(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in jax.tree.leaves(tree)])

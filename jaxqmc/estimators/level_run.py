"""The running sums of one level of an adaptive run, kept on the host in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._regularity import Regularity
from jaxqmc.estimators.blocks import block_shape, first_samples
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.progress import Progress
from jaxqmc.estimators.sampling import LevelSampler, check_dimension, prepare_level
from jaxqmc.estimators.statistics import (
    lopsidedness,
    rounding_of,
    size_of_deviations,
    skewed_error,
)

_NUMBERS_PER_CALL = 2**25  # Short calls let an interrupt through.
_ROUNDING = 1e-12
_LOPSIDED = 0.35  # Eight samples or fewer make up the variance.

_prepare = jax.jit(prepare_level, static_argnames=("level", "shape", "samples"))
_sums = jax.jit(LevelSampler.sums, static_argnames="mesh")


class LevelRun:
    """A level that compiles once, and is then extended to any number of samples.

    It starts with two readings that cost no more than `allowance`, or with one point if need be.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        method: Method,
        key: Array,
        level: int,
        mesh: Mesh | None,
        progress: Progress,
        allowance: float,
    ) -> None:
        check_dimension(hierarchy, level)
        self._size, self._method = hierarchy.size(level), method
        self._mesh, self._progress = mesh, progress
        self._regularity = functools.cache(lambda: hierarchy.regularity_on(level))
        capacity, replicates = method.points.capacity, method.replicates
        self.stride = min(first_samples(self._size.dim, replicates), capacity // 2)
        """Counts that are multiples of this take whole blocks on a CPU."""
        paths = block_shape(self._size.dim, 1, capacity).points
        points = min(max(paths // replicates, self.stride), capacity // 2)
        shape = block_shape(self._size.dim, replicates, points)
        self._block = shape.points
        self._sampler = _prepare(hierarchy, method, key, level, shape, capacity)
        self._sums: Any = None
        self._history: list[tuple[int, np.ndarray]] = []
        self.samples = 0
        while self.stride > 1 and self.cost_of(2 * self.stride) > allowance:
            self.stride //= 2
        self.extend_to(self.stride)
        if self.cost_of(2 * self.stride) <= allowance:
            self.extend_to(2 * self.stride)

    def extend_to(self, samples: int) -> None:
        """Add points to every replicate, until it has `samples`."""
        if samples <= self.samples:
            return
        numbers = self._block * self._method.replicates * max(self._size.dim, 16)
        devices = 1 if self._mesh is None else self._mesh.size
        most_blocks = devices * max(_NUMBERS_PER_CALL // numbers, 1)
        while self.samples < samples:
            first = self.samples // self._block
            stop = min(samples, (first + most_blocks) * self._block)
            blocks, kept = -(-stop // self._block) - first, np.uint32([self.samples, stop - 1])
            sums = _sums(self._sampler, np.int32(first), np.int32(blocks), self._mesh, kept)
            sums = jax.tree.map(functools.partial(np.asarray, dtype=np.float64), sums)
            self._sums = sums if self._sums is None else jax.tree.map(np.add, self._sums, sums)
            self._progress.advance(self.cost_of(stop - self.samples), compiled=self.samples == 0)
            self.samples = stop
        errors = self._flat(lambda powers: skewed_error(powers, samples, np))
        self._history.append((samples, errors**2))

    def means(self) -> Any:
        """Each replicate's mean, along the leading axis."""
        return jax.tree.map(lambda total: total[:, 0] / self.samples, self._sums)

    def cost_of(self, samples: int) -> int:
        return samples * self._method.replicates * self._size.steps

    def standard_error(self) -> Any:
        """The root of `cautious_variance`, with the structure of the integrand."""
        parts, structure = jax.tree.flatten(self.means())
        ends = np.cumsum([part[0].size for part in parts])
        errors = np.split(np.sqrt(self.cautious_variance()), ends[:-1])
        shaped = [each.reshape(part.shape[1:]) for each, part in zip(errors, parts, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    def cautious_variance(self) -> np.ndarray:
        """The variance of the level's mean, but no less than the previous estimate allows.

        Stopping at the first low reading would select the lucky ones, and spoil the error bars.
        """
        (before, earlier), (now, latest) = self._history[-2:][0], self._history[-1]
        fastest_rate = 1 if self._method.points.independent else 2
        variance = np.maximum(latest, earlier * (before / now) ** fastest_rate)
        # Across a jump in one direction, a net's replicates can all count the same points.
        size = self._flat(lambda powers: abs(powers[0, 0]))
        agree = (latest <= (_ROUNDING * size) ** 2) & (size > 0)
        if agree.any() and self._regularity() == Regularity.JUMPS:
            return np.where(agree, np.maximum(variance, (size / now / 4) ** 2), variance)
        return variance

    def is_lopsided(self) -> np.ndarray:
        """Whether so few samples make up the variance that it may be far too small."""
        return self._flat(lambda powers: lopsidedness(powers, self.samples, np)) > _LOPSIDED

    def has_seen_nothing(self) -> bool:
        """Whether all samples were alike, of an integrand that may differ somewhere else."""
        flat = self._flat(lambda p: size_of_deviations(p, np) <= 4 * rounding_of(p[0, 0]))
        return bool(flat.all()) and self._regularity() <= Regularity.KINKS

    def scale(self) -> np.ndarray:
        """The size of the integrand's larger values."""
        return self._flat(lambda p: abs(p[:, 0].mean(axis=0)) + 2 * size_of_deviations(p, np))

    def _flat(self, statistic: Callable[[np.ndarray], Any]) -> np.ndarray:
        """A statistic of the mean powers, for every entry of the integrand."""
        with np.errstate(invalid="ignore", over="ignore"):
            return flatten([statistic(part / self.samples) for part in jax.tree.leaves(self._sums)])


def flatten(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in jax.tree.leaves(tree)])

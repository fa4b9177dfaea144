"""One level's fine and coarse values, followed on the host as the points double."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._programs import run_compiled
from jaxqmc.estimators.blocks import block_shape
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.sampling import LevelSampler, check_dimension, prepare_level

_NUMBERS_PER_CALL = 2**22
_POINTS_PER_CALL = 256


class Means(NamedTuple):
    """Each replicate's average, shape (replicates,). On level 0 the coarse value is 0."""

    fine: np.ndarray
    coarse: np.ndarray

    @property
    def correction(self) -> np.ndarray:
        return self.fine - self.coarse


class Moments(NamedTuple):
    """The spread of one sample. The last two are the correction's."""

    fine_variance: float
    variance: float
    kurtosis: float


class LevelRecord:
    """A scalar level that compiles once, and gives its means on 1, 2, 4, ... points.

    The points are those of an estimate with the same method and key. Control variates are left
    out, since they are fitted to the correction and not to its two members.
    """

    def __init__(self, hierarchy: Hierarchy, method: Method, key: Array, level: int) -> None:
        check_dimension(hierarchy, level)
        size = hierarchy.size(level)
        self.steps, self.replicates = size.steps, method.replicates
        self.capacity = method.points.capacity
        room = max(_NUMBERS_PER_CALL // (size.dim * method.replicates), 1)
        points = min(1 << (room.bit_length() - 1), _POINTS_PER_CALL, self.capacity)
        shape = block_shape(size.dim, method.replicates, points)
        method = method._with(samples=None, controls=None)
        stage, sizes = hierarchy.staged(level), {"shape": shape, "samples": self.capacity}
        sampler = run_compiled(prepare_level, stage, method, key, level=level, **sizes)
        self._sampler = sampler._with(hierarchy=_Unsummed(sampler.hierarchy))
        self._block, self._drawn = shape.points, 0
        self._totals = np.zeros((2, method.replicates))
        self._means: dict[int, Means] = {}
        self._powers = np.zeros((2, 4))
        self._centres = np.zeros(2)
        self.seconds = math.inf
        """The time for one sample, in the fastest block so far."""
        fine, coarse = self._values(0)
        # Powers about a point near the mean do not cancel.
        self._centres = np.array([np.median(fine), np.median(fine - coarse)])

    def means(self, samples: int) -> Means:
        """The averages over the first `samples` points, a power of two."""
        while self._drawn < samples:
            with np.errstate(invalid="ignore", over="ignore"):
                self._add(self._values(self._drawn // self._block))
        return self._means[samples]

    def cost_of(self, samples: int) -> int:
        return samples * self.replicates * self.steps

    def moments(self) -> Moments:
        """From all the points drawn so far. The kurtosis of a constant is NaN."""
        first, second, third, fourth = self._powers.T / (self._drawn * self.replicates)
        variance = np.maximum(second - first**2, 0)
        central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        kurtosis = central[1] / variance[1] ** 2 if variance[1] > 0 else math.nan
        return Moments(variance[0], variance[1], kurtosis)

    def _values(self, block: int) -> np.ndarray:
        """Fine and coarse, shape (2, replicates, points)."""
        start = time.perf_counter()
        values = np.array(
            run_compiled(_block_values, self._sampler, np.int32(block)), dtype=np.float64
        )
        self.seconds = min(self.seconds, (time.perf_counter() - start) / values[0].size)
        return values

    def _add(self, values: np.ndarray) -> None:
        if not self._drawn:
            for power in range(self._block.bit_length()):
                self._means[2**power] = Means(*values[..., : 2**power].mean(axis=-1))
        self._totals += values.sum(axis=-1)
        self._drawn += self._block
        if self._drawn.bit_count() == 1:
            self._means[self._drawn] = Means(*self._totals / self._drawn)
        for row, part in enumerate((values[0], values[0] - values[1])):
            x = part - self._centres[row]
            square = x * x
            self._powers[row] += x.sum(), square.sum(), (square * x).sum(), (square**2).sum()


class _Unsummed(Hierarchy):
    """Hands back both members of the pair at every point of a block, in place of their sum."""

    inner: Hierarchy

    def size(self, level: int) -> LevelSize:
        return self.inner.size(level)

    def correction(self, level: int, z: Array) -> tuple[Array, Array]:
        fine, coarse = self.inner.pair(level, z)
        return fine, coarse if level else jnp.zeros_like(fine)

    def totals(self, level: int, z: Array, total: Callable[[Any], Any]) -> Any:
        return super().totals(level, z, lambda values: values)


def _block_values(sampler: LevelSampler, block: Array) -> tuple[Array, Array]:
    return sampler.sums(block, 1, None)

"""Both members of each level's pair, and the powers that tell their spread, as one integrand."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc.estimators.hierarchy import Hierarchy, Wrapper
from jaxqmc.estimators.level_run import LevelRun


class Pairs(Wrapper):
    """The fine value and the correction, then four powers of each.

    Attributes:
        centres: What the powers are taken about. Near the mean, they do not cancel.
    """

    centres: Any = None

    def set_up(self, level: int) -> Hierarchy:
        ready = self._with(inner=self.inner.set_up(level))
        fine, coarse = ready._pair(level, jnp.zeros(self.size(level).dim))
        return ready._with(centres=jnp.nan_to_num(jnp.stack([fine, fine - coarse]), posinf=0.0))

    def correction(self, level: int, z: Array) -> list[Array]:
        fine, coarse = self._pair(level, z)
        deviations = fine - self.centres[0], fine - coarse - self.centres[1]
        return [fine, fine - coarse, *(x**power for x in deviations for power in range(1, 5))]

    def _pair(self, level: int, z: Array) -> tuple[Array, Array]:
        fine, coarse = self.inner.pair(level, z)
        return fine, coarse if level else jnp.zeros_like(fine)


def fine_of(run: LevelRun, samples: int) -> np.ndarray:
    """Each replicate's average over its first `samples` points, a power of two."""
    return run.means_on(samples)[:, 0]


def correction_of(run: LevelRun, samples: int) -> np.ndarray:
    return run.means_on(samples)[:, 1]


def coarse_of(run: LevelRun, samples: int) -> np.ndarray:
    return fine_of(run, samples) - correction_of(run, samples)


def moments_of(run: LevelRun) -> tuple[float, float, float]:
    """For one sample: the variances of the two, and the correction's kurtosis; NaN if constant."""
    first, second, third, fourth = run.means().mean(axis=0)[2:].reshape(2, 4).T
    variance = np.maximum(second - first**2, 0)
    central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
    return variance[0], variance[1], central[1] / variance[1] ** 2 if variance[1] > 0 else math.nan

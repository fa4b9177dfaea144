"""The random numbers of one replicate, which every bumped trade shares."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

SOBOL_DIMENSIONS = 16  # The principal components past these matter too little to repay the cost.


class Noise(NamedTuple):
    times: np.ndarray
    brownian: np.ndarray  # (times, factors, paths)
    exponentials: np.ndarray  # (2, steps, paths), for each step's high and low.
    uniform: np.ndarray  # (paths,)
    seed: int  # For a model that needs more.
    is_shared: bool = False  # With other assets or a rate, so that no model may change its law.

    @property
    def durations(self):
        return np.diff(self.times)[:, None]

    @property
    def increments(self):
        return np.diff(self.brownian, axis=0)

    def halved(self):
        """The same Brownian paths at every other time."""
        return self._replace(
            times=self.times[::2],
            brownian=self.brownian[::2],
            exponentials=self.exponentials[:, ::2],
        )

    def ending_at(self, end):
        """The same normals, with the first step so much shorter or longer that the last ends so."""
        change = end - self.times[-1]
        if abs(change) < 1e-9:
            return self
        is_later, stretch = self.times > 0, np.sqrt(1 + change / self.times[1]) - 1
        brownian = self.brownian + stretch * self.brownian[1] * is_later[:, None, None]
        return self._replace(times=self.times + change * is_later, brownian=brownian)

    def drifted(self, drift):
        """The paths with a drift added, and the weights that undo it (Girsanov)."""
        weights = np.exp(-drift * self.brownian[-1, 0] - drift**2 * self.times[-1] / 2)
        return self._replace(brownian=self.brownian + drift * self.times[:, None, None]), weights


def replicates(times, factors, paths, count, rng):
    """Independent sets of paths, each with scrambled Sobol' points on its main components."""
    steps = len(times) - 1
    # The last value comes first, since most jumps hang on it, and then its bridge's components.
    later, end = times[1:], times[-1]
    variances, vectors = np.linalg.eigh(
        np.minimum.outer(later, later) - np.outer(later, later) / end
    )
    bridge = (vectors * np.sqrt(variances.clip(0)))[:, :0:-1]
    components = np.pad(np.column_stack([later / np.sqrt(end), bridge]), [(1, 0), (0, 0)])
    leading = min(steps * factors, SOBOL_DIMENSIONS)
    for _ in range(count):
        points = qmc.Sobol(leading + 1, seed=rng).random(paths).T + 2.0**-31
        rest = rng.standard_normal((steps * factors - leading, paths))
        normals = np.concatenate([ndtri(points[:-1]), rest]).reshape(steps, -1)
        brownian = (components @ normals).reshape(steps + 1, factors, paths)
        exponentials = rng.standard_exponential((2, steps, paths))
        yield Noise(times, brownian, exponentials, points[-1], rng.integers(2**32))

"""The coarse normals that go with fine ones: both drive the same Brownian path."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import array_module, as_count, bad_argument
from jaxqmc._math.numerics import along_leading, running_sum


def coarsen(x: Array, refinement: int = 2) -> Array:
    """Return the normals that drive the same Brownian path on a coarser grid.

    Each is the sum of `refinement` consecutive entries of `x`, scaled back to unit variance. So the
    shape (n, ...) becomes (n / refinement, ...).

    >>> coarsen(jnp.ones(8), 4).tolist()
    [2.0, 2.0]
    """
    refinement = as_count("refinement", refinement)
    x = jnp.asarray(x, dtype=float)
    if x.ndim == 0:
        raise bad_argument("x", x, "use an array of normals, with time as its leading axis")
    if len(x) % refinement:
        raise bad_argument("refinement", refinement, f"use a divisor of the length, {len(x)}")
    return x.reshape(-1, refinement, *x.shape[1:]).sum(axis=1) / refinement**0.5


@dataclasses.dataclass(frozen=True)
class Coarsening:
    """A fine grid and a coarse one that is nested in it. Their steps may be uneven.

    Attributes:
        lengths: The lengths of the fine steps, which may be 0, and may be traced.
        kept: The indices of the nodes that the coarse grid keeps, both ends included. All its steps
            but the last have the same number of parts.
    """

    lengths: Any
    kept: np.ndarray

    @property
    def parent(self) -> np.ndarray:
        """The coarse step that each fine step is part of."""
        return np.repeat(np.arange(len(self.kept) - 1), np.diff(self.kept))

    @property
    def shares(self) -> Any:
        """Each fine step's length, as a share of its coarse step's."""
        xp, whole = array_module(self.lengths), self.sums(self.lengths)[self.parent]
        even = 1 / np.diff(self.kept)[self.parent]
        return xp.where(whole > 0, self.lengths / xp.where(whole > 0, whole, 1), even)

    @property
    def elapsed(self) -> Any:
        """The share of its coarse step that has passed at the end of each fine step."""
        return self.shares.cumsum() - self.parent

    def normals(self, fine: Array) -> Array:
        """Return the coarse standard normals that the fine ones give, along the leading axis."""
        return self.sums(along_leading(self.shares**0.5, fine) * fine)

    def sums(self, fine: Any) -> Any:
        """Sum the fine values over each coarse step, along the leading axis."""
        parts, count = int(self.kept[1]), len(self.kept) - 1
        padding = [(0, parts * count - len(fine))] + [(0, 0)] * (fine.ndim - 1)
        whole = array_module(fine).pad(fine, padding) if padding[0][1] else fine
        return whole.reshape(count, parts, *fine.shape[1:]).sum(axis=1)

    def mirrored(self, fine: Array) -> Array:
        """Reverse the fine normals within each coarse step, whose parts must be of equal length."""
        start, stop = self.kept[self.parent], self.kept[self.parent + 1]
        return fine[start + stop - 1 - np.arange(len(fine))]

    def reflected(self, fine: Array) -> Array:
        """Return fine normals with the same coarse normals, and the opposite Brownian bridge."""
        return 2 * along_leading(self.shares**0.5, fine) * self.normals(fine)[self.parent] - fine

    def bridge(self, fine: Array) -> Array:
        """Return the Brownian bridge at each fine step's end, in coarse standard deviations."""
        weights = along_leading(self.shares**0.5, fine)
        return running_sum(weights * (fine - weights * self.normals(fine)[self.parent]))

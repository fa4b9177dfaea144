"""Couple a coarse path, and the Brownian bridges between its nodes, to a fine path."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import from_zero, rows_at, safe_divide, safe_sqrt
from jaxqmc.estimators.coarsening import Coarsening


@dataclasses.dataclass(frozen=True)
class UnevenCoarsening(Coarsening):
    """A `Coarsening` whose coarse steps have any numbers of parts, so `kept` may be traced."""

    @property
    def parent(self) -> Any:
        after = jnp.searchsorted(self.kept, np.arange(len(self.lengths)), side="right")
        return jnp.minimum(after, len(self.kept) - 1) - 1

    @property
    def shares(self) -> Any:
        return safe_divide(self.lengths, self.sums(self.lengths)[self.parent])

    @property
    def elapsed(self) -> Any:
        totals = from_zero(self.shares)
        return totals[1:] - totals[self.kept][self.parent]

    def sums(self, fine: Any) -> Any:
        return jnp.diff(rows_at(from_zero(fine), jnp.asarray(self.kept)), axis=0)


def bridge_normals(coarsening: Coarsening, shocks: Array, finer: Array | None) -> Array:
    """Return the area under each coarse step's Brownian bridge, scaled to a standard normal.

    These are independent of the coarse shocks, so the coarse path keeps its law. The shape is
    (coarse steps, factors).

    Args:
        shocks: The fine path's shocks.
        finer: The same normals for the fine steps, if the fine path has bridges too.
    """
    shares = coarsening.shares
    weights = (0.5 - coarsening.elapsed + shares / 2) * shares**0.5
    areas, variances = weights[:, None] * shocks, weights**2
    if finer is not None:
        areas, variances = (
            areas + (shares**3 / 12)[:, None] ** 0.5 * finer,
            variances + shares**3 / 12,
        )
    return coarsening.sums(areas) * safe_divide(1.0, safe_sqrt(coarsening.sums(variances)))[:, None]

"""The lowest and the highest price that a script sees between its dates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import along_leading, log, rows_at, safe_divide, safe_sqrt, short_sum
from jaxqmc._math.quick_cdf import quick_cdf
from jaxqmc._timeline.path import Path
from jaxqmc._timeline.schedule import Schedule, Slot
from jaxqmc.contracts.underlying import Underlying

# How far a random walk's extreme falls short of its Brownian motion's, in the standard deviations
# of one step: -zeta(1/2) / sqrt(2 pi), as in the correction of Broadie, Glasserman and Kou.
_SHORTFALL = 0.5826
_LEAST_CHANCE = 1e-30


class Extremes(NamedTuple):
    """The lowest and the highest prices of periods; inf and -inf where nothing was watched."""

    low: Any
    high: Any

    def after(self, earlier: "Extremes") -> "Extremes":
        """Return the extremes of these periods, of which the first began with `earlier`."""
        high = jnp.where(jnp.isinf(earlier.high), -jnp.inf, earlier.high)
        low, high = _lower(self.low[0], earlier.low), -_lower(-self.high[0], -high)
        return Extremes(self.low.at[0].set(low), self.high.at[0].set(high))

    def or_else(self, prices: Array) -> dict[str, Array]:
        """Return the terms that a step reads, with `prices` where nothing was watched."""
        return {name: jnp.where(jnp.isinf(x), prices, x) for name, x in self._asdict().items()}


def is_bridged(path: Path) -> bool:
    """Tell whether the extremes on this path are drawn from Brownian bridges between its nodes."""
    return path.timeline.bridge_normals is not None


def extremes_on(path: Path, slot: Slot, watch: Schedule, underlying: Underlying | None) -> Extremes:
    """Return the extremes of the period that each of a script's dates ends.

    Args:
        slot: The script's dates.
        underlying: If set, its one price is watched, and not each asset's.

    Returns:
        Arrays of the shape (dates, assets), or (dates, 1) for an underlying.
    """
    timeline = path.timeline
    if watch == "continuous":
        is_watched = jnp.arange(len(timeline.times)) > 0
    else:
        is_watched = timeline.placement(watch).watched
    nodes, _, is_dated, _ = timeline.placement(slot)
    nodes, starts = nodes[:-1], jnp.append(True, is_dated[:-1])
    # A date that is listed twice ends a period of no length.
    is_new = jnp.diff(nodes, prepend=-1) > 0

    def extreme(side: int) -> Array:
        values = _bridge_extremes(path, side) if is_bridged(path) else path.log_prices
        if underlying is not None:
            values = underlying.of(path.price_at(values))[:, None]
        lowest = rows_at(_lowest_so_far(-side * values, is_watched, starts), nodes)
        is_seen = is_new[:, None] & (lowest != jnp.inf)
        found = -side * jnp.where(is_seen, lowest, 0.0)
        return jnp.where(is_seen, found if underlying else path.price_at(found), -side * jnp.inf)

    return Extremes(extreme(-1), extreme(1))


def _bridge_extremes(path: Path, side: int) -> Array:
    """Draw the highest (side 1) or the lowest (-1) log price in the step that ends at each node.

    One asset's extreme has the exact law of a Brownian bridge's. It rises with the area under that
    bridge, so the assets' extremes are correlated as their areas are. On a grid that skips watched
    dates, the extreme is moved inwards to stand in for theirs.
    """
    timeline, loadings = path.timeline, path.bridge_loadings
    variances = short_sum(loadings**2)
    areas = safe_divide(
        short_sum(loadings * timeline.bridge_normals[:, None]), safe_sqrt(variances)
    )
    before, after = side * path.log_prices[:-1], side * path.log_prices[1:]
    exponential = -log(jnp.maximum(quick_cdf(-side * areas), _LEAST_CHANCE))
    highest = (before + after + safe_sqrt((after - before) ** 2 + 2 * variances * exponential)) / 2
    if (thinning := timeline.grid.thinning) is not None:
        counts = along_leading(thinning.counts, after)
        highest -= _SHORTFALL * safe_sqrt(variances / jnp.maximum(counts, 1))
        highest = jnp.where((counts > 1) & (highest > after), highest, after)
    return jnp.concatenate([path.log_prices[:1], side * highest])


def _lowest_so_far(values: Array, counts: Array, starts: Array) -> Array:
    """Return the running minimum of the rows that `counts` marks, begun anew at `starts`."""

    def step(lowest: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value, counts, starts = row
        lowest = _lower(jnp.where(starts, jnp.inf, lowest), jnp.where(counts, value, jnp.inf))
        return lowest, lowest

    return jax.lax.scan(step, values[0], (values, counts, starts))[1]


def _lower(a: Array, b: Array) -> Array:
    """Return the minimum, or NaN if either is. Its derivative does not rest on an equality."""
    return jnp.where((b < a) | (b != b), b, a)

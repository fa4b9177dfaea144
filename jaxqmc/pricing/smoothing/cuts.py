"""Cut the line of one standard normal where margins change sign, and integrate over the pieces.

All of it works entry by entry, so on one margin or on a vector of them.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import safe_divide, stored
from jaxqmc._math.quick_cdf import quick_cdf
from jaxqmc._tracing.derivatives import derivative_only
from jaxqmc._tracing.margins import BARELY
from jaxqmc.points.normal import quick_quantile
from jaxqmc.pricing.smoothing.roots import Margin, Search, close, searched, shows_a_missed_root

REACH = 7.0  # Deviations. The mass beyond is 1e-12.
PROBES = (-REACH, -REACH / 3, REACH / 3, REACH)


class Cut(NamedTuple):
    """The place where a margin changes sign, or -REACH if it has one sign at both ends.

    Attributes:
        after: The margin's sign to the right of the place.
        is_root: Whether the margin passes through 0 there. It may instead jump, at another's root.
        is_exact: Whether the place needs no polishing.
        beside: A place next to the root at which the margin is not flat.
    """

    place: Array
    after: Array
    is_root: Array
    is_exact: Array
    beside: Array

    @staticmethod
    def estimated(probed: Any) -> "Cut":
        """Estimate the cut by fitting a + b exp(c y) to a margin's values at `PROBES`.

        The fit is exact for a margin that is affine in one lognormal price.
        """
        m0, m1, m2, m3 = jax.lax.stop_gradient(tuple(probed))
        crosses, per_step = (m0 > 0) != (m3 > 0), 1 / (m2 - m1)
        before, beyond, reach = (m1 - m0) * per_step, (m3 - m2) * per_step, -m1 * per_step
        curved = jnp.log1p((beyond - 1) * reach) / jnp.log1p(beyond - 1)
        spans = jnp.where(abs(beyond - 1) < close() ** 2, reach, curved)
        place = PROBES[1] + (PROBES[1] - PROBES[0]) * spans
        is_usable = abs(place) < REACH
        is_exact = is_usable & (abs(before * beyond - 1) < close() ** 2)
        place = jnp.where(crosses, jnp.where(is_usable, place, 0.0), -REACH)
        return Cut(place, jnp.where(m3 > 0, 1.0, -1.0), crosses, is_exact | ~crosses, place)

    def polished(self, margin: Margin) -> "Cut":
        """Refine the cut by a search for the root, unless the estimate is exact."""
        start = Search(self.place, self.is_exact, self.is_root, self.beside)
        found = searched(lambda x: self.after * margin(x), start, REACH, flat_below=2 * BARELY)
        beside = found.place + jnp.clip(found.last - found.place, -clearance(), clearance())
        return Cut(found.place, self.after, found.has_met, found.is_done, beside)

    def moving(self, margin: Margin) -> "Cut":
        """Give the place its root's first derivatives, which cost nothing unless asked for."""
        value, slope = jax.jvp(margin, (self.beside,), (jnp.ones_like(self.place),))
        factor = safe_divide(-1.0, jnp.where(self.is_root, slope, 0.0))
        move = derivative_only(jnp.where(self.is_root, value, 0.0), factor)
        return self._replace(place=self.place + move)

    def side(self, is_crossed: Array, place: Array) -> Array:
        """Return the margin's sign at a `place` too near the root to compute it; elsewhere 0."""
        is_near = self.is_root & (abs(place - self.place) < close())
        return jnp.where(is_near, jnp.where(is_crossed, self.after, -self.after), 0.0)

    def misses_a_root(self, is_crossed: Array, place: Array, margin: Array) -> Array:
        """Tell whether the sign of `margin` at `place` shows that a root was missed."""
        is_wrong = (margin > 0) != (is_crossed == (self.after > 0))
        return shows_a_missed_root(is_wrong, place, place - self.place)


class Edge(NamedTuple):
    """A place on the line, with the normal's mass on either side of it."""

    place: Any
    below: Any
    above: Any

    @staticmethod
    def at(place: Array) -> "Edge":
        is_left = place < 0
        tail = quick_cdf(jnp.where(is_left, place, -place))
        return Edge(place, jnp.where(is_left, tail, 1 - tail), jnp.where(is_left, 1 - tail, tail))


_FIRST_EDGE, _LAST_EDGE = Edge(-REACH, 0.0, 1.0), Edge(REACH, 1.0, 0.0)


class Piece(NamedTuple):
    """An interval between cuts, with the normal's mass to its left, to its right, and its own."""

    low: Array
    high: Array
    below: Array
    above: Array
    mass: Array

    @staticmethod
    def between(low: "Edge", high: "Edge") -> "Piece":
        """Return the piece between two edges, its mass taken from the nearer tail for accuracy."""
        mass = jnp.where(low.place > 0, low.above - high.above, high.below - low.below)
        return Piece(low.place, high.place, low.below, high.above, stored(mass))

    @property
    def middle(self) -> Array:
        """A place that does not depend on the draw, as near to 0 as is safely inside."""
        low, high = jax.lax.stop_gradient((self.low, self.high))
        room = jnp.minimum((high - low) / 2, 0.5)
        return jnp.clip(0.0, low + room, high - room)

    def place_after(self, mass: Array) -> Array:
        """Return the place that has `mass` of the piece to its left, kept inside the piece."""
        left, right = self.below + mass, self.above + (self.mass - mass)
        is_left = left < right
        x = jnp.where(is_left, 1, -1) * quick_quantile(stored(jnp.where(is_left, left, right)))
        return stored(self.within(x))

    def within(self, x: Array) -> Array:
        """Clip `x` so far inside the piece that rounding cannot put its prices beyond a cut."""
        room = jnp.minimum(clearance(), (self.high - self.low) / 2)
        return x + jax.lax.stop_gradient(jnp.clip(x, self.low + room, self.high - room) - x)

    def unless_empty(self, value: Array) -> Array:
        """Return `value`, but 0 for NaN on an empty piece, whose formula may hold nowhere."""
        is_empty = self.high - self.low <= 2 * clearance()
        return jnp.where(is_empty & jnp.isnan(value), 0.0, value)


def in_order(places: Sequence[Array]) -> tuple[list[Any], list[Any]]:
    """Return a few places in sorted order, and the rank of each.

    All pairs are compared, since XLA sorts short rows slowly.
    """
    ranks = [
        sum(other <= own for other in places[:k]) + sum(other < own for other in places[k + 1 :])
        for k, own in enumerate(places)
    ]
    pairs = list(zip(ranks, places, strict=True))
    return [
        sum(jnp.where(rank == k, x, 0.0) for rank, x in pairs) for k in range(len(pairs))
    ], ranks


def pieces_between(edges: Sequence[Array]) -> list[Piece]:
    """Return the pieces into which the sorted `edges` cut the line."""
    every = [_FIRST_EDGE, *map(Edge.at, edges), _LAST_EDGE]
    return list(itertools.starmap(Piece.between, itertools.pairwise(every)))


def stacked_in_order(places: Array) -> tuple[Array, Array]:
    """Sort a vector as `in_order` does a list; its length adds nothing to the compile time."""
    order, others, own = np.arange(len(places)), places[None], places[:, None]
    ranks = jnp.where(order[None] < order[:, None], others <= own, others < own).sum(axis=1)
    return jnp.where(ranks[None] == order[:, None], others, 0.0).sum(axis=1), ranks


def stacked_pieces(edges: Array) -> Piece:
    """Cut the line at a sorted vector of edges. Each field has an entry for each piece."""
    parts = zip(Edge.at(edges), _FIRST_EDGE, _LAST_EDGE, strict=True)
    every = [jnp.pad(part, 1, constant_values=ends) for part, *ends in parts]
    return Piece.between(Edge(*(x[:-1] for x in every)), Edge(*(x[1:] for x in every)))


def drawn(importance: Array, uniform: Array) -> tuple[Array, Array]:
    """Draw an index in proportion to `importance`; return it and 1 over its chance.

    That weight is 0 if no index has any importance.
    """
    importance = jax.lax.stop_gradient(importance)
    totals = jnp.cumsum(importance)
    index = jnp.minimum(jnp.sum(totals <= uniform * totals[-1]), len(totals) - 1)
    return index, safe_divide(totals[-1], importance[index])


def chosen(index: Any, options: Sequence[Any]) -> Any:
    """Return `options[index]`, for a traced index into a short list of pytrees."""

    def pick(*leaves: Array) -> Array:
        result = leaves[0]
        for place, leaf in enumerate(leaves[1:], 1):
            result = jnp.where(index == place, leaf, result)
        return result

    return jax.tree.map(pick, *options)


def clearance() -> float:
    """Return a distance from a root at which rounding cannot change the margin's sign."""
    return 1e-9 if jnp.result_type(float) == jnp.float64 else 1e-4

"""Cut the line of one standard normal where margins change sign, and integrate over the pieces.

All of it works entry by entry, so on one margin or on a vector of them.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import safe_divide
from jaxqmc._math.quick_cdf import quick_cdf
from jaxqmc._tracing.derivatives import slope_only
from jaxqmc.points.normal import quick_quantile

REACH = 7.0  # Deviations. The mass beyond is 1e-12.
PROBES = (-REACH, -REACH / 3, REACH / 3, REACH)
_MOST_STEPS = 40
_MATTERS_WITHIN = 5.0

Margin = Callable[[Array], Array]


class Cut(NamedTuple):
    """One place where a margin changes sign; or -REACH if its ends have one sign.

    Attributes:
        after: Its sign to the right.
        is_root: Whether it passes through 0 there. It may instead jump, at another's root.
        is_exact: Whether the place needs no polishing.
    """

    place: Array
    after: Array
    is_root: Array
    is_exact: Array

    @staticmethod
    def estimated(probed: Any) -> "Cut":
        """From a + b exp(c y) through a margin's values at `PROBES`. For one price it is exact."""
        m0, m1, m2, m3 = jax.lax.stop_gradient(tuple(probed))
        crosses, per_step = (m0 > 0) != (m3 > 0), 1 / (m2 - m1)
        before, beyond, reach = (m1 - m0) * per_step, (m3 - m2) * per_step, -m1 * per_step
        curved = jnp.log1p((beyond - 1) * reach) / jnp.log1p(beyond - 1)
        spans = jnp.where(abs(beyond - 1) < close() ** 2, reach, curved)
        place = PROBES[1] + (PROBES[1] - PROBES[0]) * spans
        is_usable = abs(place) < REACH
        is_exact = is_usable & (abs(before * beyond - 1) < close() ** 2)
        place = jnp.where(crosses, jnp.where(is_usable, place, 0.0), -REACH)
        return Cut(place, jnp.where(m3 > 0, 1.0, -1.0), crosses, is_exact | ~crosses)

    def polished(self, margin: Margin) -> "Cut":
        """By Newton's method, within a bracket."""

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            (x, after, is_root, is_done), low, high, count = state
            value, slope = jax.lax.stop_gradient(jax.jvp(margin, (x,), (jnp.ones_like(x),)))
            is_past = after * value > 0
            low, high = jnp.where(is_past, low, x), jnp.where(is_past, x, high)
            newton = x - safe_divide(value, slope, np.inf)
            has_met = abs(newton - x) < close()
            is_inside = has_met | ((low < newton) & (newton < high))
            x = jnp.where(is_done, x, jnp.where(is_inside, newton, (low + high) / 2))
            is_root = jnp.where(is_done, is_root, has_met)
            is_done |= has_met | (high - low < close() ** 2)
            return Cut(x, after, is_root, is_done), low, high, count + 1

        def goes_on(state: tuple[Any, ...]) -> Array:
            return ~state[0].is_exact.all() & (state[3] < _MOST_STEPS)

        reach = jnp.full_like(self.place, REACH)
        return jax.lax.while_loop(goes_on, step, (self, -reach, reach, jnp.array(0)))[0]

    def moving(self, margin: Margin) -> "Cut":
        """With the first derivatives of its root, which cost nothing unless they are asked for."""
        value, slope = jax.jvp(margin, (self.place,), (jnp.ones_like(self.place),))
        factor = safe_divide(-1.0, jnp.where(self.is_root, slope, 0.0))
        move = slope_only(jnp.where(self.is_root, value, 0.0), factor)
        return self._replace(place=self.place + move)

    def side(self, is_crossed: Array, place: Array) -> Array:
        """The margin's sign at a `place` too near for its value to tell, and elsewhere 0."""
        is_near = self.is_root & (abs(place - self.place) < close())
        return jnp.where(is_near, jnp.where(is_crossed, self.after, -self.after), 0.0)

    def is_belied(self, is_crossed: Array, place: Array, margin: Array) -> Array:
        """Whether the margin at `place` has a sign that shows a root to have been missed."""
        is_wrong = (margin > 0) != (is_crossed == (self.after > 0))
        return is_wrong & (abs(place - self.place) > 8 * close()) & (abs(place) < _MATTERS_WITHIN)


class Piece(NamedTuple):
    """An interval between cuts, with the normal's mass to its left and its own."""

    low: Array
    high: Array
    below: Array
    mass: Array

    @property
    def middle(self) -> Array:
        """A place that no draw decides, as near to 0 as is safely inside."""
        low, high = jax.lax.stop_gradient((self.low, self.high))
        room = jnp.minimum((high - low) / 2, 0.5)
        return jnp.clip(0.0, low + room, high - room)

    def place_after(self, mass: Array) -> Array:
        """Where so much of its mass lies to the left. Only rounding could put that outside."""
        x = quick_quantile(self.below + mass)
        return x + jax.lax.stop_gradient(jnp.clip(x, self.low, self.high) - x)


def in_order(places: Sequence[Array]) -> tuple[list[Any], list[Any]]:
    """A few places, sorted; and each one's rank."""
    ranks = [
        sum(other <= own for other in places[:k]) + sum(other < own for other in places[k + 1 :])
        for k, own in enumerate(places)
    ]
    pairs = list(zip(ranks, places, strict=True))
    return [
        sum(jnp.where(rank == k, x, 0.0) for rank, x in pairs) for k in range(len(pairs))
    ], ranks


def pieces_between(edges: Sequence[Array]) -> list[Piece]:
    ends: Any = itertools.pairwise([-REACH, *edges, REACH])
    below: Any = itertools.pairwise([0.0, *map(quick_cdf, edges), 1.0])
    return [Piece(low, high, a, b - a) for (low, high), (a, b) in zip(ends, below, strict=True)]


def drawn(importance: Array, uniform: Array) -> tuple[Array, Array]:
    """An index in proportion to `importance`, and 1 over its chance; 0 if there is none."""
    importance = jax.lax.stop_gradient(importance)
    totals = jnp.cumsum(importance)
    index = jnp.minimum(jnp.sum(totals <= uniform * totals[-1]), len(totals) - 1)
    return index, safe_divide(totals[-1], importance[index])


def chosen(index: Any, options: Sequence[Any]) -> Any:
    """`options[index]`, for a short list of pytrees."""

    def pick(*leaves: Array) -> Array:
        result = leaves[0]
        for place, leaf in enumerate(leaves[1:], 1):
            result = jnp.where(index == place, leaf, result)
        return result

    return jax.tree.map(pick, *options)


def close() -> float:
    """Newton's next step after one this small is near the rounding."""
    return 1e-5 if jnp.result_type(float) == jnp.float64 else 2e-3

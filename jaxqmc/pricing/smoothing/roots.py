"""Where a function of one standard normal changes sign: the one root finder."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import safe_divide

_MOST_STEPS, _TRUSTED_STEPS = 40, 8
_MATTERS_WITHIN = 5.5  # Deviations. The mass beyond is 4e-8.

Margin = Callable[[Array], Array]
"""Maps places on the line to a margin's values there, entry by entry."""


class Search(NamedTuple):
    """The state of Newton's method within a bracket, for one root or for a vector of them.

    Attributes:
        has_met: Whether the last step was short, so that the margin passes through 0 there.
        last: The place that was tried last.
    """

    place: Array
    is_done: Array
    has_met: Array
    last: Array


def searched(
    margin: Margin, start: Search, limit: Any, low: Any = None, flat_below: float = -1.0
) -> Search:
    """Find where `margin` turns positive between `low` and `limit`, or else the nearer end.

    The bracket follows the margin's signs alone, so a derivative that is 0, negative or NaN costs
    only time. A margin no larger in size than `flat_below` counts as flat, as the difference
    between a capped value and its cap is on one side. The search then ends on the other side, where
    the root has its derivatives.
    """

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        old, low, high, was_newton, count = state
        x = old.place
        value, slope = jax.lax.stop_gradient(jax.jvp(margin, (x,), (jnp.ones_like(x),)))
        is_past, is_flat = value > 0, abs(value) <= flat_below
        low, high = jnp.where(is_past, low, x), jnp.where(is_past, x, high)
        rises = (slope > 0) & ~is_flat
        move = jnp.where(rises, -value / slope, jnp.where(is_past, -2, 2) * limit)
        newton = jnp.clip(x + move, -limit, limit)
        is_still = abs(newton - x) < close()
        # Newton's steps can swing to and fro across a steep part, so a long search also bisects.
        is_trusted = (count < _TRUSTED_STEPS) | (count % 2 == 1)
        is_inside = is_still | (is_trusted & (low < newton) & (newton < high))
        # A step of Newton's that has reached a flat stretch has only just passed the root.
        share = jnp.where(was_newton & is_flat, 1 / 64, 1 / 2)
        later = jnp.where(is_inside, newton, x + share * (jnp.where(is_past, low, high) - x))
        ends = is_still | (high - low < close() ** 2)
        new = Search(later.clip(-limit, limit), ends, is_still & rises, x)
        found = jax.tree.map(lambda a, b: jnp.where(old.is_done, a, b), old, new)
        return found, low, high, is_inside & rises, count + 1

    def goes_on(state: tuple[Any, ...]) -> Array:
        return ~state[0].is_done.all() & (state[-1] < _MOST_STEPS)

    outside = jnp.full_like(start.place, 1.01) * limit
    low = -outside if low is None else jnp.clip(low, -outside, limit)
    state = start, low, outside, jnp.zeros_like(start.is_done), jnp.array(0)
    return jax.lax.while_loop(goes_on, step, state)[0]


def rising_root(margin: Margin, limit: Any, after: Array | None = None) -> Array:
    """Return where `margin` turns positive within ±`limit`, with derivatives of every order.

    The search starts at 0, or at `limit` for a root that is known to lie `after` some point.
    """
    limit, after = jax.lax.stop_gradient((jnp.asarray(limit, dtype=float), after))

    def solve(margin: Margin, x: Array) -> Array:
        not_yet = jnp.array(False)
        return searched(margin, Search(x, not_yet, not_yet, x), limit, after).place

    def divide(linear: Margin, y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y * safe_divide(1.0, jnp.where(abs(slope) > 1e-12, slope, 0.0))

    root = jax.lax.custom_root(margin, jnp.zeros(()) if after is None else limit, solve, divide)
    return jnp.where(abs(root) >= limit, jnp.sign(root) * limit, root)


def shows_a_missed_root(is_surprise: Array, x: Array, distance: Array) -> Array:
    """Tell whether an unexpected sign of a margin at `x` shows that a root was missed.

    It does not if `distance`, to the nearest root, is tiny, or if `x` is too far out to matter.
    """
    return is_surprise & (abs(distance) > 8 * close()) & (abs(x) < _MATTERS_WITHIN)


def close() -> float:
    """Return the root finder's tolerance: Newton's next step would be near the rounding error."""
    return 1e-5 if jnp.result_type(float) == jnp.float64 else 2e-3

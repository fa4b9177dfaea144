"""Where a function of one standard normal changes sign."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import safe_divide

_MOST_STEPS = 40
_MATTERS_WITHIN = 5.5  # Deviations. The mass beyond is 4e-8.

Scalar = Callable[[Array], Array]


def rising_root(f: Scalar, limit: Any, after: Array | None = None) -> Array:
    """Where `f` turns positive, between -limit and limit; or else the end nearer to doing so.

    It is found by Newton's method within a bracket, and differentiated implicitly. The bracket
    follows the signs of `f` alone, so a slope that is flat, falling or NaN costs only time. The
    search starts at 0, or at `limit` for a root that is known to lie `after` some point.
    """
    limit, after = jax.lax.stop_gradient((jnp.asarray(limit, dtype=float), after))

    def solve(f: Scalar, start: Array) -> Array:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, _, count = state
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value > 0, low, x), jnp.where(value > 0, x, high)
            move = jnp.where(slope > 0, -value / slope, jnp.where(value > 0, -2, 2) * limit)
            newton = jnp.clip(x + move, -limit, limit)
            is_inside = ((low < newton) & (newton < high)) | (abs(newton - x) <= _close())
            later = jnp.where(is_inside, newton, (low + high) / 2).clip(-limit, limit)
            return later, low, high, abs(later - x), count + 1

        outside = 1.01 * limit
        low = -outside if after is None else jnp.clip(after, -outside, limit)
        state: tuple[Array, ...] = (start, low, outside, outside, jnp.array(0))
        return jax.lax.while_loop(lambda s: (s[3] > _close()) & (s[4] < _MOST_STEPS), step, state)[
            0
        ]

    def divide(linear: Scalar, y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y * safe_divide(1.0, jnp.where(abs(slope) > 1e-12, slope, 0.0))

    root = jax.lax.custom_root(f, jnp.zeros(()) if after is None else limit, solve, divide)
    return jnp.where(abs(root) >= limit, jnp.sign(root) * limit, root)


def shows_a_missed_root(is_surprise: Array, x: Array, distance: Array) -> Array:
    """Whether a sign that the roots do not predict, `distance` from the nearest, is evidence."""
    return is_surprise & (abs(distance) > 8 * _close()) & (abs(x) < _MATTERS_WITHIN)


def _close() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.4

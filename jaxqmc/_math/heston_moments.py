"""The moments of the price in Heston's model, and the powers at which they become infinite."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import log1p_ratio, reverting_span


class HestonMoments(NamedTuple):
    """The variance's five numbers. They broadcast against the last axes of the powers."""

    v0: Any
    kappa: Any
    theta: Any
    xi: Any
    rho: Any

    def logs(self, powers: Array, spans: Array) -> Array:
        """Return log E prod(growth^power), with a leading axis of periods in both arguments.

        A period's growth is that of the price over its forward, and `spans` holds the periods'
        lengths. This solves the Riccati equation backwards through the periods; xi may be 0.
        """
        size, pull = powers * (1 - powers), self.kappa - self.rho * self.xi * powers
        pull += (abs(pull) < 1e-9) * 2e-9
        root = jnp.sqrt(pull**2 + self.xi**2 * size)
        # Either root solves it. At the power 1, the principal one would cancel a negative pull.
        root = jnp.where((pull.real < 0) & (powers.imag == 0), -root, root)
        reached, limit = reverting_span(root, spans), size / (root + pull)

        def period(slope: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            """Carry the coefficient of v from the end of a period to its start."""
            speed, reached, limit = row
            area = (slope + limit) * reached
            return (slope - speed * area) / (1 - self.xi**2 * area / 2), area

        rows = ((root + pull) / 2, reached, limit)
        slope, areas = jax.lax.scan(period, jnp.zeros_like(limit[0]), rows, reverse=True)
        integrals = areas * log1p_ratio(-(self.xi**2) * areas / 2) - limit * spans
        return self.kappa * self.theta * integrals.sum(axis=0) + self.v0 * slope

    def is_infinite(self, power: Array, time: Array) -> Array:
        """Tell whether the moment of a real power outside [0, 1] has exploded by this time."""
        pull = self.kappa - self.rho * self.xi * power
        square = pull**2 + self.xi**2 * power * (1 - power)
        root = jnp.sqrt(abs(square))
        if_real = -pull * jnp.tanh(root * time / 2) > root
        return jnp.where(square < 0, root * time / 2 > jnp.arctan2(root, -pull), if_real)

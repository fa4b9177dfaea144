"""One exact step of Hull and White's short rate, in Cheyette's variables.

With the reversion a, write B(h) = (1 - exp(-a h)) / a. The short rate is today's forward rate plus
an excess x, where dx = (y - a x) dt + vol dW and y is the variance of x. A bond of the term h is
then worth exp(-B x - B^2 y / 2) times its forward price, whatever today's curve is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import dot, gauss_legendre, reverting_span, safe_sqrt

RATE_FACTORS = 2
"""The normals in one step: the first for the area under W's bridge, the second for W's move."""
_NODES, _WEIGHTS = gauss_legendre(24)  # The closed forms cancel badly where a h is small.


class RateState(NamedTuple):
    """The short rate's `excess` x, its `variance` y, and the `integral` of x from today."""

    excess: Array
    variance: Array
    integral: Array

    @staticmethod
    def today() -> "RateState":
        return RateState(*[jnp.zeros(())] * 3)

    def log_bond_ratio(self, reversion: Any, term: Array) -> Array:
        """Return the logarithm of a bond's price over its forward price."""
        span = reverting_span(reversion, term)
        return -span * (self.excess + span * self.variance / 2)

    def after(self, reversion: Any, vol: Array, dt: Array, normals: Array) -> "RateState":
        """Return the state after a step of the length `dt`, in which `vol` is constant."""
        # W moves the integral by vol times the integral of B(time left) dW.
        shares = reverting_span(reversion * dt, jnp.asarray(_NODES, float))
        mean = dot(_WEIGHTS, shares)
        spread = jnp.sqrt(dot(_WEIGHTS, (shares - mean) ** 2))
        size = vol * safe_sqrt(dt)
        noise = size * dt * (spread * normals[0] + mean * normals[1])
        convexity = (size * dt) ** 2 * (mean**2 + spread**2) / 2
        integral = noise + convexity - self.log_bond_ratio(reversion, dt)

        span = reverting_span(reversion, dt)
        decay = 1 - reversion * span
        expected = decay * (self.excess + span * self.variance) + (vol * span) ** 2 / 2
        return RateState(
            expected + size * normals[1] - reversion * noise,
            decay**2 * self.variance + vol**2 * reverting_span(2 * reversion, dt),
            self.integral + integral,
        )

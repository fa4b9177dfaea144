"""Gaussian integrals of sums of exponentials, over the region where one of them is positive."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import exp, matmul, normal_cdf
from jaxqmc.pricing.affine import Affine
from jaxqmc.pricing.smoothing.roots import rising_root

_NODES = 12
_ROOT_LIMIT = 12.0
_RETURN_LIMIT = 8.0
FAR = 40.0
"""A number of standard deviations beyond which a normal has no mass, even in float64."""


class ExponentialSum(NamedTuple):
    """The function constant + sum((gains - losses) * exp(slopes * x - slopes^2 / 2)) of x."""

    gains: Array
    losses: Array
    slopes: Array
    constant: Any

    @staticmethod
    def of(line: Affine, prices: Array, slopes: Array, compress: bool) -> "ExponentialSum":
        """Return the affine function `line` of prices * exp(slopes * x), as a sum in x.

        With `compress`, a long sum becomes 12 terms, by interpolation in the slope. That pays when
        all paths have the same slopes. The relative error is below 1e-10 while the slopes span less
        than 1.2, and about 1e-7 for a span of 2.5.
        """
        values, slopes = prices.ravel(), slopes.ravel()
        weights = line.weights.ravel() * jnp.exp(slopes**2 / 2)
        parts = jnp.stack(
            [jnp.where(weights < 0, 0.0, weights), jnp.where(weights < 0, -weights, 0.0)]
        )
        if not compress or len(slopes) <= 2 * _NODES:
            return ExponentialSum(parts[0] * values, parts[1] * values, slopes, line.constant)
        nodes, basis = _lagrange_basis(slopes)
        sums = matmul(values, (parts[:, None, :] * basis).reshape(2 * _NODES, -1).T)
        return ExponentialSum(sums[:_NODES], sums[_NODES:], nodes, line.constant)

    def signed(self, sign: Array) -> "ExponentialSum":
        """Return the sum times `sign`, which is 1 or -1."""
        gains = jnp.where(sign > 0, self.gains, self.losses)
        losses = jnp.where(sign > 0, self.losses, self.gains)
        return ExponentialSum(gains, losses, self.slopes, sign * self.constant)

    @property
    def mean(self) -> Array:
        """The sum's mean over a standard normal x."""
        return self.constant + jnp.sum(self.gains - self.losses)

    def at(self, x: Array) -> Array:
        return self.constant + jnp.sum((self.gains - self.losses) * self._growth(x))

    def log_ratio(self, x: Array) -> Array:
        """Return log(positive part / negative part): nearly linear, and of the sum's sign."""
        growth, least = self._growth(x), 1e-18
        gain = jnp.sum(self.gains * growth) + jnp.where(self.constant < 0, 0.0, self.constant)
        loss = jnp.sum(self.losses * growth) - jnp.where(self.constant < 0, self.constant, 0.0)
        return jnp.log(jnp.maximum(gain, least) / jnp.maximum(loss, least))

    def beyond(self, side: Array, start: Any) -> Array:
        """Integrate the sum against the normal density, over side * x > start."""
        tails = normal_cdf(side * self.slopes - start)
        return self.constant * normal_cdf(-start) + jnp.sum((self.gains - self.losses) * tails)

    def crossing(self) -> tuple[Array, Array]:
        """Return (side, start), such that a monotone sum is positive for side * x > start."""
        fixed, zero = jax.lax.stop_gradient(self), jnp.zeros(())
        slope = jax.jvp(fixed.log_ratio, (zero,), (zero + 1,))[1]
        mean_slope = jnp.sum((fixed.gains - fixed.losses) * fixed.slopes)
        side = jnp.where(jnp.where(slope == 0, mean_slope, slope) < 0, -1.0, 1.0)
        limit = _ROOT_LIMIT + abs(fixed.slopes).max()  # A term's mass is centred on its slope.
        root = rising_root(lambda x: self.log_ratio(side * x), limit)
        return side, jnp.where(abs(root) >= limit, jnp.sign(root) * (FAR + limit), root)

    def return_crossing(self, side: Array, start: Array) -> tuple[Array, Array]:
        """Find a second root, after `crossing` has given `side` and `start`.

        The result is (way, start), such that `crossing` has the sign wrong for way * side * x >
        start.
        """
        way = jnp.where(jax.lax.stop_gradient(self).log_ratio(side * _RETURN_LIMIT) > 0, -1.0, 1.0)
        way = jnp.where(start > _RETURN_LIMIT, -1.0, way)
        root = rising_root(
            lambda x: -way * self.log_ratio(way * side * x), _RETURN_LIMIT, way * start
        )
        is_found = (root < _RETURN_LIMIT) & (root > way * start)
        return way, jnp.where(is_found, root, 2 * FAR)

    def _growth(self, x: Array) -> Array:
        return exp(self.slopes * (x - self.slopes / 2))


def _lagrange_basis(slopes: Array) -> tuple[Array, Array]:
    """Return Chebyshev nodes around the slopes, and their Lagrange polynomials at each slope."""
    fixed = jax.lax.stop_gradient(slopes)
    centre, radius = (fixed.max() + fixed.min()) / 2, (fixed.max() - fixed.min()) / 2 + 0.01
    nodes = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    others = np.stack([np.roll(nodes, shift) for shift in range(1, _NODES)])
    basis: Any = 1 / np.prod(nodes - others, axis=0)[:, None]
    for other in others:
        basis = basis * ((slopes - centre) / radius - other[:, None])
    return centre + radius * nodes, basis

"""The loss that a fit minimises: its errors at the quotes, and the local vol's roughness."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqmc._core.checks import array_module
from jaxqmc._math.black import time_value_and_vega
from jaxqmc._math.either import dot
from jaxqmc.models.surface.dupire import Layout, Market
from jaxqmc.models.surface.forward_equation import Equation

_CLOSE = 2e-3  # A miss in vol counts as its square up to here, and then only as its size.
# The costs of a log vol's curvature, slope and height; and a factor on its ends' height.
_BENDING, _TILTING, _STRAYING, _ENDS = 6e-5, 0.07, 4e-4, 30
_NOISE = 2e-5  # Of the equation's solution, over the deviation: quotes worth less count for little.


class Quotes(NamedTuple):
    """One asset's inputs to a fit. `is_quoted` is False in the gaps of the table of vols."""

    market: Market
    strikes: Array
    is_quoted: Array
    smoothing: Any = 1.0

    @property
    def layout(self) -> Layout:
        return Layout.of(self.market, self.strikes, self.is_quoted)

    @property
    def knots(self) -> int:
        return min(max(self.strikes.shape[-1] + 6, 10), 24)


class Roughness(NamedTuple):
    """The penalty on the log vol's curvature, slope and distance from its typical level.

    Attributes:
        typical: Each expiry's typical log vol, shape (expiries, 1).
        of_differences: The weights on a spline's squared first and second differences.
        of_spikes: The weights on each knot's (cosh(2 height) - 1)^2. A spike of vol is cheap in
            logarithms, but only very short time steps can follow it.
        of_heights: The weight on each squared height.
    """

    typical: Array
    of_differences: Array
    of_spikes: Array
    of_heights: Array

    @staticmethod
    def of(quotes: Quotes, layout: Layout) -> "Roughness":
        xp, expiries, knots = array_module(quotes), quotes.market.expiries, quotes.knots
        ends = layout.warped(xp.stack([layout.low, layout.high], axis=1))
        spacing = xp.diff(ends) / (knots - 3)
        # Slopes make pathwise Greeks noisy, by how long and how often a path meets them.
        visits = 0.02 + 1 / (1 + (ends[:, :1] + spacing * (np.arange(knots - 1) - 0.5)) ** 4 / 2)
        shares = xp.diff(expiries, prepend=0.0) / expiries
        tilts = _TILTING * shares[:, None] * visits / spacing
        bends = _BENDING * np.ones(knots - 2) / spacing**3
        # The ends hold for all prices beyond, where no quote checks them.
        is_end = 1.0 * (np.arange(knots) < 3)
        beyond = _ENDS * (is_end * visits[:, :1] + is_end[::-1] * visits[:, -1:])
        weights = xp.hstack([tilts, bends]), _STRAYING * (spacing + beyond), _STRAYING / 10
        return Roughness(xp.log(layout.vols)[:, None], *(quotes.smoothing * x for x in weights))

    def value(self, splines: Array) -> Array:
        xp, heights = array_module(self, splines), splines - self.typical
        differences = xp.hstack([xp.diff(splines), xp.diff(splines, 2)])
        strays = self.of_spikes * (xp.cosh(2 * heights) - 1) ** 2 + self.of_heights * heights**2
        return xp.sum(self.of_differences * differences**2) + strays.sum()

    def gradient(self, splines: Array) -> Array:
        """Return the gradient in the flattened splines."""
        xp, heights = array_module(self, splines), splines - self.typical
        stencils = _stencils(splines.shape[1])
        bending = dot(self.of_differences * dot(splines, stencils, xp), stencils.T, xp)
        spikes = 2 * self.of_spikes * (xp.cosh(2 * heights) - 1) * xp.sinh(2 * heights)
        return 2 * (bending + spikes + self.of_heights * heights).ravel()

    def hessian(self, splines: Array) -> Array:
        """Return the Hessian in the flattened splines, which has a block for each expiry."""
        xp, (count, knots) = array_module(self, splines), splines.shape
        cosh, stencils = xp.cosh(2 * (splines - self.typical)), _stencils(knots)
        own = 4 * self.of_spikes * (cosh - 1) * (2 * cosh + 1) + self.of_heights
        blocks = dot(self.of_differences[:, None] * stencils, stencils.T, xp)
        blocks = 2 * (blocks + own[:, None] * np.eye(knots))
        return (blocks[:, :, None] * np.eye(count)[:, None, :, None]).reshape(splines.size, -1)


@functools.cache
def _stencils(knots: int) -> np.ndarray:
    """Return the matrix that takes a row of coefficients to its first and second differences."""
    return np.hstack([np.diff(np.eye(knots)), np.diff(np.eye(knots), 2)])


class Loss(NamedTuple):
    """The pseudo-Huber loss of the errors at the quotes, plus the roughness, given the splines.

    Attributes:
        noise: The time value below which the equation's solution means little.
        aims: The quotes' time values, plus that noise.
        gains: What turns the log of a ratio of time values into a miss in vol, in units of
            `_CLOSE`; 0 in the gaps.
    """

    equation: Equation
    roughness: Roughness
    noise: Array
    aims: Array
    gains: Array

    @staticmethod
    def of(quotes: Quotes) -> "Loss":
        (market, strikes, is_quoted, _), layout, xp = quotes, quotes.layout, array_module(quotes)
        equation = Equation.of(layout, quotes.knots, market.expiries, market.heights(strikes))
        roots = xp.sqrt(market.expiries)[:, None]
        moneyness, unit = market.blacks_terms(strikes)
        value, vega = time_value_and_vega(moneyness, market.vols * roots, xp)
        noise = _NOISE * layout.deviations[:, None]
        aims = unit * value + noise
        gains = is_quoted * aims / (roots * (unit * vega + 40 * _NOISE) * _CLOSE)
        return Loss(equation, Roughness.of(quotes, layout), noise, aims, gains)

    def value(self, splines: Array) -> Array:
        return self.value_given(self.misses(splines), splines)

    def value_given(self, misses: Array, splines: Array) -> Array:
        return (misses**2 / (1 + (1 + misses**2) ** 0.5)).sum() + self.roughness.value(splines)

    def misses(self, splines: Array) -> Array:
        """Return roughly the fitted vols less the quotes, flattened."""
        xp, found = array_module(self, splines), self.equation.time_values(splines) + self.noise
        return (self.gains * xp.log(xp.maximum(found, self.noise / 2) / self.aims)).ravel()

    def derivatives(self, splines: Array, misses: Array, caution: Any) -> tuple[Array, Array]:
        """Return the gradient and the Gauss-Newton Hessian, in the flattened splines.

        With a `caution` of 1 the Hessian is that of reweighted least squares, which takes short
        steps, and with 0 it is the loss's own.
        """
        xp, (values, rates) = array_module(self, splines), self.equation.with_derivatives(splines)
        found, floor = values + self.noise, self.noise / 2
        rates *= self.gains * (found > floor) / xp.maximum(found, floor)
        jacobian, softness = rates.reshape(splines.size, -1), (1 + misses**2) ** -0.5
        weighted = jacobian * (softness**3 + caution * (softness - softness**3))
        gradient = dot(jacobian, misses * softness, xp) + self.roughness.gradient(splines)
        return gradient, dot(weighted, jacobian.T, xp) + self.roughness.hessian(splines)

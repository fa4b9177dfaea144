"""The option prices that a local vol gives, by Dupire's forward equation, and their derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqmc._core.checks import array_module
from jaxqmc._math.either import dot, scan, tridiagonal_solver
from jaxqmc.models.surface.dupire import Layout

_NODES = 321
_MIDDLE = _NODES // 2

# exp(L) is a short Chebyshev series in the resolvent (1 - L / _POLE)^-1, whatever L's size.
_POLE = 11.0
_SERIES: Any = np.polynomial.chebyshev.chebinterpolate(
    lambda u: np.exp(_POLE * (u - 1) / (u + 1)), 16
)
_SERIES /= _SERIES.sum()
_TERMS = len(_SERIES) - 1


class Equation(NamedTuple):
    """The equation on a grid in y, which is fine near the money. The values at its ends are 0.

    Attributes:
        basis: Each spline's value on each inner node, shape (expiries, inner nodes, knots).
        weights: What a variance of 1 adds up to over each period, shape (expiries, inner nodes).
        gaps: The distances between the nodes, in X.
        places: Where each quote lies among the nodes, shape (expiries, strikes).
    """

    basis: Array
    weights: Array
    gaps: Array
    places: Array

    @staticmethod
    def of(layout: Layout, knots: int, expiries: Array, heights: Array) -> "Equation":
        xp = array_module(layout)
        core, widest = layout.deviations[0], xp.maximum(layout.deviations, -layout.low / 3).max()
        span = xp.arcsinh(widest * (6.5 + widest / 2) / core)
        y = core * xp.sinh(span * np.linspace(-1, 1, _NODES))
        gaps = xp.exp(y[:-1]) * xp.expm1(xp.diff(y))
        weights = xp.exp(2 * y[1:-1]) / (gaps[:-1] + gaps[1:]) / _POLE
        weights = xp.outer(xp.diff(expiries, prepend=0.0), weights)
        places = ((xp.arcsinh(heights / core) / span + 1) * _MIDDLE).clip(0, _NODES - 1)
        return Equation(layout.basis(knots, y[None, 1:-1]), weights, gaps, places)

    def time_values(self, splines: Array) -> Array:
        """Return E(X - x)+ - (1 - x)+ at each quote's x, shape (expiries, strikes)."""
        return self._solved(splines, False)[:, 0]

    def with_derivatives(self, splines: Array) -> tuple[Array, Array]:
        """Return the time values, and their derivatives: (flattened splines, expiries, strikes).

        They solve the same equation, with a source where the spline that is moved is not 0.
        """
        found = self._solved(splines, True)
        return found[:, 0], found[:, 1:].swapaxes(0, 1)

    def _solved(self, splines: Array, is_differentiated: bool) -> Array:
        xp, count = array_module(self, splines), len(splines)
        flows = xp.exp(2 * dot(self.basis, splines[..., None], xp)[..., 0]) * self.weights
        is_kink = np.arange(1, _NODES - 1) == _MIDDLE

        def period(state: Any, row: tuple[Any, ...]) -> tuple[Any, Array]:
            (values, tangents), (index, flow, basis) = state, row
            evolved = self._evolution(flow, xp)
            values, rises = evolved(values, lambda _: is_kink * flow, np.zeros(_TERMS))
            if not is_differentiated:
                return (values, None), values[None]
            # Later splines have had no effect yet, which only a loop on the host can make use of.
            begun = index + 1 if xp is np else count
            pushes = 2 * (xp.arange(begun) == index)[:, None, None] * basis.T[None]
            moved, _ = evolved(tangents[:begun], lambda rise: pushes * rise, rises, keeps=False)
            tangents = xp.concatenate([moved, tangents[begun:]])
            return (values, tangents), xp.vstack([values, tangents.reshape(splines.size, -1)])

        tangents = xp.zeros((*splines.shape, _NODES - 2)) if is_differentiated else None
        rows = np.arange(count), flows, self.basis
        found = scan(period, (xp.zeros(_NODES - 2), tangents), rows, xp)[1]
        return _interpolated(found, self.places, xp)

    def _evolution(self, flow: Array, xp: Any) -> Callable[..., tuple[Array, Any]]:
        """Return a function that carries values over one period, with a source in each term.

        If it `keeps` them, it also gives how far each term's resolvent raised the values.
        """
        inertia, links = 1 / flow, 1 / self.gaps
        solve = tridiagonal_solver(inertia + links[:-1] + links[1:], -links[1:-1], xp)

        def evolved(values: Array, source: Callable, rows: Any, keeps: bool = True) -> Any:
            def term(sums: Any, row: Any) -> tuple[tuple, Any]:
                (before, last, total), (coefficient, factor, own) = sums, row
                rise = solve(inertia * (last + source(own))) - last
                latest = factor * (2 * rise + last) - (factor - 1) * before
                return (last, latest, total + coefficient * latest), rise if keeps else None

            terms = _SERIES[1:], np.minimum(np.arange(1.0, _TERMS + 1), 2), rows
            sums, rises = scan(term, (values, values, float(_SERIES[0]) * values), terms, xp)
            return sums[2], rises

        return evolved


def _interpolated(inner: Array, places: Array, xp: Any) -> Array:
    """Interpolate by a cubic through four nodes, all on one side of the central kink.

    The shapes are (expiries, rows, inner nodes) and (expiries, strikes).
    """
    places = places[:, None]
    first = places.astype(np.int32) - 1
    first = xp.where(places < _MIDDLE, first.clip(0, _MIDDLE - 3), first.clip(_MIDDLE, _NODES - 4))
    end = xp.zeros_like(inner[..., :1])
    values = xp.concatenate([end, inner, end], axis=-1)
    a, b, c, d = (xp.take_along_axis(values, first + k, axis=-1) for k in range(4))
    u = places - first
    return a + u * (b - a + (u - 1) / 2 * (c - 2 * b + a + (u - 2) / 3 * (d - 3 * (c - b) - a)))

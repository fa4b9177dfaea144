"""A local vol as splines, and the prices that it gives, by Dupire's forward equation.

All is in terms of X, the price with its cash dividends put back, over its forward. X starts at 1
and has no drift. Its local vol is constant in time from one expiry to the next. In y = log X it is
the exponential of a cubic spline, and flat outside the quotes. So whatever the splines are, the
variance is positive and the prices have no arbitrage.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import expm1_ratio, matmul, safe_sqrt
from jaxqmc.models.displaced import MOST_SKEW

_CELLS, _SPARE_CELLS = 128, 16  # A table's cells, in each of which a spline is taken as linear.
_NODES = 321
_REACH, _MARGIN, _CORE = 4.5, 0.4, 2.0  # In deviations: of quotes, past them, and of even knots.

# exp(L) is a short Chebyshev series in the resolvent (1 - L / _POLE)^-1, whatever L's size.
_POLE = 11.0
_SERIES: Any = np.polynomial.chebyshev.chebinterpolate(
    lambda u: np.exp(_POLE * (u - 1) / (u + 1)), 16
)
_SERIES /= _SERIES.sum()


class Market(NamedTuple):
    """The numbers that a fit depends on. The first three have the shape (expiries,).

    Attributes:
        expiries: In years from today.
        forwards: The forwards, before any cash dividend.
        shifts: How far cash dividends lower each forward.
        vols: Shape (expiries, strikes), with any positive number in the gaps.
    """

    expiries: Array
    forwards: Array
    shifts: Array
    vols: Array

    def heights(self, strikes: Array) -> Array:
        """Return the y at which the price equals each strike, shape (expiries, strikes)."""
        return jnp.log((jnp.atleast_2d(strikes) + self.shifts[:, None]) / self.forwards[:, None])


class Layout(NamedTuple):
    """For each expiry, the vol and total vol near the money, and its spline's range in y."""

    vols: Array
    deviations: Array
    low: Array
    high: Array

    @staticmethod
    def of(market: Market, strikes: Array, is_quoted: Array) -> "Layout":
        y, roots = market.heights(strikes), jnp.sqrt(market.expiries)
        own = market.vols * roots[:, None]
        weights = is_quoted / (1 + (y / own) ** 2) ** 2
        everywhere = jnp.sum(weights * market.vols) / weights.sum()
        vols = ((weights * market.vols).sum(axis=1) + 1e-6 * everywhere) / (
            weights.sum(axis=1) + 1e-6
        )
        reached = jnp.where(is_quoted, jnp.clip(y, -_REACH * own, _REACH * own), 0.0)
        margin = _MARGIN * vols * roots
        return Layout(
            vols, vols * roots, reached.min(axis=1) - margin, reached.max(axis=1) + margin
        )

    def warped(self, y: Array) -> Array:
        """Map y to the coordinate in which the knots are evenly spaced.

        It counts standard deviations near the money, and grows more slowly far from it.
        """
        return _CORE * jnp.arcsinh(y / (_CORE * self.deviations[:, None]))

    def vols_at(self, splines: Array, y: Array) -> Array:
        """Evaluate the local vol at a row of y for each expiry.

        `splines` holds the coefficients of the log vol, shape (expiries, knots).
        """
        knots, (low, high) = splines.shape[1], (self.warped(x[:, None]) for x in self[2:])
        places = 1 + (knots - 3) * jnp.clip((self.warped(y) - low) / (high - low), 0, 1)
        gaps = abs(places[..., None] - np.arange(knots)[None, None])
        basis = (jnp.maximum(2 - gaps, 0) ** 3 - 4 * jnp.maximum(1 - gaps, 0) ** 3) / 6
        return jnp.exp(matmul(basis, splines[..., None])[..., 0])

    def table(self, splines: Array) -> "Table":
        """Tabulate the local vol, with flat stretches at both ends into which a step can reach."""
        density = _CELLS / (self.high - self.low)
        low = self.low - _SPARE_CELLS / density
        y = low[:, None] + np.arange(_CELLS + 2 * _SPARE_CELLS + 1)[None] / density[:, None]
        return Table(self.vols_at(splines, y), low, density)


class Table(NamedTuple):
    """Functions of y, one to a row, at `density` points a unit from `low` on; flat outside."""

    values: Array
    low: Array
    density: Array

    def rows(self, indices: Array) -> "Table":
        return Table(*(part[indices] for part in self))


def law_at(row: Table, y: Array) -> tuple[Array, Array]:
    """Interpolate the displaced step's v and c at `y`, from one row of `step_laws`."""
    cells = row.values.shape[1]
    place = jnp.clip((y - row.low) * row.density, 0, cells)
    cell = jnp.minimum(jax.lax.stop_gradient(place).astype(jnp.int32), cells - 1)
    # Four plain look-ups fuse with the step, where one of four numbers would not.
    v, c, v_rise, c_rise = (
        x.at[cell].get(mode="clip", wrap_negative_indices=False) for x in row.values
    )
    return v + (place - cell) * v_rise, c + (place - cell) * c_rise


def step_laws(vols: Table, durations: Array) -> Table:
    """Tabulate the v and c of a displaced step, for each row of `vols` and its duration.

    A path passes quickly through a narrow spike of vol, so it is one over the variance that is
    averaged over a step's reach. A factor in the vol's slope then makes the variance right to
    second order.
    """
    rates, density = vols.values**2, vols.density[:, None]
    # The mean of a heat equation's solution over the step, as two resolvents.
    share = 1 - 0.5**0.5
    flow = share * (rates[:, 1:] + rates[:, :-1]) / 4 * durations[:, None] * density**2
    down, up = (jnp.pad(x, [(0, 0), (1, 1)]) for x in (flow[:, :-1], flow[:, 1:]))  # Ends stay.

    def resolved(x: Array) -> Array:
        return jax.lax.linalg.tridiagonal_solve(-down, 1 + down + up, -up, x[..., None])[..., 0]

    slowness = resolved(share / rates + (1 - share) * resolved(1 / rates))
    spread = safe_sqrt(durations)[:, None] * jax.lax.rsqrt(slowness)
    slope = jnp.pad((spread[:, 2:] - spread[:, :-2]) * density / 2, [(0, 0), (1, 1)])
    slope = slope.clip(-MOST_SKEW, MOST_SKEW)
    broad = resolved(resolved(slope))
    spread *= 1 + broad * (broad / 2 + 0.75 * spread)
    c = spread + slope
    v = spread * jnp.sqrt(expm1_ratio(spread**2) / expm1_ratio(c**2))
    return vols._replace(values=jnp.stack([v[:, :-1], c[:, :-1], jnp.diff(v), jnp.diff(c)], axis=1))


def time_values(layout: Layout, splines: Array, durations: Array, heights: Array) -> Array:
    """Return E(X - x)+ - (1 - x)+ at x = e^heights, by solving Dupire's forward equation.

    The shape is (expiries, strikes), and `durations` are the times between the expiries.
    """
    core, widest = layout.deviations[0], jnp.maximum(layout.deviations, -layout.low / 3).max()
    span = jnp.arcsinh(widest * (6.5 + widest / 2) / core)
    y = core * jnp.sinh(span * np.linspace(-1, 1, _NODES))
    gaps = jnp.exp(y[:-1]) * jnp.expm1(jnp.diff(y))
    weights = jnp.exp(2 * y[1:-1]) / (gaps[:-1] + gaps[1:]) / _POLE
    kink = np.arange(_NODES) == _NODES // 2

    def period(values: Array, flow: Array) -> tuple[Array, Array]:
        down, up, source = (jnp.pad(x, 1) for x in (flow / gaps[:-1], flow / gaps[1:], flow))

        def shifted(values: Array) -> Array:
            known = (values + kink * source)[:, None]
            return (
                2 * jax.lax.linalg.tridiagonal_solve(-down, 1 + down + up, -up, known)[:, 0]
                - values
            )

        def term(sums: Any, row: Any) -> tuple[tuple, None]:
            (before, last, total), (coefficient, factor) = sums, row
            latest = factor * shifted(last) - (factor - 1) * before
            return (last, latest, total + coefficient * latest), None

        rows = _SERIES[1:], np.minimum(np.arange(1.0, len(_SERIES)), 2)
        return (jax.lax.scan(term, (values, values, float(_SERIES[0]) * values), rows)[0][2],) * 2

    flows = layout.vols_at(splines, y[None, 1:-1]) ** 2 * durations[:, None] * weights[None]
    values = jax.lax.scan(period, jnp.zeros(_NODES), flows)[1]
    places = (jnp.arcsinh(heights / core) / span + 1) * (_NODES // 2)
    return _interpolated(values, places.clip(0, _NODES - 1))


def _interpolated(values: Array, places: Array) -> Array:
    """Interpolate each row by a cubic through four nodes, all on one side of the central kink."""
    middle, first = _NODES // 2, jax.lax.stop_gradient(places).astype(jnp.int32) - 1
    first = jnp.where(places < middle, first.clip(0, middle - 3), first.clip(middle, _NODES - 4))
    a, b, c, d = (jnp.take_along_axis(values, first + k, axis=1) for k in range(4))
    u = places - first
    return a + u * (b - a + (u - 1) / 2 * (c - 2 * b + a + (u - 2) / 3 * (d - 3 * (c - b) - a)))

"""A local vol as splines, and as the tables that a path's steps read.

All is in terms of X, the price with its cash dividends put back, over its forward. X starts at 1
and has no drift. Its local vol is constant in time from one expiry to the next. In y = log X it is
the exponential of a cubic spline, and flat outside the quotes. So whatever the splines are, the
variance is positive and the prices have no arbitrage.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import array_module
from jaxqmc._math.either import dot
from jaxqmc._math.numerics import expm1_ratio, safe_sqrt
from jaxqmc.models.displaced import MOST_SKEW

_CELLS, _SPARE_CELLS = 128, 16  # A table's cells, in each of which a spline is taken as linear.
_REACH, _MARGIN, _CORE = 4.5, 0.4, 2.0  # In deviations: of quotes, past them, and of even knots.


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
        xp = array_module(self, strikes)
        return xp.log((xp.atleast_2d(strikes) + self.shifts[:, None]) / self.forwards[:, None])

    def blacks_terms(self, strikes: Array) -> tuple[Array, Array]:
        """Return each quote's -|log(F / K)|, and sqrt(F K) in units of X, for Black's formula."""
        xp, forwards = array_module(self, strikes), (self.forwards - self.shifts)[:, None]
        return -abs(xp.log(forwards / strikes)), xp.sqrt(forwards * strikes) / self.forwards[
            :, None
        ]


class Layout(NamedTuple):
    """For each expiry, the vol and total vol near the money, and its spline's range in y."""

    vols: Array
    deviations: Array
    low: Array
    high: Array

    @staticmethod
    def of(market: Market, strikes: Array, is_quoted: Array) -> "Layout":
        xp = array_module(market, strikes, is_quoted)
        y, roots = market.heights(strikes), xp.sqrt(market.expiries)
        own = market.vols * roots[:, None]
        weights = is_quoted / (1 + (y / own) ** 2) ** 2
        everywhere = xp.sum(weights * market.vols) / weights.sum()
        vols = ((weights * market.vols).sum(axis=1) + 1e-6 * everywhere) / (
            weights.sum(axis=1) + 1e-6
        )
        reached = xp.where(is_quoted, xp.clip(y, -_REACH * own, _REACH * own), 0.0)
        margin = _MARGIN * vols * roots
        return Layout(
            vols, vols * roots, reached.min(axis=1) - margin, reached.max(axis=1) + margin
        )

    def warped(self, y: Array) -> Array:
        """Map y to the coordinate in which the knots are evenly spaced.

        It counts standard deviations near the money, and grows more slowly far from it.
        """
        return _CORE * array_module(self, y).arcsinh(y / (_CORE * self.deviations[:, None]))

    def vols_at(self, splines: Array, y: Array) -> Array:
        """Evaluate the local vol at a row of y for each expiry.

        `splines` holds the coefficients of the log vol, shape (expiries, knots).
        """
        xp = array_module(self, splines, y)
        return xp.exp(dot(self.basis(splines.shape[1], y), splines[..., None], xp)[..., 0])

    def basis(self, knots: int, y: Array) -> Array:
        """Evaluate each knot's B-spline at a row of y for each expiry, along a new last axis."""
        xp, (low, high) = array_module(self, y), (self.warped(x[:, None]) for x in self[2:])
        places = 1 + (knots - 3) * xp.clip((self.warped(y) - low) / (high - low), 0, 1)
        gaps = abs(places[..., None] - np.arange(knots)[None, None])
        return (xp.maximum(2 - gaps, 0) ** 3 - 4 * xp.maximum(1 - gaps, 0) ** 3) / 6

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

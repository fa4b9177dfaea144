"""The nodes on which a leverage function is calibrated, and how a table on them is read.

The price appears as y = log X, where X is the price with its cash dividends put back, over its
forward. The nodes in y spread out with the total vol, and the time steps grow with the time, so one
mesh resolves a day as well as a decade. No trade's maturity enters the calibration.

The variance appears as u = v / E v. That starts at 1 and keeps the mean 1, so it has no drift that
the mesh must resolve, however small the vol of variance is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import array_module
from jaxqmc._math.numerics import from_zero, stored

HORIZON = 50.0
"""The years that a calibration covers."""

# The times are a power of evenly spaced numbers, of which the first few are skipped.
_STEPS, _SKIPPED, _POWER = 180, 15, 5
_UNIT = HORIZON / ((_STEPS + _SKIPPED) ** _POWER - _SKIPPED**_POWER)
HEAD_START = _UNIT * _SKIPPED**_POWER
"""The density starts as if the price had diffused for these years, which is about an hour."""

# In total vols, the nodes in y are _CORE x / sqrt(1 - x^2), for x evenly spaced up to _EDGE.
_CELLS, _CORE, _EDGE = 96, 4.0, 0.96
_RATIOS, _BELOW_ONE = 40, 16  # The cells in u, and how many of them lie below 1.
_LEAST_VOL = 1e-3


class Mesh(NamedTuple):
    """The nodes in time, in y and in u. Derivatives hold them fixed.

    Attributes:
        times: Years from today, shape (steps + 1,).
        is_expiry: 1 for a time that has been moved onto a quoted expiry, and otherwise 0.
        widths: The total vol near the money at each time, which is the unit of the nodes in y.
        scores: The nodes in y, in that unit.
        ratios: The nodes in u. The first is 0, and one is 1.
    """

    times: Array
    is_expiry: Array
    widths: Array
    scores: Array
    ratios: Array

    @staticmethod
    def of(expiries: Array, variances: Callable[[Array], Array], most_ratio: Array) -> "Mesh":
        """Lay the nodes out. `variances` maps times to each step's variance at the money."""
        numbers = np.arange(_STEPS + 1)
        nearest = jnp.round(((expiries + HEAD_START) / _UNIT) ** (1 / _POWER)) - _SKIPPED
        hits = (nearest[None] == numbers[:, None]) & (numbers[:, None] > 0)
        moved = jnp.max(hits * expiries[None], axis=1, initial=0.0)
        plain = _UNIT * ((numbers + _SKIPPED) ** _POWER - _SKIPPED**_POWER)
        times = jnp.where(moved > 0, moved, plain)
        steps = jnp.fmax(variances(times), _LEAST_VOL**2 * jnp.diff(times))
        widths = jnp.sqrt(steps[0] * HEAD_START / times[1] + from_zero(steps))
        stretch = jnp.log(most_ratio) / (2 * (_RATIOS - _BELOW_ONE))
        roots = jnp.sinh(stretch * np.arange(_RATIOS + 1))
        ratios = (roots / roots[_BELOW_ONE]) ** 2
        mesh = Mesh(times, 1.0 * (moved > 0), widths, _scores(_CELLS), ratios)
        return jax.lax.stop_gradient(mesh)

    def halved(self) -> "Mesh":
        """Return the mesh with every step and every cell cut in two."""

        def halved(nodes: Array) -> Array:
            xp = array_module(nodes)
            pairs = xp.stack([nodes[:-1], (nodes[:-1] + nodes[1:]) / 2], axis=1)
            return xp.append(pairs.ravel(), nodes[-1])

        times, is_expiry, scores = halved(self.times), halved(self.is_expiry), _scores(2 * _CELLS)
        widths, ratios = halved(self.widths**2) ** 0.5, halved(self.ratios**0.5) ** 2
        return Mesh(times, is_expiry, widths, scores, ratios)

    def dates(self, today: Any) -> Array:
        """Return the nodes' times once today has moved on. The quoted expiries stay put."""
        return self.times + today * (1 - self.is_expiry)

    @property
    def middle_widths(self) -> Array:
        """The width for each step at which a flat vol leaves the density of y / width as it is."""
        xp, rises = array_module(self), self.widths[1:] / self.widths[:-1] - 1
        rises = xp.maximum(rises, 1e-6)
        return self.widths[:-1] * xp.sqrt(rises * (1 + rises / 2) / xp.log1p(rises))


class Table(NamedTuple):
    """A function of the time and of y, with `values` of shape (times, nodes in y).

    It is linear between the nodes, and flat beyond them.
    """

    times: Array
    widths: Array
    values: Array

    def at(self, t: Any, y: Array) -> tuple[Array, Array]:
        """Return the function and its slope in y, at one time `t`.

        The slope is interpolated too, so that a step which uses it has no jumps.
        """
        xp, cells = array_module(self, t, y), self.values.shape[1] - 1
        row = xp.sum(t > self.times[1:-1])
        share = xp.clip((t - self.times[row]) / (self.times[row + 1] - self.times[row]), 0, 1)
        values, variance = (
            (1 - share) * x[row] + share * x[row + 1] for x in (self.values, self.widths**2)
        )
        scores = _scores(cells)
        slopes = xp.pad((values[2:] - values[:-2]) / (scores[2:] - scores[:-2]), 1)
        rows = [(x, xp.diff(x)) for x in (values, slopes / xp.sqrt(variance))]
        core = _CORE**2 * variance
        # Without this, XLA would work the rows out again for each path that reads them.
        if xp is jnp:
            rows, core = stored((rows, core))
        x = y * xp.sqrt(1 / (y**2 + core))  # XLA may not vectorise 1 / sqrt(x).
        place = xp.clip((x / _EDGE + 1) * (cells / 2), 0, cells)
        cell = xp.clip(place.astype(np.int32), 0, cells - 1)

        def entry(row: Any) -> Array:
            return row[cell] if xp is np else row.at[cell].get(**_IN_RANGE)

        value, slope = (entry(row) + (place - cell) * entry(rises) for row, rises in rows)
        return value, slope


_IN_RANGE = {"mode": "clip", "wrap_negative_indices": False}


def _scores(cells: int) -> Any:
    x = np.linspace(-_EDGE, _EDGE, cells + 1)
    return _CORE * x / np.sqrt(1 - x**2)

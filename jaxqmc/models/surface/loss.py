"""The loss that a fit minimises: its errors at the quotes, and the local vol's roughness."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.black import time_value_and_vega
from jaxqmc.models.surface.dupire import Layout, Market, time_values

_CLOSE = 2e-3  # A miss in vol counts as its square up to here, and then only as its size.
# The costs of a log vol's curvature, slope and height; and a factor on its ends' height.
_BENDING, _TILTING, _STRAYING, _ENDS = 6e-5, 0.07, 4e-4, 30
NOISE = 2e-5  # Of the equation's solution, over the deviation: quotes worth less count for little.


class Quotes(NamedTuple):
    """One asset's inputs to a fit. `is_quoted` is False in the gaps of the table of vols."""

    market: Market
    strikes: Array
    is_quoted: Array
    smoothing: Any = 1.0

    @property
    def layout(self) -> Layout:
        return Layout.of(self.market, self.strikes, self.is_quoted)


def misses_of(splines: Array, quotes: Quotes) -> Array:
    """Return roughly the fitted vols less the quotes, in units of `_CLOSE`; 0 in the gaps."""
    (market, strikes, is_quoted, _), layout = quotes, quotes.layout
    durations = jnp.diff(market.expiries, prepend=0.0)
    found = time_values(layout, splines, durations, market.heights(strikes))
    roots, forwards = jnp.sqrt(market.expiries)[:, None], (market.forwards - market.shifts)[:, None]
    value, vega = time_value_and_vega(-abs(jnp.log(forwards / strikes)), market.vols * roots)
    unit = jnp.sqrt(forwards * strikes) / market.forwards[:, None]
    noise = NOISE * layout.deviations[:, None]
    value = unit * value + noise
    ratio = jnp.maximum(found + noise, noise / 2) / value
    misses = jnp.log(ratio) * value / (roots * (unit * vega + 40 * NOISE))
    return jnp.where(is_quoted, misses / _CLOSE, 0.0).ravel()


def roughness(splines: Array, quotes: Quotes) -> Array:
    """Return the penalty on the log vol's curvature, slope and distance from its typical level."""
    layout, expiries, knots = quotes.layout, quotes.market.expiries, splines.shape[1]
    ends = layout.warped(jnp.stack([layout.low, layout.high], axis=1))
    spacing = jnp.diff(ends) / (knots - 3)
    bends = jnp.diff(splines, 2) ** 2 / spacing**3
    # Slopes make pathwise Greeks noisy, by how long and how often a path meets them.
    visits = 0.02 + 1 / (1 + (ends[:, :1] + spacing * (np.arange(knots - 1) - 0.5)) ** 4 / 2)
    shares = jnp.diff(expiries, prepend=0.0) / expiries
    tilts = shares[:, None] * visits * jnp.diff(splines) ** 2 / spacing
    # A spike of vol is cheap in logarithms, but only very short time steps can follow it.
    heights = splines - jnp.log(layout.vols)[:, None]
    excess = (jnp.cosh(2 * heights) - 1) ** 2
    # The ends hold for all prices beyond, where no quote checks them.
    beyond = (excess[:, :3] * visits[:, :1] + excess[:, -3:] * visits[:, -1:]) * _ENDS
    strays = jnp.sum(excess * spacing + heights**2 / 10) + beyond.sum()
    costs = _BENDING * bends.sum() + _TILTING * tilts.sum() + _STRAYING * strays
    return quotes.smoothing * costs


def loss(splines: Array, quotes: Quotes) -> Array:
    """Return the pseudo-Huber loss of the errors at the quotes, plus the roughness penalty."""
    misses = misses_of(splines, quotes)
    return jnp.sum(misses**2 / (1 + jnp.sqrt(1 + misses**2))) + roughness(splines, quotes)

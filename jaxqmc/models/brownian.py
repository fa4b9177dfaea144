"""Find the Brownian motion of each price in a user's model, by taking very short steps.

A model that is built on another correlates those Brownian motions. It takes each to be one fixed
mix of a step's normals, so the mix is also probed at a few later states, to see that it stays.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.programs import run_now_if_known
from jaxqmc._math.numerics import broadcasting, matmul, safe_divide, safe_sqrt
from jaxqmc._timeline.grid import Grid
from jaxqmc._timeline.path import Timeline

_INSTANT = 1e-4  # In years.
_STARTS = np.array([0.0, 0.1, 0.1, 0.5, 0.5, 2.0, 2.0])
_SLACK = 0.02
_ROUNDINGS = 300  # A move of fewer units in the last place shows no direction.


class Probed(NamedTuple):
    """What the probes of a model show.

    Attributes:
        is_steady: For each asset, whether its mix of the normals is the same at all the states.
        has_own_normals: Whether the last normals move nothing that does not move as a price does.
    """

    is_steady: Any
    has_own_normals: Any


def probed(model: Any) -> Probed:
    return run_now_if_known(_probed, model)


def probed_loadings(model: Any) -> Array:
    """Return each price's direction among today's normals, of shape (assets, factors)."""
    return _directions(model, 0.0, jnp.zeros(model.factors))[: model.assets]


@broadcasting
def _probed(model: Any) -> Probed:
    model, assets = jax.lax.stop_gradient(model), model.assets
    drawn = np.sin(np.outer(np.arange(len(_STARTS)), 2.0 + 2.4 * np.arange(model.factors)))
    found = jnp.nan_to_num(jax.vmap(_directions, (None, 0, 0))(model, _STARTS, drawn))
    prices, hidden = found[:, :assets], found[:, assets:]
    is_same = (abs(prices - prices[:1]) < _SLACK).all(axis=2) | (prices == 0).all(axis=2)
    is_a_price = (abs(matmul(hidden, prices.swapaxes(1, 2))) > 1 - _SLACK**2).any(axis=2)
    is_apart = (abs(hidden[:, :, -assets:]) < _SLACK).all(axis=2)
    is_own = (is_a_price | is_apart).all() | (model.factors <= assets)
    return Probed(is_same.all(axis=0) & prices[0].any(axis=1), is_own)


def _directions(model: Any, start: Any, drawn: Array) -> Array:
    """Return the unit direction of each price and hidden number, after one step driven by `drawn`.

    They are differences and not derivatives, since a Greek must differentiate them once more.
    """
    times = jnp.array([0.0, start, start + _INSTANT])
    grid = Grid(np.tile(np.arange(3.0), (4, 1)), ())  # type: ignore[call-arg]
    timeline = Timeline(grid, times, events=jnp.zeros(model.event_normals), is_bridged=False)

    def after(normals: Array) -> Array:
        return model.simulate(timeline, jnp.stack([drawn, normals]), model.schemes[0]).states[-1]

    units = jnp.eye(model.factors)
    up, down = jnp.split(jax.vmap(after, out_axes=1)(jnp.vstack([units, -units])), 2, axis=1)
    lengths = safe_sqrt(jnp.sum((up - down) ** 2, axis=1, keepdims=True))
    is_seen = lengths > _ROUNDINGS * jnp.finfo(up.dtype).eps * abs(up).max(axis=1, keepdims=True)
    return safe_divide(up - down, is_seen * lengths)

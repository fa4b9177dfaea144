"""A model as a Markov transition from one state to many possible next states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import exp


def _scaled(row: Any, state: Array, factors: Array) -> Array:
    return state.at[: len(factors)].multiply(factors)


class Transition(NamedTuple):
    """The law of each step of `simulate`. A state holds a path's prices, then its `hidden` row.

    Attributes:
        rows: A pytree with one row for each step.
        step: Maps a row, a state (size,) and normals (branches, factors + event normals) to the
            next states (branches, size) and their weights, whose mean is 1.
        deflator: Maps a row, a state and the next states to the step's discount factors over that
            by `rate`; None unless the rate is stochastic.
        consistent: Maps a state and its time to that state with its prices recomputed from the
            hidden row; None if the prices do not follow from that row.
        scaled: Maps a row, a state and factors (assets,) to the state whose prices are multiplied
            by those.
    """

    rows: Any
    step: Callable[[Any, Array, Array], tuple[Array, Any]]
    deflator: Callable[[Any, Array, Array], Array] | None = None
    consistent: Callable[[Array, Array], Array] | None = None
    scaled: Callable[[Any, Array, Array], Array] = _scaled


def moved(prices: Array, moves: Array, cash: Array | None) -> Array:
    """Return prices (assets,) after the log returns `moves` (branches, assets) and any dividend."""
    after = prices * exp(moves)
    return after if cash is None else jnp.maximum(after - cash, 0)

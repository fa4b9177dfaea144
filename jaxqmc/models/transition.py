"""A model as a Markov chain: many ways for one state to take one step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import exp


class Transition(NamedTuple):
    """The law of each step of `simulate`. A state holds a path's prices, then its `hidden` row.

    Attributes:
        rows: A pytree with one row for each step.
        step: From a row, a state (size,) and normals (branches, factors + event normals) to the
            next states (branches, size) and their weights, whose mean is 1.
        consistent: If the prices follow from the hidden row: from a state and its time to the
            state with those prices.
    """

    rows: Any
    step: Callable[[Any, Array, Array], tuple[Array, Any]]
    consistent: Callable[[Array, Array], Array] | None = None


def moved(prices: Array, moves: Array, cash: Array | None) -> Array:
    """Prices (assets,) after the steps (branches, assets) of their logarithms, and any cash."""
    after = prices * exp(moves)
    return after if cash is None else jnp.maximum(after - cash, 0)

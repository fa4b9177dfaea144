"""The features that a policy looks at, unless the user gives others."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc.contracts.exercise import Exercisable
from jaxqmc.contracts.underlying import BestOf, WorstOf

_RANKS = 6
_MOST_NAMED = 8  # With more assets, only their ranks and their sums count.


def default_features(
    contract: Exercisable, spots: Array, prices: Array, hidden: Array, state: Any
) -> list[Array]:
    """List the features: those of the prices, then the model's and the script's other state.

    The underlying comes first. `prices` and `spots` have the shape (assets,).
    """
    of_prices = list(prices) if len(prices) == 1 else _of_several(contract, spots, prices)
    of_state = [each for leaf in jax.tree.leaves(state) for each in jnp.ravel(leaf)]
    return [*(each / contract.unit for each in of_prices), *hidden, *of_state]


def _of_several(contract: Exercisable, spots: Array, prices: Array) -> list[Array]:
    """List the features of several prices, with those that drive the payoff first."""
    underlying, each = contract.underlying, list(prices)  # type: ignore[attr-defined]
    if isinstance(underlying, BestOf):
        leading = _largest(each, _RANKS)
    elif isinstance(underlying, WorstOf):
        leading = _largest([-x for x in each], _RANKS)
    elif underlying is None:
        performances = list(prices / spots)
        leading = _largest([-x for x in performances], _RANKS // 2) + _largest(performances, 1)
    else:
        leading = [underlying.of(prices)]
    if len(each) <= _MOST_NAMED:
        return leading + each
    return [*leading, sum(each[1:], each[0]), jnp.sqrt(sum(x**2 for x in each))]


def _largest(values: list[Array], count: int) -> list[Array]:
    """Return the `count` largest values, falling, by insertion: XLA sorts short rows slowly."""
    kept: list[Array] = []
    for value in values:
        for place, other in enumerate(kept):
            kept[place], value = jnp.maximum(other, value), jnp.minimum(other, value)
        kept = [*kept, value][:count]
    return kept

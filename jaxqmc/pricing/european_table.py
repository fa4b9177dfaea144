"""Calls and puts of many strikes and expiries, valued on the same paths."""

import collections
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._timeline.grid import rounded_up
from jaxqmc.contracts import Asian, Contract, European
from jaxqmc.estimators.hierarchy import Wrapper
from jaxqmc.models import Dynamics
from jaxqmc.pricing.planning import Wrap
from jaxqmc.pricing.scene import Scene

_LEAST_OPTIONS, _MOST_OPTIONS = 4, 128
_RANGE_OF_EXPIRIES = 4  # A far shorter expiry needs finer steps, which a long path cannot afford.


class EuropeanTable(Wrapper):
    """A hierarchy with a value for each European option; the inner contract only gives dates.

    Attributes:
        places: The index of each option's expiry among the inner contract's fixings.
        signs: 1 for a call, and -1 for a put.
    """

    places: Any
    strikes: Any
    signs: Any

    @staticmethod
    def of(options: Sequence[Any]) -> tuple[Contract, Wrap]:
        """Return a contract with the options' expiries, and a wrapper that makes the table."""
        padded = np.resize(np.arange(len(options)), rounded_up(len(options)))
        rows = [(each.maturity, each.strike, each.sign) for each in options]
        maturities, strikes, signs = np.array(rows, float)[padded].T
        expiries, places = np.unique(maturities, return_inverse=True)
        wrap = functools.partial(EuropeanTable, places=places, strikes=strikes, signs=signs)
        return Asian(np.median(strikes), expiries[-1], tuple(expiries)), wrap

    def pair(self, level: int, z: Array) -> tuple[Array, Array]:
        return self.inner.pair_by(self._payoffs, z)

    def _payoffs(self, scene: Scene[Asian]) -> Array:
        path, nodes = scene.path(), scene.timeline.placement(scene.contract.fixings).nodes
        gains = self.signs * (path.price_at(path.log_prices[nodes, 0])[self.places] - self.strikes)
        return jnp.exp(path.log_discounts[nodes])[self.places] * jnp.maximum(gains, 0)


def tables_among(trades: Sequence[tuple[Dynamics, Any]]) -> Iterator[list[int]]:
    """Yield the indices of trades that should share paths: Europeans under one stepped model."""
    groups = collections.defaultdict(list)
    for place, (model, contract) in enumerate(trades):
        is_plain = type(contract) is European and not contract.underlying and contract.maturity > 0
        if is_plain and model.is_stepped(model.schemes[0]):
            leaves, structure = jax.tree.flatten(model)
            groups[structure, *((x.shape, x.tobytes()) for x in leaves)].append(place)
    for group in groups.values():
        expiries = {place: float(trades[place][1].maturity) for place in group}
        left = sorted(group, key=expiries.__getitem__, reverse=True)
        while left:
            least = expiries[left[0]] / _RANGE_OF_EXPIRIES
            table = [place for place in left[:_MOST_OPTIONS] if expiries[place] >= least]
            left = left[len(table) :]
            if len(table) >= _LEAST_OPTIONS:
                yield table

"""Find the calls and puts in a book that can be valued on the same paths."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxqmc._timeline.grid import rounded_up
from jaxqmc.contracts import European
from jaxqmc.contracts.outputs import layout_of
from jaxqmc.models import Dynamics

_LEAST_OPTIONS, _MOST_OPTIONS = 4, 128
_RANGE_OF_EXPIRIES = 4  # A far shorter expiry needs finer steps, which a long path cannot afford.


def tables_among(trades: Sequence[tuple[Dynamics, Any]]) -> Iterator[list[int]]:
    """Yield the indices of trades that should share paths: Europeans under one stepped model."""
    groups = collections.defaultdict(list)
    for place, (model, contract) in enumerate(trades):
        is_plain = type(contract) is European and not contract.underlying
        is_plain = is_plain and not layout_of(contract)
        if is_plain and contract.maturity > 0 and model.is_stepped(model.schemes[0]):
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


def as_one_contract(options: Sequence[Any]) -> European:
    """Return a contract whose first outputs are these options. The rest round its size up."""
    padded = [options[place % len(options)] for place in range(rounded_up(len(options)))]
    strikes, maturities = np.transpose([(each.strike, each.maturity) for each in padded])
    return European(strikes, maturities, kind=[each.kind for each in padded])

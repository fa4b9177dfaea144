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
from jaxqmc._timeline.path import Path
from jaxqmc.contracts import Asian, Contract, European
from jaxqmc.estimators.hierarchy import Wrapper
from jaxqmc.models import Dynamics, LocalVol
from jaxqmc.models.dividends import pays_cash
from jaxqmc.pricing.planning import Wrap
from jaxqmc.pricing.scene import Scene

_LEAST_OPTIONS, _MOST_OPTIONS = 4, 128
_RANGE_OF_EXPIRIES = 4  # A far shorter expiry needs finer steps, which a long path cannot afford.
_TINY = 1e-12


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
        payoffs, model = jnp.maximum(gains, 0), scene.model
        if isinstance(model, LocalVol) and model.tabulates_steps and not pays_cash(model.payouts):
            payoffs -= self._hedge_gains(model, path, nodes[self.places])
        return jnp.exp(path.log_discounts[nodes])[self.places] * payoffs

    def _hedge_gains(self, model: LocalVol, path: Path, ends: Array) -> Array:
        """Return each option's gain from a rough delta hedge, held up to its node in `ends`.

        This is a control variate: the price over its forward is a martingale, so any hedge gains
        nothing on average. On a surface fitted to noisy quotes, a few fine paths stray far from
        their coarse ones, and the hedge takes out most of what that does to the payoffs.
        """
        times = path.timeline.times
        growth = model.log_growth(times)[:, 0]
        log_shares, forwards = path.log_prices[:, 0] - growth, model.spot * jnp.exp(growth[ends])
        log_strikes = jnp.log(jnp.maximum(self.strikes / forwards, _TINY))
        left = times[ends][None] - (times[:-1, None] + times[1:, None]) / 2
        total_vols = model.total_vol(times[-1]) * jnp.sqrt(jnp.maximum(left / times[-1], 0))

        def add(gains: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            log_share, move, total_vol, is_held = row
            d = (log_share - log_strikes) * (1 / (total_vol + _TINY)) + total_vol / 2
            d = d.clip(-2.5, 2.5)
            delta = self.signs / 2 + d * (0.4 - 0.08 * abs(d))  # Black's, to within 0.03.
            return gains + is_held * delta * move, None

        rows = log_shares[:-1], jnp.diff(jnp.exp(log_shares)), total_vols, left > 0
        # Unrolled, the steps fuse into one kernel, which is several times quicker.
        return forwards * jax.lax.scan(add, jnp.zeros_like(forwards), rows, unroll=64)[0]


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

"""Local volatility, from a function or from quotes."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core import progress
from jaxqmc._core.checks import (
    Rule,
    array_module,
    bad_argument,
    enforce,
    is_traced,
    non_negative,
    positive,
)
from jaxqmc._core.inputs import read_numbers
from jaxqmc._core.programs import run_compiled, run_now_if_known
from jaxqmc._core.pytree import Leaf, Module, shapes_of, without_static_leaves
from jaxqmc._math.numerics import broadcasting, from_zero
from jaxqmc._timeline.path import Timeline
from jaxqmc._timeline.schedule import listed_dates
from jaxqmc._tracing.regularity import Regularity
from jaxqmc._tracing.users_code import own_function
from jaxqmc.models.chain import Chain
from jaxqmc.models.correlated import Correlated
from jaxqmc.models.displaced import Lookup, displaced_chain
from jaxqmc.models.dividends import growth_and_shifts
from jaxqmc.models.surface import SurfaceFit, VolSurface
from jaxqmc.models.surface.dupire import Market
from jaxqmc.models.surface.fit import Solution, solution_for
from jaxqmc.models.surface.loss import Quotes
from jaxqmc.models.time_breaks import Profile
from jaxqmc.models.vol_lookups import FittedSurface, Setting, VolFunction

_FAR = 4  # Strikes that are all this factor away from the spot must be in other units.


class LocalVol(Correlated):
    """A local volatility model, in which each price's vol depends on the time and on that price.

    Each price follows dS = (rate - dividend) S dt + vol(t, S) S dW.

    With a `VolSurface`, the local vol is fitted so that European options have the quoted vols,
    under these rates and dividends. Every Greek goes through that fit, with the quotes held at
    their strikes, and vega has one entry for each quote. With a function, vega is the sensitivity
    to a parallel shift of it.

    Attributes:
        spot: Today's price, or a vector of them for several assets.
        rate: The continuously compounded interest rate, a number or a `Curve`.
        vol: A `VolSurface`, a JAX function vol(t, s) of two numbers, or a list with one for each
            asset.
        dividend: A continuous yield, as a number, a vector or a `Curve`; or `Dividends` that are
            paid on dates.
        correlation: The correlation of the assets' Brownian motions. Give a positive semidefinite
            matrix, one number for every pair, or None for 0.

    >>> import jax, jaxqmc as jq
    >>> model = LocalVol(100, 0.0, lambda t, s: 3 / jnp.sqrt(s))
    >>> method = jq.SingleLevel(1024, steps=4)
    >>> round(float(jq.price(model, jq.European(90, 1), method, key=jax.random.key(0)).value), 1)
    17.3
    """

    vol: Any = dataclasses.field()

    schemes: ClassVar[tuple[str, ...]] = ("displaced",)
    takes_substeps: ClassVar[Any] = True
    is_fitted_to_quotes: ClassVar[Any] = property(lambda self: self.tabulates_steps)

    def _normalize(self) -> None:
        if not isinstance(self.vol, list | tuple):
            self._set(vol=_as_vol(self.vol))
            if self.assets > 1:
                self._set(vol=[self.vol] * self.assets)
        elif not self.vol:
            raise bad_argument("vol", self.vol, "the list is empty; give one vol for each asset")
        else:
            self._set(vol=list(map(_as_vol, self.vol)))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        for asset, each in enumerate(self._vols):
            if isinstance(each, VolSurface) and np.shape(self.spot) in ((), (len(self._vols),)):
                strikes = listed_dates(each.strikes)
                spot = self.spot[asset] if np.ndim(self.spot) else self.spot
                is_near = (strikes.min() < _FAR * spot) & (spot < _FAR * strikes.max())
                remedy = "no strike is near the spot; give them as prices, and not as moneyness"
                yield Rule("strikes", each.strikes, is_near, remedy)

    def fit(self) -> SurfaceFit | list[SurfaceFit | None] | None:
        """Return the fitted implied vols, beside the quotes. Printing them lists the misses.

        If `vol` is a list, so is the result. A vol that is a function has None in its place.
        """
        return self._like_vol([each and each.report for each in self._solutions()])

    def calibrated(self) -> Self:
        """Return the model with its surfaces fitted now, and held for as long as it lives.

        A pickle of it holds the fits too, so another process prices with no fit. A fit is found by
        the numbers that it was made from: if one of them changes, the surface is fitted again.

        >>> import pickle
        >>> model = LocalVol(100, 0.0, VolSurface([1], [90, 110], [[0.22, 0.18]])).calibrated()
        >>> round(float(pickle.loads(pickle.dumps(model)).local_vol(0.5, 100)), 2)
        0.2
        """
        if not self.tabulates_steps or is_traced(self):
            return self
        return self._with(_fits=self._solutions())  # It is not a field, so it is no leaf.

    def local_vol(self, t: Any, s: Any) -> Array:
        """Return the local vol at the time `t` and the price `s`, which broadcast together.

        With several assets, the result has a further last axis, with each one's vol at that price.
        On an expiry, a surface gives the vol just before it. The result can be differentiated in
        `t`, in `s` and in the model.

        >>> model = LocalVol(100, 0.0, VolSurface([1, 2], [100], [[0.2], [0.25]]))
        >>> [round(vol, 2) for vol in model.local_vol([0.5, 1.5], 100).tolist()]
        [0.2, 0.29]
        """
        self.check_shapes()
        t, s = read_prices_at_times(t, s)
        return run_compiled(LocalVol._local_vols, self.traced().as_data(is_traced(self)), t, s)

    def traced(self) -> Self:
        vols = [each.traced() if isinstance(each, VolFunction) else each for each in self._vols]
        return self._with(vol=self._like_vol(vols))

    @property
    def is_users_code(self) -> bool:
        return any(isinstance(each, VolFunction) for each in self._vols)

    def time_profile(self) -> Profile | None:
        functions: Any = (each.function for each in self._vols if isinstance(each, VolFunction))
        return _vols_at if any(each.reads(0) for each in functions) else None

    @property
    def tabulates_steps(self) -> bool:
        return not all(isinstance(each, VolFunction) for each in self._vols)

    @property
    def coarsest_steps(self) -> int:
        """The steps on level 0: few for a smooth function, more for an uneven fitted surface."""
        return 32 if self.tabulates_steps else 4

    def pillars(self) -> Any:
        """Return the surfaces' expiries, at which the local vol changes."""
        dates = [listed_dates(x.expiries)[:-1] for x in self._vols if isinstance(x, VolSurface)]
        return array_module(dates).concatenate([np.zeros(0), *dates])

    def as_data(self, is_differentiated: bool, near: Sequence[tuple[float, Any]] = ()) -> Self:
        """Fit the surfaces too, starting from a weighted sum over the data of models `near` it."""

        def as_data(asset: int, vol: Any) -> Module:
            if not isinstance(vol, VolSurface):
                return vol
            quotes = self._quotes(asset)
            start: Any = sum(w * data._vols[asset].as_start() for w, data in near) if near else None
            fit = solution_for(quotes, start).fit(is_differentiated)
            parts = listed_dates(vol.expiries), quotes.strikes, 1.0 * quotes.is_quoted, fit
            return FittedSurface(quotes.market.vols, Leaf(parts))

        vols = [as_data(asset, each) for asset, each in enumerate(self._vols)]
        return super().as_data(is_differentiated)._with(vol=self._like_vol(vols))

    def pulled_back(self, gradient: Any) -> Self:
        def like_own(own: Any, slopes: Any) -> Module:
            if isinstance(own, VolSurface):
                return own._with(vols=slopes.vols)
            return slopes._with(function=own_function(own.function))

        vols = list(map(like_own, self._vols, gradient._vols))
        vol = without_static_leaves(self._like_vol(vols))
        return super().pulled_back(gradient)._with(vol=vol)

    def vega(self, gradient: Any) -> Any:
        slopes = [jax.tree.leaves(each)[0] for each in gradient._vols]
        is_even = isinstance(self.vol, list) and len(set(map(np.shape, slopes))) == 1
        return jnp.stack(slopes) if is_even else self._like_vol(slopes)

    def total_vol(self, maturity: Any) -> Any:
        return self._typical_vols(maturity).max() * maturity**0.5

    def regularity(self, scheme: str) -> Regularity:
        seen = [each.regularity() for each in self._vols if isinstance(each, VolFunction)]
        return min([Regularity.KINKS, *seen])

    def is_stepped(self, scheme: str) -> bool:
        return True

    def prepared(self, timeline: Timeline) -> list[Any]:
        """Return each asset's lookup table, which has a row for each step."""
        cash, substeps = self._cash_shares(timeline), timeline.substeps
        middles = (timeline.times[1:] + timeline.times[:-1]) / 2
        durations = timeline.durations / (1 if substeps is None else substeps.count)

        def table(asset: Any, vol: Any) -> Any:
            paid = None if cash is None else from_zero(cash[:, asset])[:-1]
            market = functools.partial(self._market, asset=asset, today=timeline.times[0])
            return vol.table(Setting(middles, durations, timeline.grid.lengths, paid, market))

        if len({shapes_of(each) for each in self._vols}) > 1 or not self.tabulates_steps:
            return list(itertools.starmap(table, enumerate(self._vols)))
        # Surfaces of one shape go through one loop, which is quicker to compile.
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self._vols)
        tables = jax.lax.map(lambda row: table(*row), (jnp.arange(self.assets), stacked))
        return [jax.tree.map(operator.itemgetter(asset), tables) for asset in range(self.assets)]

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        frame, forwards, cash = self._market_of_a_chain(timeline)

        def lookup(asset: int, vol: Any) -> Lookup:
            return functools.partial(vol.law, forward=lambda t: forwards(t)[asset])

        lookups = list(itertools.starmap(lookup, enumerate(self._vols)))
        return displaced_chain(frame, forwards, lookups, timeline.prepared, self.loadings(), cash)

    def _solutions(self) -> list[Solution | None]:
        self.check_shapes()
        with progress.shown():
            return [
                solution_for(self._quotes(asset)) if isinstance(each, VolSurface) else None
                for asset, each in enumerate(self._vols)
            ]

    @broadcasting
    def _local_vols(self, t: Array, s: Array) -> Array:
        """Return `local_vol`, for a model that is `as_data()`."""
        t, s = jnp.broadcast_arrays(t, s)
        each = [
            vol.at(t.ravel(), s.reshape(-1, 1), functools.partial(self._market, asset=asset))
            for asset, vol in enumerate(self._vols)
        ]
        vols = jnp.stack(each, axis=-1).reshape(*t.shape, self.assets)
        vols = jnp.where(((t >= 0) & (s > 0))[..., None], vols, jnp.nan)
        return vols if self.assets > 1 else vols[..., 0]

    def _quotes(self, asset: int) -> Quotes:
        """Return one asset's quotes, with the market data that a fit to them needs."""
        surface = self._vols[asset]
        given = (xp := array_module(surface)).asarray(surface.vols)
        is_quoted = given == given
        vols = xp.where(is_quoted, given, 0.2)
        model = super().as_data(False)._with(vol=[None] * self.assets, correlation=None)
        expiries, strikes = listed_dates(surface.expiries), listed_dates(surface.strikes)
        market = run_now_if_known(LocalVol._market, model, expiries, vols, asset=asset)
        return Quotes(market, strikes, is_quoted, np.float64(surface.smoothing))

    @broadcasting
    def _market(self, expiries: Array, vols: Array, asset: int, today: Any = 0.0) -> Market:
        parts = growth_and_shifts(self.rate, self.dividend, jnp.append(today, expiries))
        growth, shifts = ((x * jnp.ones(self.assets))[:, asset] for x in parts)
        spot = (self.spot * jnp.ones(self.assets))[asset]
        return Market(expiries - today, spot * growth, shifts, vols)

    def _typical_vols(self, maturity: Any = 0.0) -> Any:
        spots = self.spot * np.ones(self.assets)
        vols = [each.typical(spots[asset], maturity) for asset, each in enumerate(self._vols)]
        return array_module(vols).array(vols)

    def _vol_shape(self) -> tuple[int, ...]:
        return (len(self.vol),) if isinstance(self.vol, list) else ()

    @property
    def _vols(self) -> list[Any]:
        return self.vol if isinstance(self.vol, list) else [self.vol]

    def _like_vol(self, each: list[Any]) -> Any:
        """Return the list `each` if `vol` is a list, and otherwise its only entry."""
        return each if isinstance(self.vol, list) else each[0]


def read_prices_at_times(t: Any, s: Any) -> tuple[Any, Any]:
    """Check times and prices that are to broadcast against each other."""
    t, s = read_numbers("t", t), read_numbers("s", s)
    try:
        np.broadcast_shapes(np.shape(t), np.shape(s))
    except ValueError:
        remedy = f"it must broadcast against t's shape {np.shape(t)}; for a table use t[:, None]"
        raise bad_argument("s", s, remedy) from None
    enforce([non_negative("t", t), positive("s", s)])
    return t, s


def _vols_at(model: LocalVol, t: Array) -> Array:
    """Return the user's vols at time `t`, at a few prices around the spot: a `Profile`."""
    pairs = zip(model._vols, model.spot * jnp.ones(model.assets), strict=True)
    functions = [(each, spot) for each, spot in pairs if isinstance(each, VolFunction)]
    return jnp.stack([vol(t, spot * x) for vol, spot in functions for x in (0.7, 1, 1.4)])


def _as_vol(vol: Any) -> Module:
    if isinstance(vol, VolSurface | VolFunction):
        return vol
    if not callable(vol):
        remedy = "use a VolSurface or a function vol(t, s); for a plain vol, use BlackScholes"
        raise bad_argument("vol", vol, remedy)
    return VolFunction(vol)

"""The two forms of one asset's local vol, as the scheme reads them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.pytree import Leaf, Module, number, static
from jaxqmc._math.numerics import exp, safe_sqrt
from jaxqmc._timeline.schedule import listed_dates
from jaxqmc._tracing.derivatives import call_guarded
from jaxqmc._tracing.regularity import Regularity, regularity_of
from jaxqmc._tracing.rewriting import FOR_MODELS
from jaxqmc._tracing.users_code import TracedFunction, own_function
from jaxqmc.models.chain import Step
from jaxqmc.models.curve import Curve, integrals, mapped
from jaxqmc.models.displaced import probed_law
from jaxqmc.models.surface.dupire import Layout, Market, Table, law_at, step_laws

Forward = Callable[[Array], Array]
"""Maps a time to an asset's forward, before any cash dividend."""
MarketOn = Callable[[Array, Array], Market]
"""Maps expiries and vols to an asset's `Market`."""


class Setting(NamedTuple):
    """The inputs from which one asset's lookup table is made, for the steps of a grid.

    Attributes:
        times: The middle of each step.
        durations: The length of each step's substeps, or of the step itself if it has none.
        kinds: The grid's `lengths`.
        paid: The cash dividends before each step, as a share of the forward; None if there are
            none.
    """

    times: Array
    durations: Array
    kinds: Any
    paid: Array | None
    market: MarketOn


class VolFunction(Module):
    """A user's vol(t, s) plus a parallel `shift`. Vega is the derivative in that shift."""

    function: Callable[[Array, Array], Any] = static()
    shift: Any = number(default=0.0)

    def __call__(self, t: Any, s: Any) -> Array:
        return jnp.asarray(self.function(t, s), float) + self.shift

    def _normalize(self) -> None:
        self.traced()  # So that a function which cannot serve is refused where it is given.

    def traced(self) -> Self:
        def as_array(function: Callable[..., Any], t: Array, s: Array) -> Array:
            return jnp.asarray(function(t, s), float)

        number_like = jax.ShapeDtypeStruct((), jnp.result_type(float))
        function = own_function(self.function)
        traced = TracedFunction("vol", function, (number_like,) * 2, FOR_MODELS, as_array)
        if shape := traced.results.shape:
            remedy = f"it returns the shape {shape}; return one number for a time and a price"
            raise bad_argument("vol", function, remedy)
        return self._with(function=traced)

    def regularity(self) -> Regularity:
        return regularity_of(lambda s: self.function(jnp.zeros(()), s), 1.0)

    def typical(self, spot: Any, maturity: Any) -> Any:
        return jnp.fmin(self(maturity / 2, spot), self(maturity / 2, 4 * spot))

    def at(self, times: Array, prices: Array, market: MarketOn) -> Array:
        """Return the local vol at a row of prices for each time."""
        return jax.vmap(jax.vmap(self, (None, 0)))(times, prices)

    def table(self, setting: Setting) -> None:
        """Return nothing, since a function is called directly and needs no table."""

    def law(self, row: None, step: Step, level: Array, forward: Forward) -> tuple[Array, Array]:
        """Return the displaced step's v and c at log(price / forward) `level`: a `Lookup`."""
        middle = step.t + step.dt / 2

        def vol(level: Array) -> Array:
            vol = call_guarded(lambda s: self(middle, s), forward(middle) * exp(level), None)
            return jnp.where(vol < 0, jnp.nan, vol)

        return probed_law(vol, safe_sqrt(step.dt), level)


class StretchedFunction(VolFunction):
    """A user's vol(t, s / stretch), whose smile has followed a move in the spot."""

    stretch: Any = number(default=1.0)

    def __call__(self, t: Any, s: Any) -> Array:
        return super().__call__(t, s / self.stretch)

    def _normalize(self) -> None:
        """The function has been traced already."""


class FlatVol(VolFunction):
    """The `vol` of a `BlackScholes`, a number or a curve, as a local vol."""

    vol: Any = None

    @staticmethod
    def of(vol: Any) -> "FlatVol":
        return object.__new__(FlatVol)._with(function=None, shift=0.0, vol=vol)

    def __call__(self, t: Any, s: Any) -> Array:
        if not isinstance(self.vol, Curve):
            return jnp.reshape(self.vol, ())
        pillars = listed_dates(self.vol.times)
        return jnp.ravel(self.vol.values)[jnp.sum((t > pillars) & (pillars < pillars[-1]))]

    def law(self, row: None, step: Step, level: Array, forward: Forward) -> tuple[Array, Array]:
        times = jnp.stack([0 * step.t, step.t, step.t + step.dt])
        return (safe_sqrt(integrals(mapped(jnp.square, self.vol), times)[1].sum()),) * 2


class FittedSurface(Module):
    """A fitted `VolSurface` as arrays. Only `vols` is differentiated; `parts` holds the rest."""

    vols: Array
    parts: Leaf = static()

    def __post_init__(self) -> None:
        """The surface has been checked already."""

    def typical(self, spot: Any, maturity: Any) -> Any:
        return self.vols[-1].mean()

    def as_start(self) -> Array:
        """Return the splines less their typical log vols, for a nearby fit to start from."""
        _, strikes, marks, fit = self.parts.value
        return fit.splines - np.log(Layout.of(fit.market, strikes, marks > 0).vols)[:, None]

    def at(self, times: Array, prices: Array, market: MarketOn) -> Array:
        """Return the local vol at a row of prices for each time."""
        (layout, splines), then = self._fitted_in(market), market(times, self.vols)
        periods = jnp.sum(times[:, None] > self.parts.value[0][None, :-1], axis=1)
        rows = Layout(*(part[periods] for part in layout))
        vols = rows.vols_at(splines[periods], then.heights(prices))
        return vols * (1 + then.shifts[:, None] / prices)

    def _fitted_in(self, market_on: MarketOn) -> tuple[Layout, Array]:
        expiries, strikes, marks, fit = self.parts.value
        market = market_on(expiries, jnp.where(marks > 0, self.vols, fit.market.vols))
        return Layout.of(market, strikes, marks > 0), fit.splines_in(market)

    def table(self, setting: Setting) -> tuple[Table, Array | None]:
        """Return each step's table of v and c, and the cash dividends paid before the step."""
        expiries, table = self.parts.value[0], Layout.table(*self._fitted_in(setting.market))
        examples, kinds = setting.kinds
        periods = jnp.sum(setting.times[examples, None] > expiries[None, :-1], axis=1)
        laws = step_laws(table.rows(periods), setting.durations[examples]).rows(kinds)
        lasts = setting.durations[:, None, None] > 0  # Padding is of the first step's kind.
        return laws._replace(values=laws.values * lasts), setting.paid

    def law(
        self, row: tuple[Table, Array | None], step: Step, level: Array, forward: Forward
    ) -> tuple[Array, Array]:
        """Return the displaced step's v and c at log(price / forward) `level`: a `Lookup`.

        The table is for X, the price with its cash dividends put back. X has the same absolute
        noise as the price but is larger, so its v is scaled up for the price.
        """
        laws, paid = row
        if paid is None:
            return law_at(laws, level)
        growth = 1 + paid * exp(-level)
        v, c = law_at(laws, level + jnp.log(growth))
        return v * growth, c

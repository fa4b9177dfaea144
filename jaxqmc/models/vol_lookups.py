"""The two forms of one asset's local vol, as the scheme reads them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.pytree import Leaf, Module, number, static
from jaxqmc._math.numerics import safe_sqrt
from jaxqmc._tracing.derivatives import call_guarded
from jaxqmc._tracing.regularity import Regularity, regularity_of
from jaxqmc._tracing.rewriting import FOR_MODELS
from jaxqmc._tracing.users_code import TracedFunction, own_function
from jaxqmc.models.displaced import Lookup, probed_law
from jaxqmc.models.surface.dupire import Market, Table, law_at, step_laws
from jaxqmc.models.surface.loss import Quotes


class Setting(NamedTuple):
    """One asset on the steps of a grid.

    Attributes:
        times: The middle of each step.
        kinds: The grid's `lengths`.
        forwards: The forward in the middle of each, had no cash been paid.
        paid: The cash before each step, as a share of that; None if there is no such thing.
        market: From expiries and vols to the `Market`.
    """

    times: Array
    durations: Array
    kinds: Any
    forwards: Array
    paid: Array | None
    market: Callable[[Array, Array], Market]


class VolFunction(Module):
    """A user's vol(t, s). Its `shift` is added to it, and has the vega."""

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

    def lookup(self, setting: Setting) -> Lookup:
        def law(row: tuple[Array, Array, Array], level: Array) -> tuple[Array, Array]:
            time, forward, root = row

            def vol(level: Array) -> Array:
                vol = call_guarded(lambda s: self(time, s), forward * jnp.exp(level), None)
                return jnp.where(vol < 0, jnp.nan, vol)

            return probed_law(vol, root, level)

        return (setting.times, setting.forwards, safe_sqrt(setting.durations)), law


class FittedSurface(Module):
    """A `VolSurface` as data. Only its vols are differentiated: all else is fixed, in `parts`."""

    vols: Array
    parts: Leaf = static()

    def __post_init__(self) -> None:
        """The surface has been checked already."""

    def typical(self, spot: Any, maturity: Any) -> Any:
        return self.vols[-1].mean()

    def lookup(self, setting: Setting) -> Lookup:
        expiries, strikes, marks, fit = self.parts.value
        is_quoted = marks > 0
        market = setting.market(expiries, jnp.where(is_quoted, self.vols, fit.market.vols))
        table = Quotes(market, strikes, is_quoted).layout.table(fit.splines_in(market))
        examples, kinds = setting.kinds
        periods = jnp.sum(setting.times[examples, None] > expiries[None, :-1], axis=1)
        laws = step_laws(table.rows(periods), setting.durations[examples]).rows(kinds)
        lasts = setting.durations[:, None, None] > 0  # Padding is of the first step's kind.
        return (laws._replace(values=laws.values * lasts), setting.paid), _law_of_price


def _law_of_price(row: tuple[Table, Array | None], level: Array) -> tuple[Array, Array]:
    """X is the price and the cash together, so it has the price's noise on a larger base."""
    laws, paid = row
    if paid is None:
        return law_at(laws, level)
    growth = 1 + paid * jnp.exp(-level)
    v, c = law_at(laws, level + jnp.log(growth))
    return v * growth, c

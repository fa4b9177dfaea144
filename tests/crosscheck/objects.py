"""The library's models and contracts, from plain data."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq

from .formulas import LOCAL_VOLS, PAYOFFS, first_state, scripted_step
from .own_models import CONSTRUCTORS, drift
from .trade import Spec, dates_of, payments_of, rows_of

NOTEBOOK = {}  # The globals of a user, who changes them between calls.


def _flatten(spec):
    structure = {f: v for f, v in spec.fields.items() if isinstance(v, str | int | tuple | None)}
    numbers = {f: v for f, v in spec.fields.items() if f not in structure}
    return [numbers], (spec.name, tuple(sorted(structure.items())))


# So that jit traces every number of a trade, the maturity included.
jax.tree_util.register_pytree_node(
    Spec, _flatten, lambda static, numbers: Spec(static[0], **dict(static[1]), **numbers[0])
)


def build(spec):
    if isinstance(spec, list):
        return [build(each) for each in spec]
    if not isinstance(spec, Spec):
        return spec
    written = {"SDE": _sde, "LocalVol": _local_vol, "Payoff": _payoff, "Script": _script}
    constructor = (written | CONSTRUCTORS).get(spec.name) or getattr(jq, spec.name)
    return constructor(**{field: build(value) for field, value in spec.fields.items()})


def build_by_leaves(spec):
    """The same object, made by moving the numbers of one with no rebate or dividend."""
    blank = spec.replace(**{f: 0.0 for f in ("rebate", "dividend") if type(spec.get(f)) is float})
    return jax.tree.unflatten(jax.tree.structure(build(blank)), jax.tree.leaves(build(spec)))


def as_payoff(trade):
    """The contract as a user would write it. It has no rebate and no continuous schedule."""
    dates, maturity = trade.dates, trade.option.maturity

    def paid(contract, s):
        def on(schedule):
            return s[rows_of(dates_of(schedule, maturity), dates)]

        if contract.name == "Barrier":
            side = 1 if contract.knock.startswith("up") else -1
            hit = jnp.any(side * (on(contract.monitoring) - contract.level) >= 0)
            return jnp.where(hit == contract.knock.endswith("in"), paid(contract.option, s), 0)
        if contract.name == "Payoff":
            formula = PAYOFFS[contract.formula]
            return formula(jnp, on(contract.fixings), contract.strike, contract.cash)
        sign = 1 if contract.kind == "call" else -1
        observed = _observed(contract, sign, on, s[-1])
        gain = sign * (s[-1] - observed if contract.strike is None else observed - contract.strike)
        if contract.name == "Digital":
            return (gain > 0) * (s[-1] if contract.pays == "asset" else contract.cash)
        return jnp.maximum(gain, 0)

    fn = functools.partial(paid, trade.contract)
    return jq.Payoff(fn, maturity, dates, underlying=build(trade.option.underlying))


def as_integrand(trade):
    """A digital call in a flat market, as a function of one normal."""
    model, option = trade
    deviation = model.vol * jnp.sqrt(option.maturity)
    mean = (model.rate - model.dividend) * option.maturity - deviation**2 / 2
    amount = option.cash * jnp.exp(-model.rate * option.maturity)
    return lambda x: amount * (model.spot * jnp.exp(mean + deviation * x[0]) > option.strike)


def _observed(option, sign, on, final):
    if option.name == "Asian":
        prices = jnp.append(np.array(option.get("past_fixings", [])), on(option.fixings))
        weights = option.get("weights", 1 / len(prices))
        if option.average == "geometric":
            return jnp.prod(prices**weights)
        return jnp.sum(prices * weights)
    if option.name == "DoubleAverage":
        return on(option.fixings).mean() - on(option.strike_fixings).mean()
    if option.name == "Lookback":
        prices = jnp.append(on(option.monitoring), np.array(option.get("extremum", [])))
        return prices.max() if (sign > 0) == (option.strike is not None) else prices.min()
    return final


def _sde(spot, rate, vol, shape, pivot):
    return jq.SDE(spot, rate, drift, _diffusion(shape), {"rate": rate, "vol": vol, "pivot": pivot})


def _local_vol(vol, shape, pivot, **market):
    function = _vol_function if isinstance(vol, float) else _vol_function.__wrapped__
    return jq.LocalVol(vol=function(shape, vol, pivot), **market)


@functools.cache
def _vol_function(shape, vol, pivot):
    return lambda t, s: vol * LOCAL_VOLS[shape](jnp, t, s / pivot)


@functools.cache  # A new function would compile again.
def _diffusion(shape):
    return lambda t, x, params: x * params["vol"] * LOCAL_VOLS[shape](jnp, t, x / params["pivot"])


class Call(NamedTuple):
    strike: float

    def __call__(self, s):
        return jnp.maximum(s[-1] - self.strike, 0)


class Put(NamedTuple):
    """As a tuple, it equals the call of the same strike."""

    strike: float

    def __call__(self, s):
        return jnp.maximum(self.strike - s[-1], 0)


def _call_on_a_global(s):
    return jnp.maximum(s[-1] - NOTEBOOK["strike"], 0)


def _payoff(formula, strike, cash, held_in="closure", **terms):
    if held_in == "global":
        NOTEBOOK["strike"] = strike
        return jq.Payoff(_call_on_a_global, **terms)
    if held_in == "tuple":
        return jq.Payoff({"call": Call, "put": Put}[formula](strike), **terms)
    closure = _closure if isinstance(strike, float) else _closure.__wrapped__
    return jq.Payoff(closure(formula, strike, cash), **terms)


@functools.cache
def _closure(formula, strike, cash):
    return lambda s: PAYOFFS[formula](jnp, s, strike, cash)


def _script(**fields):
    script = Spec("Script", **fields)
    return jq.Script(
        _step(script.formula),
        [*script.get("past", ()), *dates_of(script.fixings, script.maturity)],
        first_state(script.formula, script.strike),
        terms={"k": script.strike, "cash": script.cash},
        payments=payments_of(script),
        underlying=script.underlying,
        watch=script.get("monitoring"),
        past_fixings=script.get("past_fixings"),
    )


@functools.cache
def _step(formula):
    return lambda state, s, terms: scripted_step(jnp, formula, state, s, **terms)

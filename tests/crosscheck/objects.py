"""The library's models and contracts, from plain data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq

from .formulas import LOCAL_VOLS, PAYOFFS, scripted_step
from .trade import Spec, dates_of, rows_of


def _flatten(spec):
    structure = {f: v for f, v in spec.fields.items() if isinstance(v, str | int | tuple | None)}
    numbers = {f: v for f, v in spec.fields.items() if f not in structure}
    return [numbers], (spec.name, tuple(sorted(structure.items())))


# So that jit traces every number of a trade, the maturity included.
jax.tree_util.register_pytree_node(
    Spec, _flatten, lambda static, numbers: Spec(static[0], **dict(static[1]), **numbers[0])
)


def build(spec):
    if not isinstance(spec, Spec):
        return spec
    written = {"SDE": _sde, "LocalVol": _local_vol, "Payoff": _payoff, "Script": _script}
    constructor = written.get(spec.name) or getattr(jq, spec.name)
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
    return jq.SDE(spot, rate, _drift, _diffusion(shape), {"rate": rate, "vol": vol, "pivot": pivot})


def _local_vol(vol, shape, pivot, **market):
    function = _vol_function if isinstance(vol, float) else _vol_function.__wrapped__
    return jq.LocalVol(vol=function(shape, vol, pivot), **market)


@functools.cache
def _vol_function(shape, vol, pivot):
    return lambda t, s: vol * LOCAL_VOLS[shape](jnp, t, s / pivot)


def _drift(t, x, params):
    return params["rate"] * x


@functools.cache  # A new function would compile again.
def _diffusion(shape):
    return lambda t, x, params: x * params["vol"] * LOCAL_VOLS[shape](jnp, t, x / params["pivot"])


def _payoff(formula, strike, cash, **terms):
    closure = _closure if isinstance(strike, float) else _closure.__wrapped__
    return jq.Payoff(closure(formula, strike, cash), **terms)


@functools.cache
def _closure(formula, strike, cash):
    return lambda s: PAYOFFS[formula](jnp, s, strike, cash)


def _script(parts, pays_late, fixings, strike, cash, maturity, underlying):
    dates = dates_of(fixings, maturity)
    options = {"terms": {"k": strike, "cash": cash}, "underlying": underlying}
    payments = maturity + 0.1 * dates if pays_late else None
    return jq.Script(_step(parts), dates, (strike, 0, 0), payments=payments, **options)


@functools.cache
def _step(parts):
    return lambda state, s, terms: scripted_step(jnp, parts, state, s, **terms)

"""Other routes to a trade's price: as one of many outputs, or as an average over `paths`."""

import dataclasses
import operator

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq

from .objects import as_payoff, build


def as_an_entry(trade):
    """A table of contracts with the trade's at its centre, and how to pick that one."""
    if trade.option.strike is None:  # It floats.
        changes = {"kind": ("put", trade.option.kind, "call")}
    else:
        changes = {"strike": trade.option.strike * np.array([0.8, 1, 1.1])}
    if not trade.schedules:
        changes["maturity"] = trade.option.maturity * np.array([[1.5], [1], [0.4]])
    place = (1,) * len(changes)
    return build(trade.with_option(**changes).contract), operator.itemgetter(place)


def as_a_leg(trade):
    """A payoff or a script that pays the trade's cash among other legs, and how to pick it."""
    contract = build(trade.contract)

    def legs(cash, prices):
        return {"others": jnp.array([jnp.sum(prices), 2.0]), "own": cash}

    if isinstance(contract, jq.Payoff):
        changes = {"fn": lambda prices: legs(contract.fn(prices), prices)}
    else:

        def step(state, prices, terms):
            state, cash, ends = contract.step(state, prices, terms)
            return state, legs(cash, prices), ends

        changes = {"step": step}
    return contract._with(**changes), operator.itemgetter("own")


def on_paths(trade, method, key):
    """The price as a user of `paths` would work it out."""
    payoff = as_payoff(trade)
    method = dataclasses.replace(method, samples=4 * method.samples)
    found = jq.paths(build(trade.model), trade.dates, method, key=key)
    prices = found.prices if payoff.underlying is None else payoff.underlying.of(found.prices)
    means = jnp.mean(found.discounts[..., -1] * jax.vmap(jax.vmap(payoff.fn))(prices), axis=1)
    return means.mean(), means.std(ddof=1) / len(means) ** 0.5


AMONG_OTHERS = {"table": as_an_entry, "legs": as_a_leg}

"""A model's `params` and fields, and a contract's `terms`, as any pytree."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqmc as jq

KEY, METHOD = jax.random.key(0), jq.SingleLevel(256, steps=2)
MODEL, CALL = jq.BlackScholes(100, 0.0, 0.2), jq.European(100, 1)
# An Equinox network holds its activation functions among its leaves. This one is its last bias.
NET = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=KEY)
NET = eqx.tree_at(lambda x: x.layers[-1].weight, NET, replace_fn=jnp.zeros_like)
BIAS = float(NET(0.0))


class Neural(jq.MarkovModel):
    net: Any

    def step(self, state, t, dt, normals):
        return state + (20 + self.net(t)) * dt**0.5 * normals[0]


def as_an_sde(net):
    return jq.SDE(100, 0.0, lambda t, x, p: 0.0, lambda t, x, p: 20 + p["net"](t), {"net": net})


@pytest.mark.slow
@pytest.mark.parametrize("model", [as_an_sde, lambda net: Neural(100, 0.0, net)])
def test_a_network_may_be_part_of_a_model(model):
    value = eqx.filter_value_and_grad(lambda x: jq.price(model(x), CALL, METHOD, key=KEY).value)
    price, gradient = value(NET)
    assert_allclose(price, (20 + BIAS) / np.sqrt(2 * np.pi), rtol=2e-3)
    assert_allclose(gradient.layers[-1].bias, 1 / np.sqrt(2 * np.pi), rtol=2e-3)


class Leg(NamedTuple):
    strike: float
    weights: list


def paid(price, terms):
    leg = terms["legs"][0]
    return leg.weights.sum() * jnp.maximum(price - leg.strike, 0) + terms["more"]["net"](price / 99)


TERMS = {"legs": [Leg(100, [0.5, 1.5])], "more": {"net": NET}}


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        jq.Payoff(lambda prices, terms: paid(prices[-1], terms), 1, 1, terms=TERMS),
        jq.Script(lambda state, p, terms: (state, paid(p, terms[0]), False), [1], terms=(TERMS,)),
    ],
    ids=["payoff", "script"],
)
def test_nested_terms_get_their_greeks(contract):
    risk = jq.greeks(MODEL, contract, jq.SingleLevel(1024), key=KEY, only=["contract"])
    terms = risk.contract.terms if isinstance(contract, jq.Payoff) else risk.contract.terms[0]
    call, slope = jax.value_and_grad(jq.closed_form.european, 1)(100, 100.0, 1, 0.0, 0.2)
    assert_allclose(risk.price.value, 2 * call + BIAS, rtol=2e-3)
    assert_allclose(terms["legs"][0].strike.value, 2 * slope, rtol=2e-3)
    assert_allclose(terms["legs"][0].weights.value, call, rtol=2e-3)
    assert_allclose(terms["more"]["net"].layers[-1].bias.value, 1, rtol=2e-3)


def test_a_bad_leaf_is_named_by_its_path():
    with pytest.raises(ValueError, match=r"terms\['a'\]\['b'\]='high'"):
        jq.Payoff(lambda prices, terms: 0.0, 1, 1, terms={"a": {"b": "high"}})


def closing_over(vol):
    """Models whose code reads the time, and a number that is not among their leaves."""

    class Stepped(jq.MarkovModel):
        def step(self, state, t, dt, normals):
            return state * (1 + (vol + 0 * t) * dt**0.5 * normals[0])

    return {
        "local vol": lambda: jq.LocalVol(100, 0.0, lambda t, s: vol + 0 * t),
        "sde": lambda: jq.SDE(100, 0.0, lambda t, x, _: 0.0, lambda t, x, _: (vol + 0 * t) * x),
        "step": lambda: Stepped(100, 0.0),
    }


@pytest.mark.parametrize("name", ["local vol", "sde", "step"])
def test_a_models_code_may_close_over_a_traced_number(name):
    def price(vol):
        method = jq.SingleLevel(256, steps=8, transform=jq.BrownianBridge())
        return jq.price(closing_over(vol)[name](), CALL, method, key=KEY).value

    vega = jax.grad(jq.closed_form.european, 4)(100, 100, 1, 0.0, 0.2)
    assert_allclose(jax.jit(jax.grad(price))(0.2), vega, rtol=0.01)

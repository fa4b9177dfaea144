"""Identities and inequalities that hold whatever the parameters are."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqmc as jq
from jaxqmc import Asian, Barrier, BlackScholes, European, closed_form
from tests.oracles import KEY, MARKET, assert_agrees

METHOD = jq.SingleLevel(1024)
seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)
models = st.builds(
    BlackScholes,
    st.floats(60, 140),
    st.floats(-0.02, 0.1),
    st.floats(0.02, 0.6),
    st.floats(0, 0.05),
)
strikes, maturities = st.floats(60, 140), st.floats(0.05, 2)


def price(model, contract):
    return jq.price(model, contract, METHOD, key=KEY)


@pytest.mark.optimised
@seeded
@given(models, strikes, maturities)
def test_put_call_parity(model, strike, maturity):
    call, put = (price(model, Asian(strike, maturity, 8, kind=kind)) for kind in ("call", "put"))
    forwards = model.spot * np.exp((model.rate - model.dividend) * maturity * np.arange(1, 9) / 8)
    parity = np.exp(-model.rate * maturity) * (forwards.mean() - strike)
    assert_agrees(call._with(stderr=call.stderr + put.stderr), put.value + parity, 5e-3)


@pytest.mark.optimised
@pytest.mark.slow
@seeded
@given(models, strikes, maturities, st.floats(60, 140))
def test_in_plus_out_is_plain(model, strike, maturity, level):
    option = European(strike, maturity)
    inside, out = (price(model, Barrier(option, level, knock)) for knock in ("down-in", "down-out"))
    plain = closed_form.european(
        model.spot, strike, maturity, model.rate, model.vol, model.dividend
    )
    assert_agrees(inside._with(stderr=inside.stderr + out.stderr), plain - out.value, 5e-3, 1e-6)


@seeded
@given(models, strikes, maturities)
def test_geometric_is_at_most_arithmetic(model, strike, maturity):
    market = (model.spot, strike, maturity, model.rate, model.vol, model.dividend)
    geometric = closed_form.geometric_asian(*market, fixings=8)
    assert geometric <= price(model, Asian(strike, maturity, 8)).value + 1e-9


@pytest.mark.optimised
@pytest.mark.slow
@seeded
@given(models, strikes, maturities, st.floats(0.01, 20))
def test_a_call_falls_with_its_strike_by_at_most_the_discounted_step(model, strike, maturity, step):
    low, high = (price(model, Asian(k, maturity, 8)).value for k in (strike, strike + step))
    assert -1e-9 <= low - high <= step * np.exp(-model.rate * maturity) + 1e-9


def _value(model, strike, key):
    return jq.price(model, Asian(strike, 1, 8), METHOD, key=key).value


_jitted, _mapped = jax.jit(_value), jax.jit(jax.vmap(_value))


@pytest.mark.optimised
@pytest.mark.slow
@seeded
@given(models, strikes, st.integers(0, 2**31 - 1))
def test_eager_jit_and_vmap_agree(model, strike, seed):
    rows = [(model, strike, jax.random.key(seed)), (MARKET, 100.0, KEY)]
    eager = [float(_value(*row)) for row in rows]
    batch = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *rows)
    assert float(_jitted(*rows[0])) == pytest.approx(eager[0], rel=1e-10, abs=1e-12)
    np.testing.assert_allclose(_mapped(*batch), eager, rtol=1e-10, atol=1e-12)

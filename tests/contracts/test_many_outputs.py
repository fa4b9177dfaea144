"""Contracts with many outputs, against closed forms and against each output priced alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqmc as jq
from jaxqmc import closed_form

KEY = jax.random.key(0)
MODEL = jq.BlackScholes(100, 0.03, 0.25)
FLAT = jq.LocalVol(100, 0.03, lambda t, s: 0.25)
STRIKES, MATURITIES = np.array([90.0, 100, 115]), np.array([[1.0], [0.25]])
MARKET = {"spot": 100.0, "rate": 0.03, "vol": 0.25}


def exact(formula, name=None, strike=STRIKES, maturity=MATURITIES):
    """The closed form, or its derivative in one argument, entry by entry."""
    strike, maturity = np.broadcast_arrays(strike, maturity)
    numbers = MARKET | {"strike": strike, "maturity": maturity}
    if name is None:
        return formula(**numbers)
    at = jnp.asarray(numbers[name])
    return jax.jvp(lambda x: formula(**numbers | {name: x}), (at,), (jnp.ones_like(at),))[1]


def assert_agrees(estimate, truth, most_error, slack=1e-9):
    assert np.shape(estimate.value) == np.shape(estimate.stderr) == np.shape(truth)
    assert np.all(estimate.stderr < most_error)
    assert np.all(abs(estimate.value - truth) < 4.5 * estimate.stderr + slack)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "formula"), [(jq.European, closed_form.european), (jq.Digital, closed_form.digital)]
)
def test_a_table_has_each_entrys_own_greeks(kind, formula):
    risk = jq.greeks(MODEL, kind(STRIKES, MATURITIES), jq.SingleLevel(16), key=KEY)
    assert_allclose(risk.price.value, exact(formula), rtol=1e-9)
    for greek, name in [(risk.delta, "spot"), (risk.vega, "vol"), (risk.rho, "rate")]:
        assert_allclose(greek.value, exact(formula, name), rtol=1e-7)
    assert_allclose(risk.model.vol.value, exact(formula, "vol"), rtol=1e-7)
    assert_allclose(risk.contract.strike.value, exact(formula, "strike"), rtol=1e-7)
    assert_allclose(-risk.theta.value, exact(formula, "maturity"), rtol=1e-7)
    assert_allclose(risk.contract.maturity.value, -risk.theta.value)
    at = {"strike": STRIKES, "maturity": MATURITIES, "rate": 0.03, "vol": 0.25}
    gamma = jax.jacfwd(jax.jacfwd(lambda spot: formula(spot, **at)))(100.0)
    assert_allclose(risk.gamma.value, gamma, rtol=1e-6)


def test_a_stepped_model_meets_a_tolerance_for_each_entry():
    atol, kinds = np.array([[2e-2], [2e-3]]), ["put", "call", "call"]
    found = jq.price(FLAT, jq.European(STRIKES, MATURITIES, kind=kinds), key=KEY, atol=atol)
    parity = 100 - STRIKES * np.exp(-0.03 * MATURITIES)
    assert found.converged
    assert_agrees(found, exact(closed_form.european) - parity * [1, 0, 0], atol)


@pytest.mark.slow
def test_digitals_under_a_stepped_model_have_their_derivatives_under_jit():
    def prices(spot, maturities):
        model, table = jq.LocalVol(spot, 0.03, FLAT.vol), jq.Digital(STRIKES, maturities)
        return jq.price(model, table, jq.SingleLevel(512, steps=4), key=KEY).value

    delta, in_time = jax.jit(jax.jacfwd(prices, (0, 1)))(100.0, MATURITIES)
    assert_allclose(delta, exact(closed_form.digital, "spot"), rtol=0.02)
    own = exact(closed_form.digital, "maturity")[..., None] * np.eye(2)[:, None]
    assert_allclose(in_time[..., 0], own, atol=0.02)


@pytest.mark.slow
def test_equal_maturities_have_no_derivative_of_their_own():
    def prices(maturities):
        return jq.price(MODEL, jq.European(STRIKES, maturities), jq.SingleLevel(4), key=KEY).value

    values, slopes = jax.jvp(prices, (jnp.array([1.0, 1, 2]),), (jnp.array([1.0, 0, 0]),))
    assert_allclose(values, exact(closed_form.european, maturity=np.array([1.0, 1, 2])))
    assert np.isnan(slopes[1])


@pytest.mark.slow
def test_theta_on_a_quoted_surface_is_each_expirys_own():
    surface = jq.VolSurface([0.25, 0.5, 1.5], [70, 100, 140], np.full((3, 3), 0.25))
    table, method = jq.European(STRIKES, MATURITIES), jq.SingleLevel(2048, steps=8)
    risk = jq.greeks(
        jq.LocalVol(100, 0.03, surface), table, method, key=KEY, only=["theta", "vega"]
    )
    assert_agrees(risk.price, exact(closed_form.european), 0.02, slack=0.01)
    assert_agrees(risk.theta, -exact(closed_form.european, "maturity"), 0.3, slack=0.05)
    assert risk.vega.value.shape == (2, 3, 3, 3)
    assert_allclose(risk.vega.value.sum((2, 3)), exact(closed_form.european, "vol"), rtol=0.03)


@pytest.mark.slow
def test_path_dependent_contracts_take_arrays_too():
    option = jq.Asian(STRIKES, MATURITIES, 12, average="geometric")
    found = jq.price(MODEL, option, jq.SingleLevel(64), key=KEY)
    truth = closed_form.geometric_asian(100, STRIKES, MATURITIES, 0.03, 0.25, fixings=12)
    assert_agrees(found, truth, 1e-3)
    found = jq.price(MODEL, jq.Barrier(jq.European(STRIKES, MATURITIES), 85), key=KEY, atol=5e-3)
    assert_agrees(found, closed_form.barrier(100, STRIKES, MATURITIES, 0.03, 0.25, level=85), 5e-3)


def legs(price):
    return {"calls": jnp.maximum(price - STRIKES[:2], 0), "digital": price > 115}


def assert_legs(estimate, name, most_error):
    calls = exact(closed_form.european, name, STRIKES[:2], 1.0)
    assert_agrees(estimate.select(lambda x: x["calls"]), calls, most_error)
    digital = exact(closed_form.digital, name, 115.0, 1.0)
    assert_agrees(estimate.select(lambda x: x["digital"]), digital, most_error)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_payoff_may_be_a_pytree():
    payoff = jq.Payoff(lambda prices: legs(prices[-1]), 1.0, 4)
    risk = jq.greeks(MODEL, payoff, jq.SingleLevel(1024), key=KEY, only=["delta"])
    assert_legs(risk.price, None, 1e-2)
    assert_legs(risk.delta, "spot", 2e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_scripts_cash_may_be_a_pytree():
    def step(state, price, terms):
        return state, jax.tree.map(lambda x: terms["pays"] * x, legs(price)), False

    script = jq.Script(step, [0.5, 1.0], per_date={"pays": [0.0, 1.0]})
    atol = {"calls": 1e-2, "digital": 1e-3}
    risk = jq.greeks(MODEL, script, key=KEY, only=["delta", "contract"], atol=atol)
    assert_legs(risk.price, None, 1e-2)
    assert_legs(risk.delta, "spot", 2e-3)
    assert_legs(risk.contract.per_date["pays"].select(lambda x: last(x)), None, 1e-2)
    flows = jq.cash_flows(MODEL, script, jq.SingleLevel(4096), key=KEY)
    assert flows.cash.value["calls"].shape == (2, 2) and flows.ends.value.shape == (2,)
    assert_legs(flows.cash.select(last) * np.exp(-0.03), None, 2e-2)
    assert "digital" in str(flows)


def last(tree):
    return jax.tree.map(lambda part: part[..., -1], tree)


@pytest.mark.slow
def test_the_self_check_looks_at_every_output():
    def fn(prices):
        return prices[-1], 10 * jnp.clip((prices[-1] - 100) / 1e-4, 0, 1), *prices[:7]

    with pytest.warns(jq.ConvergenceWarning, match="A self-check"):
        risk = jq.greeks(
            MODEL,
            jq.Payoff(lambda p: (*fn(p), *jnp.maximum(p - 90, 0)), 1.0, 8),
            key=KEY,
            only=["delta"],
        )
    truth = 10 * exact(closed_form.digital, "spot", 100.0, 1.0)
    assert_agrees(risk.delta.select(lambda x: x[1]), truth, 0.01)


@pytest.mark.slow
def test_a_book_may_hold_tables():
    trades = [(MODEL, jq.European(STRIKES, MATURITIES)), (MODEL, jq.European(100, 1))]
    table, one = jq.price_book(trades, jq.SingleLevel(4), key=KEY)
    assert_allclose(table.value, exact(closed_form.european))
    assert_allclose(one.value, table.value[0, 1])


@pytest.mark.parametrize(
    ("contract", "options", "message"),
    [
        (jq.European([1, 2], [1, 2, 3]), {}, "must broadcast"),
        (jq.American([90, 100], 1), {}, "own exercise policy"),
        (jq.Asian(100, [1, 2], [0.5, 1]), {}, "its own grid"),
        (jq.European(np.zeros(0), 1), {}, "number of outputs"),
        (jq.European(STRIKES, 1), {"atol": [0.1, 0.1]}, r"atol=.*shapes \[3\]"),
        (jq.European(100, 1), {"atol": [0.1, 0.1]}, "atol=.*one number"),
    ],
)
def test_what_cannot_be_shared_is_refused(contract, options, message):
    with pytest.raises(ValueError, match=message):
        jq.price(MODEL, contract, key=KEY, **options)


def test_a_tool_for_one_integrand_refuses_many():
    with pytest.raises(ValueError, match="3 outputs"):
        jq.target_of(MODEL, jq.European(STRIKES, 1))

"""Greeks against the derivatives of closed forms, and against differences on common points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import Asian, Barrier, BlackScholes, Curve, Digital, European, Lookback, closed_form
from tests.oracles import KEY, MARKET, assert_agrees

METHOD = jq.SingleLevel(2048)
CALL = European(100, 1)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def formula(function, strike=100.0, **terms):
    return lambda spot, maturity, rate, vol: function(spot, strike, maturity, rate, vol, **terms)


def assert_greeks_of(function, greeks, share, slack=1e-9):
    """Each Greek has an error bar within `share` of its natural size, and agrees within it."""
    point = (100.0, 1.0, 0.04, 0.3)
    value, slopes = jax.jit(jax.value_and_grad(function, (0, 1, 2, 3)))(*point)
    gamma = jax.jit(jax.hessian(function))(*point)
    truths = {"price": value, "delta": slopes[0], "theta": -slopes[1], "rho": slopes[2]}
    sizes = {"price": 1, "delta": 0.05, "gamma": 0.005, "theta": 1, "rho": 5, "vega": 5}
    for name, truth in {**truths, "vega": slopes[3], "gamma": gamma}.items():
        size = sizes[name] * value
        assert_agrees(getattr(greeks, name), truth, share * size, slack * size)


CLOSED = {
    "european": (CALL, formula(closed_form.european)),
    "digital": (Digital(100, 1), formula(closed_form.digital)),
    "barrier": (Barrier(CALL, 90, rebate=1), formula(closed_form.barrier, level=90, rebate=1)),
    "floating lookback": (
        Lookback(None, 1, extremum=95),
        formula(closed_form.lookback, None, extremum=95),
    ),
    "fixed lookback": (Lookback(110, 1), formula(closed_form.lookback, 110.0)),
    "geometric asian": (
        Asian(100, 1, 12, "geometric"),
        formula(closed_form.geometric_asian, fixings=12),
    ),
}


@pytest.mark.parametrize("name", ["european", "digital", *map(slow, list(CLOSED)[2:])])
def test_greeks_match_closed_forms(name):
    contract, function = CLOSED[name]
    assert_greeks_of(function, jq.greeks(MARKET, contract, METHOD, key=KEY), 2e-3, 1e-6)


def test_the_textbook_figures_with_integer_inputs():
    model = BlackScholes(100, 0.04, 0.3)
    call, digital = (jq.greeks(model, c, METHOD, key=KEY) for c in (CALL, Digital(100, 1)))
    found = [call.delta, call.gamma, digital.price, digital.delta, call.contract.strike]
    expected = [0.61153934, 0.01277488, 0.47400669, 0.01277488, -0.47400669]
    np.testing.assert_allclose([each.value for each in found], expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["digital", "barrier", "floating lookback"])
def test_autodiff_through_price_is_right(name):
    contract, function = CLOSED[name]

    def value(spot):
        return jq.price(BlackScholes(spot, 0.04, 0.3), contract, METHOD, key=KEY).value

    def exact(spot):
        return function(spot, 1.0, 0.04, 0.3)

    def two_derivatives(f):
        return jax.jit(lambda spot: jax.jvp(jax.grad(f), (spot,), (1.0,)))(100.0)

    np.testing.assert_allclose(two_derivatives(value), two_derivatives(exact), rtol=2e-3, atol=1e-5)


def test_an_unsmoothed_jump_gets_the_likelihood_ratio():
    payoff = jq.Payoff(lambda prices: prices[-1] > 100, 1, 1)
    greeks = jq.greeks(MARKET, payoff, jq.SingleLevel(8192, smooth=False), key=KEY)
    assert_greeks_of(formula(closed_form.digital), greeks, 2e-3)


@pytest.mark.slow
def test_an_unsmoothed_kink_has_a_gamma_and_its_hessian_is_nan_not_zero():
    method = jq.SingleLevel(16384, steps=2, transform=jq.Forward(), smooth=False)
    assert_greeks_of(formula(closed_form.european), jq.greeks(MARKET, CALL, method, key=KEY), 5e-3)
    hessian = jax.hessian(lambda s: jq.price(MARKET._with(spot=s), CALL, method, key=KEY).value)
    assert np.isnan(jax.jit(hessian)(100.0))


def test_a_jump_without_a_likelihood_is_refused():
    method = jq.SingleLevel(16, scheme="milstein", smooth=False)
    with pytest.raises(ValueError, match="the payoff jumps"):
        jq.greeks(MARKET, Barrier(CALL, 90, monitoring=4), method, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_payoff_that_scans(derivative):
    def fn(prices):
        return jax.lax.scan(lambda total, price: (total + price / 4, None), 0.0, prices)[0]

    def value(spot):
        return jq.price(MARKET._with(spot=spot), jq.Payoff(fn, 1, 4), METHOD, key=KEY).value

    truth = np.mean(np.exp(0.04 * (np.arange(1, 5) / 4 - 1)))
    assert jax.jit(derivative(value))(100.0) == pytest.approx(truth, abs=1e-4)


@pytest.mark.slow
def test_multilevel_greeks_of_a_continuous_average():
    method = jq.Multilevel((1024, 256), refinement=8, steps=8)
    greeks = jq.greeks(MARKET, Asian(100, 1, "continuous", "geometric"), method, key=KEY)
    assert_greeks_of(formula(closed_form.geometric_asian, fixings="continuous"), greeks, 1e-3, 1e-5)


@pytest.mark.slow
def test_an_asian_without_volatility_has_finite_greeks():
    greeks = jq.greeks(BlackScholes(50, 0.03, 0), Asian(50, 2, 8), jq.SingleLevel(64), key=KEY)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(greeks))
    assert_agrees(greeks.delta, np.mean(np.exp(0.03 * (np.arange(1, 9) / 4 - 2))), 1e-12)


@pytest.mark.slow
def test_curves_have_bucketed_greeks():
    def exact(rates, vols):
        return closed_form.european(100, 100, 1, rates.mean(), jnp.sqrt(jnp.mean(vols**2)))

    rates, vols = jnp.array([0.02, 0.05]), jnp.array([0.4, 0.2])
    model = BlackScholes(100, Curve([0.5, 1], rates), Curve([0.5, 1], vols))
    greeks = jq.greeks(model, CALL, jq.SingleLevel(16), key=KEY)
    rho, vega = jax.jit(jax.grad(exact, (0, 1)))(rates, vols)
    assert_agrees(greeks.rho, rho, 1e-9)
    assert_agrees(greeks.vega, vega, 1e-9)


BUMPED = {
    "basket": (
        BlackScholes([100, 90], 0.04, [0.3, 0.2], correlation=0.4),
        Asian(95, 1, 4, underlying=jq.Basket([0.5, 0.5])),
        "vol",
    ),
    "discrete barrier": (MARKET, Barrier(CALL, 90, monitoring=8), "vol"),
    "heston": (jq.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.3, -0.7), Asian(100, 1, 4), "xi"),
    "nig": (jq.NIG(100, 0.04, 15, -5, 0.5), CALL, "beta"),
    "cir": (jq.CIR(100, 0.05, 0.15, 90, 2), Digital(115, 1), "speed"),
}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "contract", "name"), BUMPED.values(), ids=BUMPED)
def test_greeks_match_differences_on_common_points(model, contract, name):
    method = jq.SingleLevel(4096, steps=None if "exact" in model.schemes else 8)
    greeks = jq.greeks(model, contract, method, key=KEY)

    def bumped(field, share):
        moved = model._with(**{field: getattr(model, field) * (1 + share)})
        return jq.price(moved, contract, method, key=KEY).value

    def assert_near(estimate, weights, difference):
        error = np.sum(abs(weights) * estimate.stderr)
        assert error < 0.02 * abs(difference)
        assert abs(np.sum(weights * estimate.value) - difference) < 4 * error + 1e-3 * abs(
            difference
        )

    for field in ("spot", name):
        slope = (bumped(field, 1e-3) - bumped(field, -1e-3)) / 2e-3
        assert_near(getattr(greeks.model, field), getattr(model, field), slope)
    curvature = (bumped("spot", 2e-3) - 2 * bumped("spot", 0) + bumped("spot", -2e-3)) / 4e-6
    assert_near(greeks.gamma, np.multiply.outer(model.spot, model.spot), curvature)


@pytest.mark.slow
def test_heston_has_finite_greeks_at_its_edges():
    for v0, rho in [(0.0, -0.5), (0.04, -1.0), (0.04, 1.0)]:
        model = jq.Heston(100, 0.03, v0, 1.5, 0.04, 0.6, rho)
        greeks = jq.greeks(model, CALL, jq.SingleLevel(1024, steps=8), key=KEY)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(greeks.model.theta.value))
        assert 0.2 < greeks.delta.value < 0.9 and greeks.delta.stderr < 0.01
        assert greeks.gamma.value > 4 * greeks.gamma.stderr


def test_printing_the_greeks_lists_a_nan_among_the_contracts_numbers():
    def ladder(prices, terms):
        return terms["size"] * jnp.floor(prices[-1] / terms["rung"])

    trade = jq.Payoff(ladder, 1.0, 1, terms={"size": 1.0, "rung": 10.0})
    risk = jq.greeks(MARKET, trade, jq.SingleLevel(16), key=KEY, only=["model", "contract"])
    assert "contract.terms['rung'] nan" in str(risk) and "is not smoothed" in str(risk)
    assert "model." not in str(risk)

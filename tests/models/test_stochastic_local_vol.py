"""Stochastic-local vol: it has its local vol's Europeans, and QuantLib's exotics."""

import gc
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc._core import keeping
from jaxqmc.closed_form import european, heston, implied_vol
from jaxqmc.models.leverage import calibration
from tests.oracles import KEY, assert_agrees, assert_same_mean

RATE, DIVIDEND, VOL = 0.05, 0.02, 0.3
FLAT = jq.BlackScholes(100, RATE, VOL, DIVIDEND)
HESTON = {"v0": 0.09, "kappa": 2, "theta": 0.06, "xi": 0.6, "rho": -0.75}
WITHOUT_FELLER = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.9, "rho": -0.7}
MODEL = jq.StochasticLocalVol(FLAT, **HESTON)
SURFACE = jq.VolSurface([0.5, 1], [80, 100, 120], [[0.26, 0.22, 0.2], [0.25, 0.22, 0.205]])
STRIKES = np.array([75.0, 100, 125])

pytestmark = pytest.mark.filterwarnings("error::jaxqmc.ConvergenceWarning", "error:A self-check")


def plain(samples, steps):
    return jq.SingleLevel(
        samples, steps=steps, smooth=False, transform=jq.transforms.BrownianBridge()
    )


def test_europeans_come_back_where_the_feller_condition_fails():
    curves = jq.Curve([0.5, 1], [0.03, 0.07]), jq.Curve.from_implied_vols([0.3, 1], [0.35, VOL])
    model = jq.StochasticLocalVol(jq.BlackScholes(100, *curves, DIVIDEND), **WITHOUT_FELLER)
    found = jq.price(model, jq.European(STRIKES, 1, kind="put"), plain(1024, 256), key=KEY)
    assert_agrees(found, european(100, STRIKES, 1, RATE, VOL, DIVIDEND, kind="put"), 0.1)


def test_the_leverage_is_one_on_hestons_own_smile():
    expiries, scores = np.arange(1, 13)[:, None] / 12, np.linspace(-2.5, 1.5, 9)
    strikes = 100 * np.exp(VOL * expiries**0.5 * scores)
    vols = implied_vol(heston(100, strikes, expiries, 0.0, **HESTON), 100, strikes, expiries, 0.0)
    local = jq.LocalVol(100, 0.0, jq.VolSurface(expiries[:, 0], strikes, vols))
    model = jq.StochasticLocalVol(local, **HESTON)
    prices = np.array([70.0, 85, 100, 110, 120])
    assert np.ptp(local.local_vol(0.79, prices)) > 0.15
    np.testing.assert_allclose(model.leverage(0.79, prices), 1, atol=0.04)
    assert abs(model.fit().moves).max() < 2e-3


def test_without_a_vol_of_variance_the_leverage_only_undoes_the_mean():
    model = jq.StochasticLocalVol(FLAT, **HESTON | {"xi": 0.0})
    times = np.array([[0.1], [3.0]])
    variances = 0.06 + 0.03 * np.exp(-2 * times)
    np.testing.assert_allclose(model.leverage(times, STRIKES) * variances**0.5, VOL, rtol=1e-3)


def test_the_report_has_the_local_vols_own_implied_vols():
    report = MODEL.fit()
    np.testing.assert_allclose(report.quotes, VOL, atol=1e-3)
    assert 1e-6 < abs(report.moves).max() < 1.5e-3
    assert "54 quotes are fitted" in str(report)


def test_a_poor_fit_warns_but_not_for_a_trade_that_ends_before_it():
    model = jq.StochasticLocalVol(FLAT, v0=0.09, kappa=0.1, theta=0.01, xi=1.0, rho=-0.95)
    model.check_fit(0.005)
    with pytest.warns(jq.ConvergenceWarning, match=r"misses the local vol's Europeans by \d+ bp"):
        jq.target_of(model, jq.European(100, 1), plain(1, 1))
    with pytest.warns(jq.ConvergenceWarning, match="misses"):
        jq.Discounted(model, 0.01).check_fit(1)


def test_a_maturity_past_the_calibration_warns():
    with pytest.warns(jq.ConvergenceWarning, match="calibrated for 50 years"):
        jq.StochasticLocalVol(FLAT, **HESTON | {"xi": 0.0}).check_fit(60)


def test_a_pickle_brings_its_calibration(monkeypatch):
    stored, leverage = pickle.dumps(MODEL.calibrated()), MODEL.leverage(1, 90)
    keeping._used.cache_clear()
    gc.collect()
    assert calibration.Calibration not in {kind for kind, _ in keeping._KNOWN}
    monkeypatch.setattr(calibration, "_on_host", None)
    model = pickle.loads(stored)
    model.check_fit(2)
    assert model.leverage(1, 90) == leverage
    with pytest.raises(TypeError, match="not callable"):
        model._with(xi=0.5).leverage(1, 90)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"v0": 0.0}, "v0"),
        ({"xi": -0.1}, "xi"),
        ({"rho": -1.1}, "rho.*from -1 to 1"),
        ({"kappa": [1, 2]}, "kappa.*jax.vmap"),
        ({"local_vol_model": SURFACE}, "(?s)local_vol_model.*use a model"),
        ({"local_vol_model": jq.Heston(100, 0, **HESTON)}, "use a LocalVol or a BlackScholes"),
        ({"local_vol_model": jq.BlackScholes([100, 90], 0, VOL)}, "one asset.*Joint"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        jq.StochasticLocalVol(**{"local_vol_model": FLAT} | HESTON | changes).fit()


@pytest.mark.slow
def test_a_barrier_and_a_forward_start_have_quantlibs_prices():
    """The figures are QuantLib's, on the model of its forward-skew test."""
    barrier = jq.Barrier(jq.European(100, 1), 130, "up-out")
    assert_agrees(jq.price(MODEL, barrier, plain(1024, 256), key=KEY), 2.18393, 0.04, 0.02)
    put = jq.Payoff(lambda s: jnp.maximum(0.7 * s[0] - s[1], 0), 2, [1, 2])
    assert_agrees(jq.price(MODEL, put, plain(1024, 128), key=KEY), 1.8081, 0.03, 0.034)


@pytest.mark.slow
def test_a_europeans_greeks_are_black_scholes_and_ignore_the_variance():
    found = jq.greeks(MODEL, jq.European(110, 1), plain(512, 128), key=KEY)

    def exact(spot=100.0, maturity=1.0, rate=RATE, vol=VOL):
        return european(spot, 110, maturity, rate, vol, DIVIDEND)

    delta, in_maturity, rho, vega = jax.grad(exact, range(4))(100.0, 1.0, RATE, VOL)
    for name, truth in {"delta": delta, "rho": rho, "vega": vega, "decay": -in_maturity}.items():
        assert_agrees(getattr(found, name), truth, 0.04 * abs(truth))
    assert_agrees(found.gamma, jax.grad(jax.grad(exact))(100.0), 0.002)
    for name, most in {"v0": 2, "kappa": 0.1, "theta": 3, "xi": 0.4, "rho": 0.3}.items():
        assert_agrees(getattr(found.model, name), 0, most)


@pytest.mark.slow
def test_a_quoted_european_has_vega_to_its_own_quote_alone():
    model = jq.StochasticLocalVol(jq.LocalVol(100, RATE, SURFACE), 0.04, 2, 0.04, 0.4, -0.5)
    only = ["delta", "vega"]
    found, aim = (
        jq.greeks(each, jq.European(100, 1), plain(512, 64), key=KEY, only=only)
        for each in (model, model.local_vol_model)
    )
    assert_same_mean(found.delta, aim.delta, 0.01)
    assert_same_mean(found.vega, aim.vega, 1.5)
    assert found.vega.value[1, 1] > 30


@pytest.mark.slow
def test_a_vol_function_with_cash_dividends_keeps_its_europeans():
    dividends = jq.Dividends([0.3, 0.6], [6.0, 6.0])
    local = jq.LocalVol(100, RATE, lambda t, s: (0.2 + 0.1 * t) * (s / 100) ** -0.3, dividends)
    found, aim = (
        jq.price(each, jq.European(STRIKES, 1), plain(1024, 128), key=KEY)
        for each in (jq.StochasticLocalVol(local, **HESTON), local)
    )
    assert_same_mean(found, aim, 0.06)


@pytest.mark.slow
def test_early_exercise_is_black_scholes_without_a_vol_of_variance():
    put, method = jq.American(100, 1, 4, kind="put"), jq.SingleLevel(256, steps=4)
    model = jq.StochasticLocalVol(FLAT, **HESTON | {"xi": 0.0, "rho": 0.0})
    found, aim = (jq.price(each, put, method, key=KEY) for each in (model, FLAT))
    assert_same_mean(found, aim, 0.03)


@pytest.mark.slow
def test_a_traced_calibration_in_float32_has_the_derivative_of_the_hosts():
    def price(xi):
        model = jq.StochasticLocalVol(FLAT, **HESTON | {"xi": xi})
        straddle = jq.Payoff(lambda s: abs(s[1] - s[0]), 1, [0.5, 1])
        return jq.price(model, straddle, plain(128, 8), key=KEY).value

    with jax.enable_x64(False):
        both = jax.jit(jax.vmap(jax.value_and_grad(price)))
        values, slopes = both(jnp.array([0.3, -0.3]))
        low, high = price(0.28), price(0.32)
    assert values.dtype == jnp.float32
    assert np.isnan(values[1])
    np.testing.assert_allclose(values[0], (low + high) / 2, atol=0.01)
    np.testing.assert_allclose(slopes[0], (high - low) / 0.04, rtol=0.03)


@pytest.mark.slow
def test_scenarios_recalibrate_inside_a_quanto():
    model, spots, shifts = jq.Quanto(MODEL, RATE, 0.1, 0.0), np.array([0.9, 1]), np.array([0, 0.1])
    found = jq.scenarios(
        model, jq.European(100, 1), plain(256, 128), key=KEY, spot=spots, vol=shifts
    )
    assert_agrees(found, european(100 * spots[:, None], 100, 1, RATE, VOL + shifts, DIVIDEND), 0.3)


def test_a_users_payoff_passes_the_self_checks():
    put = jq.Payoff(lambda prices: jnp.maximum(100 - prices[-1], 0), 1, 1)
    found = jq.price(MODEL, put, plain(256, 32), key=KEY)
    assert_agrees(found, european(100, 100, 1, RATE, VOL, DIVIDEND, kind="put"), 0.15)

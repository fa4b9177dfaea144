"""Heston's moments, and the control variate that is built from them."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxqmc as jq
from jaxqmc import Asian, European, Heston, closed_form
from tests.oracles import KEY, assert_agrees, assert_same_mean, heston_call

KIM_WEE = Heston(100, 0.05, v0=0.09, kappa=2, theta=0.09, xi=1, rho=-0.3)


def integrated_riccati(model, powers, durations):
    def backwards(_, state, power):
        slope, pull = state[0], model.kappa - model.rho * model.xi * power
        change = (model.xi**2 * slope**2 + power**2 - power) / 2 - pull * slope
        return [change, model.kappa * model.theta * slope]

    state = np.zeros(2, complex)
    for power, duration in zip(powers[::-1], durations[::-1], strict=True):
        options = {"args": (power,), "rtol": 1e-10, "atol": 1e-12, "method": "DOP853"}
        state = solve_ivp(backwards, (0, duration), state, **options).y[:, -1]
    return model.v0 * state[0] + state[1]


@pytest.mark.parametrize("seed", range(24))
def test_moments_solve_the_riccati_equation(seed):
    rng = np.random.default_rng(seed)
    kappa, xi, rho = rng.choice([0, 0.5, 4]), rng.choice([0, 1, 3]), rng.choice([-0.99, 0.5, 0.99])
    model = Heston(100, 0, v0=0.04, kappa=kappa, theta=0.09, xi=xi, rho=rho)
    durations = rng.choice([0.01, 1, 8], 4)
    powers = np.outer(rng.choice([0, 0.02, 0.6, 1, 1], 4), [1, 0.5 + 0.3j, 0.5 + 4j, 0.5 + 40j])
    expected = [integrated_riccati(model, column, durations) for column in powers.T]
    found = jax.jit(Heston.log_moments)(model, powers, durations)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_europeans_are_the_fourier_integrals():
    method = jq.SingleLevel(256, steps=32)
    andersen = Heston(100, 0, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9)
    for model, strike, maturity in [
        (andersen, 60, 10),
        (andersen._with(rate=0.05), 105, 0.1),
    ]:
        estimate = jq.price(model, European(strike, maturity), method, key=KEY)
        assert_agrees(estimate, heston_call(model, strike, maturity), 2e-3, slack=1e-3)
    for kappa in (0, 2):
        flat = Heston(100, 0.04, v0=0.09, kappa=kappa, theta=0.09, xi=0, rho=-0.5)
        truth = closed_form.european(100, 100, 1, 0.04, 0.3)
        assert_agrees(jq.price(flat, European(100, 1), method, key=KEY), truth, 1e-4, slack=1e-6)
    assert_agrees(jq.price(andersen, European(90, 0), method, key=KEY), 10, 1e-12)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.5, 0.7])
def test_a_variance_that_the_price_drives_away_from_its_mean(rho):
    model = Heston(100, 0, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=rho)
    estimate = jq.price(model, European(100, 1), key=KEY, atol=2e-3)
    assert_agrees(estimate, heston_call(model, 100, 1), 2e-3)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        KIM_WEE,
        Heston(100, 0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7),
        Heston(100, 0, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9),
    ],
    ids=["wild", "mild", "far from Feller"],
)
def test_intervals_cover_though_little_is_left_to_sample(model):
    keys, truth = jax.random.split(KEY, 100), heston_call(model, 100, 1)
    runs = [jq.price(model, European(100, 1), key=key, atol=1e-2) for key in keys]
    low, high = np.transpose([run.interval() for run in runs])
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9
    assert np.max(high - low) < 3e-2


@pytest.mark.slow
def test_a_geometric_asian_is_quantlibs():
    # From AnalyticDiscreteGeometricAveragePriceAsianHestonEngine, in QuantLib 1.44.
    option, method = Asian(100, 1, 12, average="geometric"), jq.SingleLevel(256, steps=24)
    assert_agrees(jq.price(KIM_WEE, option, method, key=KEY), 7.60012, 2e-5, slack=1e-5)


@pytest.mark.optimised
@pytest.mark.slow
def test_an_arithmetic_asian_keeps_its_mean_and_loses_variance():
    method = jq.SingleLevel(4096, steps=48, replicates=64)
    plain, controlled = (
        jq.price(KIM_WEE, Asian(100, 1, 12), method._with(smooth=smooth), key=KEY)
        for smooth in ("preintegration", None)
    )
    assert_same_mean(plain, controlled, 3e-3)
    assert controlled.stderr < plain.stderr / 2


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    [
        Asian(95, 1, [0, 0.1, 0.7], past_fixings=[90, 99], kind="put"),
        Asian(95, 1, [0.5, 0.7], past_fixings=[90, 99], average="geometric", kind="put"),
        Asian(40, 1, 2, past_fixings=[90, 99]),
        Asian(5, 1, 3, weights=[-1, 0.5, 0.6]),
        Asian(-20, 1, 3, weights=[0.5, 0.3, -1]),
        Asian(90, 1, 0, past_fixings=[90, 99]),
        Asian(105, 1, "continuous"),
    ],
    ids=["seasoned", "geometric", "sure", "mixed", "negative", "fixed", "continuous"],
)
def test_the_control_has_mean_zero_for_booked_trades(option):
    model = KIM_WEE._with(rate=jq.Curve([0.5, 1], [0.01, 0.08]))
    plain, controlled = (
        jq.price(model, option, jq.SingleLevel(4096, steps=128, smooth=smooth), key=KEY)
        for smooth in ("preintegration", "moments")
    )
    assert_same_mean(plain, controlled, 5e-3)

"""Ordinary variations on textbook trades: each price is right, or says that it is not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import Asian, Barrier, BlackScholes, Digital, European, Lookback, closed_form
from jaxqmc.estimators.statistics import remaining_bias
from jaxqmc.pricing.smoothing.roots import rising_root
from tests.oracles import KEY, MARKET, assert_agrees, assert_same_mean, heston_call

HESTON = jq.Heston(100, 0.04, 0.04, 1.5, 0.04, 0.8, -0.7)
CORRIDOR = Barrier(Barrier(European(100, 1), 80), 130, "up-out")
WILD = BlackScholes(100, 0.03, 1.5)


def call(prices):
    return jnp.maximum(prices[-1] - 100, 0)


@pytest.mark.slow
def test_a_lookback_under_a_barrier():
    """The integral of (m - 100) against the law of the maximum, from 100 to 130."""
    estimate = jq.price(MARKET, Barrier(Lookback(100, 1), 130, "up-out"), key=KEY, atol=1e-2)
    assert_agrees(estimate, 8.001754, 1e-2)


@pytest.mark.slow
def test_two_continuous_barriers():
    """By the series of Kunitomo and Ikeda. One step is far too few, so the levels do the work."""
    method = jq.Multilevel((8192, 4096), 16, smooth=False, transform=jq.BrownianBridge())
    estimate = jq.price(MARKET, CORRIDOR, method, key=KEY)
    assert_agrees(estimate._with(bias=0.0), 1.069005, 3e-3)
    assert abs(estimate.levels[1].mean) > 20 * estimate.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        Barrier(Lookback(None, 1), 130, "up-in", rebate=1),
        Barrier(Asian(100, 1, "continuous"), 85),
        Barrier(Barrier(Lookback(100, 1), 75, rebate=2), 140, "up-out"),
    ],
)
def test_levels_add_up_when_several_parts_look_between_the_nodes(contract):
    options = {"scheme": "euler", "smooth": False, "transform": jq.BrownianBridge()}
    levels = jq.price(MARKET, contract, jq.Multilevel((2**14,) * 2, 4, **options), key=KEY)
    finest = jq.price(MARKET, contract, jq.SingleLevel(2**14, 4, **options), key=KEY)
    assert_same_mean(levels._with(bias=0.0), finest, 0.02)


@pytest.mark.slow
def test_a_traced_maturity_long_after_the_last_date_keeps_its_steps():
    def price(maturity):
        option = Barrier(European(100, maturity), 70, monitoring=[0.25, 0.5])
        return jq.price(HESTON, option, jq.SingleLevel(16384, steps=64), key=KEY)

    traced = jax.jit(price)(3.0)
    assert_agrees(traced, 18.19, 0.02, slack=0.005)
    assert_same_mean(traced, price(3.0), 0.03)


@pytest.mark.slow
def test_steps_that_are_too_few_do_not_meet_a_tolerance():
    method = jq.SingleLevel(steps=4, scheme="euler", smooth=False)
    with pytest.warns(jq.ConvergenceWarning, match="steps=4 leaves a bias"):
        estimate = jq.price(HESTON, Lookback(100, 1, 4), method, key=KEY, atol=1e-2)
    assert not estimate.converged and 0.7 < estimate.bias / (estimate.value - 10.32) < 1.5


@pytest.mark.slow
def test_steps_that_are_enough_meet_it_with_their_bias_measured():
    method = jq.SingleLevel(steps=16, scheme="milstein")
    estimate = jq.price(MARKET, European(100, 1), method, key=KEY, atol=0.1)
    assert estimate.converged and 0 < estimate.bias < 0.07
    assert_agrees(estimate, closed_form.european(100, 100, 1, 0.04, 0.3), 0.1)


@pytest.mark.parametrize(("levels", "order"), [(2, 0.5), (3, 0.5), (3, 0.25), (3, 1)])
def test_the_bias_of_a_scheme_that_converges_slowly(levels, order):
    errors = 8.0 ** -(order * np.arange(levels))
    found = remaining_bias(np.diff(errors, prepend=0), np.zeros(levels), 8.0, np)
    assert found == pytest.approx(errors[-1])


@pytest.mark.parametrize(("years", "rtol", "truth"), [(30, 1e-3, 99.9975), (10, 0.05, 98.478)])
def test_a_mean_that_lies_many_deviations_out(years, rtol, truth):
    estimate = jq.price(WILD, jq.Payoff(call, years, 1), key=KEY, rtol=rtol)
    assert estimate.converged
    assert_agrees(estimate, truth, 0.1, slack=5e-4)


@pytest.mark.slow
def test_far_means_of_several_assets_of_several_dates_and_of_an_sde():
    pair = BlackScholes([100, 100], 0.03, 2.5, correlation=0.5)
    best = jq.price(pair, European(0, 15, underlying=jq.BestOf()), key=KEY, atol=0.05)
    assert_agrees(best, 199.9999, 0.05)
    average = 100 * np.mean(np.exp(0.03 * (np.arange(1, 31) - 30)))
    for contract in (jq.Payoff(jnp.mean, 30, 30), Asian(0, 30, 30)):
        assert_agrees(jq.price(WILD, contract, key=KEY, atol=0.2), average, 0.2)
    martingale = jq.SDE(100.0, 0.0, lambda t, x, _: 0.0, lambda t, x, _: 1.5 * x)
    assert_agrees(
        jq.price(martingale, jq.Payoff(jnp.sum, 8, 1), jq.SingleLevel(4096), key=KEY), 100, 1
    )


@pytest.mark.slow
def test_the_interval_of_an_unsmoothed_call_covers_a_moderately_heavy_tail():
    model, plain = BlackScholes(100, 0.03, 0.6), jq.SingleLevel(smooth=False)
    option, truth = jq.Payoff(call, 10, 1), closed_form.european(100, 100, 10, 0.03, 0.6)
    runs = [jq.price(model, option, plain, key=jax.random.key(k), rtol=0.01) for k in range(100)]
    low, high = np.array([each.interval() for each in runs]).T
    assert np.mean((low < truth) & (truth < high)) > 0.9 and np.median(high - low) < 0.1


@pytest.mark.slow
def test_a_traced_vol_that_puts_the_mean_out_of_reach_says_so():
    def price(vol, **options):
        method = jq.SingleLevel(1024, smooth=False, **options)
        return jq.price(BlackScholes(100, 0.03, vol), jq.Payoff(call, 30, 1), method, key=KEY)

    mild, wild = map(jax.jit(price), (0.2, 1.5))
    assert mild.converged and not wild.converged and "tilt=True" in str(wild)
    tilted = jax.jit(lambda vol: price(vol, tilt=True))(1.5)
    assert tilted.converged
    assert_agrees(tilted, 99.9975, 0.1)
    with pytest.warns(jq.ConvergenceWarning, match="tilt=True"):
        price(1.5, tilt=False)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_a_european_at_any_vol(kind):
    estimate = jq.price(BlackScholes(100, 0.04, 25), European(100, 1, kind=kind), key=KEY)
    assert_agrees(estimate, 100 if kind == "call" else 100 * np.exp(-0.04), 1e-9)


@pytest.mark.slow
def test_a_call_whose_variance_is_infinite():
    model = jq.Heston(100, 0.02, 0.09, 0.5, 0.09, 1, 0.6)
    assert heston_call(model, 100, 10) == pytest.approx(37.886239, abs=1e-5)
    assert_agrees(jq.price(model, European(100, 10), key=KEY, atol=1e-3), 37.886239, 1e-3)


def test_an_event_that_no_sample_met_leaves_an_error_bar():
    never = jq.Payoff(lambda prices: 100.0 * (prices[0] > 500), 1, 1)
    estimate = jq.price(MARKET, never, jq.SingleLevel(256, smooth=False), key=KEY)
    assert estimate.value == 0
    assert_agrees(estimate, closed_form.digital(100, 500, 1, 0.04, 0.3, cash=100), 0.03, slack=0)


@pytest.mark.slow
def test_a_heavy_tail_that_no_tilt_reaches_is_owned_up_to():
    with pytest.warns(jq.ConvergenceWarning, match="heavy tail"):
        estimate = jq.integrate(lambda x: jnp.exp(6 * x[0] - 18), 1, key=KEY, atol=0.1)
    assert not estimate.converged


def test_a_root_is_found_where_the_slope_is_flat_or_nan():
    @jax.custom_jvp
    def without_a_slope(x):
        return x - 1.25

    without_a_slope.defjvps(lambda tangent, *_: jnp.nan * tangent)
    assert rising_root(without_a_slope, 8.0) == pytest.approx(1.25, abs=1e-5)
    assert rising_root(lambda x: jnp.minimum(x + 2, 1), 8.0) == pytest.approx(-2)
    assert rising_root(lambda x: jnp.maximum(x - 2, -1), 8.0) == pytest.approx(2)


@pytest.mark.parametrize(
    ("spot", "cash", "tolerance"),
    [(1e5, 1, {"atol": 1e-3}), (1.1, 1000, {})],
    ids=["small", "large"],
)
def test_a_tolerance_follows_the_scale_of_the_contract(spot, cash, tolerance):
    truth = closed_form.digital(spot, spot, 0.5, 0.04, 0.3, cash=cash)
    with jax.enable_x64(False):
        model = BlackScholes(spot, 0.04, 0.3)
        estimate = jq.price(model, Digital(spot, 0.5, cash=cash), key=KEY, **tolerance)
    assert estimate.converged and float(estimate.value) == pytest.approx(float(truth), rel=1e-5)


def test_a_payoffs_default_tolerance_follows_its_payments():
    small = jq.Payoff(lambda prices: 1e-6 * (prices[0] > 1e5), 1, 1)
    estimate = jq.price(BlackScholes(1e5, 0.04, 0.3), small, key=KEY)
    assert_agrees(estimate, 0.47400669e-6, 2e-10, slack=1e-14)


def test_a_vol_in_per_cent_is_named():
    with jax.enable_x64(False), pytest.warns(jq.ConvergenceWarning, match="in per cent"):
        estimate = jq.price(BlackScholes(100, 0.04, 20), European(100, 1), key=KEY)
    assert "a vol of 20" in str(estimate)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_small_budget_holds_on_any_platform(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    method = jq.SingleLevel(transform=jq.Forward(), smooth=False)
    with pytest.warns(jq.ConvergenceWarning, match="budget"):
        estimate = jq.price(MARKET, Asian(100, 1, 12), method, key=KEY, budget=jq.Budget(cost=1000))
    assert 500 < estimate.cost <= 1000
    assert_agrees(estimate, 8.2387, 2)


@pytest.mark.slow
def test_a_budget_holds_over_levels_and_a_plan_does_not_depend_on_the_platform(monkeypatch):
    method = jq.Multilevel(scheme="euler", transform=jq.Forward())

    def plan(**options):
        return jq.plan(MARKET, European(100, 1), method, key=KEY, atol=0.05, **options)

    with warnings.catch_warnings(action="ignore"):
        counts = plan(budget=jq.Budget(cost=5000)).samples
    assert 16 * sum(count * 2**level for level, count in enumerate(counts)) <= 5000
    on_cpu = plan()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("jaxqmc.estimators.blocks._ACCELERATOR_NUMBERS", 2**20)
    assert plan() == on_cpu

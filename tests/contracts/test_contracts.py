"""Contracts as they are booked, at their edges too."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import Asian, Barrier, BlackScholes, Digital, European, Lookback, closed_form
from tests.oracles import KEY, MARKET, assert_agrees, assert_same_mean

METHOD = jq.SingleLevel(1024)
PLAIN = jq.SingleLevel(8192, smooth=False, transform=jq.BrownianBridge())


def price(contract, model=MARKET, method=METHOD):
    return jq.price(model, contract, method, key=KEY)


@pytest.mark.slow
def test_every_kind_of_number_gives_the_same_price():
    expected = price(Asian(100.0, 1.0, 8)).value
    for spot in (100, np.int32(100), np.float32(100), np.array(100), jnp.array(100)):
        assert price(Asian(spot, 1, np.int64(8)), BlackScholes(spot, 0.04, 0.3)).value == expected


def test_an_asian_without_volatility():
    assert_agrees(price(Asian(50, 2, 8), BlackScholes(50, 0.03, 0)), 1.62354198, 1e-12, 1e-8)


def test_maturity_zero_gives_the_intrinsic_value():
    assert_agrees(price(Asian(90, 0, 8)), 10, 1e-12)


@pytest.mark.slow
def test_a_discrete_barrier_whose_last_step_cannot_change_the_payoff():
    knock_out = Barrier(European(90, 1), 80, monitoring=4)
    assert_agrees(price(knock_out, BlackScholes(100, 0.04, 0)), 100 - 90 * np.exp(-0.04), 1e-12)
    assert_agrees(price(Barrier(European(90, 0), 80, monitoring=4)), 10, 1e-12)
    fixed_early = Barrier(Asian(100, 1, [0.25, 0.5]), 80, monitoring=4)
    assert_same_mean(price(fixed_early), price(fixed_early, method=PLAIN), 0.02)


def test_a_negative_rate_keeps_put_call_parity_with_certain_exercise():
    average = np.mean(100 * np.exp(-0.02 * np.arange(1, 9) / 8))
    estimate = price(Asian(-5, 1, 8), BlackScholes(100, -0.02, 0.3))
    assert_agrees(estimate, np.exp(0.02) * (average + 5), 5e-4)


@pytest.mark.slow
def test_an_asian_with_no_fixing_to_come():
    assert_agrees(price(Asian(100, 0.25, [], past_fixings=[98, 104, 110])), 3.96019933, 1e-12, 1e-8)


@pytest.mark.slow
def test_an_asian_with_one_fixing_to_come():
    assert_agrees(price(Asian(100, 0.5, [0.5], past_fixings=[96])), 3.79674466, 1e-12, 1e-8)
    certain = np.exp(-0.02) * ((300 + 100 * np.exp(0.02)) / 2 - 100)
    assert_agrees(price(Asian(100, 0.5, [0.5], past_fixings=[300])), certain, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("strike", [100, None])
def test_uneven_fixings_that_start_today_and_end_before_the_payment(strike):
    dates = [0, 0.3, 0.35, 0.8]
    truth = closed_form.geometric_asian(100, strike, 1, 0.04, 0.3, fixings=dates)
    assert_agrees(price(Asian(strike, 1, dates, average="geometric")), truth, 3e-4)


def test_a_stepped_scheme_refines_between_the_fixings():
    method = jq.SingleLevel(4096, steps=64, scheme="milstein")
    estimate = price(Asian(100, 1, 4, average="geometric"), method=method)
    assert estimate.levels[0].steps == 64
    truth = closed_form.geometric_asian(100, 100, 1, 0.04, 0.3, fixings=4)
    assert_agrees(estimate, truth, 3e-3, slack=1e-2)


@pytest.mark.slow
def test_spots_on_both_sides_of_a_barrier():
    knock_in = Barrier(European(100, 1), 90, "down-in")
    spots = jnp.array([85.0, 90.0, 100.0])
    batch = jax.vmap(lambda spot: price(knock_in, BlackScholes(spot, 0.04, 0.3)))(spots)
    truth = closed_form.barrier(spots, 100, 1, 0.04, 0.3, level=90, knock="down-in")
    assert truth[0] == pytest.approx(6.13599471)
    assert_agrees(batch, truth, 2e-4)
    knock_out = Barrier(European(100, 1), 90, rebate=2)
    for spot in (85, 90):
        assert_agrees(price(knock_out, BlackScholes(spot, 0.04, 0.3)), 2, 1e-4)


def test_a_far_strike_is_never_zero_with_a_zero_error_bar():
    model = BlackScholes(100, 0.04, 0.2)
    estimate = jq.price(model, European(300, 1), key=KEY, rtol=0.01)
    assert estimate.converged and estimate.value == pytest.approx(3.605e-7, rel=1e-3)
    unseen = jq.SingleLevel(smooth=False)
    with pytest.warns(jq.ConvergenceWarning):
        budget = jq.Budget(cost=1e6)
        estimate = jq.price(model, European(300, 1), unseen, key=KEY, rtol=0.01, budget=budget)
    assert not estimate.converged


@pytest.mark.slow
def test_thinned_levels_end_on_the_contracts_own_dates():
    method = jq.Multilevel((2048, 512), refinement=16, transform=jq.Regression(), smooth=False)
    estimate = price(Asian(100, 1, 250), BlackScholes(100, 0.04, 0.2), method)
    assert [level.steps for level in estimate.levels] == [16, 250] and estimate.bias == 0
    assert_agrees(estimate, 5.5385771, 4e-3)  # By backward recursion.


PAIR = BlackScholes([100, 90], 0.04, [0.3, 0.2], correlation=-0.4)
SMOOTHED = {
    "weights of both signs": (MARKET, Asian(1, 1, 6, weights=[1, -1] * 3)),
    "double average": (MARKET, jq.DoubleAverage(0, 1, [0.75, 1], [0.25, 0.5], kind="put")),
    "asian spread": (PAIR, Asian(-3, 1, 4, underlying=jq.Basket([-1, 1]))),
    "digital basket": (PAIR, Digital(95, 1, pays="asset", underlying=jq.Basket([0.5, 0.5]))),
    "asian barrier": (MARKET, Barrier(Asian(100, 1, 8), 115, "up-in", monitoring=4, rebate=1)),
    "discrete rebate": (MARKET, Barrier(Digital(100, 1, 10), 120, "up-out", 6, rebate=3)),
    "double barrier": (
        MARKET,
        Barrier(Barrier(European(95, 1), 80, monitoring=4), 140, "up-out", 4),
    ),
    "discrete lookback": (MARKET, Lookback(105, 1, monitoring=8, extremum=102)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "contract"), SMOOTHED.values(), ids=SMOOTHED)
def test_smoothing_keeps_the_mean_of_the_plain_payoff(model, contract):
    plain = price(contract, model, PLAIN)
    assert_same_mean(price(contract, model, jq.SingleLevel(4096)), plain, 0.005 * plain.value)


WORST_OF_BARRIER = """
import jax, jaxqmc as jq
jax.config.update("jax_enable_x64", True)
model = jq.BlackScholes([100, 90], 0.04, [0.3, 0.2], correlation=-0.4)
option = jq.Barrier(jq.European(80, 1, underlying=jq.WorstOf()), 70, monitoring=4)
estimate = jq.price(model, option, jq.SingleLevel(4096), key=jax.random.key(0))
print(estimate.value, estimate.stderr)
"""


@pytest.mark.slow
def test_a_smoothed_worst_of_barrier():
    """In its own process, under XLA's default flags, since a fault of its emitters showed here."""
    command, env = [sys.executable, "-c", WORST_OF_BARRIER], os.environ | {"XLA_FLAGS": ""}
    value, stderr = map(float, subprocess.check_output(command, env=env, text=True).split())
    plain = price(Barrier(European(80, 1, underlying=jq.WorstOf()), 70, monitoring=4), PAIR, PLAIN)
    assert_same_mean(plain._with(value=value, stderr=stderr), plain, 0.01)


def test_a_users_payoff_is_the_contract_it_spells_out():
    payoff = jq.Payoff(lambda prices: jnp.maximum(prices.mean() - 100, 0), 1, 64)
    estimate = price(payoff, method=jq.SingleLevel(4096))
    assert_agrees(estimate, 7.8258749, 3e-3)  # By backward recursion.


BAD = [
    ("vol", "-0.3", lambda: BlackScholes(100, 0.04, -0.3)),
    ("spot", "-1", lambda: BlackScholes(-1, 0.04, 0.3)),
    ("rate", "nan", lambda: BlackScholes(100, np.nan, 0.3)),
    ("strike", "inf", lambda: European(np.inf, 1)),
    ("strike", "'1,000'", lambda: European("1,000", 1)),
    ("maturity", "-1", lambda: European(100, -1)),
    ("kind", "cal", lambda: European(100, 1, kind="cal")),
    ("fixings", "0.5", lambda: Asian(100, 1, [0.5, 0.25])),
    ("fixings", "1.5", lambda: Asian(100, 1, [0.5, 1.5])),
    ("fixings", "1000000000", lambda: Asian(100, 1, 10**9)),
    ("weights", "1", lambda: Asian(100, 1, 4, weights=[1, 1])),
    ("knock", "down", lambda: Barrier(European(100, 1), 90, "down")),
    ("rho", "1.5", lambda: jq.Heston(100, 0, 0.04, 1, 0.04, 1, 1.5)),
    ("beta", "20", lambda: jq.NIG(100, 0, 15, 20, 0.5)),
    ("times", "1", lambda: jq.Curve([2, 1], [0.1, 0.2])),
    ("vol", "-0.1", lambda: BlackScholes(100, 0, jq.Curve([1, 2], [0.2, -0.1]))),
    ("underlying", "2 assets", lambda: price(European(100, 1), PAIR)),
    ("scheme", "heun", lambda: price(European(100, 1), method=jq.SingleLevel(8, scheme="heun"))),
    ("dimension", "limit", lambda: price(Asian(100, 1, 2**20, underlying=jq.BestOf()), PAIR)),
    ("fn", "nothing", lambda: price(jq.Payoff(lambda prices: None, 1, 4))),
    ("correlation", "symmetric", lambda: BlackScholes([1, 1], 0, 1, 0, [[1, 0.5], [0.2, 1]])),
    ("correlation", "semidefinite", lambda: BlackScholes([1] * 3, 0, 1, 0, 1.9 * np.eye(3) - 0.9)),
]


@pytest.mark.parametrize(("name", "shown", "build"), BAD, ids=[row[0] for row in BAD])
def test_bad_input_is_named_with_its_value(name, shown, build):
    with pytest.raises(ValueError, match=name) as error:
        build()
    assert shown in str(error.value)


@pytest.mark.slow
def test_bad_input_under_tracing_gives_nan():
    def value(vol):
        return price(European(100, 1), BlackScholes(100, 0.04, vol), jq.SingleLevel(16)).value

    values, slopes = jax.vmap(jax.value_and_grad(value))(jnp.array([0.3, -0.3]))
    assert np.isfinite([values[0], slopes[0]]).all() and np.isnan([values[1], slopes[1]]).all()

"""How a derivative is taken across a jump or a kink: it is right, or is NaN and says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import Asian, Barrier, BlackScholes, European, closed_form
from tests.helpers import call, differences, greek
from tests.oracles import KEY, MARKET, assert_agrees, assert_same_mean

METHOD = jq.SingleLevel(4096)
QUARTERS = [0, 0.25, 0.5, 0.75, 1]
BOTH_WAYS = pytest.mark.parametrize("smooth", [False, pytest.param(None, marks=pytest.mark.slow)])


@pytest.mark.slow
@BOTH_WAYS
def test_a_note_struck_at_todays_spot_does_not_move_with_it(smooth):
    note = jq.Payoff(lambda s: 100.0 * (s[1] > s[0]), 1, [0, 1])
    method = jq.SingleLevel(4096, smooth=smooth)
    delta, gamma, vega = greek("delta gamma vega", MARKET, note, method)
    assert_agrees(delta, 0, 1e-9)
    assert_agrees(gamma, 0, 1e-9)
    exact = jax.grad(lambda vol: closed_form.digital(100, 100, 1, 0.04, vol, cash=100))(0.3)
    assert_agrees(vega, exact, 0.5)
    slope = jax.grad(lambda spot: jq.price(MARKET._with(spot=spot), note, method, key=KEY).value)
    assert slope(100.0) == pytest.approx(np.nan if smooth is False else 0, abs=1e-9, nan_ok=True)


@pytest.mark.slow
def test_a_jump_that_moves_in_part_with_todays_spot():
    note = jq.Payoff(lambda s: 100.0 * (s[0] + s[1] > 200), 1, [0, 1])
    delta, gamma = greek("delta gamma", MARKET, note, jq.SingleLevel(2**16))
    exact = differences(lambda s: closed_form.digital(s, 200 - s, 1, 0.04, 0.3, cash=100), 100.0)
    assert_agrees(delta, exact[0], 2e-3, slack=1e-6)
    assert_agrees(gamma, exact[1], 5e-3, slack=3e-6)


@pytest.mark.slow
def test_a_kink_in_todays_fixing_under_the_likelihood_ratio():
    option = Barrier(Asian(100, 1, [0, 1]), 1, monitoring=1)  # Half a call at 200 - spot.
    (gamma,) = greek("gamma", MARKET, option, jq.SingleLevel(2**14, smooth=False))
    exact = differences(lambda s: closed_form.european(s, 200 - s, 1, 0.04, 0.3) / 2, 100.0)
    assert_agrees(gamma, exact[1], 5e-4)


@pytest.mark.slow
def test_watching_today_changes_nothing_for_a_barrier_that_is_not_hit():
    model = BlackScholes([100, 100], 0.04, [0.3, 0.2], correlation=0.5)
    option = European(90, 1, underlying=jq.WorstOf())
    (delta,) = greek("delta", model, Barrier(option, 110, "up-out", QUARTERS))
    assert_agrees(delta, [0.011, -0.030], 1e-3, slack=5e-4)


@pytest.mark.slow
def test_a_jump_in_the_drift():
    def drift(t, x, params):
        return jnp.where(x > params["level"], -20.0, 20.0)

    model = jq.SDE(100.0, 0.0, drift, lambda t, x, _: 20.0, {"level": 105.0})
    method, forward = jq.SingleLevel(2**14, steps=8), jq.Payoff(jnp.sum, 1, 1)
    each = jq.greeks(model, forward, method, key=KEY, only=["model"]).model
    exact = differences(
        lambda spot: jq.price(model._with(spot=spot), forward, method, key=KEY).value, 100.0, 2.0
    )
    assert exact[0] < 0.5  # Path by path it is 1.
    assert_agrees(each.spot, exact[0], 0.02, slack=0.01)
    assert "moves a jump" in str(each.params["level"]) and np.isnan(each.params["level"].value)


@pytest.mark.parametrize(
    "jump",
    [
        lambda s: jnp.maximum(s[0], 100) == s[0],
        pytest.param(lambda s: 1 - jnp.signbit(s[0] - 100), marks=pytest.mark.slow),
        pytest.param(lambda s: jnp.argsort(jnp.append(s, 100))[0], marks=pytest.mark.slow),
    ],
)
def test_a_digital_however_it_is_written(jump):
    assert_agrees(*greek("delta", MARKET, jq.Payoff(jump, 1, 1)), 0.01277488, 2e-5)


@BOTH_WAYS
def test_numbers_that_a_payoff_closes_over(smooth):
    def value(strike, cash):
        digital = jq.Payoff(lambda s: cash * (s[-1] > strike), 1, 1)
        return jq.price(MARKET, digital, jq.SingleLevel(4096, smooth=smooth), key=KEY).value

    in_strike, in_cash = jax.grad(value, (0, 1))(100.0, 100.0)
    exact = jax.grad(lambda strike: closed_form.digital(100, strike, 1, 0.04, 0.3, cash=100))(100.0)
    assert in_strike == pytest.approx(np.nan if smooth is False else exact, nan_ok=True)
    assert in_cash == pytest.approx(0.47400669, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("smooth", "exact"), [(None, 0.01277488), ("line", np.nan)])
def test_a_second_derivative_in_a_number_that_moves_a_kink_is_right_or_nan(smooth, exact):
    def value(strike):
        option = jq.Payoff(lambda s: jnp.maximum(s[-1] - strike, 0), 1, 1)
        return jq.price(MARKET, option, jq.SingleLevel(64, smooth=smooth), key=KEY).value

    slope, curvature = jax.jvp(jax.grad(value), (100.0,), (1.0,))
    assert slope == pytest.approx(-0.47400669, abs=1e-4)
    assert curvature == pytest.approx(exact, nan_ok=True)


@pytest.mark.slow
def test_a_level_that_is_only_compared_has_no_derivative_of_zero():
    option, method = Barrier(European(100, 1), 90, monitoring=2), jq.SingleLevel(64, smooth=False)
    (terms,) = greek("contract", MARKET, option, method)
    assert np.isnan(terms.level.value) and "likelihood ratio cannot give" in str(terms.level)


@pytest.mark.slow
def test_a_rebate_that_a_tree_operation_moved_from_zero():
    model, option = BlackScholes(100, 0.3, 0.3), jq.Payoff(call, 1, 1)
    booked, built = (Barrier(option, 95, monitoring=4, rebate=each) for each in (0, 50))
    moved = jax.tree.structure(booked).unflatten(jax.tree.leaves(built))
    (truth,) = greek("delta", model, built)
    assert_same_mean(*greek("delta", model, moved), truth, 0.02)
    delta = jax.jit(lambda contract: jq.greeks(model, contract, METHOD, key=KEY).delta)
    assert np.isfinite(delta(booked).value)
    assert np.isnan(delta(moved).value) and "repeat the call outside" in str(delta(moved))


@pytest.mark.parametrize(("vols", "correlation"), [([0.3, 0.2], 1.0), ([0.3, 0.0], 0.0)])
@pytest.mark.slow
def test_a_likelihood_ratio_without_noise_gives_no_delta_by_grad(vols, correlation):
    payoff = jq.Payoff(lambda s: 1.0 * (s[-1].sum() > 200), 1, 2)

    def value(spots):
        model = jq.BlackScholes(spots, 0.04, vols, correlation=correlation)
        return jq.price(model, payoff, jq.SingleLevel(16, smooth=False), key=KEY).value

    assert np.isnan(jax.grad(value)(jnp.array([100.0, 100.0]))).all()


@pytest.mark.slow
def test_no_mixed_second_derivative_across_a_kink():
    def value(spot, vol):
        method = jq.SingleLevel(16, smooth=False)
        return jq.price(BlackScholes(spot, 0.04, vol), European(100, 1), method, key=KEY).value

    assert np.isnan(jax.jacfwd(jax.grad(value), 1)(100.0, 0.3))

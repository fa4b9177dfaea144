"""Heavy tails and rare events: each price is right, or says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import Asian, BlackScholes, European, closed_form
from tests.helpers import call
from tests.oracles import KEY, MARKET, assert_agrees, heston_call

WILD = BlackScholes(100, 0.03, 1.5)


@pytest.mark.slow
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


@pytest.mark.optimised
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


@pytest.mark.optimised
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

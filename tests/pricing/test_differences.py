"""Gammas that need a bump of the spot, where the size of the bump matters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, qmc

import jaxqmc as jq
from jaxqmc import Barrier, BlackScholes, European, Lookback, closed_form
from tests.helpers import call, differences, greek
from tests.oracles import MARKET, assert_agrees

QUARTERS = [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.slow
def test_a_lookback_that_watches_today():
    option = Lookback(95, 1, QUARTERS, kind="put")
    (gamma,) = greek("gamma", BlackScholes(100, 0.04, 0.2), option)
    normals = norm.ppf(qmc.Sobol(4, seed=1).random(2**18))
    lowest = np.exp(np.cumsum(0.005 + 0.1 * normals, axis=1)).min(axis=1).clip(max=1)
    _, brute = differences(lambda s: np.exp(-0.04) * np.maximum(95 - s * lowest, 0).mean(), 100, 2)
    assert brute == pytest.approx(0.0273, abs=1e-4)
    assert_agrees(gamma, brute, 5e-4, slack=1e-4)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_kink_in_the_diffusion():
    def diffusion(t, x, _):
        return x * jnp.interp(x, jnp.array([60.0, 95, 140]), jnp.array([0.45, 0.2, 0.2]))

    model = jq.SDE(100.0, 0.04, lambda t, x, _: 0.04 * x, diffusion)
    (gamma,) = greek("gamma", model, European(100, 1), jq.SingleLevel(4096, steps=128))
    assert_agrees(gamma, 0.0225, 3e-4, slack=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("spot", [90.2, 89.9])
def test_gamma_beside_a_barrier(spot):
    option = Barrier(jq.Payoff(call, 1, 1), 90)
    (gamma,) = greek("gamma", BlackScholes(spot, 0.04, 0.3), option, jq.SingleLevel(2**14))
    assert gamma.bias < 1e-3
    assert_agrees(gamma, -0.0090485 if spot > 90 else 0, 3e-4)


@pytest.mark.slow
def test_gamma_of_a_kink_that_is_hours_away():
    method = jq.SingleLevel(2**14, smooth=False)
    (gamma,) = greek("gamma", MARKET, European(100, 1e-4), method)
    exact = jax.hessian(lambda spot: closed_form.european(spot, 100, 1e-4, 0.04, 0.3))(100.0)
    assert gamma.bias < 0.01 * exact
    assert_agrees(gamma, exact, 0.01 * exact)


@pytest.mark.slow
def test_the_gamma_of_a_lookback_whose_dates_end_early():
    model = BlackScholes(97.02, 0.04704, 0.3, 0.01917)
    option = Lookback(86.22474, 1, [0.0625, 0.125], extremum=100.26605)
    (gamma,) = greek("gamma", model, option, jq.SingleLevel(2**15))
    assert_agrees(gamma, 0.04713, 4e-4, slack=1e-4)  # By the cross-check's brute force.


@pytest.mark.slow
def test_a_bump_across_a_barrier_is_noticed_with_few_paths():
    """Few paths survive from the spot itself, so the delta there is too noisy to show its jump."""
    model, option = BlackScholes(105.7, 0.06, 0.17), Barrier(European(102, 0.25), 105.63)
    method = jq.SingleLevel(64, steps=64, smooth=False, scheme="milstein")
    exact = jax.hessian(lambda s: closed_form.barrier(s, 102, 0.25, 0.06, 0.17, level=105.63))(
        105.7
    )
    keys = jax.random.split(jax.random.key(0), 32)
    gammas = [jq.greeks(model, option, method, key=key, only=["gamma"]).gamma for key in keys]
    values = np.array([each.value for each in gammas])
    assert sum(abs(each.value - exact) > 3 * each.stderr for each in gammas) <= 2
    assert abs(values.mean() - exact) < 3 * values.std() / len(keys) ** 0.5 < 0.5

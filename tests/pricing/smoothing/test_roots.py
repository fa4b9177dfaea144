"""Roots along a line: flat functions, several crossings, and a root that is missed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import jaxqmc as jq
from jaxqmc import BlackScholes, Digital, European
from jaxqmc.pricing.smoothing.roots import rising_root
from tests.helpers import differences, greek
from tests.oracles import KEY, assert_agrees

METHOD = jq.SingleLevel(4096)
SPREAD = jq.Basket([1, -1])


def test_a_root_is_found_where_the_slope_is_flat_or_nan():
    @jax.custom_jvp
    def without_a_slope(x):
        return x - 1.25

    without_a_slope.defjvps(lambda tangent, *_: jnp.nan * tangent)
    assert rising_root(without_a_slope, 8.0) == pytest.approx(1.25, abs=1e-5)
    assert rising_root(lambda x: jnp.minimum(x + 2, 1), 8.0) == pytest.approx(-2)
    assert rising_root(lambda x: jnp.maximum(x - 2, -1), 8.0) == pytest.approx(2)


@pytest.mark.slow
def test_a_spread_that_crosses_its_strike_twice():
    def exact(spot):
        def margin(x):
            return spot * np.exp(0.04 - 0.125 + x / 2) - 100 * np.exp(0.04 - 0.5 + x) - 25

        return 100 * np.exp(-0.04) * np.diff(norm.cdf([brentq(margin, a, -0.5) for a in (-8, 8)]))

    model = BlackScholes([100, 100], 0.04, [0.5, 1], correlation=1)
    delta, gamma = greek("delta gamma", model, Digital(25, 1, 100, underlying=SPREAD))
    np.testing.assert_allclose(
        [delta.value[0], gamma.value[0, 0]], np.ravel(differences(exact, 100.0)), rtol=1e-5
    )


@pytest.mark.slow
def test_a_spread_call_whose_gamma_comes_from_two_crossings():
    model = BlackScholes([110, 100], 0.05, [0.2, 0.22], 0.05, correlation=1)
    (gamma,) = greek("gamma", model, European(10, 1, underlying=SPREAD))
    assert_agrees(gamma.select(lambda x: x[0, 0]), 1.05258, 1e-4, slack=1e-5)


@pytest.mark.slow
def test_a_root_that_is_missed_is_noticed():
    """The worse of two opposite assets rises and then falls, along any direction."""
    model = BlackScholes([100, 100], 0.04, 0.3, correlation=-1)
    digital = Digital(90, 1, underlying=jq.WorstOf())
    found = jq.greeks(model, digital, METHOD, key=KEY, only=["delta"])
    reach = (np.log(100 / 90) + 0.04 - 0.045) / 0.3
    assert_agrees(found.price, np.exp(-0.04) * (2 * norm.cdf(reach) - 1), 1e-3)
    assert np.isnan(found.delta.value).all() and "singular correlation" in str(found.delta)

"""Functions of estimates: their error bars against the spread over many keys."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqmc as jq

KEY = jax.random.key(0)
METHOD = jq.SingleLevel(64, points=jq.PseudoRandom(), transform=jq.Forward())


def moments(key, shift=0.0):
    return jq.integrate(
        lambda x: jnp.exp((x[0] + shift) * jnp.array([0.2, 0.25])), 1, METHOD, key=key
    )


@pytest.mark.parametrize(
    ("combined", "truth"),
    [
        (lambda key: moments(key).map(lambda v: v[1] / v[0]), np.exp((0.25**2 - 0.2**2) / 2)),
        (lambda key: (moments(key, 0.1) - moments(key)).map(jnp.sum), 0.046729),
        (lambda key: (moments(key) - moments(jax.random.fold_in(key, 1))).map(jnp.sum), 0.0),
    ],
    ids=["ratio", "one key", "two keys"],
)
def test_the_error_bar_is_the_spread_over_keys(combined, truth):
    runs = jax.jit(jax.vmap(combined))(jax.random.split(KEY, 400))
    spread = runs.value.std()
    assert abs(runs.value.mean() - truth) < 4 * spread / 20
    assert 0.9 < runs.stderr.mean() / spread < 1.3


@pytest.mark.slow
def test_the_identity_changes_nothing_and_a_run_less_itself_is_exact():
    estimate = moments(KEY)
    same = estimate.map(lambda v: {"all": v})
    assert_allclose(same.value["all"], estimate.value)
    assert_allclose(same.stderr["all"], estimate.stderr)
    assert_allclose((estimate - same.select(lambda v: v["all"])).stderr, 0, atol=1e-15)
    assert_allclose((1 - np.float64(2) * -estimate / 4).value, 1 + estimate.value / 2)
    assert float(estimate.select(lambda v: v[0])) == estimate.value[0]


def test_a_pickle_keeps_the_replicates_and_jit_gives_the_worst_case():
    estimate, spread = moments(KEY), lambda v: v[1] - v[0]
    opened = pickle.loads(pickle.dumps(estimate.select(lambda v: v[::-1])))
    assert_allclose(opened.map(spread).stderr, estimate.map(spread).stderr)
    assert estimate.map(spread).stderr < 0.15 * estimate.stderr.sum()
    assert_allclose(jax.jit(moments)(KEY).map(spread).stderr, estimate.stderr.sum())


@pytest.mark.slow
def test_an_implied_vol_has_the_prices_error_over_its_vega():
    model = jq.LocalVol(100, 0.03, lambda t, s: 0.25)
    price = jq.price(model, jq.European(110, 1), key=KEY, atol=0.02)
    vol = price.map(lambda x: jq.closed_form.implied_vol(x, 100, 110, 1, 0.03))
    vega = jax.grad(jq.closed_form.european, 4)(100, 110, 1, 0.03, float(vol))
    assert_allclose([vol.stderr, vol.bias], np.array([price.stderr, price.bias]) / vega)
    assert abs(float(vol) - 0.25) < 4 * vol.stderr < 2e-3 and vol.converged


def test_greeks_combine_with_each_other():
    """A price is homogeneous in the spot and the strike, on every path."""
    model, method = jq.BlackScholes(100, 0.03, 0.25), jq.SingleLevel(64, smooth=False)
    risk = jq.greeks(model, jq.Asian(90, 1, 4), method, key=KEY, only=["delta", "contract"])
    rest = risk.price - 100 * risk.delta - 90 * risk.contract.strike
    assert abs(float(rest)) < 1e-10 and rest.stderr < 1e-10 < 1e-3 < risk.price.stderr


def test_a_failed_function_says_so():
    assert "the function gives NaN" in str(moments(KEY).map(lambda v: jnp.log(-v)))
    with pytest.raises(ValueError, match=r"fn=.*jax\.numpy"):
        moments(KEY).map(np.log)

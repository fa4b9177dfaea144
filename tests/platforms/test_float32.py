"""The core of the library in JAX's default precision."""

import jax
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import Asian, Barrier, Digital, European, Lookback, closed_form
from tests.oracles import KEY, MARKET, assert_agrees, heston_call, nig_call, recursive_asian

CALL = European(100, 1)
HESTON = jq.Heston(100, 0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7)
NIG = jq.NIG(100, 0.04, alpha=15, beta=-5, delta=0.5)
TERMS = (100, 100, 1, 0.04, 0.3)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def test_an_asian_to_a_tolerance():
    estimate = jq.price(MARKET, Asian(100, 1, 256), key=KEY, atol=2e-4)
    assert estimate.value.dtype == np.float32
    assert_agrees(estimate, 7.7543392, 2e-4, slack=5e-5)


def test_an_error_bar_allows_for_rounding():
    estimate = jq.price(MARKET, Asian(70, 1, 12), jq.SingleLevel(4096), key=KEY)
    with jax.enable_x64(True):
        truth = recursive_asian(70, 0.3)
    assert_agrees(estimate, float(truth), 1e-5, slack=0)


def test_a_tolerance_beyond_float32_is_refused():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jq.price(MARKET, CALL, key=KEY, atol=1e-9)


CASES = {
    "digital": (MARKET, Digital(100, 1), None, lambda: closed_form.digital(*TERMS)),
    "barrier": (MARKET, Barrier(CALL, 90), None, lambda: closed_form.barrier(*TERMS, level=90)),
    "lookback": (MARKET, Lookback(100, 1), None, lambda: closed_form.lookback(*TERMS)),
    "heston": (HESTON, CALL, 32, lambda: heston_call(HESTON, 100, 1)),
    "nig": (NIG, CALL, 4, lambda: nig_call(NIG, 100, 1)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "contract", "steps", "truth"), CASES.values(), ids=CASES)
def test_prices(model, contract, steps, truth):
    estimate = jq.price(model, contract, jq.SingleLevel(4096, steps), key=KEY)
    assert estimate.value.dtype == np.float32
    assert_agrees(estimate, truth(), 2e-3 * truth(), slack=1e-5 * truth())


@pytest.mark.slow
def test_greeks():
    greeks = jq.greeks(MARKET, Asian(100, 1, 64), jq.SingleLevel(1024), key=KEY)
    with jax.enable_x64(True):
        precise = jq.greeks(MARKET, Asian(100, 1, 64), jq.SingleLevel(1024), key=KEY)
    for name in ("price", "delta", "gamma", "vega", "rho", "theta"):
        truth = float(getattr(precise, name).value)
        assert_agrees(getattr(greeks, name), truth, 1e-4 * abs(truth), slack=1e-4 * abs(truth))

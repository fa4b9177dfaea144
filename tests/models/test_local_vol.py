"""Local vols, from functions and from quotes."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import closed_form
from jaxqmc._core.programs import _program
from tests.oracles import KEY, assert_agrees, heston_call

matplotlib.use("Agg")

EXPIRIES, STRIKES = np.array([0.25, 0.5, 1.0]), np.array([80, 90, 95, 100, 105, 110, 120.0])
RATE = jq.Curve.from_zero_rates(EXPIRIES, [0.01, 0.02, 0.03])
HESTON = jq.Heston(100, 0.03, v0=0.06, kappa=2, theta=0.05, xi=0.5, rho=-0.6)
PRICES = np.array([[heston_call(HESTON, k, t) for k in STRIKES] for t in EXPIRIES])


@pytest.fixture(scope="module")
def vols():
    return np.array(closed_form.implied_vol(PRICES, 100, STRIKES, EXPIRIES[:, None], 0.03))


def local_vol(vols, dividend=0.0, spot=100.0):
    return jq.LocalVol(spot, RATE, jq.VolSurface(EXPIRIES, STRIKES, vols), dividend)


def benchop(t, s):
    return 0.15 + 0.15 * (0.5 + 2 * t) * (s / 100 - 1.2) ** 2 / ((s / 100) ** 2 + 1.44)


def test_few_steps_meet_a_known_price():
    """BENCHOP (von Sydow et al., 2015)."""
    method = jq.SingleLevel(8192, steps=16)
    estimate = jq.price(jq.LocalVol(90, 0.03, benchop), jq.European(100, 1), method, key=KEY)
    assert_agrees(estimate, 2.95517, 5e-4, slack=2e-4)


@pytest.mark.slow
def test_a_continuous_barrier_meets_finite_differences():
    option = jq.Barrier(jq.European(100, 1), 125, "up-out")
    assert_agrees(jq.price(jq.LocalVol(110, 0.03, benchop), option, key=KEY), 3.237452, 0.011)


def test_a_clean_surface_is_kept_and_its_gaps_are_filled(vols):
    gappy = vols.copy()
    gappy[0, 0] = gappy[1, 3] = gappy[2, 5] = np.nan
    fit = local_vol(gappy).fit()
    assert np.nanmax(abs(fit.moves)) < 1e-4 and str(fit).startswith("18 quotes are fitted to 0.")
    np.testing.assert_allclose(fit.vols[1:], vols[1:], atol=5e-4)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).vols, fit.vols)


def test_a_quote_that_breaks_arbitrage_moves_and_is_named(vols):
    broken = vols.copy()
    broken[2, 3] += 0.015
    fit = local_vol(broken).fit()
    assert fit.moves[2, 3] < -0.008 and abs(np.delete(fit.moves, 17)).max() < 0.003
    assert str(fit).splitlines()[3].split()[:2] == ["1.0000", "100"]
    calls = closed_form.european(100, STRIKES, 1, 0.03, fit.vols[2])
    assert np.all(np.diff(np.diff(calls) / np.diff(STRIKES)) > 0) and fit.local_vols.min() > 0.03
    assert len(fit.plot(vega=np.ones((3, 7))).axes) == 4


def test_a_table_that_cannot_be_fitted_warns(vols):
    with pytest.warns(UserWarning, match="much arbitrage"):
        local_vol(vols * np.array([[2.0], [1], [0.6]])).fit()


@pytest.mark.slow
def test_an_expiry_may_have_no_quote_and_new_quotes_compile_nothing(vols):
    method, option = jq.SingleLevel(2048, steps=16), jq.European(95, 1)
    assert_agrees(jq.price(local_vol(vols), option, method, key=KEY), PRICES[2, 2], 0.01)
    programs, sparse = _program.cache_info().misses, vols + 0.01
    sparse[1] = np.nan
    model = jq.LocalVol(101, RATE, jq.VolSurface([0.2, 0.6, 1], STRIKES + 1, sparse))
    exact = closed_form.european(101, 96, 1, 0.03, sparse[2, 2])
    assert_agrees(jq.price(model, jq.European(96, 1), method, key=KEY), exact, 0.01)
    assert _program.cache_info().misses == programs


@pytest.mark.slow
def test_every_greek_of_a_quoted_option_is_blacks(vols):
    """With the quotes held, the fit must undo all that the local vol would add."""

    def black(spot, vol, zero, amount, elapsed):
        discount = jnp.exp(-zero + 0.01 * elapsed)
        forward = (
            0.98 * spot - amount * jnp.exp(-0.0025 - 0.05 * 0.03 + 0.01 * elapsed)
        ) / discount
        return discount * closed_form.european(forward, 105, 1 - elapsed, 0, vol)

    at = 100.0, vols[2, 4], 0.03, 3.0, 0.0
    delta, vega, rho, to_cash, decay = jax.grad(black, range(5))(*at)
    model = local_vol(vols, jq.Dividends([0.3], [3.0], 0.02))
    risk = jq.greeks(model, jq.European(105, 1), jq.SingleLevel(2048, steps=16), key=KEY)
    assert_agrees(risk.price, black(*at), 0.01, slack=2e-3)
    assert_agrees(risk.delta, delta, 2e-3, slack=1e-3)
    assert_agrees(risk.gamma, jax.hessian(black)(*at), 1.5e-3, slack=2e-4)
    assert_agrees(risk.decay, decay, 0.05, slack=0.02)
    assert_agrees(risk.rho.select(lambda x: x[2]), rho, 0.2, slack=0.1)
    assert_agrees(risk.model.dividend.amounts, [to_cash], 5e-3, slack=2e-3)
    assert abs(risk.vega.value.sum() / vega - 1) < 0.01
    # The fit is smooth, so the two neighbours share in it.
    assert np.argmax(risk.vega.value) == 18 and abs(risk.vega.value[2, 3:6].sum() / vega - 1) < 0.15


@pytest.mark.slow
def test_the_vega_map_is_the_slope_of_the_refitted_price(vols):
    noisy = vols + 0.002 * np.random.default_rng(0).standard_normal(vols.shape)
    noisy[0, 0], way = np.nan, np.random.default_rng(1).standard_normal(vols.shape)
    method = jq.SingleLevel(256, steps=16, transform=jq.BrownianBridge())

    def price(vols):
        return jq.price(local_vol(vols), jq.Asian(100, 0.8, 4), method, key=KEY).value

    slopes = jax.jit(jax.grad(price))(noisy)
    bumped = (price(noisy + 1e-6 * way) - price(noisy - 1e-6 * way)) / 2e-6
    assert slopes[0, 0] == 0 and abs(np.sum(slopes * way) - bumped) < 0.005 * abs(slopes).sum()


@pytest.mark.slow
def test_two_assets_keep_their_own_smiles_in_float32(vols):
    with jax.enable_x64(False):
        surface = jq.VolSurface(EXPIRIES, STRIKES, vols)
        model = jq.LocalVol([100, 90], 0.03, [surface, benchop], correlation=0.6)
        for weights, strike, exact in [([1, 0], 90, PRICES[2, 1]), ([0, 1], 100, 2.95517)]:
            option = jq.European(strike, 1, underlying=jq.Basket(weights))
            estimate = jq.price(model, option, jq.SingleLevel(4096, steps=16), key=KEY)
            assert_agrees(estimate, exact, 0.01, slack=2e-3)


ONES = np.full((3, 7), 0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: local_vol(100 * ONES), "vols=(?s:.*)per cent"),
        (lambda: local_vol(ONES.T), "vols=(?s:.*)transposed"),
        (lambda: local_vol(-ONES), "vols=(?s:.*)above 0"),
        (lambda: local_vol(np.nan * ONES), "at least one quote"),
        (lambda: jq.VolSurface(STRIKES, EXPIRIES, ONES.T), "expiries="),
        (lambda: jq.VolSurface(np.arange(1, 66), [1], np.ones((65, 1))), "limits are 64"),
        (lambda: local_vol(ONES, spot=1.0), "strikes=.*near the spot"),
        (lambda: local_vol(ONES, jq.Dividends([0.3], [101])).fit(), "amounts=.*forward"),
        (lambda: jq.LocalVol(100, 0, 0.2), "vol=0.2.*BlackScholes"),
        (lambda: jq.LocalVol(100, 0, lambda t, s: 0.2 if s > 1 else 0.3), "jnp.where"),
        (lambda: jq.LocalVol([1, 2, 3], 0, [benchop] * 2).fit(), r"vol=(?s:.*)\(3,\)"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.optimised
@pytest.mark.slow
def test_a_book_of_hedged_europeans_gives_the_quotes_back(vols):
    """The hedge is a control variate, so a wrong forward in it would show as a bias."""
    model, rates = local_vol(vols, dividend=0.04), np.array([0.01, 0.02, 0.03])
    terms = [(i, j, kind) for i in range(3) for j, kind in ((0, "put"), (3, "put"), (5, "call"))]
    trades = [(model, jq.European(STRIKES[j], EXPIRIES[i], kind=kind)) for i, j, kind in terms]
    for found, (i, j, kind) in zip(jq.price_book(trades, key=KEY, atol=2e-3), terms, strict=True):
        market = jq.BlackScholes(100, rates[i], vols[i, j], 0.04)
        expected = jq.price(market, jq.European(STRIKES[j], EXPIRIES[i], kind=kind), key=KEY)
        assert_agrees(found, expected.value, 2e-3, slack=3e-3)

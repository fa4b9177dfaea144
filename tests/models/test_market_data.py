"""Curves from quotes, implied vols and dividends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import integrate, stats

import jaxqmc as jq
from jaxqmc import closed_form
from jaxqmc._core.programs import _program
from jaxqmc.models.curve import integral_to
from tests.helpers import growth, working_memory
from tests.oracles import KEY, assert_agrees, assert_same_mean

TIMES, ZEROS, VOLS = (
    np.array([0.5, 1.0, 2.0]),
    np.array([0.01, 0.03, 0.025]),
    np.array([0.3, 0.25, 0.22]),
)
METHOD = jq.SingleLevel(1024)


@pytest.mark.slow
@pytest.mark.parametrize("rates", ["zero rates", "discount factors"])
def test_a_european_on_a_pillar_feels_its_own_quotes_alone(rates):
    def exact(zero, vol):
        return closed_form.european(100, 105, 1, zero, vol)

    (rho, vega), rate = jax.grad(exact, (0, 1))(0.03, 0.25), jq.Curve.from_zero_rates(TIMES, ZEROS)
    if rates == "discount factors":
        rate, rho = (
            jq.Curve.from_discount_factors(TIMES, np.exp(-ZEROS * TIMES)),
            -rho * np.exp(0.03),
        )
    model = jq.BlackScholes(100, rate, jq.Curve.from_implied_vols(TIMES, VOLS))
    risk = jq.greeks(model, jq.European(105, 1), METHOD, key=KEY, only=["rho", "vega", "model"])
    assert_agrees(risk.price, exact(0.03, 0.25), 1e-9)
    assert_agrees(risk.rho, [0, rho, 0], 1e-9)
    assert_agrees(risk.vega, [0, vega, 0], 1e-9)
    assert_agrees(risk.model.vol.quotes, [0, vega, 0], 1e-9)


def test_a_quoted_curve_holds_its_last_forward_for_ever():
    def price(zeros):
        model = jq.BlackScholes(100, jq.Curve.from_zero_rates(TIMES, zeros), 0.2)
        return jq.price(model, jq.European(100, 4), METHOD, key=KEY).value

    np.testing.assert_allclose(
        jax.jit(price)(ZEROS), closed_form.european(100, 100, 4, 0.0225, 0.2)
    )


@pytest.mark.parametrize("kind", ["call", "put"])
def test_implied_vols_are_right_in_the_wings(kind):
    vols, deviations = (
        np.array([1e-4, 0.005, 0.02, 0.3, 2, 5])[:, None],
        np.array([0, 0.3, 2, 8, 25]),
    )
    strikes = 100 * np.exp((1 if kind == "call" else -1) * vols * deviations)

    # Black's price is the integral of his vega, which has no cancellation.
    def by_vega(vol, strike):
        def vega(s):
            return 100 * stats.norm.pdf(np.log(100 / strike) / s + s / 2)

        return integrate.quad(vega, 0, vol, epsabs=0, epsrel=1e-11, points=[0.9 * vol])[0]

    prices = np.vectorize(by_vega)(vols, strikes)
    assert prices.min() < 1e-130
    found = closed_form.implied_vol(prices, 100, strikes, 1, 0, kind=kind)
    np.testing.assert_allclose(found, vols + 0 * strikes, rtol=1e-8)


@pytest.mark.slow
def test_an_implied_vol_undoes_the_price_to_the_second_derivative():
    def round_trip(vol, spot, strike):
        price = closed_form.european(spot, strike, 2, 0.03, vol, 0.03)
        return closed_form.implied_vol(price, spot, strike, 2, 0.03, 0.03)

    for strike in (70.0, 100.0, 140.0):
        np.testing.assert_allclose(
            jax.grad(round_trip, (0, 1))(0.2, 100.0, strike), [1, 0], atol=1e-9
        )
    assert abs(jax.hessian(round_trip)(0.2, 100.0, 120.0)) < 1e-8
    assert closed_form.implied_vol(20, 100, 80, 1, 0) == 0
    assert np.isnan(jax.jit(closed_form.implied_vol)(19.0, 100, 80, 1, 0))


def one_dividend(spot, strike, amount, share=0.0, kind="call", vol=0.3):
    """Haug, Haug and Lewis's integral, for an ex-date half way to a maturity of 1."""
    z, weights = np.linspace(-9, 9, 36001, retstep=True)
    before = spot * np.exp((0.06 - vol**2 / 2) / 2 + vol * 0.5**0.5 * z)
    after = np.maximum(before * (1 - share) - amount, 1e-200)
    values = closed_form.european(after, strike, 0.5, 0.06, vol, kind=kind)
    return np.exp(-0.03) * weights * stats.norm.pdf(z) @ np.asarray(values)


def flat(t, s):
    return 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        lambda paid: jq.BlackScholes(100, 0.06, 0.3, paid),
        lambda paid: jq.LocalVol(100, 0.06, flat, paid),
        lambda paid: jq.Heston(100, 0.06, 0.09, 0, 0.09, 0, -0.5, paid),
        lambda paid: jq.Merton(100, 0.06, 0.3, 1, 0, 0, paid),
        lambda paid: jq.VarianceGamma(100, 0.06, 0.3, 1e-5, 0, paid),
        lambda paid: jq.RoughBergomi(100, 0.06, 0.09, 0.1, 0, -0.5, paid),
        lambda paid: jq.NIG(100, 0.06, 1000, 0, 90, paid),
    ],
    ids=["BlackScholes", "LocalVol", "Heston", "Merton", "VarianceGamma", "RoughBergomi", "NIG"],
)
def test_every_model_pays_dividends_down_to_nothing(model):
    """Each is set to be lognormal. One path in five cannot pay the cash."""
    paid = jq.Dividends([-0.1, 0, 0.5, 1.5], [9, 9, 75, 9], [0, 0.1, 0.1, 0])
    method = jq.SingleLevel(4096, steps=2, smooth=False, transform=jq.Forward())
    estimate = jq.price(model(paid), jq.European(20, 1, kind="put"), method, key=KEY)
    assert_agrees(estimate, one_dividend(100, 20, 75, 0.1, "put"), 5e-3, slack=2e-4)


@pytest.mark.slow
def test_a_fixing_on_an_ex_date_sees_the_drop():
    model = jq.BlackScholes(100, 0, 0, jq.Dividends([0.5, 1], [4, 2], dividend_yield=0))
    for fixings, average in [([0.5, 1], 95), ([0.499, 0.999], 98)]:
        assert_agrees(jq.price(model, jq.Asian(0, 1, fixings), METHOD, key=KEY), average, 1e-9)
    method = jq.SingleLevel(16, steps=2)
    continuous = jq.price(model, jq.Asian(0, 1, "continuous"), method, key=KEY)
    assert_agrees(continuous, 98, 1e-3, slack=1e-4)


def test_a_trade_that_ends_today_meets_no_later_date_of_its_model():
    model, method = (
        jq.BlackScholes(100, 0, 0.3, jq.Dividends([0.5], [4])),
        jq.SingleLevel(16, smooth=False),
    )
    assert_agrees(jq.price(model, jq.European(90, 0), method, key=KEY), 10, 1e-9)


def test_proportional_dividends_keep_the_closed_forms():
    model = jq.BlackScholes(100, 0.06, 0.3, jq.Dividends([0.25, 0.75], proportional=0.05))
    assert jq.plan(model, jq.European(90, 1), key=KEY).smooth == "preintegration"
    exact = closed_form.european(100 * 0.95**2, 90, 1, 0.06, 0.3)
    assert_agrees(jq.price(model, jq.European(90, 1), key=KEY), exact, 1e-9)


@pytest.mark.slow
def test_each_asset_has_its_own_dividends():
    parts = [jq.Dividends([0.5], [7]), 0.02, jq.Dividends([0.2, 0.7], proportional=0.1)]
    model = jq.BlackScholes([100] * 3, 0.06, 0.3, parts, correlation=0.5)
    expected = [
        one_dividend(100, 90, 7),
        closed_form.european(100, 90, 1, 0.06, 0.3, 0.02),
        closed_form.european(81, 90, 1, 0.06, 0.3),
    ]
    for weights, exact in zip(np.eye(3), expected, strict=True):
        option = jq.European(90, 1, underlying=jq.Basket(weights))
        assert_agrees(
            jq.price(model, option, jq.SingleLevel(4096, smooth=False), key=KEY), exact, 0.01
        )


def test_new_ex_dates_compile_nothing():
    def price(times):
        model = jq.BlackScholes(100, 0.06, 0.3, jq.Dividends(times, 7.0))
        return jq.price(model, jq.European(50, 1), METHOD, key=KEY)

    assert_agrees(price([0.5]), 46.22595217, 0.01)  # Haug, Haug and Lewis (2003).
    programs = _program.cache_info().misses
    assert price([0.3, 0.8, 1.3]).value < 41 and _program.cache_info().misses == programs


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [None, False])
def test_greeks_count_the_chance_of_becoming_worthless(smooth):
    def exact(spot=100, amount=75):
        low, high = (one_dividend(spot, k, amount, kind="put") for k in (19.99, 20.01))
        return (high - low) / 0.02

    model = jq.BlackScholes(100, 0.06, 0.3, jq.Dividends([0.5], [75]))
    method = jq.SingleLevel(4096, smooth=smooth)
    risk = jq.greeks(model, jq.Digital(20, 1, kind="put"), method, key=KEY)
    assert_agrees(risk.delta, (exact(100.1) - exact(99.9)) / 0.2, 1e-4, slack=1e-6)
    assert_agrees(risk.gamma, exact(100.5) * 4 + exact(99.5) * 4 - 8 * exact(), 2e-5, slack=2e-7)
    slope = (exact(amount=75.1) - exact(amount=74.9)) / 0.2
    assert_agrees(risk.model.dividend.amounts, [slope], 1e-3, slack=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "knock"), [(85, "down-out"), (125, "up-out")])
def test_a_continuous_barrier_sees_both_sides_of_a_drop(level, knock):
    """Up to the ex-date the density is known by reflection, and after it there is a formula."""
    drift, side = 0.06 - 0.045, 1 if knock == "up-out" else -1
    height = np.log(level / 100)
    x, width = np.linspace(height, height - 2 * side, 20001, retstep=True)
    free = stats.norm(drift / 2, 0.3 * 0.5**0.5).pdf
    density = free(x) - np.exp(2 * drift * height / 0.09) * free(x - 2 * height)
    later = closed_form.barrier(100 * np.exp(x) - 7, 90, 0.5, 0.06, 0.3, level=level, knock=knock)
    exact = np.exp(-0.03) * abs(width) * density @ np.asarray(later)
    model = jq.BlackScholes(100, 0.06, 0.3, jq.Dividends([0.5], [7]))
    option = jq.Barrier(jq.European(90, 1), level, knock)
    assert_agrees(jq.price(model, option, key=KEY, atol=2e-3), exact, 2e-3)


@pytest.mark.slow
def test_traced_ex_dates_and_amounts():
    def price(time, amount):
        model = jq.BlackScholes(100, 0.06, 0.3, jq.Dividends(jnp.stack([time, time + 2]), amount))
        return jq.price(model, jq.Asian(95, 1, 4), METHOD, key=KEY)

    batch = jax.jit(jax.vmap(price))(jnp.array([0.4, 0.5]), jnp.array([3.0, -1.0]))
    model = jq.BlackScholes(100, 0.06, 0.3, jq.Dividends([0.4], [3]))
    eager = jq.price(model, jq.Asian(95, 1, 4), METHOD, key=KEY)
    assert_same_mean(batch.select(lambda x: x[0]), eager, 5e-3)
    assert np.isnan(batch.value[1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jq.Curve.from_implied_vols([1, 2], [0.3, 0.2]), "vols=.*must not fall"),
        (lambda: jq.Curve.from_discount_factors([1, 2], [0.9, 0]), "factors=.*above 0"),
        (lambda: jq.Curve.from_zero_rates([1, 2], [0.1]), "rates=.*give 2"),
        (lambda: closed_form.implied_vol(19, 100, 80, 1, 0), "price=19.*intrinsic"),
        (lambda: closed_form.implied_vol(101, 100, 80, 1, 0), "price=101.*below the spot"),
        (lambda: closed_form.implied_vol(21, 100, 80, 0, 0), "maturity=0"),
        (lambda: jq.Dividends([1, 0.5], 1), "times=.*increasing"),
        (lambda: jq.Dividends(["2027-01-04"], 1), "year_fractions"),
        (lambda: jq.Dividends([0.5, 1], [1]), r"amounts=.*\(2,\)"),
        (lambda: jq.Dividends([0.5], -1), "amounts=.*0 or more"),
        (lambda: jq.Dividends([0.5], proportional=2), "proportional=.*2% is 0.02"),
        (lambda: jq.Dividends([0.5]), "amounts=None"),
    ],
)
def test_bad_market_data_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def many_dividends(count):
    return jq.Dividends(np.linspace(-0.1, 1.1, count), np.linspace(0, 1e-4, count))


def test_many_dividends_and_pillars_take_linear_memory():
    count = 100_000
    times = np.linspace(0, 1, count)
    paid, curve = many_dividends(count).as_data(), jq.Curve(times[1:], times[1:]).as_data()
    assert working_memory(lambda x, times: x.paid_by(times, x.amounts), paid, times) < 200 * count
    assert working_memory(integral_to, curve, times) < 200 * count


@pytest.mark.slow
def test_many_dividends_and_pillars_add_up_as_few_do():
    times, paid = np.array([0.1, 0.7, 0.25, 0.25, 3.0]), many_dividends(300)
    dates, padded = np.array(paid.times), paid.as_data()
    due = [paid.amounts[(dates > 0.1) & (dates <= time)].sum() for time in times]
    np.testing.assert_allclose(padded.paid_by(times, padded.amounts), due, rtol=1e-12)

    pillars, values = np.arange(1, 301) / 200, np.random.default_rng(0).random((300, 2))
    by_pillar = np.vstack([[0, 0], np.cumsum(values, axis=0) / 200])
    exact = by_pillar[[20, 140, 50, 50, 300]] - by_pillar[20]
    exact[-1] += 1.5 * values[-1]
    for curve in (jq.Curve(pillars, values), jq.Curve(pillars, values).as_data()):
        for integral in (integral_to, jax.jit(integral_to)):
            np.testing.assert_allclose(integral(curve, times), exact, rtol=1e-12)


def integral(samples, scale, replicates=2):
    method = jq.SingleLevel(samples, replicates=replicates, transform=jq.Forward())
    return jq.integrate(Partial(growth, scale), 256, method, key=KEY).value

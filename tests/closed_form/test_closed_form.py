"""Closed forms against published figures, quadrature and their limits."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import log_ndtr, ndtr

from jaxqmc.closed_form import barrier, digital, european, geometric_asian, lookback

HAUG = "Haug 1998, Option Pricing Formulas"
BGK = "Broadie, Glasserman & Kou 1999, pp. 70-74"
FUSAI = "Fusai & Meucci 2008, Table 4"
NOEL = "El Babsiri & Noel 1998, J. Derivatives 6(2)"
CLEWLOW = "Clewlow & Strickland, Implementing Derivatives Models, pp. 118-123"
SIGNS = {"call": 1, "put": -1}
KNOCKS = ["down-out", "down-in", "up-out", "up-in"]


def bind(function, **terms):
    return functools.partial(function, **terms)


def haug_barrier(kind, knock, level, strike, vol, price):
    function = bind(barrier, kind=kind, knock=knock, level=level, rebate=3)
    return function, (100, strike, 0.5, 0.08, vol, 0.04), price, 1e-4, f"{HAUG}, p. 72"


# Function; spot, strike, maturity, rate, vol, dividend; price; its last digit; source.
PUBLISHED = [
    (
        bind(digital, kind="put", cash=10),
        (100, 80, 0.75, 0.06, 0.35, 0.06),
        2.671,
        1e-4,
        f"{HAUG}, p. 88",
    ),
    (
        bind(digital, kind="put", pays="asset"),
        (70, 65, 0.5, 0.07, 0.27, 0.05),
        20.2069,
        1e-4,
        f"{HAUG}, p. 90",
    ),
    haug_barrier("call", "down-in", 95, 90, 0.25, 7.7627),
    haug_barrier("call", "down-out", 95, 110, 0.3, 5.4137),
    haug_barrier("put", "down-out", 95, 90, 0.25, 2.2798),
    haug_barrier("call", "up-in", 105, 110, 0.3, 5.835),
    haug_barrier("put", "up-in", 105, 90, 0.25, 1.4653),
    haug_barrier("call", "up-out", 105, 110, 0.3, 2.4315),
    (bind(barrier, level=90, knock="down-in"), (100, 100, 1, 0.05, 0.1, 0.02), 0.07187, 1e-5, NOEL),
    (bind(barrier, level=110, knock="up-in"), (100, 100, 1, 0.05, 0.2, 0.02), 9.11008, 1e-5, NOEL),
    (lookback, (100, 100, 0.5, 0.1, 0.1), 8.5126, 1e-4, f"{HAUG}, pp. 63-64"),
    (lookback, (100, 95, 1, 0.1, 0.3), 34.7116, 1e-4, f"{HAUG}, pp. 63-64"),
    (bind(lookback, kind="put"), (100, 105, 1, 0.1, 0.3), 20.913, 1e-4, f"{HAUG}, pp. 63-64"),
    (bind(lookback, kind="put"), (100, 95, 0.5, 0.1, 0.1), 0.6899, 1e-4, f"{HAUG}, pp. 63-64"),
    (lookback, (100, None, 0.2, 0.05, 0.3), 10.719, 1e-4, BGK),
    (bind(lookback, extremum=100), (110, None, 0.2, 0.05, 0.3), 14.4597, 1e-4, BGK),
    (
        bind(geometric_asian, fixings=10),
        (100, 100, 1, 0.06, 0.2, 0.03),
        5.3425606635,
        1e-10,
        CLEWLOW,
    ),
    (
        bind(geometric_asian, fixings="continuous"),
        (100, 90, 1, 0.0367, 0.17801),
        11.72135,
        2e-4,
        FUSAI,
    ),
    (
        bind(geometric_asian, fixings=np.linspace(0, 1, 13)),
        (100, 110, 1, 0.0367, 0.17801),
        1.251243,
        2e-4,
        FUSAI,
    ),
]

# Maturity, rate, vol, dividend: ordinary; no carry; nearly none; negative rates for which the
# usual rebate formula takes the root of a negative number; and low vol.
MARKETS = [
    (1.5, 0.08, 0.3, 0.01),
    (1.0, 0.03, 0.25, 0.03),
    (1.0, 0.03, 0.25, 0.03 + 1e-9),
    (4.0, -0.02, 0.1, -0.025),
    (2.0, 0.01, 0.004, 0.06),
    (2.0, 0.06, 0.004, 0.01),
]


def integral(f, low, high, points=()):
    points = [point for point in points if low < point < high]
    return quad(f, low, high, points=points, epsabs=1e-13, epsrel=1e-11, limit=400)[0]


def normal_mean(f, mean, s, kinks):
    def weighted(x):
        return f(x) * math.exp(-(((x - mean) / s) ** 2) / 2) / (s * math.sqrt(2 * math.pi))

    return integral(weighted, mean - 12 * s, mean + 12 * s, kinks)


def log_moments(maturity, rate, vol, dividend):
    return (rate - dividend - vol**2 / 2) * maturity, vol * math.sqrt(maturity)


def barrier_by_quadrature(strike, market, sign, level, knock, rebate):
    maturity, rate = market[:2]
    (mean, s), h = log_moments(*market), math.log(level / 100)

    def payoff(x):
        touch = math.exp(min(-2 * h * (h - x) / s**2, 0))  # by the Brownian bridge
        plain = max(sign * (100 * math.exp(x) - strike), 0)
        return plain * (1 - touch) if "out" in knock else plain * touch + rebate * (1 - touch)

    def first_hit(t):
        exponent = -((h - mean * t) ** 2) / (2 * s**2 * t) - rate * maturity * t
        return abs(h) / (s * math.sqrt(2 * math.pi * t**3)) * math.exp(exponent)

    value = math.exp(-rate * maturity) * normal_mean(payoff, mean, s, [h, math.log(strike / 100)])
    return value + (rebate * integral(first_hit, 0, 1, [0.1, 0.5, 0.9]) if "out" in knock else 0)


def lookback_by_quadrature(strike, market, sign, extremum):
    maturity, rate, _, dividend = market
    mean, s = log_moments(*market)
    side = -sign if strike is None else sign
    record = side * max(side * extremum, side * (strike or extremum))

    def passes(y):
        m = side * mean
        chance = ndtr((m - y) / s) + math.exp(2 * m * y / s**2 + log_ndtr(-(y + m) / s))
        return 100 * math.exp(side * y) * chance

    start = abs(math.log(record / 100))
    further = integral(passes, start, start + abs(mean) + 12 * s, [abs(mean)])
    against = strike or 100 * math.exp((rate - dividend) * maturity)
    return math.exp(-rate * maturity) * (side * (record - against) + further)


@pytest.mark.parametrize(("function", "arguments", "price", "tolerance", "source"), PUBLISHED)
def test_published_prices(function, arguments, price, tolerance, source):
    assert function(*arguments) == pytest.approx(price, abs=tolerance), source


@pytest.mark.parametrize("kind", SIGNS)
def test_european_and_digitals_match_quadrature(kind):
    sign = SIGNS[kind]
    for market, strike in itertools.product(MARKETS, [85, 110]):
        k = math.log(strike / 100)
        cash, asset = (
            math.exp(-market[0] * market[1]) * normal_mean(f, *log_moments(*market), [k])
            for f in (
                lambda x, k=k: sign * (x - k) > 0,
                lambda x, k=k: 100 * math.exp(x) * (sign * (x - k) > 0),
            )
        )
        arguments = (100, strike, *market)
        found = [digital(*arguments, kind=kind, pays=pays) for pays in ("cash", "asset")]
        found.append(european(*arguments, kind=kind))
        np.testing.assert_allclose(found, [cash, asset, sign * (asset - strike * cash)], atol=1e-9)


@pytest.mark.parametrize("knock", KNOCKS)
@pytest.mark.parametrize("kind", SIGNS)
def test_barrier_matches_quadrature(kind, knock):
    level = 90.5 if "down" in knock else 110.5
    for market, strike in itertools.product(MARKETS, [80, level, 100, 120]):
        found = barrier(100, strike, *market, kind=kind, level=level, knock=knock, rebate=2)
        expected = barrier_by_quadrature(strike, market, SIGNS[kind], level, knock, 2)
        assert found == pytest.approx(expected, abs=1e-9), (market, strike)


@pytest.mark.parametrize("strike", [None, 85, 115])
@pytest.mark.parametrize("kind", SIGNS)
def test_lookback_matches_quadrature(kind, strike):
    side = -SIGNS[kind] if strike is None else SIGNS[kind]
    for market, extremum in itertools.product(MARKETS, [100, 100 + 8 * side]):
        found = lookback(100, strike, *market, kind=kind, extremum=extremum)
        expected = lookback_by_quadrature(strike, market, SIGNS[kind], extremum)
        assert found == pytest.approx(expected, abs=1e-9), (market, extremum)


def test_lookback_derivatives_at_zero_carry():
    def expected(rate):
        return lookback_by_quadrature(110, (1.0, rate, 0.25, 0.03), 1, 100)

    rho = jax.grad(lambda rate: lookback(100, 110, 1, rate, 0.25, 0.03))
    low, middle, high = map(expected, [0.03 - 1e-4, 0.03, 0.03 + 1e-4])
    first, second = jax.jit(jax.value_and_grad(rho))(0.03)
    assert first == pytest.approx((high - low) / 2e-4, rel=1e-6)
    assert second == pytest.approx((high - 2 * middle + low) / 1e-8, rel=1e-5)


def test_lookback_extremum_follows_the_spot():
    price, delta = jax.value_and_grad(lookback)(100.0, None, 1, 0.04, 0.3)
    assert delta == pytest.approx(float(price) / 100, rel=1e-12)
    assert lookback(100, None, 1, 0.04, 0.3, extremum=120) == pytest.approx(float(price), rel=1e-14)


@pytest.mark.parametrize("kind", SIGNS)
def test_geometric_asian_matches_quadrature_on_uneven_dates(kind):
    times, sign = np.array([0.0, 0.1, 0.45, 0.8]), SIGNS[kind]
    variance = 0.09 * np.minimum.outer(times, times).mean()
    mean, covariance = (0.05 - 0.045) * times.mean(), 0.09 * times.mean()
    moments = mean, math.sqrt(variance)
    slope = covariance / variance

    def floating(x):  # given the average, S_T is lognormal
        s = math.sqrt(0.09 - slope * covariance)
        forward = math.exp(0.005 + slope * (x - mean) + s**2 / 2)
        d = (math.log(forward) - x) / s + s / 2
        return 100 * sign * (forward * ndtr(sign * d) - math.exp(x) * ndtr(sign * (d - s)))

    for strike, payoff in [(100, lambda x: max(100 * sign * math.expm1(x), 0)), (None, floating)]:
        found = geometric_asian(100, strike, 1, 0.06, 0.3, 0.01, kind=kind, fixings=list(times))
        assert found == pytest.approx(math.exp(-0.06) * normal_mean(payoff, *moments, [0]), 1e-10)


def test_european_greeks():
    delta, gamma = jax.value_and_grad(jax.grad(european))(100.0, 100, 1, 0.04, 0.3)
    np.testing.assert_allclose([delta, gamma], [0.61153934, 0.01277488], atol=1e-8)
    assert jax.grad(european)(100.0, 100, 1, 0.0, 0.0) == pytest.approx(0.5)
    vega = jax.grad(european, 4)(100, 100, 1, 0.0, 0.0)
    assert vega == pytest.approx(100 / math.sqrt(2 * math.pi))


@pytest.mark.parametrize("x64", [True, False])
def test_far_out_of_the_money(x64):
    with jax.enable_x64(x64):
        price = european(100, 300, 1, 0.04, 0.2)
        assert price.dtype == (jnp.float64 if x64 else jnp.float32)
        assert float(price) == pytest.approx(3.605e-7, rel=3e-4)
        assert float(barrier(100, 300, 1, 0.04, 0.2, level=50)) == pytest.approx(3.605e-7, 3e-4)


def test_limits_without_randomness():
    discount, forward = math.exp(-0.1), 100 * math.exp(0.1)
    flat, now = (2, 0.05, 0), (0, 0.05, 0.3)
    cases = [
        (european(100, 90, *flat), discount * (forward - 90)),
        (european(100, 120, *now, kind="put"), 20),
        (european(100, 100, *now), 0),
        (european(100, -5, 2, 0.05, 0.3), discount * (forward + 5)),
        (digital(100, 105, *flat), discount),
        (barrier(100, 90, *flat, level=105, knock="up-out", rebate=3), 3 / 1.05),
        (barrier(100, 90, *flat, level=105, knock="up-in"), discount * (forward - 90)),
        (barrier(100, 90, *flat, level=95, knock="down-in", rebate=3), 3 * discount),
        (barrier(100, 90, 2, 0, 0, level=95, rebate=3), 10),
        (barrier(100, 90, *now, level=95, rebate=3), 10),
        (lookback(100, None, *flat), discount * (forward - 100)),
        (lookback(100, 105, *flat, kind="put"), 5 * discount),
        (lookback(100, 90, *now, extremum=107), 17),
        (geometric_asian(100, 90, *flat, fixings=2), discount * (100 * math.exp(0.075) - 90)),
        (geometric_asian(100, 90, 2, 0.05, 0.3, fixings=[0]), 10 * discount),
    ]
    np.testing.assert_allclose(*zip(*cases, strict=True), atol=1e-12)


def test_touched_barrier():
    spots = jnp.array([85.0, 90.0, 100.0])
    knock_out, knock_in = (
        jax.vmap(lambda s, k=knock: barrier(s, 100, 1, 0.04, 0.3, level=90, knock=k, rebate=2))(
            spots
        )
        for knock in KNOCKS[:2]
    )
    alone = barrier(100, 100, 1, 0.04, 0.3, level=90, rebate=2)
    np.testing.assert_allclose(knock_out, [2, 2, alone], rtol=1e-13)
    np.testing.assert_allclose(knock_in[:2], [6.13599471, european(90, 100, 1, 0.04, 0.3)], 1e-8)


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(european, id="european"),
        pytest.param(bind(barrier, level=90, rebate=2), id="barrier", marks=pytest.mark.slow),
        pytest.param(bind(lookback, kind="put"), id="lookback", marks=pytest.mark.slow),
    ],
)
def test_float32_derivatives_match_differences_and_stay_finite(function):
    regular = np.array([(100, 95, *market) for market in MARKETS[:4]])
    corners = itertools.product([85, 100], [0, 100], [0, 1], [-0.01, 0, 0.2], [0, 1e-3, 0.3], [0])
    points = np.vstack([regular, list(corners)])
    steps = 1e-6 * np.eye(6)[:, :, None]
    up, down = (function(*(regular.T + sign * steps).swapaxes(0, 1)) for sign in (1, -1))
    with jax.enable_x64(False):
        gradient = jax.grad(lambda x: function(*x))
        both = jax.vmap(lambda x: jax.jvp(gradient, (x,), (jnp.ones(6),)))
        first, second = jax.jit(both)(jnp.asarray(points))
    np.testing.assert_allclose(first[:4], ((up - down) / 2e-6).T, rtol=1e-3, atol=1e-4)
    assert np.isfinite(first).all() and np.isfinite(second).all()


@pytest.mark.parametrize(
    ("function", "change", "message"),
    [
        (european, {"vol": -0.3}, "vol=-0.3"),
        (european, {"spot": 0}, "spot=0.0"),
        (european, {"rate": math.nan}, "rate=nan"),
        (european, {"strike": None}, "strike=None"),
        (european, {"kind": "cal"}, "kind='cal'"),
        (european, {"spot": [1, 2], "vol": [1, 2, 3]}, "broadcast"),
        (digital, {"pays": "gold"}, "pays='gold'"),
        (barrier, {"level": -1}, "level=-1.0"),
        (barrier, {"level": 90, "knock": "down"}, "knock='down'"),
        (lookback, {"extremum": 0}, "extremum=0.0"),
        (geometric_asian, {"fixings": 0}, "fixings=0"),
        (geometric_asian, {"fixings": []}, "a count"),
        (geometric_asian, {"fixings": "daily"}, "fixings='daily'"),
        (geometric_asian, {"fixings": [0.5, 0.2]}, "increasing"),
        (geometric_asian, {"fixings": [0.5, 1.2]}, "no later than maturity"),
    ],
)
def test_bad_input_raises(function, change, message):
    with pytest.raises(ValueError, match=message):
        function(**{"spot": 100, "strike": 100, "maturity": 1, "rate": 0, "vol": 0.3, **change})


def test_bad_traced_input_gives_nan_in_its_own_place():
    price = jax.value_and_grad(lambda vol: european(100, 100, 1, 0.04, vol))
    values, vegas = jax.jit(jax.vmap(price))(jnp.array([0.3, -0.3]))
    assert np.isnan([values, vegas]).tolist() == [[False, True]] * 2
    asian = jax.jit(jax.vmap(lambda t: geometric_asian(100, 100, 1, 0.04, 0.3, fixings=t)))
    times = jnp.array([[0.5, 1.0], [1.0, 0.5], [0.5, 1.5]])
    assert np.isnan(asian(times)).tolist() == [False, True, True]

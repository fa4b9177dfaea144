"""Extremes between a script's dates, against closed forms, quadrature and brute force."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxqmc as jq
from jaxqmc import BlackScholes, Script, closed_form, trades
from jaxqmc.pricing.defaults import checked, pose
from tests.helpers import CEV, HESTON, compiling_nothing
from tests.oracles import KEY, assert_agrees, assert_same_mean

slow = pytest.mark.slow
MODEL, METHOD = BlackScholes(100, 0.03, 0.2), jq.SingleLevel(64)
PAIR = BlackScholes([100, 50], 0.03, [0.2, 0.3], correlation=0.6)
RISING = BlackScholes([100, 50], 0.1, 0.0, dividend=[0, 0.3])  # The second one falls.


def even(count, maturity=1.0):
    return maturity * np.arange(1, count + 1) / count


def extremes(state, prices, terms):
    """Pay a weighted sum of the lows and the highs."""
    return state, jnp.sum(terms["lows"] * terms["low"] + terms["highs"] * terms["high"]), False


def seen(dates, watch, lows=0.0, highs=0.0, **options):
    """Each date's cash on the one path of `RISING`."""
    script = Script(extremes, dates, terms={"lows": lows, "highs": highs}, watch=watch, **options)
    return jq.cash_flows(RISING, script, jq.SingleLevel(1), key=KEY).cash.value


def test_a_date_sees_what_was_watched_since_the_last():
    dates, watch = [0.3, 0.5, 0.5, 0.6, 1], [0, 0.2, 0.4, 0.5, 0.7, 0.9]
    first, last = np.array([[0, 0.4, 0.5, 0.6, 0.7], [0.2, 0.5, 0.5, 0.6, 0.9]])
    for weights, expected in [
        (([1.0, 0], [0.0, 0]), 100 * np.exp(0.1 * first)),
        (([0.0, 0], [1.0, 0]), 100 * np.exp(0.1 * last)),
        (([0.0, 1], [0.0, 0]), 50 * np.exp(-0.2 * last)),
    ]:
        np.testing.assert_allclose(seen(dates, watch, *weights), expected)


def test_an_underlying_is_watched_as_one_price():
    days = even(10)
    spread = 100 * np.exp(0.1 * days) - 50 * np.exp(-0.2 * days)
    found = seen([1], 10, lows=1.0, highs=2.0, underlying=jq.Basket([1, -1]))
    assert found == pytest.approx(spread.min() + 2 * spread.max())


def test_past_extremes_are_replayed_and_join_the_running_period():
    past = {"past_fixings": [[90, 40], [91, 41]], "payments": [1] * 4}
    past["past_extremes"] = (
        [[80, 30], [math.inf] * 2, [99, 60]],
        [[95, 45], [math.inf] * 2, [99, 60]],
    )
    found = seen([-0.5, -0.2, 0.5, 1], [-0.6, -0.1, 0.25, 0.75], lows=1.0, **past)
    later = 100 * np.exp(0.075) + 50 * np.exp(-0.15)
    np.testing.assert_allclose(found, [110, 132, 99 + 50 * np.exp(-0.05), later])


def corridor(spot=100.0, vol=0.2, lower=80.0, upper=125.0, maturity=1.0, rate=0.03):
    """The double no-touch, by the eigenfunctions of a Brownian motion that is killed at both."""
    width, x, drift = np.log(upper / lower), np.log(spot / lower), rate / vol**2 - 0.5
    n = np.arange(1, 40)
    k = n * np.pi / width
    mass = k * (1 - (-1.0) ** n * np.exp(drift * width)) / (drift**2 + k**2)
    decay = np.exp(-drift * x - (rate + (k**2 + drift**2) * vol**2 / 2) * maturity)
    return 2 / width * np.sum(np.sin(k * x) * mass * decay)


def discrete_corridor(count, spot=100.0, vol=0.2, lower=80.0, upper=125.0, rate=0.03):
    """The same on `count` dates in a year, by Gauss-Legendre quadrature on each."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    half = np.log(upper / lower) / 2
    x, step = half * (nodes + 1), stats.norm((rate - vol**2 / 2) / count, vol / count**0.5)
    kernel = half * weights[:, None] * step.pdf(x[:, None] - x)
    first = half * weights * step.pdf(x - np.log(spot / lower))
    return np.exp(-rate) * np.sum(np.linalg.matrix_power(kernel, count - 1) @ first)


def slope(function, name, at):
    return (function(**{name: 1.0001 * at}) - function(**{name: 0.9999 * at})) / (0.0002 * at)


@slow
@pytest.mark.parametrize("watch", ["continuous", 100])
def test_a_double_no_touch_and_its_greeks(watch):
    def truth(**changes):
        return corridor(**changes) if watch == "continuous" else discrete_corridor(watch, **changes)

    trade = trades.double_no_touch(1, 80, 125, watch=watch)
    method = jq.SingleLevel(2048, 16) if watch == "continuous" else jq.Multilevel((1024, 1024))
    risk = jq.greeks(MODEL, trade, method, key=KEY, only=["delta", "vega", "contract"])
    assert_agrees(risk.price, truth(), 1e-3)
    assert_agrees(risk.delta, slope(truth, "spot", 100), 4e-4)
    assert_agrees(risk.vega, slope(truth, "vol", 0.2), 0.05)
    assert_agrees(risk.contract.terms["lower"], slope(truth, "lower", 80), 4e-4)


def test_one_side_of_one_asset_is_exact_on_one_step():
    def lookback(state, price, terms):
        return state, price - terms["low"], False

    found = jq.price(MODEL, Script(lookback, [1], watch="continuous"), key=KEY, atol=0.01)
    assert [level.steps for level in found.levels] == [1] and found.bias == 0
    assert_agrees(found, closed_form.lookback(100, None, 1, 0.03, 0.2), 0.01)


@slow
def test_the_bridge_level_is_near_and_its_correction_removes_the_rest():
    trade, method = (
        trades.double_no_touch(1, 90, 110, watch=48),
        jq.Multilevel((4096, 4096), smooth=False),
    )
    found = jq.price(MODEL, trade, method, key=KEY)
    truth = discrete_corridor(48, lower=90, upper=110)
    assert [level.steps for level in found.levels] == [1, 48] and found.bias == 0
    assert abs(found.levels[0].mean - truth) > 10 * found.stderr  # A narrow corridor defeats it.
    assert_agrees(found, truth, 1e-3)


def brute_force_note(model, dates, watched, paths=2**17):
    """A worst-of-2 note with a coupon of 2 at 80%, knocked in at 75%: its mean and error."""
    times, rng = np.union1d(dates, watched), np.random.default_rng(1)
    root = np.linalg.cholesky([[1, model.correlation], [model.correlation, 1]])
    logs, alive, knocked, value = np.zeros((paths, 2)), True, False, 0.0
    for time, dt in zip(times, np.diff(times, prepend=0), strict=True):
        noise = rng.standard_normal((paths, 2)) @ root.T
        logs += (model.rate - model.vol**2 / 2) * dt + model.vol * dt**0.5 * noise
        worst = np.exp(logs.min(axis=1))
        knocked |= (time in watched) & (worst < 0.75)
        if time in dates:
            back = np.where(knocked, worst, 1) * (time == dates[-1])
            cash = 2 * (worst >= 0.8) + 100 * np.where(worst >= 1, 1, back)
            value, alive = value + alive * cash * np.exp(-model.rate * time), alive & (worst < 1)
    return value.mean(), stats.sem(value)


def note(dates, watched, reference=(100, 50), **terms):
    terms = {"coupon": 2, "coupon_level": 0.8, "knock_in": 0.75} | terms
    return trades.autocallable(dates, reference, knock_in_dates=watched, **terms)


@slow
def test_a_note_watches_dates_that_miss_its_own():
    dates, watched = even(4), np.round(even(70, 0.98)[20:], 12)
    found = jq.price(PAIR, note(dates, watched), key=KEY, atol=0.03)
    assert [level.steps for level in found.levels] == [7, 54]
    truth, error = brute_force_note(PAIR, dates, watched)
    assert_agrees(found._with(stderr=np.hypot(found.stderr, error)), truth, 0.06)


@pytest.mark.optimised
@slow
def test_a_note_under_local_vol_is_priced_on_a_bridge_level_and_smoothed_on_every_date():
    flat = jq.LocalVol([100, 50], 0.03, [lambda t, s: 0.2, lambda t, s: 0.3], correlation=0.6)
    trade = note(even(4), even(128))
    found, expected = (jq.price(x, trade, key=KEY, atol=0.05) for x in (flat, PAIR))
    assert [level.steps for level in found.levels] == [8, 128]
    assert_same_mean(found, expected, 0.07)
    assert pose(*checked(flat, trade), METHOD)[1].smooth == "date-by-date"


@slow
def test_each_leg_of_a_seasoned_watching_script_is_priced():
    def legs(state, prices, terms):
        return state, {"low": terms["low"][0], "fixings": prices}, False

    past = {"past_fixings": [[90, 40]], "past_extremes": [[[80, 30]] * 2, [[95, 45]] * 2]}
    script = Script(legs, [-0.5, 1], watch=2, payments=[1, 1], **past)
    flows = jq.cash_flows(RISING, script, jq.SingleLevel(1), key=KEY)
    found = jq.price(RISING, script, jq.SingleLevel(1), key=KEY).value
    np.testing.assert_allclose(flows.cash.value["low"], [80, 80])
    for each in (found, flows.price.value):
        assert each["low"] == pytest.approx(160 * np.exp(-0.1))
        assert each["fixings"][0] == pytest.approx(100 + 90 * np.exp(-0.1))


@slow
def test_a_note_keeps_its_released_leaves_and_pays_the_same_on_every_path():
    watching = note(even(4), even(50, 0.99))
    stepping = watching.on_all_dates()  # As an old pickle has it.
    assert len(watching.dates) == 54 and len(watching.dates_ahead) == 8
    assert len(stepping.dates_ahead) == 54
    np.testing.assert_equal(*map(jax.tree.leaves, (watching, stepping)))
    method = jq.SingleLevel(64, transform=jq.Forward())
    found, expected = (jq.cash_flows(PAIR, x, method, key=KEY) for x in (watching, stepping))
    np.testing.assert_allclose(found.cash.value, expected.cash.value)


@slow
def test_a_seasoned_note_remembers_its_knock_in():
    dates, days = even(4) - 0.3, even(100) - 0.3
    history = np.full((30, 2), [90.0, 45.0])  # It ends with today's fixing.
    method = jq.Multilevel((1024, 256), smooth=False)
    for dips in (False, True):
        history[27, 1] = 35 if dips else 45
        whole = note(dates, days, past_fixings=history)
        rest = note(dates[1:], days[30:], knocked_in=dips)
        found, expected = (jq.price(PAIR, each, method, key=KEY) for each in (whole, rest))
        assert len(whole.dates_ahead) == 3
        assert found.value == pytest.approx(expected.value)


@slow
def test_a_double_no_touch_remembers_a_touch():
    def value(fixings):
        trade = trades.double_no_touch(1, 80, 125, watch=[-0.2, -0.1, 1], past_fixings=fixings)
        return jq.price(MODEL, trade, METHOD, key=KEY)

    assert value([100, 126]).value == 0
    assert value([81, 124]).value == pytest.approx(discrete_corridor(1), abs=1e-3)


def knock_out(state, price, terms):
    return state, (terms["low"] > terms["level"]) * jnp.maximum(price - 100, 0), False


MERTON = jq.Merton(100, 0.03, 0.2, intensity=1, jump_mean=-0.1, jump_vol=0.1)


@pytest.mark.optimised
@slow
@pytest.mark.parametrize(
    ("model", "watch", "steps"),
    [(MERTON, 50, None), (HESTON, 128, None), (CEV, "continuous", 4)],
    ids=["jumps", "heston", "continuous"],
)
def test_other_models_agree_with_the_built_in_barrier(model, watch, steps):
    script = Script(knock_out, [1], terms={"level": 88}, watch=watch)
    barrier = jq.Barrier(jq.European(100, 1), 88, monitoring=watch)
    found = jq.price(model, script, jq.Multilevel(steps=steps, smooth=False), key=KEY, atol=0.05)
    expected = jq.price(model, barrier, key=KEY, atol=0.05)
    assert found.converged
    assert_same_mean(found, expected, 0.07)


@slow
def test_independent_assets_survive_independently():
    model = jq.LocalVol([100, 100], 0.03, [lambda t, s: 0.2, lambda t, s: 0.15])
    trade, method = trades.double_no_touch(1, 80, 125), jq.Multilevel((8192, 2048), steps=8)
    found = jq.price(model, trade, method._with(smooth=False), key=KEY)
    assert_agrees(found, corridor() * corridor(vol=0.15) * np.exp(0.03), 2e-3)


@slow
def test_traced_dates_and_grad_in_float32():
    def value(spot, days):
        trade = trades.double_no_touch(days[-1], 80, 125, watch=days)
        model, method = (
            BlackScholes(spot, 0.03, 0.2),
            jq.Multilevel((2048, 512), smooth="date-by-date"),
        )
        return jq.price(model, trade, method, key=KEY).value

    def truth(spot=90.0):
        return discrete_corridor(64, spot)

    with jax.enable_x64(False):
        price, delta = jax.jit(jax.value_and_grad(value))(90.0, even(64))
    np.testing.assert_allclose([price, delta], [truth(), slope(truth, "spot", 90)], rtol=0.04)


@slow
def test_a_likelihood_ratio_does_not_pretend_to_see_a_bridges_vol():
    trade, method = trades.double_no_touch(1, 80, 125), jq.SingleLevel(64, 4, smooth=False)
    risk = jq.greeks(MODEL, trade, method, key=KEY, only=["vega", "rho"])
    assert np.isnan(risk.vega.value) and "extremes between" in str(risk.vega)
    assert np.isfinite(risk.rho.value)


@slow
def test_new_watched_dates_compile_nothing(caplog):
    method = jq.Multilevel((16, 16), smooth=False)
    jq.price(MODEL, trades.double_no_touch(1, 80, 125, watch=even(60)), method, key=KEY)
    with compiling_nothing(caplog):
        jq.price(MODEL, trades.double_no_touch(0.9, 85, 120, watch=even(55, 0.8)), method, key=KEY)


def script(dates=(1,), **options):
    return Script(knock_out, dates, **{"terms": {"level": 88}, "watch": "continuous"} | options)


SEASONED = {"dates": [-0.5, 1], "past_fixings": [90]}


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("watch='daily'.*a count", lambda: script(watch="daily")),
        ("watch=.*after the maturity", lambda: script(watch=[0.5, 2])),
        ("watch=.*increasing", lambda: script(watch=[0.5, 0.2])),
        ("terms=.*without those names", lambda: script(terms={"low": 1})),
        ("watch='continuous'.*may jump", lambda: jq.price(MERTON, script(), key=KEY)),
        (
            "watch='continuous'.*underlying",
            lambda: jq.price(PAIR, script(underlying=jq.WorstOf()), key=KEY),
        ),
        ("script.watch.*flag in its state", lambda: jq.Cancellable(script(), [0.5], 1)),
        ("past_extremes=None.*2 rows", lambda: script(**SEASONED)),
        ("past_extremes=None.*have passed", lambda: script(watch=[-0.1, 0.5])),
        ("past_extremes.*2 rows", lambda: script(**SEASONED, past_extremes=[[80], [99]])),
        ("past_extremes.*give watch", lambda: script(watch=None, past_extremes=[[80], [99]])),
        (
            "date -0.5 are missing",
            lambda: script(**SEASONED, past_extremes=[[None, 80], [99, 99]]),
        ),
        (
            "date -0.1 is missing",
            lambda: trades.double_no_touch(1, 8, 9, watch=[-0.2, -0.1, 1], past_fixings=[8.5]),
        ),
        ("maturity=-1", lambda: trades.double_no_touch(-1, 80, 120)),
    ],
)
def test_bad_watching_is_refused(message, build):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        build()

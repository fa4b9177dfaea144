"""Early exercise, against backward induction on a grid, published figures and brute force."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy.signal import fftconvolve

import jaxqmc as jq
from jaxqmc.closed_form import european
from tests.crosscheck.choices import fixed_sample
from tests.crosscheck.draws import trades_of
from tests.crosscheck.objects import build
from tests.crosscheck.oracle.exercise import bermudan_put
from tests.crosscheck.oracle.paths import MODELS
from tests.oracles import KEY, assert_agrees

matplotlib.use("Agg")

MODEL = jq.BlackScholes(36.0, 0.06, 0.2)
DATES = np.arange(1, 13) / 12
PUT = jq.American(40.0, 1.0, DATES, kind="put")
LOGS = np.linspace(-3, 3, 24001)


def induced(model, dates, on_date):
    """Today's value, where `on_date(index, prices, later)` is that on a date."""
    prices, value = model.spot * np.exp(LOGS), np.zeros_like(LOGS)
    for index, span in reversed(list(enumerate(np.diff(dates, prepend=0)))):
        drift = (model.rate - model.dividend - model.vol**2 / 2) * span
        kernel = np.exp(-((LOGS + drift) ** 2) / (2 * model.vol**2 * span))
        value = fftconvolve(on_date(index, prices, value), kernel / kernel.sum(), "same")
        value *= np.exp(-model.rate * span)
    return value[len(LOGS) // 2]


def put_value(model, strike=40.0):
    return induced(model, DATES, lambda _, s, later: np.maximum(strike - s, later))


def slope(value, model, field, step):
    up, down = (model._with(**{field: getattr(model, field) + x}) for x in (step, -step))
    return (value(up) - value(down)) / (2 * step)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        jq.BlackScholes(44.0, 0.06, 0.4),
        jq.BlackScholes(20.0, 0.06, 0.2),
        jq.BlackScholes(36.0, -0.01, 0.2, dividend=-0.05),  # It has two boundaries.
    ],
    ids=["in the money", "volatile", "deep", "negative rates"],
)
def test_a_bermudan_put_lies_between_its_bounds(model):
    found, truth = jq.price(model, PUT, key=KEY, atol=1e-3), put_value(model)
    assert_agrees(found, truth, 1e-3, slack=1e-5)
    low, high = found.bounds
    assert found.converged and low.value == found.value <= high.value <= found.value + 1e-3
    np.testing.assert_allclose(found.bias, high.value - low.value, atol=1e-12)
    assert found.interval(0.999)[0] - 1e-5 <= truth <= found.interval(0.999)[1] + 1e-5


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("vol", [0.2, 0.0])
def test_no_path_is_in_the_money(vol):
    found = jq.price(jq.BlackScholes(400.0, 0.06, vol), PUT, key=KEY, atol=1e-3)
    assert found.converged and abs(found.value) < 1e-5


def test_a_vol_of_zero_takes_the_best_date():
    found = jq.price(jq.BlackScholes(36.0, 0.06, 0.0), PUT, key=KEY, atol=1e-3)
    assert_agrees(found, 40 * np.exp(-0.06 / 12) - 36, 1e-3, slack=1e-6)


@pytest.mark.parametrize(("kind", "rate"), [("call", 0.06), ("put", -0.02)])
def test_where_waiting_is_free_it_is_the_european(kind, rate):
    model, option = jq.BlackScholes(36.0, rate, 0.2), jq.American(40.0, 1.0, DATES, kind=kind)
    truth = european(36, 40, 1, rate, 0.2, kind=kind)
    assert_agrees(jq.price(model, option, key=KEY, atol=1e-3), truth, 1e-3)


def test_exercise_today_is_best():
    put = jq.American(40.0, 1.0, np.append(0, DATES), kind="put")
    assert_agrees(jq.price(jq.BlackScholes(20.0, 0.06, 0.2), put, key=KEY), 20.0, 1e-6)


def test_the_bounds_hold_for_a_poor_policy():
    method = jq.plan(jq.BlackScholes(36.0, 0.0, 0.3), PUT, key=KEY, atol=1e-2).with_counts([1024])
    low, high = jq.price(MODEL, PUT, method, key=KEY).bounds
    assert low.value + 10 * low.stderr < put_value(MODEL) < high.value + 3 * high.stderr


@pytest.mark.slow
def test_a_plan_keeps_its_policy_under_jit_vmap_and_grad():
    method = pickle.loads(pickle.dumps(jq.plan(MODEL, PUT, key=KEY, atol=1e-3)))

    def value(spot):
        return jq.price(jq.BlackScholes(spot, 0.06, 0.2), PUT, method, key=KEY).value

    models = [MODEL._with(spot=spot) for spot in (35.0, 38.0)]
    values, deltas = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([35.0, 38.0]))
    np.testing.assert_allclose(values, list(map(put_value, models)), atol=2e-3)
    np.testing.assert_allclose(
        deltas, [slope(put_value, x, "spot", 0.05) for x in models], atol=5e-3
    )


def test_the_boundary_is_where_induction_exercises():
    highs = []

    def on_date(_, prices, later):
        highs.append(prices[(40 - prices > later) & (prices > 20)].max())
        return np.maximum(40 - prices, later)

    induced(MODEL, DATES, on_date)
    boundary = jq.exercise_boundary(MODEL, PUT)
    np.testing.assert_allclose(boundary.dates, DATES[:-1])
    np.testing.assert_allclose(boundary.high, highs[:0:-1], atol=0.1)
    assert np.all(boundary.low == -np.inf) and len(boundary.plot().lines) == 1


def coupon_bond(state, price, terms):
    return state, 2.0 * (price > 33) + terms["is_last"] * jnp.minimum(100, price / 0.3), False


def bond_value(model, choose, amount):
    def on_date(index, s, later):
        cash = 2 * np.clip(0.5 + np.log(s / 33) / (LOGS[1] - LOGS[0]), 0, 1)
        return cash + (np.minimum(100, s / 0.3) if index == 3 else choose(later, amount))

    return induced(model, DATES[2::3], on_date)


BOND = jq.Script(coupon_bond, DATES[2::3], per_date={"is_last": [0, 0, 0, 1]})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("by", "choose", "amount"),
    [
        ("issuer", np.minimum, 99.0),
        ("holder", np.maximum, 97.0),
    ],
)
def test_a_cancellable_script(by, choose, amount):
    found = jq.price(MODEL, jq.Cancellable(BOND, DATES[2:9:3], amount, by), key=KEY, atol=5e-3)
    assert_agrees(found, bond_value(MODEL, choose, amount), 5e-3, slack=1e-4)
    assert found.converged and found.bounds[by == "issuer"].value == found.value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.American(40, 1, [0.5, 2.0]), "exercise="),
        (lambda: jq.Cancellable(PUT, [0.5], 1), "use a Script"),
        (lambda: jq.Cancellable(BOND, [0.5, 3.0], 1), "dates="),
        (lambda: jq.Cancellable(BOND, [0.5], [1, 2]), "one for each date"),
        (lambda: jq.Cancellable(BOND, [0.5], 1, by="bank"), "issuer"),
        (lambda: jq.Policy(effort=9), "effort=9"),
        (lambda: jq.Barrier(PUT, 30), "option="),
        (lambda: jq.price(jq.RoughBergomi(36, 0, 0.04, 0.1, 1, 0), PUT, key=KEY), "Markov"),
        (lambda: with_policy(jq.European(40, 1), jq.Policy()), "no early exercise"),
        (lambda: with_policy(PUT, jq.Policy(lambda s, *_: [max(s[0], 1)])), "jnp.maximum"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def with_policy(contract, policy, **tolerance):
    return jq.price(MODEL, contract, jq.SingleLevel(16, policy=policy), key=KEY, **tolerance)


def test_a_policy_of_another_trade_is_refused():
    pair, method = jq.BlackScholes([36, 36], 0.06, 0.2), jq.plan(MODEL, PUT, key=KEY)
    with pytest.raises(ValueError, match="fitted to a trade with 1 asset"):
        jq.price(pair, jq.American(40, 1, DATES, underlying=jq.BestOf()), method, key=KEY)


@pytest.mark.slow
def test_a_gap_that_cannot_be_closed_says_so():
    blind, budget = jq.Policy(lambda *_: [0.0]), jq.Budget(cost=1e7)
    with pytest.warns(jq.ConvergenceWarning, match="two bounds"):
        found = with_policy(PUT, blind, atol=1e-2, budget=budget)
    assert not found.converged and found.interval()[0] < put_value(MODEL) < found.interval()[1]


@pytest.mark.slow
def test_the_greeks_of_a_put():
    risk = jq.greeks(MODEL, PUT, key=KEY, only=["delta", "gamma", "vega", "rho", "contract"])

    def delta(model):
        return slope(put_value, model, "spot", 0.05)

    assert_agrees(risk.delta, delta(MODEL), 1e-3, slack=1e-4)
    assert_agrees(risk.gamma, slope(delta, MODEL, "spot", 0.1), 3e-3, slack=2e-4)
    assert_agrees(risk.vega, slope(put_value, MODEL, "vol", 1e-3), 0.3)
    assert_agrees(risk.rho, slope(put_value, MODEL, "rate", 1e-3), 0.3)
    in_strike = (put_value(MODEL, 40.05) - put_value(MODEL, 39.95)) / 0.1
    assert_agrees(risk.contract.strike, in_strike, 2e-3, slack=1e-4)


@pytest.mark.slow
def test_the_greeks_of_a_cancellable_script_that_jumps():
    bond = jq.Cancellable(BOND, DATES[2:9:3], 99.0)
    risk = jq.greeks(MODEL, bond, key=KEY, only=["delta", "vega"])
    for found, field, step, most in [(risk.delta, "spot", 0.05, 0.02), (risk.vega, "vol", 1e-3, 1)]:
        assert_agrees(
            found, slope(lambda x: bond_value(x, np.minimum, 99), MODEL, field, step), most
        )


@pytest.mark.optimised
@pytest.mark.slow
def test_continuous_exercise_counts_its_bias():
    model, put = jq.BlackScholes(36.0, 0.06, 0.2), jq.American(40, 1, kind="put")
    found = jq.price(model, put, key=KEY, atol=1e-2)
    assert found.converged and 1e-4 < found.bias < 1e-2
    coarse, fine = (
        induced(model, np.arange(1, n + 1) / n, lambda _, s, later: np.maximum(40 - s, later))
        for n in (256, 512)
    )
    assert_agrees(found, 2 * fine - coarse, 1e-2)


@pytest.mark.slow
def test_a_dividend_just_before_expiry():
    model = jq.BlackScholes(100, 0.04, 0.3, jq.Dividends([0.999], [30.0]))
    found = jq.price(model, jq.American(100, 1), key=KEY, atol=1e-2)
    assert_agrees(found, european(100, 100, 0.999, 0.04, 0.3), 1e-2, slack=1e-3)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_intervals_cover_a_max_call(x64):
    """The two-asset call of Andersen and Broadie (2004), whose value is 13.902."""
    with jax.enable_x64(x64):
        model = jq.BlackScholes([100, 100], 0.05, 0.2, dividend=0.1)
        call = jq.American(100, 3, exercise=9, underlying=jq.BestOf())
        method = jq.plan(model, call, key=KEY, atol=1e-2)
        keys = jax.random.split(KEY, 40)
        lows, highs = np.transpose([jq.price(model, call, method, key=k).interval() for k in keys])
    assert np.mean((lows < 13.9025) & (highs > 13.9015)) >= 0.9 and np.all(highs - lows < 0.05)


@pytest.mark.optimised
@pytest.mark.slow
def test_errors_do_not_grow_over_many_dates():
    """Ikonen and Toivanen's figure, as quoted by Fang and Oosterlee (2011), Table 4."""
    model, put = jq.Heston(12, 0.1, 0.0625, 5, 0.16, 0.9, 0.1), jq.American(10, 0.25, kind="put")
    found = jq.price(model, put, jq.SingleLevel(128, steps=256), key=KEY)
    assert_agrees(found, 0.08204, 6e-4)


def drawn_models():
    """One of each kind that the cross-check draws, and one of several assets."""
    bare = enumerate(each._replace(wrapper="none") for each in fixed_sample())
    bare = itertools.takewhile(lambda case: case[1].twist == "none", bare)
    trades = (trades_of(each, seed)["ordinary"] for seed, each in bare)
    return {(x.model.name, np.size(x.model.spot)): x.model for x in trades}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "assets"), [*((x, 1) for x in MODELS if x != "RoughBergomi"), ("BlackScholes", 2)]
)
def test_every_model_against_brute_force(name, assets):
    spec, dates = drawn_models()[name, assets], (0.3, 0.6, 1.0)
    spec, size = spec.replace(rate=0.15), np.min(spec.spot)  # So that exercise is worth much.
    put = jq.American(1.05 * size, 1, dates, kind="put", underlying=jq.WorstOf())
    steps = None if build(spec).schemes[0] == "exact" else 16
    method = jq.SingleLevel(128, steps=steps, scheme="euler" if name == "SDE" else None)
    found = jq.price(build(spec), put, method, key=KEY)
    low, high = found.bounds
    truth = bermudan_put(spec, 1.05 * size, dates)
    room = 4 * np.hypot(found.stderr, truth.stderr) + 2e-4 * size
    assert room < 1e-3 * size and high.value - low.value < 1e-3 * size
    assert low.value - room < truth.value < high.value + room

"""Trades with past fixings, against the same trades sliced by hand."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import BlackScholes, Cancellable, Script, trades
from tests.helpers import CEV, compiling_nothing
from tests.oracles import KEY, assert_agrees, assert_same_mean

slow = pytest.mark.slow
RATE = 0.04
MODEL, METHOD = BlackScholes(92, RATE, 0.25), jq.SingleLevel(256)
DATES = np.array([-0.6, -0.35, -0.1, 0.15, 0.4, 0.65])
COUPONS = np.array([2.0, 3, 4, 5, 6, 7])
TERMS = {"coupon_level": 0.8, "memory": True, "knock_in": 0.7}


def note(fixings, dates=DATES, lag=0.2, **terms):
    terms = TERMS | {"coupon": COUPONS, "payments": dates + lag} | terms
    return trades.autocallable(dates, 100, past_fixings=fixings, **terms)


def rest_of_the_note(**terms):
    dates = DATES[3:]
    return trades.autocallable(
        dates, 100, coupon=COUPONS[3:], payments=dates + 0.2, **TERMS | terms
    )


def value(trade, model=MODEL):
    return jq.price(model, trade, METHOD, key=KEY).value


@slow
def test_the_history_sets_the_state_and_unpaid_cash_is_kept():
    assert value(note([85, 75, 79])) == pytest.approx(value(rest_of_the_note(missed=7)))
    unpaid = 7 * np.exp(-0.1 * RATE)  # The first coupon has been paid, and the second was missed.
    assert value(note([85, 75, 90])) == pytest.approx(value(rest_of_the_note()) + unpaid)


@slow
def test_a_trade_that_has_ended_is_worth_its_unpaid_cash():
    ended = jq.price(MODEL, note([85, 75, 101]), key=KEY)
    assert ended.converged
    assert_agrees(ended, 107 * np.exp(-0.1 * RATE), 1e-9)
    assert value(note([85, 101, 101])) == 0


@slow
@pytest.mark.parametrize("model", [MODEL, CEV], ids=["exact", "stepped"])
def test_a_trade_past_its_last_date_is_worth_its_unpaid_cash(model):
    matured = note([85, 85, 85, 85, 75, 60], DATES - 0.7)
    risk = jq.greeks(model, matured, METHOD, key=KEY, only=["delta", "rho", "decay"])
    worth = 60 * np.exp(-0.15 * model.rate)
    found = [each.value for each in (risk.price, risk.delta, risk.rho, risk.decay)]
    np.testing.assert_allclose(found, [worth, 0, -0.15 * worth, model.rate * worth], atol=1e-9)


def test_a_fixing_may_have_been_made_today():
    accrual = trades.range_accrual([-0.5, 0, 1], 90, 110, [1, 2, 0], past_fixings=[100, 120])
    assert value(accrual) == pytest.approx(np.exp(-RATE))


@slow
def test_the_other_ready_made_trades_replay():
    def tarf(dates, **past):
        return trades.tarf(dates, 90, 20, leverage=2, **past)

    def cliquet(dates, **past):
        return trades.cliquet(dates, local_floor=-0.02, local_cap=0.05, global_floor=0, **past)

    replayed = tarf(DATES, past_fixings=[95, 88, 93]), cliquet(DATES, past_fixings=[80, 88, 87.12])
    sliced = tarf(DATES[3:], gained=8), cliquet(DATES[3:], last_fixing=87.12, accrued=0.04)
    np.testing.assert_allclose(list(map(value, replayed)), list(map(value, sliced)))


def test_fixings_are_of_the_assets_or_of_the_underlying():
    def total(state, price, terms):
        return state + price, terms["is_last"] * (state + price), False

    pair, basket = BlackScholes([100, 50], 0, 0.0), jq.Basket([1, 2])
    given = {"per_date": {"is_last": [0, 0, 1]}, "underlying": basket}
    for fixings in ([[1, 2], [3, 4]], [5, 11]):
        trade = Script(total, [-2, -1, 1], 0, past_fixings=fixings, **given)
        assert value(trade, pair) == pytest.approx(216)


@slow
def test_greeks_reach_the_past_rows():
    only = ["delta", "contract", "decay", "rho"]
    found = jq.greeks(MODEL, note([85, 75, 90]), METHOD, key=KEY, only=only)
    rest = jq.greeks(MODEL, rest_of_the_note(), METHOD, key=KEY, only=only)
    discount, rows = np.exp(-0.1 * RATE), rest.contract.per_date["coupon"].value
    expected = [0, discount, discount, *rows]
    np.testing.assert_allclose(found.contract.per_date["coupon"].value, expected, atol=1e-9)
    np.testing.assert_allclose(found.contract.past_fixings.value, [0, 0, 0])
    for name, own in {"delta": 0, "rho": -0.7 * discount, "decay": 7 * RATE * discount}.items():
        assert getattr(found, name).value == pytest.approx(getattr(rest, name).value + own)
    knock_in = found.contract.terms["knock_in"].value
    assert knock_in == pytest.approx(rest.contract.terms["knock_in"].value)


@slow
def test_it_is_differentiated_under_jit():
    """The trade pays the last fixing less the strike, and then the average of all the fixings."""

    def step(total, price, terms):
        total += price
        return total, jnp.where(terms["is_last"], total / 3, price - terms["strike"]), False

    def priced(fixings, dates, strike):
        rows = {"terms": {"strike": strike}, "per_date": {"is_last": [False, False, True]}}
        trade = Script(step, dates, 0.0, payments=dates + 0.3, past_fixings=fixings, **rows)
        return value(trade)

    both = jax.jit(jax.value_and_grad(priced, argnums=(0, 2)))
    dates, fixings = jnp.array([-0.5, -0.2, 1.0]), jnp.array([80.0, 95.0])
    soon, late = np.exp(-RATE * np.array([0.1, 1.3]))
    price, (in_fixings, in_strike) = both(fixings, dates, 90.0)
    assert price == pytest.approx(5 * soon + late * (175 + 92 * np.exp(RATE)) / 3, rel=1e-4)
    np.testing.assert_allclose([*in_fixings, in_strike], [late / 3, late / 3 + soon, -soon])
    assert np.isnan(both(fixings.at[1].set(np.nan), dates, 90.0)[0])
    assert np.isnan(both(fixings, dates - 1.1, 90.0)[0])


@slow
def test_cash_flows_show_what_is_unpaid():
    flows = jq.cash_flows(MODEL, note([85, 75, 101]), METHOD, key=KEY)
    np.testing.assert_allclose(flows.cash.value, [0, 0, 107, 0, 0, 0])
    np.testing.assert_allclose(flows.ends.value, [0, 0, 1, 0, 0, 0])
    flows = jq.cash_flows(MODEL, note([85, 75, 90]), METHOD, key=KEY)
    assert flows.price.value == pytest.approx(flows.cash.value @ np.exp(-RATE * (DATES + 0.2)))
    assert len(str(flows).splitlines()) == 8


@slow
def test_a_book_shares_one_program_as_the_days_pass(caplog):
    history = [85, 75, 90, 79]
    rolled = [note(history[: 3 + (x > 0.15)], DATES - x) for x in np.linspace(0, 0.3, 8)]
    book = jq.price_book([(MODEL, each) for each in rolled], METHOD, key=KEY)
    alone = [value(rolled[0])]
    with compiling_nothing(caplog):
        alone += map(value, pickle.loads(pickle.dumps(rolled[1:])))
    np.testing.assert_allclose([each.value for each in book], alone)


@slow
def test_a_cancellable_is_seasoned():
    amounts = [90, 90, 90, 93, 96, 99]
    whole = Cancellable(note([85, 75, 90]), DATES, amounts)
    rest = Cancellable(rest_of_the_note(), DATES[3:], amounts[3:])
    found, expected = (jq.greeks(MODEL, x, METHOD, key=KEY, only="contract") for x in (whole, rest))
    unpaid = 7 * np.exp(-0.1 * RATE)
    assert_same_mean(found.price, expected.price._with(value=expected.price.value + unpaid), 0.05)
    rows = [0, 0, 0, *expected.contract.amount.value]
    np.testing.assert_allclose(found.contract.amount.value, rows, atol=0.02)
    ended = Cancellable(note([85, 75, 101]), DATES, 100, by="holder")
    assert value(ended) == pytest.approx(107 * np.exp(-0.1 * RATE))


@pytest.mark.parametrize(
    ("message", "build"),
    [
        (r"past_fixings=None.*date -0\.6 is missing", lambda: note(None)),
        (r"past_fixings.*date -0\.1 is missing", lambda: note([85, 75])),
        (r"past_fixings.*date -0\.35 is missing", lambda: note([85, None, 90])),
        (r"past_fixings.*date 0\.15, which is still to come", lambda: note([85] * 4)),
        (r"past_fixings.*6 dates", lambda: note([85] * 7)),
        (r"past_fixings.*one price for a date", lambda: value(note([[85, 85]] * 3))),
        (r"past_fixings.*2 prices", lambda: value(note([85] * 3), BlackScholes([9, 9], 0, 0.2))),
        (r"date -0\.3 is missing", lambda: note([85] * 3, knock_in_dates=[-0.5, -0.2, -0.3])),
        (r"payments.*on each date or after", lambda: note([85] * 3, lag=-0.01)),
        (r"dates=.*from 0 on", lambda: Cancellable(rest_of_the_note(), [-0.1, 0.2], 100)),
    ],
)
def test_bad_histories_are_refused(message, build):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        build()

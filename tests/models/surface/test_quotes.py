"""Long tables of quotes, FX deltas, tenors, and market data whose first dates have passed."""

import datetime
import pickle

import jax
import matplotlib
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import closed_form
from tests.oracles import KEY, assert_agrees

matplotlib.use("Agg")

from_quotes = jq.VolSurface.from_quotes
FX = {"spot": 1.3, "rate": 0.05, "dividend": 0.02}
SMILE = {"expiry": [2.0] * 3, "delta": ["10P", "ATM", "25C"], "vol": [0.16, 0.12, 0.13]}
# From QuantLib 1.44's BlackDeltaCalculator: strikeFromDelta, and atmStrike(AtmDeltaNeutral).
STRIKES = {
    "spot": [1.065205403, 1.400408899, 1.580003427],
    "forward": [1.059696184, 1.400408899, 1.589258724],
    "spot-premium-adjusted": [1.050256369, 1.360652364, 1.553606973],
    "forward-premium-adjusted": [1.045093642, 1.360652364, 1.563601915],
}
RAGGED = {
    "expiry": [1.0, 0.25, 1.0, 0.25, 1.0, 0.25, 1.0, -0.1, 0.25],
    "strike": [120, 100, 80, 92, 95, 107, 105, 100, 130],
    "vol": [0.19, 0.21, 0.26, 0.235, 0.225, 0.195, 0.207, 0.5, None],
}


@pytest.mark.parametrize("convention", STRIKES)
def test_deltas_give_quantlibs_strikes(convention):
    surface = from_quotes(SMILE, convention=convention, **FX)
    np.testing.assert_allclose(surface.strikes, STRIKES[convention], atol=2e-9)
    np.testing.assert_array_equal(surface.vols, [SMILE["vol"]])


def test_each_row_may_have_its_own_convention_and_a_number_for_a_delta():
    table = SMILE | {"delta": [-0.1, "atm", 0.25], "convention": ["Spot", "spot", "forward"]}
    found = from_quotes(table, atm="forward", **FX).strikes
    np.testing.assert_allclose(found, [1.065205403, 1.3 * np.exp(0.06), 1.589258724], atol=2e-9)


def test_moneyness_is_of_the_spot_or_of_the_forward_after_dividends():
    table = {"expiry": [0.5, 1], "moneyness": [0.9, 0.9], "vol": [0.2, 0.21]}
    assert from_quotes(table, spot=50).strikes == (45,)
    market = {"rate": jq.Curve([0.5, 1], [0.02, 0.04]), "dividend": jq.Dividends([0.75], [2.0])}
    forwards = np.array([[50 * np.exp(0.01)], [50 * np.exp(0.03) - 2 * np.exp(0.01)]])
    found = from_quotes(table, spot=50, convention="forward", **market)
    np.testing.assert_allclose(found.strikes, 0.9 * forwards)


def test_every_form_of_a_table_gives_one_surface():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(RAGGED)
    rows = [dict(zip(RAGGED, row, strict=True)) for row in zip(*RAGGED.values(), strict=True)]
    days = pd.Timestamp("2026-12-22") + pd.to_timedelta(round(frame.expiry * 360), "D")
    tables = RAGGED, rows, frame[::-1], frame.set_index(["expiry", "strike"])
    for table in (*tables, frame.assign(expiry=days).rename(columns=str.title)):
        surface = from_quotes(table, today="2026-12-22", day_count="ACT/360")
        assert surface.expiries == (0.25, 1)
        assert surface.strikes == ((92, 100, 107, 107), (80, 95, 105, 120))
        vols = [[0.235, 0.21, 0.195, np.nan], [0.26, 0.225, 0.207, 0.19]]
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(surface)).vols, vols)


def test_strikes_are_shared_if_one_expiry_has_them_all_and_vols_may_be_traced():
    def surface(vols):
        return from_quotes({"expiry": [1, 2, 2], "strike": [110, 110, 90], "vol": vols})

    found = jax.jit(surface)(np.array([0.1, 0.2, 0.3]))
    assert found.strikes == (90, 110)
    np.testing.assert_array_equal(found.vols, [[np.nan, 0.1], [0.3, 0.2]])


@pytest.mark.slow
def test_a_surface_with_strikes_for_each_expiry_gives_its_quotes_and_their_vega_back():
    model = jq.LocalVol(100, 0.03, from_quotes(RAGGED))
    assert np.nanmax(abs(model.fit().moves)) < 5e-4
    method, option = jq.SingleLevel(2048, steps=16), jq.European(95, 1)
    risk = jq.greeks(model, option, method, key=KEY, only=["vega"])
    price, vega = jax.value_and_grad(closed_form.european, 4)(100, 95, 1, 0.03, 0.225)
    assert_agrees(risk.price, price, 0.01, slack=0.01)
    assert abs(risk.vega.value[1, 1] / vega - 1) < 0.1 and risk.vega.value[0, 3] == 0
    assert len(model.fit().plot(risk.vega).axes) == 4


def test_tenors_are_quantlibs_dates():
    """Those of Date(31, 8, 2027) + Period(tenor), in QuantLib 1.44."""
    dates = {"ON": "2027-09-01", "2W": "2027-09-14", "1m": "2027-09-30", "6M": "2028-02-29"}
    dates |= {"1Y": "2028-08-31", "1Y6M": "2029-02-28", "-6M": "2027-02-28"}
    today = datetime.date(2027, 8, 31)
    expected = jq.year_fractions(list(dates.values()), today)
    np.testing.assert_array_equal(jq.year_fractions(np.array(list(dates)), today), expected)


def test_market_data_that_has_passed_changes_nothing():
    def model(first):
        times = [-0.1, 0.0, 0.5, 1.0][first:]
        rate = jq.Curve.from_discount_factors(times, [1.0, 1.0, 0.99, 0.97][first:])
        vols = np.array([[0.5, 0.4], [np.nan, 0.4], [0.22, 0.2], [0.23, 0.21]])[first:]
        dividends = jq.Dividends(times, [5.0, 4.0, 1.0, 1.0][first:], 0.01)
        return jq.LocalVol(100, rate, jq.VolSurface(times, [90, 110], vols), dividends)

    stale, fresh = model(0), model(2)
    assert stale.rate.times == stale.vol.expiries == (0.5, 1)
    np.testing.assert_allclose(stale.fit().local_vols, fresh.fit().local_vols, rtol=1e-6)
    assert jq.VolSurface([0, 1], [[90], [95]], [[0.3], [0.2]]).strikes == ((95,),)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: from_quotes(np.ones((3, 3))), "table=(?s:.*)DataFrame"),
        (lambda: from_quotes({"T": [1], "vol": [0.2]}), r"columns=\['t', 'vol'\].*expiry"),
        (lambda: from_quotes(SMILE | {"vol": [0.2]}), "one entry for each quote"),
        (lambda: from_quotes(SMILE, **FX), "convention=None.*'spot-premium-adjusted'"),
        (lambda: from_quotes(SMILE, spot=1.3, convention="spot"), "rate=None"),
        (lambda: from_quotes(SMILE, spot=[1, 2]), "spot=.*one asset"),
        (lambda: fx(expiry=["2Y"] * 3), "today=None"),
        (lambda: fx(expiry=[-1, 0, 0]), "not expired"),
        (lambda: fx(delta=[10, 50, 25]), "delta=10.*25P"),
        (lambda: fx(delta=["25RR", "ATM", "25BF"]), "delta='25RR'"),
        (lambda: fx(delta=["10P", "ATM", "90C"]), r"delta\[2\]='90C'.*no strike"),
        (lambda: fx(vol=[16, 12, 13]), r"vol\[0\]=16.0.*10% is 0.1"),
        (lambda: from_quotes(RAGGED | {"strike": [100] * 9}), "rows 1 and 3"),
        (lambda: from_quotes(RAGGED | {"strike": [None] + [100] * 8}), "strike=.*above 0"),
        (lambda: jq.VolSurface([1, 2], [[90, 90], [90, 95]], np.ones((2, 2))), "strikes="),
        (lambda: jq.VolSurface([1, 2], [[90], [90, 95]], np.ones((2, 2))), "short rows"),
        (lambda: jq.Curve([-1, 0], [0.1, 0.1]), "times=.*dates have passed"),
        (lambda: jq.European(100, "3M"), "maturity='3M'.*year_fractions"),
        (lambda: jq.year_fractions("3M", "1D"), "today='1D'"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def fx(**columns):
    return from_quotes(SMILE | columns, convention="spot-premium-adjusted", **FX)

"""Dates become years through `year_fractions`, and nowhere by accident."""

import datetime as dt

import jax
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import transforms

TODAY, DAY_COUNTS = "2026-12-22", ("ACT/365F", "ACT/360", "ACT/ACT", "30/360")
# From QuantLib 1.44: Actual365Fixed, Actual360, ActualActual(ISDA) and Thirty360(BondBasis).
QUANTLIB = [
    ("2026-12-22", "2027-06-21", 0.495890410959, 0.502777777778, 0.495890410959, 0.497222222222),
    ("2026-12-22", "2056-12-22", 30.021917808219, 30.438888888889, 30.000074855902, 30.0),
    ("2027-01-31", "2027-03-31", 0.161643835616, 0.163888888889, 0.161643835616, 0.166666666667),
    ("2027-01-30", "2027-03-31", 0.164383561644, 0.166666666667, 0.164383561644, 0.166666666667),
    ("2027-01-29", "2027-03-31", 0.167123287671, 0.169444444444, 0.167123287671, 0.172222222222),
    ("2027-02-28", "2027-08-31", 0.504109589041, 0.511111111111, 0.504109589041, 0.508333333333),
    ("2028-02-29", "2029-02-28", 1.0, 1.013888888889, 0.997701923797, 0.997222222222),
    ("2027-12-31", "2028-12-31", 1.002739726027, 1.016666666667, 1.00000748559, 1.0),
    ("2099-07-01", "2100-07-01", 1.0, 1.013888888889, 1.0, 1.0),
    ("1969-12-31", "1972-03-01", 2.167123287671, 2.197222222222, 2.166674152257, 2.169444444444),
    ("2028-03-31", "2027-11-15", -0.375342465753, -0.380555555556, -0.374668762632, -0.375),
    (
        "2027-03-15",
        "2027-01-31",
        -0.117808219178,
        -0.119444444444,
        -0.117808219178,
        -0.122222222222,
    ),
]


@pytest.mark.parametrize("row", QUANTLIB, ids=lambda row: "/".join(row[:2]))
def test_day_counts_agree_with_quantlib(row):
    today, date, *expected = row
    found = [jq.year_fractions(date, today, day_count) for day_count in DAY_COUNTS]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "date",
    [
        "2027-03-05",
        "20270305",
        "2027-03-05T23:59:59-08:00",
        dt.date(2027, 3, 5),
        dt.datetime(2027, 3, 5, 0, 30, tzinfo=dt.timezone(dt.timedelta(hours=9))),
        np.datetime64("2027-03-05"),
        np.datetime64("2027-03-05T18:00", "ns"),
        dt.timedelta(73),
        np.timedelta64(73 * 24, "h"),
    ],
    ids=repr,
)
def test_every_form_of_a_date(date):
    found = jq.year_fractions(date, dt.datetime(2026, 12, 22, 17))
    assert type(found) is float and found == 0.2
    assert jq.year_fractions([date, TODAY], TODAY).tolist() == [0.2, 0]
    assert jq.year_fractions(np.array([[date]]), np.datetime64(TODAY)).tolist() == [[0.2]]


def test_pandas_values():
    pd = pytest.importorskip("pandas")
    index = pd.to_datetime(["2027-03-05 00:30", "2027-12-22 23:30"])
    spans = pd.to_timedelta([73, 365], "D")
    for dates in (index, list(index), pd.Series(index.tz_localize("Asia/Tokyo")), spans):
        assert jq.year_fractions(dates, pd.Timestamp(TODAY)).tolist() == [0.2, 1]
        with pytest.raises(ValueError, match="year_fractions"):
            jq.Curve(dates, [0.4, 0.2])
    with pytest.raises(ValueError, match="missing"):
        jq.year_fractions([pd.NaT], TODAY)


def test_spellings_of_day_counts():
    others = ("Actual/365 (Fixed)", "act_360", "Actual/Actual (ISDA)", "30/360 (Bond Basis)")
    for other, expected in zip(others, QUANTLIB[6][2:], strict=True):
        assert jq.year_fractions("2029-02-28", "2028-02-29", other) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("03/04/2027", TODAY), "dates='03/04/2027' .* ambiguous"),
        ((["2027-03-04", "3.4.27"], TODAY), "dates='3.4.27' .* ambiguous"),
        ((TODAY, "03-04-2026"), "today='03-04-2026' .* ambiguous"),
        (("2027-03", TODAY), "whole date"),
        ((np.datetime64("2027-03"), TODAY), "without a day"),
        ((np.timedelta64(1, "Y"), TODAY), "without a day"),
        ((dt.timedelta(hours=36), TODAY), "whole days"),
        (("2027-02-29", TODAY), "dates='2027-02-29' .* range"),
        ((np.array([TODAY, "NaT"], "datetime64[D]"), TODAY), "missing"),
        (([TODAY, 20270304], TODAY), "dates=20270304 .* use a date"),
        ((0.5, TODAY), "dates=0.5 .* use a date"),
        ((TODAY, dt.timedelta(1)), "today=.* use a date"),
        ((TODAY, [TODAY]), "today=.* one date"),
        ((TODAY, TODAY, "ACT/365"), "day_count='ACT/365' .* ambiguous"),
        ((TODAY, TODAY, "30E/360"), "day_count='30E/360' .* '30/360'"),
    ],
)
def test_what_is_no_clear_date_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jq.year_fractions(*arguments)


DAYS = np.array([73, 365], "timedelta64[D]")
NOT_YEARS = [
    DAYS,
    DAYS.astype("timedelta64[ns]"),
    list(DAYS),
    DAYS.tolist(),
    [0.1, DAYS[1]],
    np.datetime64(TODAY) + DAYS,
    (np.datetime64(TODAY) + DAYS).tolist(),
    ["2027-03-05", "2027-12-22"],
]
TAKE_YEARS = {
    "pillars": lambda times: jq.Curve(times, [0.4, 0.2]),
    "maturity": lambda times: jq.European(100, times[1]),
    "maturities": lambda times: jq.European(100, times),
    "fixings": lambda times: jq.Asian(100, 400, times),
    "one fixing": lambda times: jq.Asian(100, 400, times[1]),
    "monitoring": lambda times: jq.Barrier(jq.European(100, 400), 90, monitoring=times),
    "payoff": lambda times: jq.Payoff(jax.numpy.max, times[1], 2),
    "formula": lambda times: jq.closed_form.european(100, 100, times[1], 0.04, 0.3),
    "formula's fixings": lambda t: jq.closed_form.geometric_asian(100, 100, 400, 0, 0.3, fixings=t),
    "bridge": jq.BrownianBridge,
    "PCA": jq.PCA,
    "path": lambda times: transforms.brownian_path([1, 2], times),
    "horizon": lambda times: transforms.interpolate_bridge([1], [1], [0.1], times[1]),
    "target": lambda times: transforms.leading_components(transforms.Target(times), 1),
}


@pytest.mark.parametrize("use", TAKE_YEARS)
def test_dates_are_refused_where_years_are_due(use):
    for times in NOT_YEARS:
        with pytest.raises(ValueError, match="year_fractions"):
            TAKE_YEARS[use](times)


def test_a_curve_on_days_prices_as_on_years():
    model = jq.BlackScholes(100, 0.03, jq.Curve(jq.year_fractions(DAYS, TODAY), [0.4, 0.2]))
    call = jq.European(100, jq.year_fractions("2027-12-22", TODAY))
    found = jq.price(model, call, jq.SingleLevel(16), key=jax.random.key(0))
    assert found.value == pytest.approx(11.4639, abs=1e-4)

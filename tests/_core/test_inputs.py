"""Inputs as people have them give the clean input's result, or a message that names the cause."""

import decimal
import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqmc as jq
from jaxqmc import closed_form
from jaxqmc.trades import autocallable, cliquet, range_accrual, tarf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEY, MODEL = jax.random.key(0), jq.BlackScholes(100, 0.03, 0.25)
SPOTS = pd.Series({"A": 100.0, "B": 50.0, "C": 70.0})
VOLS = pd.Series({"C": 0.3, "A": 0.1, "B": 0.2})
MATRIX = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
CORRELATION = pd.DataFrame(MATRIX, SPOTS.index, SPOTS.index).loc[["B", "C", "A"], ["C", "B", "A"]]
ROWS = pd.DataFrame({"t": [2.0, 0.5, 1.0], "x": [0.3, 0.1, 0.2]})
IN_TIME = ROWS.sort_values("t").t
QUOTES = np.array([[0.25, 0.2], [0.24, 0.21]])
TABLE = pd.DataFrame(QUOTES, [0.5, 1.0], [90.0, 110.0])
SURFACE = jq.VolSurface([0.5, 1], [90, 110], QUOTES)
GAPPY = jq.VolSurface([0.5, 1], [90, 110], [[0.25, np.nan], [0.24, 0.21]])
EARLY, LATE = jq.Curve([1, 2], [0.01, 0.02]), jq.Curve([1.5, 3], [0.03, 0.04])
BOTH = jq.Curve([1, 1.5, 2, 3], [[0.01, 0.03], [0.02, 0.03], [0.02, 0.04], [0.02, 0.04]])
CALL = jq.European(100, 1)
FORMULA_INPUTS = (100, 100, 1, 0.04, 0.3)


def step(state, price, terms):
    return state, 0.0, False


class Own(jq.Model):
    vol: float
    dividend: float = 0.0


SAME = {
    "series in other orders": (
        lambda: jq.BlackScholes(SPOTS, 0.03, VOLS, VOLS / 10, CORRELATION),
        jq.BlackScholes(
            [100, 50, 70], 0.03, [0.1, 0.2, 0.3], np.array([0.1, 0.2, 0.3]) / 10, MATRIX
        ),
    ),
    "rows in other orders": (
        lambda: jq.Curve(IN_TIME, ROWS.x),
        jq.Curve([0.5, 1, 2], [0.1, 0.2, 0.3]),
    ),
    "rows labelled by their times": (
        lambda: jq.Curve([1, 2], pd.Series({2: 0.02, 1: 0.01})),
        EARLY,
    ),
    "an Asian's weights": (
        lambda: jq.Asian(100, 2, IN_TIME, weights=ROWS.x),
        jq.Asian(100, 2, [0.5, 1, 2], weights=[0.1, 0.2, 0.3]),
    ),
    "a trade's columns": (
        lambda: tarf(IN_TIME, ROWS.x, 10, payments=ROWS.t + 1),
        tarf([0.5, 1, 2], [0.1, 0.2, 0.3], 10, payments=[1.5, 2, 3]),
    ),
    "terms and rows as tables": (
        lambda: jq.Script(step, IN_TIME, terms=SPOTS, per_date=ROWS[["x"]]),
        jq.Script(step, [0.5, 1, 2], terms=SPOTS.to_dict(), per_date={"x": [0.1, 0.2, 0.3]}),
    ),
    "row numbers of dates and of assets": (
        lambda: jq.Script(step, IN_TIME, terms={"x": pd.Series([1.0, 2, 3])}),
        jq.Script(step, [0.5, 1, 2], terms={"x": [1.0, 2, 3]}),
    ),
    "series among the terms": (
        lambda: jq.Payoff(step, 1, 1, terms={"spots": SPOTS, "vols": VOLS}),
        jq.Payoff(step, 1, 1, terms={"spots": [100.0, 50, 70], "vols": [0.1, 0.2, 0.3]}),
    ),
    "text flags in a script": (
        lambda: jq.Script(step, [1, 2], "N", per_date={"on": pd.Series(["Y", "false"])}),
        jq.Script(step, [1, 2], False, per_date={"on": [True, False]}),
    ),
    "nullable flags and integers": (
        lambda: jq.Script(
            step, [1], per_date=pd.DataFrame({"a": [True], "b": [2]}).convert_dtypes()
        ),
        jq.Script(step, [1], per_date={"a": [True], "b": [2]}),
    ),
    "a row for each strike": (lambda: jq.VolSurface(TABLE.index, TABLE.columns, TABLE.T), SURFACE),
    "a table out of order": (
        lambda: jq.VolSurface([0.5, 1], [90, 110], TABLE.iloc[::-1, ::-1].T),
        SURFACE,
    ),
    "tenors and text as labels": (
        lambda: jq.VolSurface(
            [0.5, 1], ["90", "110"], pd.DataFrame(QUOTES.T, ["90", "110"], ["6M", "1Y"])
        ),
        SURFACE,
    ),
    "moneyness as labels": (
        lambda: jq.VolSurface(
            [0.5, 1], [90, 110], pd.DataFrame(QUOTES.T, [0.9, 1.1], ["6M", "1Y"])
        ),
        SURFACE,
    ),
    "a mask": (lambda: jq.VolSurface([0.5, 1], [90, 110], np.ma.masked_equal(QUOTES, 0.2)), GAPPY),
    "masked rows": (
        lambda: jq.VolSurface([0.5, 1], [90, 110], list(np.ma.masked_equal(QUOTES, 0.2))),
        GAPPY,
    ),
    "None for a quote": (
        lambda: jq.VolSurface([0.5, 1], [90, 110], [[0.25, None], [0.24, 0.21]]),
        GAPPY,
    ),
    "NA for a quote": (
        lambda: jq.VolSurface([0.5, 1], [90, 110], TABLE.astype("Float64").mask(TABLE == 0.2)),
        GAPPY,
    ),
    "object columns": (
        lambda: jq.Curve(pd.Series([1, "2"], dtype=object), [decimal.Decimal("0.01"), " 0.02"]),
        EARLY,
    ),
    "a strike as text": (lambda: jq.European("100", np.str_("1")), jq.European(100, 1)),
    "a series of dates": (
        lambda: range_accrual(pd.Series([0.5, 1], dtype="Float64"), 90, 110, 1),
        range_accrual([0.5, 1], 90, 110, 1),
    ),
    "no dividend": (lambda: jq.BlackScholes(100, 0.03, 0.25, None), MODEL),
    "none in a user's model": (lambda: Own(100, 0, 0.2, None), Own(100, 0, 0.2)),
    "none beside a curve": (
        lambda: jq.BlackScholes([1, 1], 0, 0.2, [None, EARLY]),
        jq.BlackScholes([1, 1], 0, 0.2, jq.Curve([1, 2], [[0, 0.01], [0, 0.02]])),
    ),
    "a curve for each asset": (
        lambda: jq.BlackScholes([1, 1], 0, [EARLY, LATE], pd.Series([EARLY, LATE])),
        jq.BlackScholes([1, 1], 0, BOTH, BOTH),
    ),
    "a curve and a number": (
        lambda: jq.BlackScholes([1, 1], 0, [0.2, jq.Curve.from_zero_rates([1, 2], [0.25, 0.5])]),
        jq.BlackScholes([1, 1], 0, jq.Curve([1, 2], [[0.2, 0.25], [0.2, 0.75]])),
    ),
    "curves among dividends": (
        lambda: jq.BlackScholes([1, 1], 0, 0.2, [EARLY, jq.Dividends([1], [0.1], None, LATE)]),
        jq.BlackScholes([1, 1], 0, 0.2, jq.Dividends([1], [[0, 0.1]], None, BOTH)),
    ),
    "a formula's columns": (
        lambda: closed_form.european(SPOTS, "60", 1, 0.03, VOLS, None),
        lambda: closed_form.european([100, 50, 70], 60, 1, 0.03, [0.1, 0.2, 0.3]),
    ),
    "a formula's maturities": (
        lambda: closed_form.geometric_asian(SPOTS, 60, VOLS, 0.03, 0.2, fixings=4),
        lambda: closed_form.geometric_asian(
            [100, 50, 70], 60, [0.1, 0.2, 0.3], 0.03, 0.2, fixings=4
        ),
    ),
}


def assert_same(found, clean):
    assert jax.tree.structure(found) == jax.tree.structure(clean)
    jax.tree.map(assert_array_equal, found, clean)


@pytest.mark.parametrize("name", SAME)
def test_it_is_read_as_the_clean_input(name):
    build, clean = SAME[name]
    assert_same(build(), clean() if callable(clean) else clean)


@pytest.mark.parametrize("name", ["memory", "knocked_in"])
def test_text_flags_mean_what_they_say(name):
    for flag, spellings in [
        (False, ["N", "False", " no", "", "0", 0.0]),
        (True, ["Y", "TRUE", "1", 1]),
    ]:
        for each in spellings:
            assert_same(*(autocallable([1], 100, **{name: x}) for x in (each, flag)))
    for unclear in (math.nan, pd.NA, "maybe", [True, False]):
        with pytest.raises(ValueError, match=f"{name}=.*True or False"):
            autocallable([1], 100, **{name: unclear})


def basket_price(contract, model=None):
    model = model or jq.BlackScholes(SPOTS, 0.03, 0.2)
    return jax.eval_shape(lambda: jq.price(model, contract, jq.SingleLevel(16), key=KEY))


REFUSED = [
    ("dates=.*increasing", lambda: autocallable([1, 0.5, 1.5], 100, knock_in_dates=[0.25])),
    ("knock_in_dates=", lambda: autocallable([1], 100, knock_in_dates=[math.nan])),
    ("payments=.*give 1", lambda: autocallable([1], 100, knock_in_dates=[0.5], payments=[1, 2])),
    ("gained=None", lambda: tarf([1], 100, 10, gained=None)),
    ("vol=None.*real number", lambda: jq.BlackScholes(100, 0.03, None)),
    (r"at spot\[1\]=nan", lambda: jq.BlackScholes(np.ma.masked_equal([100, 50], 50), 0.03, 0.2)),
    (r"at spot\[1\]='n/a'", lambda: jq.BlackScholes(pd.Series(["100", "n/a"]), 0.03, 0.2)),
    (r"at vols\[1, 0\]=-0.2", lambda: jq.VolSurface([1, 2], [90], [[0.2], [-0.2]])),
    (
        r"at price\[70\]=101.0",
        lambda: closed_form.implied_vol([9] * 70 + [101] + [9] * 70, 100, 100, 1, 0),
    ),
    (r"at price\[1\]=9.0", lambda: closed_form.implied_vol(9, 100, [100, 50], 1, 0)),
    ("kind=.*'call', 'put'", lambda: jq.European(100, 1, kind=pd.Series(["call", "cap"]))),
    ("kind=.*'call', 'put'", lambda: jq.European(100, 1, kind=pd.NA)),
    (
        "kind=.*once for each value",
        lambda: closed_form.european(1, 1, 1, 0, 1, kind=pd.Series(["put"])),
    ),
    ("year_fractions", lambda: range_accrual(pd.Series(pd.to_datetime(["2027-01-04"])), 1, 2, 1)),
    ("serial number", lambda: jq.year_fractions([46468], "2026-12-22")),
    ("labels of vol=.*spot has", lambda: jq.BlackScholes(SPOTS, 0, VOLS.rename({"C": "D"}))),
    (
        "Basket's weights.*spot has",
        lambda: basket_price(jq.European(1, 1, underlying=jq.Basket(VOLS))),
    ),
    ("reference.*reindex", lambda: basket_price(autocallable([1], SPOTS[::-1]))),
    (
        "Curve's values.*spot has",
        lambda: basket_price(
            autocallable([1], 1), jq.BlackScholes(SPOTS, 0, jq.Curve([1], VOLS.to_frame().T))
        ),
    ),
    ("times=.*limit is 1048576", lambda: jq.Dividends(range(10**12), 0.01)),
    ("limit is 1048576", lambda: jq.Curve(*[np.broadcast_to(1.0, 10**12)] * 2)),
]


@pytest.mark.parametrize(("message", "build"), REFUSED)
def test_a_message_names_the_cause(message, build):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        build()


def test_labels_in_one_order_pass_and_survive_a_pickle():
    model = pickle.loads(pickle.dumps(jq.BlackScholes(SPOTS, 0.03, VOLS)))
    basket_price(jq.European(1, 1, underlying=jq.Basket(VOLS.reindex(SPOTS.index))), model)
    with pytest.raises(ValueError, match="labels"):
        basket_price(jq.European(1, 1, underlying=jq.Basket(VOLS)), model)


ODD = [
    (r"vol=25.0 .*0.25.* rate=3.0 .* dividend=2.0", lambda: jq.BlackScholes(100, 3, 25, 2)),
    (r"vol\[1\]=25.0", lambda: jq.BlackScholes([1, 1], 0, [0.2, 25])),
    (r"rate=3.0", lambda: Own(100, jnp.array(3.0), 0.2)),
    (r"rate\[0\]=3.0", lambda: jq.BlackScholes(100, jq.Curve([1], [3]), 0.2)),
    (r"rates\[0\]=2.8", lambda: jq.BlackScholes(100, jq.Curve.from_zero_rates([1], [2.8]), 0.2)),
    (r"vols\[0\]=25.0", lambda: jq.Curve.from_implied_vols([1], [25])),
    (r"v0=4.0.*theta=4.0", lambda: jq.Heston(100, 0, 4, 1.5, 4, 0.3, -0.7)),
    (r"jump_mean=-10.0", lambda: jq.Merton(100, 0, 0.2, 1, -10, 0.1)),
    (r"call_level\[0\]=100.0.*knock_in=70.0", lambda: autocallable([1], 4000, 100, knock_in=70)),
    (r"local_cap\[0\]=8.0.*global_floor=16", lambda: cliquet([0, 1], local_cap=8, global_floor=16)),
    (
        r"times\[0\]=46468.0.*year_fr",
        lambda: jq.BlackScholes([1, 1], 0, 1, [jq.Dividends([46468], 1), 0]),
    ),
    (r"times\[0\]=46468.0", lambda: jq.Curve([46468, 46833], [0.03, 0.03])),
    (r"maturity=20270322.0", lambda: jq.European(100, 20270322)),
    (r"fixings\[0\]=46400.0", lambda: jq.Asian(100, 46468, [46400, 46468])),
    (r"dates\[0\]=46468.0", lambda: range_accrual([46468], 90, 110, 1)),
    (r"rate=3.0.*vol=25.0", lambda: closed_form.european(100, 100, 1, 3, 25)),
]


@pytest.mark.parametrize(("message", "build"), ODD)
def test_an_odd_value_warns_once_at_the_users_line(message, build):
    with pytest.warns(UserWarning, match=message) as seen:
        build()
    assert [(each.filename, each.lineno) for each in seen] == [
        (__file__, build.__code__.co_firstlineno)
    ]


def test_what_is_legitimate_or_traced_does_not_warn():
    jq.CIR(100, 0.04, speed=0.04, mean=200, vol=25)
    Own(100, 0.03, vol=25.0)
    jq.Asian(100, 1, fixings=365)
    jq.Curve([1, 1e9], [0.02, 0.03])
    autocallable([1, 2], 1, 4000, knock_in=2800)
    autocallable([1, 2, 3], 4000, [math.inf, 1e9, 999])
    cliquet([0, 1], local_floor=-1, global_cap=1e9)
    jax.vmap(lambda rate: jq.BlackScholes(100, rate, 0.2).rate)(jnp.array([3.0]))


def test_an_odd_value_is_priced_as_it_is_with_no_further_warning():
    with warnings.catch_warnings(action="ignore"):
        model = jq.BlackScholes(100, 3, 0.25)
    found = jq.price(model, jq.European(100, 1), jq.SingleLevel(256), key=KEY)
    assert_allclose(found.value, 100 - 100 * math.exp(-3), rtol=1e-3)


@pytest.mark.slow
def test_a_tarf_that_has_reached_its_target_is_worth_nothing():
    @jax.jit
    def value(trade):
        return jq.price(MODEL, trade, jq.SingleLevel(64, smooth=False), key=KEY).value

    for knockout in ("no-gain", "part-gain", "full-gain"):

        def seasoned(gained, knockout=knockout):
            return tarf([0.5, 1], 100, 10, leverage=2, knockout=knockout, gained=gained)

        assert value(seasoned(9)) < -1
        assert value(seasoned(10)) == value(seasoned(12)) == value(jax.jit(seasoned)(12.0)) == 0


def test_a_repeated_date_keeps_its_row_beside_watched_dates():
    note = autocallable([1, 1], 100, coupon=[2, 3], knock_in_dates=[0.5, 1])
    assert note.dates.tolist() == [0.5, 1, 1]
    assert note.per_date["coupon"].tolist() == [0, 2, 3]
    assert note.per_date["is_last"].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("build", "usual", "others"),
    [
        (lambda s: jq.European(100, 1, kind=s), "put", ["Put", "PUT", " put", np.str_("put")]),
        (lambda s: jq.Asian(100, 1, 4, s), "geometric", ["Geometric"]),
        (lambda s: jq.Digital(100, 1, pays=s), "asset", ["ASSET"]),
        (lambda s: jq.Barrier(CALL, 90, s), "down-out", ["Down-and-Out", "down_out", "DownOut"]),
        (lambda s: jq.Barrier(CALL, 110, s), "up-in", ["UP AND IN", "UpAndIn", "up & in"]),
        (lambda s: jq.Sobol(s), "digital_shift", ["Digital-Shift"]),
        (lambda s: jq.Lattice(sampler=s), "box-muller", ["BoxMuller", "box_muller"]),
        (lambda s: jq.SingleLevel(scheme=s), "euler", ["Euler"]),
        (lambda s: jq.Multilevel(smooth=s), "lower-bound", ["lower_bound", "LowerBound"]),
        (lambda s: closed_form.european(*FORMULA_INPUTS, kind=s), "put", ["PUT"]),
        (lambda s: closed_form.digital(*FORMULA_INPUTS, pays=s), "asset", ["Asset"]),
        (
            lambda s: closed_form.barrier(*FORMULA_INPUTS, level=90, knock=s),
            "down-out",
            ["Down-And-Out"],
        ),
        (
            lambda s: closed_form.geometric_asian(*FORMULA_INPUTS, fixings=s),
            "continuous",
            ["Continuous"],
        ),
    ],
)
def test_spellings_of_an_option_are_one(build, usual, others):
    assert {repr(build(other)) for other in others} == {repr(build(usual))}


@pytest.mark.parametrize("knock", ["down", "out-down", "down-or-out", "and", "", None, 1])
def test_other_words_are_refused(knock):
    with pytest.raises(ValueError, match=rf"knock={knock!r} .* 'down-out'"):
        jq.Barrier(CALL, 90, knock)

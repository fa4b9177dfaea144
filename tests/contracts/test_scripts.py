"""Scripts and the ready-made trades, against recursions, closed forms and brute force."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxqmc as jq
from jaxqmc import BlackScholes, Script, closed_form, trades
from tests.helpers import CEV, HESTON, NIG, PAIR, compiling_nothing
from tests.oracles import KEY, MARKET, assert_agrees, assert_same_mean

slow = pytest.mark.slow
METHOD = jq.SingleLevel(1024)
PLAIN = jq.SingleLevel(16384, smooth=False)
INDEX, STOCK = BlackScholes(3500, 0.04, 0.3), BlackScholes(100, 0.03, 0.25, 0.02)
RATE, FORWARD = BlackScholes(1.05, 0, 0.2), BlackScholes(1.05, 0.03, 0.12, 0.01)
STEPS = [110, 120, 130, 140, 150]


def even(count, maturity):
    return maturity * np.arange(1, count + 1) / count


def phoenix(**terms):
    terms = {"coupon": 2, "coupon_level": 0.7, "knock_in": 0.6} | terms
    return trades.autocallable(even(12, 3), 100, **terms)


def tarf(target, knockout):
    return trades.tarf(even(20, 600 / 365), 1, target, leverage=0, knockout=knockout)


def geared_tarf(knockout):
    return trades.tarf(even(12, 1), 1, 0.3, leverage=2, knockout=knockout)


def cliquet(count, maturity, *bounds):
    names = ("local_floor", "local_cap", "global_floor", "global_cap")
    return trades.cliquet([0, *even(count, maturity)], **dict(zip(names, bounds, strict=False)))


def double_barrier(_, price, terms):
    is_out = (price <= terms["lower"]) | (price >= terms["upper"])
    return None, terms["is_last"] * ~is_out * jnp.maximum(price - 100, 0), is_out


def corridor(count, lower, upper):
    last = {"is_last": np.arange(count) == count - 1}
    terms = {"lower": lower, "upper": upper}
    return Script(double_barrier, even(count, 0.5), terms=terms, per_date=last)


DAILY = {"call_amount": 100 + 1.25 * np.arange(1, 13), "knock_in_dates": even(252, 1)}
# By Fourier time stepping: the price, and where known delta, gamma and vega to four digits.
NOTES = {
    "two dates": (
        *(INDEX, trades.autocallable([1, 2], 4000, call_amount=STEPS[:2])),
        (83.062466, 0.017211, -8.459e-6, -42.642),
    ),
    "five dates": (
        *(INDEX, trades.autocallable(even(5, 5), 4000, call_amount=STEPS)),
        (85.279007, 0.016141, -8.882e-6, -57.405),
    ),
    "phoenix": (STOCK, phoenix(), (98.947453, 0.23039, -0.01835, -48.092)),
    "daily knock-in": (
        *(STOCK, trades.autocallable(even(12, 1), 100, 1.03, knock_in=0.75, **DAILY)),
        (96.890651, 0.53255, -0.04053, -30.436),
    ),
}
# By quadrature recursions. The plain TARFs are those of Luo and Shevchenko (2013), Table 1.
PRICES = {name: (model, note, known[0]) for name, (model, note, known) in NOTES.items()} | {
    "worst of two": (
        BlackScholes([3500, 7000], 0.04, [0.3, 0.4], correlation=0.5),
        trades.autocallable(even(5, 5), [4000, 8000], call_amount=STEPS),
        67.54868,
    ),
    "no gain": (RATE, tarf(0.3, "no-gain"), 0.19544247),
    "no gain, far": (RATE, tarf(0.7, "no_gain"), 0.45058126),
    "part gain": (RATE, tarf(0.5, "part-gain"), 0.38180205),
    "part gain, far": (RATE, tarf(0.9, "part-gain"), 0.61996328),
    "full gain": (RATE, tarf(0.3, "full-gain"), 0.2977377),
    "full gain, far": (RATE, tarf(0.7, "full-gain"), 0.56443294),
    "geared, no gain": (FORWARD, geared_tarf("no-gain"), -0.06080786),
    "geared, full gain": (FORWARD, geared_tarf("full-gain"), 0.01608634),
    "cliquet": (BlackScholes(100, 0.03, 0.2), cliquet(5, 5, 0, 0.08, 0.16), 0.174061961),
    "cliquet, monthly": (BlackScholes(100, 0.05, 0.3), cliquet(36, 3, -0.05, 0.05, 0), 0.092140391),
    "cliquet, capped": (BlackScholes(100, 0.05, 0.2), cliquet(12, 1, 0, 0.04, 0, 0.2), 0.158838934),
    "corridor": (BlackScholes(100, 0.1, 0.25), corridor(6, 80, 120), 2.491109282),
    "corridor, narrow": (BlackScholes(100, 0.1, 0.25), corridor(25, 95, 110), 0.043147569),
    "corridor, daily": (BlackScholes(100, 0.1, 0.25), corridor(125, 80, 120), 1.746463745),
}
QUICK = ("phoenix", "geared, no gain", "geared, full gain", "cliquet")


def marked(names):
    return [pytest.param(name, marks=() if name in QUICK else slow) for name in names]


@pytest.mark.parametrize("name", marked(PRICES))
def test_known_prices_are_met_on_defaults(name):
    model, script, truth = PRICES[name]
    estimate = jq.price(model, script, key=KEY)
    assert estimate.converged
    assert_agrees(estimate, truth, 3e-4 * min(np.max(model.spot), 100), 1e-4 * abs(truth))


@slow
@pytest.mark.parametrize("name", ["five dates", "phoenix", "daily knock-in"])
def test_known_greeks_are_met(name):
    model, note, known = NOTES[name]
    samples, shares = 1024, {"delta": 0.005, "gamma": 0.1, "vega": 0.005}
    if name == "daily knock-in":  # Only a day's noise smooths it.
        samples, shares = 4096, {"delta": 0.02, "vega": 0.03}
    risk = jq.greeks(model, note, jq.SingleLevel(samples), key=KEY, only=list(shares))
    for greek, truth in zip(("delta", "gamma", "vega"), known[1:], strict=True):
        if greek in shares:
            assert_agrees(
                getattr(risk, greek), truth, shares[greek] * abs(truth), 3e-4 * abs(truth)
            )


def bumped(value, tree, change, size):
    """A central difference on common points, with the error of its replicates."""
    keys = jax.random.split(KEY, 8)
    up, down = (np.array([value(change(tree, s * size), key) for key in keys]) for s in (1, -1))
    slopes = (up - down) / (2 * size)
    return slopes.mean(), stats.sem(slopes)


@slow
@pytest.mark.parametrize("smooth", ["date-by-date", "line"])
def test_every_term_of_a_memory_note_has_its_greek(smooth):
    """The coupon's level and the knock-in coincide, and each must get its own share."""
    dates = even(4, 2)
    note = trades.autocallable(
        dates,
        100,
        1.05,
        call_amount=115,
        coupon=5,
        coupon_level=0.8,
        knock_in=0.8,
        memory=True,
        payments=dates + 0.2,
    )
    risk = jq.greeks(STOCK, note, jq.SingleLevel(4096, smooth=smooth), key=KEY)

    def value(trade, key):
        return jq.price(*trade, PLAIN, key=key).value

    def in_note(field, name, share=1.0):
        def change(trade, by):
            numbers = getattr(note, field)
            return STOCK, note._with(**{field: numbers | {name: numbers[name] + by * share}})

        return change

    def in_model(name):
        return lambda _, by: (dataclasses.replace(STOCK, **{name: getattr(STOCK, name) + by}), note)

    def later(_, by):
        return STOCK, note._with(dates=dates - by, payments=dates + 0.2 - by)

    rows, second, last = risk.contract.per_date, np.eye(4)[1], np.eye(4)[3]
    cases = [
        (risk.contract.terms["knock_in"], in_note("terms", "knock_in"), 0.01),
        (risk.contract.terms["reference"], in_note("terms", "reference"), 1),
        (risk.contract.state["missed"], in_note("state", "missed"), 1),
        (
            rows["call_level"].select(lambda x: x[1]),
            in_note("per_date", "call_level", second),
            0.01,
        ),
        (
            rows["coupon_level"].select(lambda x: x[3]),
            in_note("per_date", "coupon_level", last),
            0.01,
        ),
        (risk.rho, in_model("rate"), 0.005),
        (risk.vega, in_model("vol"), 0.01),
        (risk.decay, later, 0.03),
    ]
    for found, change, size in cases:
        slope, error = bumped(value, None, change, size)
        assert error < 0.08 * abs(slope)
        assert_agrees(found, slope, 0.04 * abs(slope), 4 * error + 0.003 * abs(slope))


def digitals(count, price, terms):
    return count + 1, terms["cash"][count] * (price > terms["strike"]), False


@slow
def test_cash_is_discounted_from_its_payment_and_a_count_stays_an_integer():
    dates, payments, cash = np.array([0, 0.5, 1.0]), np.array([0.1, 0.5, 3.0]), np.array([1, 2, 4])
    script = Script(digitals, dates, 0, terms={"cash": cash, "strike": 95}, payments=payments)
    each = closed_form.digital(100, 95, np.maximum(dates, 1e-9), 0.04, 0.3)
    truth = np.sum(cash * each * np.exp(-0.04 * (payments - dates)))
    assert_agrees(jq.price(MARKET, script, METHOD, key=KEY), truth, 2e-4)

    flows = jq.cash_flows(MARKET, script, jq.SingleLevel(4096), key=KEY)
    np.testing.assert_allclose(flows.cash.value, cash * each * np.exp(0.04 * dates), rtol=2e-3)
    assert_agrees(flows.price, truth, 3e-3)
    assert len(str(flows).splitlines()) == 5


def test_the_chances_of_ending_are_those_of_a_random_walk():
    """Sparre Andersen's, of a symmetric walk's first rise above its start."""
    note = trades.autocallable([1, 2, 3, 4], 100)
    flows = jq.cash_flows(BlackScholes(100, 0.02, 0.2), note, key=KEY)
    np.testing.assert_allclose(flows.ends.value, [1 / 2, 1 / 8, 1 / 16, 5 / 128], atol=3e-3)


@slow
def test_a_range_accrual_is_a_strip_of_digitals():
    dates = even(12, 1)
    low, high = (closed_form.digital(100, level, dates, 0.04, 0.3) for level in (90, 110))
    truth = np.sum((low - high) * np.exp(-0.04 * (1 - dates)))
    assert_agrees(
        jq.price(MARKET, trades.range_accrual(dates, 90, 110, 1), METHOD, key=KEY), truth, 2e-3
    )


def test_new_terms_and_dates_compile_nothing(caplog):
    jq.price(STOCK, phoenix(), key=KEY)
    other = trades.autocallable(even(9, 2.1), 97, 0.9, memory=True, payments=even(9, 2.1) + 0.01)
    with compiling_nothing(caplog):
        assert jq.price(STOCK, other, key=KEY).converged


def test_a_pickled_script_prices_the_same():
    prices = [
        jq.price(STOCK, each, key=KEY)
        for each in (phoenix(), pickle.loads(pickle.dumps(phoenix())))
    ]
    assert prices[0].value == prices[1].value


def one_touch(state, price, terms):
    hit = jnp.max(price) >= terms["level"]
    return state, 10.0 * hit, hit


@slow
@pytest.mark.parametrize(
    ("model", "x64"),
    [(HESTON, True), (NIG, True), (CEV, False), (PAIR, False)],
    ids=["Heston", "NIG", "SDE in float32", "pair in float32"],
)
def test_a_script_is_the_barrier_it_spells_out(model, x64):
    dates, best = [0.2, 0.5, 0.6, 1.0], jq.BestOf() if model is PAIR else None
    nothing = jq.Digital(0, 1, cash=0, underlying=best)
    barrier = jq.Barrier(nothing, 112, "up-out", dates, rebate=10)
    # Cut date by date, a script's last steps would be lognormal, and the barrier's are Euler's.
    scheme, smooth = ("euler", "line") if model is CEV else (None, None)

    def risk(contract, samples):
        own = smooth if isinstance(contract, Script) else None
        method = jq.SingleLevel(samples, steps=10, scheme=scheme, smooth=own)
        with jax.enable_x64(x64):
            return jq.greeks(model, contract, method, key=KEY, only=["delta", "contract"])

    found, known = risk(Script(one_touch, dates, terms={"level": 112}), 2048), risk(barrier, 32768)
    assert_same_mean(found.price, known.price, 0.02)
    first = (each.delta.select(lambda x: np.ravel(x)[0]) for each in (found, known))
    assert_same_mean(*first, 0.005)
    if model is not CEV:  # The price is homogeneous in the spots and the level.
        level = -np.sum(np.array(model.spot) * known.delta.value) / 112
        assert_agrees(found.contract.terms["level"], level, 0.005, 4 * np.sum(known.delta.stderr))


@slow
def test_a_script_under_jit_vmap_and_grad():
    def value(dates, level):
        return jq.price(
            MARKET, Script(one_touch, dates, terms={"level": level}), METHOD, key=KEY
        ).value

    def exact(dates, level):
        return 10 * closed_form.digital(100, level, dates[0], 0.04, 0.3)

    dates, levels = np.array([[0.5], [1.0], [-1.0]]), np.array([105.0, 120.0, 120.0])
    found, known = (
        jax.jit(jax.vmap(jax.value_and_grad(each, (0, 1))))(dates, levels)
        for each in (value, exact)
    )
    for a, b in zip(*map(jax.tree.leaves, (found, known)), strict=True):
        np.testing.assert_allclose(a[:2], b[:2], rtol=1e-6)
        assert np.isnan(a[2]).all()


def late_look(state, price, terms):
    return price, terms["is_last"] * (state > 100), False


def turns_back(state, price, terms):
    ends = abs(price - 100) > 12
    return state, terms["is_last"] * ~ends, ends


@slow
@pytest.mark.parametrize("step", [late_look, turns_back])
def test_a_switch_that_a_date_cannot_cut_keeps_its_greeks(step):
    script = Script(step, [0.5, 1.0], 0.0, per_date={"is_last": [0, 1]})
    risk = jq.greeks(MARKET, script, jq.SingleLevel(8192), key=KEY, only=["vega", "contract"])

    def exact(vol):
        covariance = vol**2 * np.array([[0.5, 0.5], [0.5, 1]])
        law = stats.multivariate_normal((0.04 - vol**2 / 2) * np.array([0.5, 1]), covariance)
        low, high = ([0, -9], [9, 9]) if step is late_look else np.log([[0.88] * 2, [1.12] * 2])
        return np.exp(-0.04) * law.cdf(high, lower_limit=low)

    assert_agrees(risk.price, exact(0.3), 1e-3)
    assert_agrees(risk.vega, (exact(0.31) - exact(0.29)) / 0.02, 0.03, 2e-3)
    if step is turns_back:
        assert "likelihood" in str(risk.contract.per_date["is_last"])
    else:  # The trace shows that no date moves its switch, so one line is cut.
        assert_agrees(risk.contract.per_date["is_last"].select(lambda x: x[1]), exact(0.3), 1e-3)


@slow
def test_a_root_that_the_pilot_misses_leaves_the_price_unbiased(monkeypatch):
    monkeypatch.setattr("jaxqmc.pricing.smoothing.traced._is_sound", lambda *_: jnp.array(True))

    def ends_within(state, price, terms):
        ends = abs(price - 100) < 12
        return state, terms["is_last"] * ~ends * price, ends

    def ends_beyond(*arguments):
        return turns_back(*arguments)

    for step in (ends_within, ends_beyond):
        script = Script(step, [0.3, 0.6, 1.0], per_date={"is_last": [0, 0, 1]})
        method = jq.SingleLevel(8192, smooth=True)  # Left open, the likelihood ratio would step in.
        risk = jq.greeks(MARKET, script, method, key=KEY, only=["delta"])
        plain = jq.price(MARKET, script, PLAIN, key=KEY)
        assert_same_mean(risk.price, plain, 0.02 * plain.value)
        assert np.isnan(risk.delta.value)


def returning(*values):
    return lambda state, price, terms: values


BAD = [
    ("step", "jnp.where", lambda state, price, terms: (state, 1 if price > 1 else 0, False), {}),
    ("step", "jnp.maximum", lambda state, price, terms: (state, max(price, 0), False), {}),
    ("step", "jax.numpy", lambda state, price, terms: (state, np.exp(price), False), {}),
    ("step", "'strike'", lambda state, price, terms: (state, terms["strike"], False), {}),
    ("step", r"return \(state, cash, ends\)", lambda state, price, terms: price, {}),
    (
        "step",
        r"a number into an array of shape \(2,\)",
        returning(np.ones(2), 0, False),
        {"state": 0},
    ),
    ("step", "a state of None into a number", returning(1.0, 0, False), {}),
    ("step", "its cash is None", returning(None, None, False), {}),
    ("step", "ends, is None", returning(None, 1.0, None), {}),
    (r"per_date\['level'\]", "3 rows; give 2", one_touch, {"per_date": {"level": [1, 2, 3]}}),
    ("per_date", "only once", one_touch, {"per_date": {"level": [1, 2]}, "terms": {"level": 1}}),
    (r"terms\['level'\]", "real number", one_touch, {"terms": {"level": "high"}}),
    (r"terms\['level'\]", "math.inf", one_touch, {"terms": {"level": np.nan}}),
    ("step", "dict", one_touch, {"terms": [1.0]}),
    ("payments", "after it", one_touch, {"payments": [0.4, 1]}),
    ("payments", "give 2", one_touch, {"payments": [1]}),
    ("dates", "increasing", one_touch, {"dates": [1, 0.5]}),
    ("dates", "list from 1", one_touch, {"dates": 12}),
    ("dates", "year_fractions", one_touch, {"dates": ["2027-01-04"]}),
]


@pytest.mark.parametrize(("name", "advice", "step", "options"), BAD)
def test_mistakes_are_named_in_the_users_words(name, advice, step, options):
    with pytest.raises(ValueError, match=f"^{name}=.*{advice}"):
        jq.price(MARKET, Script(step, **{"dates": [0.5, 1]} | options), key=KEY)


def test_a_barrier_around_a_script_is_refused():
    with pytest.raises(ValueError, match="let its step end"):
        jq.Barrier(phoenix(), 80)


@slow
def test_a_tie_without_noise_holds_in_a_batch_with_noise():
    def step(state, price, terms):
        return state, 1.0 * (price >= 3188.44) + 2.0 * (price > 3188.44), False

    def value(vol):
        model = jq.BlackScholes(3188.44, 0.0, vol)
        return jq.price(model, jq.Script(step, [1.0]), jq.SingleLevel(4), key=KEY).value

    digital = jq.closed_form.digital(1, 1, 1, 0.0, 0.2)
    np.testing.assert_allclose(jax.vmap(value)(np.array([0.0, 0.2])), [1, 3 * digital])


@pytest.mark.filterwarnings("error")
def test_a_notional_without_its_call_amount_gets_a_warning():
    with pytest.warns(UserWarning, match="give call_amount too"):
        jq.trades.autocallable([1, 2], 100.0, notional=1000)
    jq.trades.autocallable([1, 2], 100.0, notional=1000, call_amount=1000)
    jq.trades.autocallable([1, 2], 100.0, np.inf, notional=1000)

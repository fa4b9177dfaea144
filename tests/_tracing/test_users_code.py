"""A user's own payoffs and models, in the idioms that people write, against independent values."""

import functools
import pickle
import typing
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxqmc as jq
from jaxqmc._core.programs import _program
from jaxqmc.closed_form import digital, european
from tests.oracles import KEY, assert_agrees

MODEL = jq.BlackScholes(100, 0.03, 0.25)
POINTS = jq.SingleLevel(256)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

pytestmark = pytest.mark.filterwarnings("error:A self-check")


def on_the_last_price(function, **options):
    return jq.Payoff(lambda prices, *terms: function(prices[-1], *terms), 1, 1, **options)


def paying(function, dates, **options):
    return jq.Script(lambda state, *given: (state, function(*given), False), dates, **options)


def digital_greeks(strike, kind="call", maturity=1.0):
    """The price, delta and vega of 1 paid on one side of the strike."""
    value = functools.partial(digital, strike=strike, maturity=maturity, rate=0.03, kind=kind)
    price, slopes = jax.value_and_grad(lambda x: value(x[0], vol=x[1]))(jnp.array([100, 0.25]))
    return np.array([price, *slopes])


def assert_greeks(contract, truths, share, model=MODEL, method=POINTS):
    found = jq.greeks(model, contract, method, key=KEY, only=["delta", "vega"])
    # Where all paths agree, a price's error bar is what one more path could have changed.
    unseen = 100 / (method.samples * method.replicates)
    assert_agrees(found.price, truths[0], max(share * abs(truths[0]), unseen))
    for greek, truth in zip((found.delta, found.vega), truths[1:], strict=False):
        assert_agrees(greek, truth, share * abs(truth), slack=1e-6 * abs(truth))


def lognormal(t, spot=100.0, vol=0.25):
    return stats.lognorm(vol * t**0.5, scale=spot * np.exp((0.03 - vol**2 / 2) * t))


# Comparisons of a capped or a floored value, tables, and tests for NaN


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "strike", "kind"),
    [
        (lambda s: jnp.minimum(s / 100 - 1, 0.2) >= 0.2, 120, "call"),
        (lambda s: jnp.maximum(s - 100, 0) <= 0, 100, "put"),
        (lambda s: jax.nn.relu(s - 110) > 0, 110, "call"),
        (lambda s: jnp.clip(s, 90, 110) <= 90, 90, "put"),
        (lambda s: s >= jnp.maximum(105, s), 105, "call"),
        (lambda s: jnp.maximum(jnp.log(s / 95), 0) > 0, 95, "call"),
        (lambda s: jnp.interp(s, jnp.array([90, 115]), jnp.array([0, 1])) >= 1, 115, "call"),
    ],
)
@pytest.mark.parametrize("form", ["payoff", "script"])
def test_a_capped_value_that_is_compared_with_its_cap(condition, strike, kind, form):
    def amount(s, *_):
        return jnp.where(condition(s), 10, 0)

    contract = on_the_last_price(amount) if form == "payoff" else paying(amount, [1.0])
    assert_greeks(contract, 10 * digital_greeks(strike, kind), 2e-3)


def tarf_step(gained, price, terms):
    new = jnp.minimum(gained + jnp.maximum(price - 100, 0), terms["target"])
    return new, new - gained - 2 * jnp.maximum(100 - price, 0), new >= terms["target"]


@pytest.mark.slow
def test_a_tarf_written_with_minimum():
    """The figures are differences of brute-force prices: 3.856 ± 0.011 and 0.148 ± 0.008."""
    trade = jq.Script(tarf_step, [0.25, 0.5, 0.75, 1], 0.0, terms={"target": 10})
    found = jq.greeks(MODEL, trade, jq.SingleLevel(2048), key=KEY, only=["delta", "contract"])
    assert_agrees(found.delta, 3.856, 0.005, slack=0.022)
    assert_agrees(found.contract.terms["target"], 0.148, 0.005, slack=0.016)


@pytest.mark.slow
def test_the_lowest_of_two_assets_is_known_by_a_comparison_with_the_minimum():
    model = jq.BlackScholes([100, 105], 0.03, [0.2, 0.3], correlation=0.3)
    deviation = (0.04 + 0.09 - 2 * 0.3 * 0.06) ** 0.5
    score = (np.log(1.05) - 0.025) / deviation
    trade = paying(lambda p, _: 1.0 * (p[0] <= jnp.min(p)), [1.0])
    found = jq.greeks(model, trade, jq.SingleLevel(2048), key=KEY, only=["delta"])
    slope = np.exp(-0.03) * stats.norm.pdf(score) / deviation
    assert_agrees(found.delta, [-slope / 100, slope / 105], 2e-4)


TABLE = np.array([0, 100, 100, 1000.0]), np.array([0, 0, 100, 100.0])


@pytest.mark.parametrize(
    ("contract", "share"),
    [
        (on_the_last_price(lambda s: jnp.interp(s, *TABLE)), 2e-3),
        slow(
            paying(lambda s, _: jnp.interp(s / 100, jnp.array(TABLE[0]) / 100, TABLE[1]), [1]), 2e-3
        ),
        slow(
            on_the_last_price(lambda s, t: jnp.interp(s, t["x"], TABLE[1]), terms={"x": TABLE[0]}),
            0.03,
        ),
        (on_the_last_price(lambda s: 100.0 * ~jnp.isnan(jnp.log(s - 100))), 0.03),
        slow(on_the_last_price(lambda s: 100.0 * jnp.isfinite(jnp.sqrt(s - 100))), 0.03),
    ],
)
def test_a_digital_in_disguise(contract, share):
    assert_greeks(contract, 100 * digital_greeks(100), share)


def test_a_derivative_through_an_integral_is_nan_only_where_it_jumps():
    def slope(f):
        method = jq.SingleLevel(256, transform=jq.Forward())
        return jax.grad(lambda a: jq.integrate(lambda x: f(x[0], a), 1, method, key=KEY).value)(0.0)

    assert np.isnan(slope(lambda x, a: 1.0 * (x > a)))
    assert slope(lambda x, a: jnp.where(x > a, x - a, 0) + (x > 1) * 0) == pytest.approx(-0.5)


@pytest.mark.slow
def test_a_root_in_a_branch_that_is_not_taken():
    def value(spot):
        parts = (
            np.exp(-0.03 * t) * lognormal(t, spot).expect(lambda s: (s - 120) ** 0.5, lb=120)
            for t in (0.5, 1)
        )
        return sum(parts)

    trade = paying(lambda p, _: jnp.where(p > 120, jnp.sqrt(p - 120), 0), [1 / 365, 0.5, 1])
    assert_greeks(trade, [value(100), (value(100.1) - value(99.9)) / 0.2], 2e-3)


# Dates


@pytest.mark.slow
def test_gamma_next_to_a_strike_on_the_day_before_it_fixes():
    trade = paying(lambda p, t: t["cash"] * (p >= 100), [1 / 365, 3], per_date={"cash": [100, 0]})
    found = jq.greeks(jq.BlackScholes(100.1, 0.03, 0.07), trade, POINTS, key=KEY, only=["gamma"])
    truth = jax.hessian(lambda s: 100 * digital(s, 100, 1 / 365, 0.03, 0.07))(100.1)
    assert found.gamma.bias < 1
    assert_agrees(found.gamma, truth, 0.1)


def test_a_late_payment_for_today_draws_nearer():
    trade = paying(lambda *_: 100.0, [0, 1], payments=[1, 1])
    found = jq.greeks(MODEL, trade, jq.SingleLevel(16), key=KEY, only=["decay"])
    assert found.decay.value == pytest.approx(0.03 * 200 * np.exp(-0.03))


@pytest.mark.slow
def test_a_repeated_date():
    trade = paying(lambda p, _: 1.0 * (p < 95), [0, 0.1, 0.1, 0.3])
    truths = sum(digital_greeks(95, "put", t) for t in (0.1, 0.1, 0.3))
    assert_greeks(trade, truths, 1e-3, method=jq.SingleLevel(4096))


@pytest.mark.slow
def test_a_tie_today_is_a_tie_at_every_spot():
    spots = [x for x in np.arange(318800, 319000) / 100 if x * (1 / x) < 1][:5]
    assert len(spots) == 5
    for spot in spots:
        note = jq.trades.autocallable([0, 0.5, 1], spot, call_amount=105)
        assert jq.price(jq.BlackScholes(spot, 0.03, 0.25), note, POINTS, key=KEY).value == 105


def spike(t):
    return jnp.where((t > 110 / 365) & (t <= 111 / 365), 1.5, 0.2)


def bell(t):
    return jnp.sqrt(0.04 + 2.21 * jnp.exp(-np.pi * (365 * t - 110) ** 2))


@pytest.mark.parametrize(
    "model",
    [
        jq.LocalVol(100, 0.03, lambda t, s: spike(t)),
        slow(jq.LocalVol(100, 0.03, lambda t, s: bell(t))),
        slow(jq.SDE(100, 0.03, lambda t, x, _: 0.03 * x, lambda t, x, _: x * spike(t))),
    ],
)
def test_a_spike_of_one_day_in_the_vol(model):
    found = jq.price(model, jq.European(100, 1), jq.SingleLevel(1024, steps=16), key=KEY)
    truth = european(100, 100, 1, 0.03, (0.04 + 2.21 / 365) ** 0.5)
    assert_agrees(found, truth, 0.01, slack=0.02)  # Without the spike it is 0.57 less.


@pytest.mark.slow
def test_a_plan_keeps_the_spike_for_traced_numbers():
    def model(spot):
        return jq.LocalVol(spot, 0.03, lambda t, s: spike(t))

    method = jq.plan(model(100), jq.European(100, 1), key=KEY, atol=0.02)
    found = jax.jit(lambda spot: jq.price(model(spot), jq.European(100, 1), method, key=KEY))(100.0)
    assert_agrees(found, 9.9783, 0.02)


# Programs are kept by what a function computes

STRIKE, SETTINGS = 100.0, {"vol": 0.2}


def reads_a_global(prices):
    return jnp.maximum(prices[-1] - STRIKE, 0)


@pytest.mark.slow
def test_a_changed_global_gives_a_new_price_and_a_new_lambda_compiles_nothing(monkeypatch):
    trade = jq.Payoff(reads_a_global, 1, 1)
    for strike in (100.0, 120.0):
        monkeypatch.setitem(globals(), "STRIKE", strike)
        found = jq.price(MODEL, trade, POINTS, key=KEY)
        assert_agrees(found, european(100, strike, 1, 0.03, 0.25), 1e-6)
    programs = _program.cache_info().misses
    same = jq.Payoff(lambda prices: jnp.maximum(prices[-1] - 100.0, 0), 1, 1)
    assert_agrees(jq.price(MODEL, same, POINTS, key=KEY), european(100, 100, 1, 0.03, 0.25), 1e-6)
    assert _program.cache_info().misses == programs


class Settings(jq.Model):
    def log_moves(self, noise):
        variance = SETTINGS["vol"] ** 2 * noise.durations
        return -variance / 2, variance


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        Settings(100, 0.03),
        jq.LocalVol(100, 0.03, lambda t, s: SETTINGS["vol"]),
        jq.SDE(100, 0.03, lambda t, x, _: 0.03 * x, lambda t, x, _: SETTINGS["vol"] * x),
    ],
)
def test_a_model_that_reads_a_dict(model, monkeypatch):
    for vol in (0.2, 0.3):
        monkeypatch.setitem(SETTINGS, "vol", vol)
        found = jq.price(model, jq.European(100, 1), POINTS, key=KEY)
        assert_agrees(found, european(100, 100, 1, 0.03, vol), 0.03, slack=0.01)


def test_a_bound_method_and_an_array_that_changes_in_place():
    class Trade:
        shift = np.zeros(2)

        def amount(self, x):
            return jnp.sum(x + self.shift)

    trade, method = Trade(), jq.SingleLevel(64, transform=jq.Forward())
    for shift in (1.0, 2.0):
        trade.shift[:] = shift
        assert_agrees(jq.integrate(trade.amount, 2, method, key=KEY), 2 * shift, 0.01)


class Call(typing.NamedTuple):
    strike: float

    def __call__(self, prices):
        return jnp.maximum(prices[-1] - self.strike, 0)


class Put(typing.NamedTuple):
    strike: float

    def __call__(self, prices):
        return jnp.maximum(self.strike - prices[-1], 0)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_two_callables_that_compare_equal(wrap):
    price = wrap(lambda trade: jq.price(MODEL, trade, POINTS, key=KEY))
    for payoff, kind in [(Call(120), "call"), (Put(120), "put")]:
        truth = european(100, 120, 1, 0.03, 0.25, kind=kind)
        assert_agrees(price(jq.Payoff(payoff, 1, 1)), truth, 1e-6)


@pytest.mark.slow
def test_greeks_have_the_structure_of_the_users_own_objects():
    trade = on_the_last_price(lambda s, t: jnp.maximum(s - t["strike"], 0), terms={"strike": 100})
    model = Spread(100, 0.03, spread=0.25, assets=np.ones(13))
    found = jq.greeks(model, trade, POINTS, key=KEY, only=["model", "contract"])
    is_estimate = {"is_leaf": lambda node: isinstance(node, jq.Estimate)}
    for own, greeks in [(model, found.model), (trade, found.contract)]:
        assert jax.tree.structure(greeks, **is_estimate) == jax.tree.structure(own)
    assert_agrees(found.model.spread, jax.grad(european, 4)(100.0, 100, 1, 0.03, 0.25), 1e-6)


def test_a_target_of_a_users_code_can_be_pickled():
    model, trade = Settings(100, 0.03), jq.Script(tarf_step, [0.5, 1], 0.0, terms={"target": 10})
    target, x = jq.target_of(model, trade, jq.SingleLevel(smooth=False)), jnp.array([0.3, -0.2])
    opened = pickle.loads(pickle.dumps(target))
    assert jax.jit(lambda: opened.integrand(x) - target.integrand(x))() == 0


@pytest.mark.slow
def test_whole_numbers_serve_as_an_index_and_as_a_flag():
    def amount(prices, terms):
        is_on = terms["is_on"] & (prices[terms["which"]] > terms["strike"])
        return jnp.where(is_on, 1.0, 0.0)

    trade = jq.Payoff(amount, 1, [0.5, 1], terms={"which": 0, "is_on": 1, "strike": 100})
    found = jq.greeks(MODEL, trade, POINTS, key=KEY, only=["contract"])
    price, delta, _ = digital_greeks(100, maturity=0.5) * np.exp(-0.015)
    assert_agrees(found.price, price, 1e-3)
    assert_agrees(found.contract.terms["strike"], -delta, 1e-4)


@pytest.mark.slow
def test_a_mutable_array_in_a_payoff():
    def amount(prices):
        total = jax.new_ref(jnp.zeros(()))
        total[...] += jnp.maximum(prices[-1] - 100, 0)
        return total[...]

    truths = jax.value_and_grad(european)(100.0, 100, 1, 0.03, 0.25)
    assert_greeks(jq.Payoff(amount, 1, 1), truths, 0.03)


# Models


class Spread(jq.Model):
    """Its fields have names that the pricer uses too, and one has the length of a probe's grid."""

    spread: float
    assets: np.ndarray

    def log_moves(self, noise):
        variance = self.spread**2 * self.assets.mean() * noise.durations
        return -variance / 2, variance


@pytest.mark.slow
def test_a_vector_of_any_length_leaves_a_model_markov():
    model, put = Spread(36, 0.06, 0.2, np.ones(13)), jq.American(40, 1, exercise=50, kind="put")
    assert_agrees(jq.price(model, put, key=KEY), 4.478, 0.005, slack=1e-3)  # Longstaff and Schwartz


def test_a_field_that_hides_a_member_of_a_built_in_model_is_refused():
    with pytest.raises(ValueError, match=r"field='total_vol'.*rename"):

        class Wide(jq.Merton):
            total_vol: float = 0.0


class LognormalVol(jq.Model):
    vol: float
    nu: float

    def log_moves(self, noise):
        moves = self.nu * noise.normals() * jnp.sqrt(noise.durations)
        moves -= self.nu**2 / 2 * noise.durations
        variance = self.vol**2 * jnp.exp(jnp.cumsum(moves) - moves) * noise.durations
        return -variance / 2, variance


@pytest.mark.slow
def test_steps_that_depend_on_earlier_ones_are_refined():
    """Given the variance's path, the price is Black's (Hull and White)."""
    moves = 1.5 * np.random.default_rng(0).standard_normal((2**15, 256)) / 16 - 1.125 / 256
    vols = 0.2 * np.exp(np.cumsum(moves, axis=1) - moves / 2).mean(axis=1) ** 0.5
    prices = np.asarray(european(100, 150, 1, 0.03, vols))
    found = jq.price(LognormalVol(100, 0.03, 0.2, 1.5), jq.European(150, 1), key=KEY)
    assert len(found.levels) > 1
    assert_agrees(found, prices.mean(), 0.01, slack=4 * prices.std() / 2**7.5)


def merton_call(vol, kinds_of_jump):
    """A Poisson mixture of Black's prices, for (intensity, mean, deviation) of each kind."""
    counts = np.meshgrid(*[np.arange(12)] * len(kinds_of_jump))
    chance, growth, variance = 1.0, 0.0, vol**2
    for count, (intensity, mean, deviation) in zip(counts, kinds_of_jump, strict=True):
        size = mean + deviation**2 / 2
        chance = chance * stats.poisson.pmf(count, intensity)
        growth = growth + count * size - intensity * np.expm1(size)
        variance = variance + count * deviation**2
    return np.sum(chance * european(100 * np.exp(growth), 100, 1, 0.03, variance**0.5))


class _Crashing:
    def log_moves(self, noise):
        mean, variance = super().log_moves(noise)
        return mean + np.log(0.5) * noise.jumps(0.2) + 0.1 * noise.durations, variance


class CrashingMerton(_Crashing, jq.Merton):
    pass


class CrashingBlackScholes(_Crashing, jq.BlackScholes):
    pass


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "own_jumps"),
    [
        (CrashingMerton(100, 0.03, 0.15, 0.3, -0.1, 0.1), [(0.3, -0.1, 0.1)]),
        (CrashingBlackScholes(100, 0.03, 0.15), []),
    ],
)
def test_a_subclass_is_priced_by_its_own_moves(model, own_jumps):
    truth = merton_call(0.15, [(0.2, np.log(0.5), 0), *own_jumps])
    assert_agrees(jq.price(model, jq.European(100, 1), jq.SingleLevel(1024), key=KEY), truth, 0.01)


class SquareRootVol(jq.Model):
    v0: float

    def log_moves(self, noise):
        def step(v, row):
            dt, z = row
            positive = jnp.maximum(v, 0)
            return v + (0.04 - positive) * dt + jnp.sqrt(positive * dt) * z, positive * dt

        variance = jax.lax.scan(step, self.v0, (noise.durations, noise.normals()))[1]
        return -variance / 2, variance + 1e-4 * noise.durations


@pytest.mark.slow
def test_square_roots_of_a_floored_value_have_derivatives():
    def diffusion(t, x, params):
        return 3 * jnp.sqrt(jnp.maximum(x, 0))

    def call(spot):  # The absorbed square-root process is a Poisson mixture of gamma laws.
        scale, counts = 9 * np.expm1(0.25) / 0.1, np.arange(1, 200)
        above = [stats.gamma.sf(100 / scale, counts + each) for each in (0, 1)]
        chances = stats.poisson.pmf(counts, spot * np.exp(0.25) / scale)
        return np.exp(-0.25) * chances @ (scale * counts * above[1] - 100 * above[0])

    cev, method = jq.SDE(100, 0.05, lambda t, x, _: 0.05 * x, diffusion), jq.SingleLevel(1024)
    delta = jq.greeks(cev, jq.European(100, 5), method, key=KEY, only=["delta"]).delta
    assert_agrees(delta, (call(100.1) - call(99.9)) / 0.2, 0.002, slack=0.003)
    found = jq.greeks(SquareRootVol(100, 0.03, 0.04), jq.European(100, 1), POINTS, key=KEY)
    assert np.isfinite(found.model.v0.value) and found.model.v0.value > 0


@pytest.mark.slow
@pytest.mark.parametrize(("intensity", "atol"), [(0.001, None), (0.05, 1.0)])
@pytest.mark.parametrize("later", [[], [1.0]])
def test_a_rare_jump_tomorrow(intensity, atol, later):
    rows = {"cash": [1e6, 0][: 1 + len(later)]}
    trade = paying(lambda p, t: t["cash"] * (p < 75), [1 / 365, *later], per_date=rows)
    model = jq.Merton(100, 0.03, 0.2, intensity, -0.5, 0.1)
    counts, day = np.arange(4), 1 / 365
    drift = (0.03 - 0.02 - intensity * np.expm1(-0.495)) * day
    below = stats.norm.cdf(np.log(0.75), drift - 0.5 * counts, (0.04 * day + 0.01 * counts) ** 0.5)
    truth = 1e6 * np.exp(-0.03 * day) * stats.poisson.pmf(counts, intensity * day) @ below
    found = jq.price(model, trade, key=KEY, atol=atol, rtol=0.2 if later else None)
    assert_agrees(found, truth, (0.2 if later else 0.01) * truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        on_the_last_price(lambda s: 1.0 * (s > 0)),
        on_the_last_price(jnp.sign),
        paying(lambda p, _: 1.0 - (p <= 0), [1.0]),
        jq.Digital(0, 1),
        jq.Barrier(on_the_last_price(jnp.ones_like), 0, monitoring=2),
    ],
)
def test_a_worthless_price_is_zero(contract):
    model = jq.BlackScholes(10, 0.03, 0.6, jq.Dividends([0.5], [6]))
    truth = np.exp(-0.03) * lognormal(0.5, 10, 0.6).sf(6)
    assert_agrees(jq.price(model, contract, jq.SingleLevel(1024), key=KEY), truth, 3e-3)


@pytest.mark.slow
def test_a_return_on_a_worthless_price_is_no_nan():
    model = jq.BlackScholes(10, 0.0, 0.6, jq.Dividends([0.5], [6]))
    trade = jq.trades.cliquet([0.75, 1], local_floor=0)
    survives = stats.norm.sf((np.log(0.6) + 0.09) / (0.6 * 0.5**0.5))
    truth = survives * european(1, 1, 0.25, 0, 0.6)
    assert_agrees(jq.price(model, trade, jq.SingleLevel(1024), key=KEY), truth, 2e-3)


# Float32


@pytest.mark.slow
@pytest.mark.parametrize("notional", [1e6, 1e13])
def test_the_upper_tail_in_float32(notional):
    truth = notional * float(digital(100, 330, 1, 0.03, 0.25))
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        trade = paying(lambda p, t: t["cash"] * (p > 330), [1.0], terms={"cash": notional})
        assert_agrees(jq.price(MODEL, trade, key=KEY), truth, 1e-5 * truth)


@pytest.mark.slow
def test_a_large_notional_has_an_error_bar_in_float32():
    truth = 1e13 * integrate.quad(lambda s: np.sqrt(s) * lognormal(1).pdf(s), 0, 1e3)[0]
    with jax.enable_x64(False):
        found = jq.price(MODEL, on_the_last_price(lambda s: 1e13 * jnp.sqrt(s)), key=KEY)
    assert found.converged
    assert_agrees(found, np.exp(-0.03) * truth, 2e-4 * truth)

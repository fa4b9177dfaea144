"""Models that are one step in time: a user's own, and the levels of substeps under a script."""

import functools
import inspect
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxqmc as jq
from examples.sabr import Sabr
from jaxqmc._math.gram_schmidt import Orthogonalised
from jaxqmc.closed_form import barrier, digital, european, lookback
from jaxqmc.models.substeps import Substeps
from tests.oracles import KEY, assert_agrees, assert_same_mean

MARKET = jq.BlackScholes(100, 0.03, 0.25)
DATES = np.arange(1, 5) / 4
TERMS = {"coupon": 2, "coupon_level": 0.8, "memory": True, "knock_in": 0.7}
NOTE = jq.trades.autocallable(DATES, 100.0, 1.05, **TERMS)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

pytestmark = pytest.mark.filterwarnings("error:A self-check")


class Lognormal(jq.MarkovModel):
    """Its state is the log price, so the prices are not among it."""

    vol: float

    def initial_state(self):
        return {"log": jnp.log(self.spot)}

    def step(self, state, t, dt, normals):
        drift = (self.rate - self.vol**2 / 2) * dt
        return {"log": state["log"] + drift + self.vol * dt**0.5 * normals[0]}

    def prices(self, state, t):
        return jnp.exp(state["log"])


class ExactLognormal(Lognormal):
    schemes = ("exact",)


class Pair(jq.MarkovModel):
    vol: np.ndarray
    rho: float
    factors = 2

    def step(self, state, t, dt, z):
        mixed = jnp.stack([z[0], self.rho * z[0] + (1 - self.rho**2) ** 0.5 * z[1]])
        return state * (1 + self.rate * dt + self.vol * dt**0.5 * mixed)


class Vasicek(jq.MarkovModel):
    """Contracts see the short rate, which starts at `spot`."""

    vol: float

    def initial_state(self):
        return self.spot, 0.0

    def step(self, state, t, dt, normals):
        rate, integral = state
        after = rate + 0.5 * (0.05 - rate) * dt + self.vol * dt**0.5 * normals[0]
        return after, integral + (rate + after) * dt / 2

    def prices(self, state, t):
        return state[0]

    def log_discount(self, state, t):
        return -state[1]


OWN = Lognormal(100, 0.03, 0.25)


def test_a_model_shows_a_user_ten_names_at_most():
    for kind in (jq.Model, jq.MarkovModel):
        names = {*dir(kind), *kind.__dataclass_fields__}
        assert len([name for name in names if not name.startswith("_")]) <= 10


def test_an_exact_step_needs_no_levels_and_has_every_greek():
    model, method = ExactLognormal(100, 0.03, 0.25), jq.SingleLevel(1024)
    found = jq.greeks(model, jq.European(100, 1), method, key=KEY, only=["delta", "model"])
    truth, slopes = jax.value_and_grad(european, (0, 3, 4))(100.0, 100, 1, 0.03, 0.25)
    assert found.price.bias == 0 and isinstance(found.model, ExactLognormal)
    assert_agrees(found.price, truth, 0.01)
    for greek, slope in zip((found.delta, found.model.rate, found.model.vol), slopes, strict=True):
        assert_agrees(greek, slope, 2e-3 * abs(slope))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "truth"),
    [
        (jq.Digital(105, 1, 10), 10 * digital(100, 105, 1, 0.03, 0.25)),
        (jq.Barrier(jq.European(100, 1), 85), barrier(100, 100, 1, 0.03, 0.25, level=85)),
        (jq.Lookback(100, 1), lookback(100, 100, 1, 0.03, 0.25)),
    ],
)
def test_a_users_step_meets_closed_forms(contract, truth):
    assert_agrees(jq.price(OWN, contract, key=KEY, atol=0.02), truth, 0.02, slack=0.01)


@pytest.mark.slow
def test_a_users_step_can_be_exercised_early():
    """Longstaff and Schwartz's put, and the boundary that the built-in model gives it."""
    model, put = ExactLognormal(36, 0.06, 0.2), jq.American(40, 1, exercise=50, kind="put")
    assert_agrees(jq.price(model, put, key=KEY), 4.478, 0.003, slack=1e-3)
    assert jq.exercise_boundary(model, put).high[24] == pytest.approx(34.5, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "reference"),
    [
        (OWN, MARKET),
        (jq.LocalVol(100, 0.03, lambda t, s: 0.25), MARKET),
        (
            Pair(np.array([100.0, 95.0]), 0.03, np.array([0.2, 0.3]), 0.4),
            jq.BlackScholes([100, 95], 0.03, [0.2, 0.3], correlation=0.4),
        ),
    ],
)
def test_a_note_under_a_step_is_cut_on_its_dates(model, reference):
    method = jq.plan(model, NOTE, key=KEY, atol=0.03)
    assert method.smooth == "date-by-date"
    found = jq.price(model, NOTE, method, key=jax.random.key(1))
    truth = jq.price(reference, NOTE, key=KEY, atol=2e-3)
    assert_agrees(found, truth.value, 0.04, slack=6e-3)


@pytest.mark.slow
def test_with_one_step_a_date_a_flat_local_vol_is_as_accurate_as_black_scholes():
    flat, method = jq.LocalVol(100, 0.03, lambda t, s: 0.25), jq.SingleLevel(256, steps=1)
    stepped, exact = (jq.price(model, NOTE, method, key=KEY) for model in (flat, MARKET))
    assert stepped.stderr < 2 * exact.stderr
    assert_same_mean(stepped, exact, 0.02)


@pytest.mark.slow
def test_a_notes_greeks_under_a_step():
    """They are taken in reverse, through the bounded loops and across the jumps of the memory."""
    only = ["delta", "vega", "contract"]
    found = jq.greeks(OWN, NOTE, key=KEY, atol={"delta": 3e-3, "vega": 0.4}, only=only)
    truth = jq.greeks(MARKET, NOTE, jq.SingleLevel(4096), key=KEY, only=only[:2])
    assert_agrees(found.delta, truth.delta.value, 3e-3, slack=3 * truth.delta.stderr)
    assert_agrees(found.vega, truth.vega.value, 0.4, slack=3 * truth.vega.stderr)


@pytest.mark.slow
def test_a_plan_of_substeps_gives_the_same_under_jit_and_grad():
    call = jq.European(100, 1)
    method = jq.plan(OWN, call, key=KEY, atol=0.1).with_counts([256] * 3)

    def value(spot):
        return jq.price(Lognormal(spot, 0.03, 0.25), call, method, key=KEY).value

    price, delta = jax.jit(jax.value_and_grad(value))(100.0)
    assert float(price) == pytest.approx(float(value(100.0)), rel=1e-9)
    assert abs(delta - jax.grad(european)(100.0, 100, 1, 0.03, 0.25)) < 2e-3


def cev(vol):
    return jq.SDE(100, 0.03, lambda t, x, _: 0.03 * x, lambda t, x, vol: vol * x**0.5, 10 * vol)


def note_of(strike, dates):
    return jq.trades.autocallable(dates, strike, 1.05, **TERMS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model_of", "contract_of"),
    [
        (lambda vol: jq.LocalVol(100, 0.03, jq.VolSurface([2], [80, 120], [[0.3, vol]])), note_of),
        (lambda vol: Sabr(100, 0.0, 10 * vol, 0.5, 0.4, -0.5), lambda k, t: jq.Asian(k, 2, t)),
        (lambda vol: jq.Heston(100, 0.03, vol**2, 2, 0.06, 0.5, -0.6), note_of),
        (lambda vol: jq.CIR(100, 0.03, 0.5, 100, 10 * vol), lambda k, t: jq.Lookback(k, 2, t)),
        (cev, lambda k, t: jq.Digital(k, t[-1], 50)),
    ],
)
def test_a_second_trade_compiles_nothing_whatever_its_levels(model_of, contract_of, caplog):
    first = jq.plan(model_of(0.25), contract_of(100.0, DATES), key=KEY, atol=0.3)
    trade, key = (model_of(0.28), contract_of(95.0, DATES + 0.1)), jax.random.key(1)
    with jax.log_compiles():
        second = jq.price(*trade, key=key, atol=0.1)
        third = jq.price(*trade, first.with_counts([16] * 5), key=key, atol=0.3)
    assert "Compiling" not in caplog.text
    assert second.converged and len(third.levels) == 5
    assert_agrees(third, second.value, 0.3, slack=0.3)


def test_a_users_step_is_run_once_and_near_the_call():
    depths = []

    class Counted(ExactLognormal):
        def step(self, *arguments):
            depths.append(sum(f"{os.sep}jaxqmc{os.sep}" in x.filename for x in inspect.stack(0)))
            return super().step(*arguments)

    model, method = Counted(100, 0.03, 0.25), jq.SingleLevel(16, transform=jq.Forward())
    jq.greeks(model, jq.European(100, 1), method, key=KEY, only=["delta"])
    assert len(depths) == 1 and depths[0] <= 25


@pytest.mark.slow
def test_the_last_step_is_smoothed_on_a_padded_grid():
    """The jump in time puts a date on the grid, which is then padded with steps of no length."""
    model = jq.SDE(100, 0.0, lambda t, x, _: 0.0, lambda t, x, _: jnp.where(t < 0.3, 30.0, 20.0))
    found = jq.greeks(model, jq.Digital(100, 1), key=KEY, only=["delta"], atol={"delta": 1e-4})
    assert_agrees(found.delta, stats.norm.pdf(0, scale=(0.3 * 900 + 0.7 * 400) ** 0.5), 1e-4)


def test_substeps_are_independent_normals_that_both_paths_share():
    def normals(seed, shock, split):
        substeps, start = Substeps(3, jnp.int32(split), 4, seed), jnp.zeros(3 * split)
        last = substeps.all_but_the_last(lambda x, k, z: x.at[k].set(z[0]), start, shock, 5)
        return last.state.at[-1].set(last.normals[0]), last.latest[0]

    seeds, shocks = jax.random.bits(KEY, (2**16,), jnp.uint32), jax.random.normal(KEY, (2**16, 1))
    shocks = jax.random.permutation(KEY, shocks)
    on_all = jax.vmap(normals, (0, 0, None))
    (fine, _), (coarse, latest) = (on_all(seeds, shocks, split) for split in (4, 1))
    np.testing.assert_allclose(latest, fine[:, -1], atol=1e-12)
    np.testing.assert_allclose(np.cov(fine.T), np.eye(12), atol=0.025)
    np.testing.assert_allclose(fine.reshape(-1, 3, 4).sum(axis=2) / 2, coarse, atol=1e-12)
    np.testing.assert_allclose(coarse.sum(axis=1) / 3**0.5, shocks[:, 0], atol=1e-12)


def test_small_systems_are_solved_as_numpy_solves_them():
    matrix, values = np.random.default_rng(0).normal(size=(3, 5)), np.array([1.0, -2.0, 0.5])
    rows = Orthogonalised.of(jnp.asarray(matrix))
    np.testing.assert_allclose(rows.solved(values), np.linalg.pinv(matrix) @ values)
    np.testing.assert_allclose(rows.pivots.prod() ** 2, np.linalg.det(matrix @ matrix.T))


@pytest.mark.slow
@pytest.mark.parametrize("model", [ExactLognormal(100, 0.03, 0.25), OWN])
def test_a_users_step_has_a_likelihood_ratio_of_the_second_order(model):
    trade = jq.Payoff(lambda s: jnp.sign(s[-1] - 105), 1, 2)
    found = jq.greeks(model, trade, jq.SingleLevel(2048, 2), key=KEY, only=["delta", "gamma"])
    delta = jax.grad(lambda spot: 2 * digital(spot, 105, 1, 0.03, 0.25))
    assert_agrees(found.delta, delta(100.0), 1e-4)
    assert_agrees(found.gamma, jax.grad(delta)(100.0), 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "strike", "maturity", "truth", "atol"),
    [
        # von Sydow and others (2019), BENCHOP-SLV, case I; and Lewis (2016), table 8.6.
        (Sabr(0.5, 0.0, 0.5, 0.5, 0.4, 0.0), 0.5759549550844545, 2, 0.166240814653, 3e-4),
        (Sabr(1000, 0.0, 0.2, 1.0, 1.0, -0.75), 1000, 1, 77.069, 0.05),
    ],
)
def test_sabr_meets_published_prices(model, strike, maturity, truth, atol):
    found = jq.price(model, jq.European(strike, maturity), key=KEY, atol=atol)
    assert found.converged
    assert_agrees(found, truth, atol)


def vasicek_digital(t, strike, rate=0.03, vol=0.02):
    """1 paid at t if the short rate is then above the strike, by the t-forward measure."""
    span, variance = -np.expm1(-0.5 * t) / 0.5, vol**2 * -np.expm1(-t)
    level = (0.05 - 2 * vol**2) * (span - t) - vol**2 * span**2 / 2
    mean = 0.05 + (rate - 0.05) * np.exp(-0.5 * t) - vol**2 * span**2 / 2
    return np.exp(level - span * rate) * stats.norm.sf(strike, mean, variance**0.5)


SHORT_RATE = jq.SDE(
    0.03, 0.0, lambda t, x, _: 0.5 * (0.05 - x), lambda t, x, _: 0.02, short_rate=lambda t, x, _: x
)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Vasicek(0.03, 0.0, 0.02), SHORT_RATE])
def test_cash_is_discounted_at_the_paths_own_rate(model):
    coupons = jq.Script(lambda state, rate, _: (state, 100.0 * (rate > 0.045), False), [2, 5, 10])
    truth = 100 * sum(vasicek_digital(t, 0.045) for t in (2, 5, 10))
    assert_agrees(jq.price(model, coupons, key=KEY, atol=0.15), truth, 0.15)
    bond = jq.price(model, jq.Payoff(lambda s: 1.0 + 0 * s[0], 10, 1), key=KEY, atol=2e-4)
    assert_agrees(bond, vasicek_digital(10, -1), 2e-4)


class HullWhite(jq.MarkovModel):
    """Exact steps of x and its integral, on a flat curve. Contracts see the six-month bond."""

    vol: float
    factors, schemes, reversion = 2, ("exact",), 0.03

    def span(self, t, times=1):
        return -jnp.expm1(-times * self.reversion * t) / (times * self.reversion)

    def variance_of_integral(self, t):
        return (self.vol / self.reversion) ** 2 * (t - 2 * self.span(t) + self.span(t, 2))

    def initial_state(self):
        return 0.0, 0.0

    def step(self, state, t, dt, normals):
        (x, integral), deviation = state, self.vol * self.span(dt, 2) ** 0.5
        shared = (self.vol * self.span(dt)) ** 2 / 2 / deviation
        own = (self.variance_of_integral(dt) - shared**2) ** 0.5
        integral += x * self.span(dt) + shared * normals[1] + own * normals[0]
        return x * jnp.exp(-self.reversion * dt) + deviation * normals[1], integral

    def prices(self, state, t):
        of = self.variance_of_integral
        convexity = (of(0.5) - of(t + 0.5) + of(t)) / 2
        return jnp.exp(-0.5 * self.rate - self.span(0.5) * state[0] + convexity)

    def log_discount(self, state, t):
        return -self.rate * t - state[1] - self.variance_of_integral(t) / 2


RESETS = np.arange(2, 11) / 2


@pytest.mark.slow
def test_a_bermudan_swaption_meets_its_published_price():
    """It is a cancellable receiver swap, less that swap. The case is from tf-quant-finance."""

    def step(fixed_bond, bond, terms):
        return bond, 100 * (1.0055 - 1 / fixed_bond), False

    swap = jq.Cancellable(jq.Script(step, RESETS, 1 / 1.0055), RESETS[:-1], 0.0, by="holder")
    bonds = np.exp(-0.01 * RESETS)
    receiver = 100 * (0.0055 * bonds[1:].sum() + bonds[-1] - bonds[0])
    found = jq.price(HullWhite(1, 0.01, 0.01), swap, key=KEY, atol=3e-3)
    assert found.converged
    assert_agrees(found, 1.88930 + receiver, 3e-3)


@pytest.mark.slow
def test_a_callable_digital_coupon_has_its_vega_under_a_stochastic_rate():
    def step(state, bond, terms):
        return state, 4.0 * (bond > 0.97) + 100 * terms["last"], False

    script = jq.Script(step, RESETS, per_date={"last": 1.0 * (RESETS == 5)})
    note, method = jq.Cancellable(script, RESETS[:-1], 100), jq.SingleLevel(4096)
    low, high = (jq.price(HullWhite(1, 0.05, x), note, method, key=KEY) for x in (0.019, 0.021))
    found = jq.greeks(HullWhite(1, 0.05, 0.02), note, method, key=KEY, only=["vega"])
    assert_agrees(found.vega, (high.value - low.value) / 0.002, 8, slack=1)


class Geometric(jq.MarkovModel):
    """Its state is the price itself."""

    vol: float

    def step(self, price, t, dt, normals):
        return price * jnp.exp((self.rate - self.vol**2 / 2) * dt + self.vol * dt**0.5 * normals[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "most_errors"),
    [
        (jq.LocalVol(100, 0.03, lambda t, s: 0.25), (1e-3, 0.2)),
        (Geometric(100, 0.03, 0.25), (1e-3, 0.2)),
        (OWN, (4e-3, 1)),
    ],
)
def test_a_callable_note_has_its_greeks_under_a_step(model, most_errors):
    """A cut leaves a hidden state behind, so the last model must take the likelihood ratio."""

    def step(state, price, terms):
        repaid = jnp.where(
            terms["last"] > 0, jnp.where(price < 75, price, 100), 100 * (price > 125)
        )
        return state, 4.0 * (price > 85) + repaid, price > 125

    dates = np.arange(1, 7) / 2
    note = jq.Cancellable(jq.Script(step, dates, per_date={"last": dates // 3}), dates[:-1], 100)
    found, truth = (
        jq.greeks(each, note, jq.SingleLevel(2048, steps=6), key=KEY, only=["delta", "vega"])
        for each in (model, MARKET)
    )
    assert_agrees(found.delta, truth.delta.value, most_errors[0], slack=2e-3)
    assert_agrees(found.vega, truth.vega.value, most_errors[1], slack=0.4)


@pytest.mark.optimised
@pytest.mark.slow
def test_an_sde_may_hide_part_of_its_state():
    def diffusion(t, x, params):
        root = jnp.sqrt(jnp.maximum(x[1], 0))
        return root * jnp.array([[-0.6 * x[0], 0.8 * x[0]], [0.3, 0]])

    def drift(t, x, params):
        return jnp.array([0.03 * x[0], 2 * (0.04 - x[1])])

    model = jq.SDE([100, 0.04], 0.03, drift, diffusion, prices=lambda x: x[0])
    heston, option = jq.Heston(100, 0.03, 0.04, 2, 0.04, 0.3, -0.6), jq.European(100, 1)
    truth = jq.price(heston, option, key=KEY, atol=1e-3).value
    assert_agrees(jq.price(model, option, key=KEY, atol=0.02), truth, 0.02, slack=3e-3)


class Growing(jq.MarkovModel):
    def step(self, state, t, dt, normals):
        return state + normals


class Branching(jq.MarkovModel):
    def step(self, state, t, dt, normals):
        return state if state > 0 else -state


@pytest.mark.parametrize(
    ("model", "contract", "words"),
    [
        (Growing(100, 0.0), NOTE, r"step=.*shapes \[1\]; return \[\]"),
        (Branching(100, 0.0), NOTE, "step=.*use jnp.where"),
        (SHORT_RATE, jq.trades.range_accrual([1, 2], 0, 0.05, 1), "payments=.*a date of its own"),
    ],
)
def test_what_cannot_be_priced_is_refused_with_a_remedy(model, contract, words):
    with pytest.raises(ValueError, match=words):
        jq.price(model, contract, key=KEY)


class Bachelier(jq.MarkovModel):
    schemes = ("exact",)

    def step(self, state, t, dt, normals):
        return state + 20 * dt**0.5 * normals[0]


class Discounted(Bachelier):
    def log_discount(self, state, t):
        return -0.1 * t


@pytest.mark.slow
def test_the_levels_of_an_exact_step_add_up():
    method = jq.Multilevel((1024, 1024), transform=jq.Forward())
    average = jq.price(Bachelier(100, 0.0), jq.Asian(100, 1, "continuous"), method, key=KEY)
    assert_agrees(average, 20 / (6 * np.pi) ** 0.5, 0.02)
    prices = jq.Script(lambda state, price, _: (state, price, False), [1, 2])
    found = jq.price(Discounted(100, 0.0), prices, method, key=KEY)
    assert_agrees(found, 100 * np.exp([-0.1, -0.2]).sum(), 0.02)


class WithShortRate(Lognormal):
    """Its rate has the price's own noise. Under the forward measure, both stay Gaussian."""

    def initial_state(self):
        return {"log": jnp.log(self.spot), "rate": 0.0, "discount": 0.0}

    def step(self, state, t, dt, normals):
        rate = state["rate"] + 0.05 * dt**0.5 * normals[0]
        discount = state["discount"] - (state["rate"] + rate) * dt / 2
        return super().step(state, t, dt, normals) | {"rate": rate, "discount": discount}

    def log_discount(self, state, t):
        return state["discount"]


@pytest.mark.slow
@pytest.mark.parametrize("dates", [[4], [1, 2, 3, 4]])
def test_a_discount_that_moves_with_the_price_leaves_no_bias(dates):
    coupons = jq.Script(lambda state, price, _: (state, 100.0 * (price > 100), False), dates)
    trade, t = jq.Digital(100, 4, 100) if len(dates) == 1 else coupons, np.array(dates)
    mean = -(0.25**2) / 2 * t - 0.25 * 0.05 * t**2 / 2
    truth = 100 * np.exp(0.05**2 * t**3 / 6) @ stats.norm.cdf(mean / (0.25 * t**0.5))
    found = jq.price(WithShortRate(100, 0.0, 0.25), trade, key=KEY, atol=0.05)
    assert_agrees(found, truth, 0.05, slack=0.04)


@pytest.mark.slow
def test_a_price_without_noise_of_its_own_has_no_pathwise_delta():
    def value(spot):
        drift, diffusion = (lambda t, x, _: x[0] * np.array([0, 1])), lambda *_: np.array([20, 0])
        model = jq.SDE(jnp.array([spot, 0]), 0.0, drift, diffusion, prices=lambda x: x[1])
        return jq.price(model, jq.Digital(100, 1), jq.SingleLevel(256, 8), key=KEY).value

    price, delta = jax.value_and_grad(value)(100.0)
    assert price == pytest.approx(0.5, abs=0.01) and np.isnan(delta)


@pytest.mark.slow
def test_dates_that_differ_by_rounding_are_both_paid():
    coupons = jq.Script(lambda state, s, _: (state, 1.0 * (s > 100), False), [0.3, 0.1 * 3])
    found = jq.price(OWN, coupons, jq.SingleLevel(256, 2), key=KEY)
    assert_agrees(found, 2 * digital(100, 100, 0.3, 0.03, 0.25), 1e-3)

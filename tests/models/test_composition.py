"""Models that are built on models: `Joint`, `Quanto`, `Discounted` and `HullWhite`."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxqmc as jq
from examples.sabr import Sabr
from jaxqmc.closed_form import european
from tests.oracles import KEY, assert_agrees

RATE = 0.03
LOGNORMAL = jq.BlackScholes(100, RATE, 0.25, 0.01)
HESTON = jq.Heston(90, RATE, 0.04, 1.5, 0.05, 0.5, -0.7)
MERTON = jq.Merton(110, RATE, 0.2, 0.8, -0.1, 0.2)
SKEWED = jq.LocalVol(100, RATE, lambda t, s: 0.25 * (s / 100) ** -0.3)
ROUGH = jq.RoughBergomi(100, RATE, 0.04, 0.1, 1.5, -0.7)
NIG = jq.NIG(100, RATE, 15, -5, 0.5)
SURFACE = jq.VolSurface([0.5, 1], [80, 100, 120], [[0.26, 0.22, 0.2], [0.25, 0.22, 0.205]])
DATES = np.arange(1, 5) / 4
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

pytestmark = pytest.mark.filterwarnings("error:A self-check")


class TwoVols(jq.MarkovModel):
    """Lognormal, but the price's mix of the two normals turns with the price."""

    factors = 2

    def initial_state(self):
        return self.spot

    def step(self, price, t, dt, normals):
        angle = 3 * jnp.log(price / 100)
        move = 0.2 * dt**0.5 * (jnp.sin(angle) * normals[0] + jnp.cos(angle) * normals[1])
        return price * jnp.exp((self.rate - 0.02) * dt + move)


class OwnLognormal(jq.Model):
    vol: float

    def log_moves(self, noise):
        variance = self.vol**2 * noise.durations
        shared = 0.6 * jnp.sqrt(variance) * noise.normals()
        return shared - variance / 2, 0.64 * variance


def price(model, contract, method=None, **options):
    return jq.price(model, contract, method, key=KEY, **options)


def total_variance(vol, reversion, rate_vol, correlation, maturity):
    """Of the log forward price, under Black-Scholes with a Hull-White rate."""

    def instantaneous(left):
        bond = rate_vol * (1 - math.exp(-reversion * left)) / reversion
        return vol**2 + 2 * correlation * vol * bond + bond**2

    return integrate.quad(instantaneous, 0, maturity)[0]


# Published and closed-form prices.


@pytest.mark.parametrize(
    ("vol", "rate", "fx_vol", "contract", "value"),
    [  # Haug (1998), and QuantLib 1.44's analytic engines.
        (0.2, 0.08, 0.1, jq.European(105, 0.5), 3.55202261281),
        (0.25, 0.0212, 0.2, jq.Barrier(jq.European(90, 0.5), 95, rebate=3), 8.24449822574),
    ],
)
def test_quanto_meets_published_prices(vol, rate, fx_vol, contract, value):
    model = jq.Quanto(jq.BlackScholes(100, 0.05, vol, 0.04), rate, fx_vol, 0.3)
    assert_agrees(price(model, contract, atol=1e-3), value, 1e-3)


def test_quanto_integrates_the_product_of_two_vol_curves():
    vol, fx_vol = jq.Curve([0.4, 2], [0.4, 0.1]), jq.Curve([0.7, 2], [0.05, 0.3])
    model = jq.Quanto(jq.BlackScholes(100, 0.05, vol), 0.02, fx_vol, -0.8)
    drift = 0.05 + 0.8 * (0.4 * 0.4 * 0.05 + 0.3 * 0.1 * 0.05 + 0.3 * 0.1 * 0.3)
    value = european(100, 100, 1, 0.02, (0.4 * 0.16 + 0.6 * 0.01) ** 0.5, dividend=0.02 - drift)
    assert_agrees(price(model, jq.European(100, 1), jq.SingleLevel(64)), value, 1e-6)


def test_discounted_keeps_the_forward_and_the_models_control_variate():
    call, curve = jq.European(100, 2), jq.Curve([1, 2], [0.05, 0.07])
    own, funded = (jq.plan(x, call, key=KEY) for x in (HESTON, jq.Discounted(HESTON, curve)))
    assert funded.smooth == own.smooth == "moments"
    found = price(jq.Discounted(HESTON, curve), call, own).value
    np.testing.assert_allclose(found, price(HESTON, call, own).value * math.exp(0.06 - 0.12))


@pytest.mark.parametrize(("reversion", "correlation"), [(0.00883, -0.75), (2.0, 1.0)])
def test_hull_white_adds_the_bonds_variance_to_a_call(reversion, correlation):
    model = jq.HullWhite(jq.BlackScholes(100, 0.05, 0.25, 0.04), reversion, 0.02, correlation)
    vol = (total_variance(0.25, reversion, 0.02, correlation, 20) / 20) ** 0.5
    found = price(model, jq.European(128, 20), jq.SingleLevel(4096))
    assert_agrees(found, european(100, 128, 20, 0.05, vol, dividend=0.04), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asset", "rate", "strike", "value"),
    [  # Grzelak's (2011) case, by conditional Monte Carlo to 0.01; BENCHOP (2019) is below.
        (jq.Heston(100, 0.02, 0.05, 0.3, 0.05, 0.6, -0.3), (0.01, 0.01, 0.6), 100, 32.0126),
    ],
)
def test_heston_hull_white_meets_a_reference(asset, rate, strike, value):
    found = price(jq.HullWhite(asset, *rate), jq.European(strike, 10), atol=0.05)
    assert found.converged and abs(found.value - value) < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("asset", [LOGNORMAL, jq.LocalVol(100, RATE, lambda t, s: 0.25, 0.01)])
def test_a_late_payment_is_discounted_by_the_paths_own_bond(asset):
    """Paying at 6 for a fixing at 2 shifts the forward by its covariance with the bond."""
    reversion, vol, correlation = 0.1, 0.03, 0.8

    def span(term):
        return (1 - math.exp(-reversion * term)) / reversion

    def drift(t):
        return -(correlation * 0.25 + vol * span(2 - t)) * vol * (span(6 - t) - span(2 - t))

    variance = total_variance(0.25, reversion, vol, correlation, 2)
    mean = 2 * (RATE - 0.01) + integrate.quad(drift, 0, 2)[0] - variance / 2
    trade = jq.Script(lambda state, s, _: (state, 100.0 * (s > 100), False), [2.0], payments=[6.0])
    found = price(jq.HullWhite(asset, reversion, vol, correlation), trade, atol=0.05)
    assert_agrees(found, 100 * math.exp(-6 * RATE) * stats.norm.cdf(mean / variance**0.5), 0.05)


@pytest.mark.parametrize(
    "second", [jq.BlackScholes(90, RATE, 0.4), slow(OwnLognormal(90, RATE, 0.4))]
)
def test_joint_lognormals_meet_margrabes_formula(second):
    exchange = jq.European(0, 1, underlying=jq.Basket([1, -1]))
    found = price(jq.Joint([LOGNORMAL, second], 0.6), exchange, atol=2e-3)
    vol = (0.25**2 + 0.4**2 - 2 * 0.6 * 0.25 * 0.4) ** 0.5
    assert_agrees(found, european(100, 90, 1, 0.0, vol, dividend=0.01), 2e-3)


# The law of the paths.


def assert_mean(samples, value, most):
    """`samples` has a row for each replicate. A tenth of `most` is allowed for the time steps."""
    means = np.asarray(samples).mean(axis=1)
    error = means.std(ddof=1) / len(means) ** 0.5
    assert abs(means.mean() - value) < 4 * error + most / 10 and error < most / 4


def heston_mean_vol(t):
    decay = math.exp(-HESTON.kappa * t)
    scale = HESTON.xi**2 * (1 - decay) / (4 * HESTON.kappa)
    law = stats.ncx2(4 * HESTON.kappa * HESTON.theta / HESTON.xi**2, HESTON.v0 * decay / scale)
    return np.sqrt(scale * law.ppf((np.arange(400) + 0.5) / 400)).mean()


@pytest.mark.parametrize(
    ("asset", "mean_vol"),
    [
        (MERTON, lambda t: 0.2),
        slow(HESTON, heston_mean_vol),
        slow(ROUGH, lambda t: 0.2 * math.exp(-(1.5**2) * t**0.2 / 8)),
        slow(Sabr(100, RATE, 0.25, 1, 0.5, -0.6), lambda t: 0.25),
    ],
    ids=["Merton", "Heston", "RoughBergomi", "Sabr"],
)
def test_each_correlation_acts_through_the_paths_own_vol(asset, mean_vol):
    """Covariations and the quanto drift are each a correlation times the mean vol."""

    def paths(fx_vol):
        both = jq.Joint([LOGNORMAL, jq.Quanto(asset, RATE, fx_vol, -0.5)], 0.7)
        model, dates = jq.HullWhite(both, 0.1, 0.01, [0.2, 0.4]), np.arange(65) / 64
        return jq.paths(model, dates, jq.SingleLevel(512, steps=64), key=KEY)

    plain, quanto = paths(0.0), paths(0.2)
    vol = np.mean([mean_vol(t) for t in (np.arange(32) + 0.5) / 32])
    first, second = np.moveaxis(np.diff(np.log(plain.prices), axis=2), -1, 0)
    rate = np.diff(plain.state[1], axis=2)
    assert_mean((first * second).sum(axis=2) / 0.25, 0.7 * vol, 0.012)
    assert_mean((rate * first).sum(axis=2) / 0.01, 0.2 * 0.25, 0.005)
    assert_mean((rate * second).sum(axis=2) / 0.01, 0.4 * vol, 0.012)
    drift = np.log(quanto.prices / plain.prices)[:, :, -1, 1]
    assert_mean(drift / 0.1, vol, 0.02)
    assert_mean((plain.discounts * plain.prices[..., 0])[:, :, -1], 100 * math.exp(-0.01), 0.4)


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: jq.Joint([LOGNORMAL, jq.BlackScholes(100, 0.05, 0.2)], 0.5), "Quanto"),
        (lambda: jq.Joint([LOGNORMAL, jq.BlackScholes(1, jq.Curve([1], [RATE]), 1)]), "Quanto"),
        (lambda: jq.Joint([jq.Joint([LOGNORMAL] * 2), HESTON]), "several assets"),
        (lambda: jq.Joint([LOGNORMAL, 0.3]), "use a model"),
        (lambda: jq.Joint(LOGNORMAL), "list a model"),
        (lambda: jq.Joint([LOGNORMAL] * 3, -0.9), "semidefinite"),
        (lambda: jq.Joint([LOGNORMAL] * 3, np.eye(2)), r"shape \(3, 3\)"),
        (lambda: jq.Joint([jq.HullWhite(LOGNORMAL, 0.1, 0.01)] * 2), r"HullWhite\(Joint"),
        (lambda: jq.Joint([LOGNORMAL, NIG], 0.3), "no Brownian motion"),
        (lambda: jq.Joint([LOGNORMAL, TwoVols(100, RATE)], 0.3), "changes with its state"),
        (lambda: jq.Quanto(jq.HullWhite(LOGNORMAL, 0.1, 0.01), 0, 0.1, 0), r"HullWhite\(Quanto"),
        (lambda: jq.Quanto(LOGNORMAL, RATE, -0.1, 0), "fx_vol"),
        (lambda: jq.Quanto(LOGNORMAL, RATE, 0.1, 1.2), "from -1 to 1"),
        (lambda: jq.Quanto(LOGNORMAL, RATE, [0.1, 0.2], 0.2), "vmap"),
        (lambda: jq.Quanto(NIG, RATE, 0.1, 0.2), "no Brownian motion"),
        (lambda: jq.Quanto(jq.Joint([LOGNORMAL] * 2, 1), 0, 0.1, [0.2, 0.4]), "move as one"),
        (lambda: jq.HullWhite(jq.HullWhite(LOGNORMAL, 0.1, 0.01), 0.1, 0.01), "one such rate"),
        (lambda: jq.HullWhite(jq.LocalVol(100, RATE, SURFACE), 0.1, 0.01), "quotes"),
        (lambda: jq.HullWhite(HESTON, 0.1, 0.01, 0.8), "rho"),
        (lambda: jq.HullWhite(jq.Joint([SKEWED, ROUGH]), 0.1, 0.01), "cannot drive both"),
        (lambda: jq.HullWhite(LOGNORMAL, -0.1, 0.01), "reversion"),
    ],
)
def test_a_nesting_that_makes_no_sense_says_why(make, remedy):
    with pytest.raises(ValueError, match=remedy):
        price(make(), jq.Payoff(lambda prices: prices.sum(), 1.0, 1))

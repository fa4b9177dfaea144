"""Models that are built on models: `Joint`, `Quanto`, `Discounted` and `HullWhite`."""

import functools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxqmc as jq
from examples.sabr import Sabr
from jaxqmc.closed_form import digital, european
from jaxqmc.pricing.defaults import checked, pose
from tests.helpers import plain
from tests.oracles import KEY, assert_agrees, assert_same_mean

RATE = 0.03
LOGNORMAL = jq.BlackScholes(100, RATE, 0.25, 0.01)
HESTON = jq.Heston(90, RATE, 0.04, 1.5, 0.05, 0.5, -0.7)
MERTON = jq.Merton(110, RATE, 0.2, 0.8, -0.1, 0.2)
SKEWED = jq.LocalVol(100, RATE, lambda t, s: 0.25 * (s / 100) ** -0.3)
ROUGH = jq.RoughBergomi(100, RATE, 0.04, 0.1, 1.5, -0.7)
NIG = jq.NIG(100, RATE, 15, -5, 0.5)
SURFACE = jq.VolSurface([0.5, 1], [80, 100, 120], [[0.26, 0.22, 0.2], [0.25, 0.22, 0.205]])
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
@pytest.mark.optimised
def test_heston_hull_white_meets_benchop():
    """The case of von Sydow et al. (2019), whose rate starts at 0.1 and reverts to it."""
    a, vol, t = 0.08, 0.09, np.arange(1.0, 11)
    variance = (vol / a) ** 2 * (t + 2 * np.expm1(-a * t) / a - np.expm1(-2 * a * t) / (2 * a))
    curve = jq.Curve.from_discount_factors(t, np.exp(variance / 2 - 0.1 * t))
    model = jq.HullWhite(jq.Heston(100, curve, 0.04, 0.5, 0.04, 1.0, -0.9), a, vol)
    assert_agrees(price(model, jq.European(100, 10), atol=0.15), 54.7280653082, 0.15)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_quanto_american_with_a_cash_dividend_meets_finite_differences():
    """The figure is from QuantLib 1.44, on a grid of 3000 by 3000."""
    dividends = jq.Dividends([183 / 365], [8.0], dividend_yield=0.03)
    model = jq.Quanto(jq.BlackScholes(100, 0.075, 0.3, dividends), 0.025, 0.15, -0.75)
    assert_agrees(price(model, jq.American(105, 275 / 365), atol=0.01), 8.90608, 0.01)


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

    home, quanto = paths(0.0), paths(0.2)
    vol = np.mean([mean_vol(t) for t in (np.arange(32) + 0.5) / 32])
    first, second = np.moveaxis(np.diff(np.log(home.prices), axis=2), -1, 0)
    rate = np.diff(home.state[1], axis=2)
    assert_mean((first * second).sum(axis=2) / 0.25, 0.7 * vol, 0.012)
    assert_mean((rate * first).sum(axis=2) / 0.01, 0.2 * 0.25, 0.005)
    assert_mean((rate * second).sum(axis=2) / 0.01, 0.4 * vol, 0.012)
    drift = np.log(quanto.prices / home.prices)[:, :, -1, 1]
    assert_mean(drift / 0.1, vol, 0.02)
    assert_mean((home.discounts * home.prices[..., 0])[:, :, -1], 100 * math.exp(-0.01), 0.4)


@pytest.mark.slow
@pytest.mark.parametrize("other", [HESTON, NIG], ids=["one chain", "paths side by side"])
def test_an_asset_keeps_its_law_beside_a_local_vol(other):
    paying = jq.BlackScholes(80, RATE, 0.3, jq.Dividends([0.5], [5.0]))
    matrix = np.where(np.eye(3), 1, 0.5) if other is HESTON else np.eye(3)
    method = jq.SingleLevel(2048, steps=8)
    puts = jq.Payoff(lambda prices: jnp.maximum(95 - prices[-1], 0), 1.0, 1)
    found = price(jq.Joint([paying, SKEWED, other], matrix), puts, method)
    for place, each in enumerate([paying, SKEWED, other]):
        alone = price(each, jq.European(95, 1, kind="put"), method)
        assert_same_mean(found.map(lambda value, place=place: value[place]), alone, 0.05)


@pytest.mark.slow
@pytest.mark.optimised
def test_exercise_branches_have_the_law_of_the_paths():
    """With one date there is no choice, and the value is the mean over the branches alone."""
    jumping = jq.Joint([MERTON, jq.Quanto(MERTON._with(spot=90.0), RATE, 0.3, 0.6)], 0.5)
    model = jq.Discounted(jq.HullWhite(jumping, 0.1, 0.1, [0.6, 0.2]), 0.06)
    worst, method = jq.WorstOf(), jq.SingleLevel(256)
    found = price(model, jq.American(100, 2, exercise=1, kind="put", underlying=worst), method)
    put = jq.European(100, 2, kind="put", underlying=worst)
    assert_same_mean(found, price(model, put, jq.SingleLevel(4096)), 0.1)


# Greeks, and JAX's transformations.


def nested(spot=100.0):
    curved = jq.BlackScholes(spot, 0.05, jq.Curve([0.5, 1], [0.2, 0.3]), 0.01)
    both = jq.Joint([jq.Quanto(curved, RATE, 0.15, -0.4), HESTON], 0.5)
    return jq.Discounted(
        jq.HullWhite(both, 0.1, 0.03, [0.3, 0.2]), jq.Curve([0.5, 1], [0.04, 0.05])
    )


@pytest.mark.slow
def test_every_number_of_a_nested_model_has_the_greek_that_a_bump_gives():
    model, method = nested(), plain(64, steps=4)
    call = jq.European(95, 1, underlying=jq.Basket([0.5, 0.5]))
    greeks = jq.greeks(model, call, method, key=KEY, only=["delta", "vega", "rho", "model"])
    is_estimate = lambda node: isinstance(node, jq.Estimate)  # noqa: E731
    found = jax.tree.map(lambda each: each.value, greeks.model, is_leaf=is_estimate)
    assert jax.tree.structure(found) == jax.tree.structure(model)
    leaves, structure = jax.tree.flatten(model)
    # The assets' rates must stay equal, so they move together; every other number moves alone.
    is_shared = [np.shape(each) == () and each == RATE for each in leaves]
    for moves in [is_shared, *np.eye(len(leaves))[~np.array(is_shared)]]:
        moved = (
            [x + size * y for x, y in zip(leaves, moves, strict=True)] for size in (1e-6, -1e-6)
        )
        up, down = (price(structure.unflatten(x), call, method).value for x in moved)
        greek = sum(
            float(np.sum(x)) * y for x, y in zip(jax.tree.leaves(found), moves, strict=True)
        )
        assert greek != 0 and greek == pytest.approx(float(up - down) / 2e-6, rel=1e-3)
    first, second = found.model.model.models
    np.testing.assert_allclose(greeks.delta.value, [first.model.spot, second.spot])
    np.testing.assert_allclose(greeks.vega.value[0], first.model.vol.values)
    np.testing.assert_allclose(greeks.vega.value[1], 0.4 * second.v0)
    np.testing.assert_allclose(greeks.rho.value, found.rate.values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asset", "smooth"),
    [
        (jq.BlackScholes(100, 0.05, 0.25), "likelihood"),
        (jq.LocalVol(100, 0.05, lambda t, s: 0.25), None),
        (jq.Heston(100, 0.05, 0.0625, 0, 0, 0, -0.5), "likelihood"),
    ],
)
def test_a_quanto_digitals_greeks_meet_the_closed_form(asset, smooth):
    def exact(spot, vol, correlation):
        return digital(spot, 100, 1, 0.02, vol, dividend=0.02 - 0.05 + correlation * 0.2 * vol)

    model = jq.Quanto(jq.Joint([asset]), 0.02, 0.2, 0.6)
    trade = jq.Script(lambda state, s, _: (state, 1.0 * (s.sum() > 100), False), [1.0])
    method = jq.SingleLevel(4096, steps=4, smooth=smooth)
    greeks = jq.greeks(model, trade, method, key=KEY, only=["delta", "vega", "model"])
    delta, vega, in_correlation = jax.grad(exact, (0, 1, 2))(100.0, 0.25, 0.6)
    assert_agrees(greeks.delta, delta, 2e-4, slack=1e-4)
    assert_agrees(greeks.vega, vega, 0.02, slack=5e-3)
    assert_agrees(greeks.model.correlation, in_correlation, 1e-3, slack=5e-4)


@pytest.mark.slow
def test_a_nested_model_goes_through_jit_vmap_and_grad_in_float32():
    call = jq.Asian(95, 1, fixings=4, underlying=jq.Basket([0.5, 0.5]))

    def value(spot):
        return price(nested(spot), call, jq.SingleLevel(256, steps=4)).value

    with jax.enable_x64(False):
        spots = jnp.array([92.0, 95.0, 98.0, -1.0])
        values, deltas = jax.jit(jax.vmap(jax.value_and_grad(value)))(spots)
    assert values.dtype == np.float32 and np.isnan(values[3])
    np.testing.assert_allclose(deltas[1], (values[2] - values[0]) / 6, rtol=0.05)


def test_traced_numbers_that_make_no_model_give_nan():
    def value(correlation, rate):
        model = jq.Joint([LOGNORMAL, jq.BlackScholes(90, rate, 0.2)], -0.5)
        call = jq.European(100, 1, underlying=jq.BestOf())
        return price(jq.HullWhite(model, 0.1, 0.01, correlation), call, plain(16)).value

    found = jax.jit(jax.vmap(value))(np.array([0.4, 0.6, 0.4]), np.array([RATE, RATE, 0.05]))
    assert np.isnan(found).tolist() == [False, True, True]


@pytest.mark.slow
def test_a_quanto_surface_is_fitted_at_home_and_moves_in_scenarios():
    model = pickle.loads(
        pickle.dumps(jq.Quanto(jq.LocalVol(100, 0.05, SURFACE), 0.01, 0.1, 0).calibrated())
    )
    found = jq.scenarios(model, jq.European(100, 1), key=KEY, atol=0.02, spot=[1], vol=[0, 0.02])
    values = european(100, 100, 1, 0.05, np.array([[0.22, 0.24]])) * math.exp(0.04)
    assert_agrees(found, values, 0.02, slack=0.02)


@pytest.mark.slow
def test_the_self_check_sees_a_users_missed_forward_inside_a_wrapper():
    class Drifting(jq.Model):
        def log_moves(self, noise):
            return 0 * noise.durations, 0.09 * noise.durations

    with pytest.warns(jq.ConvergenceWarning, match="Drifting misses its forward"):
        price(jq.Quanto(Drifting(100, RATE), 0.01, 0.1, 0.5), jq.European(100, 1))


def test_a_variance_may_not_share_the_normal_that_takes_the_quanto_drift():
    def diffusion(t, x, params):
        return jnp.sqrt(jnp.maximum(x[1], 0)) * jnp.array([[x[0], 0.0], [-0.3, 0.4]])

    own = jq.SDE([100.0, 0.04], RATE, lambda t, x, p: 0 * x, diffusion, prices=lambda x: x[0])
    with pytest.raises(ValueError, match="last ones move the prices and no variance"):
        price(jq.Quanto(own, RATE, 0.1, 0.3), jq.European(100, 1))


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


def test_a_stochastic_rate_makes_every_price_of_a_users_model_grow():
    class TwoInLogs(jq.MarkovModel):
        """Its prices stand still, so the rate alone moves them."""

        factors = 2

        def initial_state(self):
            return jnp.log(self.spot)

        def step(self, logs, t, dt, normals):
            return logs + 0 * normals

        def prices(self, logs, t):
            return jnp.exp(logs)

    model = jq.HullWhite(TwoInLogs([100.0, 5.0], 0.0), 0.1, 0.02)
    found = jq.paths(model, [2.0], plain(4, steps=16), key=KEY)
    discounted = (found.discounts[..., None] * found.prices).reshape(-1, 2)
    assert found.discounts.std() > 0.02
    np.testing.assert_allclose(discounted / np.array([100, 5]), 1, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "is_cut"),
    [
        (HESTON, True),
        (jq.Joint([HESTON, MERTON]), False),
        (jq.Joint([HESTON, SKEWED, NIG]), False),
        (jq.StochasticLocalVol(LOGNORMAL, 0.04, 1.5, 0.05, 0.3, -0.7), False),
    ],
    ids=["Heston", "one chain", "paths side by side", "StochasticLocalVol"],
)
def test_no_cut_shows_a_policy_prices_beside_a_stale_variance(model, is_cut):
    script = jq.Script(lambda state, s, _: (state, 1.0 * (s.sum() > 100), False), [0.5, 1.0])
    _, method = pose(*checked(model, jq.Cancellable(script, [0.5], 0.5)), jq.SingleLevel(16))
    assert bool(method.smooth) == is_cut


def test_joined_assets_keep_their_own_names():
    pd = pytest.importorskip("pandas")
    gold, oil = (jq.BlackScholes(pd.Series({name: 100.0}), 0.0, 0.0) for name in ("gold", "oil"))
    call = jq.European(50, 1, underlying=jq.Basket([1.0, 2.0]))
    result = jq.greeks(jq.Joint([gold, oil]), call, plain(4), key=KEY, only=["delta"])
    total = jq.book_total([(jq.Joint([gold, oil]), call)], [result], "delta").value
    assert total == {"gold": pytest.approx(1), "oil": pytest.approx(2)}
    with pytest.raises(ValueError, match="each named asset"):
        jq.book_total([(jq.Joint([gold, jq.BlackScholes(100, 0, 0)]), call)], [result], "delta")
    turned = jq.European(50, 1, underlying=jq.Basket(pd.Series({"oil": 2.0, "gold": 1.0})))
    with pytest.raises(ValueError, match="same order"):
        price(jq.Joint([gold, oil]), turned)


def test_each_spot_of_joined_models_gets_its_delta_for_every_strike():
    still = functools.partial(jq.BlackScholes, rate=0.0, vol=0.0)
    model = jq.Joint([still(100), jq.Discounted(jq.Joint([still(90)]), 0.0)])
    calls = jq.European([50, 150, 500], 1, underlying=jq.Basket([1.0, 2.0]))
    first, second = jq.greeks(model, calls, plain(4), key=KEY, only=["delta", "model"]).model.models
    np.testing.assert_allclose(first.spot.value, [1, 1, 0])
    np.testing.assert_allclose(second.model.models[0].spot.value, [2, 2, 0])

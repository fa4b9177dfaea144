"""Each model against an independent price."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxqmc as jq
from jaxqmc import Asian, BlackScholes, Curve, European, Heston, closed_form
from jaxqmc._math.numerics import reverting_span
from jaxqmc._timeline.grid import Calendar
from jaxqmc._timeline.path import Timeline
from jaxqmc.models.square_root import square_root_step
from tests.oracles import KEY, assert_agrees, fourier_call, heston_call, nig_call

CALL = European(100, 1)
NIG = jq.NIG(100, 0.04, alpha=15, beta=-5, delta=0.5, dividend=0.01)


def test_curves_act_through_their_integrals():
    model = BlackScholes(
        100, Curve([0.5, 2], [0.02, 0.06]), Curve([0.25, 0.5], [0.4, 0.2]), Curve([3], [0.01])
    )
    truth = closed_form.european(100, 100, 1, 0.04, np.sqrt(0.07), 0.01)
    assert_agrees(jq.price(model, CALL, jq.SingleLevel(16), key=KEY), truth, 1e-12)


@pytest.mark.slow
def test_a_correlation_of_ones_is_one_asset():
    model = BlackScholes([100, 100, 100], 0.04, 0.3, correlation=np.ones((3, 3)))
    basket = European(100, 1, underlying=jq.Basket([0.2, 0.3, 0.5]))
    truth = closed_form.european(100, 100, 1, 0.04, 0.3)
    assert_agrees(jq.price(model, basket, jq.SingleLevel(64), key=KEY), truth, 1e-9)


@pytest.mark.slow
def test_more_dimensions_than_the_sobol_table_has():
    model = BlackScholes(np.full(100, 100.0), 0.04, 0.3, correlation=0.3)
    certain = Asian(0, 1, 252, underlying=jq.Basket(np.full(100, 0.01)))
    truth = np.exp(-0.04) * np.mean(100 * np.exp(0.04 * np.arange(1, 253) / 252))
    assert_agrees(jq.price(model, certain, jq.SingleLevel(64), key=KEY), truth, 0.02)


@pytest.mark.parametrize("value", [0.0, 1e-4, 0.01, 0.04, 2.0])
def test_the_square_root_step_has_the_exact_mean_and_variance(value):
    speed, mean, vol, decay = 0.5, 0.04, 1.0, np.exp(-0.5 * 0.1)
    z = np.linspace(-9, 9, 20001)
    weights = np.diff(ndtr(np.append(z - 4.5e-4, np.inf)))
    after = square_root_step(value, speed, mean, vol, reverting_span(speed, 0.1), z).after
    expected = mean + (value - mean) * decay
    variance = vol**2 * (1 - decay) / speed * (value * decay + mean * (1 - decay) / 2)
    assert np.all(after >= 0)
    assert weights @ after == pytest.approx(expected, rel=2e-5)
    assert weights @ (after - expected) ** 2 == pytest.approx(variance, rel=2e-5)


@pytest.mark.slow
def test_heston_at_its_edges():
    method = jq.SingleLevel(2048, steps=32, smooth="preintegration")
    for v0, rho in [(0.04, -0.9), (0.0, -0.5), (0.04, -1.0), (0.04, 1.0)]:
        model = Heston(100, 0.03, v0=v0, kappa=1.5, theta=0.04, xi=0.6, rho=rho)
        truth = heston_call(model._with(rho=0.9999 * rho), 100, 1)
        assert_agrees(jq.price(model, CALL, method, key=KEY), truth, 0.03, slack=0.02)


@pytest.mark.optimised
@pytest.mark.slow
def test_hestons_bias_is_in_the_error_bar_when_the_feller_condition_fails():
    model = Heston(100, 0.04, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9)
    method = jq.Multilevel(refinement=8, steps=16, smooth="preintegration")
    estimate = jq.price(model, CALL, method, key=KEY, atol=0.01)
    low, high = estimate.interval(0.999)
    assert estimate.converged and 0 < estimate.bias < 0.01 and high - low < 0.08
    assert low < heston_call(model, 100, 1) < high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vol", "truth", "rounding"), [(0, 0.67960963, 0), (1e-10, 0.67960963, 0), (0.2, 0.67966, 2e-5)]
)
def test_the_cir_asian(vol, truth, rounding):
    model = jq.CIR(spot=5, rate=0.05, speed=0.15, mean=1, vol=vol)
    estimate = jq.price(model, Asian(4, 1, "continuous"), key=KEY, atol=2e-5)
    assert_agrees(estimate, truth, 2e-5, slack=rounding + 1e-7)


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_cir_stays_finite_when_the_feller_condition_fails(scheme):
    model = jq.CIR(spot=0.04, rate=0, speed=0.5, mean=0.04, vol=0.4)
    method = jq.SingleLevel(4096, steps=128, scheme=scheme, transform=jq.Forward(), smooth=False)
    assert_agrees(jq.price(model, European(0, 1), method, key=KEY), 0.04, 3e-4, slack=5e-4)


@pytest.mark.slow
def test_nig_agrees_with_its_fourier_price_at_one_step():
    for strike in (80, 100, 120):
        estimate = jq.price(NIG, European(strike, 1), key=KEY, atol=2e-3)
        assert abs(estimate.value - nig_call(NIG, strike, 1)) <= 1e-4 * NIG.spot


@pytest.mark.optimised
@pytest.mark.slow
def test_nig_agrees_with_its_fourier_price_at_daily_steps():
    truth = nig_call(NIG, 100, 1)
    assert_agrees(jq.price(NIG, CALL, jq.SingleLevel(2**14, steps=252), key=KEY), truth, 0.03)

    # Sampling is too noisy to show 1e-4 of the spot, so one simulated day is also convolved.
    z = np.linspace(-7, 7, 20001)
    grid = Calendar((), 1.0, 1, 1).grid(with_lengths=True)
    day = Timeline(grid, jax.numpy.asarray(grid.times(1 / 252)))
    day = Timeline(grid, day.times, prepared=NIG.prepared(day))
    moves = jax.jit(jax.vmap(lambda x: NIG.simulate(day, x[None, None], "exact").log_prices[1, 0]))(
        z
    )
    moves, weights = np.asarray(moves) - 0.03 / 252, np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()

    def characteristic(u):
        return (weights @ np.exp(1j * u * moves)) ** 252

    convolved = fourier_call(characteristic, 100 * np.exp(0.03), 100, np.exp(-0.04))
    assert abs(convolved - truth) <= 1e-4 * NIG.spot


@pytest.mark.slow
def test_antithetic_levels_make_up_for_the_levy_areas():
    """Clark and Cameron's example, in which E cos(x_2) is (cosh T)^(-1/2)."""
    model = jq.SDE([0, 0], 0, lambda t, x, _: 0.0, lambda t, x, _: jnp.array([1, x[0]]))
    payoff = jq.Payoff(lambda states: jnp.cos(states[-1, 1]), 1, 1)

    def run(antithetic):
        options = {"points": jq.PseudoRandom(), "transform": jq.Forward()}
        method = jq.Multilevel((8192, 1024), steps=64, antithetic=antithetic, **options)
        return jq.price(model, payoff, method, key=KEY)

    paired = run(None)
    assert_agrees(paired, np.cosh(1) ** -0.5, 2e-3)
    assert paired.levels[1].stderr < run(False).levels[1].stderr / 5


@pytest.mark.slow
def test_a_nan_from_the_users_model_is_reported():
    model = jq.SDE(1, 0, lambda t, x, _: 0.0, lambda t, x, _: 2 * jnp.sqrt(x))
    method = jq.SingleLevel(steps=4, scheme="euler", transform=jq.Forward())
    with pytest.warns(jq.ConvergenceWarning, match="NaN"):
        estimate = jq.price(model, European(1, 1), method, key=jax.random.PRNGKey(0), atol=1e-3)
    assert np.isnan(estimate.value) and not estimate.converged

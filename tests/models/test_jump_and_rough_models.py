"""Merton, Bates, variance gamma, rough Bergomi, and a user's own model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxqmc as jq
from examples.kou import Kou
from jaxqmc import closed_form
from jaxqmc.models.quantiles import from_normal, gamma_table
from jaxqmc.models.volterra import volterra
from tests.oracles import KEY, assert_agrees, assert_same_mean, fourier_call

MERTON = jq.Merton(100, 0.05, 0.12, 0.4, -0.12, 0.18, dividend=0.01)
ROUGH = jq.RoughBergomi(1, 0, 0.235**2, hurst=0.07, eta=1.9, rho=-0.9)


def cumulant(model, p):
    if isinstance(model, jq.VarianceGamma):
        return -np.log(1 - model.nu * p * (model.theta + model.vol**2 * p / 2)) / model.nu
    if isinstance(model, Kou):
        up, down = model.eta_up / (model.eta_up - p), model.eta_down / (model.eta_down + p)
        jump = model.p_up * up + (1 - model.p_up) * down
    else:
        jump = np.exp(p * model.jump_mean + (p * model.jump_vol) ** 2 / 2)
    return (model.vol * p) ** 2 / 2 + model.intensity * (jump - 1)


def levy_call(model, strike=100, maturity=1):
    def characteristic(u):
        return np.exp(maturity * (cumulant(model, 1j * u) - 1j * u * cumulant(model, 1)))

    forward = model.spot * np.exp((model.rate - model.dividend) * maturity)
    return fourier_call(characteristic, forward, strike, np.exp(-model.rate * maturity))


LEVY = {
    "Merton": MERTON,
    "many jumps": MERTON._with(intensity=900.0, jump_mean=-0.002, jump_vol=0.005),
    "VarianceGamma": jq.VarianceGamma(100, 0.05, 0.2, 0.25, -0.15, 0.01),
    "Kou": Kou(100, 0.05, 0.15, 3, 0.2, 25, 10, 0.01),
}


@pytest.mark.parametrize(
    "name", ["Merton", *(pytest.param(x, marks=pytest.mark.slow) for x in list(LEVY)[1:])]
)
def test_a_levy_call_meets_its_fourier_price_on_uneven_steps(name):
    """The plain payoff, since the default's control would hide a fault in the sampling."""
    option, method = (
        jq.Asian(100, 1, [0.01, 0.3, 1], weights=[0, 0, 1]),
        jq.SingleLevel(2048, smooth=False),
    )
    assert_agrees(jq.price(LEVY[name], option, method, key=KEY), levy_call(LEVY[name]), 0.025)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Merton", "VarianceGamma", "Kou"])
def test_every_number_of_a_levy_model_has_its_greek(name):
    model = LEVY[name]
    risk = jq.greeks(model, jq.European(100, 1), jq.SingleLevel(4096), key=KEY)
    for field, value in vars(model).items():
        up, down = (levy_call(model._with(**{field: value + h})) for h in (1e-4, -1e-4))
        slope = (up - down) / 2e-4
        assert_agrees(getattr(risk.model, field), slope, 0.02 * abs(slope), slack=1e-4)
    assert_agrees(
        risk.decay,
        (levy_call(model, 100, 0.999) - levy_call(model, 100, 1.001)) / 2e-3,
        0.05,
        slack=1e-4,
    )
    prices = [levy_call(model._with(spot=100 + h)) for h in (-0.1, 0, 0.1)]
    assert_agrees(risk.gamma, np.diff(prices, 2)[0] / 0.01, 2e-4, slack=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "contract", "value"),
    [
        # By backward convolution, and by Fourier time stepping.
        (
            jq.Merton(100, 0.0367, 0.126349, 0.174814, -0.390078, 0.338796),
            jq.Asian(90, 1, np.arange(13) / 12),
            12.71067,
        ),
        (
            Kou(100, 0.0367, 0.120381, 0.330966, 0.20761, 9.65997, 3.13868),
            jq.Asian(100, 1, np.arange(13) / 12),
            5.017169,
        ),
        (
            Kou(100, 0.05, 0.1, 3, 0.3, 40, 12, 0.02),
            jq.Barrier(jq.European(100, 1), 120, "up-out", 12),
            2.921686,
        ),
        # Fang and Oosterlee (2008), Table 7.
        (jq.VarianceGamma(100, 0.1, 0.12, 0.2, -0.14), jq.European(90, 0.1), 10.993703187),
        # By Lewis's integral.
        (
            jq.Bates(100, 0.03, 0.04, 2, 0.04, 0.25, -0.5, 0.2, -0.58, 0.4, 0.05),
            jq.European(100, 0.5),
            6.711164096,
        ),
    ],
    ids=["Merton Asian", "Kou Asian", "Kou barrier", "VarianceGamma", "Bates"],
)
def test_known_prices_are_met_on_defaults(model, contract, value):
    assert_agrees(jq.price(model, contract, key=KEY), value, 0.01, slack=2e-5)


@pytest.mark.slow
def test_a_jump_too_rare_to_be_drawn_still_shows_in_the_error_bar():
    model = MERTON._with(intensity=2e-6, jump_mean=-1.0)
    option = jq.Digital(60, 1, kind="put")
    estimate = jq.price(model, option, jq.SingleLevel(1024), key=KEY)
    exact = np.exp(-0.05) * 2e-6 + closed_form.digital(100, 60, 1, 0.05, 0.12, 0.01, kind="put")
    assert_agrees(estimate, exact, 1e-4)


@pytest.mark.slow
def test_greeks_that_cannot_be_sampled_are_nan():
    class Careless(jq.Model):
        level: float
        intensity: float
        scale: float

        def log_moves(self, noise):
            jumps = noise.jumps(self.intensity, lambda u: self.scale * (u - 0.5))
            return jumps, jnp.where(noise.normals() > self.level, 0.09, 0.04) * noise.durations

    risk = jq.greeks(
        Careless(100, 0, 0.3, 0, 0.1),
        jq.European(100, 1),
        jq.SingleLevel(64),
        key=KEY,
        only=["model", "vega"],
    )
    unknown = {name for name, each in vars(risk.model).items() if np.isnan(each.value)}
    assert unknown == {"level", "intensity", "scale"} and "no field named vol" in str(risk.vega)


@pytest.mark.slow
def test_a_pure_jump_digital_has_no_silent_delta_of_0():
    model, method = jq.VarianceGamma(100, 0, 0, 0.25, -0.15), jq.SingleLevel(64)
    risk = jq.greeks(model, jq.Digital(100, 1), method, key=KEY, only=["delta"])
    assert np.isnan(risk.delta.value) and "a vol of 0" in str(risk.delta)


@pytest.mark.parametrize("shape", [1e-4, 0.02, 1, 100, 1e4])
def test_gamma_quantiles(shape):
    z = np.linspace(-4, 6, 101)
    exact = stats.gamma.isf(stats.norm.sf(z), shape)
    np.testing.assert_allclose(np.exp(from_normal(gamma_table(shape), z)), exact, 1e-5, 1e-11)


@pytest.mark.parametrize("hurst", [0.02, 0.2, 0.5])
def test_the_rough_driver_is_the_dense_convolution(hurst):
    lengths = np.random.default_rng(0).uniform(0.1, 1, 150)
    times = np.append(0, np.cumsum(lengths)) / 40
    areas = np.subtract.outer(times[:-1], times).clip(0) ** (hurst + 0.5) / (hurst + 0.5)
    dense = -np.diff(areas) * np.sqrt(2 * hurst / np.diff(times))
    rows, variances = jax.jit(jax.vmap(volterra, (None, None, 0)))(hurst, times, np.eye(150))
    np.testing.assert_allclose(rows.T, dense, rtol=1e-3, atol=1e-12)
    np.testing.assert_allclose(variances[0], np.sum(rows**2, axis=0), rtol=1e-9)


@pytest.mark.optimised
@pytest.mark.slow
def test_rough_bergomi_meets_its_figures_at_their_steps():
    """By the exact covariance; and the vol of McCrickerd and Pakkanen (2018), Table 2."""
    method = jq.SingleLevel(1024, steps=500)
    assert_agrees(jq.price(ROUGH, jq.European(1, 1), method, key=KEY), 0.078951, 1e-4, slack=1.7e-4)
    price = jq.price(ROUGH, jq.European(0.83635677, 0.25, kind="put"), method, key=KEY)
    low, high = closed_form.european(1, 0.83635677, 0.25, 0, np.array([0.2946, 0.2976]), kind="put")
    assert_agrees(price, (low + high) / 2, 5e-5, slack=(high - low) / 2)


@pytest.mark.slow
def test_the_timer_control_changes_no_mean():
    option = jq.European(0.9, 1, kind="put")
    timer, plain = (
        jq.price(ROUGH, option, jq.SingleLevel(4096, steps=8, smooth=smooth), key=KEY)
        for smooth in ("timer", False)
    )
    assert_same_mean(timer, plain, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "steps", "least_decay"),
    [
        (MERTON, None, 1),
        (LEVY["VarianceGamma"], None, 0.8),
        (jq.Bates(100, 0.03, 0.04, 2, 0.04, 0.25, -0.5, 0.5, -0.1, 0.1), 16, 0.8),
        (ROUGH._with(spot=100.0, hurst=0.3), 16, 0.3),
        (jq.LocalVol(100, 0.03, lambda t, s: 0.2 + 0.1 * jnp.tanh(2 - s / 50)), 16, 1.5),
    ],
    ids=["Merton", "VarianceGamma", "Bates", "RoughBergomi", "LocalVol"],
)
def test_levels_telescope_and_draw_together(model, steps, least_decay):
    smooth = "preintegration" if steps is None else False
    method = jq.Multilevel(steps=steps, smooth=smooth, antithetic=False, transform=jq.Forward())
    option = jq.Asian(100, 1, 16)
    report = jq.convergence.report(model, option, method, key=KEY, levels=3, samples=256, atols=())
    assert report.consistent and report.beta > least_decay, report


class Shapeless(jq.Model):
    def log_moves(self, noise):
        return 0.0, 0.04


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jq.Merton(100, 0, 0.2, -1, 0, 0.1), "intensity=-1"),
        (lambda: jq.VarianceGamma(100, 0, 0.2, 2, 0.5), "theta=0.5.*no mean"),
        (lambda: jq.RoughBergomi(100, 0, 0.04, 0.7, 1, 0), "hurst=0.7"),
        (lambda: jq.price(MERTON, jq.Lookback(100, 1), key=KEY), "not supported.*jump"),
        (lambda: jq.price(MERTON._with(vol=np.ones(2)), jq.European(1, 1), key=KEY), "vol=.*vmap"),
        (lambda: jq.price(Shapeless(100, 0), jq.European(1, 1), key=KEY), "log_moves=.*shapes"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()

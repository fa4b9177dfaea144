"""`paths`, against the laws that the models are known to have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqmc as jq

KEY, DATES = jax.random.key(0), np.array([0, 0.3, 0.3, 1.0])
METHOD = jq.SingleLevel(1024, steps=8)


def assert_mean(values, truth, most_error, slack=1e-12):
    means = np.mean(values, axis=1)
    error = means.std(axis=0, ddof=1) / len(means) ** 0.5
    assert np.all(error < most_error)
    assert np.all(abs(means.mean(axis=0) - truth) < 4.5 * error + slack)


class RandomRate(jq.MarkovModel):
    """A stock with no noise of its own, which grows at a rate that is a Brownian motion."""

    vol: float

    def initial_state(self):
        return {"rate": self.rate, "integral": 0.0}

    def step(self, state, t, dt, normals):
        rate = state["rate"] + self.vol * dt**0.5 * normals[0]
        return {"rate": rate, "integral": state["integral"] + dt * (state["rate"] + rate) / 2}

    def prices(self, state, t):
        return self.spot * jnp.exp(state["integral"])

    def log_discount(self, state, t):
        return -state["integral"]


def test_several_assets_have_their_forwards_and_covariance():
    model = jq.BlackScholes([100, 50], 0.03, [0.2, 0.3], dividend=0.01, correlation=0.6)
    found = jq.paths(model, DATES, jq.SingleLevel(1000, replicates=8), key=KEY)
    assert found.prices.shape == (8, 1000, 4, 2) and found.state is None
    assert_allclose(found.times, DATES)
    assert_allclose(found.discounts, np.broadcast_to(np.exp(-0.03 * DATES), (8, 1000, 4)))
    assert_mean(found.prices, np.exp(0.02 * DATES)[:, None] * [100, 50], 0.02)
    moves = np.log(found.prices / np.array([100, 50])) - np.outer(DATES, [0, -0.025])
    assert_mean(moves.prod(axis=-1), 0.6 * 0.2 * 0.3 * DATES, 3e-4)


def test_the_paths_are_those_that_price_averages():
    model, method = jq.BlackScholes(100, 0.03, 0.2), jq.SingleLevel(64, transform=jq.PCA())
    found = jq.paths(model, [0.2, 1], method, key=KEY)
    payoff = jq.Payoff(lambda prices: prices.prod(), 1, [0.2, 1])
    direct = jq.price(model, payoff, method, key=KEY).value
    assert_allclose(jnp.mean(found.discounts[..., -1] * found.prices.prod(axis=-1)), direct)


def test_heston_shows_its_variance():
    model = jq.Heston(100, 0.03, v0=0.09, kappa=2, theta=0.04, xi=0.5, rho=-0.7)
    found = jq.paths(model, DATES, METHOD, key=KEY)
    assert_mean(found.state, 0.04 + 0.05 * np.exp(-2 * DATES), 3e-4)
    assert_mean(found.discounts * found.prices, 100, 0.05, slack=0.02)


def test_a_users_state_and_discounts_keep_their_form():
    found = jq.paths(RandomRate(100, 0.03, vol=0.1), DATES, METHOD, key=KEY)
    assert found.state["rate"].shape == found.prices.shape == (16, 1024, 4)
    assert_allclose(found.discounts * found.prices, 100)
    bonds = np.exp(-0.03 * DATES + 0.1**2 * DATES**3 / 6)
    assert_mean(found.discounts, bonds, 1e-5, slack=1e-5)


@pytest.mark.slow
def test_paths_are_differentiable_under_jit_with_traced_dates():
    def call(vol, dates):
        model = jq.SDE(100, 0.0, lambda t, x, _: 0.0, lambda t, x, p: p["vol"] * x, {"vol": vol})
        found = jq.paths(model, dates, METHOD, key=KEY)
        return jnp.maximum(found.state[..., -1] - 100, 0).mean()

    vega = jax.grad(jq.closed_form.european, 4)(100.0, 100, 1, 0.0, 0.2)
    assert_allclose(jax.jit(jax.grad(call))(0.2, DATES), vega, rtol=0.01)
    model = jq.BlackScholes(100, 0.0, 0.2)
    unsorted = jax.jit(lambda dates: jq.paths(model, dates, METHOD, key=KEY))(DATES[::-1])
    assert np.isnan(unsorted.prices).all()


@pytest.mark.slow
def test_a_jumps_chance_has_no_pathwise_derivative():
    def mean(model):
        return jq.paths(model, [1.0], jq.SingleLevel(256), key=KEY).prices.mean()

    gradient = jax.grad(mean)(jq.Merton(100, 0.0, 0.2, 1.0, -0.1, 0.1))
    assert np.isnan(gradient.intensity)
    assert_allclose(gradient.spot, 1, atol=0.005)


@pytest.mark.parametrize(
    ("dates", "method", "message"),
    [
        ([1, 0.5], METHOD, "dates=.*increasing"),
        (1.0, METHOD, "dates=.*list the dates"),
        ([1], jq.SingleLevel(), "method="),
        ([1], jq.Multilevel((4, 4)), "method="),
        ([1], jq.SingleLevel(2**30), "samples=.*use fewer"),
    ],
)
def test_bad_arguments_are_named(dates, method, message):
    with pytest.raises(ValueError, match=message):
        jq.paths(jq.BlackScholes(100, 0.03, 0.2), dates, method, key=KEY)

"""Fitted transforms, against NumPy simulations and directions that are known in advance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqmc as jq
from jaxqmc.fitting import Choice, FirstColumns, function_target
from jaxqmc.fitting.pilot import regression_vectors
from jaxqmc.transforms import Target

KEY = jax.random.key(0)
RATE, VOL, STEPS = 0.04, 0.3, 32
MODEL = jq.BlackScholes(100, RATE, VOL)
A, B = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 2)))[0].T


def fitted_matrix(transform, target):
    u = np.asarray(jax.jit(lambda: transform.fit(target).matrix(target.dim))())
    assert_allclose(u.T @ u, np.eye(target.dim), atol=1e-12)
    return u


@pytest.fixture(scope="module")
def paths():
    """Normals, and the log returns since today that they drive."""
    x = np.random.default_rng(1).normal(size=(100_000, STEPS))
    steps = (RATE - VOL**2 / 2) / STEPS + VOL * x / STEPS**0.5
    return x, np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)])


def assert_is_regression_vector(vector, x, h):
    terms = x * (h - h.mean())[:, None]
    simulated, error = terms.mean(axis=0), terms.std(axis=0) / len(x) ** 0.5
    assert np.all(abs(vector - simulated) < 4.5 * error)
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(simulated)


def closed_form(contract, model=MODEL, steps=STEPS):
    return np.asarray(jq.target_of(model, contract, jq.SingleLevel(steps=steps)).vectors)


def test_weighted_asian_vector(paths):
    x, logs = paths
    weights = np.cos(np.arange(STEPS) / 5)
    (vector,) = closed_form(jq.Asian(100, 1, STEPS, weights=weights))
    assert_is_regression_vector(vector, x, 100 * np.exp(logs[:, 1:]) @ weights)


def test_basket_vector(paths):
    spot, vol, weights = np.array([[100, 80], [0.3, 0.15], [0.7, -0.4]])
    model = jq.BlackScholes(spot, RATE, vol, correlation=0.6)
    (vector,) = closed_form(jq.Asian(30, 1, 16, underlying=jq.Basket(weights)), model, 16)
    shocks = paths[0].reshape(-1, 16, 2) @ np.linalg.cholesky([[1, 0.6], [0.6, 1]]).T
    prices = spot * np.exp(np.cumsum((RATE - vol**2 / 2) / 16 + vol * shocks / 4, axis=1))
    assert_is_regression_vector(vector, paths[0], prices.mean(axis=1) @ weights)


@pytest.mark.parametrize(("knock", "level", "side"), [("up-in", 125, 1), ("down-out", 85, -1)])
def test_barrier_vectors(paths, knock, level, side):
    x, logs = paths
    hit, margin = closed_form(jq.Barrier(jq.European(100, 1), level, knock))
    room = np.maximum(side * (np.log(level / 100) - logs), 0)
    stays = -np.expm1(-2 * room[:, :-1] * room[:, 1:] * STEPS / VOL**2)
    assert_is_regression_vector(hit, x, 1 - stays.prod(axis=1))
    assert_is_regression_vector(margin, x, 100 * np.exp(logs[:, -1]))


@pytest.mark.parametrize(
    ("strike", "kind", "side"), [(110, "call", 1), (95, "put", -1), (None, "call", -1)]
)
def test_lookback_vector(paths, strike, kind, side):
    x, logs = paths
    (vector,) = closed_form(jq.Lookback(strike, 1, kind=kind))
    spread = 2 * VOL**2 / STEPS * np.random.default_rng(2).exponential(size=x.shape)
    peaks = (side * (logs[:, 1:] + logs[:, :-1]) + np.sqrt(np.diff(logs) ** 2 + spread)) / 2
    extreme = 100 * np.exp(side * peaks.max(axis=1))
    against = 100 * np.exp(logs[:, -1]) if strike is None else strike
    assert_is_regression_vector(vector, x, np.maximum(side * (extreme - against), 0))


def test_level_correction_has_the_vectors_of_both_paths(paths):
    x, logs = paths
    method = jq.Multilevel((8, 8), steps=16)
    fine, coarse = jq.target_of(MODEL, jq.European(100, 1), method, level=1).vectors
    assert_is_regression_vector(fine, x, 100 * np.exp(logs[:, -1]))
    assert_is_regression_vector(coarse, x, 100 * np.exp(logs[:, -1]))


def test_autodiff_gives_one_column_for_each_feature():
    target = function_target(lambda x: (jnp.exp(A @ x), 2 * A @ x, jnp.sinh((B + A) @ x)), 12, KEY)
    assert_allclose(fitted_matrix(jq.Regression(), target)[:, :2].T, [A, B], atol=1e-12)


def test_a_jump_is_sampled():
    direction = np.linspace(2, 0, 12) / np.linalg.norm(np.linspace(2, 0, 12))
    target = function_target(lambda x: direction @ x > 0.5, 12, KEY)
    (vector,) = jax.jit(lambda: regression_vectors(target, 2048))()
    density = np.exp(-(0.5**2) / 2) / np.sqrt(2 * np.pi)
    assert np.linalg.norm(vector - density * direction) < 0.1 * density


def test_lt_follows_the_gradients_and_ends_when_they_add_nothing():
    def gradient(x):
        return np.exp(A @ x) * A + 2 * np.exp(2 * B @ x) * B

    target = function_target(lambda x: jnp.exp(A @ x) + jnp.exp(2 * B @ x), 12)
    first = gradient(np.zeros(12)) / np.linalg.norm(gradient(np.zeros(12)))
    second = gradient(first) - first * (first @ gradient(first))
    expected = [first, second / np.linalg.norm(second)]
    assert_allclose(fitted_matrix(jq.LT(), target)[:, :2].T, expected, atol=1e-12)


@pytest.mark.parametrize("pilot", [8, 256])
def test_active_subspace_finds_what_regression_cannot(pilot):
    target = function_target(lambda x: 30 * (A @ x) ** 2 + (B @ x) ** 2, 12, KEY)
    u = fitted_matrix(jq.ActiveSubspace(pilot=pilot), target)
    assert_allclose(u[:, :2] @ u[:, :2].T, np.outer(A, A) + np.outer(B, B), atol=1e-9)
    assert abs(u[:, 0] @ A) > 0.999


def test_active_subspace_of_a_digital_starts_with_its_regression_vector():
    method = jq.SingleLevel(steps=8, smooth=False)
    option = jq.Barrier(jq.European(0, 1), 110, "up-in", monitoring=[0.5])
    u = fitted_matrix(jq.ActiveSubspace(), jq.target_of(MODEL, option, method, key=KEY))
    assert np.linalg.norm(u[:, :2].T @ np.ones(8)) ** 2 > 0.999 * 8


def test_components_and_first_columns_are_those_of_pca():
    times = np.arange(1.0, 13)
    paths = np.linalg.eigh(np.minimum.outer(times, times))[1][:, :-4:-1]
    increments = np.diff(paths, axis=0, prepend=0)
    increments /= np.linalg.norm(increments, axis=0)
    target = Target(tuple(times), vectors=np.zeros((1, 12)))
    for transform in jq.Regression(components=3), FirstColumns(jq.PCA(), 3):
        assert_allclose(
            abs(fitted_matrix(transform, target)[:, :3].T @ increments), np.eye(3), atol=1e-12
        )


def test_choice_keeps_the_identity_for_a_sum_over_coordinates():
    target = function_target(lambda x: jnp.sum(jnp.maximum(x, 0)), 12, KEY)
    assert_allclose(fitted_matrix(Choice([jq.Regression(), jq.Forward()]), target), np.eye(12))


def test_a_function_without_reverse_mode_is_still_fitted():
    def looped(x):
        return jax.lax.while_loop(lambda y: y < 0, lambda y: y + 1, A @ x)

    fitted_matrix(jq.Regression(), function_target(looped, 12, KEY))


@pytest.mark.slow
def test_a_users_own_asian_is_nearly_as_good_as_the_closed_form():
    def by_hand(x):
        prices = 100 * jnp.exp(jnp.cumsum((RATE - VOL**2 / 2) / 64 + VOL * x / 8))
        return np.exp(-RATE) * jnp.maximum(prices.mean() - 100, 0)

    sizes = {"samples": 512, "replicates": 256}
    plain = jq.SingleLevel(**sizes, smooth=False, transform=jq.Regression())
    payoff = jq.Payoff(lambda prices: jnp.maximum(prices.mean() - 100, 0), 1, 64)
    closed = jq.price(MODEL, jq.Asian(100, 1, 64), plain, key=KEY)
    for own in (
        jq.price(MODEL, payoff, plain, key=KEY),
        jq.integrate(by_hand, 64, jq.SingleLevel(**sizes), key=KEY),
    ):
        assert own.stderr**2 < 2 * closed.stderr**2
        assert abs(own.value - 7.8258749) < 4 * own.stderr < 0.01  # By backward recursion.


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jq.Regression().matrix(4), TypeError, "no matrix yet"),
        (lambda: jq.Regression(pilot=1), ValueError, "pilot=1"),
        (lambda: jq.LT(columns=0), ValueError, "columns=0"),
        (lambda: jq.ActiveSubspace(components=-1), ValueError, "components=-1"),
        (lambda: jq.Regression().fit(function_target(jnp.sum, 4)), ValueError, "key=None"),
        (lambda: jq.LT().fit(Target((1, 2))), ValueError, "fitted to an integrand"),
        (lambda: Choice([]), ValueError, "candidates="),
        (lambda: function_target(3, 4), ValueError, "f=3"),
        (lambda: jq.target_of(MODEL, jq.European(100, 1), level=1), ValueError, "level=1"),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()

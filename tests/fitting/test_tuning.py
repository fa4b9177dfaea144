"""Trainable transforms, the objectives and the tuner, on integrands whose best map is known."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxqmc as jq
from jaxqmc.fitting import (
    function_target,
    interaction,
    log_variance,
    trainable_butterfly,
    trainable_reflections,
    trainable_rotation,
    tune,
    unexplained_variance,
    weighted_dimension,
)
from jaxqmc.transforms import Butterfly, Dense, Householder, PerLevel, Permutation
from tests.release import make

KEY = jax.random.key(0)
MODEL = jq.BlackScholes(100, 0.04, 0.3)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
A = TURN[:, 0]
RIDGE = function_target(lambda x: jnp.exp(A @ x / 2), 6)
# Bounded, so that its variance comes from the direction and not from the tails.
WAVE = function_target(lambda x: jnp.cos(2 * A @ x), 6)
TRAINABLES = [trainable_reflections, trainable_rotation, trainable_butterfly]


@jax.jit(static_argnums=1)
def matrix(transform, n):
    return transform.matrix(n)


def over_keys(function, count):
    values = jax.jit(jax.vmap(function))(jax.random.split(KEY, count))
    return values.mean(axis=0), values.std(axis=0, ddof=1) / count**0.5


@pytest.mark.parametrize("n", [1, 7, 16])
def test_butterfly_is_a_product_of_plane_rotations(n):
    bits = max((n - 1).bit_length(), 1)
    angles = np.random.default_rng(n).normal(size=(bits + 1, n // 2))
    expected = np.eye(n)
    for stage, row in enumerate(angles):
        stride = 2 ** (stage % bits)
        for i, angle in zip([i for i in range(n) if not i & stride], row, strict=False):
            if i + stride < n:
                rotation = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
                expected[[i, i + stride]] = rotation @ expected[[i, i + stride]]
    butterfly = Butterfly(angles, Permutation(range(n - 1, -1, -1)))
    both = jax.jit(lambda u, x: (u(x), u.transpose(x).T))(butterfly, np.eye(n))
    assert_allclose(both, [expected[::-1]] * 2, atol=1e-12)


@pytest.mark.parametrize("trainable", TRAINABLES)
def test_trainables_begin_at_their_start_and_no_update_spoils_them(trainable):
    start = jq.Regression(Dense(TURN[::-1]))
    transform = trainable(RIDGE, start, key=KEY)
    expected = jax.jit(lambda: start.fit(function_target(lambda x: A @ x, 6, KEY)).matrix(6))()
    assert_allclose(abs(matrix(transform, 6).T @ expected), np.eye(6), atol=1e-12)

    noise = np.random.default_rng(1)
    moved = jax.tree.map(lambda leaf: leaf + noise.normal(size=np.shape(leaf)), transform)
    u, *others = jax.jit(
        lambda u, x: (u(x), u.transpose(x).T, u.apply_to_rows(x).T, u.fit(RIDGE)(x))
    )(moved, np.eye(6))
    assert_allclose(u.T @ u, np.eye(6), atol=1e-12)
    assert_allclose(others, [u] * 3, atol=1e-12)

    leaves, structure = jax.tree.flatten(moved)
    for copy in pickle.loads(pickle.dumps(moved)), structure.unflatten(map(np.asarray, leaves)):
        assert jax.tree.structure(copy) == structure
        assert_allclose(matrix(copy, 6), u, atol=1e-14)


def test_weighted_dimension_of_a_ridge_and_its_gradient():
    def exact(transform):
        return (1 + np.log(np.arange(1, 7))) @ transform.transpose(A) ** 2

    transform = Householder(TURN[:2] + 1)
    measured = jax.jit(jax.value_and_grad(lambda u: weighted_dimension(u, RIDGE, KEY)))(transform)
    expected = jax.jit(jax.value_and_grad(exact))(transform)
    assert_allclose(measured[0], expected[0], rtol=1e-12)
    assert_allclose(measured[1].vectors, expected[1].vectors, atol=1e-12)


def test_log_variance_is_that_of_a_stratified_average():
    # In one dimension, N scrambled points have the variance 1 / (12 N^3) on f(u) = u.
    target = function_target(lambda x: jax.scipy.stats.norm.cdf(A @ x), 6)
    mean, error = over_keys(
        lambda key: jnp.exp(log_variance(Dense(TURN), target, key, samples=8)) * 12 * 8**3, 256
    )
    assert abs(mean - 1) < 4 * error < 0.2


def test_unexplained_variance_and_its_gradient_across_a_jump():
    # For the step at c: E[f X] = phi(c) A and E[f (XX' - I)] = c phi(c) A A'.
    def exact(transform):
        share = 0.8 ** np.arange(6) @ transform.transpose(A) ** 2
        chance, density = jax.scipy.stats.norm.sf(0.7), jax.scipy.stats.norm.pdf(0.7)
        return 1 - density**2 * (share + 0.7**2 * share**2 / 2) / (chance * (1 - chance))

    def flat(loss):
        value, slopes = jax.value_and_grad(loss)(Householder([A + np.eye(6)[0] + TURN[:, 1] / 2]))
        return jnp.append(value, slopes.vectors)

    step = function_target(lambda x: A @ x > 0.7, 6)
    mean, error = over_keys(
        lambda key: flat(lambda u: unexplained_variance(u, step, key, samples=2048)), 32
    )
    expected = jax.jit(lambda: flat(exact))()
    assert np.all(abs(mean - expected) < 4 * error)
    assert error.max() < 0.03 * abs(expected[1:]).max()


def test_a_target_keeps_the_normals_that_no_transform_turns():
    # With one step, all but the last price of a lookback comes from the bridge's own normal.
    option, method = jq.Lookback(100, 1), jq.SingleLevel(smooth=False)
    integrand = jq.target_of(MODEL, option, method).integrand
    means = jax.jit(lambda keys: integrand.replicate_means(jq.Forward(), keys, 1024))(
        jax.random.split(KEY, 16)
    )
    z = np.random.default_rng(0).normal(-0.005, 0.3, 10**6)
    peaks = (z + np.sqrt(z**2 + 0.18 * np.random.default_rng(1).exponential(size=10**6))) / 2
    payoffs = np.exp(-0.04) * 100 * np.expm1(peaks)
    error = np.hypot(means.std(ddof=1) / 4, payoffs.std() / 1000)
    assert abs(means.mean() - payoffs.mean()) < 4 * error < 0.15


@pytest.mark.slow
@pytest.mark.optimised
def test_tuning_finds_the_axes_of_a_sum_that_the_active_subspace_cannot_tell_apart():
    target = function_target(lambda x: abs(x @ TURN[:, :4]).sum(), 6)
    angles = np.pad(np.triu(np.full((4, 4), 0.25), 1), (0, 2))
    mixed = TURN @ expm(angles - angles.T)
    tuning = tune(target, mixed, key=KEY, progress=False)
    assert tuning.helped
    assert tuning.gain.value > 10
    assert tuning.losses[-20:].mean() < tuning.losses[:20].mean()
    assert np.all(abs(TURN.T[:4] @ matrix(tuning.transform, 6)).max(axis=1) > 0.99)
    assert "Tuned in 300 steps" in str(pickle.loads(pickle.dumps(tuning)))


def test_a_search_that_harms_returns_its_start_and_says_so(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)

    def harmful(transform, target, key):
        return jnp.sum(transform.transpose(A) ** 4)  # Least when every coordinate matters alike.

    start = Householder([A + np.eye(6)[0] + 0.01])
    tuning = tune(WAVE, start, key=KEY, objective=harmful, optimizer=optax.adam(0.1), steps=30)
    assert not tuning.helped
    assert tuning.gain.value < 0.5
    assert_allclose(tuning.transform.vectors, start.vectors)
    shown = capsys.readouterr().err
    assert "tuning" in shown
    assert "did not help" in shown


def test_per_level_picks_by_dimension():
    levels = PerLevel({6: TURN})
    assert_allclose(levels.fit(RIDGE).entries, TURN)
    with pytest.raises(ValueError, match=r"dimension=4.*lists \[6\]"):
        levels.fit(function_target(jnp.sum, 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tune(jnp.sum, key=KEY), "target=.*function_target"),
        (lambda: tune([], key=KEY), "target=.*function_target"),
        (lambda: jq.target_of(MODEL, jq.European(100, 1), greek="gamma"), "greek='gamma'"),
        (lambda: tune(RIDGE, key=KEY, steps=0), "steps=0"),
        (lambda: tune(RIDGE, key=KEY, optimizer=optax.adam), "optimizer=.*optax.adam"),
        (lambda: tune(RIDGE, key=KEY, objective="variance"), "objective='variance'"),
        (lambda: tune(RIDGE, "pca", key=KEY), "transform='pca'"),
        (lambda: log_variance(jq.Forward(), RIDGE, KEY, replicates=1), "replicates=1"),
        (lambda: trainable_reflections(RIDGE, count=0), "count=0"),
        (lambda: trainable_rotation(RIDGE)(np.ones(4)), "n=4"),
        (lambda: Butterfly([0.1, 0.2]), "angles="),
        (lambda: Butterfly([[0.1]])(np.ones(4)), r"angles=.*\(stages, 2\)"),
        (lambda: PerLevel([jq.PCA()]), "transforms=.*dict"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.optimised
@pytest.mark.slow
def test_a_slab_has_no_gradient_and_no_regression_vector_yet_is_tuned_in_float32():
    with jax.enable_x64(False):
        slab = function_target(lambda x: abs(A.astype(np.float32) @ x) < 1, 6)
        tuning = tune(slab, jq.Forward(), key=KEY, progress=False)
        first = np.asarray(matrix(tuning.transform, 6)[:, 0])
    assert first.dtype == np.float32
    assert abs(first @ A) > 0.999
    assert tuning.gain.value > 10


def test_a_lookahead_trains_even_within_a_chain():
    optimizer = optax.chain(optax.clip(1.0), optax.lookahead(optax.adam(0.05), 5, 0.5))
    options = {"objective": weighted_dimension, "optimizer": optimizer, "steps": 200}
    tuning = tune(WAVE, jq.Forward(), key=KEY, progress=False, **options)
    assert abs(matrix(tuning.transform, 6)[:, 0] @ A) > 0.99


@pytest.mark.slow
def test_a_butterfly_trains_under_an_optimiser_with_a_line_search():
    start = trainable_butterfly(WAVE)
    options = {"objective": weighted_dimension, "optimizer": optax.lbfgs(), "steps": 30}
    tuning = tune(WAVE, start, key=KEY, progress=False, **options)
    assert abs(matrix(tuning.transform, 6)[:, 0] @ A) > 0.999


@pytest.mark.optimised
@pytest.mark.slow
def test_tuned_levels_price_nearby_contracts_without_bias():
    def option(strike):
        return jq.Asian(strike, 1, 16, average="geometric")

    options = {"samples": (512, 512), "refinement": 4, "replicates": 64, "smooth": False}
    targets = [jq.target_of(MODEL, option(100), jq.Multilevel(**options), level=i) for i in (0, 1)]
    search = {"objective": weighted_dimension, "key": KEY, "progress": False}
    tuned = PerLevel({each.dim: tune(each, jq.Forward(), **search).transform for each in targets})
    plain, better = (
        jq.price(MODEL, option(105), jq.Multilevel(**options, transform=transform), key=KEY)
        for transform in (jq.Forward(), tuned)
    )
    times = np.arange(1, 17) / 16
    deviation = 0.3 * np.minimum.outer(times, times).mean() ** 0.5
    forward = 100 * np.exp(-0.005 * times.mean() + deviation**2 / 2)
    d = np.log(forward / 105) / deviation + np.array([0.5, -0.5]) * deviation
    exact = np.exp(-0.04) * jax.scipy.stats.norm.cdf(d) @ np.array([forward, -105])
    assert abs(better.value - exact) < 4 * better.stderr < 0.02
    # On four dates, the payoff's tail sets the error of level 0 under any transform.
    assert better.levels[1].stderr < plain.levels[1].stderr / 2


@pytest.mark.slow
def test_a_new_strike_does_not_recompile_the_search_of_a_basket():
    traces = []

    def counted(transform, target, key):
        traces.append(None)
        return weighted_dimension(transform, target, key)

    model = jq.BlackScholes([100, 90], 0.04, [0.3, 0.2], correlation=0.5)
    for strike in (95, 100):
        traces.clear()
        target = jq.target_of(model, jq.Asian(strike, 1, 4, underlying=jq.Basket([0.5, 0.5])))
        tuning = tune(target, jq.PCA(), key=KEY, objective=counted, steps=50, progress=False)
        assert bool(traces) == (strike == 95)
        assert tuning.losses[-1] < tuning.losses[0]


def test_interaction_is_nothing_for_a_sum_and_known_for_a_product():
    product = function_target(lambda x: (x @ TURN[:, 0]) * (x @ TURN[:, 2]), 6)
    mean, error = over_keys(lambda key: jnp.exp(interaction(Dense(TURN), product, key)), 256)
    assert abs(mean - 2 - np.log(3)) < 4 * error < 0.4
    assert interaction(Dense(TURN), function_target(lambda x: abs(x @ TURN).sum(), 6), KEY) < -50


@pytest.mark.parametrize(("greek", "place"), [("delta", 0), ("rho", 3), ("vega", 4)])
def test_the_target_of_a_greek_has_it_for_its_mean(greek, place):
    model = jq.BlackScholes(100, jq.Curve([0.5, 2], [0.04, 0.04]), 0.3)
    target = jq.target_of(model, jq.European(100, 1), jq.SingleLevel(smooth=False), greek=greek)
    means = jax.jit(lambda keys: target.integrand.replicate_means(jq.PCA(), keys, 1024))(
        jax.random.split(KEY, 16)
    )
    exact = jax.grad(jq.closed_form.european, place)(100.0, 100.0, 1.0, 0.04, 0.3)
    assert abs(means.mean() - exact) < 4 * means.std(ddof=1) / 4 < 0.01 * exact


@pytest.mark.optimised
@pytest.mark.slow
def test_a_transform_tuned_on_a_book_serves_a_trade_that_it_never_saw():
    def capped(prices, terms):
        returns = prices[1:].reshape(3, -1).mean(axis=1) / prices[:-1:2] - 1
        return 100 * jnp.clip(returns, -terms["cap"], terms["cap"]).sum()

    def option(cap):
        return jq.Payoff(capped, 1, np.arange(7) / 6, terms={"cap": cap})

    plain = {"smooth": False, "replicates": 64}
    book = [jq.target_of(MODEL, option(cap), jq.SingleLevel(**plain)) for cap in (0.03, 0.1)]
    tuning = tune([*book, function_target(jnp.sum, 2)], key=KEY, progress=False)
    tuned, untrained = (
        jq.price(MODEL, option(0.06), jq.SingleLevel(1024, transform=each, **plain), key=KEY)
        for each in (tuning.transform, tuning.start)
    )
    assert sorted(tuning.transform.transforms) == [2, 6] and tuning.helped
    assert tuned.stderr < untrained.stderr / 2
    assert abs(tuned.value - untrained.value) < 4 * untrained.stderr < 0.05


def costly(function, traces):
    """The function, with enough idle work to count as costly, and a note of each trace."""

    def f(x):
        traces.append(None)
        return function(x) + 1e-30 * jax.lax.fori_loop(0, 600, lambda _, y: jnp.exp(-y), x[0] ** 2)

    return function_target(f, 6)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_costly_integrand_gets_its_active_subspace_without_a_gradient():
    @jax.custom_jvp
    def wave(x):
        return jnp.cos(2 * A @ x)

    wave.defjvp(lambda *_: pytest.fail("it was differentiated"))
    target = costly(wave, traces := [])
    traces.clear()
    tuning = tune(target, key=KEY, steps=20, progress=False)
    assert abs(matrix(tuning.transform, 6)[:, 0] @ A) > 0.999 and len(traces) == 1


@pytest.mark.slow
def test_a_costly_integrand_is_trained_on_a_pool_in_float32():
    with jax.enable_x64(False):
        slab = costly(lambda x: abs(A.astype(np.float32) @ x) < 1, [])
        tuning = tune(slab, jq.Forward(), key=KEY, progress=False)
        first = np.asarray(matrix(tuning.transform, 6)[:, 0])
    assert abs(first @ A) > 0.99 and tuning.gain.value > 5


@pytest.mark.optimised
@pytest.mark.slow
def test_a_smoothed_script_gets_a_transform_that_beats_the_forward_order():
    model = jq.BlackScholes([100, 100], 0.03, [0.2, 0.3], correlation=0.5)
    note = jq.trades.autocallable(np.arange(1, 9) / 4, [100.0] * 2, coupon=2, knock_in=0.6)
    tuning = tune(jq.target_of(model, note), key=KEY, progress=False)
    tuned, plain = (
        jq.price(model, note, jq.SingleLevel(1024, replicates=64, transform=each), key=KEY)
        for each in (tuning.transform, jq.Forward())
    )
    assert tuned.stderr < plain.stderr
    assert abs(tuned.value - plain.value) < 5 * plain.stderr < 0.15


@pytest.mark.slow
def test_tuning_writes_only_its_verdict_to_a_log(capsys):
    jq.tune(jq.fitting.function_target(make.growth, 4), jq.Forward(), key=KEY, steps=2)
    assert len(capsys.readouterr().err.splitlines()) == 1

"""`integrate` and `integrate_levels` against Gaussian integrals that have closed forms."""

import _thread
import dataclasses
import functools
import signal
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxqmc as jq
from jaxqmc._core import progress
from jaxqmc.points import GeneratingVector

KEY = jax.random.key(0)
DIM = 4
PLAIN = jq.SingleLevel(transform=jq.Forward())
FIXED = dataclasses.replace(PLAIN, samples=1024)
LEVELS = jq.Multilevel(transform=jq.Forward())


def growth(scale, x):
    """Its mean is exp(scale^2 / 2)."""
    return jnp.exp(scale * x.sum() / len(x) ** 0.5)


def mean_growth(scale, method=FIXED, key=KEY, **options):
    return jq.integrate(Partial(growth, scale), DIM, method, key=key, **options)


def euler(x):
    """The end of an Euler path of dS = S dt / 2 + S dW / 5, with the mean (1 + 1 / (2 n))^n."""
    return jnp.prod(1 + 0.5 / len(x) + 0.2 * x / len(x) ** 0.5)


def euler_pair(level, x):
    return euler(x), euler(jq.coarsen(x, 4)) if level else None


def assert_estimates(estimate, truth, most_stderr):
    for value, stderr, expected in zip(
        *map(jax.tree.leaves, (estimate.value, estimate.stderr, truth)), strict=True
    ):
        assert np.all(abs(value - expected) <= 4 * stderr) and np.all(stderr < most_stderr)
    assert estimate.converged


@pytest.mark.parametrize(
    ("points", "most_stderr"), [(jq.Sobol(), 1e-3), (jq.Lattice(), 1e-3), (jq.PseudoRandom(), 7e-3)]
)
def test_any_number_of_any_points_gives_a_pytree_of_means(points, most_stderr):
    def f(x):
        return {"growth": growth(0.3, x), "moments": (jnp.outer(x, x) / 4, x[0] > 0.5)}

    estimate = jq.integrate(f, 2, dataclasses.replace(PLAIN, samples=1000, points=points), key=KEY)
    truth = {"growth": np.exp(0.045), "moments": (np.eye(2) / 4, 0.3085375387)}
    assert_estimates(estimate, truth, most_stderr)
    assert estimate.cost == 16 * 1000 * 2 and estimate.levels[0].samples == 1000


@pytest.mark.slow
def test_intervals_cover_and_a_mapped_key_gives_what_it_does_alone():
    keys = jax.random.split(KEY, 301)
    batch = jax.jit(jax.vmap(lambda key: mean_growth(0.5, key=key)))(keys)
    low, high = batch.interval(0.9)
    assert 0.83 < np.mean((low < np.exp(0.125)) & (np.exp(0.125) < high)) < 0.96
    for index in (0, 300):
        for key in (keys[index], jax.random.key_data(keys[index])):
            np.testing.assert_allclose(mean_growth(0.5, key=key).value, batch.value[index], 1e-13)


def test_derivatives_pass_through_closures_and_batches():
    def value(scale):
        return jq.integrate(lambda x: growth(scale, x), DIM, FIXED, key=KEY).value

    scales = jnp.array([0.2, 0.5])
    slopes = jax.jit(jax.grad(lambda scales: jax.vmap(value)(scales).sum()))(scales)
    np.testing.assert_allclose(slopes, scales * np.exp(scales**2 / 2), rtol=3e-3)
    curvature = jax.jit(jax.hessian(value))(0.5)
    np.testing.assert_allclose(curvature, 1.25 * np.exp(0.125), rtol=1e-2)


@pytest.mark.slow
def test_nested_batches_equal_their_members():
    scales = jnp.linspace(0, 0.5, 19 * 17).reshape(19, 17)
    values = jax.jit(jax.vmap(jax.vmap(lambda scale: mean_growth(scale).value)))(scales)
    for index in [(0, 16), (9, 3), (18, 16)]:
        np.testing.assert_allclose(values[index], mean_growth(float(scales[index])).value, 1e-13)


@pytest.mark.slow
def test_the_default_finds_the_direction_of_a_ridge():
    estimate = jq.integrate(Partial(growth, 0.5), 64, key=KEY, atol=1e-4)
    assert_estimates(estimate, np.exp(0.125), 1e-4)
    assert estimate.levels[0].samples <= 2**13


def test_one_replicate_has_no_error_bar():
    estimate = mean_growth(0.5, dataclasses.replace(FIXED, replicates=1))
    assert abs(estimate.value - np.exp(0.125)) < 1e-2 and np.isnan(estimate.stderr)


@pytest.mark.parametrize(("name", "tolerance"), [("atol", 1e-4), ("rtol", 2e-4)])
def test_a_tolerance_bounds_the_rms_error(name, tolerance):
    runs = [mean_growth(0.5, PLAIN, key, **{name: tolerance}) for key in jax.random.split(KEY, 30)]
    errors = np.array([run.value for run in runs]) - np.exp(0.125)
    bound = tolerance * (np.exp(0.125) if name == "rtol" else 1)
    assert bound / 5 < np.sqrt(np.mean(errors**2)) < bound


def test_an_adaptive_run_is_the_fixed_run_of_its_counts():
    adaptive = mean_growth(0.5, PLAIN, atol=1e-4)
    fixed = mean_growth(0.5, PLAIN.with_counts([adaptive.levels[0].samples]))
    chex.assert_trees_all_close(adaptive.value, fixed.value, rtol=1e-9)
    assert adaptive.cost == fixed.cost
    assert fixed.stderr <= adaptive.stderr * (1 + 1e-9) < 2 * fixed.stderr  # It is more cautious.


def test_neither_doubling_nor_a_new_key_or_number_compiles(caplog):
    short = mean_growth(0.5, PLAIN, atol=1e-2)
    mean_growth(0.5)
    key = jax.random.key(1)
    with jax.log_compiles():
        long = mean_growth(0.4, PLAIN, key, atol=2e-5)
        mean_growth(0.4, key=key)
        assert "Compiling" not in caplog.text  # Only the integrand is traced, to see if it changed.
        jax.jit(lambda: 1)()
        assert "Compiling" in caplog.text
    assert long.cost >= 8 * short.cost


def test_levels_telescope():
    method = jq.Multilevel((512, 256, 128), 4, transform=jq.BrownianBridge())
    estimate = jq.integrate_levels(euler_pair, 1, method, key=KEY)
    means = [(1 + 0.5 / n) ** n for n in (1, 4, 16)]
    assert_estimates(estimate, means[-1], 2e-4)
    for level, expected in zip(estimate.levels, np.diff(means, prepend=0), strict=True):
        assert abs(level.mean - expected) < 4 * level.stderr
    assert 0.7 < estimate.bias / (np.exp(0.5) - means[-1]) < 1.5
    assert estimate.cost == 16 * (512 + 256 * 4 + 128 * 16)


@pytest.mark.slow
def test_levels_are_added_until_the_bias_is_within_the_tolerance():
    method = dataclasses.replace(LEVELS, refinement=4)
    run = functools.partial(jq.integrate_levels, euler_pair, 1, method, key=KEY, atol=5e-3)
    estimate = run()
    assert [level.steps for level in estimate.levels] == [1, 4, 16, 64]
    assert abs(estimate.value - np.exp(0.5)) < 5e-3 and estimate.converged
    with pytest.warns(jq.ConvergenceWarning, match="bias is still too large after 3 levels"):
        cut = run(budget=jq.Budget(levels=3))
    assert not cut.converged and cut.bias > 5e-3


@pytest.mark.slow
def test_independent_points_are_allocated_as_giles_does():
    """Variances 16^-l at costs 4^l: the best N_l fall by 8 a level."""
    method = dataclasses.replace(LEVELS, refinement=4, points=jq.PseudoRandom(), replicates=64)
    estimate = jq.integrate_levels(
        lambda level, x: (x[0] / 4**level, 0.0), 1, method, key=KEY, atol=2e-3
    )
    assert_estimates(estimate, 0.0, 2e-3)
    samples = np.array([level.samples for level in estimate.levels[:3]])
    assert np.all((samples[:-1] > 4 * samples[1:]) & (samples[:-1] < 16 * samples[1:]))
    least_cost = (1 + 1 / 2 + 1 / 4) ** 2 / 2e-3**2  # With no bias, the variance gets it all.
    assert least_cost < estimate.cost < 2.5 * least_cost


def test_a_spent_budget_warns_the_caller_and_returns_the_best_estimate():
    with pytest.warns(jq.ConvergenceWarning, match="budget of 1e\\+06") as caught:
        estimate = mean_growth(0.5, PLAIN, atol=1e-9, budget=jq.Budget(cost=1e6))
    assert caught[0].filename == __file__
    assert not estimate.converged and 4e5 < estimate.cost <= 1e6
    assert abs(estimate.value - np.exp(0.125)) < 4 * estimate.stderr < 1e-3


def test_a_lattice_that_runs_out_is_not_repeated():
    points = jq.Lattice(generator=GeneratingVector((1, 179, 275, 421), 10))
    with pytest.warns(jq.ConvergenceWarning, match="1024 points ran out; use more replicates"):
        estimate = mean_growth(0.5, dataclasses.replace(PLAIN, points=points), atol=1e-8)
    assert estimate.levels[0].samples == 1024


def rarely(value, x):
    return jnp.where(x[0] > 3, value, 0.0)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_rare_nan_or_infinity_is_reported_at_once(value):
    fixed = jq.integrate(Partial(rarely, value), 2, FIXED, key=KEY)
    with pytest.warns(jq.ConvergenceWarning, match="NaN or infinity") as caught:
        adaptive = jq.integrate(Partial(rarely, value), 2, PLAIN, key=KEY, atol=1e-6)
    assert len(caught) == 1 and adaptive.cost < 1e5
    for estimate in (fixed, adaptive):
        assert not estimate.converged and not np.isfinite(estimate.value)


def test_nothing_but_zeros_does_not_meet_an_rtol():
    with pytest.warns(jq.ConvergenceWarning, match="every sample was 0"):
        assert not jq.integrate(Partial(rarely, 0.0), 2, PLAIN, key=KEY, rtol=0.01).converged


def test_an_interrupt_stops_a_long_run_within_a_call_or_two(monkeypatch, request):
    # A shell's background job starts with interrupts ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    counts, advance = [], progress.advance

    def interrupting(count):
        advance(count)
        counts.append(count)
        if len(counts) == 4:
            thread = threading.Thread(target=_thread.interrupt_main)
            thread.start()
            thread.join()

    monkeypatch.setattr(progress, "advance", interrupting)
    with pytest.raises(KeyboardInterrupt):
        mean_growth(0.5, PLAIN.with_counts([2**28]), atol=1.0, budget=jq.Budget(cost=1e12))
    assert len(counts) == 4 and max(counts) <= 2**25


@pytest.mark.slow
def test_float32_sums_do_not_drift():
    def f(x):
        return jnp.stack([jnp.full((), 0.1), 100.3 + x[0]])

    with jax.enable_x64(False):
        method = dataclasses.replace(PLAIN, samples=2**24, replicates=1)
        value = jq.integrate(f, 1, method, key=KEY).value
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, [0.1, 100.3], rtol=1e-6)


def test_float32_adapts_and_refuses_what_it_cannot_resolve():
    with jax.enable_x64(False):
        estimate = mean_growth(0.5, PLAIN, atol=1e-4)
        assert estimate.value.dtype == np.float32
        assert_estimates(estimate, np.exp(0.125), 1e-4)
        with pytest.raises(ValueError, match=r"atol=1e-09 .*jax_enable_x64"):
            mean_growth(0.5, PLAIN, atol=1e-9)


@pytest.mark.parametrize("transformation", [jax.jit, jax.grad])
def test_a_traced_tolerance_run_says_what_to_do(transformation):
    with pytest.raises(TypeError, match="SingleLevel"):
        transformation(lambda a: jq.integrate(lambda x: a * x[0], 1, key=KEY).value)(1.0)


def levels_of(function, method=None, dim=1, **options):
    return jq.integrate_levels(
        function, dim, method or LEVELS.with_counts([8, 8]), key=KEY, **options
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.integrate(jnp.sum, 2**20 + 1, key=KEY), "dim=1048577"),
        (lambda: jq.integrate(jnp.sum, 0, key=KEY), "dim=0"),
        (lambda: jq.integrate(3.0, 2, key=KEY), "f=3.0"),
        (lambda: jq.integrate(jnp.sum, 2, key=0), "key=0"),
        (lambda: jq.integrate(jnp.sum, 2, 1024, key=KEY), "method=1024"),
        (lambda: jq.integrate(jnp.sum, 2, LEVELS, key=KEY), "integrate_levels"),
        (lambda: jq.integrate(lambda x: None, 2, FIXED, key=KEY), "return real arrays"),
        (lambda: jq.integrate(lambda x: 1j * x, 2, FIXED, key=KEY), "complex"),
        (lambda: jq.integrate(jnp.sum, 2**16, jq.SingleLevel(8, replicates=2**16), key=KEY), "512"),
        (lambda: jq.SingleLevel(2**32 + 1), "ends after 4294967296 points"),
        (lambda: jq.SingleLevel(2**21, points=jq.Lattice()), "use more replicates"),
        (lambda: mean_growth(0.5, jq.SingleLevel(8, scheme="euler")), "scheme='euler'"),
        (lambda: mean_growth(0.5, jq.SingleLevel(replicates=1)), "replicates=1"),
        (lambda: mean_growth(0.5, atol=0.0), "atol=0.0"),
        (lambda: mean_growth(0.5, rtol=-1.0), "rtol=-1.0"),
        (lambda: mean_growth(0.5, atol="1e-3"), "atol='1e-3'"),
        (lambda: mean_growth(0.5, atol=1e-3, budget=1e6), "budget=1000000.0"),
        (lambda: mean_growth(0.5, mesh=jax.devices()), "jax.sharding.Mesh"),
        (lambda: jq.Budget(cost=np.nan), "cost=nan"),
        (lambda: jq.Budget(levels=25), "levels=25"),
        (lambda: levels_of(euler_pair, LEVELS.with_counts([8] * 22)), "dimension=2097152"),
        (lambda: levels_of(euler_pair, FIXED), "use Multilevel"),
        (lambda: levels_of(euler_pair, jq.Multilevel(antithetic=True)), "antithetic=True"),
        (lambda: levels_of(euler_pair, weak_order=0), "weak_order=0"),
        (lambda: levels_of(lambda level, x: x[0]), "return a pair"),
        (lambda: levels_of(lambda level, x: (x[0], x)), "the same shapes"),
    ],
)
def test_bad_input_and_limits_are_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()

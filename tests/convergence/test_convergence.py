"""The convergence report, against level functions whose moments are known exactly."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxqmc as jq
from jaxqmc.convergence import report, report_levels

KEY = jax.random.key(0)
PLAIN = jq.Multilevel(replicates=32, points=jq.PseudoRandom(), transform=jq.Forward())
GBM = jq.BlackScholes(1.0, 0.05, 0.2)
PAYOFFS = {
    "european": jq.European(1.0, 1.0),
    "asian": jq.Asian(1.0, 1.0, "continuous"),
    "lookback": jq.Lookback(None, 1.0, "continuous"),
    "barrier": jq.Barrier(jq.European(1.0, 1.0), 0.85),
    "digital": jq.Digital(1.0, 1.0),
}
MILSTEIN = jq.Multilevel(
    replicates=32, transform=jq.BrownianBridge(), scheme="milstein", smooth=False
)


def known(offset, error, level, x):
    """P_l = offset + W + Q_n, for Q_n the sum of n squared increments of W, over n.

    E Q_n = 1 / n and Var Q_n = 2 / n^3. With a and b a step's two normals, Q_n - Q_(n/2) is the
    sum of n / 2 terms -(a^2 + b^2 + 4ab) / n^2, each of variance 20 / n^4.
    """

    def value(x):
        return offset + x.sum() / len(x) ** 0.5 + jnp.sum(x**2) / len(x) ** 2

    return value(x), value(jq.coarsen(x)) + (error if level == 2 else 0.0) if level else 0.0


def known_report(offset=0.0, error=0.0, **options):
    return report_levels(Partial(known, offset, error), 1, PLAIN, key=KEY, levels=4, **options)


@pytest.fixture(scope="module")
def sound():
    return known_report()


def test_means_and_variances_are_the_exact_ones(sound):
    n = 2.0 ** np.arange(4)
    np.testing.assert_array_equal(sound.steps, n)
    assert np.all(abs(sound.mean - [1, *(-1 / n[1:])]) < 4 * sound.stderr)
    assert np.all(sound.stderr < 0.01 * abs(sound.mean))
    np.testing.assert_allclose(sound.fine_mean, 1 / n, atol=0.02)
    np.testing.assert_allclose(sound.fine_variance, 1 + 2 / n**3, rtol=0.04)
    np.testing.assert_allclose(sound.variance, [3, *(10 / n[1:] ** 3)], rtol=0.04)


def test_rates_are_the_exact_ones(sound):
    assert sound.alpha == pytest.approx(1, abs=0.03)
    assert sound.beta == pytest.approx(3, abs=0.06)
    steps = 8 * sound.steps
    assert sound._with(steps=steps, seconds=1e-9 * steps**1.5).gamma == pytest.approx(1.5)


def test_noise_gives_no_rate(sound):
    assert np.isnan(sound._with(stderr=abs(sound.mean)).alpha)


def test_independent_points_average_at_the_monte_carlo_rate(sound):
    ratios = sound.variance_by_samples * 2.0 ** np.arange(13) / sound.variance[:, None]
    assert ratios.mean() == pytest.approx(1, abs=0.2)


def test_moments_are_scipys_on_the_same_points():
    def level(level, x):
        return jnp.exp(x[0]), x[0]

    points = jq.Sobol("none")
    method = jq.Multilevel(replicates=4, points=points, transform=jq.Forward())
    result = report_levels(level, 1, method, key=KEY, levels=2, samples=1024, atols=())
    x = np.asarray(points.normal(KEY, 1024, 1))[:, 0]
    for level, values in enumerate([np.exp(x), np.exp(x) - x]):
        assert result.mean[level] == pytest.approx(values.mean())
        assert result.variance[level] == pytest.approx(values.var())
        assert result.kurtosis[level] == pytest.approx(stats.kurtosis(values, fisher=False))


def test_float32_moments_survive_a_large_mean():
    with jax.enable_x64(False):
        result = report_levels(Partial(known, 1e4, 0.0), 1, PLAIN, key=KEY, levels=2, atols=())
    np.testing.assert_allclose(result.variance, [3, 10 / 8], rtol=0.04)
    assert result.consistent


def test_the_check_catches_a_broken_coarse_level(sound):
    assert sound.consistent and "INCONSISTENT" not in str(sound)
    broken = known_report(error=0.04, atols=())
    assert not broken.consistent
    assert abs(broken.mismatch[2] - 0.04) < 4 * broken.mismatch_stderr[2] < 0.025
    assert "INCONSISTENT on levels [2]" in str(broken)


def test_nan_is_reported():
    result = known_report(error=np.nan)
    assert not result.consistent and not result.costs
    assert "NOT FINITE on levels [2]" in str(result)


def test_costs_are_near_the_optimal_allocation(sound):
    assert len(sound.costs) == 5
    # The bias after n steps is 1 / n, so this tolerance needs 8.
    (cost,) = known_report(atols=[0.2]).costs
    assert len(cost.samples) == 4
    assert cost.cost == 32 * np.dot(cost.samples, sound.steps)
    optimal = 2 / 0.2**2 * np.sqrt(sound.variance * sound.steps).sum() ** 2
    # Doubling overshoots by up to 2, and 32 replicates give a variance to within a half.
    assert 0.5 < cost.cost / optimal < 3
    assert 0.5 < cost.single_level_cost / (2 / 0.2**2 * sound.fine_variance[-1] * 8) < 3


def test_a_tolerance_below_the_bias_is_left_out():
    with pytest.warns(jq.ConvergenceWarning, match=r"\[0.1\]"):
        assert [cost.atol for cost in known_report(atols=[0.1, 0.5]).costs] == [0.5]


def test_the_plot_draws_the_report(sound):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = sound.plot()
    variances, means, samples, costs = figure.axes
    np.testing.assert_allclose(2 ** variances.lines[1].get_ydata(), sound.variance[1:])
    np.testing.assert_allclose(2 ** means.lines[1].get_ydata(), -sound.mean[1:])
    assert tuple(samples.lines[-1].get_ydata()) == sound.costs[-1].samples
    assert list(costs.lines[0].get_xdata()) == [cost.atol for cost in sound.costs]
    pyplot.close(figure)


def test_the_plot_names_the_extra(sound, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        sound.plot()


@pytest.mark.slow
def test_thinned_levels_end_on_the_schedule():
    option = jq.Asian(1.0, 1.0, fixings=3, average="geometric")
    method = jq.Multilevel(refinement=4, transform=jq.Forward(), smooth=False)
    result = report(GBM, option, method, key=KEY)
    assert result.steps.tolist() == [1, 3] and result.consistent
    exact = jq.closed_form.geometric_asian(1.0, 1.0, 1.0, 0.05, 0.2, fixings=3)
    assert abs(result.mean.sum() - exact) < 4 * np.linalg.norm(result.stderr) < 1e-4


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "levels"),
    [("asian", 2), *(pytest.param(name, 4, marks=pytest.mark.slow) for name in PAYOFFS)],
)
def test_each_coarse_mean_is_the_fine_mean_one_level_down(name, levels):
    result = report(GBM, PAYOFFS[name], MILSTEIN, key=KEY, levels=levels, samples=2**15, atols=())
    assert np.all(abs(result.mismatch) <= 4 * result.mismatch_stderr)
    assert np.all(result.mismatch_stderr < 1e-4 * result.fine_mean)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("samples", {"samples": 1000}),
        ("levels", {"levels": 1}),
        ("dimension", {"levels": 24}),
        ("atols", {"atols": 1e-3}),
        ("atols", {"atols": [0.0]}),
        ("method", {"method": jq.SingleLevel(64)}),
        ("replicates", {"method": jq.Multilevel(replicates=2, scheme="euler")}),
        ("scheme", {"method": None}),
        ("key", {"key": 0}),
    ],
)
def test_bad_arguments_are_named(name, options):
    with pytest.raises(ValueError, match=f"^{name}="):
        report(GBM, PAYOFFS["european"], **{"method": MILSTEIN, "key": KEY, **options})


def test_a_level_function_must_give_numbers():
    with pytest.raises(ValueError, match="one number"):
        report_levels(lambda level, x: (x[:1], x[:1]), 1, key=KEY)


def test_a_report_cannot_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: report(GBM, PAYOFFS["european"], MILSTEIN, key=key))(KEY)

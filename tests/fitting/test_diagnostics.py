"""The diagnostics, against the closed-form ANOVA of exp(a'X) and other simple integrands."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc.fitting import (
    function_target,
    linear_fraction,
    mean_dimension,
    rank_transforms,
    truncation_dimension,
)
from jaxqmc.fitting.ranking import Entry, Ranking
from jaxqmc.transforms import Permutation

KEY = jax.random.key(0)
SLOPES = 0.45 * 0.75 ** np.arange(11)
TOTAL = SLOPES @ SLOPES
# Up to a factor, the ANOVA term of a set of coordinates has the variance prod expm1(a_j^2).
EXPONENTIAL = function_target(lambda x: jnp.exp(SLOPES @ x), 11)


def assert_measures(ratio, exact, precision):
    assert abs(ratio.value - exact) < 4 * ratio.stderr
    assert ratio.stderr < precision


def test_linear_fraction_and_its_error_bar():
    keys, exact = jax.random.split(KEY, 24), TOTAL / np.expm1(TOTAL)
    ratios = jax.vmap(lambda key: linear_fraction(EXPONENTIAL, key=key))(keys)
    assert abs(ratios.value.mean() - exact) < 4 * ratios.value.std() / 24**0.5 < 0.01
    assert 0.5 < ratios.stderr.mean() / ratios.value.std() < 2


def test_linear_fraction_of_a_share_price():
    target = jq.target_of(
        jq.BlackScholes(100, 0.04, 0.3), jq.European(0, 1), jq.SingleLevel(steps=8, smooth=False)
    )
    assert_measures(linear_fraction(target, key=KEY), 0.09 / np.expm1(0.09), 0.002)


def test_mean_dimension():
    exact = np.exp(TOTAL) * -np.expm1(-(SLOPES**2)).sum() / np.expm1(TOTAL)
    assert_measures(mean_dimension(EXPONENTIAL, key=KEY, samples=4096), exact, 0.02)


def test_mean_dimension_is_that_of_the_fitted_transform():
    assert_measures(mean_dimension(EXPONENTIAL, jq.Regression(), key=KEY, samples=4096), 1, 0.02)


def test_mean_dimension_sees_the_last_coordinates():
    target = function_target(lambda x: jnp.sign(x[-1] * x[-2] * x[0]), 11)
    assert_measures(mean_dimension(target, key=KEY), 3, 0.05)


@pytest.mark.optimised
def test_truncation_dimension():
    shares = np.expm1(np.cumsum(SLOPES**2)) / np.expm1(TOTAL)
    between = (np.append(0, shares[:-1]) + shares) / 2
    found = [truncation_dimension(EXPONENTIAL, key=KEY, fraction=each) for each in between]
    assert found == list(range(1, 12))
    reverse = Permutation(range(10, -1, -1))
    assert truncation_dimension(EXPONENTIAL, reverse, key=KEY) == 11


def test_ranking_measures_the_variance_of_one_run():
    target = function_target(lambda x: 5 + SLOPES @ x, 11)
    options = {"samples": 64, "replicates": 128, "points": jq.PseudoRandom()}
    ranking = rank_transforms(target, [jq.Forward(), jq.Forward()], key=KEY, **options)
    assert {entry.name for entry in ranking} == {"Forward #0", "Forward #1"}
    assert ranking[0].cost == ranking[0].variance * ranking[0].seconds <= ranking[1].cost
    variance = TOTAL / (64 * 128)
    assert ranking[0].variance == pytest.approx(variance, rel=4 * (2 / (4 * 127)) ** 0.5)
    assert abs(ranking[0].value - 5) < 4 * (variance / 4) ** 0.5


RANKING = Ranking([Entry("good", None, 1.0, 1e-6, 2.0), Entry("poor", None, 1.0, 1e-3, 1.0)])


def test_ranking_prints_and_plots():
    assert str(RANKING).splitlines()[1].split() == ["good", "1.00e-06", "2.00e+00", "2.00e-06"]
    axes = RANKING.plot(pytest.importorskip("matplotlib.figure").Figure().subplots())
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([2e-6, 1e-3])


def test_plot_names_the_extra_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        RANKING.plot()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linear_fraction(jnp.sum, key=KEY), "target=.*function_target"),
        (lambda: mean_dimension(EXPONENTIAL, key=0), "key=0"),
        (lambda: mean_dimension(EXPONENTIAL, key=KEY, samples=1), "samples=1"),
        (lambda: truncation_dimension(EXPONENTIAL, key=KEY, fraction=99), "fraction=99"),
        (lambda: rank_transforms(EXPONENTIAL, jq.PCA(), key=KEY), "transforms=.*list"),
        (lambda: rank_transforms(EXPONENTIAL, [jq.PCA()], key=KEY, runs=1), "runs=1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""The fast kernels, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxqmc._math.black import _mills
from jaxqmc._math.numerics import exp, from_zero, log, stored
from jaxqmc.points.normal import quick_quantile


def test_exp_is_numpys():
    x = np.concatenate([np.linspace(-3, 3, 10001), np.linspace(-700, 700, 10001)])
    np.testing.assert_allclose(jax.jit(exp)(x), np.exp(x), rtol=1e-13)
    np.testing.assert_allclose(jax.jit(exp)(x[:10001]), np.exp(x[:10001]), rtol=4e-15)


def test_exp_keeps_the_special_values():
    x = np.array([0, -800, 800, -np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(exp)(x), [1, 0, np.inf, 0, np.inf, np.nan])


def test_log_is_numpys():
    x = np.concatenate([np.linspace(0.5, 2, 10001), np.logspace(-300, 300, 10001), [1, np.nan]])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-14)
    assert jax.grad(log)(4.0) == 0.25


def test_storing_changes_no_value_and_no_derivative():
    x = np.array([0, -3, 1e-300, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(stored)(x), x)
    assert jax.grad(jax.grad(lambda x: stored(x**3)))(2.0) == 12


@pytest.mark.parametrize("shape", [(1, 1), (64, 1), (65, 1), (1500, 1), (37, 3), (9, 40)])
def test_running_sums_are_numpys(shape):
    x = np.random.default_rng(0).normal(size=shape)
    expected = np.vstack([0 * x[:1], np.cumsum(x, axis=0)])
    np.testing.assert_allclose(jax.jit(from_zero)(x), expected, atol=1e-12)


@pytest.mark.parametrize(("x64", "within"), [(True, 1e-10), (False, 1e-3)])
def test_the_quick_quantile_and_its_slope(x64, within):
    p = np.concatenate([np.logspace(-9, -1, 50), [0.5], np.linspace(0.1, 0.999, 50)])
    with jax.enable_x64(x64):
        value, slope = jax.jvp(quick_quantile, (jnp.array(p),), (jnp.ones(len(p)),))
        ends = quick_quantile(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(value, stats.norm.ppf(p), atol=within)
    np.testing.assert_allclose(slope, 1 / stats.norm.pdf(stats.norm.ppf(p)), rtol=10 * within)
    assert -7 < ends[0] < -5 and 5 < ends[1] < 7


def test_the_mills_ratio_keeps_its_digits_without_erfcx():
    d = np.append(-np.geomspace(1e-3, 1e8, 400), [-6.0, 0.0, 1.0])
    exact = np.sqrt(np.pi / 2) * special.erfcx(-d / np.sqrt(2))
    np.testing.assert_allclose(jax.jit(_mills)(d), exact, rtol=2e-14)

"""The NIG quantile table and density, against SciPy and the known moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import k1e, ndtr
from scipy.stats import norminvgauss

from jaxqmc.models.nig_distribution import log_density, quantile_table
from jaxqmc.models.quantiles import from_normal

CASES = [
    (15.0, -5.0, 10.0),
    (15.0, -5.0, 0.5),
    (15.0, -5.0, 0.5 / 252),
    (15.0, -5.0, 0.5 / 4096),
    (75.0, -4.0, 3 / 252),
    (3.5, -1.5, 0.2 / 252),
    (6.0, 3.0, 0.01),
]
Z = np.linspace(-10, 10, 8001) + 1e-4
WEIGHTS = np.exp(-(Z**2) / 2) / np.exp(-(Z**2) / 2).sum()

lookup = jax.jit(from_normal)


def scipy_law(alpha, beta, delta):
    return norminvgauss(alpha * delta, beta * delta, scale=delta)


def exact_variance(alpha, beta, delta):
    return delta * alpha**2 / (alpha**2 - beta**2) ** 1.5


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("alpha", "beta", "delta"), CASES)
def test_moments_of_252_steps(alpha, beta, delta, x64):
    with jax.enable_x64(x64):
        x = lookup(quantile_table(alpha, beta, delta), Z)
    assert x.dtype == (jnp.float64 if x64 else jnp.float32)
    x = np.asarray(x, float)
    assert np.all(np.diff(x) > 0)
    growth = delta * (np.sqrt(alpha**2 - beta**2) - np.sqrt(alpha**2 - (beta + 1) ** 2))
    error = 252 * abs(np.log1p(WEIGHTS @ np.expm1(x)) - growth)
    assert error < (1e-7 if x64 else 1e-6 * (1 + 252 * delta))
    variance = WEIGHTS @ x**2 - (WEIGHTS @ x) ** 2
    assert variance == pytest.approx(exact_variance(alpha, beta, delta), rel=1e-8 if x64 else 1e-5)


@pytest.mark.parametrize("case", CASES)
def test_quantiles_leave_scipys_mass_in_each_tail(case):
    law, delta = scipy_law(*case), case[2]
    for z in [-8.9, -3.21, 0.3, 5.55]:
        angle = np.arcsinh(float(lookup(quantile_table(*case), z)) / delta)
        limits = sorted([angle, np.sign(z) * np.arcsinh(100 / delta)])
        mass = quad(
            lambda t: law.pdf(delta * np.sinh(t)) * delta * np.cosh(t),
            *limits,
            epsabs=0,
            epsrel=1e-7,
        )[0]
        assert mass == pytest.approx(ndtr(-abs(z)), rel=2e-5, abs=0)


def test_slope_is_continuous_across_cells_and_past_the_grid():
    table = quantile_table(*CASES[2])
    slope = jax.jit(jax.vmap(jax.grad(lambda z: from_normal(table, z))))
    knots = np.arange(-300, 301) / 32
    np.testing.assert_allclose(slope(knots - 1e-10), slope(knots + 1e-10), rtol=1e-7)
    np.testing.assert_allclose(slope(np.array([-50.0, 50.0])), slope(np.array([-9.0, 9.0])))


@pytest.mark.parametrize("x64", [pytest.param(True, marks=pytest.mark.slow), False])
def test_two_derivatives_in_the_parameters(x64):
    def variance(parameters):
        x = from_normal(quantile_table(*parameters), Z)
        return jnp.sum(WEIGHTS * x**2) - jnp.sum(WEIGHTS * x) ** 2

    def derivatives(f):
        return jax.jit(lambda p: jax.jvp(jax.grad(f), (p,), (p * jnp.array([1.0, -2.0, 3.0]),)))

    found, expected = derivatives(variance), derivatives(lambda p: exact_variance(*p))
    with jax.enable_x64(x64):
        for case in map(jnp.array, CASES[1:]):
            np.testing.assert_allclose(found(case), expected(case), rtol=1e-5 if x64 else 2e-3)


def test_vmap_over_steps_with_an_empty_and_a_bad_one():
    tables = jax.vmap(quantile_table, (None, None, 0))(15.0, -5.0, jnp.array([0.5, 0.0, -1.0]))
    x = jax.vmap(lookup, (0, None))(tables, Z)
    np.testing.assert_allclose(x[0], lookup(quantile_table(15.0, -5.0, 0.5), Z), atol=1e-12)
    assert np.all(x[1] == 0) and np.isnan(x[2]).all()


@pytest.mark.parametrize("case", CASES)
def test_log_density_matches_scipy(case):
    x = np.sinh(np.linspace(-8, 8, 101)) / 300
    np.testing.assert_allclose(log_density(x, *case), scipy_law(*case).logpdf(x), atol=1e-11)


def test_log_density_has_two_derivatives_on_both_bessel_branches():
    def exact(alpha, x):
        r = np.hypot(0.01, x)
        return np.log(alpha * k1e(alpha * r)) - alpha * r + 0.01 * np.sqrt(alpha**2 - 25)

    x, h = np.array([0.0, 0.13, 0.14, 100.0]), 1e-2
    both = jax.value_and_grad(jax.grad(lambda alpha, x: log_density(x, alpha, -5.0, 0.01)))
    first, second = jax.jit(jax.vmap(both, (None, 0)))(15.0, x)
    low, middle, high = (exact(15 + step, x) for step in (-h, 0, h))
    np.testing.assert_allclose(first, (high - low) / (2 * h), rtol=1e-5)
    np.testing.assert_allclose(second, (high - 2 * middle + low) / h**2, rtol=1e-4)

"""Integrals that are not prices: classic ones, the unit cube, fixed noise, and tiny values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special

import jaxqmc as jq
from jaxqmc._core.programs import _program
from tests.oracles import KEY, assert_agrees

PLAIN = jq.SingleLevel(transform=jq.Forward())


def keister(z):
    return jnp.pi ** (len(z) / 2) * jnp.cos(jnp.sqrt(z @ z / 2))


def mortgage(z):
    """The nearly linear security of Caflisch, Morokoff and Owen (1997), over 360 months."""
    rates = 0.007 * jnp.exp(jnp.cumsum(0.02 * z - 0.02**2 / 2))
    prepaid = 0.01 - 0.005 * jnp.arctan(10 * rates + 0.5)
    left = jnp.cumprod(jnp.append(1, 1 - prepaid[:-1]))
    discounts = 1 / jnp.cumprod(1 + jnp.append(0.007, rates[:-1]))
    annuities = np.cumsum(1.007 ** -np.arange(360.0))[::-1]
    return jnp.sum(discounts * left * (1 - prepaid + prepaid * annuities))


@pytest.mark.parametrize("dim", [9, 100])
def test_keisters_integral(dim):
    exact = np.pi ** (dim / 2) * special.hyp1f1(dim / 2, 0.5, -0.25)
    estimate = jq.integrate(keister, dim, key=KEY)
    assert estimate.converged
    assert_agrees(estimate, exact, 1e-3 * abs(exact))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_mortgage():
    """The value is from a backward quadrature in the log rate, and is good to 1e-8."""
    assert_agrees(jq.integrate(mortgage, 360, key=KEY, atol=1e-3), 131.787029522, 1e-3)


def test_the_cube_keeps_the_rate_of_a_net_and_has_derivatives():
    def mean(power):
        f = Partial(lambda power, u: jnp.prod(u**power), power)
        return jq.integrate(f, 2, jq.SingleLevel(4096), key=KEY, domain="Cube")

    assert_agrees(mean(2.0), 1 / 9, 3e-6)  # Independent points would leave 6e-4.
    np.testing.assert_allclose(jax.grad(lambda x: mean(x).value)(2.0), -2 / 27, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_no_point_is_on_a_face_of_the_cube_in_float32():
    with jax.enable_x64(False):
        method = jq.SingleLevel(2**20, replicates=64)
        found = jq.integrate(lambda u: jnp.log(u * (1 - u)), 1, method, key=KEY, domain="cube")
    assert_agrees(found, [-2], 1e-5, slack=1e-5)


def area(cells, u):
    """The midpoint rule for the integral of exp(u x) over x. Over u too, that is Ei(1) - gamma."""
    return jnp.exp(u[0] * (jnp.arange(cells) + 0.5) / cells).mean()


def areas(level, u):
    assert u.shape == (1,)
    return area(2**level, u), area(2 ** max(level - 1, 0), u)


def fixed_noise(dim=lambda level: 1, method=None, **options):
    return jq.integrate_levels(areas, dim, method, key=KEY, weak_order=2, domain="cube", **options)


@pytest.mark.slow
def test_levels_may_refine_a_grid_under_fixed_noise():
    estimate = fixed_noise(cost=lambda level: 2**level, atol=2e-4)
    assert estimate.converged and abs(estimate.value - special.expi(1) + np.euler_gamma) < 2e-4
    assert [level.steps for level in estimate.levels] == [1, 2, 4, 8, 16]
    assert estimate.cost == 16 * sum(level.steps * level.samples for level in estimate.levels)

    programs = _program.cache_info().misses
    with pytest.warns(jq.ConvergenceWarning, match="after 3 levels"):
        fixed_noise(lambda level: 1, cost=np.array([1, 2, 4]), atol=2e-4)
    assert _program.cache_info().misses <= programs + 6


def test_samples_go_where_they_cost_least():
    """With equal variances, Giles's counts fall as the root of the cost."""
    method = jq.Multilevel(points=jq.PseudoRandom(), transform=jq.Forward())
    estimate = jq.integrate_levels(
        lambda level, x: (x[0], 0.0), [1] * 3, method, cost=[4, 64, 1024], key=KEY, atol=5e-3
    )
    samples = np.array([level.samples for level in estimate.levels])
    assert np.all((samples[:-1] > 2 * samples[1:]) & (samples[:-1] < 8 * samples[1:]))


@pytest.mark.slow
def test_the_report_takes_the_same_levels():
    options = {"cost": [1, 4, 16, 64], "domain": "cube", "samples": 64, "atols": ()}
    report = jq.convergence.report_levels(areas, [1] * 4, key=KEY, **options)
    assert report.consistent and abs(report.alpha - 1) < 0.05  # Here the bias falls as 1 / cost.


def tiny(scale, x):
    """A skewed entry with the mean e^2, one with the mean 0, and one that is always 0."""
    return scale * jnp.array([jnp.exp(x.sum() / 2), x[0] * x[1] * x[2], 0.0])


@pytest.mark.parametrize("is_double", [True, False])
def test_by_default_a_tiny_integral_gets_two_digits_and_a_mean_of_0_converges(is_double):
    with jax.enable_x64(is_double):
        estimate = jq.integrate(Partial(tiny, 1e-12), 16, PLAIN, key=KEY)
    assert estimate.converged and estimate.cost < 1e8
    assert_agrees(estimate.select(lambda x: 1e12 * x), [np.exp(2), 0, 0], 0.01 * np.exp(2))


def test_by_default_an_event_that_was_never_seen_is_not_converged():
    with pytest.warns(jq.ConvergenceWarning, match="every sample was 0"):
        assert not jq.integrate(lambda x: x.sum() > 30, 16, PLAIN, key=KEY).converged
    assert jq.integrate(lambda x: x.sum() > 30, 16, PLAIN, key=KEY, atol=1e-3).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.integrate(jnp.sum, 2, key=KEY, domain="ball"), "domain='ball'.*'cube'"),
        (lambda: fixed_noise(lambda level: 0.5), "dim of level .=0.5"),
        (lambda: fixed_noise([1, 1], jq.Multilevel((8, 8, 8))), r"dim=\[1, 1\].*3 levels"),
        (lambda: fixed_noise(cost=4), "cost=4.*function of the level"),
        (lambda: fixed_noise(cost=[0.1, 0.2]), "cost of level .=0..*grid points"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

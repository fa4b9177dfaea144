"""The root of a correlation matrix gives it back, however near to singular it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc.models.correlation import correlation_root
from jaxqmc.transforms import brownian_path

KEY = jax.random.key(0)
PLAIN = jq.SingleLevel(4096, transform=jq.Forward(), smooth=False)
INDEFINITE = np.array([[1, 0.999999, 0.5], [0.999999, 1, 0.502], [0.5, 0.502, 1]])
both_precisions = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def smooth_kernel(assets):
    t = np.arange(1, assets + 1) / 12
    return np.exp(-((t[:, None] - t) ** 2))


def awkward_matrices(n, count):
    """Of low rank or nearly, some with twins, and some as indefinite as the rules allow."""
    rng = np.random.default_rng(n)
    for _ in range(count):
        loadings = rng.normal(size=(n, rng.integers(1, n + 1)))
        loadings *= rng.choice([1, 0.5, 0.01]) ** np.arange(loadings.shape[1])
        loadings[1] += rng.choice([0, 1e3, 1e7]) * loadings[0]
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        noise = np.triu(rng.uniform(-1, 1, (n, n)), 1) * rng.choice([0, 1e-12, 1e-8, 9e-7])
        yield loadings @ loadings.T + noise + noise.T


@both_precisions
@pytest.mark.parametrize("n", [3, 36])
def test_the_root_gives_back_whatever_the_rules_accept(n, x64):
    matrices = [*awkward_matrices(n, 200), INDEFINITE if n == 3 else smooth_kernel(n)]
    with jax.enable_x64(x64):
        root_of = jax.jit(correlation_root)
        for matrix in matrices:
            jq.BlackScholes(100, 0.03, 0.2, correlation=matrix)
            root = np.asarray(root_of(matrix), float)
            rounding = 200 * n**0.5 * np.finfo(float if x64 else np.float32).eps
            needed = max(-np.linalg.eigvalsh(matrix)[0], 0)
            assert abs(root @ root.T - matrix).max() < min(10 * needed + rounding, 1e-5 * n)


def test_a_regular_matrix_has_choleskys_root_and_its_derivatives():
    def derivatives(root_of):
        def of(rho):
            return root_of(rho ** abs(np.arange(3)[:, None] - np.arange(3)))

        return jax.jit(lambda rho: (of(rho), jax.jacrev(of)(rho), jax.hessian(of)(rho)))(0.99)

    expected = derivatives(jnp.linalg.cholesky)
    np.testing.assert_allclose(derivatives(correlation_root), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("matrix", "x64", "method"),
    [
        (smooth_kernel(36), True, PLAIN),
        (smooth_kernel(24), False, PLAIN),
        (INDEFINITE, True, PLAIN),
        pytest.param(smooth_kernel(36), True, None, marks=pytest.mark.slow),
        pytest.param(smooth_kernel(24), False, None, marks=pytest.mark.slow),
        pytest.param(INDEFINITE, False, None, marks=pytest.mark.slow),
    ],
)
def test_a_call_on_the_last_asset_ignores_the_others(matrix, x64, method):
    with jax.enable_x64(x64):
        model = jq.BlackScholes(100, 0.03, 0.2, correlation=matrix)
        call = jq.European(100, 1, underlying=jq.Basket(np.eye(len(matrix))[-1]))
        found = jq.price(model, call, method, key=KEY)
    assert found.stderr < 0.03 and abs(found.value - 9.413403) < 4 * found.stderr + 1e-4


def test_perfectly_correlated_curves_survive_short_steps_in_float32():
    """Late steps hold so little of the variance that rounding makes their matrices indefinite."""
    with jax.enable_x64(False):
        vols = jq.Curve([0.5, 1], [[0.6, 0.5, 0.4], [0.02, 0.03, 0.05]])
        model = jq.BlackScholes(100, 0.0, vols, correlation=1.0)
        mean = jq.Asian(0, 1, 50, underlying=jq.Basket([0.2, 0.3, 0.5]))
        found = jq.price(model, mean, PLAIN, key=KEY)
    assert abs(found.value - 100) < 4 * found.stderr < 1


def test_the_slope_in_a_correlation_is_right_or_nan():
    exchange = jq.European(0, 1, underlying=jq.Basket([1, -1]))

    @jax.jit
    @jax.grad
    def slopes(model):
        return jq.price(model, exchange, PLAIN, key=KEY).value

    def margrabe(vol, rho):
        return jq.closed_form.european(100, 100, 1, 0, (vol**2 - 0.4 * rho * vol + 0.04) ** 0.5)

    for rho in (0.5, 0.999, 1.0, -1.0):
        found = slopes(jq.BlackScholes([100, 100], 0.03, [0.3, 0.2], correlation=rho))
        in_vol, in_rho = jax.grad(margrabe, (0, 1))(0.3, rho)
        np.testing.assert_allclose(found.vol[0], in_vol, rtol=0.01)
        np.testing.assert_allclose(found.correlation, np.nan if abs(rho) == 1 else in_rho, rtol=0.1)


def test_a_root_that_fails_its_check_spoils_even_a_digital():
    digital = jq.Payoff(lambda s: 1.0 * (s[-1, 0] > 100), 1, 1)

    @jax.jit
    def value(matrix):
        model = jq.BlackScholes(100, 0.03, 0.2, correlation=matrix)
        return jq.price(model, digital, PLAIN, key=KEY).value

    assert np.isfinite(value(INDEFINITE))
    assert np.isnan(value(np.where(INDEFINITE == 0.502, 0.52, INDEFINITE)))


def test_brownian_paths_have_a_nearly_singular_covariance():
    deviations = np.append(0, np.geomspace(1e-3, 10, 35))
    products = np.outer(deviations, deviations)
    root = brownian_path(np.eye(36), [1.0], covariance=smooth_kernel(36) * products)[0]
    assert np.all(abs(root @ root.T - smooth_kernel(36) * products) <= 1e-11 * products)

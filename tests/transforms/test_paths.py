"""Path constructions. Each is linear, so its value on the identity gives its covariance."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqmc import transforms as tr

COVARIANCE = np.array([[0.04, 0.03, -0.01], [0.03, 0.09, 0.0], [-0.01, 0.0, 0.16]])


def uneven(n):
    return np.cumsum(np.random.default_rng(n).uniform(0.2, 1.8, n)) / n


def construction(times, transform, covariance=None):
    dim = len(times) * (1 if covariance is None else len(covariance))
    build = jax.jit(lambda x: tr.brownian_path(x, times, transform, covariance=covariance))
    return np.asarray(build(np.eye(dim))).reshape(dim, dim)


@pytest.mark.parametrize(
    ("transform", "n"),
    [
        (tr.Forward(), 1),
        (tr.Forward(), 252),
        (tr.BrownianBridge(), 252),
        (tr.PCA(), 252),
        (tr.MStepForward(21), 252),
        (tr.MStepBridge(3, tr.Rotations(0.3)), 27),
        (lambda x: x[::-1], 7),
    ],
)
def test_exact_covariance(transform, n):
    a = construction(uneven(n), transform)
    assert_allclose(a @ a.T, np.minimum.outer(uneven(n), uneven(n)), atol=1e-12, rtol=0)


@pytest.mark.parametrize("covariance", [COVARIANCE, np.ones((3, 3)), np.diag([0.0, 2.0])])
def test_correlated_pca_is_ordered_by_variance(covariance):
    a = construction(uneven(7), tr.PCA(), covariance)
    expected = np.kron(np.minimum.outer(uneven(7), uneven(7)), covariance)
    assert_allclose(a @ a.T, expected, atol=1e-12, rtol=0)
    assert_allclose(a.T @ a, np.diag(np.linalg.eigvalsh(expected)[::-1]), atol=1e-12)


def test_a_traced_covariance_is_differentiable_and_checked():
    def cross_moment(covariance):
        w = tr.brownian_path(np.eye(4), [1, 3], tr.PCA(), covariance=covariance)
        return (w[1, 0] * w[1, 1]).sum()

    run = jax.jit(jax.value_and_grad(cross_moment))
    assert_allclose(run(np.eye(2))[1], [[0, 1.5], [1.5, 0]], atol=1e-12)
    assert np.isnan(run(np.array([[1.0, 2.0], [2.0, 1.0]]))[0])


@pytest.mark.parametrize(
    ("m", "times", "horizon"),
    [(1, [0.5], None), (16, uneven(252), 1.5), (64, uneven(7), None), (4, [0.5, 0.6, 0.7, 1], 1)],
)
def test_interpolation_has_the_exact_joint_covariance(m, times, horizon):
    grid = np.arange(1, m + 1) / m * (horizon or times[-1])
    x = np.eye(m + len(times))
    coarse = np.linalg.cholesky(np.minimum.outer(grid, grid)) @ x[:m]
    fine = jax.jit(lambda w, x: tr.interpolate_bridge(w, x, times, horizon))(coarse, x[m:])
    a, dates = np.vstack([coarse, fine]), np.append(grid, times)
    assert_allclose(a @ a.T, np.minimum.outer(dates, dates), atol=1e-12, rtol=0)


@pytest.mark.parametrize("x64", [False, True])
def test_float32_paths(x64):
    def run(x):
        w = tr.brownian_path(x[:6], [1, 2], tr.BrownianBridge(), covariance=COVARIANCE)
        return tr.interpolate_bridge(w, x[6:].reshape(3, 3), [0.3, 0.4, 1.7], 2)

    x = np.random.default_rng(0).normal(size=15)
    with jax.enable_x64(x64):
        single = jax.jit(run)(x.astype(np.float32))
    assert single.dtype == np.float32
    assert_allclose(np.asarray(single), jax.jit(run)(x), atol=1e-6)


def test_m_step_forward_repeats_its_block():
    transform = tr.MStepForward(3, tr.DST(2))
    u, transposed, block = jax.jit(
        lambda x: (transform(x), transform.transpose(x), tr.DST(2).matrix(3))
    )(np.eye(12))
    expected = np.kron(np.eye(4), block)
    assert_allclose([u, transposed], [expected, expected.T], atol=1e-14)


def test_m_step_bridge_fills_in_one_level_at_a_time():
    a = construction(np.arange(1, 28) / 27, tr.MStepBridge(3))
    for known in (1, 3, 9):
        assert_allclose(a[27 // known - 1 :: 27 // known, known:], 0, atol=1e-14)


def test_m_step_bridge_transposes_and_generalises_the_bridge():
    turned = tr.MStepBridge(3, tr.Rotations(0.3))
    x = np.random.default_rng(0).normal(size=(9, 2))
    assert_allclose(jax.jit(lambda x: turned.transpose(turned(x)))(x), x, atol=1e-14)
    times = np.arange(1, 9)
    expected = construction(times, tr.BrownianBridge())
    assert_allclose(construction(times, tr.MStepBridge(2)), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.brownian_path([0, 0], [2, 1]), "times=.*increasing"),
        (lambda: tr.brownian_path([0, 0], [1, 2, 3]), r"x.shape=\(2,\).*\(3, ...\)"),
        (lambda: tr.brownian_path([0], [1], "pca"), "transform='pca'"),
        (lambda: tr.brownian_path([0], [1], covariance=1), "covariance=1.*square"),
        (lambda: tr.brownian_path([0], [1], covariance=[[np.nan]]), "finite"),
        (lambda: tr.brownian_path([0, 0], [1], covariance=[[1, 1], [0, 1]]), "symmetric"),
        (lambda: tr.brownian_path([0, 0], [1], covariance=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda: tr.interpolate_bridge([0], [0], [2], 1), "horizon=1.*at least 2"),
        (lambda: tr.interpolate_bridge([0], [0], [1, 2]), r"x.shape=\(1,\)"),
        (lambda: tr.interpolate_bridge([[0, 0]], [0], [1]), r"x.shape=.*\(1, 2\)"),
        (lambda: tr.MStepForward(3)(np.ones(7)), "m=3.*divisor of n=7"),
        (lambda: tr.MStepBridge(3)(np.ones(7)), "n=7.*power of 3"),
        (lambda: tr.MStepBridge(1), "m=1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""Reflections, against dense matrices and NumPy's QR decomposition."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.fft import dct

from jaxqmc.transforms import DCT, Householder, Target, with_leading_columns

AXES = np.eye(5)
SLANT = np.array([1.0, -2.0, 0.5, 3.0, 1.0])


def reflections(vectors):
    each = [np.eye(len(v)) - 2 * np.outer(v, v) / (v @ v) for v in vectors if v.any()]
    return functools.reduce(np.matmul, each, np.eye(vectors.shape[1]))


def orthonormalised(directions):
    q, r = np.linalg.qr(np.transpose(directions))
    return q * np.sign(np.diag(r))


@jax.jit
def leading_matrix(directions):
    return with_leading_columns(directions).matrix(directions.shape[1])


@jax.jit
def leading_gradient(directions):
    return jax.grad(lambda d: jnp.sin(leading_matrix(d) + jnp.arange(5)).sum())(directions)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (7, 9), (250, 2)])
def test_every_form_matches_the_dense_product(n, k):
    vectors = np.random.default_rng(n).normal(size=(k, n))
    expected = dct(np.eye(n), norm="ortho", axis=0) @ reflections(vectors)

    @jax.jit
    def forms(u, eye):
        fitted = u.fit(Target(tuple(range(1, n + 1))))
        return u(eye), u.transpose(eye).T, fitted.apply_to_rows(eye).T, fitted.transpose(eye).T

    for matrix in forms(Householder(vectors, DCT()), np.eye(n)):
        assert_allclose(matrix, expected, atol=1e-12)


def test_a_zero_vector_is_the_identity():
    vectors = np.array([SLANT, 0 * SLANT, AXES[1]])
    assert_allclose(
        jax.jit(lambda u: u.matrix(5))(Householder(vectors)), reflections(vectors), atol=1e-14
    )


def test_leading_columns_are_those_of_qr_on_any_base():
    directions = np.random.default_rng(0).normal(size=(4, 12))
    u = np.asarray(jax.jit(lambda d: with_leading_columns(d, DCT()).matrix(12))(directions))
    assert_allclose(u[:, :4], orthonormalised(directions), atol=1e-13)
    assert_allclose(u.T @ u, np.eye(12), atol=1e-13)


@pytest.mark.parametrize(
    ("directions", "kept"),
    [
        ([0 * SLANT] * 3, []),
        ([AXES[0], 0 * SLANT, AXES[1]], [0, 2]),
        ([-AXES[0], -AXES[1], SLANT], [0, 1, 2]),
        ([0 * SLANT, SLANT, AXES[0]], [1, 2]),
        ([SLANT, -3 * SLANT, AXES[4]], [0, 2]),
        ([SLANT, AXES[2], SLANT - AXES[2]], [0, 1]),
        ([AXES[0] + 1e-9 * SLANT, 1e-12 * SLANT, 1e12 * AXES[3]], [0, 1, 2]),
    ],
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_degenerate_directions_give_an_orthogonal_map_and_finite_gradients(directions, kept, dtype):
    directions, atol = np.array(directions), 50 * np.finfo(dtype).eps
    with jax.enable_x64(dtype == np.float64):
        u = np.asarray(leading_matrix(directions.astype(dtype)))
        gradient = leading_gradient(directions.astype(dtype))
    assert u.dtype == dtype
    assert_allclose(u.T @ u, np.eye(5), atol=atol)
    assert_allclose(u[:, : len(kept)], orthonormalised(directions[kept]), atol=atol)
    assert np.isfinite(gradient).all()


def test_gradient_matches_a_difference_quotient():
    directions, change = np.random.default_rng(1).normal(size=(2, 3, 5))
    up, down = (
        np.sin(leading_matrix(directions + h * change) + np.arange(5)).sum() for h in (1e-6, -1e-6)
    )
    assert_allclose(np.sum(leading_gradient(directions) * change), (up - down) / 2e-6, rtol=1e-6)


def test_bad_shapes_are_named():
    with pytest.raises(ValueError, match=r"vectors=.*\(k, n\)"):
        Householder([1.0, 2.0])
    with pytest.raises(ValueError, match=r"n=3.*act on 5 dimensions"):
        jax.eval_shape(Householder([SLANT]), np.ones(3))

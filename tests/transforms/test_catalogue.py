"""The catalogue and the combinators, against dense matrices built another way."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
from numpy.testing import assert_allclose

from jaxqmc import transforms as tr
from jaxqmc._core.pytree import nan_unless_valid
from jaxqmc.transforms import _fft
from jaxqmc.transforms.butterfly import butterflies
from jaxqmc.transforms.custom import as_transform

SIZES = (1, 2, 7, 64, 250)
TYPES = (1, 2, 3, 4)


def by_scipy(function, kind, n):
    return function(np.eye(n), kind, norm="ortho", axis=0) if n > 1 else np.eye(1)


def cas(a, b, n):
    angles = 2 * np.pi * np.outer(np.arange(n) + a, np.arange(n) + b) / n
    return (np.cos(angles) + np.sin(angles)) / np.sqrt(n)


def real_fourier(n):
    angles = 2 * np.pi * np.arange(n) / n
    waves = [f(k * angles) for k in range(1, n) for f in (np.cos, np.sin)]
    columns = np.array([np.ones(n), *waves][:n]).T
    return columns / np.linalg.norm(columns, axis=0)


def hilbert(n):
    gain = -1j * np.sign(np.fft.fftfreq(n))
    gain[2 * np.arange(n) % n == 0] = 1
    return np.fft.ifft(gain[:, None] * np.fft.fft(np.eye(n), axis=0), axis=0).real


def haar(n):
    if n == 1:
        return np.eye(1)
    return np.vstack([np.kron(haar(n // 2), [1, 1]), np.kron(np.eye(n // 2), [1, -1])]) / 2**0.5


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def rotations(angle, n):
    return functools.reduce(np.kron, [rotation(angle)] * (n.bit_length() - 1), np.eye(1))


def orthogonal(n):
    return np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]


SINUSOIDS = {
    **{tr.DCT(k): functools.partial(by_scipy, scipy.fft.dct, k) for k in TYPES},
    **{tr.DST(k): functools.partial(by_scipy, scipy.fft.dst, k) for k in TYPES},
    tr.WTransform(1): functools.partial(cas, 0, 0),
    tr.WTransform(2): functools.partial(cas, 0, 0.5),
    tr.WTransform(3): functools.partial(cas, 0.5, 0),
    tr.WTransform(4): functools.partial(cas, 0.5, 0.5),
    tr.Hartley(): functools.partial(cas, 0, 0),
    tr.RealFourier(): real_fourier,
    tr.Hilbert(): hilbert,
}
DYADIC = {
    tr.WalshHadamard(): lambda n: scipy.linalg.hadamard(n) / np.sqrt(n),
    tr.Haar(): haar,
    tr.InverseHaar(): lambda n: haar(n).T,
    tr.Rotations(0.3): functools.partial(rotations, 0.3),
}


def check(transform, *expected):
    """One compilation covers every size, and both directions."""
    both = jax.jit(lambda t, eyes: [(t.apply(eye), t.transpose(eye)) for eye in eyes])
    results = both(transform, [np.eye(len(matrix)) for matrix in expected])
    for (u, transposed), matrix in zip(results, expected, strict=True):
        assert_allclose(u, matrix, atol=1e-12, rtol=0)
        assert_allclose(transposed, matrix.T, atol=1e-12, rtol=0)


@pytest.mark.parametrize("transform", SINUSOIDS, ids=repr)
def test_sinusoids(transform):
    check(transform, *map(SINUSOIDS[transform], SIZES))


@pytest.mark.parametrize("transform", SINUSOIDS, ids=repr)
def test_sinusoids_by_fft(transform):
    sizes = _fft.DENSE_LIMIT + 1, _fft.DENSE_LIMIT + 2
    check(transform, *map(SINUSOIDS[transform], sizes))


@pytest.mark.parametrize("transform", DYADIC, ids=repr)
def test_dyadic_transforms(transform):
    check(transform, *map(DYADIC[transform], (1, 2, 64)))
    for direction in (transform.apply, transform.transpose):
        with pytest.raises(ValueError, match=r"n=250 .* power of 2, so use n=256"):
            direction(np.ones(250))


@pytest.mark.parametrize(("n", "distance"), [(8, 0.0808), (64, 0.1037), (512, 0.1087)])
def test_dct_4_is_close_to_pca(n, distance):
    difference = jax.jit(lambda: tr.DCT(4).matrix(n) - tr.PCA().matrix(n))()
    assert np.sum(np.cumsum(np.asarray(difference), axis=0) ** 2) / n == pytest.approx(
        distance, abs=5e-5
    )


@pytest.mark.parametrize("n", [1, 2, 7, 12])
def test_butterflies_at_any_size(n):
    angles = np.random.default_rng(0).normal(size=(5, n // 2))
    expected = np.eye(n)
    for stage, row in enumerate(angles):
        stride = 2 ** (stage % max((n - 1).bit_length(), 1))
        pairs = [[i, i + stride] for i in range(n - stride) if not i & stride]
        for pair, angle in zip(pairs, row, strict=False):
            expected[pair] = rotation(angle) @ expected[pair]
    both = jax.jit(lambda x, a: (butterflies(x, a), butterflies(x, a, transpose=True)))
    assert_allclose(both(np.eye(n), angles), [expected, expected.T], atol=1e-14)


def test_the_angle_is_differentiable():
    x, y = np.random.default_rng(0).normal(size=(2, 8))
    gradient = jax.jit(jax.grad(lambda t: y @ t(x)))(tr.Rotations(0.3))
    slope = y @ (rotations(0.3 + 1e-6, 8) - rotations(0.3 - 1e-6, 8)) @ x / 2e-6
    assert gradient.angle == pytest.approx(slope, rel=1e-7)


def test_combinators():
    a, b, c = orthogonal(3), by_scipy(scipy.fft.dct, 2, 4), rotation(0.3)
    parts = [a, tr.DCT(2), tr.Rotations(0.3)]
    check(tr.Dense(a), a)
    check(tr.Transposed(tr.DCT(2)), b.T)
    check(tr.Permutation([2, 0, 3, 1]) @ tr.DCT(2), b[[2, 0, 3, 1]])
    check(tr.BlockDiagonal(parts, [3, 4, 2]), scipy.linalg.block_diag(a, b, c))
    check(tr.Kronecker(parts, [3, 4, 2]), np.kron(np.kron(a, b), c))


def test_fitting_acts_on_each_factor():
    target = tr.Target((1.0, 2.0, 3.0, 4.0), factors=3)
    check(tr.Transposed(tr.Haar()).fit(target), np.kron(haar(4).T, np.eye(3)))


def test_matrices_and_functions_become_transforms():
    pca = tr.PCA()
    assert as_transform(pca) is pca
    check(as_transform(orthogonal(3).tolist()), orthogonal(3))
    check(as_transform(lambda x: jnp.roll(x, 1)), np.roll(np.eye(4), 1, axis=0))


def test_dense_tolerance_follows_the_type():
    single = orthogonal(250).astype(np.float32)
    assert nan_unless_valid(tr.Dense(single)) == 1
    with pytest.raises(ValueError, match="orthogonal"):
        tr.Dense(single.astype(float))


def test_a_traced_matrix_is_checked_by_its_rule():
    validity = jax.jit(lambda matrix: nan_unless_valid(tr.Dense(matrix)))
    assert validity(orthogonal(3)) == 1
    assert np.isnan(validity(2 * orthogonal(3)))


ROUTES = [
    (tr.BrownianBridge(), 7),
    (tr.BrownianBridge(order=range(39, -1, -1)), 40),
    (tr.PCA(), 600),
    (tr.PCA().fit(tr.Target((1.0, 1.5, 4.0), 2, np.array([[2.0, 1.0], [1.0, 3.0]]))), 6),
    (tr.DST(3), 600),
    (tr.Hilbert() @ tr.RealFourier(), 7),
    (tr.WalshHadamard() @ tr.Rotations(0.3), 8),
    (tr.MStepBridge(3) @ tr.MStepForward(3), 9),
    (tr.BlockDiagonal([orthogonal(3), lambda x: x[::-1]], [3, 2]), 5),
]


@pytest.mark.parametrize(("transform", "n"), ROUTES)
def test_float32_under_vmap_and_grad(transform, n):
    x = np.random.default_rng(0).normal(size=(n, 2, 3)).astype(np.float32)

    def run(transform, x):
        y = transform.apply(x)
        one_by_one = jax.vmap(transform.apply, 1, 1)(x.reshape(n, 6)).reshape(x.shape)
        gradient = jax.grad(lambda x: (transform.apply(x) * y).sum())(x)
        return y, one_by_one, gradient, transform.transpose(y)

    assert {r.dtype for r in jax.eval_shape(run, transform, x)} == {np.dtype("float32")}
    with jax.enable_x64(False):
        y, one_by_one, gradient, restored = jax.jit(run)(transform, x)
    assert_allclose([one_by_one, gradient, restored], [y, x, x], atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.DCT(5), "type=5.*1 to 4"),
        (lambda: tr.WTransform("II"), "type='II'"),
        (lambda: tr.Rotations(np.inf), "angle=inf"),
        (lambda: tr.Rotations([0.1, 0.2]), "angle=.*one number"),
        (lambda: butterflies(np.ones(4), np.ones((1, 3))), r"angles=.*\(stages, 2\)"),
        (lambda: tr.Permutation([0, 0]), r"order=\[0, 0\]"),
        (lambda: tr.Permutation([1, 0])(np.ones(3)), "n=3.*size 2"),
        (lambda: tr.Kronecker([tr.PCA()], [2, 2]), "sizes=.*one size for each"),
        (lambda: tr.Kronecker([tr.PCA()] * 2, [2, 2])(np.ones(5)), "n=5.*size 4"),
        (lambda: tr.BlockDiagonal([], []), "blocks="),
        (lambda: tr.BlockDiagonal([tr.PCA()], [0]), "sizes=0"),
        (lambda: tr.BlockDiagonal([tr.PCA()], [2])(np.ones(5)), "n=5.*size 2"),
        (lambda: tr.Dense([[1, 0]]), "matrix=.*square"),
        (lambda: tr.Dense([[1, 1], [0, 1]]), "matrix=.*orthogonal"),
        (lambda: tr.Dense([[np.nan]]), "matrix=.*orthogonal"),
        (lambda: tr.Dense(np.eye(2))(np.ones(3)), "n=3.*size 2"),
        (lambda: as_transform("pca"), "transform='pca'"),
        (lambda: as_transform(tr.PCA), r"transform=.*PCA\(\)"),
        (lambda: as_transform([[1, 1], [0, 1]]), "transform=.*orthogonal"),
        (lambda: as_transform(lambda x: x[1:])(np.ones(3)), r"transform=.*\(3,\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        call()

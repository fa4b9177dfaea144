"""The bridge and PCA, against matrices derived from the covariance min(s, t)."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqmc.transforms import PCA, BrownianBridge, Target, leading_components
from jaxqmc.transforms.bridge import bisection_order

GRAM = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.4]])


def dates(n, even):
    steps = np.ones(n) if even else np.random.default_rng(n).uniform(0.2, 1.8, n)
    return np.cumsum(steps) / n


def summation(times):
    return np.tri(len(times)) * np.sqrt(np.diff(times, prepend=0))


def matrices(transform, n):
    return map(np.asarray, jax.jit(lambda t, x: (t(x), t.transpose(x)))(transform, np.eye(n)))


def conditioned_in_order(times, order):
    """Conditioning on one date after another is the Cholesky factor in that order."""
    factor = np.linalg.cholesky(np.minimum.outer(times[order], times[order]))
    return factor[np.argsort(order)]


def test_bisection_starts_at_the_end_and_goes_left_to_right():
    assert bisection_order(8) == [7, 3, 1, 5, 0, 2, 4, 6]
    assert bisection_order(7) == [6, 2, 0, 4, 1, 3, 5]


@pytest.mark.parametrize(
    ("n", "even"), [(1, True), (2, True), (7, False), (64, True), (250, True), (252, False)]
)
def test_bridge_conditions_in_bisection_order(n, even):
    times = dates(n, even)
    u, transposed = matrices(BrownianBridge(None if even else times), n)
    expected = conditioned_in_order(times, bisection_order(n))
    assert_allclose(summation(times) @ u, expected, atol=1e-12, rtol=0)
    assert_allclose(transposed, u.T, atol=1e-14)
    assert_allclose(u.T @ u, np.eye(n), atol=1e-14)


@pytest.mark.parametrize(
    "order",
    [np.arange(64), np.arange(64)[::-1], [2, 0, 5, 3, 1, 6, 4], np.arange(250) * 37 % 250],
    ids=["forward", "backward", "shallow", "deep"],
)
def test_bridge_in_any_order(order):
    times = dates(len(order), even=False)
    u, transposed = matrices(BrownianBridge(times, order), len(order))
    assert_allclose(summation(times) @ u, conditioned_in_order(times, order), atol=1e-12, rtol=0)
    assert_allclose(transposed, u.T, atol=1e-14)


@pytest.mark.parametrize("order", [None, [2, 0, 5, 3, 1, 6, 4], range(7)])
def test_bridge_transposes_many_vectors_in_stages(order):
    bridge = BrownianBridge(dates(7, even=False), order)
    x = np.random.default_rng(0).normal(size=(7, 100))
    assert_allclose(jax.jit(lambda x: bridge.transpose(bridge(x)))(x), x, atol=1e-14)


def test_a_sequential_order_is_not_unrolled():
    bridge = BrownianBridge(order=range(4095, -1, -1))
    assert len(jax.make_jaxpr(bridge.apply)(np.zeros(4096)).eqns) < 30


@pytest.mark.parametrize("kind", [BrownianBridge, PCA])
def test_nearly_equal_dates_keep_the_map_orthogonal(kind):
    u, _ = matrices(kind([1e-14, 0.5, 0.5 + 1e-14, 0.7, 1.0]), 5)
    assert_allclose(u.T @ u, np.eye(5), atol=1e-14)


@pytest.mark.parametrize(
    ("n", "even"),
    [(n, True) for n in (1, 2, 7, 64, 250, 515, 516)] + [(7, False), (252, False), (520, False)],
)
def test_pca_diagonalises_the_covariance(n, even):
    times = dates(n, even)
    u, transposed = matrices(PCA().fit(Target(tuple(times))), n)
    paths = summation(times) @ u
    variances = np.linalg.eigvalsh(np.minimum.outer(times, times))[::-1]
    assert_allclose(paths.T @ paths / n, np.diag(variances) / n, atol=1e-12)
    assert_allclose(paths @ paths.T, np.minimum.outer(times, times), atol=1e-12, rtol=0)
    assert_allclose(transposed, u.T, atol=1e-14)
    assert np.all(u[:, 0] > 0)
    k = min(n, 5)
    assert_allclose(leading_components(Target(tuple(times)), k), u[:, :k], atol=1e-10)
    if even:
        odd = np.arange(1, 2 * n, 2)
        closed = 2 / np.sqrt(2 * n + 1) * np.cos(np.outer(odd, odd) * np.pi / (4 * n + 2))
        assert_allclose(u, closed, atol=1e-12, rtol=0)


def test_bridge_fits_each_factor():
    times = dates(7, even=False)
    u, transposed = matrices(BrownianBridge().fit(Target(tuple(times), factors=3)), 21)
    expected = np.kron(conditioned_in_order(times, bisection_order(7)), np.eye(3))
    assert_allclose(np.kron(summation(times), np.eye(3)) @ u, expected, atol=1e-12)
    assert_allclose(transposed, u.T, atol=1e-14)


@pytest.mark.parametrize(
    ("gram", "even"), [(None, True), (GRAM, True), (GRAM, False), (np.ones((3, 3)), True)]
)
def test_pca_of_several_factors_is_ordered_by_variance(gram, even):
    times = dates(7, even)
    target = Target(tuple(times), 3, gram)
    u, transposed = matrices(PCA().fit(target), 21)
    weight = np.kron(summation(times).T @ summation(times), np.eye(3) if gram is None else gram)
    assert_allclose(u.T @ weight @ u, np.diag(np.linalg.eigvalsh(weight)[::-1]), atol=1e-12)
    assert_allclose(transposed @ u, np.eye(21), atol=1e-14)
    for k in (0, 4, 21):
        assert_allclose(leading_components(target, k), u[:, :k], atol=1e-12)


def test_a_traced_gram_matrix_gives_the_same_pca_and_no_gradient():
    times = tuple(dates(7, even=False))

    def columns(gram):
        target = Target(times, 3, gram)
        return jnp.hstack([PCA().fit(target).matrix(21), leading_components(target, 4)])

    expected = np.asarray(jax.jit(lambda: columns(GRAM))())
    assert_allclose(jax.jit(columns)(GRAM), expected, atol=1e-12)
    assert np.all(jax.jit(jax.grad(lambda gram: columns(gram).sum()))(np.eye(3)) == 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BrownianBridge([0.0, 1.0]), r"times=\[0.0, 1.0\].*above 0"),
        (lambda: BrownianBridge([1.0, 1.0]), "increasing"),
        (lambda: PCA([1.0, np.nan]), "times="),
        (lambda: PCA([]), "times="),
        (lambda: PCA(4), "times=4"),
        (lambda: jax.jit(lambda t: PCA(t))(np.ones(1)), "fixed sequence"),
        (lambda: BrownianBridge(order=[0, 2]), r"order=\[0, 2\]"),
        (lambda: BrownianBridge([1, 2, 3], [1, 0]), "all 3 dates"),
        (lambda: BrownianBridge([1, 2])(np.ones(3)), "n=3.*size 2"),
        (lambda: PCA([1, 2])(np.ones(3)), "n=3.*size 2"),
        (lambda: PCA(dates(4097, even=False)), "at most 4096.*BrownianBridge"),
        (lambda: PCA().fit(Target((1.0,), 2, GRAM)), "(?s)factor_gram=.*shape"),
        (lambda: leading_components(Target((1.0, 2.0)), 3), "k=3"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_importing_stays_light():
    code = "import sys, jaxqmc.transforms; print({'scipy.stats', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"

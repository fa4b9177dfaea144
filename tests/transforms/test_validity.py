"""A map that is not orthogonal is refused, or gives NaN if it is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import transforms
from tests.helpers import plain
from tests.oracles import KEY

MODEL = jq.BlackScholes(100, 0.04, 0.3)
ASIAN = jq.Asian(100, 1, 4)


def test_a_traced_matrix_that_is_not_orthogonal_gives_nan():
    @jax.jit
    def value(scale):
        method = plain(transform=jq.PCA() @ transforms.Dense(scale * jnp.eye(4)))
        return jq.price(
            MODEL, jq.Payoff(lambda s: 1.0 * (s[-1] > 100), 1, 4), method, key=KEY
        ).value

    assert abs(value(-1.0) - 0.474) < 0.02
    assert np.isnan([value(scale) for scale in (2.0, 1.0001, np.nan)]).all()


@pytest.mark.parametrize(
    "transform",
    [
        transforms.Rotations(0.3),
        transforms.Householder([[1, 2, 3, 4]]),
        transforms.with_leading_columns(np.ones((1, 4))),
    ],
    ids=lambda transform: type(transform).__name__,
)
def test_any_transform_with_bad_numbers_gives_nan(transform):
    @jax.jit
    def mean(transform):
        return jq.integrate(
            lambda x: 1.0 * (x[0] > 0), 4, plain(transform=transform), key=KEY
        ).value

    assert abs(mean(transform) - 0.5) < 0.05
    assert np.isnan(mean(jax.tree.map(lambda leaf: leaf * np.inf, transform)))


class Doubling(transforms.Transform):
    def apply(self, x):
        return 2 * x


@pytest.mark.parametrize(
    "transform",
    [
        lambda x: 1.01 * x,
        lambda x: x + 0.01,
        lambda x: x.clip(-5, 5),
        jnp.cumsum,
        jnp.abs,
        jnp.sort,
        Doubling(),
        transforms.Kronecker([jq.Forward(), jnp.cumsum], [2, 2]),
    ],
)
def test_a_function_that_is_not_orthogonal_is_refused(transform):
    for run in (
        lambda: jq.price(MODEL, ASIAN, plain(transform=transform), key=KEY),
        lambda: jq.price(MODEL, ASIAN, plain(transform=transform), key=KEY, atol=0.1),
        lambda: transforms.brownian_path(np.ones(4), [1, 2, 3, 4], transform),
    ):
        with pytest.raises(ValueError, match=r"transform=.* orthogonal"):
            run()


def test_a_function_of_traced_numbers_is_checked_too():
    @jax.jit
    def value(scale):
        method = plain(transform=lambda x: scale * transforms.WalshHadamard()(x))
        return jq.price(MODEL, ASIAN, method, key=KEY).value

    assert np.isfinite(value(1.0)) and np.isnan(value(2.0))

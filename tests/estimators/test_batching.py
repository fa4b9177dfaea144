"""An estimate under a user's `vmap`: its memory, its derivatives, and a batch that is sharded."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jax.tree_util import Partial

import jaxqmc as jq
from tests.helpers import growth, plain, working_memory
from tests.oracles import KEY

MODEL = jq.BlackScholes(100, 0.04, 0.3)
ASIAN = jq.Asian(100, 1, 4)


def integral(samples, scale, replicates=2):
    method = jq.SingleLevel(samples, replicates=replicates, transform=jq.Forward())
    return jq.integrate(Partial(growth, scale), 256, method, key=KEY).value


@pytest.mark.parametrize("mode", [lambda f: f, jax.grad], ids=["forward", "reverse"])
def test_memory_is_flat_in_the_samples(mode):
    few, many = (working_memory(mode(Partial(integral, n)), 0.5) for n in (2**12, 2**22))
    assert many < 1.1 * few < 2**26


@pytest.mark.slow
def test_memory_stays_small_over_many_replicates_and_large_batches():
    assert working_memory(lambda scale: integral(4096, scale, 1000), 0.5) < 2**28
    nested = jax.vmap(jax.vmap(lambda scale: integral(4096, scale)))
    assert working_memory(nested, np.ones((300, 300))) < 2**29


@pytest.mark.parametrize(
    "mapped",
    [
        lambda f: jax.vmap(jax.grad(f)),
        lambda f: jax.vmap(jax.jacfwd(f)),
        lambda f: jax.grad(lambda scales: jax.vmap(f)(scales).sum()),
        lambda f: jax.vmap(jax.grad(lambda x: jax.jvp(f, (x,), (x,))[1] - f(x))),
    ],
    ids=["of grad", "of jacfwd", "inside grad", "of second derivatives"],
)
def test_derivatives_over_a_large_batch_take_bounded_memory(mapped):
    def mean(scale):
        method = jq.SingleLevel(256, replicates=1, transform=jq.Forward())
        return jq.integrate(lambda x: jnp.cos(scale * x).mean(), 256, method, key=KEY).value

    scales = np.linspace(0.1, 1, 10_000)
    assert working_memory(mapped(mean), scales) < 2**27  # One array of all the points is 2^32.
    exact = mapped(lambda scale: jnp.exp(-(scale**2) / 2))(scales[::250])
    np.testing.assert_allclose(jax.jit(mapped(mean))(scales[::250]), exact, atol=2e-3)


def test_a_shared_number_has_its_derivative_over_a_batch_and_nan_if_a_member_is_bad():
    def total(spot, vols):
        def value(vol):
            model, call = jq.BlackScholes(spot, 0.0, vol), jq.European(100, 1)
            return jq.price(model, call, jq.SingleLevel(4), key=KEY).value

        return jax.vmap(value)(vols).sum()

    slope, vols = jax.jit(jax.grad(total)), np.array([0.2, 0.3])
    exact = jax.grad(lambda spot: jq.closed_form.european(spot, 100, 1, 0.0, vols).sum())(100.0)
    np.testing.assert_allclose(slope(100.0, vols), exact)
    assert np.isnan(slope(100.0, vols * [1, -1]))


@pytest.mark.parametrize("axis_type", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize(
    ("shape", "size", "current"),
    [
        ((4,), 100, False),
        pytest.param((4,), 100, True, marks=pytest.mark.slow),
        pytest.param((4,), 8, True, marks=pytest.mark.slow),
        pytest.param((2, 2), 100, False, marks=pytest.mark.slow),
        pytest.param((2, 2), 102, True, marks=pytest.mark.slow),
    ],
)
def test_a_sharded_batch_is_shared_out(axis_type, shape, size, current):
    @jax.jit
    @jax.vmap
    def values(spot):
        return jq.price(jq.BlackScholes(spot, 0.04, 0.3), ASIAN, plain(512), key=KEY).value

    mesh = jax.make_mesh(shape, ("x", "y")[: len(shape)], (axis_type,) * len(shape))
    spots, sharding = np.linspace(80, 120, size), NamedSharding(mesh, PartitionSpec("x"))
    sharded = jax.device_put(spots, sharding)
    with jax.set_mesh(mesh if current else None):
        program = values.lower(sharded).compile()
        found = program(sharded)
    np.testing.assert_allclose(found, values(spots), rtol=1e-12)
    assert found.sharding.is_equivalent_to(sharding, 1)
    assert not re.search(r" (all-\w+|collective-\w+)\(", program.as_text())


@pytest.mark.parametrize(
    "transformed", [lambda f: f, pytest.param(jax.grad, marks=pytest.mark.slow)]
)
def test_the_default_method_takes_explicitly_sharded_spots_and_keys(transformed):
    def value(spot, key):
        return jq.price(jq.BlackScholes(spot, 0.04, 0.3), ASIAN, jq.SingleLevel(512), key=key).value

    sharding = NamedSharding(jax.make_mesh((4,), ("x",)), PartitionSpec("x"))
    batch = jax.device_put((np.linspace(80, 120, 400), jax.random.split(KEY, 400)), sharding)
    assert jax.eval_shape(jax.vmap(transformed(value)), *batch).sharding.spec == sharding.spec


@pytest.mark.slow
def test_a_price_from_an_rbg_key_does_not_depend_on_its_batch():
    keys = jax.random.split(jax.random.key(0, impl="rbg"))

    def value(key):
        return jq.price(MODEL, ASIAN, plain(), key=key).value

    np.testing.assert_allclose(jax.vmap(value)(keys)[1], value(keys[1]), rtol=1e-12)

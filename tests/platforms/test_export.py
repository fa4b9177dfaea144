"""Programs go through `jax.export`, and give the same results."""

import jax
import numpy as np
import pytest

import jaxqmc as jq
from tests.helpers import plain
from tests.oracles import KEY


def test_an_export_takes_a_batch_of_any_size():
    def value(spot):
        model = jq.BlackScholes(spot, 0.04, 0.3)
        return jq.price(model, jq.European(100, 1), jq.SingleLevel(1024), key=KEY).value

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), float)
    exported = jax.export.export(jax.jit(jax.vmap(value)))(batch)
    for spots in (np.array([100.0]), np.linspace(80, 120, 301)):  # The second takes several chunks.
        exact = jq.closed_form.european(spots, 100, 1, 0.04, 0.3)
        np.testing.assert_allclose(exported.call(spots), exact, atol=0.02)


@pytest.mark.parametrize("function", [jq.price, pytest.param(jq.greeks, marks=pytest.mark.slow)])
def test_an_export_of_results_is_serialised(function):
    pytest.importorskip("flatbuffers")
    model = jq.SDE(100, jq.Curve([1], [0.04]), lambda t, x, _: 0.04 * x, lambda t, x, _: 0.3 * x)

    @jax.jit
    def run(contract, seed):
        return function(model, contract, plain(steps=2), key=jax.random.key(seed))

    contract = jq.Asian(100, 1, [0.5, 1])
    loaded = jax.export.deserialize(jax.export.export(run)(contract, 0).serialize())
    assert str(loaded.call(contract, 1)) == str(run(contract, 1))

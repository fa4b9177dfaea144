"""What the programs ask of a GPU or a TPU, as their lowered text shows it."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxqmc as jq
from jaxqmc import transforms
from jaxqmc._math import numerics
from jaxqmc.estimators.blocks import block_shape
from jaxqmc.points import normal
from jaxqmc.points.rejection import accept_reject
from tests.helpers import growth, plain
from tests.oracles import KEY

MODEL = jq.BlackScholes(100, 0.04, 0.3)
LONG_ASIAN = jq.Asian(100, 1, fixings=64)
CALL = jq.European(100, 1)
ASIAN = jq.Asian(100, 1, 4)
HESTON = jq.Heston(100, 0.04, 0.04, 1.5, 0.04, 0.3, -0.7)


def asian_price(key):
    return jq.price(MODEL, LONG_ASIAN, jq.SingleLevel(256, controls=2), key=key)


def asian_greeks(key):
    return jq.greeks(MODEL, LONG_ASIAN, jq.SingleLevel(256), key=key)


def basket_price(key):
    model = jq.BlackScholes([100, 90], 0.04, [0.3, 0.2], correlation=0.5)
    option = jq.Asian(100, 1, 16, underlying=jq.Basket([0.5, 0.5]))
    method = jq.Multilevel((64, 64), points=jq.Lattice(), transform=jq.PCA())
    return jq.price(model, option, method, key=key)


def heston_barrier_price(key):
    model = jq.Heston(100, 0.04, 0.04, 1.5, 0.04, 0.3, -0.7)
    option = jq.Barrier(jq.European(100, 1), 90, monitoring=4)
    return jq.price(model, option, jq.SingleLevel(64, points=jq.PseudoRandom()), key=key)


def quoted_and_jumping_prices(key):
    surface = jq.VolSurface([0.5, 1], [90, 110], jax.random.uniform(key, (2, 2), float, 0.2, 0.21))
    models = [
        jq.LocalVol(100, 0.04, surface, jq.Dividends([0.3], [1.0])),
        jq.Merton(100, 0.04, 0.2, 1, -0.1, 0.1),
        jq.RoughBergomi(100, 0.04, 0.04, 0.1, 1, -0.7),
    ]
    return [jq.price(each, jq.European(100, 1), jq.SingleLevel(64), key=key) for each in models]


def tuning_step(key):
    """The very steps that `tune` compiles."""
    from jaxqmc.fitting import function_target, log_variance, trainable_rotation, training
    from jaxqmc.fitting.integrand import as_target

    target = as_target(function_target(Partial(growth, 0.5), 8), key)
    start, optimizer = trainable_rotation(target), training.default_optimizer(100)
    state = start, optimizer.init(start), jnp.zeros(100)
    return training._take_steps(state, target, key, 0, 1, log_variance, optimizer)


@pytest.mark.parametrize(
    "program",
    [
        asian_price,
        asian_greeks,
        tuning_step,
        pytest.param(quoted_and_jumping_prices, marks=pytest.mark.slow),
        pytest.param(basket_price, marks=pytest.mark.slow),
        pytest.param(heston_barrier_price, marks=pytest.mark.slow),
    ],
)
def test_programs_lower_for_accelerators_in_32_bits_at_full_precision(program, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # For an accelerator's block size.
    with jax.enable_x64(False):
        leaves = jax.jit(lambda key: jax.tree.leaves(program(key)))
        text = jax.export.export(leaves, platforms=["cuda", "tpu"])(KEY).mlir_module()
    assert "callback" not in "".join(re.findall(r"custom_call @\w+", text))
    assert not re.search(r"[<x]f64>", text)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


def test_no_64_bit_integers_are_asked_for_in_float32():
    """JAX would warn of a type that it has to truncate."""
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        text = str(jax.make_jaxpr(asian_price)(KEY))
    assert "u32[" in text and not re.search(r"\b[fiu]64\[", text)


def test_blocks_are_larger_on_an_accelerator(monkeypatch):
    on_cpu = block_shape(256, 16, 2**20)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert np.prod(block_shape(256, 16, 2**20)) >= 16 * np.prod(on_cpu)


@pytest.mark.parametrize("device", ["cpu", jax.devices("cpu")[0]], ids=["name", "device"])
def test_blocks_follow_the_default_device(device, monkeypatch):
    on_cpu = block_shape(256, 16, 2**20)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(device):
        assert block_shape(256, 16, 2**20) == on_cpu


def one_touch_delta(key):
    trade = jq.Script(lambda _, price, terms: (None, 1.0 * (price > 110), price > 110), [0.5, 1])
    return jq.greeks(MODEL, trade, jq.SingleLevel(64), key=key).delta.value


def interaction_loss(key):
    target = jq.fitting.function_target(Partial(growth, 0.5), 8)
    return jq.fitting.interaction(jq.Forward(), target, key)


@pytest.mark.parametrize(
    "program",
    [
        pytest.param(
            one_touch_delta,
            marks=pytest.mark.xfail(
                jax.__version_info__ >= (0, 11), reason="JAX's own ndtri and erfc have bitcasts"
            ),
        ),
        interaction_loss,
        lambda key: accept_reject(key, (4,)),
    ],
)
def test_random_draws_ask_a_tpu_for_no_64_bit_bitcast(program):
    text = jax.export.export(jax.jit(program), platforms=["tpu"])(KEY).mlir_module()
    assert "f64" in text and not re.findall(r"bitcast_convert.*[fi]64", text)


def lowered(program, platform):
    return jax.export.export(jax.jit(program), platforms=[platform])(KEY).mlir_module()


@pytest.mark.parametrize(
    "program",
    [
        lambda key: jq.price(MODEL, jq.Asian(100, 1, 600), plain(transform=jq.PCA()), key=key),
        lambda key: jq.price(MODEL, ASIAN, jq.SingleLevel(64, controls=2), key=key),
        lambda key: jq.price(HESTON, CALL, jq.SingleLevel(16, 2), key=key),
        pytest.param(
            lambda key: jq.greeks(MODEL, ASIAN, jq.SingleLevel(64), key=key),
            marks=[
                pytest.mark.slow,
                pytest.mark.xfail(
                    jax.__version_info__ >= (0, 11),
                    reason="JAX's own erfc has bitcasts in its slope",
                ),
            ],
        ),
    ],
)
def test_float64_programs_ask_nothing_of_a_tpu_that_it_lacks(program):
    text = lowered(program, "tpu")
    assert "f64" in text
    assert not re.findall(r"bitcast_convert.*[fi]64.*|complex<f64>|@LuDecomposition", text)


def test_what_a_tpu_computes_instead_is_the_same(monkeypatch):
    words = jnp.asarray(np.append(np.geomspace(1, 2**32 - 1, 999), 0).astype(np.uint32))
    x = np.random.default_rng(0).normal(size=(600, 2))

    def computed():
        maps = (jq.PCA(), transforms.DCT(4))
        return jax.jit(lambda w, x: [normal.inversion(w), numerics.exp(x), *(u(x) for u in maps)])(
            words, x
        )

    expected = computed()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda x, tpu, default: tpu(x))
    for found, usual in zip(computed(), expected, strict=True):
        np.testing.assert_allclose(found, usual, rtol=2e-8, atol=1e-10)


def test_the_likelihood_of_a_vector_sde_has_full_precision():
    loadings = np.array([[0.3, 0.0], [0.1, 0.2]])
    model = jq.SDE([100, 90], 0.04, lambda t, x, _: 0.04 * x, lambda t, x, _: x[:, None] * loadings)
    digital = jq.Digital(95, 1, underlying=jq.Basket([0.5, 0.5]))
    method = plain(steps=2, scheme="euler")
    with jax.enable_x64(False):
        text = lowered(lambda key: jq.greeks(model, digital, method, key=key), "cuda")
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []

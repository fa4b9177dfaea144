"""Everyday spellings, settings and platforms, each of which must work or say why not."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqmc as jq
from jaxqmc import closed_form, transforms
from jaxqmc._math import numerics
from jaxqmc.points import normal, sobol
from tests.release import make

KEY = jax.random.key(0)
MODEL, CALL, ASIAN = jq.BlackScholes(100, 0.04, 0.3), jq.European(100, 1), jq.Asian(100, 1, 4)
HESTON = jq.Heston(100, 0.04, 0.04, 1.5, 0.04, 0.3, -0.7)
MARKET = (100, 100, 1, 0.04, 0.3)
slow = pytest.mark.slow


def plain(samples=64, **options):
    return jq.SingleLevel(samples, **{"transform": jq.Forward(), "smooth": False} | options)


@pytest.mark.parametrize(
    ("build", "usual", "others"),
    [
        (lambda s: jq.European(100, 1, kind=s), "put", ["Put", "PUT", " put", np.str_("put")]),
        (lambda s: jq.Asian(100, 1, 4, s), "geometric", ["Geometric"]),
        (lambda s: jq.Digital(100, 1, pays=s), "asset", ["ASSET"]),
        (lambda s: jq.Barrier(CALL, 90, s), "down-out", ["Down-and-Out", "down_out", "DownOut"]),
        (lambda s: jq.Barrier(CALL, 110, s), "up-in", ["UP AND IN", "UpAndIn", "up & in"]),
        (lambda s: jq.Sobol(s), "digital_shift", ["Digital-Shift"]),
        (lambda s: jq.Lattice(sampler=s), "box-muller", ["BoxMuller", "box_muller"]),
        (lambda s: jq.SingleLevel(scheme=s), "euler", ["Euler"]),
        (lambda s: jq.Multilevel(smooth=s), "lower-bound", ["lower_bound", "LowerBound"]),
        (lambda s: closed_form.european(*MARKET, kind=s), "put", ["PUT"]),
        (lambda s: closed_form.digital(*MARKET, pays=s), "asset", ["Asset"]),
        (lambda s: closed_form.barrier(*MARKET, level=90, knock=s), "down-out", ["Down-And-Out"]),
        (lambda s: closed_form.geometric_asian(*MARKET, fixings=s), "continuous", ["Continuous"]),
    ],
)
def test_spellings_of_an_option_are_one(build, usual, others):
    assert {repr(build(other)) for other in others} == {repr(build(usual))}


@pytest.mark.parametrize("knock", ["down", "out-down", "down-or-out", "and", "", None, 1])
def test_other_words_are_refused(knock):
    with pytest.raises(ValueError, match=rf"knock={knock!r} .* 'down-out'"):
        jq.Barrier(CALL, 90, knock)


@slow
def test_tuning_writes_only_its_verdict_to_a_log(capsys):
    jq.tune(jq.fitting.function_target(make.growth, 4), jq.Forward(), key=KEY, steps=2)
    assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize("axis_type", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize(
    ("shape", "size", "current"),
    [
        ((4,), 100, False),
        pytest.param((4,), 100, True, marks=slow),
        pytest.param((4,), 8, True, marks=slow),
        pytest.param((2, 2), 100, False, marks=slow),
        pytest.param((2, 2), 102, True, marks=slow),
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


@pytest.mark.parametrize("transformed", [lambda f: f, pytest.param(jax.grad, marks=slow)])
def test_the_default_method_takes_explicitly_sharded_spots_and_keys(transformed):
    def value(spot, key):
        return jq.price(jq.BlackScholes(spot, 0.04, 0.3), ASIAN, jq.SingleLevel(512), key=key).value

    sharding = NamedSharding(jax.make_mesh((4,), ("x",)), PartitionSpec("x"))
    batch = jax.device_put((np.linspace(80, 120, 400), jax.random.split(KEY, 400)), sharding)
    assert jax.eval_shape(jax.vmap(transformed(value)), *batch).sharding.spec == sharding.spec


def lookback_slopes():
    def value(model):
        return jq.price(model, jq.Lookback(100, 1), jq.SingleLevel(16), key=KEY).value

    return jax.grad(value)(jq.BlackScholes(100, jq.Curve([0.5, 1], [0.03, 0.04]), 0.3))


def basket_greeks():
    vols = jq.Curve([0.5, 1], [[0.3, 0.2], [0.2, 0.25]])
    model = jq.BlackScholes([100, 90], 0.04, vols, correlation=0.5)
    return jq.greeks(model, jq.Digital(95, 1, underlying=jq.BestOf()), plain(), key=KEY)


def formula_slopes():
    def total(spots):
        market = spots, jnp.ones((2, 1)), jnp.ones(3), 0.04, 0.3
        asian = closed_form.geometric_asian(*market, fixings=4)
        return (asian + closed_form.barrier(*market, level=0.5, rebate=1)).sum()

    return jax.grad(total)(jnp.ones((4, 1, 1)))


@pytest.mark.parametrize(
    "program",
    [
        lambda: [each.normal(KEY, 8, 3) for each in (jq.Sobol(), jq.Sobol("shift"), jq.Lattice())],
        lambda: transforms.brownian_path(np.ones((4, 3)), [1, 2], jq.PCA(), covariance=np.eye(2)),
        lambda: transforms.with_leading_columns(np.ones((2, 4))).matrix(4),
        lambda: jq.fitting.mean_dimension(jq.fitting.function_target(make.growth, 4), key=KEY),
        lambda: jq.ActiveSubspace().fit(jq.fitting.function_target(make.growth, 4, KEY)),
        formula_slopes,
        basket_greeks,
        pytest.param(lookback_slopes, marks=slow),
    ],
)
def test_strict_rank_promotion_is_no_obstacle(program):
    with jax.numpy_rank_promotion("raise"):
        jax.eval_shape(program)


@slow
def test_an_adaptive_run_under_strict_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        assert jq.price(MODEL, ASIAN, key=KEY, atol=1e-2).converged


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_points_from_rbg_keys_do_not_depend_on_the_block(impl):
    keys, points = jax.random.split(jax.random.key(0, impl=impl)), jq.PseudoRandom()
    whole = points.uniform(keys[1], 16, 3)
    np.testing.assert_array_equal(points.uniform(keys[1], 4, 3, start=6), whole[6:10])
    both = jax.vmap(lambda key: points.uniform(key, 16, 3))(keys)
    np.testing.assert_array_equal(both[1], whole)
    assert len(np.unique(both)) == both.size


@slow
def test_a_price_from_an_rbg_key_does_not_depend_on_its_batch():
    keys = jax.random.split(jax.random.key(0, impl="rbg"))

    def value(key):
        return jq.price(MODEL, ASIAN, plain(), key=key).value

    np.testing.assert_allclose(jax.vmap(value)(keys)[1], value(keys[1]), rtol=1e-12)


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
                slow,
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


@pytest.mark.parametrize("dim", [1, 2, 3, 300, pytest.param(sobol.TABLE_DIMENSION, marks=slow)])
def test_sobol_points_do_without_scipys_private_file(monkeypatch, dim):
    def missing():
        raise FileNotFoundError

    expected = sobol.direction_numbers(dim)
    monkeypatch.setattr(sobol, "_joe_kuo_table", missing)
    np.testing.assert_array_equal(sobol.direction_numbers.__wrapped__(dim), expected)


@pytest.mark.parametrize("function", [jq.price, pytest.param(jq.greeks, marks=slow)])
def test_an_export_of_results_is_serialised(function):
    pytest.importorskip("flatbuffers")
    model = jq.SDE(100, jq.Curve([1], [0.04]), lambda t, x, _: 0.04 * x, lambda t, x, _: 0.3 * x)

    @jax.jit
    def run(contract, seed):
        return function(model, contract, plain(steps=2), key=jax.random.key(seed))

    contract = jq.Asian(100, 1, [0.5, 1])
    loaded = jax.export.deserialize(jax.export.export(run)(contract, 0).serialize())
    assert str(loaded.call(contract, 1)) == str(run(contract, 1))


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

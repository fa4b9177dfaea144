"""What the compiled programs are like: on accelerators, in float32, in memory and at start-up."""

import os
import re
import subprocess
import sys
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special

import jaxqmc as jq
from jaxqmc._core.programs import on_all_cores
from jaxqmc._math.black import _mills
from jaxqmc.estimators.blocks import block_shape
from jaxqmc.models.curve import integral_to
from jaxqmc.points.rejection import accept_reject

KEY = jax.random.key(0)
MODEL, ASIAN = jq.BlackScholes(100, 0.04, 0.3), jq.Asian(100, 1, fixings=64)


def growth(scale, x):
    return jnp.exp(scale * x.mean())


def asian_price(key):
    return jq.price(MODEL, ASIAN, jq.SingleLevel(256, controls=2), key=key)


def asian_greeks(key):
    return jq.greeks(MODEL, ASIAN, jq.SingleLevel(256), key=key)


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


def test_an_export_takes_a_batch_of_any_size():
    def value(spot):
        model = jq.BlackScholes(spot, 0.04, 0.3)
        return jq.price(model, jq.European(100, 1), jq.SingleLevel(1024), key=KEY).value

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), float)
    exported = jax.export.export(jax.jit(jax.vmap(value)))(batch)
    for spots in (np.array([100.0]), np.linspace(80, 120, 301)):  # The second takes several chunks.
        exact = jq.closed_form.european(spots, 100, 1, 0.04, 0.3)
        np.testing.assert_allclose(exported.call(spots), exact, atol=0.02)


def test_the_mills_ratio_keeps_its_digits_without_erfcx():
    d = np.append(-np.geomspace(1e-3, 1e8, 400), [-6.0, 0.0, 1.0])
    exact = np.sqrt(np.pi / 2) * special.erfcx(-d / np.sqrt(2))
    np.testing.assert_allclose(jax.jit(_mills)(d), exact, rtol=2e-14)


def many_dividends(count):
    return jq.Dividends(np.linspace(-0.1, 1.1, count), np.linspace(0, 1e-4, count))


def test_many_dividends_and_pillars_take_linear_memory():
    count = 100_000
    times = np.linspace(0, 1, count)
    paid, curve = many_dividends(count).as_data(), jq.Curve(times[1:], times[1:]).as_data()
    assert working_memory(lambda x, times: x.paid_by(times, x.amounts), paid, times) < 200 * count
    assert working_memory(integral_to, curve, times) < 200 * count


def test_many_dividends_and_pillars_add_up_as_few_do():
    times, paid = np.array([0.1, 0.7, 0.25, 0.25, 3.0]), many_dividends(300)
    dates, padded = np.array(paid.times), paid.as_data()
    due = [paid.amounts[(dates > 0.1) & (dates <= time)].sum() for time in times]
    np.testing.assert_allclose(padded.paid_by(times, padded.amounts), due, rtol=1e-12)

    pillars, values = np.arange(1, 301) / 200, np.random.default_rng(0).random((300, 2))
    by_pillar = np.vstack([[0, 0], np.cumsum(values, axis=0) / 200])
    exact = by_pillar[[20, 140, 50, 50, 300]] - by_pillar[20]
    exact[-1] += 1.5 * values[-1]
    for curve in (jq.Curve(pillars, values), jq.Curve(pillars, values).as_data()):
        for integral in (integral_to, jax.jit(integral_to)):
            np.testing.assert_allclose(integral(curve, times), exact, rtol=1e-12)


def working_memory(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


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


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    "first", [pytest.param("", marks=pytest.mark.slow), "value()"], ids=["cold", "warm"]
)
def test_a_thread_prices_after_the_main_one_has_ended(first):
    printed = run_python(f"""
import threading, jax, jaxqmc as jq
def value(kind=jq.Digital):
    model = jq.BlackScholes(100, 0.04, 0.3)
    return jq.price(model, kind(100, 1), key=jax.random.key(0), atol=1e-2).value
def late():
    threading.main_thread().join()
    print(value(jq.European))
{first}
threading.Thread(target=late).start()
""")
    assert float(printed) == pytest.approx(13.753, abs=0.05)


def test_work_is_shared_among_threads_unless_they_lack_the_callers_settings():
    def task(number):
        return number, jnp.zeros(()).dtype, threading.current_thread() is threading.main_thread()

    assert list(on_all_cores(task, range(9))) == [(n, np.float64, False) for n in range(9)]
    with jax.enable_x64(False):
        assert list(on_all_cores(task, range(9))) == [(n, np.float32, True) for n in range(9)]


@pytest.mark.slow
def test_a_payoff_may_close_over_an_array_when_constants_are_literals():
    code = """
import jax, numpy as np, jaxqmc as jq
weights = np.array([0.0, 1.0])
trade = jq.Payoff(lambda s: 1.0 * (s @ weights > 100), 1, 2)
model = jq.BlackScholes(100, 0.04, 0.3)
print(jq.greeks(model, trade, key=jax.random.key(0), only=["delta"]).delta.value)
"""
    delta = float(run_python(code, JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS="True"))
    assert delta == pytest.approx(0.01277488, rel=1e-3)


def test_the_import_is_light_and_changes_no_setting():
    run_python("""
import sys, jax
settings = dict(jax.config.values)
import jaxqmc
assert {name: jax.config.values[name] for name in settings} == settings
heavy = {"scipy.stats", "optax", "tqdm", "matplotlib", "pandas"} & set(sys.modules)
assert not heavy, heavy
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
""")


@pytest.mark.slow
def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    code = """
import collections, sys, jax, jaxqmc as jq
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
model = jq.BlackScholes(SPOT, 0.04, 0.3)
jq.price(model, jq.Asian(100, 1, 8), key=jax.random.key(SPOT), atol=1e-2)
print(events["cache_hits"], events["cache_misses"])
"""
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (
        tuple(map(int, run_python(code.replace("SPOT", spot), **cache).split()))
        for spot in ("100", "95")
    )
    assert first[1] > 0 and second == (sum(first), 0)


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

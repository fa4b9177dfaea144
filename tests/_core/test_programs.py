"""Compiling on threads, and keeping programs from one process to the next."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqmc._core.programs import _quick_options, on_all_cores
from tests.helpers import run_python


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


@pytest.mark.parametrize(
    ("flags", "is_disabled", "level"),
    [("", False, 1), ("--xla_backend_optimization_level=2", False, None), ("", True, None)],
)
def test_a_level_of_optimisation_that_the_user_chose_stands(flags, is_disabled, level, monkeypatch):
    jax.devices()  # XLA reads its flags once, and should not read these.
    monkeypatch.setenv("XLA_FLAGS", flags)
    jax.config.update("jax_disable_most_optimizations", is_disabled)  # Each test sets it anew.
    assert dict(_quick_options(thorough=False)).get("xla_backend_optimization_level") == level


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

"""Tests and docstring examples run in float64, on every core, with little time spent compiling."""

import collections
import functools
import gc
import os

import jax
import pytest

from jaxqmc._core import programs
from tests.stack import on_a_large_stack

# Most of the suite's time is compilation, which these flags halve. JAX 0.10 alone has the last.
os.environ["XLA_FLAGS"] = " ".join(
    [
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_cpu_use_fusion_emitters=false" * jax.__version__.startswith("0.10."),
        os.environ.get("XLA_FLAGS", ""),
    ]
)

# Machine code that is not optimised halves it again, and runs a few times slower.
jax.config.update("jax_disable_most_optimizations", True)

# The rest is mostly tracing, which frequent collections and recorded source lines slow by a fifth.
gc.set_threshold(100_000, 20, 20)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_compilation_cache", False)  # Even with no folder, it hashes programs.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)  # For meshes; all else stays on the first device.


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """The whole suite takes every core. Named tests take one process, unless `-n` is given."""
    is_whole = config.args_source != config.ArgsSource.ARGS and not hasattr(config, "workerinput")
    if is_whole and config.option.numprocesses is None:
        config.option.numprocesses = "auto"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):  # With the longest files first, the workers end together.
        slow = collections.Counter(item.path for item in items if item.get_closest_marker("slow"))
        items.sort(key=lambda item: -slow[item.path])
    for item in items:
        item.runtest = functools.partial(on_a_large_stack, item.runtest)


def pytest_collection_finish():
    gc.freeze()  # What the imports made need not be looked through after every module.


@pytest.fixture(autouse=True)
def _optimise_if_marked(request):
    is_marked = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not is_marked)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each file starts cold, so that it does not matter which files its worker ran before.

    A whole suite's programs would also exhaust the memory maps that Linux allows one process.
    """
    programs._program.cache_clear()
    jax.clear_caches()
    gc.collect()

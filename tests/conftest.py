"""Tests and docstring examples run in float64, unless a test turns it off."""

import gc
import os

import jax
import pytest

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

# The rest is mostly tracing, which frequent collections and recorded source lines slow by a fifth.
gc.set_threshold(100_000, 20, 20)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)  # For meshes; all else stays on the first device.


def pytest_collection_finish():
    gc.freeze()  # What the imports made need not be looked through after every module.


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """A whole suite's programs would exhaust the memory maps that Linux allows one process."""
    yield
    jax.clear_caches()
    gc.collect()

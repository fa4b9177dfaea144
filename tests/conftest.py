"""Tests and docstring examples run in float64, unless a test turns it off."""

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)  # For meshes; all else stays on the first device.


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """A whole suite's programs would exhaust the memory maps that Linux allows one process."""
    yield
    jax.clear_caches()

"""Tests and docstring examples run in float64, unless a test turns it off."""

import jax

jax.config.update("jax_enable_x64", True)

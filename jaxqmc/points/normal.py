"""Uniform 32-bit integers to floats and to standard normals."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri


def to_uniform(words: Array) -> Array:
    """The middle of each word's cell, or the nearest float that is below 1."""
    uniform = (words.astype(float) + 0.5) * 2.0**-32
    return jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).epsneg)


SAMPLERS = {"inversion": lambda words: ndtri(to_uniform(words))}

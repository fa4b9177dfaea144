"""Uniform 32-bit integers to floats and to standard normals."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._numerics import polynomial

# A minimax fit to ndtri(u) / (2u - 1) in t = sqrt(4 - log(4u(1 - u))) - 2, for u >= 2^-33.
# Highest degree first. All are positive, so nothing cancels in float32.
_NUMERATOR = (
    0.009076948971097601,
    0.024132773384210292,
    0.07219503044127973,
    0.19413339924842501,
    0.4330620356670956,
    0.826157540002515,
    1.2689683552600417,
    1.6043593985106352,
    1.5368004538863973,
    1.2533141373139471,
)
_DENOMINATOR = (
    8.091476561320582e-06,
    0.006197631165931594,
    0.007156877839179906,
    0.04100024127068558,
    0.08739998686003088,
    0.17138000424288877,
    0.34096888784571877,
    0.6223418612973489,
    0.17899180355100405,
    1.0,
)
# log(1 + r) / r for mantissas 1 + r between sqrt(1/2) and sqrt(2), good to 4e-13.
_LOG_SERIES = (
    np.polynomial.Chebyshev.interpolate(lambda r: np.log1p(r) / r, 14, (0.5**0.5 - 1, 2**0.5 - 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)


def to_uniform(words: Array) -> Array:
    """The middle of each word's cell, or the nearest float that is below 1."""
    uniform = (words.astype(float) + 0.5) * 2.0**-32
    return jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).epsneg)


def inversion(words: Array) -> Array:
    """The normal quantile of each word's uniform, to 1e-11 in float64, without branches."""
    # Centring in integers keeps both tails exact, even in float32.
    centred = jax.lax.bitcast_convert_type(words ^ jnp.uint32(2**31), jnp.int32)
    from_end = (2**31 - 1) - (centred ^ (centred >> 31))
    tail = (from_end.astype(float) + 0.5) * 2.0**-31
    t = jnp.sqrt(4 - _log(tail * (2 - tail))) - 2
    signed = (centred.astype(float) + 0.5) * 2.0**-31
    return signed * polynomial(_NUMERATOR, t) / polynomial(_DENOMINATOR, t)


def box_muller(words: Array) -> Array:
    """Normals from pairs of words, adjacent along the last axis, whose length is even."""
    radius = jnp.sqrt(-2 * _log(to_uniform(words[..., 0::2])))
    angle = 2 * math.pi * to_uniform(words[..., 1::2])
    return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], -1).reshape(words.shape)


SAMPLERS: dict[str, Callable[[Array], Array]] = {"inversion": inversion, "box-muller": box_muller}


def _log(x: Array) -> Array:
    """log x for positive normal floats. XLA's own float64 log does not vectorise on a CPU."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    root_half = 0x3FE6A09E667F3BCD
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - root_half) >> 52
    rest = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    whole = exponent.astype(jnp.int32).astype(float) * math.log(2)
    return whole + rest * polynomial(_LOG_SERIES, rest)

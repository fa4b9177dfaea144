"""Uniform 32-bit integers to floats and to standard normals."""

import functools
import math
import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import exp, normal_quantile, polynomial

# A minimax fit to ndtri(u) / (2u - 1) in t = sqrt(4 - log(4u(1 - u))) - 2, good to 1e-8 for
# u >= 2^-33. Highest degree first.
_NUMERATOR = (
    0.0683365837,
    0.187280265,
    0.458228362,
    0.804980222,
    1.1982635,
    1.12436847,
    1.25331415,
)
_DENOMINATOR = (
    0.000347841513,
    0.041792067,
    0.0927996024,
    0.104403079,
    0.642887077,
    -0.150079755,
    1,
)
_PIECE_BITS = 7  # Each octave of the tail has 2^7 cubics.
_PIECES = 32 << _PIECE_BITS


def to_uniform(words: Array) -> Array:
    """The middle of each word's cell, or the nearest float that is below 1."""
    uniform = (words.astype(float) + 0.5) * 2.0**-32
    return jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).epsneg)


def inversion(words: Array) -> Array:
    """The normal quantile of each word's uniform, without branches; to 1e-11 in float64."""
    if jnp.result_type(float) != jnp.float64:
        return _by_formula(words)
    # A TPU emulates float64, and has no bit pattern of it to offer.
    return jax.lax.platform_dependent(words, tpu=_by_formula, default=_by_table)


@jax.custom_jvp
def quick_quantile(p: Array) -> Array:
    """The inverse of Phi, six times as quick in float64, but only as far out as any point falls."""
    if p.dtype != jnp.float64:
        return normal_quantile(jnp.maximum(p, 2.0**-33))

    def by_table(p: Array) -> Array:
        distance = jnp.clip(jnp.minimum(p, 1 - p) * 2.0**33, 1, 2.0**32 - 1e-6)
        return _from_nearer_end(jnp.where(p < 0.5, distance, -distance))

    return jax.lax.platform_dependent(p, tpu=normal_quantile, default=by_table)


quick_quantile.defjvps(
    lambda tangent, value, _: tangent * (math.sqrt(2 * math.pi) * exp(value**2 / 2))
)


def random_floats(
    draw: Callable[..., Array], key: Array, shape: tuple[int, ...], **options: float
) -> Array:
    """`draw` from `jax.random`. It makes floats of bits, so on a TPU they are drawn in float32."""
    return jax.lax.platform_dependent(
        tpu=lambda: draw(key, shape, jnp.float32, **options).astype(float),
        default=lambda: draw(key, shape, **options),
    )


def box_muller(words: Array) -> Array:
    """Normals from pairs of words, adjacent along the last axis, whose length is even."""
    radius = jnp.sqrt(-2 * jnp.log(to_uniform(words[..., 0::2])))
    angle = 2 * math.pi * to_uniform(words[..., 1::2])
    return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], -1).reshape(words.shape)


SAMPLERS: dict[str, Callable[[Array], Array]] = {"inversion": inversion, "box-muller": box_muller}


def _by_formula(words: Array) -> Array:
    """One rational function, which needs no lookups and so suits any accelerator."""
    # Centring in integers keeps both tails exact in float32.
    centred = jax.lax.bitcast_convert_type(words ^ jnp.uint32(2**31), jnp.int32)
    from_end = (2**31 - 1) - (centred ^ (centred >> 31))
    tail = (from_end.astype(float) + 0.5) * 2.0**-31
    t = jnp.sqrt(4 - jnp.log(tail * (2 - tail))) - 2
    signed = (centred.astype(float) + 0.5) * 2.0**-31
    return signed * polynomial(_NUMERATOR, t) / polynomial(_DENOMINATOR, t)


def _by_table(words: Array) -> Array:
    """A cubic on each short piece of the tail: a third of the time that a float64 formula takes."""
    return _from_nearer_end(2 * jax.lax.bitcast_convert_type(words, jnp.int32).astype(float) + 1)


def _from_nearer_end(signed: Array) -> Array:
    """The quantile at so many times 2^-33 from 0 or, if that is negative, from 1."""
    leading_bits = jax.lax.bitcast_convert_type(signed, jnp.uint64) >> (52 - _PIECE_BITS)
    piece = (leading_bits & (_PIECES - 1)).astype(jnp.int32)
    cubic = [
        jnp.array(row).at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for row in _cubics()
    ]
    # XLA never repeats a division for each consumer, so this one also keeps all in one kernel.
    return functools.reduce(lambda high, low: high * abs(signed) + low, cubic) / signed


@functools.cache
def _cubics() -> np.ndarray:
    """Interpolants of d ndtri(d / 2^33), by the leading bits of the float d: shape (4, pieces)."""
    octave, part = np.divmod(np.arange(_PIECES), 2**_PIECE_BITS)
    within = (1 - np.cos(np.pi * (np.arange(4)[:, None] + 0.5) / 4)) / 2
    nodes = 2.0 ** ((octave - 1023) % 32) * (1 + (part + within) / 2**_PIECE_BITS)
    differences = nodes * np.vectorize(statistics.NormalDist().inv_cdf)(nodes * 2.0**-33)
    for order in range(1, 4):
        differences[order:] = np.diff(differences[order - 1 :], axis=0) / (
            nodes[order:] - nodes[:-order]
        )
    cubics = np.zeros_like(nodes)
    for node, difference in zip(nodes[::-1], differences[::-1], strict=True):
        cubics = np.vstack([cubics[1:], difference]) - node * cubics
    return cubics

"""The one sum of sinusoids behind every Fourier-like transform."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import along_leading
from jaxqmc.transforms._arrays import multiply, scale_rows, take_rows

# Up to this size a dense product beats the FFT on a CPU, and compiles faster.
DENSE_LIMIT = 512


def sinusoid_sum(
    x: Array, period: int, shifts: tuple[float, float], phase: float, scale: float
) -> Array:
    """y_j = scale * sum_k x_k cos(2 pi (j + a)(k + b) / period - phase), for j, k = 0..n-1.

    The `shifts` (a, b) are multiples of 1/2, and `period` is at least n + floor(a). Any period
    takes O(n log n), as XLA's FFT treats large prime factors by convolution.
    """
    n = len(x)
    a, b = shifts
    index = np.arange(n)
    if n <= DENSE_LIMIT:
        angles = _angle(np.outer(index + a, index + b), period)
        return multiply(scale * np.cos(angles - phase), x)

    def by_rows(x: Array) -> Array:
        def row(j: Array) -> Array:
            angles = _angle((j + a) * (jnp.arange(n, dtype=x.dtype) + b), period)
            return multiply(scale * jnp.cos(angles - phase), x)

        return jax.lax.map(row, jnp.arange(n, dtype=x.dtype), batch_size=DENSE_LIMIT)

    by_fft = functools.partial(_by_fft, period=period, shifts=shifts, phase=phase, scale=scale)
    if x.dtype != jnp.float64:
        return by_fft(x)
    return jax.lax.platform_dependent(x, tpu=by_rows, default=by_fft)  # A TPU has no complex128.


def _by_fft(
    x: Array, period: int, shifts: tuple[float, float], phase: float, scale: float
) -> Array:
    (a, b), index = shifts, np.arange(len(x))
    # A whole shift of j picks other frequencies; only a half shift needs complex input.
    frequency = index + int(a)
    after = _angle((index + a) * b, period) - phase
    if a % 1:
        before = np.exp(-1j * _angle(index / 2, period)).astype(jnp.result_type(x, 1.0, 1j))
        spectrum = jnp.fft.fft(along_leading(before, x) * x, period, axis=0)
    else:
        spectrum = jnp.fft.rfft(x, period, axis=0)
        # The upper half of a real signal's spectrum is the conjugate of the lower.
        after = np.where(2 * frequency > period, -after, after)
        frequency = np.minimum(frequency, period - frequency)
    spectrum = take_rows(spectrum, frequency)
    real = scale_rows(scale * np.cos(after), spectrum.real)
    return real + scale_rows(scale * np.sin(after), spectrum.imag)


def _angle(product: Any, period: int) -> Any:
    # The remainder is exact, so that large angles lose no digits.
    return 2 * np.pi / period * (product % period)

"""The one sum of sinusoids behind every Fourier-like transform."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._numerics import along_leading
from jaxqmc.transforms._arrays import like, multiply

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

    # A whole shift of j picks other frequencies; only a half shift needs complex input.
    first, half = int(a), a % 1
    if half:
        before = np.exp(-1j * _angle(half * index, period))
        before = before.astype(jnp.result_type(x, 1.0, 1j))
        spectrum = jnp.fft.fft(along_leading(before, x) * x, period, axis=0)
    elif first + n <= period // 2 + 1:
        spectrum = jnp.fft.rfft(x, period, axis=0)
    else:
        spectrum = jnp.fft.fft(x, period, axis=0)
    spectrum = spectrum[first : first + n]
    after = _angle((index + a) * b, period) - phase
    real, imag = (along_leading(like(scale * f(after), x), x) for f in (np.cos, np.sin))
    return real * spectrum.real + imag * spectrum.imag


def _angle(product: np.ndarray, period: int) -> np.ndarray:
    # The remainder is exact, so that large angles lose no digits.
    return 2 * np.pi / period * (product % period)

"""Transforms whose columns are sinusoids: any n, in O(n log n)."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count
from jaxqmc._core.pytree import static
from jaxqmc.transforms._arrays import scale_rows, take_rows
from jaxqmc.transforms._fft import sinusoid_sum
from jaxqmc.transforms.combinators import AlongTime

# The shifts of the row and the column index, by type.
_SHIFTS = {1: (0.0, 0.0), 2: (0.0, 0.5), 3: (0.5, 0.0), 4: (0.5, 0.5)}


class _Kernel(NamedTuple):
    """U[j, k] = scale * cos(2 pi (j + a)(k + b) / period - phase), with `shifts` (a, b)."""

    period: int
    shifts: tuple[float, float]
    phase: float
    scale: float


class _Sinusoids(AlongTime):
    """A kernel, between two diagonal weightings. The transpose swaps the shifts."""

    def apply(self, x: Array) -> Array:
        return x if len(x) == 1 else self._sum(x, self._kernel(len(x)))

    def transpose(self, x: Array) -> Array:
        if len(x) == 1:
            return x
        kernel = self._kernel(len(x))
        return self._sum(x, kernel._replace(shifts=kernel.shifts[::-1]))

    def _kernel(self, n: int) -> _Kernel:
        raise NotImplementedError

    def _sum(self, x: Array, kernel: _Kernel) -> Array:
        return sinusoid_sum(x, *kernel)


class _HalfRange(_Sinusoids):
    """Sines or cosines over half a period. A point on an axis of symmetry counts half."""

    type: int = static(default=2)

    def _normalize(self) -> None:
        self._set(type=as_count("type", self.type, most=4))

    def _sum(self, x: Array, kernel: _Kernel) -> Array:
        rows, columns = (
            np.where((np.arange(len(x)) + shift) % (kernel.period / 2) == 0, math.sqrt(0.5), 1)
            for shift in kernel.shifts
        )
        return scale_rows(rows, sinusoid_sum(scale_rows(columns, x), *kernel))


class DCT(_HalfRange):
    """The cosine transform of `type` 1 to 4: `scipy.fft.dct(x, type, norm="ortho", axis=0)`.

    Type 4, U[j, k] = sqrt(2 / n) cos(pi (j + 1/2)(k + 1/2) / n), builds paths close to those of
    `PCA`. At n = 1 every type is the identity.

    >>> DCT(3)([2, 0, 0, 0]).round(4).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    def _kernel(self, n: int) -> _Kernel:
        half = n - 1 if self.type == 1 else n
        return _Kernel(2 * half, _SHIFTS[self.type], 0, math.sqrt(2 / half))


class DST(_HalfRange):
    """The sine transform of `type` 1 to 4: `scipy.fft.dst(x, type, norm="ortho", axis=0)`.

    >>> DST(3)([0, 0, 0, 2]).round(4).tolist()
    [1.0, -1.0, 1.0, -1.0]
    """

    def _kernel(self, n: int) -> _Kernel:
        half = n + 1 if self.type == 1 else n
        a, b = _SHIFTS[self.type]
        return _Kernel(2 * half, (1 - a, 1 - b), math.pi / 2, math.sqrt(2 / half))


class WTransform(_Sinusoids):
    """Wang's W transform: U[j, k] = cas(2 pi (j + a)(k + b) / n) / sqrt(n), for j, k = 0..n-1.

    Here cas = cos + sin, and `type` 1 to 4 has (a, b) = (0, 0), (0, 1/2), (1/2, 0), (1/2, 1/2).

    >>> WTransform(2)([0, 1, 1, 0]).round(4).tolist()[0]
    1.0
    """

    type: int = static(default=2)

    def _normalize(self) -> None:
        self._set(type=as_count("type", self.type, most=4))

    def _kernel(self, n: int) -> _Kernel:
        return _Kernel(n, _SHIFTS[self.type], math.pi / 4, math.sqrt(2 / n))


class Hartley(AlongTime):
    """U[j, k] = (cos + sin)(2 pi j k / n) / sqrt(n), for j, k = 0..n-1: its own inverse.

    >>> Hartley()([0, 2, 0, 0]).round(4).tolist()
    [1.0, 1.0, -1.0, -1.0]
    """

    def apply(self, x: Array) -> Array:
        return WTransform(1).apply(x)

    def transpose(self, x: Array) -> Array:
        return self.apply(x)


class RealFourier(AlongTime):
    """The real Fourier series with coefficients x, by rising frequency.

    With j = 0..n-1, column 0 is 1 / sqrt(n), and columns 2f - 1 and 2f are sqrt(2 / n) times the
    cosine and the sine of 2 pi f j / n. For even n the last column is (-1)^j / sqrt(n).

    >>> RealFourier()([0, 0, 0, 2]).round(4).tolist()
    [1.0, -1.0, 1.0, -1.0]
    """

    def apply(self, x: Array) -> Array:
        return Hartley().apply(_mix_mirrors(take_rows(x, _by_frequency(len(x)))))

    def transpose(self, x: Array) -> Array:
        return take_rows(_mix_mirrors(Hartley().apply(x)), np.argsort(_by_frequency(len(x))))


class Hilbert(AlongTime):
    """The discrete Hilbert transform: each cosine becomes a sine, and each sine minus a cosine.

    The usual transform drops the mean and, for even n, the alternating component. This one
    passes them through, which makes it orthogonal.

    >>> Hilbert()([3, 2, 1, 2]).round(4).tolist()
    [2.0, 3.0, 2.0, 1.0]
    """

    def apply(self, x: Array) -> Array:
        return self._shift_phase(x, 1)

    def transpose(self, x: Array) -> Array:
        return self._shift_phase(x, -1)

    def _shift_phase(self, x: Array, direction: int) -> Array:
        mirror, side = _mirrors(len(x))
        swapped = take_rows(Hartley().apply(x), mirror)
        return Hartley().apply(scale_rows(np.where(side == 0, 1, direction * side), swapped))


def _mirrors(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The index of frequency -f, and the sign of f: 0 where f is its own mirror image."""
    mirror = -np.arange(n) % n
    return mirror, np.sign(mirror - np.arange(n))


def _mix_mirrors(x: Array) -> Array:
    """Between Hartley coefficients at (f, -f) and those of (cosine, sine), in either direction."""
    mirror, side = _mirrors(len(x))
    own = np.where(side == 0, 1, side * math.sqrt(0.5))
    return scale_rows(own, x) + scale_rows(abs(side) * math.sqrt(0.5), take_rows(x, mirror))


def _by_frequency(n: int) -> np.ndarray:
    """The columns of `RealFourier` that hold the cosine, at index f, and the sine, at -f."""
    mirror, side = _mirrors(n)
    return np.where(side < 0, 2 * mirror, np.maximum(2 * np.arange(n) - 1, 0))

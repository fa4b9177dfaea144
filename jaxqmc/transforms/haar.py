"""The Haar wavelet transform and its inverse."""

from jax import Array

from jaxqmc.transforms._arrays import exponent_of
from jaxqmc.transforms.bridge import BrownianBridge
from jaxqmc.transforms.combinators import AlongTime


class InverseHaar(AlongTime):
    """The sum of Haar wavelets with coefficients x, coarsest first, for n a power of 2. O(n).

    It is the `BrownianBridge` on even dates.

    >>> InverseHaar()([0, 2, 0, 0]).round(4).tolist()
    [1.0, 1.0, -1.0, -1.0]
    """

    def apply(self, x: Array) -> Array:
        exponent_of(self, x, 2, "BrownianBridge()")
        return BrownianBridge().apply(x)

    def transpose(self, x: Array) -> Array:
        exponent_of(self, x, 2, "BrownianBridge()")
        return BrownianBridge().transpose(x)


class Haar(AlongTime):
    """The Haar wavelet coefficients of x, coarsest first, for n a power of 2. O(n).

    >>> Haar()([2, 2, 1, 1]).round(4).tolist()[:2]
    [3.0, 1.0]
    """

    def apply(self, x: Array) -> Array:
        exponent_of(self, x, 2, "Transposed(BrownianBridge())")
        return BrownianBridge().transpose(x)

    def transpose(self, x: Array) -> Array:
        exponent_of(self, x, 2, "Transposed(BrownianBridge())")
        return BrownianBridge().apply(x)

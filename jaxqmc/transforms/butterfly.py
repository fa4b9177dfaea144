"""Transforms in log2(n) stages, each of which mixes the coordinates in pairs."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, bad_argument, finite
from jaxqmc._core.pytree import number
from jaxqmc.transforms._arrays import exponent_of, like, scale_rows, take_rows
from jaxqmc.transforms.base import Forward, Target, Transform
from jaxqmc.transforms.combinators import AlongTime
from jaxqmc.transforms.custom import as_transform


class WalshHadamard(AlongTime):
    """The Kronecker power of [[1, 1], [1, -1]] / sqrt(2), for n a power of 2: its own inverse.

    The columns are in Sylvester's order, as in `scipy.linalg.hadamard`. O(n log n).

    >>> WalshHadamard()([0, 2, 0, 0]).round(4).tolist()
    [1.0, -1.0, 1.0, -1.0]
    """

    def apply(self, x: Array) -> Array:
        partner, _, side = _pairs(len(x), exponent_of(self, x, 2, "Hartley()"))
        return _mix_pairs(x, partner, side * math.sqrt(0.5), abs(side) * math.sqrt(0.5))

    def transpose(self, x: Array) -> Array:
        return self.apply(x)


class Rotations(AlongTime):
    """The Kronecker power of [[cos a, -sin a], [sin a, cos a]], for n a power of 2. O(n log n).

    Attributes:
        angle: a, in radians. It is a leaf, so it can be differentiated and tuned.

    >>> import math
    >>> Rotations(math.pi / 4)([2, 0, 0, 0]).round(4).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    angle: Any = number()

    def _normalize(self) -> None:
        if self.angle is None or np.ndim(self.angle) != 0:
            raise bad_argument("angle", self.angle, "use one number, in radians")

    def rules(self) -> Iterator[Rule]:
        yield finite("angle", self.angle)

    def apply(self, x: Array) -> Array:
        return butterflies(x, self._angles(x))

    def transpose(self, x: Array) -> Array:
        return butterflies(x, self._angles(x), transpose=True)

    def _angles(self, x: Array) -> Array:
        return jnp.full((exponent_of(self, x, 2, "DCT()"), len(x) // 2), self.angle)


class Butterfly(Transform):
    """U = B R_S ... R_1: stages of plane rotations by free angles, on a base B. O(nS), any n.

    Stage s turns the pairs of coordinates that differ in bit s - 1, so ceil(log2 n) stages connect
    them all. U is orthogonal whatever the angles are, and is B when they are 0.

    Attributes:
        angles: In radians, shape (S, n // 2).
        base: The transform B.

    >>> Butterfly([[math.pi / 2]])([1, 0]).round(4).astype(int).tolist()
    [0, 1]
    """

    angles: Array = number()
    base: Transform = dataclasses.field(default_factory=Forward)

    def _normalize(self) -> None:
        if np.ndim(self.angles) != 2:
            raise bad_argument("angles", self.angles, "use an array of shape (stages, n // 2)")
        self._set(base=as_transform(self.base))

    def rules(self) -> Iterator[Rule]:
        yield finite("angles", self.angles)

    def apply(self, x: Array) -> Array:
        return self.base.apply(butterflies(x, self.angles))

    def transpose(self, x: Array) -> Array:
        return butterflies(self.base.transpose(x), self.angles, transpose=True)

    def fit(self, target: Target) -> Transform:
        return self._with(base=self.base.fit(target))


def butterflies(x: Array, angles: Array, transpose: bool = False) -> Array:
    """Stages of plane rotations on `x`, shape (n, ...), by `angles`, shape (stages, n // 2).

    Stage s pairs the coordinates that differ in bit s, the bits starting over after
    ceil(log2 n) stages. Its p-th pair (u, v) becomes (u cos a - v sin a, u sin a + v cos a), with
    a = angles[s, p]. A coordinate whose partner is past the end passes through, so some angles
    go unused unless n is a power of 2.
    """
    n = len(x)
    if jnp.ndim(angles) != 2 or angles.shape[1] != n // 2:
        raise bad_argument("angles", angles, f"use an array of shape (stages, {n // 2})")
    if n == 1:
        return x
    partner, pair, side = _pairs(n, len(angles))
    turns = jnp.take_along_axis(like(angles, x), pair, axis=1)
    turns *= like(side if transpose else -side, x)
    return _mix_pairs(x, partner, jnp.cos(turns), jnp.sin(turns), reverse=transpose)


def _pairs(n: int, stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By stage and coordinate: the partner, the pair's number, and 1, -1 or 0 if there is none."""
    index = np.arange(n)
    stride = 1 << np.arange(stages)[:, None] % max((n - 1).bit_length(), 1)
    partner = np.where(index ^ stride < n, index ^ stride, index)
    side = np.sign(partner - index)
    return partner, (index // (2 * stride) * stride + index % stride) * abs(side), side


def _mix_pairs(x: Array, partner: np.ndarray, own: Any, other: Any, reverse: bool = False) -> Array:
    """x <- own[s] * x + other[s] * x[partner[s]] for each stage s, compiled only once."""

    def stage(x: Array, tables: tuple[Array, Array, Array]) -> tuple[Array, None]:
        partner, own, other = tables
        return scale_rows(own, x) + scale_rows(other, take_rows(x, partner)), None

    tables = jnp.asarray(partner), like(own, x), like(other, x)
    return jax.lax.scan(stage, like(x, x), tables, reverse=reverse)[0]

"""Transforms made of other transforms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count, bad_argument
from jaxqmc._core.pytree import static
from jaxqmc.transforms._arrays import as_order, check_size, take_rows
from jaxqmc.transforms.base import Forward, Target, Transform
from jaxqmc.transforms.custom import as_transform


class Permutation(Transform):
    """A reordering of the coordinates: (Ux)_j = x[order[j]].

    >>> Permutation([2, 0, 1])([10, 20, 30]).tolist()
    [30.0, 10.0, 20.0]
    """

    order: Sequence[int] = static()

    def _normalize(self) -> None:
        self._set(order=as_order("order", self.order))

    def apply(self, x: Array) -> Array:
        check_size(self, x, len(self.order))
        return take_rows(x, np.array(self.order))

    def transpose(self, x: Array) -> Array:
        check_size(self, x, len(self.order))
        return take_rows(x, np.argsort(self.order))


class Transposed(Transform):
    """The transpose U' of `transform`, which is also its inverse.

    >>> Transposed(Permutation([2, 0, 1]))([30, 10, 20]).tolist()
    [10.0, 20.0, 30.0]
    """

    transform: Transform

    def _normalize(self) -> None:
        self._set(transform=as_transform(self.transform))

    def apply(self, x: Array) -> Array:
        return self.transform.transpose(x)

    def transpose(self, x: Array) -> Array:
        return self.transform.apply(x)

    def fit(self, target: Target) -> Transform:
        return Transposed(self.transform.fit(target))


class BlockDiagonal(Transform):
    """diag(U_1, ..., U_k): `blocks[i]` acts on the next `sizes[i]` coordinates.

    n is the sum of `sizes`. The blocks are used as they are, and not fitted.

    >>> swap = Permutation([1, 0])
    >>> BlockDiagonal([swap, swap], [2, 2])([1, 2, 3, 4]).tolist()
    [2.0, 1.0, 4.0, 3.0]
    """

    blocks: Sequence[Transform]
    sizes: Sequence[int] = static()

    def _normalize(self) -> None:
        blocks, sizes = _as_sized_parts("blocks", self.blocks, self.sizes)
        self._set(blocks=blocks, sizes=sizes)

    def apply(self, x: Array) -> Array:
        return self._by_block([block.apply for block in self.blocks], x)

    def transpose(self, x: Array) -> Array:
        return self._by_block([block.transpose for block in self.blocks], x)

    def _by_block(self, maps: list[Callable[[Array], Array]], x: Array) -> Array:
        check_size(self, x, sum(self.sizes))
        pieces = jnp.split(x, np.cumsum(self.sizes)[:-1].tolist())
        return jnp.concatenate([f(piece) for f, piece in zip(maps, pieces, strict=True)])


class Kronecker(Transform):
    """The Kronecker product of `parts`, the i-th of size `sizes[i]`, ordered as by `numpy.kron`.

    n is the product of `sizes`. Each part acts along one axis of x reshaped to `sizes`, so the
    costs per number add. The parts are used as they are, and not fitted.

    >>> Kronecker([Permutation([1, 0]), Forward()], [2, 2])([1, 2, 3, 4]).tolist()
    [3.0, 4.0, 1.0, 2.0]
    """

    parts: Sequence[Transform]
    sizes: Sequence[int] = static()

    def _normalize(self) -> None:
        parts, sizes = _as_sized_parts("parts", self.parts, self.sizes)
        self._set(parts=parts, sizes=sizes)

    def apply(self, x: Array) -> Array:
        return self._by_axis([part.apply for part in self.parts], x)

    def transpose(self, x: Array) -> Array:
        return self._by_axis([part.transpose for part in self.parts], x)

    def _by_axis(self, maps: list[Callable[[Array], Array]], x: Array) -> Array:
        check_size(self, x, math.prod(self.sizes))
        grid = jnp.reshape(x, (*self.sizes, *x.shape[1:]))
        for axis, f in enumerate(maps):
            grid = jnp.moveaxis(f(jnp.moveaxis(grid, axis, 0)), 0, axis)
        return grid.reshape(x.shape)


class AlongTime(Transform):
    """A transform of one path, of any length. Fitted to several factors, it acts on each."""

    def fit(self, target: Target) -> Transform:
        return for_each_factor(self, target)


def for_each_factor(in_time: Transform, target: Target) -> Transform:
    if target.factors == 1:
        return in_time
    return Kronecker((in_time, Forward()), (len(target.times), target.factors))


def _as_sized_parts(
    name: str, parts: Any, sizes: Any
) -> tuple[tuple[Transform, ...], tuple[int, ...]]:
    if not isinstance(parts, Sequence) or not parts:
        raise bad_argument(name, parts, "use a list of one or more transforms")
    if np.shape(sizes) != (len(parts),):
        raise bad_argument("sizes", sizes, f"give one size for each of the {len(parts)} {name}")
    return (
        tuple(as_transform(part) for part in parts),
        tuple(as_count("sizes", size) for size in np.asarray(sizes).tolist()),
    )

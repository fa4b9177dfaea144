"""A transform that an optimiser cannot reach."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced
from jaxqmc._core.pytree import static
from jaxqmc.transforms.base import Target, Transform


class Frozen(Transform):
    """A fitted transform as a pytree without leaves.

    The base of a trainable transform may hold a matrix, or indices. One step of an optimiser on
    those would end its orthogonality.
    """

    held: "_ByValue" = static()

    def apply(self, x: Array) -> Array:
        return self.held.transform.apply(x)

    def transpose(self, x: Array) -> Array:
        return self.held.transform.transpose(x)

    def fit(self, target: Target) -> Transform:
        return self.held.transform


def frozen(transform: Transform) -> Transform:
    """`transform`, with any numbers in it made constants."""
    if not jax.tree.leaves(transform):
        return transform
    if is_traced(transform):
        raise TypeError("The numbers in a base transform cannot be traced: build it outside jit.")
    return Frozen(_ByValue(transform))


class _ByValue:
    """Hashed by its contents, so that an equal transform does not recompile."""

    def __init__(self, transform: Transform) -> None:
        self.transform = jax.tree.map(np.asarray, transform)

    def _contents(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.transform)
        return structure, *((leaf.shape, leaf.dtype, leaf.tobytes()) for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._contents())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self._contents() == other._contents()

    def __repr__(self) -> str:
        return repr(self.transform)

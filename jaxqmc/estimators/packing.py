"""An integrand's many parts as one array, so that summing and judging them is one operation."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.pytree import Module, static


class Layout(NamedTuple):
    """The structure of an integrand's value, and the shape of each part."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(value: Any) -> "Layout":
        parts, structure = jax.tree.flatten(value)
        return Layout(structure, tuple(part.shape for part in parts))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pack(self, parts: Any) -> np.ndarray:
        """Repeat one number for each part over that part's entries, to give one flat array."""
        return np.repeat(jax.tree.leaves(parts), [math.prod(shape) for shape in self.shapes])

    @property
    def places(self) -> Any:
        """The value's structure, filled with each entry's index in the packed array."""
        return self.unpack(np.arange(self.size))

    def unpack(self, entries: np.ndarray) -> Any:
        """Split the leading axis of `entries` into the parts. Any later axes stay."""
        parts, start = [], 0
        for shape in self.shapes:
            own = entries[start : start + math.prod(shape)]
            parts.append(own.reshape(shape + entries.shape[1:])[()])
            start += math.prod(shape)
        return self.structure.unflatten(parts)


class Packed(Module):
    """Power sums of shape (replicates, 3, entries), and perhaps each point's value."""

    sums: Array
    values: Array | None
    layout: Layout = static()

    @staticmethod
    def of(sums: Any, values: Any) -> "Packed":
        parts, structure = jax.tree.flatten(sums)
        layout = Layout(structure, tuple(part.shape[2:] for part in parts))
        return Packed(_joined(sums), None if values is None else _joined(values), layout)


def _joined(parts: Any) -> Array:
    flat = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in jax.tree.leaves(parts)]
    return jnp.concatenate(flat, axis=2)

"""Results that are kept by the values of the numbers that they were worked out from."""

import functools
import hashlib
import weakref
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxqmc._core import progress
from jaxqmc._core.programs import run_now_if_known
from jaxqmc._core.pytree import reaches_tracers

_RESULTS_KEPT = 16
_FITS_KEPT = 384  # Enough for a grid of scenarios on a few assets.


class Kept:
    """A fit that is found by the values of its inputs, so that it never serves any others.

    Those used last are kept, and so is any that a calibrated model holds, or a pickle has brought.
    """

    _key: bytes

    @classmethod
    def made_once(cls, inputs: Any, make: Callable[[], Self]) -> Self:
        """Return the fit to these `inputs`, and call `make` only if there is none yet."""
        if (found := _KNOWN.get((cls, key := _digest_of(inputs)))) is None:
            with progress.doing("fitting"):
                found = _KNOWN[cls, key] = make()
            found._key = key
        return _used(found)

    def __reduce__(self) -> tuple[Any, ...]:
        return _known, (type(self), self._key), vars(self)


_KNOWN: weakref.WeakValueDictionary[tuple[type, bytes], Any] = weakref.WeakValueDictionary()


def _known(kind: type[Kept], key: bytes) -> Kept:
    return _KNOWN.setdefault((kind, key), object.__new__(kind))


@functools.lru_cache(maxsize=_FITS_KEPT)
def _used(fit: Any) -> Any:
    return fit


def run_once(function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    """`run_now_if_known`, but the last few results that were not traced are kept."""
    key = function, jax.tree.structure(arguments), *static.items()
    kept = [] if reaches_tracers(arguments) else _results(*key, _digest_of(arguments))
    if not kept:
        with progress.doing("fitting"):
            kept.append(run_now_if_known(function, *arguments, **static))
    return kept[0]


def _digest_of(tree: Any) -> bytes:
    """Return a hash of the shapes and the values of a pytree's leaves."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return hashlib.sha256(b"".join(repr(x.shape).encode() + x.tobytes() for x in leaves)).digest()


@functools.lru_cache(maxsize=_RESULTS_KEPT)
def _results(*key: Any) -> list[Any]:
    return []

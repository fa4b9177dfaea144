"""Results that are kept by the values of the numbers that they were worked out from."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqmc._core import progress
from jaxqmc._core.programs import run_now_if_known
from jaxqmc._core.pytree import reaches_tracers

_KEPT = 16


def run_once(function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    """`run_now_if_known`, but the last few results that were not traced are kept."""
    key = function, jax.tree.structure(arguments), *static.items()
    kept = [] if reaches_tracers(arguments) else _kept(*key, digest_of(arguments))
    if not kept:
        with progress.doing("fitting"):
            kept.append(run_now_if_known(function, *arguments, **static))
    return kept[0]


def digest_of(tree: Any) -> bytes:
    """Return a hash of the shapes and the values of a pytree's leaves."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return hashlib.sha256(b"".join(repr(x.shape).encode() + x.tobytes() for x in leaves)).digest()


@functools.lru_cache(maxsize=_KEPT)
def _kept(*key: Any) -> list[Any]:
    return []

"""The check that a transform is orthogonal, where its construction does not make it so."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, enforce
from jaxqmc._core.pytree import Module, nan_unless_valid
from jaxqmc._math.numerics import matmul
from jaxqmc.transforms.base import Transform
from jaxqmc.transforms.custom import FromFunction

_PROBES = 8
_SLACK = 1e-3  # Times sqrt(n), on products of size n: room for a matrix that was float32.


def validity_of(given: Transform, fitted: Transform, n: int) -> Array | None:
    """1, or NaN if a traced transform is invalid; None if `given` cannot be.

    Its numbers may be anything once they are traced, and a user's code may do anything. A map is
    orthogonal if it keeps inner products, and one that does not shows that on random vectors.
    """
    if not (jax.tree.leaves(given) or _has_own_code(fitted)):
        return None
    # Half of the probes reach far into the tails, where a map might clip.
    sizes = np.resize([1.0, 8.0], (_PROBES, 1))
    x = np.random.default_rng(0).standard_normal((_PROBES, n))
    # Evaluated while tracing, code that holds no traced numbers gets an error in place of NaN.
    with jax.ensure_compile_time_eval() if _has_own_code(fitted) else contextlib.nullcontext():
        y = jax.lax.stop_gradient(fitted.apply_to_rows(jnp.asarray(x * sizes))) / sizes
        holds = jnp.all(abs(matmul(y, y.T) - x @ x.T) <= _SLACK * math.sqrt(n))
        remedy = "it changes lengths or angles; use a linear, orthogonal map"
        enforce([Rule("transform", given, holds, remedy)])
    return jnp.where(holds, nan_unless_valid(jax.lax.stop_gradient(given)), jnp.nan)


def _has_own_code(tree: Any) -> bool:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            is_own = isinstance(node, FromFunction) or not node.__module__.startswith("jaxqmc.")
            if is_own or _has_own_code(list(vars(node).values())):
                return True
    return False

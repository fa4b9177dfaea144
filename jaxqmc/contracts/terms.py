"""Trace a user's payoff or step on the prices and the terms that it will be given."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._tracing.rewriting import Rewrite
from jaxqmc._tracing.users_code import TracedFunction, own_function
from jaxqmc.contracts.underlying import Underlying


def observed_shape(shape: tuple[int, ...], underlying: Underlying | None) -> jax.ShapeDtypeStruct:
    """Return the shape of the prices that a user's function sees, from a shape (..., assets)."""
    is_one_price = underlying is not None or shape[-1] == 1
    return jax.ShapeDtypeStruct(shape[:-1] if is_one_price else shape, jnp.result_type(float))


def traced_with_terms(
    name: str,
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    kinds: tuple[str, ...],
    rewrites: tuple[Rewrite, ...],
) -> TracedFunction:
    """Trace a function whose last argument holds the terms, which have these `kinds`.

    A term that was given as a whole number is passed as a float, so that it has a Greek. Only one
    that the function needs as an integer, such as an index, is passed as one.
    """
    if kinds:
        leaves, structure = jax.tree.flatten(arguments[-1])
        dtypes = (jnp.result_type(bool if kind == "b" else float) for kind in kinds)
        terms = jax.tree.unflatten(
            structure, map(jax.ShapeDtypeStruct, map(np.shape, leaves), dtypes)
        )
        arguments = *arguments[:-1], terms

    def trace(integers: set[int]) -> TracedFunction:
        caller = functools.partial(_call_with_integers, integers)
        return TracedFunction(name, own_function(function), arguments, rewrites, caller)

    try:
        return trace(set())
    except (TypeError, IndexError):
        if not (integers := {place for place, kind in enumerate(kinds) if kind == "i"}):
            raise
    traced = trace(integers)
    for place in sorted(integers):
        with contextlib.suppress(TypeError, IndexError):
            traced, integers = trace(integers - {place}), integers - {place}
    return traced


def _call_with_integers(places: set[int], function: Callable[..., Any], *arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(arguments[-1])
    terms = (jnp.round(x).astype(int) if k in places else x for k, x in enumerate(leaves))
    return function(*arguments[:-1], jax.tree.unflatten(structure, terms))

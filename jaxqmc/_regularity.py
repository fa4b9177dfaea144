"""How many derivatives of a function may be taken inside an expectation."""

import enum
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp


class Regularity(enum.IntEnum):
    """A pathwise derivative misses what happens at a jump; a second one misses kinks too."""

    JUMPS = 0
    KINKS = 1
    SMOOTH_IN_SPOT = 2
    """There are kinks, but the spot does not move them."""
    SMOOTH = 3


_JUMPING = {"lt", "le", "gt", "ge", "lt_to", "le_to", "sign", "floor", "ceil", "round", "rem"}
_JUMPING |= {"argmax", "argmin", "stop_gradient"}
_KINKED = {"max", "min", "abs", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}
_KINKED |= {"top_k", "reduce_window_max", "reduce_window_min", "custom_jvp_call"}


def regularity_of(function: Callable[..., Any], *arguments: Any) -> Regularity:
    """A lower bound, read from the operations that `function` applies to floats."""
    traced = jax.make_jaxpr(function)(*arguments)
    return min(_regularities(traced.jaxpr), default=Regularity.SMOOTH)


def _regularities(jaxpr: Any) -> Iterator[Regularity]:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if any(_is_float(variable) for variable in equation.invars):
            truncates = name == "convert_element_type" and not _is_float(equation.outvars[0])
            if name in _JUMPING or truncates:
                yield Regularity.JUMPS
            if name in _KINKED:
                yield Regularity.KINKS
        if name == "custom_jvp_call":
            continue  # Its author vouches for the first derivative.
        for parameter in jax.tree.leaves(equation.params):
            inner = getattr(parameter, "jaxpr", parameter)
            if hasattr(inner, "eqns"):
                yield from _regularities(inner)


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating)

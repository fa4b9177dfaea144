"""A program's arithmetic, counted from its trace. Unlike a timing, it is the same on every run."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import jaxprs_in_params

_SLOW = {"div", "sqrt", "rsqrt", "gather"}, {"exp", "expm1", "log", "log1p", "erf", "erfc", "pow"}
_WEIGHTS = dict.fromkeys(_SLOW[0], 4) | dict.fromkeys(_SLOW[1], 16)
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type", "stop_gradient"}
_LOOPS = {"scan", "while"}
_PRODUCTS_IN_AN_OPERATION = 8


def work_of(jaxpr: Any, used: Sequence[bool] | None = None) -> float:
    """That of the `used` results, in additions, roughly.

    A loop of unknown length counts once, and a `cond` as its worst branch.
    """
    return sum((_work_of_equation(*each) for each in live_equations(jaxpr, used)), 0.0)


def live_equations(
    jaxpr: Any, used: Sequence[bool] | None = None
) -> Iterator[tuple[Any, list[bool]]]:
    """Those that the `used` results need, the last first; and which outputs of each they need."""
    results = jaxpr.outvars if used is None else itertools.compress(jaxpr.outvars, used)
    live = set(map(id, results))
    for equation in reversed(jaxpr.eqns):
        if any(is_used := [id(each) in live for each in equation.outvars]):
            live.update(map(id, equation.invars))
            yield equation, is_used


def without_dead_equations(jaxpr: Any) -> Any:
    """Drop the equations that no result needs, unless the program has effects."""
    needed = [equation for equation, _ in live_equations(jaxpr)]
    return jaxpr if jaxpr.effects else jaxpr.replace(eqns=needed[::-1])


def _work_of_equation(equation: Any, is_used: list[bool]) -> float:
    name = equation.primitive.name
    used = None if name in _LOOPS else is_used
    if inner := list(jaxprs_in_params(equation.params)):
        return max(work_of(each, used) for each in inner) * equation.params.get("length", 1)
    if name in _FREE:
        return 0
    size = max((_size(each) for each in equation.outvars), default=0)
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        return size * terms / _PRODUCTS_IN_AN_OPERATION
    return _size(equation.invars[0]) if "reduce" in name else size * _WEIGHTS.get(name, 1)


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))

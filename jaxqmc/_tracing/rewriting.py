"""Replace operations in a user's trace by ones that compute what the user meant.

Each replacement has the original's value wherever that is well defined. They differ in what XLA
may do to them, in their derivatives at awkward points, and in what the trace reader can see.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from jaxqmc._core.checks import is_traced
from jaxqmc._core.work import live_equations
from jaxqmc._math.numerics import exact_divide
from jaxqmc._tracing.derivatives import with_nan_derivatives
from jaxqmc._tracing.regularity import CUSTOM_CALLS, Regularity, is_inexact, read_as

Replacement = Callable[..., Any]
Known = Callable[[Any], np.ndarray | None]
Rewrite = Callable[[Any, Known], Replacement | None]
"""From an equation, and the values of those variables that are constant, to its replacement."""

_NEXT_TO_NOTHING = 1e-24


def rewritten(traced: Any, rewrites: Sequence[Rewrite]) -> Any:
    """The trace, and all those nested in it, with the first of `rewrites` that takes each step."""
    jaxpr, known = getattr(traced, "jaxpr", traced), functools.partial(_constant_value, traced)

    def nested(parameter: Any) -> Any:
        if isinstance(parameter, tuple) and any(hasattr(each, "eqns") for each in parameter):
            return tuple(map(nested, parameter))
        return rewritten(parameter, rewrites) if hasattr(parameter, "eqns") else parameter

    def changed(equation: Any) -> Any:
        if equation.primitive.name in CUSTOM_CALLS:  # The user has settled its derivatives.
            return equation
        if replacement := next(filter(None, (each(equation, known) for each in rewrites)), None):
            operands = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars)
            (call,) = jax.make_jaxpr(jax.jit(replacement))(*operands).eqns
            return equation.replace(primitive=call.primitive, params=call.params)
        parameters = {name: nested(each) for name, each in equation.params.items()}
        is_same = all(parameters[name] is each for name, each in equation.params.items())
        return equation if is_same else equation.replace(params=parameters)

    equations = list(map(changed, jaxpr.eqns))
    if all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
        return traced
    jaxpr = jaxpr.replace(eqns=equations)
    return ClosedJaxpr(jaxpr, traced.consts) if hasattr(traced, "consts") else jaxpr


def finite_roots(equation: Any, known: Known) -> Replacement | None:
    """Give a root the derivative 0 where its operand is not positive.

    The true one is infinite or NaN there, and so is its product with the 0 that comes from
    `maximum(x, 0)`, or from a branch of `where` that is not taken.
    """
    name = equation.primitive.name
    is_root = name in ("sqrt", "pow", "log") and all(map(is_inexact, equation.invars))
    return _finite_root(name) if is_root and _is_real(equation, name) else None


def exact_ratios(equation: Any, known: Known) -> Replacement | None:
    """Keep a price over an equal reference at exactly 1, so that a tie today stays a tie."""
    return _EXACT_RATIO if _is_real(equation, "div") else None


def worthless_prices(equation: Any, known: Known) -> Replacement | None:
    """Take ratios and logarithms of a price of 0 as those of a very small one.

    So a return on an asset that has stayed worthless is 0, and not NaN.
    """
    if _is_real(equation, "log"):
        return _LOG_NEAR_ZERO
    return _RATIO_NEAR_ZERO if _is_real(equation, "div") else None


def visible_steps(equation: Any, known: Known) -> Replacement | None:
    """Write the steps in a table for `jnp.interp` as comparisons, which the reader takes for jumps.

    A table whose knots are not constant may come to have a step, and its derivatives are NaN then.
    """
    if equation.params.get("name") != "_interp" or len(equation.invars) != 3:
        return None
    if equation.params["jaxpr"].jaxpr.debug_info.arg_names[:3] != ("x", "xp", "fp"):
        return None
    if (knots := known(equation.invars[1])) is None:
        return _INTERP_IF_CONTINUOUS
    steps = np.flatnonzero(np.diff(knots) == 0).tolist()
    return functools.partial(_interp_with_steps, steps) if steps else None


FOR_MODELS: tuple[Rewrite, ...] = (finite_roots, visible_steps)
FOR_CONTRACTS: tuple[Rewrite, ...] = (exact_ratios, *FOR_MODELS)


@functools.cache
def _finite_root(name: str) -> Replacement:
    operation = getattr(jax.lax, name)

    def root(x: Array, *power: Array) -> Array:
        is_regular, at_zero = x > 0, jnp.asarray(-jnp.inf if name == "log" else 0.0)
        if power:  # A whole one has its derivatives everywhere.
            is_regular |= jnp.round(power[0]) == power[0]
            at_zero = jnp.where(power[0] > 0, 0.0, jnp.inf)
        regular = operation(jnp.where(is_regular, x, 1), *power)
        return jnp.where(is_regular, regular, jnp.where(x == 0, at_zero, jnp.nan).astype(x.dtype))

    return read_as(name, root)


def _near_zero(x: Array) -> Array:
    return jnp.where(x == 0, _NEXT_TO_NOTHING, x)


def _ratio_near_zero(a: Array, b: Array) -> Array:
    ratio = exact_divide(a, jnp.where(b == 0, 1, b))
    return jnp.where(b == 0, jax.lax.stop_gradient(_near_zero(a) / _NEXT_TO_NOTHING), ratio)


def _interp_with_steps(steps: list[int], x: Array, xp: Array, fp: Array) -> Array:
    jumps, places = jnp.zeros(jnp.shape(x)), jnp.arange(len(fp))
    for step in steps:
        rise = fp[step + 1] - fp[step]
        jumps += rise * (x > xp[step] if step == len(fp) - 2 else x >= xp[step])
        fp = fp - rise * (places > step)
    return jnp.interp(x, xp, fp) + jumps


def _interp_if_continuous(x: Array, xp: Array, fp: Array) -> Array:
    has_step = jnp.any((jnp.diff(xp) == 0) & (jnp.diff(fp) != 0))
    return with_nan_derivatives(jnp.interp(x, xp, fp), Regularity.JUMPS, when=has_step)


_EXACT_RATIO, _RATIO_NEAR_ZERO = read_as("div", exact_divide), read_as("div", _ratio_near_zero)
_LOG_NEAR_ZERO = read_as("log", lambda x: _finite_root("log")(_near_zero(x)))
_INTERP_IF_CONTINUOUS = read_as("interp", _interp_if_continuous)


def _is_real(equation: Any, name: str) -> bool:
    is_named = equation.primitive.name == name
    return is_named and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)


def _constant_value(traced: Any, variable: Any) -> np.ndarray | None:
    """The variable's value, if it depends neither on an argument nor on a tracer."""
    if isinstance(variable, Literal):
        return np.asarray(variable.val)
    jaxpr = getattr(traced, "jaxpr", traced)
    constants = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=False))
    if variable in constants:
        return None if is_traced(constants[variable]) else np.asarray(constants[variable])
    alone = jaxpr.replace(outvars=[variable], debug_info=jaxpr.debug_info.with_unknown_names())
    equations = [equation for equation, _ in live_equations(alone)][::-1]
    needed = {id(variable), *(id(each) for equation in equations for each in equation.invars)}
    inputs = [each for each in (*jaxpr.constvars, *jaxpr.invars) if id(each) in needed]
    if any(each not in constants or is_traced(constants[each]) for each in inputs):
        return None
    with jax.core.eval_context():
        run = jaxpr_as_fun(ClosedJaxpr(alone.replace(eqns=equations), traced.consts))
        return np.asarray(run(*[None] * len(jaxpr.invars))[0])

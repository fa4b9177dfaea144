"""How many derivatives of a function may be taken inside an expectation, read from its trace."""

import enum
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal


class Regularity(enum.IntEnum):
    """A pathwise derivative misses what happens at a jump; a second one misses kinks too."""

    JUMPS = 0
    KINKS = 1
    SMOOTH_IN_SPOT = 2
    """There are kinks, but the spot does not move them."""
    SMOOTH = 3


# Only what is known to be safe is listed: any other operation on a float counts as a jump.
_SMOOTH = {
    *("add", "add_any", "sub", "mul", "div", "neg", "pow", "integer_pow", "square", "sqrt"),
    *("rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "logistic", "lgamma", "digamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "erf", "erfc", "erf_inv", "complex", "real", "imag", "conj", "fft", "is_finite"),
    *("dot_general", "conv_general_dilated", "cholesky", "triangular_solve", "select_n"),
    *("reduce_sum", "reduce_prod", "reduce_window_sum", "cumsum", "cumprod", "cumlogsumexp"),
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "concatenate", "stack"),
    *("unstack", "split", "tile", "pad", "slice", "dynamic_slice", "dynamic_update_slice"),
    *("gather", "scatter", "scatter-add", "scatter-sub", "scatter-mul", "copy", "device_put"),
    *("name", "optimization_barrier", "convert_element_type"),
}
_KINKED = {
    *("max", "min", "abs", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort"),
    *("top_k", "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min", "interp"),
}
_MAKING_ZEROS = {"sub", "neg", "log", "dot_general"}
_NEVER_NEGATIVE = {"abs", "exp", "exp2", "square", "logistic", "cosh", "erfc"}
_NAN_IF_NEGATIVE = {"sqrt", "rsqrt", "pow", "log", "log1p", "lgamma"}
_NAN_OUTSIDE_A_RANGE = {"asin", "acos", "acosh", "atanh", "erf_inv"}
_READ_AS = "read_as_"
CALLS = {"jit", "pjit", "closed_call", "remat2", "remat", "checkpoint"}
CUSTOM_CALLS = {"custom_jvp_call", "custom_vjp_call"}
_CONTROL_FLOW = {"scan", "while", "cond"}
KERNELS = {"_interp": Regularity.KINKS} | {f"taken_as_{each.name}": each for each in Regularity}
"""Calls that are not looked into. `jnp.interp` compares only to find its piece."""


def read_as(primitive: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, named so that a reader takes a jitted call of it for the `primitive`."""

    def kernel(*operands: Any) -> Any:
        return function(*operands)

    kernel.__name__ = _READ_AS + primitive
    return kernel


def name_of(equation: Any) -> str:
    """That of the equation's primitive, or of the one that it is to be `read_as`."""
    name = str(equation.params.get("name"))
    return name.removeprefix(_READ_AS) if name.startswith(_READ_AS) else equation.primitive.name


def taken_as(regularity: Regularity, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for one whose trace misleads, as guards against rounding do."""

    def kernel(*arguments: Any) -> Any:
        return function(*arguments)

    kernel.__name__ = f"taken_as_{regularity.name}"
    return jax.jit(kernel)(*arguments)


class _Dependence(NamedTuple):
    """A value's regularity in each input that it depends on, and what else the value may do."""

    inputs: dict[int, Regularity]
    vanishes: bool = False
    may_be_negative: bool = False
    may_be_nan: bool = False

    @property
    def worst(self) -> Regularity:
        return min(self.inputs.values(), default=Regularity.SMOOTH)

    def at_most(self, regularity: Regularity) -> "_Dependence":
        return self._replace(inputs={i: min(r, regularity) for i, r in self.inputs.items()})

    def with_kinks_as_jumps(self) -> "_Dependence":
        kinked = {i: Regularity.JUMPS for i, r in self.inputs.items() if r <= Regularity.KINKS}
        return self._replace(inputs=self.inputs | kinked)


def regularity_of(function: Callable[..., Any], *arguments: Any) -> Regularity:
    """A lower bound on that of `function` in its arguments."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return min(regularities(jaxpr)[len(jaxpr.constvars) :], default=Regularity.SMOOTH)


def regularities(jaxpr: Any) -> list[Regularity]:
    """A lower bound for each of a trace's constants, and then for each of its arguments."""
    count = len(jaxpr.constvars) + len(jaxpr.invars)
    inputs = [_Dependence({index: Regularity.SMOOTH}) for index in range(count)]
    result = _merged(_follow(jaxpr, inputs))
    return [result.inputs.get(index, Regularity.SMOOTH) for index in range(count)]


def _follow(jaxpr: Any, inputs: Sequence[_Dependence]) -> list[_Dependence]:
    """The outputs' dependences. `inputs` are those of the last of the constants and arguments."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(reversed(variables), reversed(inputs), strict=False))

    def read(variable: Any) -> _Dependence:
        found = None if isinstance(variable, Literal) else known.get(variable)
        return found or _Dependence({})

    for equation in jaxpr.eqns:
        outputs = _outputs(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _outputs(equation: Any, inputs: list[_Dependence]) -> list[_Dependence]:
    name, merged = name_of(equation), _merged(inputs)
    parameters = (getattr(each, "jaxpr", each) for each in jax.tree.leaves(equation.params))
    inner: list[Any] = [each for each in parameters if hasattr(each, "eqns")]
    kernel = equation.params.get("name")
    if kernel in KERNELS and (kernel != "_interp" or len(inputs) == 3):  # Else it has other ends.
        merged = merged.at_most(KERNELS[kernel])
    elif name in CALLS:
        return _follow(inner[0], inputs)
    elif name in CUSTOM_CALLS:  # A rule of the user's own may not hold for second derivatives.
        return [each.at_most(Regularity.KINKS) for each in _follow(inner[0], inputs)]
    elif name in _CONTROL_FLOW:
        for _ in range(2):  # The second round sees what a loop feeds back.
            ends = (_follow(each, [merged] * len(each.invars)) for each in inner)
            merged = _merged([merged, *(output for end in ends for output in end)])
    elif any(map(is_inexact, equation.invars)):
        merged = _with_range_of(equation, merged, inputs)
        if name == "div" and inputs[1].vanishes:  # As in x / abs(x).
            merged = merged.with_kinks_as_jumps()
        each = range(len(equation.outvars))
        return [merged.at_most(_of_output(equation, index, inputs)) for index in each]
    return [merged] * len(equation.outvars)


def _of_output(equation: Any, index: int, inputs: list[_Dependence]) -> Regularity:
    """What one operation on floats does to the regularity of its output `index`."""
    name, operands = name_of(equation), equation.invars
    if name == "is_finite" or (name == "ne" and operands[0] is operands[1]):
        # A test for NaN is only a guard, unless its operand can leave a function's domain.
        return Regularity.JUMPS if inputs[0].may_be_nan else Regularity.SMOOTH
    is_carried_by_a_sort = name == "sort" and index > 0
    if not is_inexact(equation.outvars[index]) or is_carried_by_a_sort:
        return Regularity.JUMPS
    if name in _KINKED or (name in ("sqrt", "pow") and inputs[0].vanishes):
        return Regularity.KINKS
    return Regularity.SMOOTH if name in _SMOOTH else Regularity.JUMPS


def _with_range_of(equation: Any, merged: _Dependence, inputs: list[_Dependence]) -> _Dependence:
    """`merged`, with what the operation's result may be: 0, negative or NaN."""
    name = name_of(equation)
    literals = [each.val for each in equation.invars if isinstance(each, Literal)]
    has_negative = any(np.any(np.real(each) < 0) for each in literals)
    changes_sign = has_negative or name in _MAKING_ZEROS
    is_floored = name == "max" and bool(literals) and not has_negative
    is_square = equation.params.get("y") == 2 or (name == "mul" and operator.is_(*equation.invars))
    stays_positive = is_floored or is_square or name in _NEVER_NEGATIVE
    leaves_domain = name in _NAN_IF_NEGATIVE and inputs[0].may_be_negative
    is_log_of_floor = name == "log" and inputs[0].vanishes and merged.worst <= Regularity.KINKS
    return merged._replace(
        vanishes=merged.vanishes or changes_sign,
        may_be_negative=(merged.may_be_negative or changes_sign) and not stays_positive,
        may_be_nan=any(
            [merged.may_be_nan, leaves_domain, is_log_of_floor, name in _NAN_OUTSIDE_A_RANGE]
        ),
    )


def _merged(dependences: Iterable[_Dependence]) -> _Dependence:
    inputs: dict[int, Regularity] = {}
    moving = [each for each in dependences if each.inputs]
    for each in moving:
        for index, regularity in each.inputs.items():
            inputs[index] = min(regularity, inputs.get(index, regularity))
    return _Dependence(inputs, *map(any, zip(*(each[1:] for each in moving), strict=True)))


def is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)

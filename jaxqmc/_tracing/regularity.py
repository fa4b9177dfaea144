"""How many derivatives of a function may be taken inside an expectation, read from its trace."""

import enum
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
    *("top_k", "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"),
}
_MAKING_ZEROS = {"sub", "neg", "log", "dot_general"}
CALLS = {"jit", "pjit", "closed_call", "remat2", "remat", "checkpoint"}
CUSTOM_CALLS = {"custom_jvp_call", "custom_vjp_call"}
_CONTROL_FLOW = {"scan", "while", "cond"}
KERNELS = {"_interp": Regularity.KINKS} | {f"taken_as_{each.name}": each for each in Regularity}
"""Calls that are not looked into. `jnp.interp` compares only to find its piece."""


def taken_as(regularity: Regularity, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for one whose trace misleads, as guards against rounding do."""

    def kernel(*arguments: Any) -> Any:
        return function(*arguments)

    kernel.__name__ = f"taken_as_{regularity.name}"
    return jax.jit(kernel)(*arguments)


class _Dependence(NamedTuple):
    """A value's regularity in each input that it depends on, and whether it may pass through 0."""

    inputs: dict[int, Regularity]
    vanishes: bool = False

    @property
    def worst(self) -> Regularity:
        return min(self.inputs.values(), default=Regularity.SMOOTH)

    def at_most(self, regularity: Regularity) -> "_Dependence":
        return self._replace(inputs={i: min(r, regularity) for i, r in self.inputs.items()})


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
    name, merged = equation.primitive.name, _merged(inputs)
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
        merged = merged._replace(vanishes=merged.vanishes or _makes_zeros(equation))
        each = range(len(equation.outvars))
        return [merged.at_most(_of_output(equation, index, inputs)) for index in each]
    return [merged] * len(equation.outvars)


def _of_output(equation: Any, index: int, inputs: list[_Dependence]) -> Regularity:
    """What one operation on floats does to the regularity of its output `index`."""
    name, operands = equation.primitive.name, equation.invars
    if name == "is_finite" or (name == "ne" and operands[0] is operands[1]):
        return Regularity.SMOOTH  # A test for NaN.
    is_carried_by_a_sort = name == "sort" and index > 0
    if not is_inexact(equation.outvars[index]) or is_carried_by_a_sort:
        return Regularity.JUMPS
    if name == "div" and inputs[1].vanishes and _merged(inputs).worst <= Regularity.KINKS:
        return Regularity.JUMPS  # As in x / abs(x).
    if name in _KINKED or (name in ("sqrt", "pow") and inputs[0].vanishes):
        return Regularity.KINKS
    return Regularity.SMOOTH if name in _SMOOTH else Regularity.JUMPS


def _makes_zeros(equation: Any) -> bool:
    has_negative = any(isinstance(each, Literal) and each.val < 0 for each in equation.invars)
    return has_negative or equation.primitive.name in _MAKING_ZEROS


def _merged(dependences: Iterable[_Dependence]) -> _Dependence:
    inputs: dict[int, Regularity] = {}
    vanishes = False
    for each in dependences:
        vanishes |= each.vanishes and bool(each.inputs)
        for index, regularity in each.inputs.items():
            inputs[index] = min(regularity, inputs.get(index, regularity))
    return _Dependence(inputs, vanishes)


def is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)

"""Run a user's function through its trace, and collect the numbers at whose zeros it switches.

A comparison `a > b` of prices is a jump with the margin a - b, and `maximum(a, b)` is a kink with
the same one. Comparisons under an `any` or an `all` are one jump, with the extreme of their
margins. What is not collected here stays in the trace, where `_regularity` finds it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxqmc._core.checks import is_float
from jaxqmc._math.numerics import largest
from jaxqmc._tracing.regularity import CALLS, CUSTOM_CALLS, Regularity, regularity_of

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_REDUCTIONS = {"reduce_or": "or", "reduce_and": "and"}
_OPPOSITES = {"or": "and", "and": "or", None: None}


class Switched(NamedTuple):
    """A function's outputs, and its margins: a jump's is positive where its condition holds."""

    outputs: Any
    jumps: Array
    kinks: Array


class Reading(NamedTuple):
    """What a trace shows, whatever the numbers are.

    Attributes:
        between: The regularity away from the zeros of the jumps' margins.
        moves: For each leaf of the outputs, whether it moves continuously with a price.
    """

    jumps: int
    kinks: int
    between: Regularity
    moves: tuple[bool, ...]


def switched(
    function: Callable[..., Any], arguments: tuple, moves: Sequence[bool], sides: Any = None
) -> Switched:
    """`function(*arguments)`, with the margins that depend on those leaves that `moves` marks.

    `sides` has an entry for each jump: 1 or -1 makes its condition hold or fail, and 0 leaves it.
    """
    return _run(function, arguments, moves, sides)[0]


def read(function: Callable[..., Any], arguments: tuple, moves: Sequence[bool]) -> Reading:
    """The same function's reading. Only the shapes of `arguments` matter."""
    leaves, structure = jax.tree.flatten(arguments)
    marks: list[bool] = []

    def run(leaves: list[Array], sides: Any = None) -> Switched:
        result, marks[:] = _run(function, jax.tree.unflatten(structure, leaves), moves, sides)
        return result

    _, jumps, kinks = jax.eval_shape(run, leaves)

    def decided(moving: list[Array]) -> Switched:
        rest = iter(moving)
        pairs = zip(leaves, moves, strict=True)
        given = [next(rest) if marked else jnp.zeros(x.shape, x.dtype) for x, marked in pairs]
        return run(given, jnp.zeros(jumps.shape, bool))

    moving = [leaf for leaf, marked in zip(leaves, moves, strict=True) if marked]
    return Reading(jumps.size, kinks.size, regularity_of(decided, moving), tuple(marks))


def _run(
    function: Callable[..., Any], arguments: tuple, moves: Sequence[bool], sides: Any
) -> tuple[Switched, list[bool]]:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    reader = _Reader(sides)
    outputs = reader.follow(traced, list(map(_Value, jax.tree.leaves(arguments), moves)))
    tree = jax.tree.unflatten(jax.tree.structure(shapes), map(reader.array_of, outputs))
    return Switched(tree, *reader.margins()), [each.moves for each in outputs]


@dataclasses.dataclass
class _Test:
    """Whether a margin is positive. One without a margin is settled, as a mask of dates is."""

    holds: Array
    margin: Array | None = None

    def negated(self) -> "_Test":
        return _Test(~self.holds, None if self.margin is None else -self.margin)


class _Condition(NamedTuple):
    """Tests under one "and" or "or". They become jumps only when used, so that some can merge."""

    join: str | None
    tests: tuple[_Test, ...]


class _Value(NamedTuple):
    array: Any
    moves: bool = False
    condition: _Condition | None = None


class _Reader:
    def __init__(self, sides: Any) -> None:
        self._sides, self._taken = sides, 0
        self._jumps: list[Array] = []
        self._kinks: list[Array] = []

    def margins(self) -> tuple[Array, Array]:
        def joined(parts: list[Array]) -> Array:
            flat = [jnp.ravel(part).astype(float) for part in parts]
            return jnp.concatenate(flat) if flat else jnp.zeros(0)

        return joined(self._jumps), joined(self._kinks)

    def follow(self, traced: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(traced, "jaxpr", traced)
        constants = map(_Value, getattr(traced, "consts", ()))
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def value_of(variable: Any) -> _Value:
            return _Value(variable.val) if isinstance(variable, Literal) else known[variable]

        for equation in jaxpr.eqns:
            outputs = self._outputs(equation, list(map(value_of, equation.invars)))
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(value_of, jaxpr.outvars))

    def array_of(self, value: _Value) -> Any:
        if value.condition is None:
            return value.array
        join = jnp.logical_and if value.condition.join == "and" else jnp.logical_or
        return functools.reduce(join, map(self._settled, value.condition.tests))

    def _settled(self, test: _Test) -> Array:
        if test.margin is not None:
            self._jumps.append(test.margin)
            side = self._next_sides(*test.margin.shape)
            if side is not None and side.dtype == bool:  # Then the trace holds no comparison.
                test.holds = side
            elif side is not None:
                test.holds = jnp.where(side == 0, test.holds, side > 0)
            test.margin = None
        return test.holds

    def _next_sides(self, *shape: int) -> Array | None:
        first, self._taken = self._taken, self._taken + int(np.prod(shape))
        return None if self._sides is None else self._sides[first : self._taken].reshape(shape)

    def _outputs(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, parameters = equation.primitive.name, equation.params
        if not any(each.moves or each.condition for each in inputs):
            return self._bound(equation, inputs)
        if name in CALLS and parameters.get("name") != "_interp":
            return self.follow(parameters.get("jaxpr") or parameters["call_jaxpr"], inputs)
        if name in CUSTOM_CALLS:
            return self._custom_call(equation, inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "cond":
            return self._cond(equation, inputs)
        if name in ("reduce_max", "reduce_min"):
            sign = 1 if name == "reduce_max" else -1
            return [_Value(sign * _highest(sign * inputs[0].array, parameters["axes"]), True)]
        if condition := self._condition(equation, inputs):
            return [_Value(None, False, condition)]
        if name in ("max", "min", "abs", "clamp"):
            first, *others = (each.array for each in inputs)
            self._kinks += (
                [others[0] - first, *(x - others[0] for x in others[1:])] if others else [first]
            )
        return self._bound(equation, inputs)

    def _bound(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        primitive, moves = equation.primitive, any(each.moves for each in inputs)
        arrays = map(self.array_of, inputs)
        outputs = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
        outputs = outputs if primitive.multiple_results else [outputs]
        return [_Value(each, moves and is_float(each)) for each in outputs]

    def _condition(self, equation: Any, inputs: list[_Value]) -> _Condition | None:
        """The result as a condition that is still open, if it is one."""
        name, condition = equation.primitive.name, inputs[0].condition
        if name in _COMPARISONS:
            margin = _COMPARISONS[name] * (inputs[0].array - inputs[1].array)
            return _Condition(None, (_Test(self._bound(equation, inputs)[0].array, margin),))
        if name in ("and", "or"):
            parts = (
                each.condition.tests
                if each.condition and each.condition.join in (None, name)
                else (_Test(self.array_of(each)),)
                for each in inputs
            )
            return _Condition(name, sum(parts, ()))
        if condition and name == "not":
            return _negated(condition)
        if condition and name in _REDUCTIONS:
            shape, axes = equation.invars[0].aval.shape, equation.params["axes"]
            if name == "reduce_or":
                return _any_of(condition, shape, axes)
            opposite = _any_of(_negated(condition), shape, axes)
            return opposite and _negated(opposite)
        return None

    def _custom_call(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        """Its own rule stands, unless it jumps: no rule at a point can be right for that."""
        inputs = [_Value(self.array_of(each), each.moves) for each in inputs]
        before = len(self._jumps)
        followed = self.follow(equation.params["call_jaxpr"], inputs)
        followed = [_Value(self.array_of(each), each.moves) for each in followed]
        return followed if len(self._jumps) > before else self._bound(equation, inputs)

    def _cond(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        """Every branch is run, as it would be for a batch of paths."""
        index, results = self.array_of(inputs[0]), []
        for branch in equation.params["branches"]:
            results.append(self.follow(branch, inputs[1:]))
        if equation.params.get("branches_platforms"):
            return self._bound(equation, inputs)
        return [
            _Value(
                jax.lax.select_n(index, *(jnp.asarray(self.array_of(each)) for each in options)),
                any(each.moves for each in options),
            )
            for options in zip(*results, strict=True)
        ]

    def _scan(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        arrays, moves = list(map(self.array_of, inputs)), [each.moves for each in inputs]
        # The shapes tell the operands apart in every version of JAX; the parameters do not.
        rows = _stacked(equation.invars, getattr(body, "jaxpr", body).invars)
        carried = len(equation.outvars) - _stacked(
            equation.outvars, getattr(body, "jaxpr", body).outvars
        )
        stop = len(arrays) - rows
        first = stop - carried
        marks: list[bool] = []

        def step(carry: list[Array], row: tuple[list[Array], Any]) -> tuple[list[Array], Any]:
            reader = _Reader(row[1])
            outputs = reader.follow(body, list(map(_Value, arrays[:first] + carry + row[0], moves)))
            marks[:] = [each.moves for each in outputs]
            results = list(map(reader.array_of, outputs))
            return results[:carried], (results[carried:], *reader.margins())

        def scan(sides: Any) -> Any:
            steps = (arrays[stop:], sides)
            reverse = equation.params["reverse"]
            return jax.lax.scan(lambda *a: step(*a), arrays[first:stop], steps, length, reverse)

        while True:  # Until every carry that comes to move is marked.
            jumps = jax.eval_shape(lambda: scan(None))[1][1]
            fed_back = [a or b for a, b in zip(moves[first:stop], marks, strict=False)]
            if fed_back == moves[first:stop]:
                break
            moves[first:stop] = fed_back
        carry, (stacked, jumps, kinks) = scan(self._next_sides(*jumps.shape))
        self._jumps.append(jumps)
        self._kinks.append(kinks)
        return list(map(_Value, carry + stacked, marks))


def _negated(condition: _Condition) -> _Condition:
    return _Condition(_OPPOSITES[condition.join], tuple(t.negated() for t in condition.tests))


def _any_of(condition: _Condition, shape: tuple, axes: Sequence[int]) -> _Condition | None:
    """Each test merged along the axes. An "and" allows that only for one test and its masks."""
    tests = condition.tests
    if condition.join == "and":
        margins = [test.margin for test in tests if test.margin is not None]
        if len(margins) != 1:
            return None
        mask = functools.reduce(jnp.logical_and, (t.holds for t in tests if t.margin is None))
        holds = functools.reduce(jnp.logical_and, (test.holds for test in tests))
        tests = (_Test(holds, jnp.where(mask, margins[0], -jnp.inf)),)

    def merged(test: _Test) -> _Test:
        holds = jnp.broadcast_to(test.holds, shape).any(axis=tuple(axes))
        if test.margin is None or not np.prod(shape):
            return _Test(holds)
        return _Test(holds, _highest(jnp.broadcast_to(test.margin, shape), axes))

    return _Condition("or" if len(tests) > 1 else None, tuple(map(merged, tests)))


def _highest(x: Array, axes: Sequence[int]) -> Array:
    moved = jnp.moveaxis(x, tuple(axes), tuple(range(-len(axes), 0)))
    return largest(moved.reshape(*moved.shape[: x.ndim - len(axes)], -1))


def _stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim > b.aval.ndim for a, b in zip(outer, inner, strict=True))

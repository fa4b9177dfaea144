"""Run a function through its trace, and collect the numbers at whose zeros it switches.

A comparison `a > b` of prices is a jump with the margin a - b, and `maximum(a, b)` is a kink with
the same one. Comparisons under an `any` or an `all` are one jump, with the extreme of their
margins. What is not collected here stays in the trace, where `regularity` finds it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxqmc._core.checks import is_float
from jaxqmc._tracing.forms import FIXED, UNKNOWN, Form, either, form_of, sum_of
from jaxqmc._tracing.margins import Condition, Ledger, Margin, Switch, Test
from jaxqmc._tracing.regularity import CALLS, CUSTOM_CALLS, KERNELS, Regularity, name_of

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Switched(NamedTuple):
    """A function's outputs, and its margins: a jump's is positive where its condition holds.

    `entries` are those of the jumps and then of the kinks, as a `Ledger` gives them.
    """

    outputs: Any
    jumps: Array
    kinks: Array
    entries: Sequence[Array] = ()


class Outline(NamedTuple):
    """The same without the numbers. `outputs` has a form for each leaf."""

    outputs: tuple[Form, ...] = ()
    jumps: tuple[Switch, ...] = ()
    kinks: tuple[Switch, ...] = ()


class Subject(NamedTuple):
    """A function to be read, and the `forms` of its arguments' leaves.

    If the prices only ever move `in_proportion`, the highest of them is one more such price.
    """

    function: Callable[..., Any]
    forms: Sequence[Form]
    in_proportion: bool = False

    def switched(self, *arguments: Any, sides: Any = None, bends: Any = None) -> Switched:
        """`sides` has an entry for each jump: 1 or -1 makes it hold or fail, and 0 leaves it.

        Flags do the same, and leave no comparison in the trace. `bends` are flags for the kinks.
        """
        return self._run(arguments, sides, bends)[0]

    def outline(self, *arguments: Any) -> Outline:
        found = []
        jax.eval_shape(lambda given: found.append(self._run(given, None, None)[1]), arguments)
        return found[0]

    def _run(self, arguments: tuple, sides: Any, bends: Any) -> tuple[Switched, Outline]:
        traced, shapes = jax.make_jaxpr(self.function, return_shape=True)(*arguments)
        reader = _Reader(sides, bends, self.in_proportion)
        outputs = reader.follow(traced, list(map(_Value, jax.tree.leaves(arguments), self.forms)))
        tree = jax.tree.unflatten(jax.tree.structure(shapes), map(reader.array_of, outputs))
        jumps, kinks = reader.jumps, reader.kinks
        return (
            Switched(tree, jumps.values(), kinks.values(), jumps.entries() + kinks.entries()),
            Outline(tuple(each.form for each in outputs), jumps.switches(), kinks.switches()),
        )


class _Value(NamedTuple):
    """An array; or a `condition` that is still open. An `extreme` remembers what it is of."""

    array: Any
    form: Form = FIXED
    condition: Condition | None = None
    extreme: Margin | None = None


class _Reader:
    def __init__(self, sides: Any, bends: Any = None, in_proportion: bool = False) -> None:
        self.jumps, self.kinks, self._in_proportion = Ledger(sides), Ledger(bends), in_proportion

    def follow(self, traced: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(traced, "jaxpr", traced)
        constants = map(_Value, getattr(traced, "consts", ()))
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def value_of(variable: Any) -> _Value:
            if isinstance(variable, Literal):
                scales = (variable.val == 0) | np.isinf(variable.val)  # As a price would.
                return _Value(variable.val, Form(is_shifted=not np.all(scales)))
            return known[variable]

        for equation in jaxpr.eqns:
            outputs = self._outputs(equation, list(map(value_of, equation.invars)))
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(value_of, jaxpr.outvars))

    def array_of(self, value: _Value) -> Any:
        if value.condition is None:
            return value.array
        join = jnp.logical_and if value.condition.join == "and" else jnp.logical_or
        return functools.reduce(join, map(self._settled, value.condition.tests))

    def _settled(self, test: Test) -> Array:
        if test.margin is not None:
            side, test.margin = self.jumps.add(test.margin, test.holds), None
            if side is not None and side.dtype == bool:
                test.holds = side
            elif side is not None:
                test.holds = jnp.where(side == 0, test.holds, side > 0)
        return test.holds

    def _outputs(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, parameters = name_of(equation), equation.params
        moves = any(each.form.moves for each in inputs)
        if not (moves or any(each.condition for each in inputs)):
            return self._bound(equation, inputs)
        if name in CALLS and _is_a_clip(equation, inputs):
            x, low, high = inputs
            low = _Value(jnp.minimum(low.array, high.array), either(low.form, high.form))
            return [self._clamped(low, x, high)]
        if name in CALLS and parameters.get("name") not in KERNELS:
            return self.follow(parameters.get("jaxpr") or parameters["call_jaxpr"], inputs)
        if name in CUSTOM_CALLS:
            return self._custom_call(equation, inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "cond":
            return self._cond(equation, inputs)
        if moves and name in ("reduce_max", "reduce_min"):
            return [self._extreme(1 if name == "reduce_max" else -1, parameters["axes"], *inputs)]
        if moves and name == "clamp":
            return [self._clamped(*inputs)]
        if moves and name in ("max", "min", "abs"):
            return [self._kinked(equation, inputs)]
        if condition := self._condition(equation, inputs):
            masks = (each.form for each in inputs if name not in _COMPARISONS)
            return [_Value(None, either(*masks).at_most(Regularity.JUMPS), condition)]
        return self._bound(equation, inputs)

    def _bound(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        primitive, form = equation.primitive, form_of(equation, [each.form for each in inputs])
        arrays = map(self.array_of, inputs)
        outputs = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
        outputs = outputs if primitive.multiple_results else [outputs]
        return [_Value(x, form._replace(moves=form.moves and is_float(x))) for x in outputs]

    def _extreme(self, sign: int, axes: Sequence[int], of: _Value) -> _Value:
        margin = Margin.of(of.array, of.form).reduced(sign, axes)
        if not margin.switch.extreme or (self._in_proportion and of.form.is_proportional):
            return _Value(margin.value, of.form)
        return _Value(margin.value, of.form.curved(), extreme=margin)

    def _kinked(self, equation: Any, inputs: list[_Value]) -> _Value:
        name, a, b = equation.primitive.name, inputs[0].array, inputs[-1].array
        margin, above, below = {"max": (a - b, a, b), "min": (a - b, b, a), "abs": (a, a, -a)}[name]
        bend, form = self._bend(margin, inputs)
        if bend is None:
            return self._bound(equation, inputs)[0]._replace(form=form)
        return _Value(jnp.where(bend, above, below), form)

    def _clamped(self, low: _Value, x: _Value, high: _Value) -> _Value:
        array = jnp.clip(x.array, low.array, high.array)
        (is_above, a), (is_beyond, b) = (
            self._bend(jnp.broadcast_to(x.array - end.array, array.shape), [x, end])
            for end in (low, high)
        )
        if is_above is not None and is_beyond is not None:
            array = jnp.where(is_beyond, high.array, jnp.where(is_above, x.array, low.array))
        return _Value(array, either(a, b))

    def _bend(self, margin: Array, operands: list[_Value]) -> tuple[Array | None, Form]:
        """A kink's imposed side if the prices can cross it, and the form of what it gives."""
        forms = [each.form for each in operands]
        own = self._crossing(sum_of(*forms))
        bend = self.kinks.add(Margin.of(margin, own))
        if not own.degree:
            return None, either(*forms)
        return bend, either(*forms).at_most(Regularity.KINKS)

    def _crossing(self, form: Form) -> Form:
        """A margin that only grows in proportion keeps its sign, as if it stood still."""
        return form._replace(degree=0) if self._in_proportion and form.is_proportional else form

    def _condition(self, equation: Any, inputs: list[_Value]) -> Condition | None:
        """The result as a condition that is still open, if it is one."""
        name, condition = equation.primitive.name, inputs[0].condition
        if name in _COMPARISONS:
            larger, smaller = inputs[:: _COMPARISONS[name]]
            margin = self._difference(larger, smaller, name in ("ge", "le"))
            return Condition(None, (Test(self._bound(equation, inputs)[0].array, margin),))
        if name in ("and", "or"):
            parts = (
                each.condition.tests
                if each.condition and each.condition.join in (None, name)
                else (Test(self.array_of(each), is_fixed=each.form == FIXED),)
                for each in inputs
            )
            return Condition(name, sum(parts, ()))
        if condition and name == "not":
            return condition.negated()
        if condition and name in ("reduce_or", "reduce_and"):
            shape, axes = equation.invars[0].aval.shape, equation.params["axes"]
            if name == "reduce_or":
                return condition.any(shape, axes)
            opposite = condition.negated().any(shape, axes)
            return opposite and opposite.negated()
        return None

    def _difference(self, a: _Value, b: _Value, holds_at_zero: bool) -> Margin:
        """a - b. That of an extreme and a level is the extreme of its entries' differences."""
        if b.extreme and not a.form.degree:
            return self._difference(b, a, not holds_at_zero).negated()
        if not a.extreme or b.form.degree:
            form = self._crossing(sum_of(a.form, b.form))
            return Margin.of(a.array - b.array, form, holds_at_zero)
        entries, (form, sign, _) = a.extreme
        level = jnp.broadcast_to(b.array, jnp.broadcast_shapes(a.array.shape, jnp.shape(b.array)))
        entries = jnp.broadcast_to(entries, (*level.shape, entries.shape[-1])) - level[..., None]
        return Margin(entries, Switch(sum_of(form, b.form), sign, holds_at_zero))

    def _custom_call(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        """Its own rule stands, unless it jumps, where none can be right, or it is affine."""
        inputs = [each._replace(array=self.array_of(each), condition=None) for each in inputs]
        before = self.jumps.count
        followed = self.follow(equation.params["call_jaxpr"], inputs)
        followed = [each._replace(array=self.array_of(each), condition=None) for each in followed]
        if self.jumps.count > before or all(each.form.degree == 1 for each in followed):
            return followed
        bound = self._bound(equation, inputs)
        return [x._replace(extreme=each.extreme) for x, each in zip(bound, followed, strict=True)]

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
                either(inputs[0].form, *(each.form for each in options)),
            )
            for options in zip(*results, strict=True)
        ]

    def _scan(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        """Within a loop, only whether a value moves is followed."""
        body, length = equation.params["jaxpr"], equation.params["length"]
        arrays, moves = list(map(self.array_of, inputs)), [each.form.moves for each in inputs]
        # The shapes tell the operands apart in every version of JAX; the parameters do not.
        inner = getattr(body, "jaxpr", body)
        carried = len(equation.outvars) - _stacked(equation.outvars, inner.outvars)
        stop = len(arrays) - _stacked(equation.invars, inner.invars)
        first = stop - carried
        marks: list[bool] = []

        def step(carry: list[Array], row: tuple[list[Array], Any]) -> tuple[list[Array], Any]:
            reader, forms = _Reader(row[1]), (UNKNOWN if each else FIXED for each in moves)
            outputs = reader.follow(body, list(map(_Value, arrays[:first] + carry + row[0], forms)))
            marks[:] = [each.form.moves for each in outputs]
            results = list(map(reader.array_of, outputs))
            margins = reader.jumps.values(), reader.kinks.values()
            return results[:carried], (results[carried:], *margins)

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
        carry, (stacked, jumps, kinks) = scan(self.jumps.next_sides(jumps.shape))
        self.jumps.add(Margin.of(jumps, UNKNOWN))
        self.kinks.add(Margin.of(kinks, UNKNOWN))
        form = either(*(each.form for each in inputs)).curved()
        if jumps.size:
            form = form.at_most(Regularity.JUMPS)
        pairs = zip(carry + stacked, marks, strict=True)
        return [_Value(array, form._replace(moves=moves)) for array, moves in pairs]


def _is_a_clip(equation: Any, inputs: list[_Value]) -> bool:
    """Whether it is `jnp.clip` between levels, whose second kink seems to depend on its first."""
    if equation.params.get("name") != "clip" or len(inputs) != 3:
        return False
    body = equation.params["jaxpr"]
    is_jaxs = tuple(getattr(body, "jaxpr", body).debug_info.arg_names) == ("arr", "min", "max")
    return is_jaxs and not any(each.form.moves or each.condition for each in inputs[1:])


def _stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim > b.aval.ndim for a, b in zip(outer, inner, strict=True))

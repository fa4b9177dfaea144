"""A user's function, known by what it computes and not by which Python object it is."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from jaxqmc._core.checks import is_traced
from jaxqmc._tracing.advice import in_users_words
from jaxqmc._tracing.regularity import CUSTOM_CALLS
from jaxqmc._tracing.rewriting import Rewrite, rewritten


class Fingerprint:
    """Equal for two traces exactly when they apply the same operations to the same constants."""

    def __init__(self, traced: Any, *context: Hashable) -> None:
        self._parts = _outline(traced), context
        self._hash = hash(self._parts)
        self.closes_over_tracers = is_traced(traced.consts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts

    def __hash__(self) -> int:
        return self._hash


class TracedFunction:
    """What `function` computes at this moment, on arguments of the given shapes and types.

    Compiled programs are looked up by their static fields, and this stands in such a field in
    place of the user's function. So a changed global variable gives a new program, and a new
    function object with the same body finds the old one. Calling it replays the recorded
    operations, with `rewrites` applied, and never runs the user's Python code again.

    Attributes:
        function: The user's own object, for messages and for results that mirror the input.
        arguments: The shapes and types that it takes, as a tuple of pytrees.
        results: Those that it returns.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        rewrites: tuple[Rewrite, ...],
        caller: Callable[..., Any] = lambda function, *arguments: function(*arguments),
    ) -> None:
        # JAX keeps traces by the function's identity too, so it is given a new one each time.
        trace = jax.make_jaxpr(lambda *given: caller(function, *given), return_shape=True)
        with _without_a_mesh():
            traced, self.results = in_users_words(name, function, lambda: trace(*arguments))
        # An array that the function closes over may be changed in place later.
        constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in traced.consts]
        self.function, self.arguments, self._rewrites = function, arguments, rewrites
        self._traced = ClosedJaxpr(traced.jaxpr, constants)
        structures = map(jax.tree.structure, (arguments, self.results))
        self._fingerprint = Fingerprint(traced, *structures, rewrites)
        self.closes_over_tracers = self._fingerprint.closes_over_tracers

    def __call__(self, *arguments: Any) -> Any:
        pairs = zip(jax.tree.leaves(arguments), self._traced.in_avals, strict=True)
        results = self._replay(*(jax.numpy.asarray(x, like.dtype) for x, like in pairs))
        return jax.tree.unflatten(jax.tree.structure(self.results), results)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __repr__(self) -> str:
        return repr(self.function)

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so a pickle holds the function itself."""
        return functools.partial, (self.function,)

    def reads(self, place: int) -> bool:
        """Whether any operation takes the leaf of the arguments that is at this place."""
        jaxpr = self._traced.jaxpr
        taken = (*(each for equation in jaxpr.eqns for each in equation.invars), *jaxpr.outvars)
        return any(each is jaxpr.invars[place] for each in taken)

    @functools.cached_property
    def _replay(self) -> Callable[..., Any]:
        with _without_a_mesh():
            return jaxpr_as_fun(rewritten(self._traced, self._rewrites))


def _without_a_mesh() -> Any:
    """A trace remembers the current mesh, and could then not be replayed in a `shard_map`."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def own_function(function: Any) -> Any:
    """The user's own object, whether or not it has been traced."""
    return function.function if isinstance(function, TracedFunction) else function


class _Identity:
    """Stands for a value that cannot be read, such as a tracer, and equals only its like."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._value is other._value

    def __hash__(self) -> int:
        return id(self._value)


def _outline(traced: Any) -> Hashable:
    """A trace as nested tuples, with its variables numbered in the order of their appearance."""
    jaxpr, numbers = getattr(traced, "jaxpr", traced), dict[Any, int]()

    def atoms(variables: Any) -> tuple[Hashable, ...]:
        return tuple(
            (_contents(x.val) if isinstance(x, Literal) else numbers.setdefault(x, len(numbers)))
            for x in variables
        ) + tuple(x.aval for x in variables)

    def operation(equation: Any) -> Hashable:
        parameters = equation.params
        if equation.primitive.name in CUSTOM_CALLS:  # Its rules are new objects in every trace.
            parameters = {name: _rule_or_value(value) for name, value in parameters.items()}
        settings = tuple((name, _setting(value)) for name, value in sorted(parameters.items()))
        return equation.primitive, atoms(equation.invars), atoms(equation.outvars), settings

    constants = tuple(map(_contents, getattr(traced, "consts", ())))
    inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
    return constants, inputs, tuple(map(operation, jaxpr.eqns)), atoms(jaxpr.outvars)


def _rule_or_value(parameter: Any) -> Any:
    """A derivative rule is known by where it was defined."""
    if hasattr(parameter, "eqns") or isinstance(parameter, int):
        return parameter
    return getattr(getattr(parameter, "debug_info", None), "func_src_info", None)


def _setting(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        return _outline(value)
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    return value if isinstance(value, Hashable) else _contents(value)


def _contents(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer | jax.Ref):
        return _Identity(value)
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return _Identity(value) if array.dtype == object else array.tobytes()

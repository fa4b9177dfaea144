"""A user's `MarkovModel`, in the form that the pricer works with."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxqmc._core.checks import as_count, bad_argument
from jaxqmc._core.pytree import shapes_of, static
from jaxqmc._timeline.path import Timeline
from jaxqmc._tracing.derivatives import call_guarded
from jaxqmc._tracing.regularity import Regularity, regularity_of
from jaxqmc._tracing.rewriting import FOR_MODELS
from jaxqmc._tracing.users_code import TracedFunction
from jaxqmc.models.adapter import Adapter
from jaxqmc.models.chain import Chain, State, Step
from jaxqmc.models.curve import shape_at_a_time
from jaxqmc.models.markov import MarkovModel
from jaxqmc.models.stepped import Stepped
from jaxqmc.models.time_breaks import Profile

_INSTANT = 1e-2  # In years: a step that shows the coefficients.


class UsersChain(Adapter, Stepped):
    """A user's `MarkovModel` as the traces of its methods, which take the model's leaves first."""

    initial: TracedFunction = static()
    stepped: TracedFunction = static()
    observed: TracedFunction = static()
    discounted: TracedFunction | None = static()

    market: ClassVar[tuple[str, ...]] = ("rate",)

    @staticmethod
    def of(model: MarkovModel) -> "UsersChain":
        """Trace the model's methods, and check the shapes that they return."""
        if shape_at_a_time(model.rate):
            raise bad_argument("rate", model.rate, "use one number, and jax.vmap to price many")
        (structure, numbers), kind = shapes_of(model), type(model)
        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        normals = number.update(shape=(as_count("factors", model.factors),))

        def as_floats(method: Callable[..., Any], numbers: Any, *arguments: Any) -> Any:
            results = method(structure.unflatten(numbers), *arguments)
            return jax.tree.map(lambda each: jnp.asarray(each, float), results)

        def traced(name: str, *arguments: Any, like: Any = None) -> TracedFunction:
            method = getattr(kind, name)
            found = TracedFunction(name, method, (numbers, *arguments), FOR_MODELS, as_floats)
            if like is not None and _shapes(found.results) != _shapes(like):
                remedy = f"it returns the shapes {_shapes(found.results)}; return {_shapes(like)}"
                raise bad_argument(name, method, remedy)
            return found

        initial = traced("initial_state")
        state = jax.tree.map(lambda each: number.update(shape=each.shape), initial.results)
        stepped = traced("step", state, number, number, normals, like=state)
        observed = traced("prices", state, number)
        if getattr(observed.results, "ndim", 2) > 1:
            raise bad_argument("prices", kind.prices, "return a number, or a vector for the assets")
        has_own = hasattr(kind, "log_discount")
        discounted = traced("log_discount", state, number, like=number) if has_own else None
        return UsersChain(model, initial, stepped, observed, discounted)  # type: ignore[call-arg, arg-type]

    @property
    def schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.model.schemes

    @property
    def assets(self) -> int:
        return self.observed.results.size

    @property
    def factors(self) -> int:
        return self.stepped.arguments[-1].size

    @property
    def payouts(self) -> Any:
        """No dividends: the user writes the drift, whatever fields the model has."""
        return 0.0

    @property
    def has_stochastic_rate(self) -> bool:
        return self.discounted is not None

    @property
    def has_coupled_state(self) -> bool:
        return type(self.model).prices is not MarkovModel.prices or self.has_stochastic_rate  # type: ignore[attr-defined]

    def regularity(self, scheme: str) -> Regularity:
        return min(_regularities(self.stepped, self.observed, self.discounted))

    def has_likelihood(self, scheme: str) -> bool:
        """Tell whether likelihood ratios work for this model.

        They hold only the prices fixed, so they would miss a discontinuity in any other part of the
        state.
        """
        in_state, in_normals = _regularities(self.stepped, self.observed, self.discounted)
        size = sum(each.size for each in jax.tree.leaves(self.initial.results))
        numbers = range(len(self.observed.arguments[0]))
        is_all_held = size == self.assets and not any(map(self.observed.reads, numbers))
        is_seen = in_normals > Regularity.JUMPS and (in_state > Regularity.JUMPS or is_all_held)
        return is_seen and self.factors >= self.assets

    def time_profile(self) -> Profile | None:
        place = len(jax.tree.leaves(self.stepped.arguments)) - 3
        return _moves_at if self.stepped.reads(place) and self.schemes[0] != "exact" else None

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        numbers, stepped, discounted = jax.tree.leaves(self.model), self.stepped, self.discounted

        def advance(step: Step, state: State, normals: Array) -> State:
            dt = jnp.where(step.dt > 0, step.dt, _INSTANT)  # A grid's padding has no length.
            after = _guarded(lambda x: stepped(numbers, x[0], step.t, dt, x[1]), (state, normals))
            return jax.tree.map(functools.partial(jnp.where, step.dt > 0), after, state)

        def prices(state: State, t: Array) -> Array:
            return jnp.atleast_1d(_guarded(lambda x: self.observed(numbers, x, t), state))

        def log_discount(state: State, t: Array) -> Array:
            return _guarded(lambda x: discounted(numbers, x, t), state)  # type: ignore[misc]

        start = _guarded(lambda _: self.initial(numbers), ())
        chain = Chain(self._frame(timeline), self.factors, start, None, advance, prices)
        chain = dataclasses.replace(chain, shown=lambda states: states)
        if self.has_coupled_state:
            return dataclasses.replace(chain, log_discount=log_discount if discounted else None)
        return dataclasses.replace(chain, state_of=lambda prices, t: ravel_pytree(start)[1](prices))


def _guarded(function: Callable[[Any], Any], argument: Any) -> Any:
    return call_guarded(function, argument, jumps=None)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda each: list(each.shape), tree)


@functools.lru_cache(maxsize=256)
def _regularities(
    stepped: TracedFunction, *of_the_state: TracedFunction | None
) -> tuple[Regularity, Regularity]:
    """Return the regularity of all these functions in the state, and of the step in its normals."""
    numbers, state, t, dt, normals = jax.tree.map(
        lambda each: np.zeros(each.shape, each.dtype), stepped.arguments
    )

    def results(state: State) -> list[Any]:
        others = (each(numbers, state, t) for each in of_the_state if each)
        return [stepped(numbers, state, t, dt, normals), *others]

    in_normals = regularity_of(lambda z: stepped(numbers, state, t, dt, z), normals)
    return regularity_of(results, state), in_normals


def _moves_at(model: UsersChain, t: Array) -> Array:
    """Return how far a short step at time `t` moves today's state, with normals of -1, 0 and 1."""
    numbers = jax.tree.leaves(model.model)
    start, moves = model.initial(numbers), []
    for size in (-1.0, 0.0, 1.0):
        after = model.stepped(numbers, start, t, _INSTANT**2, jnp.full(model.factors, size))
        moves += jax.tree.leaves(jax.tree.map(lambda new, old: jnp.ravel(new - old), after, start))
    return jnp.concatenate(moves)

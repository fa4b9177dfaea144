"""A user's own stochastic differential equation."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_numbers, bad_argument, finite, one_of
from jaxqmc._core.pytree import shapes_of, static, with_static_functions
from jaxqmc._math.numerics import safe_sqrt
from jaxqmc._timeline.path import Timeline
from jaxqmc._tracing.derivatives import call_guarded, users_regularity
from jaxqmc._tracing.regularity import Regularity
from jaxqmc._tracing.rewriting import FOR_MODELS
from jaxqmc._tracing.users_code import TracedFunction, own_function
from jaxqmc.models.chain import Chain, Step
from jaxqmc.models.curve import shape_at_a_time, values_of
from jaxqmc.models.stepped import Stepped
from jaxqmc.models.stepping import diffusion_chain
from jaxqmc.models.time_breaks import Profile


class SDE(Stepped):
    """A model that you give as a stochastic differential equation.

    The state follows dX = drift(t, X, params) dt + diffusion(t, X, params) dW. Nothing is added to
    your drift: the `rate` only discounts.

    The default scheme is Milstein's, with the diffusion's derivative from autodiff. With several
    factors it leaves out the Lévy areas, and antithetic levels make up for them.

    Attributes:
        spot: Today's X, which is a number or a vector of d numbers.
        rate: The continuously compounded interest rate, a number or a `Curve`.
        drift: A function that returns an array of the shape of X.
        diffusion: A function that returns the shape of X, if each entry has its own independent
            noise, or else the shape (d, factors).
        params: Any pytree, such as a dict or a neural network. Each of its numbers gets a Greek.
        jumps: Whether `drift` or `diffusion` is discontinuous, as for a `Payoff`.
        prices: A function from X to what contracts see, which is a number or a vector. The rest of
            X, such as a variance, is then hidden from them. By default they see X itself.
        short_rate: A function of (t, X, params) that gives a stochastic rate. Its integral then
            discounts, in place of `rate`.

    >>> cev = SDE(100.0, 0.05, lambda t, x, p: 0.05 * x,
    ...           lambda t, x, p: p["vol"] * jnp.maximum(x, 0) ** 0.5, {"vol": 2.0})
    >>> cev.factors
    1
    """

    drift: Callable[[Array, Array, Any], Any] = static()
    diffusion: Callable[[Array, Array, Any], Any] = static()
    params: Any = None
    jumps: bool | None = static(default=None, kw_only=True)
    prices: Callable[[Array], Any] | None = static(default=None, kw_only=True)
    short_rate: Callable[[Array, Array, Any], Any] | None = static(default=None, kw_only=True)

    schemes: ClassVar[tuple[str, ...]] = ("milstein", "euler")

    def _normalize(self) -> None:
        for name, function in self._functions().items():
            if not callable(function):
                arguments = "x" if name == "prices" else "(t, x, params)"
                raise bad_argument(name, function, f"use a function of {arguments}")
        one_of("jumps", self.jumps, (None, True, False))
        params = with_static_functions(self.params)
        self._set(params=jax.tree.map(lambda leaf: as_numbers("params", leaf), params))

    @property
    def assets(self) -> int:
        if self.prices is None:
            return np.size(self.spot)
        return jax.eval_shape(functools.partial(_as_array, self.prices), self.spot).size

    @property
    def factors(self) -> int:
        shape = self._shape_of(self.diffusion)
        if len(shape) == 2 or (len(shape) == 1 and np.ndim(self.spot) == 0):
            return shape[-1]
        return np.size(self.spot)

    def rules(self) -> Iterator[Rule]:
        yield finite("spot", self.spot)
        yield finite("rate", values_of(self.rate))
        for leaf in jax.tree.leaves(self.params):
            yield finite("params", leaf)

    def check_shapes(self) -> None:
        state = np.shape(self.spot)
        if len(state) > 1 or shape_at_a_time(self.rate):
            name = "spot" if len(state) > 1 else "rate"
            raise bad_argument(name, getattr(self, name), "use jax.vmap to price many models")
        allowed = {"drift": [state], "diffusion": [state, (*state, self.factors)]}
        allowed |= {"prices": [(self.assets,)], "short_rate": [()]}
        for name, function in self._functions().items():
            if (shape := self._shape_of(function)) not in [(), *(shapes := allowed[name])]:
                remedy = f"it returns the shape {shape}; return {' or '.join(map(str, shapes))}"
                raise bad_argument(name, getattr(self, name), remedy)

    def traced(self) -> Self:
        structure, shapes = shapes_of((0.0, self.spot, self.params))
        arguments = structure.unflatten(shapes)

        def traced(name: str, function: Any) -> TracedFunction:
            given = arguments[1:2] if name == "prices" else arguments
            return TracedFunction(name, own_function(function), given, FOR_MODELS, _as_array)

        return self._with(**{name: traced(name, each) for name, each in self._functions().items()})

    @property
    def has_stochastic_rate(self) -> bool:
        return self.short_rate is not None

    @property
    def has_coupled_state(self) -> bool:
        return self.prices is not None or self.has_stochastic_rate

    def prices_today(self) -> Any:
        return self.spot if self.prices is None else super().prices_today()

    @property
    def is_users_code(self) -> bool:
        return True

    def time_profile(self) -> Profile | None:
        coefficients: Any = self.drift, self.diffusion
        return _coefficients_at if any(each.reads(0) for each in coefficients) else None

    def pulled_back(self, gradient: Any) -> Self:
        functions = {name: own_function(each) for name, each in self._functions().items()}
        return super().pulled_back(gradient)._with(**functions)

    def regularity(self, scheme: str) -> Regularity:
        def coefficients(x: Array) -> list[Any]:
            functions = self._functions()
            prices = functions.pop("prices", jnp.asarray)(x)
            return [prices, *(each(jnp.zeros(()), x, self.params) for each in functions.values())]

        state = jax.ShapeDtypeStruct(np.shape(self.spot), jnp.result_type(float))
        return users_regularity(coefficients, state, self.jumps)

    def has_likelihood(self, scheme: str) -> bool:
        """Tell whether likelihood ratios work under this scheme.

        They hold only the prices fixed, so they would miss a discontinuity in any other part of the
        state.
        """
        is_seen = self.prices is None or self.regularity(scheme) > Regularity.JUMPS
        return scheme == "euler" and self.factors >= self.assets and is_seen

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        """Return the chain. With a short rate, the state ends with the log discount factor."""
        size, start = np.size(self.spot), jnp.ravel(jnp.asarray(self.spot, dtype=float))

        def own(state: Array) -> Array:
            return state[:size].reshape(np.shape(self.spot))

        def coefficients(step: Step, state: Array) -> tuple[Array, Array]:
            drift = self._at(self.drift, step.t, own(state)) * jnp.ones(size)
            diffusion = self._at(self.diffusion, step.t, own(state))
            is_matrix = diffusion.ndim > np.ndim(self.spot)
            exposure = (
                diffusion.reshape(size, -1) if is_matrix else jnp.diag(diffusion * jnp.ones(size))
            )
            return drift * step.dt, exposure * safe_sqrt(step.dt)

        chain = diffusion_chain(coefficients, scheme, self._frame(timeline), start, self.factors)
        chain = dataclasses.replace(chain, shown=jax.vmap(own))
        if not self.has_coupled_state:
            return chain

        def advance(step: Step, state: Array, normals: Array) -> Array:
            after = chain.advance(step, state[:size], normals)
            if self.short_rate is None:
                return after
            ends = ((step.t, state), (step.t + step.dt, after))  # The trapezoid rule.
            rates = sum(self._at(self.short_rate, t, own(x)) for t, x in ends)
            return jnp.append(after, state[size] - rates * step.dt / 2)

        def prices(state: Array, t: Array) -> Array:
            if self.prices is None:
                return state[:size]
            return jnp.ravel(call_guarded(self.prices, own(state), self.jumps)).astype(float)

        general = dataclasses.replace(
            chain, advance=advance, prices=prices, law=None, state_of=None
        )
        if self.short_rate is None:
            return general
        start = jnp.append(start, 0.0)
        return dataclasses.replace(general, start=start, log_discount=lambda state, t: state[size])

    def _functions(self) -> dict[str, Any]:
        optional = {"prices": self.prices, "short_rate": self.short_rate}
        given = {name: each for name, each in optional.items() if each is not None}
        return {"drift": self.drift, "diffusion": self.diffusion} | given

    def _shape_of(self, coefficient: Callable[[Array, Array, Any], Any]) -> tuple[int, ...]:
        if isinstance(coefficient, TracedFunction):
            return coefficient.results.shape
        at_start = functools.partial(_as_array, coefficient)
        return jax.eval_shape(at_start, 0.0, self.spot, self.params).shape

    def _at(self, coefficient: Callable[[Array, Array, Any], Any], t: Any, x: Array) -> Array:
        return call_guarded(
            lambda x: jnp.asarray(coefficient(t, x, self.params), float), x, self.jumps
        )


def _as_array(coefficient: Callable[..., Any], *arguments: Any) -> Array:
    return jnp.asarray(coefficient(*arguments))


def _coefficients_at(model: SDE, t: Array) -> Array:
    """Return the drift and diffusion at time `t`, at a few states near the spot: a `Profile`."""
    states = (model.spot * factor for factor in (0.7, 1, 1.4))
    pairs = itertools.product(states, (model.drift, model.diffusion))
    return jnp.concatenate([jnp.ravel(each(t, x, model.params)) for x, each in pairs])

"""A user's own stochastic differential equation."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_numbers, bad_argument, finite, one_of
from jaxqmc._core.pytree import shapes_of, static
from jaxqmc._math.numerics import safe_sqrt
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._tracing.derivatives import call_guarded, users_regularity
from jaxqmc._tracing.regularity import Regularity
from jaxqmc._tracing.rewriting import FOR_MODELS
from jaxqmc._tracing.users_code import TracedFunction, own_function
from jaxqmc.models.curve import shape_at_a_time, values_of
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.stepping import Stepper
from jaxqmc.models.time_breaks import Profile
from jaxqmc.models.transition import Transition


class SDE(Dynamics):
    """dX = drift(t, X, params) dt + diffusion(t, X, params) dW, discounted at `rate`.

    The default scheme is Milstein's, with the diffusion's derivative from autodiff. With several
    factors it leaves out the Lévy areas, and antithetic levels make up for them.

    Attributes:
        spot: X today: a number, or a vector of d numbers.
        drift: Gives the shape of X.
        diffusion: Gives the shape of X, for independent noises, or (d, factors).
        params: Any pytree of numbers. Greeks are taken with respect to each.
        jumps: Whether `drift` or `diffusion` is discontinuous, as for a `Payoff`.

    >>> cev = SDE(100.0, 0.05, lambda t, x, p: 0.05 * x,
    ...           lambda t, x, p: p["vol"] * jnp.maximum(x, 0) ** 0.5, {"vol": 2.0})
    >>> cev.factors
    1
    """

    drift: Callable[[Array, Array, Any], Any] = static()
    diffusion: Callable[[Array, Array, Any], Any] = static()
    params: Any = None
    jumps: bool | None = static(default=None, kw_only=True)

    schemes: ClassVar[tuple[str, ...]] = ("milstein", "euler")
    has_bridges: ClassVar[bool] = True

    def _normalize(self) -> None:
        for name in ("drift", "diffusion"):
            if not callable(getattr(self, name)):
                raise bad_argument(name, getattr(self, name), "use a function of (t, x, params)")
        one_of("jumps", self.jumps, (None, True, False))
        self._set(params=jax.tree.map(lambda leaf: as_numbers("params", leaf), self.params))

    @property
    def assets(self) -> int:
        return np.size(self.spot)

    @property
    def factors(self) -> int:
        shape = self._shape_of(self.diffusion)
        if len(shape) == 2 or (len(shape) == 1 and np.ndim(self.spot) == 0):
            return shape[-1]
        return self.assets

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
        for name, shapes in [("drift", [state]), ("diffusion", [state, (*state, self.factors)])]:
            shape = self._shape_of(getattr(self, name))
            if shape not in [(), *shapes]:
                remedy = f"it returns the shape {shape}; return {' or '.join(map(str, shapes))}"
                raise bad_argument(name, getattr(self, name), remedy)

    def traced(self) -> Self:
        def traced(name: str) -> TracedFunction:
            structure, shapes = shapes_of((0.0, self.spot, self.params))
            function = own_function(getattr(self, name))
            return TracedFunction(
                name, function, structure.unflatten(shapes), FOR_MODELS, _as_array
            )

        return self._with(drift=traced("drift"), diffusion=traced("diffusion"))

    @property
    def is_users_code(self) -> bool:
        return True

    def time_profile(self) -> Profile | None:
        coefficients: Any = self.drift, self.diffusion
        return _coefficients_at if any(each.reads(0) for each in coefficients) else None

    def pulled_back(self, gradient: Any) -> Self:
        functions = {name: own_function(getattr(self, name)) for name in ("drift", "diffusion")}
        return super().pulled_back(gradient)._with(**functions)

    def regularity(self, scheme: str) -> Regularity:
        def coefficients(x: Array) -> list[Any]:
            return [each(jnp.zeros(()), x, self.params) for each in (self.drift, self.diffusion)]

        state = jax.ShapeDtypeStruct(np.shape(self.spot), jnp.result_type(float))
        return users_regularity(coefficients, state, self.jumps)

    def spread(self, maturity: Any) -> Any:
        return _tail_vol(self) * maturity**0.5

    def has_log_steps(self, scheme: str) -> bool:
        return False

    def has_likelihood(self, scheme: str) -> bool:
        return scheme == "euler" and self.factors >= self.assets

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        return self._stepper(timeline).path(shocks, scheme)[0]

    def simulate_held(self, timeline: Timeline, shocks: Array, scheme: str) -> tuple[Path, Array]:
        return self._stepper(timeline).path(shocks, scheme, held=True)

    def transition(self, timeline: Timeline, scheme: str) -> Transition:
        return self._stepper(timeline).transition(scheme)

    def _shape_of(self, coefficient: Callable[[Array, Array, Any], Any]) -> tuple[int, ...]:
        if isinstance(coefficient, TracedFunction):
            return coefficient.results.shape
        at_start = functools.partial(_as_array, coefficient)
        return jax.eval_shape(at_start, 0.0, self.spot, self.params).shape

    def _at(self, coefficient: Callable[[Array, Array, Any], Any], t: Any, x: Array) -> Array:
        return call_guarded(
            lambda x: jnp.asarray(coefficient(t, x, self.params), float), x, self.jumps
        )

    def _stepper(self, timeline: Timeline) -> Stepper:
        def coefficients(step: tuple[Array, ...], state: Array) -> tuple[Array, Array]:
            t, duration, root = step
            x = state.reshape(np.shape(self.spot))
            drift = self._at(self.drift, t, x) * jnp.ones_like(state)
            diffusion = self._at(self.diffusion, t, x)
            if diffusion.ndim > x.ndim:
                return drift * duration, diffusion.reshape(len(state), -1) * root
            return drift * duration, diffusion.reshape(1, -1) * jnp.eye(len(state)) * root

        data = (timeline.times[:-1], timeline.durations, safe_sqrt(timeline.durations))
        start = jnp.ravel(jnp.asarray(self.spot, dtype=float))
        return Stepper(coefficients, data, start, timeline, self.log_discounts(timeline))


def _as_array(coefficient: Callable[..., Any], *arguments: Any) -> Array:
    return jnp.asarray(coefficient(*arguments))


def _coefficients_at(model: SDE, t: Array) -> Array:
    states = (model.spot * factor for factor in (0.7, 1, 1.4))
    pairs = itertools.product(states, (model.drift, model.diffusion))
    return jnp.concatenate([jnp.ravel(each(t, x, model.params)) for x, each in pairs])


@jax.jit
def _tail_vol(model: SDE) -> Array:
    """The largest of the assets' relative vols: at the spot, or well above it if less there."""

    def vols(x: Array) -> Array:
        diffusion = jnp.asarray(model.diffusion(jnp.zeros(()), x, model.params))
        sizes = jnp.linalg.norm(diffusion, axis=-1) if diffusion.ndim > x.ndim else abs(diffusion)
        return sizes / abs(x)

    spot = jnp.asarray(model.spot, dtype=float)
    return jnp.nan_to_num(jnp.fmin(vols(spot), vols(4 * spot)), posinf=0.0).max()

"""A user's own model, in the form that the pricer works with."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxqmc._core.programs import run_now_if_known
from jaxqmc._core.pytree import static, with_static_functions
from jaxqmc._timeline.path import Timeline
from jaxqmc._tracing.rewriting import FOR_MODELS, rewritten
from jaxqmc._tracing.users_code import Fingerprint
from jaxqmc.models.adapter import Adapter
from jaxqmc.models.base import Model
from jaxqmc.models.dynamics import Dynamics, check_one_model
from jaxqmc.models.markov import MarkovModel
from jaxqmc.models.moves_analysis import MovesAnalysis, read_moves, trace_of_moves
from jaxqmc.models.noise import Noise, QuietNoise
from jaxqmc.models.time_breaks import Profile
from jaxqmc.models.users_chain import UsersChain

_INSTANT = 1e-4  # In years.


def as_dynamics(model: Model) -> Dynamics:
    """Return the model as a `Dynamics`, with any code of the user's traced as it is right now.

    A subclass of a built-in model that overrides `log_moves` is priced by that method alone, since
    its parent's formulas no longer hold for it.
    """
    if isinstance(model, MarkovModel):
        return UsersChain.of(with_static_functions(model))
    if isinstance(model, Dynamics) and not _is_set_by_a_user(model, "log_moves"):
        dynamics = model.traced()
        dynamics.check_shapes()
        return dynamics
    check_one_model(model := with_static_functions(model))
    return UsersModel(model, Fingerprint(trace_of_moves(model, type(model).log_moves)[0]))  # type: ignore[call-arg, arg-type]


class UsersModel(Adapter):
    """A model that is given by its `log_moves`.

    Attributes:
        fingerprint: Identifies the trace of `log_moves`, which may read global variables.
    """

    fingerprint: Fingerprint = static()

    market: ClassVar[tuple[str, ...]] = ("rate", "dividend", "vol")

    @property
    def schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        """The schemes on offer. By default, steps that depend on earlier ones are approximate."""
        if _is_set_by_a_user(self.model, "schemes"):
            return self.model.schemes
        return ("euler", "exact") if self._analysis.remembers else ("exact",)

    def log_moves(self, noise: Noise) -> tuple[Array, Array]:
        if not self._analysis.needs_rewriting:
            return self.model.log_moves(noise)

        def moves() -> tuple[Any, ...]:
            return *self.model.log_moves(noise), noise.log_likelihood, noise.weights

        results = jaxpr_as_fun(rewritten(jax.make_jaxpr(moves)(), FOR_MODELS))()
        mean, variance, noise.log_likelihood, noise.weights = results
        return mean, variance

    def forward_ratios(self, timeline: Timeline, shocks: Array, scheme: str) -> list[Array]:
        law = self.log_steps(timeline, shocks, scheme)
        return [jnp.exp(jnp.sum(law.mean + law.scale**2 / 2) - law.forwards.log_prices[-1, 0])]

    def has_brownian_motion(self) -> Any:
        """Tell whether the probes find one, and no jump adds its size to the price's own normal."""
        if not self.event_normals:
            return super().has_brownian_motion()
        return super().has_brownian_motion() & run_now_if_known(_jumps_leave_the_variance, self)

    def time_profile(self) -> Profile | None:
        return _variance_at if self._analysis.remembers and self.schemes[0] != "exact" else None

    @property
    def _analysis(self) -> MovesAnalysis:
        return read_moves(self.model, type(self.model).log_moves, self.fingerprint)


def _is_set_by_a_user(model: Model, name: str) -> bool:
    """Tell whether the attribute `name` is defined by a user's class, and not by the library."""
    owner = next(each for each in type(model).__mro__ if name in vars(each))
    is_built_in = issubclass(owner, Dynamics) and owner.__module__.startswith("jaxqmc.")
    return not (owner is Model or is_built_in)


def _jumps_leave_the_variance(model: UsersModel) -> Array:
    usual, quiet = (model.log_moves(kind(jnp.ones(2)))[1] for kind in (Noise, QuietNoise))
    return jnp.all(usual == quiet)


def _variance_at(model: Any, t: Array) -> Array:
    """Return the standard deviation of a short step that starts at time `t`: a `Profile`."""
    return model.log_moves(Noise(jnp.stack([t, jnp.full_like(t, _INSTANT)])))[1][1:] ** 0.5

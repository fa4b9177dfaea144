"""The base class of the models that change the law of the models that they are built on."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule
from jaxqmc._core.programs import run_now_if_known
from jaxqmc._math.gram_schmidt import Orthogonalised
from jaxqmc._math.numerics import matmul
from jaxqmc._timeline.path import Timeline
from jaxqmc.models.chain import Chain
from jaxqmc.models.curve import changes_of
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.models.transition import Transition
from jaxqmc.models.wrapper import Wrapper, joined

SLACK = 1e-4
"""How far rounding may take a correlation past a limit."""
NO_BROWNIAN_MOTION = (
    "use 0 for a price that has no Brownian motion of its own: one that moves by jumps alone, "
    "whose jumps add to its variance, or whose mix of the step's normals changes with its state"
)
_OTHER_FACTORS = 0.1  # The weight of a factor that moves no price at once, for the transforms.


class Composite(Wrapper):
    """A wrapper that drives its members with normals that it has mixed or shifted.

    A model's dynamics have three forms: the lognormal law of a whole path, a Markov chain, and a
    transition for early exercise. A subclass says how to make each form from its members' ones.
    """

    is_composite: ClassVar[Any] = True
    takes_substeps: ClassVar[Any] = property(lambda self: self.is_stepped(self.schemes[0]))

    def _log_steps(self, timeline: Timeline, laws: list[LogSteps], shocks: Array) -> LogSteps:
        raise NotImplementedError

    def _chain(self, timeline: Timeline, chains: list[Chain]) -> Chain:
        raise NotImplementedError

    def _transition(self, timeline: Timeline, transitions: list[Transition]) -> Transition:
        raise NotImplementedError

    @property
    def members(self) -> list[Dynamics]:
        return [each.as_member() for each in self.parts]

    @property
    def schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        """Sampling is exact if each vol is constant within a step, whose noise is then Brownian."""
        is_exact = all(each.schemes[0] == "exact" for each in self.members)
        return ("exact",) if is_exact and self.vol_changes() is not None else ("composite",)

    def scheme_of(self, member: Dynamics, scheme: str) -> str:
        return next(filter(member.has_likelihood, member.schemes), member.schemes[0])

    def vol_changes(self) -> Any:
        found = [each.vol_changes() for each in self.members]
        return None if any(each is None for each in found) else joined(found)

    def pillars(self) -> Any:
        """Return the members' dates, and those on which a vol or a curve of its own changes."""
        own = [changes_of(x) for name, x in self._term_structures() if name != "rate"]
        vols = [dates for each in self.members if (dates := each.vol_changes()) is not None]
        return joined([super().pillars(), *own, *vols])

    def is_stepped(self, scheme: str) -> bool:
        return self._all("is_stepped", scheme)

    def has_log_steps(self, scheme: str) -> bool:
        return not self.is_stepped(scheme) and self._all("has_log_steps", scheme)

    def has_likelihood(self, scheme: str) -> bool:
        has_form = self.is_stepped(scheme) or self.has_log_steps(scheme)
        return has_form and self._all("has_likelihood", scheme)

    def bridges_exactly(self, scheme: str) -> bool:
        return self._all("bridges_exactly", scheme) and not self._term_structures()

    def factor_gram(self) -> Array | None:
        if self.assets == 1:
            return None
        # With equal weights the eigenvectors would not be unique, and a bump would turn them.
        loadings, weights = self.loadings(), np.linspace(0.5, 1, self.factors) * _OTHER_FACTORS
        return matmul(loadings.T, loadings) + np.diag(weights)

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        driven = self._driven(timeline, shocks)
        laws = [each.log_steps(*own, self.scheme_of(each, scheme)) for each, *own in driven]
        return self._log_steps(timeline, laws, shocks)

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        zeros = jnp.zeros((timeline.grid.steps, self.factors))
        laws = [each.typical_steps(own) for each, own, _ in self._driven(timeline, zeros)]
        return self._log_steps(timeline, laws, zeros)

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        return self._chain(timeline, self._of_members("chain", timeline, scheme))

    def transition(self, timeline: Timeline, scheme: str) -> Transition:
        return self._transition(timeline, self._of_members("transition", timeline, scheme))

    def _all(self, question: str, scheme: str) -> bool:
        return all(getattr(x, question)(self.scheme_of(x, scheme)) for x in self.members)

    def _of_members(self, form: str, timeline: Timeline, scheme: str) -> list[Any]:
        pairs = zip(self.members, self.timelines(timeline), strict=True)
        return [getattr(each, form)(own, self.scheme_of(each, scheme)) for each, own in pairs]


class WithOuterFactor(Composite):
    """A model and one more Brownian motion, which has a `correlation` with each of its prices.

    That Brownian motion meets the model only through the prices' own normals, so it is independent
    of any variance.
    """

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        correlation = self.correlation  # type: ignore[attr-defined]
        yield Rule("correlation", correlation, abs(correlation) <= 1, "use a number from -1 to 1")

    def nesting_rules(self) -> Iterator[Rule]:
        yield from super().nesting_rules()
        (member,), correlation = self.members, self.correlation  # type: ignore[attr-defined]

        def rule(holds: Any, remedy: str) -> Rule:
            return Rule("correlation", correlation, holds, remedy)

        yield rule((correlation == 0) | member.has_brownian_motion(), NO_BROWNIAN_MOTION)
        remedy = "order the model's normals so that the last ones move the prices and no variance"
        yield rule((correlation == 0).all() | member.has_own_normals(), remedy)
        if self.assets > 1 or member.is_users_code or self.has_stochastic_rate:
            miss, size = run_now_if_known(_miss_and_size, member.loadings(), correlation)
            remedy = (
                "assets that move as one need the same correlation, and a model of your own must "
                "move its prices with the last normals of its step"
            )
            yield rule(miss < SLACK, remedy)
            remedy = (
                "with the model's own correlations it makes no valid matrix (under a stochastic "
                "variance, rho^2 + correlation^2 is at most 1); use a smaller one"
            )
            # A shift of the drift, unlike a factor that is sampled, needs no valid matrix.
            yield rule((size <= 1 + SLACK) | (not self.has_stochastic_rate), remedy)

    def _own_covariances(self, vols: Any = 1.0) -> Array:
        """Return the covariance of the prices' own normals with an outer factor of these `vols`."""
        return _solved(self.members[0].loadings(), vols * self.correlation)  # type: ignore[attr-defined]


def _solved(loadings: Array, correlation: Any) -> Array:
    assets = len(loadings)
    return Orthogonalised.of(loadings[:, -assets:]).solved(correlation * np.ones(assets))


def _miss_and_size(loadings: Array, correlation: Any) -> tuple[Array, Array]:
    own = _solved(loadings, correlation)
    return abs(matmul(loadings[:, -len(own) :], own) - correlation).max(), jnp.linalg.norm(own)

"""A policy's strategies for one trade, each fitted when its level is first met."""

import copy
from typing import Any

import jax

from jaxqmc._core import progress
from jaxqmc._core.checks import bad_argument
from jaxqmc._core.programs import run_now_if_known
from jaxqmc.models import Dynamics
from jaxqmc.pricing.exercise.fit import fit_strategy
from jaxqmc.pricing.exercise.policy import Policy, Strategy, other_trade


class Strategies:
    """The exercise strategies of one trade by level, taken from the policy or fitted on demand."""

    def __init__(self, model: Dynamics, policy: Any) -> None:
        if not model.is_markov:
            remedy = (
                "its steps depend on their whole past, and early exercise needs a Markov state; "
                "use Heston, LocalVol, an SDE, or a log_moves that takes each step alone"
            )
            raise bad_argument("model", type(model).__name__, remedy)
        if not isinstance(policy, Policy | None):
            raise bad_argument("policy", policy, "use a Policy, such as that of plan(...)")
        self._policy = policy or Policy()
        self._found = dict(enumerate(self._policy._strategies))
        if self._found and len(spots := self._found[0].spots) != model.assets:
            raise other_trade(f"{len(spots)} assets, and this one has {model.assets}")
        self.branches = self._policy.branches(model.factors + model.event_normals)

    def on(self, level: int, stage: Any) -> Strategy:
        """Return a level's strategy, fitted if need be on `stage`, which has its grid alone."""
        if level not in self._found:
            policy = self._policy._with(_strategies=())
            stage = jax.tree.map(_stopped, stage)
            with progress.doing("fitting"):
                self._found[level] = run_now_if_known(fit_strategy, stage, policy)
        return self._found[level]

    def unfitted(self) -> "Strategies":
        """Return strategies of the same policy that are all still to fit, as for another market."""
        other = copy.copy(self)
        other._found = {}
        return other

    def policy(self, levels: int) -> Policy:
        """Return the policy, holding the fitted strategies of the first `levels` levels."""
        return self._policy._with(_strategies=tuple(self._found[n] for n in range(levels)))


def _stopped(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

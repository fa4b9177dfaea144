"""Several assets, each under a model of its own."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxqmc._core.checks import Rule, bad_argument
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import matmul
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc.models.chain import Chain
from jaxqmc.models.composite import NO_BROWNIAN_MOTION, Composite
from jaxqmc.models.correlation import as_matrix, correlation_root, correlation_rules
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.models.side_by_side import joint_chain, joint_path, joint_transition
from jaxqmc.models.transition import Transition
from jaxqmc.models.wrapper import forwarded, joined

_ONE_RATE = (
    "the models must have one and the same rate; wrap an asset of another currency in Quanto, or "
    "one that grows at another rate in Discounted"
)


class Joint(Composite):
    """A model of several correlated assets, each of which follows a model of its own.

    Each asset alone keeps the law of its model. Its variance and its jumps meet the other assets
    only through its own price, so every valid correlation matrix works. Delta has an entry for each
    asset. So has vega, which is a list if an asset has a vol curve or a surface. Rho is for a move
    in all the models' rates together.

    Attributes:
        models: A list of models of one asset each, of any kinds. They must have the same rate.
        correlation: The correlation of the prices' Brownian motions. Give a positive semidefinite
            matrix, one number for every pair, or None for 0.

    >>> import jax, jaxqmc as jq
    >>> first, second = jq.BlackScholes(100, 0.04, 0.3), jq.Merton(100, 0.04, 0.2, 0.5, -0.1, 0.1)
    >>> call = jq.European(100, 1, underlying=jq.Basket([0.5, 0.5]))
    >>> round(float(jq.price(Joint([first, second], 0.5), call, key=jax.random.key(0))), 1)
    10.8
    """

    models: Any
    correlation: Any = number(default=None)

    wraps: ClassVar[str] = "models"
    spot: ClassVar[Any] = property(lambda self: joined([x.spot for x in self.models]))  # type: ignore[misc]
    rate: ClassVar[Any] = forwarded("rate")  # type: ignore[misc]

    @property
    def parts(self) -> list[Any]:
        return self.models

    def with_parts(self, parts: Sequence[Any]) -> Self:
        return Dynamics._with(self, models=list(parts))

    def _normalize(self) -> None:
        if not isinstance(self.models, list | tuple) or not self.models:
            raise bad_argument("models", self.models, "list a model for each asset")
        self._set(models=list(self.models))
        super()._normalize()

    def check_parts(self) -> None:
        remedy = "to give all the assets one such rate, use HullWhite(Joint(...), ...)"
        self._refuse_a_stochastic_rate(remedy)
        for place, each in enumerate(self.models):
            if each.assets > 1:
                remedy = "it has several assets; list a model for each, with one correlation matrix"
                raise bad_argument(f"models[{place}]", type(each).__name__, remedy)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"correlation": (self.assets, self.assets)}

    def rules(self) -> Iterator[Rule]:
        yield from correlation_rules(self.correlation, len(self.models))
        structure: Any
        first, structure = jax.tree.flatten(self.rate)
        for place, each in enumerate(self.models[1:], start=1):
            own, other = jax.tree.flatten(each.rate)
            is_alike = structure == other and np.shape(own[0]) == np.shape(first[0])
            is_same = is_alike and abs(own[0] - first[0]) <= 1e-7 + 1e-6 * abs(first[0])
            yield Rule(f"models[{place}].rate", each.rate, is_same, _ONE_RATE)

    def nesting_rules(self) -> Iterator[Rule]:
        yield from super().nesting_rules()
        if self.correlation is not None:
            has_one = self.has_brownian_motion()
            is_free = (has_one[:, None] & has_one[None]) | np.eye(self.assets, dtype=bool)
            holds = is_free | (self.correlation == 0)
            yield Rule("correlation", self.correlation, holds, NO_BROWNIAN_MOTION)

    # Numbers and sensitivities, with an entry for each asset.

    def _for_part(self, place: int, values: dict[str, Any]) -> dict[str, Any]:
        own = dict(values)
        if (spots := values.get("spot")) is not None:  # A delta may have a later axis, of outputs.
            first, spot = sum(np.size(x.spot) for x in self.models[:place]), self.models[place].spot
            rows = spots[first : first + np.size(spot)]
            own["spot"] = rows.reshape(np.shape(spot) + rows.shape[1:])
        if "price_vol" in values:
            own["price_vol"] = values["price_vol"][place]
        return super()._for_part(place, own)

    @property
    def price_vol(self) -> Any:
        return [getattr(each, each.vol_field) for each in self.models]

    def vega(self, gradient: Any) -> Any:
        found = [x.vega(own) for x, own in zip(self.models, gradient.models, strict=True)]
        is_even = not any(isinstance(each, list) or np.ndim(each) for each in found)
        return jnp.stack(found) if is_even else found

    def unpadded_vega(self, vega: Any) -> Any:
        if not isinstance(vega, list):
            return vega
        return [each.unpadded_vega(own) for each, own in zip(self.models, vega, strict=True)]

    def prices_today(self) -> Any:
        return joined([each.prices_today() for each in self.models])

    # Paths.

    def is_stepped(self, scheme: str) -> bool:
        """Tell whether the assets take their steps together, as substeps require."""
        return self.has_chain and any(each.takes_substeps for each in self.nested()[1:])

    @property
    def has_coupled_state(self) -> bool:
        """Whether a cut may move a variance: only a lognormal law keeps its normals apart."""
        has_hidden = any(x.takes_substeps and x.factors > 1 for x in self.nested()[1:])
        return (has_hidden and not self.has_log_steps(self.schemes[0])) or super().has_coupled_state

    def loadings(self) -> Array:
        return matmul(self._loadings_apart(), jnp.vstack(self._mixings()))

    def _loadings_apart(self) -> Array:
        return block_diag(*(each.loadings() for each in self.members))

    def _mixings(self) -> list[Array]:
        """Return for each member the matrix that makes its normals from the joint ones.

        With the loadings B and the correlation C, the members' normals have the covariance
        I + B'(C - I)B. Its triangular root takes the prices' own normals last, so that the joint
        model's last normals again move the prices alone.
        """
        ends = np.cumsum([each.factors for each in self.members])
        order = np.append(np.delete(np.arange(ends[-1]), ends - 1), ends - 1)
        loadings = self._loadings_apart()[:, order]
        between = as_matrix(self.correlation, self.assets) - jnp.eye(self.assets)
        root = correlation_root(jnp.eye(ends[-1]) + matmul(matmul(loadings.T, between), loadings))
        return jnp.split(root[np.argsort(order)], ends[:-1])

    def shocks_of_members(self, timeline: Timeline, shocks: Array) -> list[Array]:
        return [matmul(shocks, each.T) for each in self._mixings()]

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        if self.is_stepped(scheme) or self.has_log_steps(scheme):
            return super().simulate(timeline, shocks, scheme)
        driven = self._driven(timeline, shocks)
        paths = [each.simulate(*own, self.scheme_of(each, scheme)) for each, *own in driven]
        return joint_path(timeline, paths, self._mixings())

    def _log_steps(self, timeline: Timeline, laws: list[LogSteps], shocks: Array) -> LogSteps:
        mixings, others = self._mixings(), self.factors - self.assets
        forwards = joint_path(timeline, [each.forwards for each in laws], mixings)
        mean, scale = (jnp.hstack([getattr(x, name) for x in laws]) for name in ("mean", "scale"))
        cash = [0 * x.mean if x.cash is None else x.cash for x in laws]
        apart = LogSteps(forwards, mean, scale, None, jnp.hstack(cash) if self.pays_cash else None)
        own = jnp.stack([each[-1] for each in mixings])
        return apart.given(matmul(shocks[:, :others], own[:, :others].T), own[:, others:])

    def _chain(self, timeline: Timeline, chains: list[Chain]) -> Chain:
        return joint_chain(timeline, chains, self._mixings())

    def _transition(self, timeline: Timeline, transitions: list[Transition]) -> Transition:
        def size(member: Dynamics, own: Timeline, shocks: Array) -> int:
            scheme = self.scheme_of(member, self.schemes[0])
            return jax.eval_shape(lambda: member.simulate(own, shocks, scheme).states).shape[1]

        zeros = jnp.zeros((timeline.grid.steps, self.factors))
        sizes = list(itertools.starmap(size, self._driven(timeline, zeros)))
        events = [each.event_normals for each in self.members]
        return joint_transition(transitions, self._mixings(), sizes, events)

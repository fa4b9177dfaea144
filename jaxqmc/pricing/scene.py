"""A model, a contract and one draw of normals on one grid: all that a path's value needs."""

import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import along_leading, safe_divide, safe_sqrt
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._tracing.analysis import Analysis
from jaxqmc._tracing.derivatives import likelihood_ratio, with_nan_derivatives
from jaxqmc.contracts import Contract
from jaxqmc.estimators.coarsening import Coarsening
from jaxqmc.models import Dynamics
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.transforms import Target

C = TypeVar("C", bound=Contract)


class Finer(NamedTuple):
    """The fine path's grid and shocks, which the coarse scene of the same level refers to."""

    coarsening: Coarsening
    timeline: Timeline
    shocks: Array


@dataclasses.dataclass(frozen=True)
class Scene(Generic[C]):
    """A model, a contract and one draw of normals on one grid, from which a path is valued.

    Attributes:
        shocks: The normals that drive the path, of shape (steps, factors).
        extra: The contract's own normals, followed by the smoothing's.
        precomputed: What the smoothing has worked out once for all paths.
        tilted: Whether importance sampling may have put the shocks many standard deviations out.
        is_differentiated: If False, whatever only derivatives need may be left out.
        finer: For a level's coarse scene, the fine path that it is coupled to.
    """

    model: Dynamics
    contract: C
    scheme: str
    timeline: Timeline
    shocks: Array
    extra: Array
    precomputed: Any = None
    tilted: bool = False
    is_differentiated: bool = True
    finer: Finer | None = None

    def replace(self, **changes: object) -> "Scene":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def analysis(self) -> Analysis:
        return self.contract.analysis(self.model.assets)

    def coarsened(self, timeline: Timeline, coarsening: Coarsening, precomputed: Any) -> "Scene":
        """Return the scene of the same Brownian path on a grid with a subset of these nodes."""
        finer, shocks = (
            Finer(coarsening, self.timeline, self.shocks),
            coarsening.normals(self.shocks),
        )
        return self.replace(timeline=timeline, shocks=shocks, precomputed=precomputed, finer=finer)

    def target(self) -> Target:
        """Describe the scene's steps and factors as a `Target` for a transform."""
        steps, model = tuple(range(1, len(self.shocks) + 1)), self.model
        return Target(steps, model.factors, model.factor_gram(), lengths=self.timeline.grid.shares)

    def own_path(self) -> Path:
        """Simulate the path that this scene's own shocks drive."""
        return self.detailed(self.model.simulate(self.timeline, self.shocks, self.scheme))

    def path(self) -> Path:
        """Return a path with this scene's law, coupled as closely as possible to any fine path."""
        if self._thins is None:
            return self.own_path()
        return self._thinned(self.model.simulate(*self._thins[1:], self.scheme))

    def likelihood_path(self) -> tuple[Path, Array]:
        """Return `path()` with its prices' derivatives stopped, and its log-likelihood."""
        if self._thins is None:
            path, log_likelihood = self.model.simulate_with_likelihood(
                self.timeline, self.shocks, self.scheme
            )
            return self.detailed(path), log_likelihood
        path, log_likelihood = self.model.simulate_with_likelihood(*self._thins[1:], self.scheme)
        return self._thinned(path), log_likelihood

    @property
    def _thins(self) -> Finer | None:
        """The fine path's data if the coarse path is a subset of its nodes, and otherwise None.

        Exact samples are thinned in this way, since the jumps of a Lévy path do not add up as
        normals do. A composite model is exact only on a grid that has all its own dates.
        """
        is_thinned = self.scheme == "exact" and not self.model.is_stepped(self.scheme)
        is_bridged = self.contract.needs.bridges or self.timeline.grid.thinning is not None
        return self.finer if is_thinned and not (is_bridged or self.model.is_composite) else None

    def _thinned(self, fine: Path) -> Path:
        assert self.finer is not None
        kept = self.finer.coarsening.kept
        path = Path(self.timeline, fine.log_prices[kept], fine.log_discounts[kept], fine.spot)
        return path.replace(may_vanish=fine.may_vanish)

    def payoff(self, path: Path) -> Array:
        return self.contract.payoff(path, self.extra)

    def with_other_noise(self, value: Array, typical: Any) -> Array:
        """Return `value` with the jumps' importance weight and likelihood-ratio derivatives.

        A score has the mean 0, so any `typical` value may serve as its baseline. Derivatives are
        NaN where the price has no noise of its own to smooth by.
        """
        model = self.model
        if model.event_normals:
            log_likelihood, weight = model.weigh_events(self.timeline, self.shocks)
            if self.is_differentiated:
                value += (likelihood_ratio(log_likelihood) - 1) * (value - typical)
            value *= weight
        if not self.is_differentiated or model.has_one_law:
            return value
        if (is_bare := model.lacks_own_noise(self.timeline)) is False:
            return value
        return with_nan_derivatives(value, self.analysis.whole, when=is_bare)

    def log_steps(self) -> tuple[LogSteps, Array]:
        """Return the law of the log prices' steps, and the shocks that drive those steps."""
        own = slice(-self.model.assets, None)
        law = self.model.log_steps(self.timeline, self.shocks, self.scheme)
        if self._thins is None or self.model.has_one_law:
            return law, self.shocks[:, own]
        coarsening, timeline, shocks = self._thins
        fine = self.model.log_steps(timeline, shocks, self.scheme)
        scale = safe_sqrt(coarsening.sums(fine.scale**2))
        merged = dataclasses.replace(law, mean=coarsening.sums(fine.mean), scale=scale)
        return merged, safe_divide(coarsening.sums(fine.moves(shocks[:, own])), scale)

    def forwards(self, law: LogSteps) -> Path:
        """Return a path of expected prices, with this scene's discount factors.

        It is the same for all draws if it can be. Otherwise it is conditional, as `law` is.
        """
        return (
            law if self.model.is_composite else self.model.typical_steps(self.timeline)
        ).forwards

    def detailed(self, path: Path) -> Path:
        """Add a Brownian interpolation to a coarse path, if the contract looks between nodes.

        The fine path's own noise fills the steps, at the coarse path's volatility, so that the two
        reach nearly the same extremes (Giles and Waterhouse).
        """
        needs = self.contract.needs
        looks = needs.bridges or (needs.averages_continuously and path.is_gaussian)
        if self.finer is None or not looks or needs.watches:  # A script's bridges have normals.
            return path
        coarsening, timeline, shocks = self.finer
        assert path.exposures is not None
        parent = coarsening.parent
        exposures = path.exposures[parent]

        def interpolated(values: Array, noise: Array | float = 0.0) -> Array:
            elapsed = along_leading(coarsening.elapsed, values)
            later = (1 - elapsed) * values[parent] + elapsed * values[parent + 1] + noise
            return jnp.concatenate([values[:1], later])

        noise = jnp.sum(exposures * coarsening.bridge(shocks), axis=1, keepdims=True)
        detail = Path(
            timeline,
            interpolated(path.log_prices, noise),
            interpolated(path.log_discounts),
            path.spot,
            exposures * coarsening.shares[:, None] ** 0.5,
            may_vanish=path.may_vanish,
        )
        return path.replace(detail=detail)

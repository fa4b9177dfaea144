"""A model and a contract, joined into a hierarchy of integrands."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._checks import array_module
from jaxqmc._derivatives import spoiled, tied
from jaxqmc._grid import Grid
from jaxqmc._path import Timeline
from jaxqmc._pytree import nan_unless_valid, static
from jaxqmc._regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.models import Model
from jaxqmc.pricing.directions import closed_form_vectors
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing import SMOOTHINGS, Smoothing
from jaxqmc.pricing.smoothing.preintegration import Preintegration
from jaxqmc.pricing.tilt import SPREAD_OUT_OF_REACH, TILT_NORMALS, tilted
from jaxqmc.transforms import Target


class Problem(Hierarchy):
    """Level l is the discounted payoff on the l-th grid.

    Attributes:
        smooth: A key of `SMOOTHINGS`.
        steps: No step on level 0 is longer than 1 / steps of the maturity.
        refinement: The ratio of steps from one level to the next.
        finest: If set, this level is the contract's schedule and the lower ones thin it out.
        antithetic: Whether a fine value is the average over a path and its mirror image.
        tilt: Whether the last of the extra normals shift the shocks.
    """

    model: Model
    contract: Contract
    scheme: str = static()
    smooth: str | bool = static()
    steps: int = static(default=1)
    refinement: int = static(default=2)
    finest: int | None = static(default=None)
    antithetic: bool = static(default=False)
    tilt: bool = static(default=False)

    def __post_init__(self) -> None:
        """The model and the contract have been checked already."""

    @property
    def smoothing(self) -> Smoothing:
        return SMOOTHINGS[self.smooth]

    @property
    def regularity(self) -> Regularity:
        smoothed = self.smoothing.regularity(self.model, self.contract, self.scheme)
        return min(smoothed, self.model.regularity(self.scheme))

    @property
    def uses_likelihood(self) -> bool:
        return self.smoothing.uses_likelihood(self.model, self.contract, self.scheme)

    @property
    def regularity_in_spot(self) -> Regularity:
        """That of what a derivative in the spot takes pathwise."""
        if self.uses_likelihood:
            return self.contract.regularity_today(self.model.assets)
        return self.regularity

    @property
    def spread(self) -> Any:
        return self.model.spread(self.contract.expiry)

    @property
    def bias_decay(self) -> float | None:
        order = weak_order(self.model, self.contract, self.scheme)
        return None if order is None else float(self.refinement**order)

    def grid(self, level: int) -> Grid:
        dates = self._dates
        if self.finest is not None:
            return dates.thinned(self.refinement ** (self.finest - level))
        return dates.divided(dates.parts_for(self.steps) * self.refinement**level)

    def size(self, level: int) -> LevelSize:
        if self.finest is None:  # Counted, not built: it may be far past the limit.
            steps = int(self._dates.parts_for(self.steps).sum()) * self.refinement**level
        else:
            steps = self.grid(level).steps
        extra = self.contract.extra_normals(steps) + self.tilt * TILT_NORMALS
        return LevelSize(steps, steps * self.model.factors, extra)

    def scenes(self, level: int, z: Array) -> list[Scene]:
        """The fine scene, and above level 0 the coarse one."""
        size = self.size(level)
        shocks = z[: size.driving].reshape(size.steps, -1)
        timeline, extra = (
            self._timeline(level),
            z[size.driving : size.dim - self.tilt * TILT_NORMALS],
        )
        fine = Scene(self.model, self.contract, self.scheme, timeline, shocks, extra, self.tilt)
        return [fine, fine.coarsened(self._timeline(level - 1))] if level else [fine]

    def pair(self, level: int, z: Array) -> tuple[Array, Array]:
        fine, coarse = self._tilted_pair(level, z) if self.tilt else self._pair(level, z)
        return tied(fine, self) if self.regularity == Regularity.JUMPS else fine, coarse

    def _tilted_pair(self, level: int, z: Array) -> tuple[Array, Array]:
        scene = self.scenes(level, z)[0]
        integrated = self._direction(scene) if isinstance(self.smoothing, Preintegration) else None
        shocks, weight = tilted(scene, integrated, z[-TILT_NORMALS:])
        fine, coarse = self._pair(level, z.at[: shocks.size].set(shocks.ravel()))
        return weight * fine, weight * coarse

    def _pair(self, level: int, z: Array) -> tuple[Array, Array]:
        fine, *coarse = self.scenes(level, z)
        if not coarse:
            return (self.smoothing.value(fine),) * 2
        if not self.antithetic:
            return self.smoothing.value(fine), self.smoothing.value(coarse[0])
        assert coarse[0].finer is not None
        coarsening = coarse[0].finer.coarsening
        # Only a reversal cancels Lévy areas, and only a reflection suits uneven dates.
        twin = coarsening.reflected if self.scheme == "exact" else coarsening.mirrored
        both = jnp.stack([fine.shocks, twin(fine.shocks)])
        values = jax.vmap(lambda shocks: self.smoothing.value(fine.replace(shocks=shocks)))(both)
        return values.mean(), self.smoothing.value(coarse[0])

    def target(self, level: int, key: Array) -> Target:
        size = self.size(level)

        def padded(x: Array) -> Array:
            return jnp.pad(x, (0, size.extra))

        def features(x: Array) -> Array:
            scenes = self.scenes(level, padded(x))
            each = [self.contract.features(scene.path(), scene.extra) for scene in scenes]
            return jnp.array(each).ravel()

        scenes = self.scenes(level, jnp.zeros(size.dim))
        vectors = [self._on_fine_grid(closed_form_vectors(scene), scene) for scene in scenes]
        direction = self._direction(scenes[0])
        return Target(
            times=tuple(self.grid(level).nominal[1:].tolist()),
            factors=self.model.factors,
            factor_gram=self.model.factor_gram(),
            integrand=lambda x: self.correction(level, padded(x)),
            features=features,
            vectors=None if vectors[0] is None else jnp.concatenate(vectors),  # type: ignore[arg-type]
            leading=None if direction is None else direction.reshape(1, -1),
            jumps=self.contract.features_jump(self.model.assets),
            key=key,
        )

    def regularity_on(self, level: int) -> Regularity:
        return self.regularity

    def unseen_size(self) -> Any:
        """A payoff that is not smoothed is flat in places, and all the points may fall on one."""
        if self.regularity > Regularity.KINKS:
            return 0.0
        spots = sizes_of_spots(self.model)
        scale = self.contract.scale(spots)
        return (self.spread > 0) * (spots.max() if scale is None else scale)

    def is_out_of_reach(self) -> Any:
        is_integrated = isinstance(self.smoothing, Preintegration) and self.size(0).dim == 1
        return not (self.tilt or is_integrated) and self.spread > SPREAD_OUT_OF_REACH

    def guarded(self) -> "Problem":
        """The same problem, with NaN for every derivative that autodiff would get wrong."""
        spot, in_spot = self.model.spot, self.regularity_in_spot
        if self.uses_likelihood:
            problem = self._with(contract=self.contract.spoiled())
            problem = spoiled(problem, max(in_spot, Regularity.KINKS))
        else:
            problem = spoiled(self, self.regularity)
        if in_spot < Regularity.SMOOTH_IN_SPOT:
            spot = spoiled(spot, in_spot)
        return problem._with(model=problem.model._with(spot=spot))

    def validity(self) -> Array:
        """1, or NaN if a traced input is bad: the maturity may even have passed a listed date."""
        in_order = jnp.all(Timeline.of(self._dates, self.contract.expiry).durations >= -1e-6)
        return nan_unless_valid((self.model, self.contract)) * jnp.where(in_order, 1.0, jnp.nan)

    @property
    def _dates(self) -> Grid:
        return Grid.holding(self.contract.schedules(), self.contract.grid_horizon())

    def _direction(self, scene: Scene) -> Array | None:
        """The smoothing's direction, among the shocks of all factors."""
        direction = self.smoothing.direction(scene)
        if direction is None:
            return None
        return jnp.pad(direction, [(0, 0), (self.model.factors - direction.shape[1], 0)])

    def _timeline(self, level: int) -> Timeline:
        return Timeline.of(self.grid(level), self.contract.expiry, interpolates=bool(self.smooth))

    @staticmethod
    def _on_fine_grid(vectors: Array | None, scene: Scene) -> Array | None:
        """Vectors among a scene's shocks, as flat vectors among the level's fine normals."""
        if vectors is not None and scene.finer is not None:
            coarsening = scene.finer.coarsening
            vectors = vectors[:, coarsening.parent] * np.sqrt(coarsening.shares)[:, None]
        return None if vectors is None else vectors.reshape(len(vectors), -1)


def weak_order(model: Model, contract: Contract, scheme: str) -> int | None:
    """The power of the time step at which the bias falls; None if there is no bias."""
    if scheme != "exact" or contract.bridges > model.bridges_exactly(scheme):
        return 1
    return 2 if contract.averages_continuously else None


def sizes_of_spots(model: Model) -> Any:
    """Shape (assets,). A spot of 0 says nothing of a price's size, so it counts as 1."""
    xp = array_module(model.spot)
    return xp.where(model.spot == 0, 1.0, abs(model.spot)) * np.ones(model.assets)

"""A model and a contract, joined into a hierarchy of integrands."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._grid import Grid
from jaxqmc._path import Timeline
from jaxqmc._pytree import nan_unless_valid, static
from jaxqmc._regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.models import Model
from jaxqmc.pricing.derivatives import without_derivatives, without_second_derivatives
from jaxqmc.pricing.directions import closed_form_vectors
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing import SMOOTHINGS, Smoothing
from jaxqmc.transforms import Target


class Problem(Hierarchy):
    """Level l is the discounted payoff on the l-th grid.

    Attributes:
        smooth: A key of `SMOOTHINGS`.
        steps: No step on level 0 is longer than 1 / steps of the maturity.
        refinement: The ratio of steps from one level to the next.
        finest: If set, this level is the contract's schedule and the lower ones thin it out.
        antithetic: Whether a fine value is the average over a path and its mirror image.
    """

    model: Model
    contract: Contract
    scheme: str = static()
    smooth: str | bool = static()
    steps: int = static(default=1)
    refinement: int = static(default=2)
    finest: int | None = static(default=None)
    antithetic: bool = static(default=False)

    def __post_init__(self) -> None:
        """The model and the contract have been checked already."""

    @property
    def smoothing(self) -> Smoothing:
        return SMOOTHINGS[self.smooth]

    @property
    def regularity(self) -> Regularity:
        return self.smoothing.regularity(self.model, self.contract, self.scheme)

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
        return LevelSize(steps, steps * self.model.factors, self.contract.extra_normals(steps))

    def scenes(self, level: int, z: Array) -> list[Scene]:
        """The fine scene, and above level 0 the coarse one."""
        size = self.size(level)
        shocks = z[: size.driving].reshape(size.steps, -1)
        timeline = self._timeline(level)
        fine = Scene(self.model, self.contract, self.scheme, timeline, shocks, z[size.driving :])
        return [fine, fine.coarsened(self._timeline(level - 1))] if level else [fine]

    def pair(self, level: int, z: Array) -> tuple[Array, Array]:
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
        direction = self.smoothing.direction(scenes[0])
        if direction is not None:
            direction = jnp.pad(direction, [(0, 0), (self.model.factors - direction.shape[1], 0)])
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

    def may_jump(self, level: int) -> bool:
        return self.regularity == Regularity.JUMPS

    def guarded(self) -> "Problem":
        """The same problem, with NaN for every derivative that autodiff would get wrong."""
        model, contract, regularity = self.model, self.contract, self.regularity
        if regularity == Regularity.JUMPS:
            if self.model.has_likelihood(self.scheme):
                return self._with(contract=contract.spoiled(without_derivatives))
            return jax.tree.map(without_derivatives, self)
        if regularity == Regularity.SMOOTH:
            return self
        guarded = jax.tree.map(without_second_derivatives, self)
        if regularity == Regularity.SMOOTH_IN_SPOT:
            return guarded._with(model=guarded.model._with(spot=model.spot))
        return guarded

    def validity(self) -> Array:
        """1, or NaN if a traced input is bad: the maturity may even have passed a listed date."""
        in_order = jnp.all(Timeline.of(self._dates, self.contract.expiry).durations >= -1e-6)
        return nan_unless_valid((self.model, self.contract)) * jnp.where(in_order, 1.0, jnp.nan)

    @property
    def _dates(self) -> Grid:
        return Grid.holding(self.contract.schedules(), self.contract.grid_horizon())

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

"""One level of a trade, as the sampling program sees it: a recipe, and arrays of rounded sizes."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.pytree import static
from jaxqmc._math.numerics import normal_cdf
from jaxqmc._timeline.grid import Grid
from jaxqmc._timeline.path import Timeline
from jaxqmc._tracing.derivatives import linear_in, propagating_nans, with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.estimators.batching import vmap_where_needed
from jaxqmc.estimators.bridge_coupling import UnevenCoarsening, bridge_normals
from jaxqmc.estimators.coarsening import Coarsening
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.models import Dynamics
from jaxqmc.models.curve import integral_to
from jaxqmc.models.substeps import Substeps
from jaxqmc.pricing.differentiation import Differentiation
from jaxqmc.pricing.directions import closed_form_vectors
from jaxqmc.pricing.exercise.valuation import Exercised
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing import SMOOTHINGS, Smoothing
from jaxqmc.pricing.smoothing.base import Plain
from jaxqmc.pricing.smoothing.greeks_only import GreeksOnly
from jaxqmc.pricing.tilt import TILT_NORMALS, tilted
from jaxqmc.transforms import Target

T = TypeVar("T")
Valuation = Callable[[Scene[Any]], Array]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The choices that shape a sampling program. None of them depends on a date.

    Attributes:
        smooth: A key of `SMOOTHINGS`.
        tilt: Whether to use importance sampling. The last extra normals then choose the shift.
        refinement: The ratio of steps from one level to the next.
        finest: If set, this level is the contract's schedule and the lower ones thin it out.
        antithetic: Whether a fine value is the average over a path and its mirror image.
        branches: With early exercise, how many inner samples estimate each step's conditional mean.
        has_dual: Whether each value comes with the dual bound of early exercise.
        greeks_only: Whether the smoothing is for derivatives alone.
        has_small_blocks: Whether each path takes so long that small blocks pay.
        has_substeps: Whether all levels keep level 0's grid, and take substeps inside its steps.
        has_bridge_level: Whether level 0 skips a script's watched dates, and level 1 has them all.
    """

    scheme: str
    smooth: str | bool
    derivatives: Differentiation
    tilt: bool
    refinement: int = 2
    finest: int | None = None
    antithetic: bool = False
    branches: int | None = None
    has_dual: bool = False
    greeks_only: bool = False
    has_small_blocks: bool = False
    has_substeps: bool = False
    has_bridge_level: bool = False

    @property
    def smoothing(self) -> Smoothing:
        return smoothing_of(self.smooth, self.greeks_only, self.branches, self.has_dual)

    def size(self, model: Dynamics, contract: Contract, steps: int, is_thinned: bool) -> LevelSize:
        extra = model.event_normals + self.has_substeps + contract.extra_normals(steps)
        extra += steps * model.factors * _draws_extremes(contract, is_thinned)
        extra += self.smoothing.extra_normals + self.tilt * TILT_NORMALS
        return LevelSize(steps, steps * model.factors, extra, self.branches or 1)


def _draws_extremes(contract: Contract, is_thinned: bool) -> bool:
    """Tell whether a script takes its extremes from bridges, on a grid that `is_thinned` or not."""
    return is_thinned or (contract.needs.watches and contract.needs.bridges > 0)


def takes_substeps(model: Dynamics, contract: Contract, recipe: Recipe) -> bool:
    """Tell whether finer levels can be made of substeps, which only the model's step sees."""
    is_unseen = not (contract.needs.looks_between_nodes or recipe.branches)
    return model.takes_substeps and is_unseen and recipe.scheme != "exact"


def smoothing_of(
    smooth: str | bool, greeks_only: bool, branches: int | None, has_dual: bool = False
) -> Smoothing:
    """Return the smoothing named `smooth`, wrapped for early exercise or for Greeks alone."""
    if branches:  # Early exercise smooths only derivatives anyway.
        return Exercised(SMOOTHINGS[smooth], branches, has_dual)
    return GreeksOnly(SMOOTHINGS[smooth]) if greeks_only else SMOOTHINGS[smooth]


class Stage(Hierarchy):
    """One level of a `Problem`, in the form that the compiled programs take as their argument.

    Attributes:
        model: The model's `as_data()`.
        contract: The contract's `as_data()`.
        grids: The fine grid, and above level 0 the coarse one.
        bump: The step of a finite difference in the spot, as a share of the spot.
        elapsed: How far today has moved on. It is always 0, and the derivative in it is the decay.
        precomputed: For each grid, what the smoothing has worked out once.
        is_differentiated: Whether the stage may be differentiated.
        curvature: Where second derivatives come from, if not from the smoothed values.
        substeps: If set, the fine and the coarse path share one grid, and differ in these substeps.
        tables: For each path, the tables that the model has prepared, unless they may be
            differentiated.
        by_output: The contract's fields that hold a value for each of many outputs.
        differing: For each leaf of `precomputed` and `tables`, whether it too has one for each.
    """

    model: Dynamics
    contract: Contract
    grids: tuple[Grid, ...]
    elapsed: Any
    valid: Any
    bump: Any
    recipe: Recipe = static()
    precomputed: tuple[Any, ...] = (None, None)
    is_differentiated: bool = static(default=False)
    curvature: Literal["likelihood", "nowhere"] | None = static(default=None)
    substeps: Substeps | None = None
    tables: tuple[Any, ...] | None = None
    by_output: tuple[str, ...] = static(default=())
    differing: tuple[bool, ...] = static(default=())

    def __post_init__(self) -> None:
        """Skip the checks, which the model and the contract have passed already."""

    @property
    def has_dual(self) -> bool:
        return self.recipe.has_dual

    def size(self, level: int) -> LevelSize:
        grid = self.grids[0]
        size = self.recipe.size(self.model, self.contract, grid.steps, grid.thinning is not None)
        numbers = jax.tree.leaves(self.contract.numbers(self.by_output))
        return size._replace(outputs=len(numbers[0])) if numbers else size

    def of_output(self, index: Any) -> "Stage":
        """Return the stage of one of the contract's many outputs."""
        numbers = self.contract.numbers(self.by_output)
        numbers = jax.tree.map(lambda each: jnp.asarray(each)[index], numbers)
        leaves, structure = jax.tree.flatten((self.precomputed, self.tables))
        pairs = zip(leaves, self.differing, strict=True)
        own = [x[index] if differs else x for x, differs in pairs]
        precomputed, tables = jax.tree.unflatten(structure, own)
        contract = self.contract.with_numbers(numbers)
        return self._with(
            contract=contract, precomputed=precomputed, tables=tables, by_output=(), differing=()
        )

    def for_each_output(self, value: Callable[["Stage"], T]) -> T:
        """Return `value` of this stage; with many outputs, that of each along a last axis."""
        if not self.by_output:
            return value(self)
        indices = np.arange(self.size(0).outputs)
        return jax.vmap(lambda index: value(self.of_output(index)), out_axes=-1)(indices)

    def validity(self) -> Any:
        return self.valid

    def may_be_flat(self) -> Any:
        is_flat = self.precomputed[0].get("may_be_flat", True) & self.precomputed[0].get(
            "goes_on", True
        )
        return is_flat.any() if np.ndim(is_flat) else is_flat

    def set_up(self, level: int) -> "Stage":
        """Return the stage with the smoothing's constants and the model's tables filled in."""
        if self.by_output:

            def parts(index: Array) -> tuple[Any, Any]:
                one = self.of_output(index).set_up(level)
                return one.precomputed, one.tables

            (precomputed, tables), differing = vmap_where_needed(parts, self.size(level).outputs)
            return self._with(precomputed=precomputed, tables=tables, differing=differing)
        zeros = jnp.zeros(self.size(level).dim)
        scenes = jax.lax.stop_gradient(self)._with(substeps=None).scenes(zeros)
        precompute = self.recipe.smoothing.precompute
        found = (precompute(each) | {"goes_on": each.contract.goes_on} for each in scenes)
        stage = self._with(precomputed=tuple(found))
        if self.is_differentiated:
            return stage
        if self.substeps is None:
            return stage._with(tables=tuple(each.timeline.prepared for each in scenes))

        def tables_of(split: Array) -> Any:
            return self._with_split(split).scenes(zeros)[0].timeline.prepared

        return stage._with(tables=(jax.lax.map(tables_of, self.substeps.split),))

    def first_alike(self, level: int) -> int:
        return level if self.substeps is None else 1

    def stream(self) -> Any:
        return None if self.substeps is None else self.substeps.count[0]

    def pair(self, level: int, z: Array) -> tuple[Array, Array]:
        if self.by_output:
            return self.for_each_output(lambda one: one.pair(level, z))
        if self.curvature == "likelihood":
            return self._curved_pair(z)
        fine, coarse = self.pair_by(self.recipe.smoothing.value, z)
        if (owed := self.owed()) is not None:
            fine, coarse = fine + owed, coarse + owed
        if self.curvature == "nowhere":
            # A guard on the numbers would miss mixed derivatives, and a function's closure.
            fine = with_nan_derivatives(fine, Regularity.KINKS)
        return propagating_nans(fine, self) if self.recipe.derivatives.jumps else fine, coarse

    def owed(self) -> Any:
        """Return the value of any cash that is fixed but unpaid. No weight of a path applies."""
        grid = self.grids[0]
        timeline = Timeline(grid, grid.times(self.contract.expiry, self.elapsed))
        return self.for_each_output(lambda one: one._discounted(timeline).owed())

    def pair_by(self, value: Valuation, z: Array) -> tuple[Array, Array]:
        """Apply any function of a scene to the fine and the coarse path of the point `z`.

        The results include any importance weight and antithetic average.
        """
        pair = Stage._tilted_pair if self.recipe.tilt else Stage._pair
        return self.for_each_output(lambda one: pair(one, value, z))

    def target(self, level: int, key: Array) -> Target:
        size = self.size(level)
        if self.by_output:  # One transform serves all the outputs, so a middling one chooses it.
            return self.of_output(size.outputs // 2).target(level, key)
        whole = self._with(tables=None, substeps=None)

        def padded(x: Array) -> Array:
            return jnp.pad(x, (0, size.extra))

        def features(x: Array) -> Array:
            scenes = whole.scenes(padded(x))
            each = [scene.contract.features(scene.path(), scene.extra) for scene in scenes]
            return jnp.array(each).ravel()

        def integrand(x: Array) -> Array:
            recipe = dataclasses.replace(self.recipe, has_dual=False)
            alone = whole._with(is_differentiated=True, recipe=recipe)
            own = level if self.substeps is None else 0  # Substeps have no reverse mode.
            # A fit may take derivatives, which can need more precomputed than a price does.
            return (alone if self.is_differentiated else alone.set_up(own)).correction(
                own, padded(x)
            )

        scenes = whole.scenes(jnp.zeros(size.dim))
        vectors = [_on_fine_grid(closed_form_vectors(scene), scene) for scene in scenes]
        direction, analysis = self._direction(scenes[0]), scenes[0].analysis
        target = dataclasses.replace(
            scenes[0].target(),
            integrand=integrand,
            features=features,
            vectors=None if vectors[0] is None else jnp.concatenate(vectors),  # type: ignore[arg-type]
            leading=None if direction is None else direction.reshape(1, -1),
            jumps=(analysis.whole if self.contract.is_written else analysis.within)
            == Regularity.JUMPS,
            key=key,
        )
        known = self.grids[0].known_times
        return target if known is None else dataclasses.replace(target, times=known, lengths=None)

    def guarded(self) -> "Stage":
        """Return the stage with NaN for every derivative that autodiff would get wrong."""
        if self.recipe.derivatives.curves_by_likelihood:
            return self._with(is_differentiated=True, curvature="likelihood")
        has_kinks = self.recipe.derivatives.regularity == Regularity.KINKS
        return self.guarded_once()._with(curvature="nowhere" if has_kinks else None)

    def guarded_once(self) -> "Stage":
        """Guard only the derivatives that `greeks` takes: first ones, and second in the spot."""
        derivatives, spot = self.recipe.derivatives, self.model.spot
        in_spot = derivatives.in_spot
        if derivatives.uses_likelihood:
            stage = self._with(contract=self.contract.with_nan_derivatives())
            stage = with_nan_derivatives(stage, max(in_spot, Regularity.KINKS))
            if in_spot == Regularity.JUMPS:  # Traced dates show only now whether one is today.
                starts = [each is None or each.watched[0] for each in self.grids[0].placements]
                spot = with_nan_derivatives(spot, in_spot, when=jnp.array(starts).any())
                in_spot = Regularity.KINKS
        else:
            stage = with_nan_derivatives(self, derivatives.regularity)
        if in_spot < Regularity.SMOOTH_IN_SPOT:
            spot = with_nan_derivatives(spot, in_spot)
        return stage._with(model=stage.model._with(spot=spot), is_differentiated=True)

    def scenes(self, z: Array, favours_jumps: bool = False) -> list[Scene]:
        """Return the fine scene of the normals `z`, and above level 0 the coarse one.

        With substeps there is only one scene, since both paths share a grid.
        """
        recipe, size = self.recipe, self.size(0)
        shocks = z[: size.driving].reshape(size.steps, -1)
        further = z[size.driving : size.dim - recipe.tilt * TILT_NORMALS]
        events, extra = jnp.split(further, [self.model.event_normals + recipe.has_substeps])
        areas = None
        if _draws_extremes(self.contract, self.grids[0].thinning is not None):
            areas, extra = extra[: size.driving].reshape(shocks.shape), extra[size.driving :]
        kept = np.append(np.arange(0, size.steps, recipe.refinement), size.steps)
        lengths = np.ones(size.steps) if recipe.finest is None else self.grids[0].shares
        coarsening, thinning = Coarsening(lengths, kept), self.grids[-1].thinning
        if thinning is not None:
            coarsening = UnevenCoarsening(self.grids[0].shares, thinning.kept)
        maturity, interpolates = self.contract.expiry, bool(recipe.smooth)
        is_bridged = self.contract.needs.looks_between_nodes or recipe.smooth == "last-step"

        substeps = self.substeps
        if substeps is not None:  # Of a pair, this is the fine one.
            seed = (normal_cdf(events[-1]) * 2.0**31).astype(jnp.uint32)
            substeps = substeps._with(split=jnp.ravel(substeps.split)[0], seed=seed)

        def timeline_of(place: int, grid: Grid) -> Timeline:
            times = grid.times(maturity, self.elapsed)
            bare = Timeline(
                grid, times, interpolates, events, None, favours_jumps, substeps, is_bridged
            )
            if _draws_extremes(self.contract, grid.thinning is not None):
                normals = bridge_normals(coarsening, shocks, areas) if place else areas
                bare = dataclasses.replace(bare, is_bridged=True, bridge_normals=normals)
            is_known = self.tables is not None and not self.is_differentiated
            tables = self.tables[place] if is_known else self.model.prepared(bare)  # type: ignore[index]
            return dataclasses.replace(bare, prepared=tables)

        fine, *coarse = itertools.starmap(timeline_of, enumerate(self.grids))
        contract = self._discounted(fine)
        scene = Scene(
            self.model,
            contract,
            recipe.scheme,
            fine,
            shocks,
            extra,
            self.precomputed[0],
            recipe.tilt,
        )
        scene = scene.replace(is_differentiated=self.is_differentiated)
        if not coarse:
            return [scene]
        return [scene, scene.coarsened(coarse[0], coarsening, self.precomputed[1])]

    def _discounted(self, timeline: Timeline) -> Contract:
        return self.contract.discounted(timeline, lambda t: -integral_to(self.model.rate, t))

    def _curved_pair(self, z: Array) -> tuple[Array, Array]:
        """Return the smoothed pair, with higher derivatives taken from the likelihood ratio."""
        linear, smoothed, plain = linear_in(self), self.recipe.smoothing.value, Plain().value
        parts = linear._pair(smoothed, z), self._pair(plain, z), linear._pair(plain, z)
        return jax.tree.map(lambda value, a, b: value + (a - b), *parts)

    def _tilted_pair(self, value: Valuation, z: Array) -> tuple[Array, Array]:
        """Return the fine and the coarse value under importance sampling."""
        scene = self.scenes(z)[0]
        integrated = self._direction(scene) if self.recipe.smoothing.integrates else None
        shocks, weight = tilted(scene, integrated, z[-TILT_NORMALS:])
        fine, coarse = self._pair(value, z.at[: shocks.size].set(shocks.ravel()))
        return weight * fine, weight * coarse

    def _pair(self, valuation: Valuation, z: Array) -> tuple[Array, Array]:
        """Return the fine and the coarse value of `z` as it is, with no shift of the shocks."""
        typical: Any = 0.0
        if self.is_differentiated and self.model.event_normals:
            still = jax.lax.stop_gradient(self)._with(is_differentiated=False, substeps=None)
            typical = jnp.nan_to_num(valuation(still.scenes(jnp.zeros(len(z)))[0]))

        def value(scene: Scene) -> Array:
            return scene.with_other_noise(valuation(scene), typical)

        if self.has_both_splits:
            return self.pair_of_splits(lambda stage: value(stage.scenes(z, favours_jumps=True)[0]))
        fine, *coarse = self.scenes(z, favours_jumps=True)
        if not coarse:
            return (value(fine),) * 2
        if not self.recipe.antithetic:
            return value(fine), value(coarse[0])
        assert coarse[0].finer is not None
        coarsening = coarse[0].finer.coarsening
        # Only a reversal cancels Lévy areas, and only a reflection suits uneven dates.
        twin = coarsening.reflected if self.recipe.scheme == "exact" else coarsening.mirrored
        both = jnp.stack([fine.shocks, twin(fine.shocks)])
        values = jax.vmap(lambda shocks: value(fine.replace(shocks=shocks)))(both)
        return values.mean(axis=0), value(coarse[0])

    @property
    def has_both_splits(self) -> bool:
        """Whether the stage holds both a fine and a coarse path, which differ in substeps."""
        return self.substeps is not None and np.ndim(self.substeps.split) == 1

    def pair_of_splits(self, value: Callable[["Stage"], T]) -> tuple[T, T]:
        """Return `value` of the fine path's stage, and of the coarse path's (0 on level 0).

        One loop takes both paths, so that their code compiles once.
        """

        def member(row: tuple[Array, Any]) -> T:
            once = jax.jit(lambda: value(self._with_split(*row)))
            zeros = functools.partial(jax.tree.map, jnp.zeros_like, once.eval_shape())
            return jax.lax.cond(row[0] > 0, once, zeros)

        assert self.substeps is not None
        both = jax.lax.map(member, (self.substeps.split, self.tables))
        return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)

    def _with_split(self, split: Array, tables: Any = None) -> "Stage":
        assert self.substeps is not None
        return self._with(substeps=self.substeps._with(split=split), tables=tables)

    def _direction(self, scene: Scene) -> Array | None:
        """Return the smoothing's direction, padded to the shocks of all factors."""
        direction = self.recipe.smoothing.direction(scene)
        if direction is None:
            return None
        return jnp.pad(direction, [(0, 0), (self.model.factors - direction.shape[1], 0)])


def _on_fine_grid(vectors: Array | None, scene: Scene) -> Array | None:
    """Express vectors in a scene's shocks as flat vectors in the level's fine normals."""
    if vectors is not None and scene.finer is not None:
        coarsening = scene.finer.coarsening
        vectors = vectors[:, coarsening.parent] * coarsening.shares[None, :, None] ** 0.5
    return None if vectors is None else vectors.reshape(len(vectors), -1)

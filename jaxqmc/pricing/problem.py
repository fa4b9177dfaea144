"""A trade as a hierarchy of integrands: all that is known of it before any sampling."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqmc._core.checks import array_module
from jaxqmc._core.programs import is_eager
from jaxqmc._core.pytree import static
from jaxqmc._timeline.grid import Calendar, Grid
from jaxqmc._timeline.schedule import date_count, listed_dates
from jaxqmc._timeline.thinning import Keeping
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.contracts.outputs import OnADate, Outputs
from jaxqmc.estimators.estimate import map_estimates
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.models import Dynamics
from jaxqmc.models.substeps import Substeps
from jaxqmc.pricing.differences import bump_share
from jaxqmc.pricing.exercise.strategies import Strategies
from jaxqmc.pricing.stage import Recipe, Stage
from jaxqmc.pricing.tilt import TOTAL_VOL_OUT_OF_REACH

_PATHS_FOR_JUMPS = 64  # At least one in sixteen of all paths jumps.
_PARTS_OF_AN_ADJOINT = 16
_WATCHED_DATES_IN_A_STEP = 16  # On the bridge level of a scheme that has a bias.


class Findings(NamedTuple):
    """What a run outside of `jit` has found out about why a Greek is NaN.

    Attributes:
        is_sound: Whether the smoothing's pilot found that each comparison switches only once.
        has_finite_derivatives: Tells whether the plain payoff has finite derivatives. A call may
            compile a program.
        mismatch: What a self-check found wrong with the derivatives, if anything.
    """

    is_sound: bool = True
    has_finite_derivatives: Callable[[], bool] = lambda: True
    mismatch: str | None = None


class Problem(Hierarchy):
    """A trade as a hierarchy, whose level l is the discounted payoff on the l-th grid.

    A problem stays on the host. Only its stages, one for each level, are ever compiled.

    Attributes:
        model: The model as the user gave it.
        contract: The contract as the user gave it; of one with many outputs, a single output.
        data: The model's `as_data()`.
        valid: 1, or NaN if a traced input is bad.
        total_vol: Roughly the standard deviation of the widest log price at the maturity.
        strategies: For early exercise, the fitted strategy of each level.
        has_adjoints: Whether its stages will be differentiated in reverse mode.
        outputs: How the contract's outputs differ, if it has many. They are the last axis of each
            result.
    """

    model: Dynamics
    contract: Contract
    data: Dynamics
    calendar: Calendar
    valid: Any
    total_vol: Any
    recipe: Recipe = static()
    strategies: Strategies | None = None
    findings: Findings | None = None
    has_adjoints: bool = static(default=False)
    outputs: Outputs | None = None

    def __post_init__(self) -> None:
        """Skip the checks, which the model and the contract have passed already."""

    @property
    def bias_decay(self) -> float | None:
        order = weak_order(self.model, self.contract, self.recipe.scheme)
        return None if order is None else float(self.recipe.refinement**order)

    @property
    def has_dual(self) -> bool:
        return self.recipe.has_dual

    @property
    def is_mostly_random(self) -> bool:
        return self.recipe.has_substeps

    @property
    def has_users_code(self) -> bool:
        return self.model.is_users_code or self.contract.users_function is not None

    @property
    def first_date(self) -> Any:
        """The time in years to the contract's first date after today."""
        maturity = self.contract.expiry
        firsts = [maturity]
        for schedule in self.contract.schedules():
            if (dates := listed_dates(schedule)) is not None:
                firsts.append(
                    array_module(dates).where(dates > 0, dates, np.inf).min(initial=np.inf)
                )
            elif count := date_count(schedule):
                firsts.append(maturity / count)
        return array_module(firsts).array(firsts).min()

    @property
    def bump(self) -> Any:
        """The step of a finite difference in the spot, as a share of the spot."""
        maturity, xp = self.contract.expiry, array_module(self.contract, self.total_vol)
        share = self.first_date / xp.where(maturity > 0, maturity, 1.0)
        return bump_share(self.total_vol, share)

    def least_paths(self) -> float:
        """Return how many paths level 0 needs to see enough of the model's jumps.

        A jump within one short step may decide a user's payoff.
        """
        if not (self.model.event_normals and self.contract.is_written):
            return 0
        shares = self.lengths(0)
        return _PATHS_FOR_JUMPS / shares[shares > 0].min(initial=1.0)

    def shaped(self, results: Any) -> Any:
        """Give each estimate in the pytree `results` the form of the contract's outputs."""
        if (outputs := self.outputs) is None:
            return results
        return map_estimates(lambda each: each.select(outputs.shaped), results)

    def without_dual(self) -> "Problem":
        return self._with(recipe=dataclasses.replace(self.recipe, has_dual=False))

    def size(self, level: int) -> LevelSize:
        """Count a level's steps and normals without building its grid, which may be huge."""
        if is_thinned := self.recipe.has_bridge_level and level == 0:
            steps, padded = self.calendar.thinned_size(self._keeping)
        else:
            parts, stride = self._division(level)
            whole = self.calendar.steps, self.calendar.size
            steps, padded = (-(-n * parts // stride) for n in whole)
        size = self.recipe.size(self.model, self.contract, padded, is_thinned)
        steps *= self.recipe.refinement**level if self.recipe.has_substeps else 1
        size = size._replace(outputs=self.outputs.layout.size) if self.outputs else size
        return size._replace(
            steps=steps, has_small_blocks=self.recipe.has_small_blocks, has_time=True
        )

    def lengths(self, level: int) -> Any:
        return self._grid(level).shares

    def staged(self, level: int) -> Stage:
        """Return a level's `Stage`, and fit any exercise strategy that it still lacks."""
        grids = {each: self._grid(each) for each in (level, level - 1) if each >= 0}
        trade = self.data, self.contract.as_data(iter(self.calendar.slots))
        stage = Stage(*trade, (*grids.values(),), np.zeros(()), self.valid, self.bump, self.recipe)
        if self.outputs is not None:
            contract = stage.contract.with_numbers(self.outputs.numbers)
            stage = stage._with(contract=contract, by_output=tuple(sorted(self.outputs.numbers)))
        if self.recipe.has_substeps:
            return stage._with(grids=stage.grids[:1], substeps=self._substeps(level))
        if self.strategies is None:
            return stage
        found = (self.strategies.on(each, stage._with(grids=(x,))) for each, x in grids.items())
        return stage._with(precomputed=tuple({"strategy": each} for each in found))

    def regularity_on(self, level: int) -> Regularity:
        if self.model.event_normals:  # Every point may miss a rare jump.
            return Regularity.JUMPS
        regularity = self.recipe.derivatives.regularity
        if self.recipe.smoothing.has_fallback or self.recipe.greeks_only:
            return min(regularity, self.contract.analysis(self.model.assets).whole)
        return regularity

    def unseen_size(self) -> Any:
        """Return how much an unseen sample may differ, if all samples so far are equal.

        A payoff that is not smoothed is flat in places, and all the points may fall on a flat part.
        """
        is_smooth = self.recipe.derivatives.regularity > Regularity.KINKS
        if is_smooth and not self.model.event_normals:
            return 0.0
        spots = sizes_of_spots(self.model)
        scale = self.contract.scale(spots)
        return (self.total_vol > 0) * (spots.max() if scale is None else scale)

    def is_out_of_reach(self) -> Any:
        """Tell whether the total volatility puts the mean where no point is likely to fall."""
        is_integrated = self.recipe.smoothing.integrates and self.size(0).dim == 1
        return not (self.recipe.tilt or is_integrated) and self.total_vol > TOTAL_VOL_OUT_OF_REACH

    def _division(self, level: int) -> tuple[int, int]:
        """Return how many parts each calendar step has, and the stride between kept nodes."""
        if self.recipe.has_substeps:
            return 1, 1
        if self.recipe.finest is None:
            return self.recipe.refinement ** (level - self.recipe.has_bridge_level), 1
        return 1, min(self.recipe.refinement ** (self.recipe.finest - level), self.calendar.size)

    def _substeps(self, level: int) -> Substeps:
        """Return the substeps of a level's fine and coarse paths.

        Their loops get static bounds only if reverse mode may run them. Several levels share one
        bound, and so one program.
        """
        refinement, bounds = self.recipe.refinement, None
        parts, splits = (refinement ** (level - 1), (refinement, 1)) if level else (1, (1, 0))
        if not is_eager():
            bounds = parts, splits[0]
        elif self.has_adjoints:
            bounds = max(parts, _PARTS_OF_AN_ADJOINT), refinement
        both = np.array(splits, np.int32)
        return Substeps(np.int32(parts), both, both[0], bounds=bounds)

    @property
    def _keeping(self) -> Keeping:
        stride = None if self.bias_decay is None else _WATCHED_DATES_IN_A_STEP
        return Keeping(stride, openings=self.recipe.smooth == "date-by-date")

    def _grid(self, level: int) -> Grid:
        if self.recipe.has_bridge_level and level == 0:
            return self.calendar.thinned_grid(self._keeping, self.model.tabulates_steps)
        grid = self.calendar.grid(*self._division(level), self.model.tabulates_steps)
        if grid.lengths and self.has_adjoints and isinstance(self.contract, OnADate):
            # Each output's theta stretches one step alone, which therefore cannot share a table.
            return grid._with(lengths=(np.arange(grid.steps),) * 2)
        return grid


def weak_order(model: Dynamics, contract: Contract, scheme: str) -> float | None:
    """Return the power of the time step at which the bias falls, or None if there is no bias."""
    if contract.needs.watches and contract.needs.bridges and model.assets > 1:
        return 0.5  # Each asset's bridge is right, but not their joint law near a corner.
    if scheme != "exact":
        return model.weak_order
    if contract.needs.bridges > model.bridges_exactly(scheme):
        return 1
    if contract.needs.exercises_continuously:
        return 1
    return 2 if contract.needs.averages_continuously else None


def sizes_of_spots(model: Dynamics) -> Any:
    """Return the size of each asset's price, of shape (assets,).

    A spot of 0 says nothing of a price's size, so it counts as 1.
    """
    prices = model.prices_today()
    return array_module(prices).where(prices == 0, 1.0, abs(prices)) * np.ones(model.assets)

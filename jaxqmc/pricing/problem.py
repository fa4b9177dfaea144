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
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.models import Dynamics
from jaxqmc.models.substeps import Substeps
from jaxqmc.pricing.differences import bump_share
from jaxqmc.pricing.exercise.strategies import Strategies
from jaxqmc.pricing.stage import Recipe, Stage
from jaxqmc.pricing.tilt import TOTAL_VOL_OUT_OF_REACH

_PATHS_FOR_JUMPS = 64  # At least one in sixteen of all paths jumps.
_PARTS_OF_AN_ADJOINT = 16


class Findings(NamedTuple):
    """What an eager run has shown of why a Greek is NaN.

    Attributes:
        is_sound: Whether the smoothing's pilot found that each comparison switches only once.
        has_finite_derivatives: Tells whether the plain payoff has them. It may have to compile.
        mismatch: What a self-check found wrong with the derivatives, if anything.
    """

    is_sound: bool = True
    has_finite_derivatives: Callable[[], bool] = lambda: True
    mismatch: str | None = None


class Problem(Hierarchy):
    """Level l is the discounted payoff on the l-th grid. Only its stages are ever compiled.

    Attributes:
        model: As the user gave it.
        contract: Likewise.
        data: The model's `as_data()`.
        valid: 1, or NaN if a traced input is bad.
        total_vol: The model's, at the maturity.
        strategies: For early exercise, those of the levels.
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

    def __post_init__(self) -> None:
        """The model and the contract have been checked already."""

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
        """The years to the contract's first date after today."""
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
        """The share of the spot by which a difference moves it."""
        maturity, xp = self.contract.expiry, array_module(self.contract, self.total_vol)
        share = self.first_date / xp.where(maturity > 0, maturity, 1.0)
        return bump_share(self.total_vol, share)

    def least_paths(self) -> float:
        """A jump within one short step may decide a payoff, and enough of them must be seen."""
        if not (self.model.event_normals and self.contract.is_written):
            return 0
        shares = self.lengths(0)
        return _PATHS_FOR_JUMPS / shares[shares > 0].min(initial=1.0)

    def without_dual(self) -> "Problem":
        return self._with(recipe=dataclasses.replace(self.recipe, has_dual=False))

    def size(self, level: int) -> LevelSize:
        """Counted, not built: it may be far past the limit."""
        parts, stride = self._division(level)
        steps, padded = (-(-n * parts // stride) for n in (self.calendar.steps, self.calendar.size))
        size = self.recipe.size(self.model, self.contract, padded)
        steps *= self.recipe.refinement**level if self.recipe.has_substeps else 1
        return size._replace(
            steps=steps, has_small_blocks=self.recipe.has_small_blocks, has_time=True
        )

    def lengths(self, level: int) -> Any:
        return self._grid(level).shares

    def staged(self, level: int) -> Stage:
        grids = {each: self._grid(each) for each in (level, level - 1) if each >= 0}
        trade = self.data, self.contract.as_data(iter(self.calendar.slots))
        stage = Stage(*trade, (*grids.values(),), np.zeros(()), self.valid, self.bump, self.recipe)
        if self.recipe.has_substeps:
            return stage._with(grids=stage.grids[:1], substeps=self._substeps(level))
        if self.strategies is None:
            return stage
        found = (self.strategies.on(each, stage._with(grids=(x,))) for each, x in grids.items())
        return stage._with(precomputed=tuple({"strategy": each} for each in found))

    def regularity_on(self, level: int) -> Regularity:
        if self.model.event_normals:  # Every point may miss a rare jump.
            return Regularity.JUMPS
        if self.recipe.smoothing.has_fallback or self.recipe.greeks_only:
            return min(self.recipe.regularity, self.contract.analysis(self.model.assets).whole)
        return self.recipe.regularity

    def unseen_size(self) -> Any:
        """A payoff that is not smoothed is flat in places, and all the points may fall on one."""
        if self.recipe.regularity > Regularity.KINKS and not self.model.event_normals:
            return 0.0
        spots = sizes_of_spots(self.model)
        scale = self.contract.scale(spots)
        return (self.total_vol > 0) * (spots.max() if scale is None else scale)

    def is_out_of_reach(self) -> Any:
        is_integrated = self.recipe.smoothing.integrates and self.size(0).dim == 1
        return not (self.recipe.tilt or is_integrated) and self.total_vol > TOTAL_VOL_OUT_OF_REACH

    def _division(self, level: int) -> tuple[int, int]:
        """The parts of each of the calendar's steps, and the stride between the nodes kept."""
        if self.recipe.has_substeps:
            return 1, 1
        if self.recipe.finest is None:
            return self.recipe.refinement**level, 1
        return 1, min(self.recipe.refinement ** (self.recipe.finest - level), self.calendar.size)

    def _substeps(self, level: int) -> Substeps:
        """Their loops have bounds only if they may be run in reverse. Several levels share one."""
        refinement, bounds = self.recipe.refinement, None
        parts, splits = (refinement ** (level - 1), (refinement, 1)) if level else (1, (1, 0))
        if not is_eager():
            bounds = parts, splits[0]
        elif self.has_adjoints:
            bounds = max(parts, _PARTS_OF_AN_ADJOINT), refinement
        both = np.array(splits, np.int32)
        return Substeps(np.int32(parts), both, both[0], bounds=bounds)

    def _grid(self, level: int) -> Grid:
        return self.calendar.grid(*self._division(level), self.model.tabulates_steps)


def weak_order(model: Dynamics, contract: Contract, scheme: str) -> float | None:
    """The power of the time step at which the bias falls; None if there is no bias."""
    if scheme != "exact":
        return model.weak_order
    if contract.needs.bridges > model.bridges_exactly(scheme):
        return 1
    if contract.needs.exercises_continuously:
        return 1
    return 2 if contract.needs.averages_continuously else None


def sizes_of_spots(model: Dynamics) -> Any:
    """Shape (assets,). A spot of 0 says nothing of a price's size, so it counts as 1."""
    prices = model.prices_today()
    return array_module(prices).where(prices == 0, 1.0, abs(prices)) * np.ones(model.assets)

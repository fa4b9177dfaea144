"""A trade as a hierarchy of integrands: all that is known of it before any sampling."""

import dataclasses
from typing import Any

import numpy as np

from jaxqmc._core.checks import array_module
from jaxqmc._core.pytree import static
from jaxqmc._timeline.grid import Calendar, Grid
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.models import Model
from jaxqmc.pricing.exercise.strategies import Strategies
from jaxqmc.pricing.stage import Recipe, Stage
from jaxqmc.pricing.tilt import SPREAD_OUT_OF_REACH


class Problem(Hierarchy):
    """Level l is the discounted payoff on the l-th grid. Only its stages are ever compiled.

    Attributes:
        model: As the user gave it.
        contract: Likewise.
        data: The model's `as_data()`.
        valid: 1, or NaN if a traced input is bad.
        spread: The model's, at the maturity.
        strategies: For early exercise, those of the levels.
    """

    model: Model
    contract: Contract
    data: Model
    calendar: Calendar
    valid: Any
    spread: Any
    recipe: Recipe = static()
    strategies: Strategies | None = None

    def __post_init__(self) -> None:
        """The model and the contract have been checked already."""

    @property
    def bias_decay(self) -> float | None:
        order = weak_order(self.model, self.contract, self.recipe.scheme)
        return None if order is None else float(self.recipe.refinement**order)

    @property
    def has_dual(self) -> bool:
        return self.recipe.has_dual

    def without_dual(self) -> "Problem":
        return self._with(recipe=dataclasses.replace(self.recipe, has_dual=False))

    def size(self, level: int) -> LevelSize:
        """Counted, not built: it may be far past the limit."""
        parts, stride = self._division(level)
        steps, padded = (-(-n * parts // stride) for n in (self.calendar.steps, self.calendar.size))
        size = self.recipe.size(self.model, self.contract, padded)
        return size._replace(steps=steps, is_brief=self.recipe.is_brief, has_time=True)

    def lengths(self, level: int) -> Any:
        return self._grid(level).shares

    def staged(self, level: int) -> Stage:
        grids = {each: self._grid(each) for each in (level, level - 1) if each >= 0}
        trade = self.data, self.contract.as_data(iter(self.calendar.slots))
        stage = Stage(
            *trade, (*grids.values(),), np.zeros(()), self.valid, self.spread, self.recipe
        )
        if self.strategies is None:
            return stage
        found = (self.strategies.on(each, stage._with(grids=(x,))) for each, x in grids.items())
        return stage._with(aids=tuple({"strategy": each} for each in found))

    def regularity_on(self, level: int) -> Regularity:
        if self.model.event_normals:  # Every point may miss a rare jump.
            return Regularity.JUMPS
        if self.recipe.smoothing.has_fallback or self.recipe.slopes_only:
            return min(self.recipe.regularity, self.contract.reading(self.model.assets).whole)
        return self.recipe.regularity

    def unseen_size(self) -> Any:
        """A payoff that is not smoothed is flat in places, and all the points may fall on one."""
        if self.recipe.regularity > Regularity.KINKS and not self.model.event_normals:
            return 0.0
        spots = sizes_of_spots(self.model)
        scale = self.contract.scale(spots)
        return (self.spread > 0) * (spots.max() if scale is None else scale)

    def is_out_of_reach(self) -> Any:
        is_integrated = self.recipe.smoothing.integrates and self.size(0).dim == 1
        return not (self.recipe.tilt or is_integrated) and self.spread > SPREAD_OUT_OF_REACH

    def _division(self, level: int) -> tuple[int, int]:
        """The parts of each of the calendar's steps, and the stride between the nodes kept."""
        if self.recipe.finest is None:
            return self.recipe.refinement**level, 1
        return 1, min(self.recipe.refinement ** (self.recipe.finest - level), self.calendar.size)

    def _grid(self, level: int) -> Grid:
        return self.calendar.grid(*self._division(level), self.model.tabulates_steps)


def weak_order(model: Model, contract: Contract, scheme: str) -> float | None:
    """The power of the time step at which the bias falls; None if there is no bias."""
    if scheme != "exact":
        return model.weak_order
    if contract.needs.bridges > model.bridges_exactly(scheme):
        return 1
    if contract.needs.exercises_continuously:
        return 1
    return 2 if contract.needs.averages_continuously else None


def sizes_of_spots(model: Model) -> Any:
    """Shape (assets,). A spot of 0 says nothing of a price's size, so it counts as 1."""
    xp = array_module(model.spot)
    return xp.where(model.spot == 0, 1.0, abs(model.spot)) * np.ones(model.assets)

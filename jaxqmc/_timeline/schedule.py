"""A contract's dates: as they are booked, and as the sampling program refers to them."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import (
    Rule,
    array_module,
    as_count,
    bad_argument,
    is_traced,
    plain_spelling,
    refuse_dates,
)
from jaxqmc._core.inputs import MAX_DATES, plain, refuse_too_many
from jaxqmc._core.pytree import Leaf

SAME_DATE = 1e-6  # Relative to the maturity, and wide enough for dates that were float32.


@dataclasses.dataclass(frozen=True)
class Slot:
    """A placeholder for the dates of a grid's `placements[index]`, padded to `size`."""

    index: int
    size: int


Schedule = int | tuple[float, ...] | Literal["continuous"] | Leaf | Slot
"""A count, listed dates, "continuous", listed dates that are traced, or a place for any dates."""
Pillars = tuple[float, ...] | Leaf
"""The dates of market data."""


def as_pillars(name: str, value: Any, remedy: str, least: int = 1) -> Pillars:
    """Check the dates of market data, and return them as a tuple, or a `Leaf` if traced."""
    refuse_too_many(name, value)
    refuse_dates(name, value)
    dates = value.value if isinstance(value, Leaf) else plain(value)
    dates = array_module(dates).asarray(dates)
    if dates.ndim != 1 or len(dates) < least or dates.dtype.kind not in "iuf":
        raise bad_argument(name, value, remedy)
    dates = dates.astype(float)
    return Leaf(dates) if is_traced(dates) else tuple(dates.tolist())


def count_passed(name: str, pillars: Pillars) -> int:
    """Count the pillars of today or before. Traced or disordered ones are left to their rules."""
    if isinstance(pillars, Leaf) or pillars[0] > 0 or not np.all(np.diff(pillars) > 0):
        return 0
    if pillars[-1] <= 0:
        raise bad_argument(
            name, pillars, "all of these dates have passed; give at least one time above 0"
        )
    return sum(each <= 0 for each in pillars)


def as_schedule(name: str, value: Any, least: int = 1) -> Schedule:
    """Check a user's count, list of dates or "continuous", and return it as a `Schedule`."""
    refuse_too_many(name, value)
    refuse_dates(name, value)
    value = plain(value)
    forms = 'use a count, a sorted sequence of year fractions, or "continuous"'
    if isinstance(value, str) or value is None:
        if plain_spelling(value) != "continuous":
            raise bad_argument(name, value, forms)
        return "continuous"
    value = value.value if isinstance(value, Leaf) else value
    if is_traced(value):
        dates: Any = jnp.asarray(value, dtype=float)
        if dates.ndim == 0:
            raise bad_argument(name, value, "a count cannot be traced; give it as a plain number")
    elif isinstance(value, numbers.Real) or np.ndim(value) == 0:
        return as_count(name, np.asarray(value).item(), least, MAX_DATES) or ()
    else:
        dates = np.asarray(value)
    if dates.ndim != 1 or dates.dtype.kind not in "iuf" or not least <= len(dates) <= MAX_DATES:
        raise bad_argument(name, value, f"{forms}; the limit is {MAX_DATES} dates")
    return Leaf(dates) if is_traced(dates) else tuple(dates.astype(float).tolist())


def listed_dates(schedule: Schedule | None) -> Any:
    """Return the schedule's dates as an array, or None if they are not listed."""
    if isinstance(schedule, Leaf):
        return schedule.value
    return np.array(schedule, float) if isinstance(schedule, tuple) else None


def date_count(schedule: Schedule) -> int:
    if isinstance(schedule, Slot):
        return schedule.size
    if isinstance(schedule, str):
        return 0
    return schedule if isinstance(schedule, int) else len(listed_dates(schedule))


def schedule_rules(name: str, schedule: Schedule, maturity: Any) -> Iterator[Rule]:
    dates = listed_dates(schedule)
    if dates is None or not len(dates):
        return
    in_order = (dates[1:] >= dates[:-1]).all() & (dates[0] >= 0) & (dates[-1] < np.inf)
    yield Rule(name, schedule, in_order, "use finite year fractions from 0 on, in increasing order")
    shown = "" if is_traced(maturity) else f", {maturity}"
    in_time = dates[-1] <= maturity * (1 + SAME_DATE)
    yield Rule(name, schedule, in_time, f"no date may come after the maturity{shown}")


def may_start_today(schedule: Schedule) -> bool:
    """Tell whether the schedule may include today. Only a count or concrete dates rule it out."""
    if isinstance(schedule, tuple):
        return 0 in schedule[:1]
    return not isinstance(schedule, int)

"""Schedules, and the time grids that hold them.

A grid's structure is known before tracing, while its times follow a maturity that may be traced:
each date is a fixed number of years plus a share of the maturity.
"""

import dataclasses
import functools
import numbers
from typing import Any, Literal

import numpy as np

from jaxqmc._checks import as_count, bad_argument, is_traced, refuse_dates

Schedule = int | tuple[float, ...] | Literal["continuous"]
MAX_DATES = 2**20
_SAME_DATE = 1e-6  # Relative to the maturity, and wide enough for dates that were float32.


def as_schedule(name: str, value: Any, maturity: Any, least: int = 1) -> Schedule:
    """A count, "continuous", or a sorted tuple of year fractions."""
    refuse_dates(name, value)
    forms = 'use a count, a sorted sequence of year fractions, or "continuous"'
    if is_traced(value):
        raise bad_argument(name, value, "dates shape the computation; give a list or a NumPy array")
    if isinstance(value, str) or value is None:
        if value != "continuous":
            raise bad_argument(name, value, forms)
        return "continuous"
    if isinstance(value, numbers.Real) or np.ndim(value) == 0:
        return as_count(name, np.asarray(value).item(), least, MAX_DATES) or ()
    dates = np.asarray(value)
    if dates.ndim != 1 or dates.dtype.kind not in "iuf" or not least <= len(dates) <= MAX_DATES:
        raise bad_argument(name, value, f"{forms}; the limit is {MAX_DATES} dates")
    if not np.all(np.isfinite(dates) & (dates >= 0)) or np.any(np.diff(dates) < 0):
        raise bad_argument(name, value, "use finite year fractions from 0 on, in increasing order")
    if not is_traced(maturity) and np.any(dates > np.min(maturity) * (1 + _SAME_DATE)):
        raise bad_argument(name, value, f"no date may come after the maturity, {maturity}")
    return tuple(dates.astype(float).tolist())


def starts_today(schedule: Schedule) -> bool:
    return schedule == "continuous" or (isinstance(schedule, tuple) and 0 in schedule[:1])


def horizon_of(maturity: Any, *schedules: Schedule) -> float:
    """The maturity that listed dates are measured against. Without them any will do, so it is 1."""
    listed = [date for each in schedules if isinstance(each, tuple) for date in each if date > 0]
    if not listed:
        return 1.0
    if is_traced(maturity) or np.ptp(maturity) > 0:
        return max(listed) * (1 + 4 * _SAME_DATE)
    return float(np.max(maturity))


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Nodes at the times `fixed + share * maturity`, from 0 to the maturity."""

    fixed: np.ndarray
    share: np.ndarray
    horizon: float

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def holding(schedules: tuple[Schedule, ...], horizon: float) -> "Grid":
        """The smallest grid that has today, the maturity, and every date of the schedules."""
        parts = [(np.zeros(2), np.arange(2.0))] + [_dates(each, horizon) for each in schedules]
        fixed, share = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(fixed + share * horizon, kind="stable")
        nominal = (fixed + share * horizon)[order]
        distinct = order[np.diff(nominal, prepend=-np.inf) > 1e-9 * horizon]
        return Grid(fixed[distinct], share[distinct], horizon)

    @property
    def steps(self) -> int:
        return len(self.fixed) - 1

    @property
    def nominal(self) -> np.ndarray:
        """The times when the maturity is the horizon."""
        return self.fixed + self.share * self.horizon

    def parts_for(self, steps: int) -> np.ndarray:
        """How to divide each step, so that none is longer than 1 / `steps` of the whole."""
        return np.ceil(np.diff(self.nominal) / self.horizon * steps - 1e-4).clip(1).astype(np.int64)

    def divided(self, parts: np.ndarray) -> "Grid":
        """Step j in `parts[j]` equal pieces."""
        old = np.concatenate([[0], np.cumsum(parts)])
        new = np.arange(old[-1] + 1)
        return Grid(np.interp(new, old, self.fixed), np.interp(new, old, self.share), self.horizon)

    def thinned(self, stride: int) -> "Grid":
        """Every `stride`-th node, and the last."""
        kept = np.append(np.arange(0, self.steps, min(stride, self.steps)), self.steps)
        return Grid(self.fixed[kept], self.share[kept], self.horizon)

    def nodes_from(self, times: np.ndarray) -> np.ndarray:
        """The first node at or after each nominal time."""
        return np.searchsorted(self.nominal, times - 2e-9 * self.horizon).clip(max=self.steps)

    def locate(self, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
        """For each date, the node at or after it, and its lag behind that node, in steps."""
        fixed, share = _dates(schedule, self.horizon)
        times = fixed + share * self.horizon
        nodes = self.nodes_from(times)
        lag = (self.nominal[nodes] - times) / np.diff(self.nominal, prepend=-1.0)[nodes]
        return nodes, np.where(lag > 1e-7, lag, 0.0)

    def watched(self, schedule: Schedule) -> np.ndarray:
        """Whether each node stands for a date of the schedule."""
        return np.isin(np.arange(self.steps + 1), self.locate(schedule)[0])


def _dates(schedule: Schedule, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Fixed parts and shares. A listed date that falls on the maturity moves with it."""
    if isinstance(schedule, tuple):
        dates = np.array(schedule)
        at_maturity = dates >= horizon * (1 - _SAME_DATE)
        return np.where(at_maturity, 0.0, dates), at_maturity.astype(float)
    count = 1 if schedule == "continuous" else schedule
    return np.zeros(count), np.arange(1, count + 1) / count

"""Time grids as data: a trade's dates are arrays, and only their rounded-up number is static.

Each date is a fixed number of years plus a share of the maturity, so that a count of dates
stretches with the maturity and listed ones do not. A grid is padded at its end, by steps of no
length. The set-up is written once, for NumPy where the dates are known and for JAX where not.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import array_module, is_traced
from jaxqmc._core.programs import on_host_or_traced
from jaxqmc._core.pytree import Module, static
from jaxqmc._timeline.schedule import SAME_DATE, Schedule, Slot, date_count, listed_dates
from jaxqmc._timeline.thinning import WATCHED, Keeping, Thinning, is_kept, thinned

_SIZES = (1, 4, 16, 32, 48, 64, 96, 128)
_SIZES_IF_WIDE = (1, 2, 4, 8, 16, 24, 32, 48, 64, 96, 128)
_SIZES_OF_COUNTS = (1, 4, 16, 32)  # A count stays as the days pass, so a closer fit pays.
_WIDE = 5  # With so many factors, padding costs more than compiling.


def rounded_up(count: int, factors: int = 1, is_listed: bool = True) -> int:
    """Round a count up to one of a few sizes. Past the listed sizes there are four to an octave."""
    sizes = _SIZES_IF_WIDE if factors >= _WIDE else _SIZES if is_listed else _SIZES_OF_COUNTS
    if count <= sizes[-1]:
        return next(size for size in sizes if size >= count)
    unit = 1 << ((count - 1).bit_length() - 3)
    return -(-count // unit) * unit


class Placement(NamedTuple):
    """Where a schedule's dates fall on a grid. Its last slots are padding, on the last node.

    Attributes:
        nodes: For each slot, the node at or after its date.
        equal: Equal weights on the dates, which sum to 1, and 0 on the padding.
        watched: For each node, whether it stands for a date.
        lag: On a thinned grid, how far each date is behind its node, in steps.
    """

    nodes: Any
    equal: Any
    watched: Any
    lag: Any = None


class Grid(Module):
    """Nodes from today to the maturity.

    Attributes:
        places: Four rows, with a column for each node: its fixed years; its share of the maturity;
            its lead, which is 1 from the first date on and 0 today; and its nominal time, as a
            share of the present maturity.
        placements: One for each schedule; None for a continuous one.
        lengths: If asked for, the index of one step of each distinct length, and for each step the
            position of its length among those.
        known_times: The steps' nominal ends, for a transform that cannot take them as data.
        thinning: Set on a grid that skips watched dates, for which a bridge stands in.
    """

    places: Any
    placements: tuple[Placement | None, ...]
    lengths: tuple[Any, Any] | None = None
    known_times: tuple[float, ...] | None = static(default=None)
    thinning: Thinning | None = None

    def __post_init__(self) -> None:
        """There is nothing to check."""

    @property
    def steps(self) -> int:
        return self.places.shape[1] - 1

    @property
    def shares(self) -> Any:
        """Each step's share of the maturity, which is 0 on the padding. It has no derivative."""
        nominal = _frozen(self.places[3])
        return nominal[1:] - nominal[:-1]

    def times(self, maturity: Any, elapsed: Any = 0.0) -> Any:
        """Return the nodes' times, after today moves on by `elapsed` while the dates stay put."""
        fixed, share, lead, _ = self.places
        return fixed + share * maturity + (1 - lead) * elapsed


class Calendar:
    """All of a contract's dates in order, from which each level's grid is made.

    Args:
        schedules: The contract's schedules.
        maturity: Years to the last node.
        steps: No step on level 0 is longer than 1 / steps of the maturity.
        factors: The number of normals that the model takes a step; None if grids must not be
            padded.
        least: The least size for listed dates.
        has_periods: Whether the last schedule is the model's own. Its steps are then alike only
            within one of those periods.
        booked: The maturity that the contract was built with, if it is known.
        watches: Whether the second schedule is only watched. It then enlarges no other's slot.

    Attributes:
        size: The number of steps on level 0, padding included.
        steps: The number of steps without padding; for traced dates, the most that there can be.
        slots: What each schedule becomes in the sampling program.
        fits: Whether the dates fit the size. Only a traced maturity that has left the booked one,
            under a transform that allows no padding, can outgrow it.
    """

    def __init__(
        self,
        schedules: Sequence[Schedule],
        maturity: Any,
        steps: int,
        factors: int | None,
        least: int = 1,
        has_periods: bool = False,
        booked: float | None = None,
        watches: bool = False,
    ) -> None:
        counts = [date_count(each) for each in schedules]
        listed = [listed_dates(each) for each in schedules]
        is_listed = any(each is not None and len(each) for each in listed)
        xp = array_module(listed)
        fixed, share = [np.zeros(2)], [np.arange(2.0)]
        for dates, count in zip(listed, counts, strict=True):
            fixed.append(np.zeros(count) if dates is None else dates)
            share.append(np.arange(1, count + 1) / count if dates is None else np.zeros(count))
        dates = xp.concatenate(fixed), np.concatenate(share)
        self._order = on_host_or_traced(
            _in_order, *dates, maturity if is_listed else 1, steps=steps
        )

        self._known: _Order | None = None if is_traced(self._order) else self._order
        if self._known is None and factors is None and booked is not None and xp is np:
            self._known = _in_order(*dates, booked, steps=steps, xp=np)
        if self._known is None:
            self.intervals = 1 + sum(counts) - sum(isinstance(each, int) for each in schedules)
            self.steps = self.intervals + steps - 1
        else:
            ends = self._known.ends
            self.intervals, self.steps = int(np.count_nonzero(np.diff(ends))), int(ends[-1])

        self.is_padded = factors is not None
        self.size, slots = self.steps, counts
        if factors is not None and any(counts):
            # Below its bound, the number of steps would change from one day to the next.
            bound = self.intervals + steps - 1 if is_listed and self.intervals < steps else 0
            least = least if is_listed and factors < _WIDE else 1
            self.size = rounded_up(max(self.steps, bound, least), factors, is_listed)
            shared = max(1 if watches else self.intervals, least)
            slots = [rounded_up(max(n, shared), factors, is_listed) for n in counts]
        self.fits = self._order.ends[-1] <= self.size
        self.slots: tuple[Schedule, ...] = tuple(
            "continuous" if isinstance(each, str) else Slot(index, size + 1)
            for index, (each, size) in enumerate(zip(schedules, slots, strict=True))
        )
        self._counts, self._is_listed, self._has_periods = tuple(counts), is_listed, has_periods
        self._factors, self._least = factors, least

    def grid(self, parts: int = 1, stride: int = 1, with_lengths: bool = False) -> Grid:
        """Return level 0's grid with each step cut into `parts`, or only every `stride`-th node."""
        shape = {"size": self.size, "parts": parts, "stride": stride}
        grid = on_host_or_traced(_grid, self._order, counts=self._counts, slots=self.slots, **shape)
        if with_lengths:
            grid = grid._with(lengths=self._distinct_lengths(grid))
        if self.is_padded:
            return grid
        if self._known is None:
            return grid._with(known_times=tuple(range(1, grid.steps + 1)))
        times = _places(self._known, xp=np, **shape)[3, 1:]
        return grid._with(known_times=tuple(times.tolist()))

    def thinned_size(self, keeping: Keeping) -> tuple[int, int]:
        """Return the steps of the `thinned_grid`, without and with its padding."""
        if is_traced(self._order):
            steps = sum(self._counts) - self._counts[WATCHED] + keeping.openings * self._counts[0]
            steps += self.steps // keeping.stride if keeping.stride else 0
        else:
            steps = int(is_kept(self._whole.placements, keeping, np).sum()) - 1
        steps = max(steps, 1)
        return steps, rounded_up(max(steps, self._least), self._factors) if self._factors else steps

    def thinned_grid(self, keeping: Keeping, with_lengths: bool = False) -> Grid:
        """Return level 0's grid without most of the watched dates."""
        size = self.thinned_size(keeping)[1]
        grid = on_host_or_traced(thinned, self._whole, keeping=keeping, size=size)
        if with_lengths:
            grid = grid._with(lengths=self._distinct_lengths(grid))
        if self.is_padded:
            return grid
        times = np.arange(1, size + 1) if is_traced(grid) else grid.places[3, 1:]
        return grid._with(known_times=tuple(times.tolist()))

    @functools.cached_property
    def _whole(self) -> Grid:
        return self.grid()

    def _distinct_lengths(self, grid: Grid) -> tuple[Any, Any]:
        """Return the grid's `lengths`, so that steps of one length can share a table."""
        if is_traced(grid):
            return (np.arange(grid.steps),) * 2
        lengths = np.diff(grid.places[:3]).round(12)
        if self._has_periods and (own := grid.placements[-1]):
            lengths = np.vstack([lengths, np.cumsum(own.watched)[:-1]])
        lengths = np.where(grid.shares > 0, lengths, lengths[:, :1])
        _, first, kinds = np.unique(lengths, axis=1, return_index=True, return_inverse=True)
        size = min(rounded_up(max(len(first), 16)), grid.steps) if self._is_listed else len(first)
        return np.resize(first, size), kinds.ravel()


class _Order(NamedTuple):
    """Today, the maturity and every schedule's dates, sorted by time. `places` is as in `Grid`."""

    places: Any
    ends: Any  # Each sorted date's node on level 0.
    nodes: Any  # Each date's node, in the order in which the dates were given.


def _in_order(fixed: Any, share: Any, maturity: Any, *, steps: int, xp: Any) -> _Order:
    """Sort the dates, and give each its node on level 0.

    A listed date that falls on the maturity moves with the maturity, as does a later date of the
    model's.
    """
    horizon = _frozen(xp.where(maturity > 0, maturity, 1.0))
    at_end = (fixed >= horizon * (1 - SAME_DATE)) | (fixed > maturity)
    fixed, share = xp.where(at_end, 0.0, fixed), xp.where(at_end, 1.0, share)
    nominal = _frozen(fixed) / horizon + share
    order = xp.argsort(nominal, stable=True)
    gaps = xp.diff(nominal[order], prepend=0.0)
    parts = xp.maximum(xp.ceil(gaps * steps - 1e-4), 1).astype(int)
    ends = xp.cumsum(xp.where(gaps > _resolution(jnp.result_type(float)), parts, 0))
    places = xp.stack([fixed[order], share[order], 1.0 * (ends > 0), nominal[order]])
    return _Order(places, ends, ends[xp.argsort(order)])


def _places(order: _Order, *, size: int, parts: int, stride: int, xp: Any) -> Any:
    """Return a grid's `places`, by interpolating evenly between the sorted dates."""
    ends = order.ends * parts
    node = xp.minimum(np.append(np.arange(0, size * parts, stride), size * parts), ends[-1])
    after = xp.searchsorted(ends, node)
    before = xp.maximum(after - 1, 0)
    left = (ends[after] - node) / xp.maximum(ends[after] - ends[before], 1)
    return order.places[:, after] - left[None] * (order.places[:, after] - order.places[:, before])


def _grid(
    order: _Order, *, counts: tuple[int, ...], slots: tuple[Schedule, ...], xp: Any, **shape: int
) -> Grid:
    places = _places(order, xp=xp, **shape)
    nominal, stride, last = places[3], shape["stride"], places.shape[1] - 1

    def placed(first: int, count: int, slot: Schedule) -> Placement | None:
        if not isinstance(slot, Slot):
            return None
        dates = order.nodes[first : first + count]
        nodes = -(-dates * shape["parts"] // stride)
        padding = np.full(slot.size - count, last)
        every = np.arange(last + 1)
        watched = xp.searchsorted(nodes, every, side="right") > xp.searchsorted(nodes, every)
        equal = (np.arange(slot.size) < count) / max(count, 1)
        placement = Placement(xp.concatenate([nodes, padding]).astype(np.int32), equal, watched)
        if stride == 1:
            return placement
        behind = nominal[nodes] - order.places[3, xp.searchsorted(order.ends, dates)]
        lag = behind / xp.diff(nominal, prepend=-1.0)[nodes]
        return placement._replace(lag=_frozen(xp.concatenate([lag, 0.0 * padding])))

    firsts = 2 + np.cumsum([0, *counts])
    rows = zip(firsts, counts, slots, strict=False)
    return Grid(places, tuple(placed(*row) for row in rows))


@functools.cache
def _resolution(dtype: Any) -> float:
    """Return the share of the maturity within which two dates count as one."""
    return max(1e-9, 4 * float(jnp.finfo(dtype).eps))


def _frozen(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if is_traced(x) else x

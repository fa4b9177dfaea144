"""A table of quoted implied vols."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxqmc._core.checks import Rule, array_module, bad_argument, is_traced
from jaxqmc._core.inputs import is_labelled, plain
from jaxqmc._core.pytree import Module, number, static
from jaxqmc._timeline.schedule import Pillars, as_pillars, listed_dates

MOST_EXPIRIES, MOST_QUOTES = 64, 4096
_MOST_VOL, _MOST_YEARS = 5.0, 100.0
_UNRELATED, _IN_PROPORTION, _SAME = 0, 1, 3
_REMEDIES = {
    "expiries": f"use increasing year fractions, above 0 and up to {_MOST_YEARS:g}",
    "strikes": "use increasing prices above 0, and give the expiries first",
}


class VolSurface(Module):
    """Black implied vols, for `LocalVol`. They may have gaps and arbitrage.

    Attributes:
        expiries: Increasing year fractions, shape (expiries,).
        strikes: Increasing prices, shape (strikes,).
        vols: Shape (expiries, strikes). NaN, None or a mask is no quote. A DataFrame whose labels
            are the expiries or the strikes is turned and sorted by them.
        smoothing: The weight on a smooth local vol. More moves noisy quotes further, and gives
            less time-step bias and quieter Greeks.

    >>> VolSurface([0.5, 1], [90, 100, 110], [[0.25, 0.2, np.nan], [0.24, 0.21, 0.19]]).vols.shape
    (2, 3)
    """

    expiries: Pillars = static()
    strikes: Pillars = static()
    vols: Any = number()
    smoothing: float = static(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        # The two axes run over different things, so their own labels are not matched.
        axes = [as_pillars(x, getattr(self, x), say) for x, say in _REMEDIES.items()]
        vols = self.vols
        if is_labelled(vols) and vols.ndim == 2 and not is_traced(axes):
            axes, vols = _by_labels(axes, vols)
        self._set(expiries=axes[0], strikes=axes[1], vols=plain(vols))
        super().__post_init__()

    def _normalize(self) -> None:
        if not (isinstance(self.smoothing, numbers.Real) and 1e-3 <= self.smoothing <= 1e6):
            raise bad_argument("smoothing", self.smoothing, "use a plain number from 1e-3 to 1e6")
        shape = tuple(len(listed_dates(each)) for each in (self.expiries, self.strikes))
        if np.shape(self.vols) != shape:
            remedy = f"give the shape {shape}: a row for each expiry, and a column for each strike"
            if np.shape(self.vols) == shape[::-1]:
                remedy = f"the table is transposed; {remedy}"
            raise bad_argument("vols", self.vols, remedy)
        if shape[0] > MOST_EXPIRIES or shape[0] * shape[1] > MOST_QUOTES:
            remedy = (
                f"the limits are {MOST_EXPIRIES} expiries and {MOST_QUOTES} quotes; thin it out"
            )
            raise bad_argument("vols", self.vols, remedy)

    def typical(self, spot: Any, maturity: Any) -> Any:
        return array_module(self.vols).nanmedian(self.vols)

    def rules(self) -> Iterator[Rule]:
        for name, most in [("expiries", _MOST_YEARS), ("strikes", 1e30)]:
            each = listed_dates(getattr(self, name))
            in_order = (each[0] > 0) & (each[1:] > each[:-1]).all() & (each[-1] <= most)
            yield Rule(name, getattr(self, name), in_order, _REMEDIES[name])
        vols = self.vols
        yield Rule("vols", vols, (vols == vols).any(), "give at least one quote")
        yield Rule("vols", vols, ~(vols <= 0), "use numbers above 0, and NaN for no quote")
        remedy = f"a vol above {_MOST_VOL:g} looks to be in per cent; divide by 100"
        yield Rule("vols", vols, ~(vols > _MOST_VOL), remedy)


def _by_labels(axes: list[Any], table: Any) -> tuple[list[Any], Any]:
    """Return the axes and the DataFrame, with a row for each expiry, sorted where labels match."""

    def likeness(table: Any) -> int:
        return sum(map(_likeness, table.axes, axes))

    table, axes = max(table, table.T, key=likeness), list(axes)
    for axis, labels in enumerate(table.axes):
        if _likeness(labels, axes[axis]) == _SAME:
            table = table.take(np.argsort(plain(labels)), axis=axis)
            axes[axis] = tuple(sorted(axes[axis]))
    return axes, table


def _likeness(labels: Any, axis: tuple[float, ...]) -> int:
    """Score whether the labels are the axis in some order, in other units (days), or neither."""
    found = np.asarray(plain(labels))
    if found.dtype.kind not in "iuf" or found.shape != (len(axis),) or not min(axis) > 0:
        return _UNRELATED
    ratios = np.sort(found) / np.sort(axis)
    if np.allclose(ratios, 1):
        return _SAME
    return _IN_PROPORTION if len(axis) > 1 and np.allclose(ratios, ratios[0]) else _UNRELATED

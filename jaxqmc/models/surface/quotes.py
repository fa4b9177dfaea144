"""A table of quoted implied vols."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxqmc._core.checks import Rule, array_module, bad_argument, is_traced
from jaxqmc._core.inputs import is_labelled, plain
from jaxqmc._core.pytree import Leaf, Module, number, static
from jaxqmc._timeline.schedule import Pillars, as_pillars, count_passed, listed_dates
from jaxqmc.models.surface.long_table import Terms, arranged

MOST_EXPIRIES, MOST_QUOTES = 64, 4096
_MOST_VOL, _MOST_YEARS = 5.0, 100.0
_UNRELATED, _IN_PROPORTION, _SAME = 0, 1, 3
_REMEDIES = {
    "expiries": f"use increasing year fractions, above 0 and up to {_MOST_YEARS:g}",
    "strikes": "use increasing prices above 0, and give the expiries first",
}


class VolSurface(Module):
    """A table of quoted implied vols, to which a `LocalVol` is fitted.

    The quotes are Black's implied vols. They may have gaps, and need not be free of arbitrage.

    Attributes:
        expiries: Increasing times in years, of shape (expiries,). Those of today or before are
            dropped, with their quotes.
        strikes: Increasing prices, of shape (strikes,), or (expiries, strikes) if each expiry has
            its own. A short row then ends in NaN, or repeats its last strike, with no quote.
        vols: The quotes, of shape (expiries, strikes). NaN, None or a mask means no quote. A
            DataFrame whose labels are the expiries or the strikes is transposed and sorted to match
            them.
        smoothing: The weight that the fit puts on a smooth local vol. A larger one moves noisy
            quotes further, and gives less time-step bias and less noisy Greeks.

    >>> VolSurface([0.5, 1], [90, 100, 110], [[0.25, 0.2, np.nan], [0.24, 0.21, 0.19]]).vols.shape
    (2, 3)
    """

    expiries: Pillars = static()
    strikes: Pillars = static()
    vols: Any = number()
    smoothing: float = static(default=1.0, kw_only=True)

    @staticmethod
    def from_quotes(
        table: Any,
        *,
        today: Any = None,
        day_count: str = "ACT/365F",
        spot: Any = None,
        rate: Any = None,
        dividend: Any = 0.0,
        convention: str | None = None,
        atm: str = "delta-neutral",
        smoothing: float = 1.0,
    ) -> "VolSurface":
        """Make a surface from a long table, which has a row for each quote, in any order.

        Rows that have expired or have no vol are dropped. If one expiry has all the strikes, the
        surface has a column for each. Otherwise each expiry keeps its own, in increasing order.

        Args:
            table: A DataFrame, a dict of columns or a list of dicts. It has the columns "expiry",
                "vol", and one of "strike", "moneyness" and "delta". An expiry is in years, or is a
                date or a tenor such as "3M". A moneyness is a ratio, such as 0.9. A delta is a
                label such as "25P", "ATM" or "10C", or a number that is negative for a put.
            today: Today's date, if the expiries are dates or tenors.
            day_count: As for `year_fractions`.
            spot: Today's price, for a moneyness or a delta.
            rate: A number or a `Curve`, for a forward moneyness or a delta. For FX it is the
                domestic rate.
            dividend: As for a model. For FX it is the foreign rate.
            convention: For a moneyness, "spot" (K / S, the default) or "forward" (K / F). A delta
                must name one of "forward", which is N(d1) for a call; "forward-premium-adjusted",
                N(d2) K / F; and "spot" or "spot-premium-adjusted", which are those times the
                foreign discount factor. A column "convention" gives each row its own.
            atm: The strike of the delta "ATM": "delta-neutral", "forward" or "spot".
            smoothing: As for `VolSurface`.

        >>> table = {"expiry": "1Y 1Y 1Y".split(), "delta": "25P ATM 25C".split()}
        >>> market = dict(today="2026-12-22", spot=1.1, rate=0.04, dividend=0.02)
        >>> quotes = table | {"vol": [0.09, 0.08, 0.085]}
        >>> surface = VolSurface.from_quotes(quotes, convention="spot", **market)
        >>> [round(strike, 3) for strike in surface.strikes]
        [1.062, 1.126, 1.191]
        """
        terms = Terms(spot, rate, dividend, convention, atm)
        return VolSurface(*arranged(table, today, day_count, terms), smoothing=smoothing)

    def __post_init__(self) -> None:
        # The two axes run over different things, so their own labels are not matched.
        axes = [as_pillars("expiries", self.expiries, _REMEDIES["expiries"]), _rows(self.strikes)]
        vols, is_shared = self.vols, listed_dates(axes[1]).ndim == 1
        if is_labelled(vols) and vols.ndim == 2 and is_shared and not is_traced(axes):
            axes, vols = _by_labels(axes, vols)
        self._set(expiries=axes[0], strikes=axes[1], vols=plain(vols))
        super().__post_init__()

    def _normalize(self) -> None:
        if not (isinstance(self.smoothing, numbers.Real) and 1e-3 <= self.smoothing <= 1e6):
            raise bad_argument("smoothing", self.smoothing, "use a plain number from 1e-3 to 1e6")
        strikes = listed_dates(self.strikes)
        shape = len(listed_dates(self.expiries)), strikes.shape[-1]
        if strikes.shape[:-1] not in ((), shape[:1]):
            raise bad_argument("strikes", self.strikes, f"give one row, or {shape[0]}")
        if np.shape(self.vols) != shape:
            remedy = f"give the shape {shape}: a row for each expiry, and a column for each strike"
            if np.shape(self.vols) == shape[::-1]:
                remedy = f"the table is transposed; {remedy}"
            raise bad_argument("vols", self.vols, remedy)
        if passed := count_passed("expiries", self.expiries):
            ahead = _rows(strikes[passed:]) if strikes.ndim == 2 else self.strikes
            self._set(expiries=self.expiries[passed:], strikes=ahead, vols=self.vols[passed:])  # type: ignore[index]
        if len(self.vols) > MOST_EXPIRIES or self.vols.size > MOST_QUOTES:
            remedy = f"the limits are {MOST_EXPIRIES} expiries and {MOST_QUOTES} quotes; drop some"
            raise bad_argument("vols", self.vols, remedy)

    def typical(self, spot: Any, maturity: Any) -> Any:
        return array_module(self.vols).nanmedian(self.vols)

    def rules(self) -> Iterator[Rule]:
        for name, most in [("expiries", _MOST_YEARS), ("strikes", 1e30)]:
            each = listed_dates(getattr(self, name))
            rises = each[..., 1:] > each[..., :-1]
            if name == "strikes" and each.ndim == 2:  # A short row repeats its last strike.
                rises |= (each[:, 1:] == each[:, :-1]) & (self.vols != self.vols)[..., 1:]
            in_order = (each > 0).all() & rises.all() & (each <= most).all()
            yield Rule(name, getattr(self, name), in_order, _REMEDIES[name])
        vols = self.vols
        yield Rule("vols", vols, (vols == vols).any(), "give at least one quote")
        yield Rule("vols", vols, ~(vols <= 0), "use numbers above 0, and NaN for no quote")
        remedy = f"a vol above {_MOST_VOL:g} looks to be in per cent; divide by 100"
        yield Rule("vols", vols, ~(vols > _MOST_VOL), remedy)


def _rows(strikes: Any) -> Any:
    """Return the strikes as `Pillars`, which hold a row for each expiry if they are not shared."""
    given = strikes.value if isinstance(strikes, Leaf) else plain(strikes)
    is_listed = isinstance(given, list | tuple) or np.ndim(given)
    if not (is_listed and len(given) and np.ndim(given[0])):
        return as_pillars("strikes", strikes, _REMEDIES["strikes"])
    rows = [listed_dates(as_pillars("strikes", row, _REMEDIES["strikes"])) for row in given]
    if len(set(map(len, rows))) > 1:
        raise bad_argument("strikes", strikes, "end the short rows in NaN, or use from_quotes")
    xp = array_module(rows)
    table = xp.stack(rows)
    table = xp.where(table == table, table, xp.nan_to_num(table).max(axis=1, keepdims=True))
    return Leaf(table) if is_traced(table) else tuple(map(tuple, table.tolist()))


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

"""Dividends that are paid on dates, and what they do to a path."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, array_module, bad_argument, finite, non_negative
from jaxqmc._core.pytree import Leaf, number, static
from jaxqmc._math.numerics import along_leading, contract_leading, exp, from_zero
from jaxqmc._timeline.path import WORTHLESS
from jaxqmc._timeline.schedule import SAME_DATE, Pillars, as_pillars, listed_dates
from jaxqmc.models.curve import (
    FEW_PILLARS,
    Curve,
    TermStructure,
    integral_to,
    padded_size,
    shape_at_a_time,
)

_INCREASING = "use a sequence of ex-dates, as year fractions in increasing order"
_PER_DATE = ("amounts", "proportional")


class Dividends(TermStructure):
    """Dividends that are paid on known dates, in cash or as a share of the price.

    On each ex-date the price S becomes max(S (1 - proportional) - amount, 0), and a price of 0
    stays at 0. A fixing on an ex-date sees the drop. Ex-dates of today or before have been paid, so
    the spot is already without them.

    Pass it as a model's `dividend`. For several assets, you may pass a list with one for each.

    Attributes:
        times: The ex-dates, as increasing times in years, of shape (dates,).
        amounts: The cash, as one number or an array of shape (dates,) or (dates, assets). None
            means no cash, and is quicker than 0.
        proportional: The shares of the price that are paid, in the same forms as `amounts`.
        dividend_yield: A continuous yield that is paid as well. It is a number, a vector or a
            `Curve`.

    >>> import jax, jaxqmc as jq
    >>> model = jq.BlackScholes(100, 0.06, 0.3, dividend=Dividends([0.5], [7.0]))
    >>> round(float(jq.price(model, jq.European(50, 1), key=jax.random.key(0), atol=1e-3).value), 2)
    46.23
    """

    times: Pillars = static()
    amounts: Any = number(default=None)
    proportional: Any = number(default=None)
    dividend_yield: Any = number(default=0.0)

    def _normalize(self) -> None:
        self._set(times=as_pillars("times", self.times, _INCREASING, least=0))
        count = len(listed_dates(self.times))
        if self.amounts is None and self.proportional is None:
            remedy = "give the cash amounts, or give shares of the price as proportional="
            raise bad_argument("amounts", None, remedy)
        for name, rows in self._columns().items():
            if np.ndim(rows) == 0:
                self._set(**{name: rows * np.ones(count)})
            elif len(rows) != count or rows.ndim > 2:
                remedy = f"give one number, or the shape ({count},) or ({count}, assets)"
                raise bad_argument(name, rows, remedy)
        if len(self._shapes() - {()}) > 1:
            raise bad_argument("amounts", self.amounts, "give each part the same number of assets")

    def rules(self) -> Iterator[Rule]:
        times = listed_dates(self.times)
        in_order = (times[1:] >= times[:-1]).all() & (abs(times) < np.inf).all()
        yield Rule("times", self.times, in_order, _INCREASING)
        if self.amounts is not None:
            yield non_negative("amounts", self.amounts)
        if (shares := self.proportional) is not None:
            remedy = "use shares of the price, from 0 to below 1: 2% is 0.02"
            yield Rule("proportional", shares, (shares >= 0) & (shares < 1), remedy)
        if not isinstance(self.dividend_yield, Curve):
            yield finite("dividend_yield", self.dividend_yield)

    @property
    def shape_at_a_time(self) -> tuple[int, ...]:
        return max(self._shapes())

    def as_data(self) -> Self:
        times = listed_dates(self.times)

        def padded(rows: Any) -> Any:
            widths = [(0, padded_size(len(times)) - len(times))] + [(0, 0)] * (rows.ndim - 1)
            return array_module(rows).pad(rows, widths)

        changes = {name: padded(rows) for name, rows in self._columns().items()}
        if isinstance(self.dividend_yield, Curve):
            changes["dividend_yield"] = self.dividend_yield.as_data()
        return self._with(times=Leaf(padded(times.clip(0))), **changes)

    def pulled_back(self, gradient: Any) -> Self:
        columns = self._columns().items()
        changes = {name: getattr(gradient, name)[: len(rows)] for name, rows in columns}
        slope = gradient.dividend_yield
        if isinstance(self.dividend_yield, Curve):
            slope = self.dividend_yield.pulled_back(slope)
        return self._with(dividend_yield=slope, **changes)

    def paid_by(self, times: Array, rows: Any) -> Array:
        """Sum the `rows` of the ex-dates after `times[0]`, up to each of the times."""
        # A grid may have merged an ex-date with a date just before it.
        slack = 2 * SAME_DATE * jnp.max(times)
        dates, rows = listed_dates(self.times), jnp.asarray(rows)
        if len(dates) <= FEW_PILLARS:
            is_paid = times[:, None] + slack >= dates[None]
            return contract_leading((is_paid & ~is_paid[:1]).astype(float), rows)
        order = jnp.argsort(dates)  # The padding comes last, with dates of 0.
        counts = jnp.searchsorted(jnp.asarray(dates)[order], times + slack, side="right")
        is_ahead = along_leading(jnp.arange(len(dates)) >= counts[0], rows)
        return from_zero(jnp.where(is_ahead, rows[order], 0.0))[counts]

    @staticmethod
    def _of_each_asset(name: str, parts: Sequence[Any]) -> "Dividends":
        return of_each_asset(parts)

    def _columns(self) -> dict[str, Any]:
        return {name: rows for name in _PER_DATE if (rows := getattr(self, name)) is not None}

    def _shapes(self) -> set[tuple[int, ...]]:
        shapes = {np.shape(rows)[1:] for rows in self._columns().values()}
        return shapes | {shape_at_a_time(self.dividend_yield)}


def of_each_asset(parts: Sequence[Any]) -> Dividends:
    """Merge each asset's own `Dividends`, or its yield, into one `Dividends` for all assets."""
    own = [each if isinstance(each, Dividends) else Dividends((), (), None, each) for each in parts]
    if any(each.shape_at_a_time for each in own):
        remedy = "list one Dividends for each asset, or give one with a column for each"
        raise bad_argument("dividend", parts, remedy)
    xp = array_module(own)
    dates = [listed_dates(each.times) for each in own]
    times = array_module(dates).concatenate(dates)
    order = times.argsort(stable=True)

    def table(name: str) -> Any:
        columns = [getattr(each, name) for each in own]
        if all(column is None or not len(column) for column in columns):
            return None
        blocks = [
            xp.outer(np.zeros(len(times)) if column is None else column, asset)
            for column, times, asset in zip(columns, dates, np.eye(len(own)), strict=True)
        ]
        return xp.concatenate(blocks)[order]

    amounts, shares = map(table, _PER_DATE)
    amounts = np.zeros((len(times), len(own))) if amounts is None and shares is None else amounts
    yields = [each.dividend_yield for each in own]
    has_curve = any(isinstance(each, Curve) for each in yields)
    return own[0]._with(  # Each part has been checked, and must not warn again.
        times=as_pillars("times", times[order], _INCREASING, least=0),
        amounts=amounts,
        proportional=shares,
        dividend_yield=Curve._of_each_asset("dividend", yields) if has_curve else xp.array(yields),
    )


def pays_cash(dividend: Any) -> bool:
    return isinstance(dividend, Dividends) and dividend.amounts is not None


def log_share_paid(dividend: Any, times: Array) -> Array:
    """Return how far yields and proportional dividends lower the log forward by each time.

    The shape is (times, 1) or (times, assets).
    """
    if not isinstance(dividend, Dividends):
        return integral_to(dividend, times).reshape(len(times), -1)
    paid = log_share_paid(dividend.dividend_yield, times)
    if dividend.proportional is None:
        return paid
    shares = dividend.paid_by(times, -jnp.log1p(-dividend.proportional))
    return paid + shares.reshape(len(times), -1)


def growth_and_shifts(rate: Any, dividend: Any, times: Any) -> tuple[Array, Array]:
    """Return the two parts of each forward, spot * growth - shift, from `times[0]` to the others.

    The shift is what the cash dividends would have grown to. Both have the shape (times - 1, 1) or
    (times - 1, assets).
    """

    def log_growth(times: Array) -> Array:
        return (integral_to(rate, times)[:, None] - log_share_paid(dividend, times))[1:]

    xp = array_module(rate, dividend, times)
    growth = xp.exp(log_growth(times))
    if not pays_cash(dividend):
        return growth, xp.zeros_like(growth)
    since = log_growth(xp.append(times[0], listed_dates(dividend.times)))
    worth = dividend.amounts.reshape(len(since), -1) * xp.exp(-since)
    return growth, growth * dividend.paid_by(times, worth)[1:]


def log_prices_after_cash(log_prices: Array, cash: Array) -> Array:
    """Return log(price / spot), shape (steps + 1, assets), after the dividends `cash` / spot.

    The price moves in proportion to itself, so each payment removes a fixed share of all later
    prices.
    """
    left = 1 - from_zero(cash * exp(-jnp.maximum(log_prices[1:], WORTHLESS)))
    return jnp.where(left > 0, log_prices + jnp.log(jnp.where(left > 0, left, 1.0)), WORTHLESS)

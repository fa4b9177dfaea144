"""Piecewise-constant term structures, accepted wherever a rate, dividend or vol is."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, array_module, bad_argument, finite, is_traced, positive
from jaxqmc._core.inputs import read_numbers
from jaxqmc._core.pytree import Leaf, Module, number, static
from jaxqmc._math.numerics import (
    along_leading,
    contract_leading,
    from_zero,
    padded_with_last,
    safe_divide,
)
from jaxqmc._timeline.grid import rounded_up
from jaxqmc._timeline.schedule import Pillars, as_pillars, count_passed, listed_dates

_INCREASING = "use a sequence of increasing year fractions above 0"
_NEVER = 1e30
FEW_PILLARS = 128
"""Up to this many pillars, comparing every time with every pillar is quicker than a search."""


class TermStructure(Module):
    """Market data with dates of its own, which are static until `as_data()`."""

    @property
    def shape_at_a_time(self) -> tuple[int, ...]:
        """The shape of the data at one time: () if all assets share it, or else (assets,)."""
        raise NotImplementedError

    def as_data(self) -> Self:
        """Return a copy that is padded to one of a few sizes, with its dates as a pytree leaf."""
        raise NotImplementedError

    def pulled_back(self, gradient: Any) -> Self:
        """Convert a gradient with respect to `as_data()` to one with respect to this object."""
        raise NotImplementedError


class Curve(TermStructure):
    """A rate, a yield or a volatility that is constant between dates.

    The instantaneous value is `values[k]` until `times[k]`, and the last value holds for ever. A
    sensitivity to a curve has one bucket for each value, or for each quote if the curve was made
    from quotes.

    Attributes:
        times: Increasing times in years, of shape (buckets,). Those of today or before are dropped,
            with their values.
        values: The values, of shape (buckets,), or (buckets, assets) if each asset has its own.

    >>> round(float(integrals(Curve([1.0, 2.0], [0.02, 0.04]), jnp.array([0.0, 1.5]))[0]), 6)
    0.04
    """

    times: Pillars = static()
    values: Array = number()

    _given: ClassVar[str] = "values"

    @staticmethod
    def from_zero_rates(times: Any, rates: Any) -> "Curve":
        """Make a curve of forward rates from continuously compounded zero rates.

        A payment of 1 at `times[k]` is then worth exp(-rates[k] times[k]) today.

        >>> Curve.from_zero_rates([1, 2], [0.02, 0.03]).values.round(6).tolist()
        [0.02, 0.04]
        """
        return QuotedCurve(times, rates, "rates")  # type: ignore[call-arg]

    @staticmethod
    def from_discount_factors(times: Any, factors: Any) -> "Curve":
        """Make a curve of forward rates from discount factors.

        A payment of 1 at `times[k]` is then worth `factors[k]` today.

        >>> Curve.from_discount_factors([1, 2], [0.98, 0.94]).values.round(4).tolist()
        [0.0202, 0.0417]
        """
        return QuotedCurve(times, factors, "factors")  # type: ignore[call-arg]

    @staticmethod
    def from_implied_vols(times: Any, vols: Any) -> "Curve":
        """Make a curve of forward vols from the implied vols of several expiries.

        The integral of the curve's square up to `times[k]` is then vols[k]^2 times[k].

        >>> Curve.from_implied_vols([1, 2], [0.3, 0.25]).values.round(4).tolist()
        [0.3, 0.1871]
        """
        return QuotedCurve(times, vols, "vols")  # type: ignore[call-arg]

    @staticmethod
    def _of_each_asset(name: str, parts: Sequence[Any]) -> Any:
        """Merge each asset's curve or number into one curve, on the union of their times."""
        for each in parts:
            if isinstance(each, TermStructure) and not isinstance(each, Curve):
                return each._of_each_asset(name, parts)  # type: ignore[attr-defined]
        blank = 0.0 if name == "dividend" else None
        own = [read_numbers(name, blank if each is None else each) for each in parts]
        pillars = [listed_dates(each.times) for each in own if isinstance(each, Curve)]
        if any(map(shape_at_a_time, own)) or is_traced(pillars):
            remedy = "list a number or a Curve for each asset, with times that are not traced"
            raise bad_argument(name, parts, f"{remedy}; or give one Curve with a column for each")
        times = np.unique(np.concatenate(pillars))

        def column(each: Any) -> Any:
            if not isinstance(each, Curve):
                return each * np.ones(len(times))
            return each.values[np.searchsorted(listed_dates(each.times)[:-1], times)]

        return Curve(times, array_module(own).stack(list(map(column, own)), axis=1))  # type: ignore[arg-type]

    @property
    def given(self) -> Any:
        """The numbers that it was made from."""
        return getattr(self, self._given)

    @property
    def shape_at_a_time(self) -> tuple[int, ...]:
        return np.shape(self.given)[1:]

    def _normalize(self) -> None:
        self._set(times=as_pillars("times", self.times, _INCREASING))
        if np.shape(self.given)[:1] != (count := len(listed_dates(self.times)),):
            raise bad_argument(self._name, self.given, f"give {count}, one for each time")
        if passed := count_passed("times", self.times):
            self._set(times=self.times[passed:], **{self._given: self.given[passed:]})  # type: ignore[index]

    def rules(self) -> Iterator[Rule]:
        times = listed_dates(self.times)
        in_order = (times[0] > 0) & (times[1:] > times[:-1]).all()
        yield Rule("times", self.times, in_order, _INCREASING)
        yield finite(self._name, self.given)

    def as_data(self) -> Self:
        size = padded_size(len(self.given))
        times, given = (padded_with_last(x, size) for x in (listed_dates(self.times), self.given))
        return self._with(times=Leaf(times), **{self._given: given})

    def pulled_back(self, gradient: Any) -> Self:
        return self._with(**{self._given: gradient.given[: len(self.given)]})

    @property
    def _name(self) -> str:
        return self._given


class QuotedCurve(Curve):
    """A curve whose leaf holds the market's quotes, so that sensitivities are to the quotes."""

    quotes: Array = number()
    kind: str = static()

    _given: ClassVar[str] = "quotes"
    values: ClassVar[Any] = property(lambda self: self._forwards())  # type: ignore[misc]

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.kind != "rates":
            yield positive(self.kind, self.quotes)
        if self.kind == "vols":
            remedy = "vol^2 times the time must not fall from one time to the next"
            yield Rule(self.kind, self.quotes, self._slopes() >= 0, remedy)

    @property
    def _name(self) -> str:
        return self.kind

    def _arguments(self) -> dict[str, Any]:
        return {"times": self.times, self.kind: self.quotes}

    def _forwards(self) -> Any:
        return self._slopes() ** (0.5 if self.kind == "vols" else 1)

    def _slopes(self) -> Any:
        """Return the forward rate, or for vols the forward variance, in each bucket."""
        xp, quotes = array_module(self), self.quotes
        times = listed_dates(self.times).reshape(-1, *[1] * (quotes.ndim - 1))
        if self.kind == "factors":
            totals = -xp.log(quotes)
        else:
            totals = times * quotes ** (2 if self.kind == "vols" else 1)
        rises, widths = (xp.diff(each, axis=0, prepend=0.0) for each in (totals, times))
        real = xp.minimum(np.arange(len(times)), (widths > 0).sum() - 1)  # Padding has no width.
        return rises[real] / widths[real]


def padded_size(count: int) -> int:
    return rounded_up(max(count, 16))


def values_of(parameter: Any) -> Any:
    """Return the instantaneous values of a parameter that may be a curve."""
    return parameter.values if isinstance(parameter, Curve) else parameter


def given_of(parameter: Any) -> Any:
    """Return the numbers that a parameter was made from: for a curve, its values or quotes."""
    return parameter.given if isinstance(parameter, Curve) else parameter


def changes_of(parameter: Any) -> Any:
    """Return the dates on which a number or a curve may change."""
    return listed_dates(parameter.times)[:-1] if isinstance(parameter, Curve) else np.zeros(0)


def step_means(parameter: Any, times: Array) -> Array:
    """Return the mean of a number or a curve over each step, of shape (steps, ...)."""
    if not isinstance(parameter, Curve):
        return jnp.broadcast_to(parameter, (len(times) - 1, *np.shape(parameter)))
    totals = integrals(parameter, times)
    return safe_divide(totals, along_leading(jnp.diff(times), totals))


def shape_at_a_time(parameter: Any) -> tuple[int, ...]:
    if isinstance(parameter, TermStructure):
        return parameter.shape_at_a_time
    return np.shape(parameter)


def mapped(function: Any, parameter: Any) -> Any:
    """Apply `function` to a parameter's values, which for a curve have a leading axis of time."""
    if isinstance(parameter, Curve):
        return _PLAIN._with(times=parameter.times, values=function(parameter.values))
    return function(parameter)


def integral_to(parameter: Any, times: Any) -> Any:
    """Integrate a number or a curve from `times[0]` to each time, giving shape (times, ...)."""
    if not isinstance(parameter, Curve):
        return (times - times[0]).reshape((-1,) + (1,) * np.ndim(parameter)) * parameter
    t, xp, pillars = times[:, None], array_module(parameter, times), listed_dates(parameter.times)
    ends = xp.where(pillars < pillars[-1], pillars, _NEVER)[None]
    # A time on a knot belongs to the bucket that ends there, which settles its derivative.
    if len(pillars) > FEW_PILLARS:
        return _integral_by_search(ends[0], xp.asarray(parameter.values), times, xp)
    reached = xp.diff(xp.where(t <= ends, t, ends), axis=1, prepend=times[0])
    if xp is np:
        return np.tensordot(reached, parameter.values, axes=1)
    return contract_leading(reached, jnp.asarray(parameter.values))


def _integral_by_search(ends: Any, values: Any, times: Any, xp: Any) -> Any:
    """Integrate in linear memory: add the whole buckets before each time and part of its own."""
    starts, column = xp.append(0.0, ends[:-1]), (-1,) + (1,) * (values.ndim - 1)
    areas = xp.where(ends < _NEVER, ends - starts, 0.0).reshape(column) * values
    before = np.cumsum(areas, axis=0) - areas if xp is np else from_zero(areas)
    bucket = xp.searchsorted(ends, times)
    totals = before[bucket] + (times - starts[bucket]).reshape(column) * values[bucket]
    return totals - totals[:1]


def integrals(parameter: Any, times: Array) -> Array:
    """Integrate a number or a curve over each step of `times`, giving shape (steps, ...)."""
    return jnp.diff(integral_to(parameter, times), axis=0)


_PLAIN = Curve((1.0,), np.zeros(1))  # type: ignore[arg-type]

"""Piecewise-constant term structures, accepted wherever a rate, dividend or vol is."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._checks import Rule, array_module, bad_argument, finite, is_traced, refuse_dates
from jaxqmc._grid import rounded_up
from jaxqmc._numerics import contract_leading
from jaxqmc._pytree import Leaf, Module, number, static
from jaxqmc._schedule import listed_dates

_INCREASING = "use a sequence of increasing year fractions above 0"
_LEAST_BUCKETS = 16
_NEVER = 1e30


class Curve(Module):
    """An instantaneous rate, yield or volatility: `values[k]` holds until `times[k]`.

    The last value holds for ever. A sensitivity to a curve has one bucket for each value.

    Attributes:
        times: Increasing year fractions, shape (buckets,).
        values: Shape (buckets,), or (buckets, assets).

    >>> round(float(integrals(Curve([1.0, 2.0], [0.02, 0.04]), jnp.array([0.0, 1.5]))[0]), 6)
    0.04
    """

    times: tuple[float, ...] | Leaf = static()
    values: Array = number()

    def _normalize(self) -> None:
        refuse_dates("times", self.times)
        times = self.times.value if isinstance(self.times, Leaf) else self.times
        times = array_module(times).asarray(times)
        if times.ndim != 1 or len(times) == 0 or times.dtype.kind not in "iuf":
            raise bad_argument("times", self.times, _INCREASING)
        times = times.astype(float)
        self._set(times=Leaf(times) if is_traced(times) else tuple(times.tolist()))
        if np.shape(self.values)[:1] != times.shape:
            raise bad_argument("values", self.values, f"give {len(times)}, one for each time")

    def rules(self) -> Iterator[Rule]:
        times = listed_dates(self.times)
        yield Rule(
            "times", self.times, (times[0] > 0) & (times[1:] > times[:-1]).all(), _INCREASING
        )
        yield finite("values", self.values)

    def as_data(self) -> "Curve":
        """The same curve, padded with buckets that never start, and with its pillars as a leaf."""
        count = len(self.values)
        size, times = rounded_up(max(count, _LEAST_BUCKETS)), listed_dates(self.times)
        ends = array_module(times).concatenate([times[:-1], np.full(size - count + 1, _NEVER)])
        return self._with(times=Leaf(ends), values=self.values[np.minimum(range(size), count - 1)])

    def pulled_back(self, gradient: "Curve") -> "Curve":
        """Derivatives in the numbers of `as_data()`, as those in its own."""
        return gradient._with(values=gradient.values[: len(self.values)])._with_statics_of(self)


def values_of(parameter: Any) -> Any:
    """The numbers in a parameter that may be a curve."""
    return parameter.values if isinstance(parameter, Curve) else parameter


def shape_at_a_time(parameter: Any) -> tuple[int, ...]:
    return np.shape(parameter.values)[1:] if isinstance(parameter, Curve) else np.shape(parameter)


def mapped(function: Any, parameter: Any) -> Any:
    """The parameter with `function` applied to its numbers, which may have a leading axis."""
    if isinstance(parameter, Curve):
        return parameter._with(values=function(parameter.values))
    return function(parameter)


def integral_to(parameter: Any, times: Any) -> Any:
    """The integral of a number or a curve from `times[0]` to each time, shape (times, ...)."""
    if not isinstance(parameter, Curve):
        return (times - times[0]).reshape((-1,) + (1,) * np.ndim(parameter)) * parameter
    t, xp = times[:, None], array_module(parameter, times)
    ends = xp.append(listed_dates(parameter.times)[:-1], _NEVER)[None]
    # A time on a knot belongs to the bucket that ends there, which settles its derivative.
    reached = xp.diff(xp.where(t <= ends, t, ends), axis=1, prepend=times[0])
    if xp is np:
        return np.tensordot(reached, parameter.values, axes=1)
    return contract_leading(reached, jnp.asarray(parameter.values))


def integrals(parameter: Any, times: Array) -> Array:
    """The integral over each step of `times`, shape (steps, ...)."""
    return jnp.diff(integral_to(parameter, times), axis=0)

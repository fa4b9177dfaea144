"""Piecewise-constant term structures, accepted wherever a rate, dividend or vol is."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._checks import Rule, array_module, bad_argument, finite, is_traced, refuse_dates
from jaxqmc._numerics import contract_leading
from jaxqmc._pytree import Module, number, static


class Curve(Module):
    """An instantaneous rate, yield or volatility: `values[k]` holds until `times[k]`.

    The last value holds for ever. A sensitivity to a curve has one bucket for each value.

    Attributes:
        times: Increasing year fractions, shape (buckets,).
        values: Shape (buckets,), or (buckets, assets).

    >>> round(float(integrals(Curve([1.0, 2.0], [0.02, 0.04]), jnp.array([0.0, 1.5]))[0]), 6)
    0.04
    """

    times: tuple[float, ...] = static()
    values: Array = number()

    def _normalize(self) -> None:
        refuse_dates("times", self.times)
        remedy = "use a list or NumPy array of increasing year fractions above 0"
        if is_traced(self.times) or np.ndim(self.times) != 1 or len(self.times) == 0:
            raise bad_argument("times", self.times, remedy)
        if not np.all(np.diff(self.times, prepend=0) > 0):
            raise bad_argument("times", self.times, remedy)
        self._set(times=tuple(np.asarray(self.times, float).tolist()))
        if np.shape(self.values)[:1] != (len(self.times),):
            raise bad_argument("values", self.values, f"give {len(self.times)}, one for each time")

    def rules(self) -> Iterator[Rule]:
        yield finite("values", self.values)


def values_of(parameter: Any) -> Any:
    """The numbers in a parameter that may be a curve."""
    return parameter.values if isinstance(parameter, Curve) else parameter


def shape_at_a_time(parameter: Any) -> tuple[int, ...]:
    return np.shape(parameter.values)[1:] if isinstance(parameter, Curve) else np.shape(parameter)


def mapped(function: Any, parameter: Any) -> Any:
    """`function` of the parameter's value at each time."""
    xp = array_module(parameter)
    if not isinstance(parameter, Curve):
        return function(xp.asarray(parameter))
    return parameter._with(
        values=xp.stack([function(value) for value in xp.asarray(parameter.values)])
    )


def integral_to(parameter: Any, times: Any) -> Any:
    """The integral of a number or a curve from 0 to each of `times`, shape (times, ...)."""
    if not isinstance(parameter, Curve):
        return times.reshape((-1,) + (1,) * np.ndim(parameter)) * parameter
    starts = np.array([0.0, *parameter.times[:-1]])
    ends = np.array([*parameter.times[:-1], np.inf])
    # A time on a knot belongs to the bucket that ends there, which settles its derivative.
    t, xp = times[:, None], array_module(parameter, times)
    reached = xp.where(t > starts, xp.where(t <= ends, t, ends) - starts, 0.0)
    if xp is np:
        return np.tensordot(reached, parameter.values, axes=1)
    return contract_leading(reached, jnp.asarray(parameter.values))


def integrals(parameter: Any, times: Array) -> Array:
    """The integral over each step of `times`, shape (steps, ...)."""
    return jnp.diff(integral_to(parameter, times), axis=0)

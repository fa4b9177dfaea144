"""The six numbers that every formula starts with, checked and broadcast."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import (
    Rule,
    as_option,
    bad_argument,
    enforce,
    finite,
    non_negative,
    positive,
)
from jaxqmc._core.inputs import aligned, read_numbers, warn_of_odd_units
from jaxqmc._math.numerics import safe_sqrt

_SIGNS = {"call": 1, "put": -1}
_LEADING = ("price", "spot", "strike")  # As the formulas list them.
_OPTIONAL = ("dividend", "rebate")


def _correlation(name: str, value: Any) -> Rule:
    return Rule(name, value, abs(value) <= 1, "use a number from -1 to 1")


_RULES = {
    "spot": positive,
    "maturity": non_negative,
    "vol": non_negative,
    "level": positive,
    "extremum": positive,
    **dict.fromkeys(("v0", "kappa", "theta", "xi"), non_negative),
    "rho": _correlation,
}


class Market(NamedTuple):
    spot: Array
    maturity: Array
    rate: Array
    vol: Array
    dividend: Array
    valid: Array  # 1 or NaN: as a factor it spoils derivatives too

    @property
    def carry(self) -> Array:
        return (self.rate - self.dividend) * self.maturity

    @property
    def forward(self) -> Array:
        return self.spot * jnp.exp(self.carry)

    @property
    def discount(self) -> Array:
        return self.valid * jnp.exp(-self.rate * self.maturity)

    @property
    def spread(self) -> Array:
        return self.spread_over(self.maturity)

    def spread_over(self, time: Array) -> Array:
        """sigma sqrt(time), kept just above 0 so that each formula finds its own limit."""
        spread = self.vol * safe_sqrt(time)
        least = jnp.finfo(spread.dtype).eps / 4
        return spread + jax.lax.stop_gradient(jnp.maximum(least - spread, 0))


def sign_of(kind: str) -> int:
    return _SIGNS[as_option("kind", kind, _SIGNS)]


def columns(**given: Any) -> dict[str, Any]:
    """The arguments as numbers, with Series that have the same labels in the first one's order."""
    return {
        name: read_numbers(name, 0.0 if value is None and name in _OPTIONAL else value)
        for name, value in aligned(given, dated=())[0].items()
    }


def checked(*market: Any, **terms: Any) -> tuple[Market, dict[str, Array]]:
    """The market and the contract's numbers, as float arrays of one shape."""
    given = dict(zip(Market._fields, market, strict=False), **terms)
    read = columns(**{name: given[name] for name in (*_LEADING, *given) if name in given})
    rules = [_RULES.get(name, finite)(name, read[name]) for name in given]
    shapes = {rule.name: np.shape(rule.value) for rule in rules}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise bad_argument("shapes", shapes, "use shapes that broadcast together") from None
    valid = nan_unless(rules)
    warn_of_odd_units("closed_form", read)
    arrays = jnp.broadcast_arrays(*(jnp.asarray(rule.value, float) for rule in rules))
    spot, maturity, rate, vol, dividend, *rest = arrays
    return Market(spot, maturity, rate, vol, dividend, valid), dict(zip(terms, rest, strict=True))


def nan_unless(rules: Sequence[Rule]) -> Array:
    enforce(rules)
    holds = functools.reduce(lambda a, b: a & b, (rule.holds for rule in rules))
    return jnp.where(holds, 1.0, jnp.nan)

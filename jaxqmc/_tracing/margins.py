"""The numbers at whose zeros a function switches, and the conditions that are made of them."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import largest
from jaxqmc._tracing.forms import Form
from jaxqmc._tracing.regularity import Regularity

BARELY = 1e-30
"""The size of a jump's margin where it would be 0, so that its sign still tells the side."""
_OPPOSITES = {"or": "and", "and": "or", None: None}


class Switch(NamedTuple):
    """What a trace shows of a margin.

    Attributes:
        form: That of its entries.
        extreme: 1 if it is the highest of several entries, -1 if the lowest, and 0 if it has one.
        holds_at_zero: As `>=` does.
    """

    form: Form
    extreme: int = 0
    holds_at_zero: Any = False

    @property
    def is_affine(self) -> bool:
        return self.form.is_affine and not self.extreme

    def holds(self, margin: Array) -> Array:
        return (margin > 0) | (self.holds_at_zero & (margin == 0))


class Margin(NamedTuple):
    """An array of margins of one kind, with their entries along a last axis."""

    entries: Array
    switch: Switch

    @staticmethod
    def of(value: Any, form: Form, holds_at_zero: bool = False) -> "Margin":
        return Margin(jnp.asarray(value)[..., None], Switch(form, 0, holds_at_zero))

    @property
    def value(self) -> Array:
        sign = self.switch.extreme
        return sign * largest(sign * self.entries) if sign else self.entries[..., 0]

    def negated(self) -> "Margin":
        form, extreme, holds_at_zero = self.switch
        return Margin(-self.entries, Switch(form, -extreme, not holds_at_zero))

    def reduced(self, sign: int, axes: Sequence[int]) -> "Margin":
        """To the highest along these axes for a `sign` of 1, and to the lowest for -1."""
        entries, switch = self
        if switch.extreme == -sign:
            entries, switch = Margin.of(self.value, switch.form.curved(), switch.holds_at_zero)
        count = len(axes) + 1
        moved = jnp.moveaxis(entries, (*axes, -1), tuple(range(-count, 0)))
        entries = moved.reshape(*moved.shape[:-count], -1)
        return Margin(entries, switch._replace(extreme=sign * (entries.shape[-1] > 1)))


@dataclasses.dataclass
class Test:
    """Whether a margin is positive. One without a margin is settled, as a mask of dates is."""

    holds: Array
    margin: Margin | None = None
    is_fixed: bool = False

    def negated(self) -> "Test":
        return Test(~self.holds, self.margin and self.margin.negated(), self.is_fixed)


class Condition(NamedTuple):
    """Tests under one "and" or "or". They become jumps only when used, so that some can merge."""

    join: str | None
    tests: tuple[Test, ...]

    def negated(self) -> "Condition":
        return Condition(_OPPOSITES[self.join], tuple(each.negated() for each in self.tests))

    def any(self, shape: tuple[int, ...], axes: Sequence[int]) -> "Condition | None":
        """Each test merged along the axes. An "and" allows that only for one test and its masks."""
        tests = self.tests
        if self.join == "and":
            margins = [test.margin for test in tests if test.margin]
            if len(margins) != 1:
                return None
            (entries, switch), masks = margins[0], [test for test in tests if not test.margin]
            if not all(each.is_fixed for each in masks):
                switch = switch._replace(form=switch.form.at_most(Regularity.JUMPS))
            masked = Margin(jnp.where(_all(masks)[..., None], entries, -jnp.inf), switch)
            tests = (Test(_all(tests), masked),)

        def merged(test: Test) -> Test:
            holds = jnp.broadcast_to(test.holds, shape).any(axis=tuple(axes))
            if test.margin is None or not math.prod(shape):
                return Test(holds)
            entries, switch = test.margin
            entries = jnp.broadcast_to(entries, (*shape, entries.shape[-1]))
            return Test(holds, Margin(entries, switch).reduced(1, axes))

        return Condition("or" if len(tests) > 1 else None, tuple(map(merged, tests)))


class Ledger:
    """The margins met so far, in order; and the `sides` that are imposed on them, if any."""

    def __init__(self, sides: Array | None) -> None:
        self._sides, self.count = sides, 0
        self.margins: list[Margin] = []
        self._outcomes: list[Array | None] = []

    def next_sides(self, shape: tuple[int, ...]) -> Array | None:
        if self._sides is None:
            return None
        return self._sides[self.count : self.count + math.prod(shape)].reshape(shape)

    def add(self, margin: Margin, holds: Array | None = None) -> Array | None:
        """Record a margin, and the outcome of its comparison if it has one; give its sides."""
        shape = margin.entries.shape[:-1]
        sides = self.next_sides(shape)
        if math.prod(shape):  # An empty one would only keep alive the loop that it came from.
            self.margins.append(margin)
            # Under flags the trace is to hold no comparison, and no root is looked for.
            self._outcomes.append(None if sides is not None and sides.dtype == bool else holds)
        self.count += math.prod(shape)
        return sides

    def values(self) -> Array:
        pairs = zip(self.margins, self._outcomes, strict=True)
        flat = [jnp.ravel(_signed(each.value.astype(float), holds)) for each, holds in pairs]
        return jnp.concatenate(flat) if flat else jnp.zeros(0)

    def entries(self) -> list[Array]:
        """In blocks of the shape (margins, entries)."""
        return [x.reshape(math.prod(x.shape[:-1]), x.shape[-1]) for x, _ in self.margins]

    def switches(self) -> tuple[Switch, ...]:
        return sum(((each,) * math.prod(x.shape[:-1]) for x, each in self.margins), ())


def _signed(margin: Array, holds: Array | None) -> Array:
    """The margin, made positive exactly where its comparison holds.

    That of a capped value and its cap is 0 over a whole region, or only rounding.
    """
    if holds is None:
        return margin
    zero = margin - jax.lax.stop_gradient(margin)
    agrees = jnp.where(holds, margin > 0, ~(margin >= 0))
    return jnp.where(agrees, margin, zero + jnp.where(holds, BARELY, -BARELY))


def _all(tests: Sequence[Test]) -> Array:
    return functools.reduce(jnp.logical_and, (each.holds for each in tests))

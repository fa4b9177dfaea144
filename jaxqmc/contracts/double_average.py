"""The option that exchanges one average for another."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.pytree import static
from jaxqmc._math.numerics import dot
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import Schedule
from jaxqmc.contracts.base import Option


class DoubleAverage(Option):
    """An option on the difference between two arithmetic averages, A and B.

    A call pays max(A - B - strike, 0) at maturity.

    Attributes:
        fixings: The dates of A, as a count or a list of times in years.
        strike_fixings: The dates of B, which are usually the earlier ones.

    >>> DoubleAverage(0, 1.0, fixings=[0.75, 1.0], strike_fixings=[0.25, 0.5], kind="put").sign
    -1
    """

    fixings: Schedule = static()
    strike_fixings: Schedule = static()

    schedule_fields: ClassVar[tuple[str, ...]] = ("fixings", "strike_fixings")

    def _normalize(self) -> None:
        super()._normalize()
        self._book_dates()
        for name in self.schedule_fields:
            if getattr(self, name) == "continuous":
                raise bad_argument(name, "continuous", "use a count or a list of dates")

    @property
    def crosses_once(self) -> bool:
        return False

    def payoff(self, path: Path, extra: Array) -> Array:
        difference = dot(self._weights(path.timeline), self.asset.of(path.prices))
        return path.discount * jnp.maximum(self.sign * (difference - self.strike), 0)

    def _weights(self, timeline: Timeline) -> Any:
        def average(schedule: Schedule) -> Any:
            return timeline.spread(schedule, timeline.placement(schedule).equal)

        return average(self.fixings) - average(self.strike_fixings)

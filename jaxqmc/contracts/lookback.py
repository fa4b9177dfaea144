"""Options on the highest or lowest price."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, finite
from jaxqmc._core.pytree import number, static
from jaxqmc._math.numerics import at_least, gauss_legendre, largest, safe_sqrt
from jaxqmc._timeline.path import Path
from jaxqmc._timeline.schedule import Schedule
from jaxqmc._tracing.regularity import Regularity, taken_as
from jaxqmc.contracts.base import Needs, Option, check_scalars
from jaxqmc.contracts.extremes import (
    chance_below,
    maximum_gradient,
    sampled_maximum,
)


class Lookback(Option):
    """An option on the highest or the lowest price.

    A call pays max(highest - strike, 0), and a put max(strike - lowest, 0). With `strike=None` the
    strike floats: a call pays S_T - lowest, and a put highest - S_T.

    Attributes:
        monitoring: A count of equally spaced dates, a list of times in years, or "continuous".
            Today's spot counts only if 0 is listed, or the monitoring is continuous.
        extremum: For a trade that has begun, the highest or the lowest price so far, whichever the
            payoff uses.

    >>> Lookback(None, 1.0, "continuous", extremum=95).side
    -1
    """

    monitoring: Schedule = static(default="continuous")
    extremum: Any = number(default=None)

    strike_can_float: ClassVar[bool] = True
    schedule_fields: ClassVar[tuple[str, ...]] = ("monitoring",)

    def _normalize(self) -> None:
        super()._normalize()
        self._book_dates()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.extremum is not None:
            yield finite("extremum", self.extremum)

    def check_shapes(self, assets: int) -> None:
        super().check_shapes(assets)
        check_scalars(self, "extremum")

    @property
    def side(self) -> Any:
        """1 if the payoff uses the highest price, and -1 if the lowest."""
        return -self.sign if self.strike is None else self.sign

    @property
    def needs(self) -> Needs:
        return Needs(bridges=int(self.monitoring == "continuous"))

    def extra_normals(self, steps: int) -> int:
        return self.needs.bridges * steps

    # The methods below work on side * price, so that the extreme is always the highest.

    def payoff(self, path: Path, extra: Array) -> Array:
        return self._paid(path, self._highest(path, extra))

    def features(self, path: Path, extra: Array) -> list[Array]:
        return [self._highest(path, extra) - self._strike(path)]

    def feature_gradients(self, forwards: Path) -> Array | None:
        if self.underlying is not None:
            return None
        floor = (
            0.0
            if self._floor is None
            else self.side * forwards.log_price_of(self.side * self._floor)
        )
        slopes = maximum_gradient(forwards, self.side, jnp.asarray(floor))
        return (slopes - (self._strike(forwards) if self.strike is None else 0))[None, :, None]

    def expected_payoff(self, path: Path) -> Array:
        """Return a continuous lookback's payoff, averaged over the bridges between the nodes."""
        fine = path.finest
        log_prices = self.side * fine.log_prices[:, 0]
        reached = self._at_least_floor(self._price(fine, largest(log_prices)))
        start = self.side * fine.log_price_of(self.side * reached)
        deviation = safe_sqrt(largest(fine.variances))
        span = deviation * (4 if fine.spot is None else 4 + deviation)
        nodes, weights = gauss_legendre(20)
        heights = start + span * nodes
        room = heights - log_prices[:, None]
        exceeds = 1 - chance_below(room[:-1], room[1:], fine.variances[:, None]).prod(axis=0)
        growth = 1.0 if fine.spot is None else fine.price_at(self.side * heights)
        gain = span * jnp.sum(weights * growth * exceeds)
        return path.discount * (reached + gain - self._strike(path))

    @property
    def _floor(self) -> Any:
        """The larger of side * strike and side * extremum, which the path has to beat; or None."""
        known = [self.side * each for each in (self.strike, self.extremum) if each is not None]
        return jnp.max(jnp.array(known)) if known else None

    def _at_least_floor(self, price: Array) -> Array:
        # At a tie the floor wins: a running extremum that equals the spot does not move with it.
        return price if self._floor is None else at_least(price, self._floor)

    def _strike(self, path: Path) -> Array:
        final = self.asset.of(path.price_at(path.log_prices[-1]))
        return self.side * (final if self.strike is None else self.strike)

    def _paid(self, path: Path, highest: Array) -> Array:
        gain = self._at_least_floor(highest) - self._strike(path)
        if self.strike is None:  # The last price need not be among those that are watched.
            gain = gain + at_least(-gain, 0.0)
        return path.discount * gain

    def _price(self, path: Path, level: Array) -> Array:
        return self.side * path.price_at(self.side * level[None])[0]

    def _highest(self, path: Path, extra: Array) -> Array:
        """Return the maximum of side * price, sampled between the nodes if it is continuous."""
        if not self.needs.bridges:
            watched = path.timeline.placement(self.monitoring).watched
            seen = jnp.where(watched, self.side * self.asset.of(path.prices), -jnp.inf)
            return largest(seen, self.underlying is None and path.spot is not None)
        fine = path.finest
        log_prices = self.side * fine.log_prices[:, 0]
        bridges = log_prices[:-1], log_prices[1:], fine.variances, extra[: len(log_prices) - 1]
        return self._price(fine, largest(taken_as(Regularity.SMOOTH, sampled_maximum, *bridges)))

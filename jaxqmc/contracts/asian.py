"""Options on an average price."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, array_module, as_option, bad_argument, finite, positive
from jaxqmc._core.pytree import number, static
from jaxqmc._math.numerics import dot, rows_at, safe_divide, safe_sqrt
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import Schedule, date_count
from jaxqmc._tracing.regularity import Regularity, taken_as
from jaxqmc.contracts.base import Contract, Needs, Option


class _Past(NamedTuple):
    """The weighted sum of the past fixings, and the share of equal weights still to come."""

    total: Any
    share_to_come: Any


class Asian(Option):
    """An option on the average A of the prices on the fixing dates.

    A call pays max(A - strike, 0) at maturity. With `strike=None` the strike floats, and a call
    pays max(S_T - A, 0).

    Attributes:
        strike: The strike, or None.
        maturity: The time of the payment, in years.
        fixings: The dates that are still to be averaged. Give a count of equally spaced dates, a
            list of times in years, or "continuous".
        average: "arithmetic" or "geometric".
        weights: One weight for each past fixing, and then for each future one. They are not
            normalised. By default they are equal, and sum to 1.
        past_fixings: The underlying's prices on the fixing dates that have passed.
        kind: "call" or "put".
        underlying: For several assets, `Basket(weights)`, `BestOf()` or `WorstOf()`.

    >>> Asian(100, 1.0, fixings=[0.5, 0.75], past_fixings=[98, 104]).fixings
    (0.5, 0.75)
    """

    fixings: Schedule = static()
    average: str = static(default="arithmetic")
    weights: Any = number(default=None)
    past_fixings: Any = number(default=())

    strike_can_float: ClassVar[bool] = True
    schedule_fields: ClassVar[tuple[str, ...]] = ("fixings",)

    def _normalize(self) -> None:
        super()._normalize()
        self._set(average=as_option("average", self.average, ("arithmetic", "geometric")))
        if np.ndim(self.past_fixings) == 0:
            raise bad_argument("past_fixings", self.past_fixings, "use a sequence of prices")
        past = self.past_fixings.shape[-1]
        self._book_dates(least=0 if past else 1)
        self._set(past_fixings=self.past_fixings if past else ())  # An empty leaf would trip vmap.
        fixings, count = self.fixings, past + date_count(self.fixings)
        if fixings == "continuous" and (past or self.weights is not None):
            raise bad_argument("fixings", fixings, "weights and past_fixings need discrete dates")
        if self.weights is not None and np.shape(self.weights)[-1:] != (count,):
            remedy = f"give {count}: one for each fixing, the past ones first"
            raise bad_argument("weights", self.weights, remedy)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if len(self.past_fixings):
            yield (positive if self._is_geometric else finite)("past_fixings", self.past_fixings)
        if self.weights is not None:
            yield finite("weights", self.weights)

    def check_shapes(self, assets: int) -> None:
        super().check_shapes(assets)
        for name in ("weights", "past_fixings"):
            if np.ndim(getattr(self, name)) > 1:
                raise bad_argument(name, getattr(self, name), "use jax.vmap to price many")

    def as_data(self, slots: Iterator[Schedule]) -> Contract:
        data, past = super().as_data(slots), len(self.past_fixings)
        weights, values = self._past_terms()
        summary = _Past((weights * values).sum(), np.float64(1 - past / self._count))
        if self.weights is None:
            return data._with(past_fixings=summary)
        padding = date_count(data.schedules()[0]) - date_count(self.fixings)
        future = array_module(self.weights).pad(self.weights[past:], (0, padding))
        return data._with(past_fixings=summary, weights=future)

    def pulled_back(self, gradient: Any) -> Contract:
        (weights, values), slope = self._past_terms(), gradient.past_fixings.total
        found: dict[str, Any] = {"past_fixings": ()}
        if len(weights):
            found["past_fixings"] = (
                slope * weights / (self.past_fixings if self._is_geometric else 1)
            )
        if self.weights is not None:
            parts = [slope * values, gradient.weights[: date_count(self.fixings)]]
            found["weights"] = array_module(parts).concatenate(parts)
        return super().pulled_back(gradient._with(**found))

    @property
    def needs(self) -> Needs:
        return Needs(
            averages_continuously=self.fixings == "continuous",
            thins_well=self.weights is None,
            averages_logs=self._is_geometric,
        )

    def extra_normals(self, steps: int) -> int:
        return int(self.fixings == "continuous")

    @property
    def crosses_once(self) -> bool:
        return self.underlying is None and self.weights is None

    def payoff(self, path: Path, extra: Array) -> Array:
        if self.fixings == "continuous" and path.is_gaussian and self._is_plain:
            average = self._average(path.finest) + self._bridges_deviation(path.finest) * extra[0]
        else:
            average = self._average(path)
        if self.strike is None:
            gain = self.asset.of(path.price_at(path.log_prices[-1])) - average
        else:
            gain = average - self.strike
        return path.discount * jnp.maximum(self.sign * gain, 0)

    @property
    def _is_geometric(self) -> bool:
        return self.average == "geometric"

    @property
    def _is_plain(self) -> bool:
        return self.underlying is None and not self._is_geometric

    @property
    def _count(self) -> int:
        return max(len(self.past_fixings) + date_count(self.fixings), 1)

    def _past_terms(self) -> tuple[Any, Any]:
        """Return the past fixings' weights, and the prices or log prices that they multiply."""
        xp, past = array_module(self.past_fixings), len(self.past_fixings)
        weights = np.full(past, 1 / self._count) if self.weights is None else self.weights[:past]
        prices = xp.asarray(self.past_fixings, dtype=float)
        return weights, xp.log(prices) if self._is_geometric else prices

    def _average(self, path: Path) -> Array:
        nodes, future, known = self._weights(path.timeline)
        log_prices = rows_at(path.log_prices, nodes)
        if self._is_geometric and path.spot is not None and self.underlying is None:
            rest = jnp.exp(known + (future.sum() - 1) * jnp.log(path.spot[0]))
            return rest * path.price_at(dot(future, log_prices)[None])[0]
        prices = self.asset.of(path.price_at(log_prices))
        if not self._is_geometric:
            return dot(future, prices) + known
        return jnp.exp(dot(future, taken_as(Regularity.SMOOTH, _logs, prices)) + known)

    @staticmethod
    def _bridges_deviation(path: Path) -> Array:
        """Return the standard deviation of the part of the average that the trapezoid rule misses.

        That part is Gaussian. With it, a coarse path that is interpolated to the fine nodes keeps
        its own level's law.
        """
        return safe_sqrt(dot(path.timeline.grid.shares**2 / 12, path.variances))

    def _weights(self, timeline: Timeline) -> tuple[Array | None, Array, Array]:
        """Return the averaged nodes (None for all), their weights, and the past fixings' sum."""
        nodes, (known, share) = timeline.nodes_for(self.fixings), self.past_fixings
        if self.fixings == "continuous":
            halves = safe_divide(timeline.durations, timeline.times[-1], timeline.grid.shares) / 2
            gone = safe_divide(timeline.times[:1], timeline.times[-1])  # At today's price.
            return nodes, jnp.pad(halves, (0, 1)) + jnp.concatenate([gone, halves]), known
        equal = share * timeline.placement(self.fixings).equal
        weights = equal if self.weights is None else self.weights
        return nodes, timeline.spread(self.fixings, weights) if nodes is None else weights, known


def _logs(prices: Array) -> Array:
    """Return the log prices, with -1e30 for a price of 0, which makes the geometric average 0."""
    return jnp.where(prices <= 0, -1e30, jnp.log(jnp.where(prices <= 0, 1.0, prices)))

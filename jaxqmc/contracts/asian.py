"""Options on an average price."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._checks import Rule, as_option, bad_argument, finite, positive
from jaxqmc._grid import Schedule, as_schedule, horizon_of
from jaxqmc._numerics import dot, rows_at, safe_divide, safe_sqrt
from jaxqmc._path import Path, Timeline
from jaxqmc._pytree import number, static
from jaxqmc.contracts.base import Option, Terms


class Asian(Option):
    """A call pays max(A - strike, 0) on the average A; with `strike=None`, max(S_T - A, 0).

    Attributes:
        fixings: The dates still to be averaged: a count, year fractions, or "continuous".
        average: "arithmetic" or "geometric".
        weights: One for each past fixing and then each future one, used as they are. By default
            they are equal, and sum to 1.
        past_fixings: The underlying's prices on the fixing dates that have passed.

    >>> Asian(100, 1.0, fixings=[0.5, 0.75], past_fixings=[98, 104]).fixings
    (0.5, 0.75)
    """

    fixings: Schedule = static()
    average: str = static(default="arithmetic")
    weights: Any = number(default=None)
    past_fixings: Any = number(default=())
    _horizon: float = static(init=False, repr=False, default=1.0)

    strike_can_float: ClassVar[bool] = True

    def _normalize(self) -> None:
        super()._normalize()
        self._set(average=as_option("average", self.average, ("arithmetic", "geometric")))
        if np.ndim(self.past_fixings) == 0:
            raise bad_argument("past_fixings", self.past_fixings, "use a sequence of prices")
        past = self.past_fixings.shape[-1]
        fixings = as_schedule("fixings", self.fixings, self.maturity, least=0 if past else 1)
        self._set(past_fixings=self.past_fixings if past else ())  # An empty leaf would trip vmap.
        self._set(fixings=fixings, _horizon=horizon_of(self.maturity, fixings))
        if fixings == "continuous" and (past or self.weights is not None):
            raise bad_argument("fixings", fixings, "weights and past_fixings need discrete dates")
        if self.weights is not None and np.shape(self.weights)[-1:] != (past + self._to_come,):
            remedy = f"give {past + self._to_come}: one for each fixing, the past ones first"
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

    def schedules(self) -> tuple[Schedule, ...]:
        return (self.fixings,)

    def grid_horizon(self) -> float:
        return self._horizon

    @property
    def averages_continuously(self) -> bool:
        return self.fixings == "continuous"

    def extra_normals(self, steps: int) -> int:
        return int(self.averages_continuously)

    @property
    def thins_well(self) -> bool:
        return self.weights is None

    @property
    def crosses_once(self) -> bool:
        return self.underlying is None and self.weights is None

    @property
    def is_linear(self) -> bool:
        return self.asset.linear and not self._is_geometric

    @property
    def is_exponential_sum(self) -> bool:
        return self.is_linear or self.underlying is None

    def margins(self, path: Path, extra: Array) -> list[Array]:
        average = self._average(path)
        if self.averages_continuously and path.is_gaussian and self._is_plain:
            average = self._average(path.finest) + self._bridges_deviation(path.finest) * extra[0]
        if self.strike is None:
            return [self.sign * (self.asset.of(path.price_at(path.levels[-1])) - average)]
        return [self.sign * (average - self.strike)]

    def margin_terms(self, path: Path, loading: Array) -> Terms:
        nodes, future, past = self._weights(path.timeline)
        loading = rows_at(loading, nodes)
        if self._is_geometric:
            weights, known = jnp.array([1.0, 0.0]), jnp.zeros(())
            values = jnp.stack([self._average(path), path.prices[-1, 0]])
            slopes = jnp.stack([jnp.sum(future * loading[:, 0]), loading[-1, 0]])
            final = jnp.array([0.0, 1.0])
        else:
            assets = self.coefficients(loading.shape[1])
            weights, known = jnp.outer(future, assets), jnp.sum(past * self._past)
            values, slopes = path.price_at(rows_at(path.levels, nodes)), loading
            final = jnp.zeros_like(weights).at[-1].set(assets)
        if self.strike is None:
            return Terms(self.sign * (final - weights), values, slopes, -self.sign * known)
        return Terms(self.sign * weights, values, slopes, self.sign * (known - self.strike))

    @property
    def _is_geometric(self) -> bool:
        return self.average == "geometric"

    @property
    def _is_plain(self) -> bool:
        return self.underlying is None and not self._is_geometric

    @property
    def _past(self) -> Array:
        return jnp.asarray(self.past_fixings, dtype=float)

    @property
    def _to_come(self) -> int:
        return self.fixings if isinstance(self.fixings, int) else len(self.fixings)

    def _average(self, path: Path) -> Array:
        nodes, future, past = self._weights(path.timeline)
        levels = rows_at(path.levels, nodes)
        prices = self.asset.of(path.price_at(levels))
        if not self._is_geometric:
            return dot(future, prices) + jnp.sum(past * self._past)
        if path.spot is not None and self.underlying is None:
            logs = levels[:, 0] + jnp.log(path.spot)
        else:  # A price of 0 makes the average 0.
            logs = jnp.where(prices <= 0, -1e30, jnp.log(jnp.where(prices <= 0, 1.0, prices)))
        return jnp.exp(dot(future, logs) + jnp.sum(past * jnp.log(self._past)))

    @staticmethod
    def _bridges_deviation(path: Path) -> Array:
        """Of the Gaussian part of the average that the trapezoid rule misses.

        With it, a coarse path that is interpolated to the fine nodes keeps its own level's law.
        """
        shares = np.diff(path.timeline.grid.nominal) / path.timeline.grid.horizon
        return safe_sqrt(dot(shares**2 / 12, path.variances))

    def _weights(self, timeline: Timeline) -> tuple[np.ndarray, Any, Any]:
        """The nodes that count, their weights, and the weights of the past fixings."""
        nodes, past = timeline.nodes_for(self.fixings), len(self.past_fixings)
        if self.fixings == "continuous":
            nominal = np.diff(timeline.grid.nominal) / timeline.grid.horizon
            halves = safe_divide(timeline.durations, timeline.times[-1], nominal) / 2
            return nodes, jnp.pad(halves, (0, 1)) + jnp.pad(halves, (1, 0)), np.zeros(0)
        count = past + self._to_come
        weights = np.full(count, 1 / count) if self.weights is None else self.weights
        return nodes, timeline.spread(self.fixings, weights[past:])[nodes], weights[:past]

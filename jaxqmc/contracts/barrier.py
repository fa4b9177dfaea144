"""A knock-in or knock-out barrier around any contract."""

import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, array_module, as_option, bad_argument, finite, is_traced
from jaxqmc._core.pytree import Leaf, number, static
from jaxqmc._math.numerics import largest, padded_with_last, running_product
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import Schedule, date_count, listed_dates
from jaxqmc._tracing.derivatives import with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity, taken_as
from jaxqmc._tracing.rewriting import Rewrite
from jaxqmc.contracts.base import Contract, Needs, check_scalars
from jaxqmc.contracts.exercise import Exercisable
from jaxqmc.contracts.extremes import chance_below, hitting_gradient, hitting_times
from jaxqmc.contracts.script import Script
from jaxqmc.contracts.underlying import Underlying


class Barrier(Contract):
    """An option that is knocked out, or knocked in, when its underlying touches a level.

    Attributes:
        option: Any contract that pays once, at maturity. It may be another barrier.
        level: The barrier, or a list with one for each monitoring date. A price that equals the
            barrier has touched it.
        knock: "down-out", "down-in", "up-out" or "up-in".
        monitoring: A count of equally spaced dates, a list of times in years, or "continuous".
            Today's spot counts only if 0 is listed, or the monitoring is continuous.
        rebate: The amount that a knock-out pays when the barrier is hit, or that a knock-in pays at
            maturity if it never was.
        window: The start and the end of continuous monitoring. By default these are today and the
            maturity.

    >>> from jaxqmc.contracts import European
    >>> Barrier(European(100, 1), level=90, monitoring=52).maturity
    1.0
    """

    option: Contract
    level: Any = number()
    knock: str = static(default="down-out")
    monitoring: Schedule = static(default="continuous")
    rebate: Any = number(default=0.0)
    window: Schedule | None = static(default=None, kw_only=True)
    _has_rebate: bool = static(init=False, repr=False, default=False)
    _side: Leaf | None = static(init=False, repr=False, default=None)

    @property
    def schedule_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("monitoring",) if self.window is None else ("monitoring", "window")

    def _normalize(self) -> None:
        if not isinstance(self.option, Contract):
            raise bad_argument("option", self.option, "use a contract, such as European(100, 1)")
        if isinstance(self.option, Script | Exercisable):
            remedy = "it may pay on many dates; write a Script, and let its step end it there"
            raise bad_argument("option", self.option, remedy)
        self._set(knock=as_option("knock", self.knock, ("down-out", "down-in", "up-out", "up-in")))
        self._book_dates()
        if self.window is not None:
            if listed_dates(self.window) is None or date_count(self.window) != 2:
                raise bad_argument("window", self.window, "give (start, end), in years")
            if not self._is_continuous:
                remedy = (
                    "a window is only for continuous monitoring; list just the dates that are "
                    "watched instead"
                )
                raise bad_argument("window", self.window, remedy)
        self._set(_has_rebate=is_traced(self.rebate) or bool(np.any(self.rebate)))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if (edges := listed_dates(self.window)) is not None:
            yield Rule("window", self.window, edges[0] < edges[1], "it must end after it starts")
        yield finite("level", self.level)
        yield finite("rebate", self.rebate)

    @property
    def maturity(self) -> Any:
        return self.option.expiry

    @property
    def knocks_out(self) -> bool:
        return self.knock.endswith("out")

    @property
    def side(self) -> Any:
        """1 if the barrier is above the price, and -1 if it is below."""
        if self._side is not None:
            return self._side.value
        return 1 if self.knock.startswith("up") else -1

    @property
    def underlying(self) -> Underlying | None:
        return getattr(self.option, "underlying", None)

    def check_shapes(self, assets: int) -> None:
        self.option.check_shapes(assets)
        self.asset.check_assets(assets)
        check_scalars(self, "rebate")
        if np.ndim(self.level) and np.shape(self.level) != (count := date_count(self.monitoring),):
            each = f" or {count}, one for each date" if count else ""
            raise bad_argument("level", self.level, f"use one number{each}; jax.vmap prices many")

    def schedules(self) -> tuple[Schedule, ...]:
        return (*self.option.schedules(), *super().schedules())

    def as_data(self, slots: Iterator[Schedule]) -> Contract:
        option, knock = self.option.as_data(slots), "out" if self.knocks_out else "in"
        # Under a continuous barrier or a knock-in, a rebate brings no jump of its own.
        has_rebate = self._has_rebate or self._is_continuous or not self.knocks_out
        data: Any = super().as_data(slots)._with(option=option, knock=knock, _has_rebate=has_rebate)
        level = self.level
        level = padded_with_last(level, date_count(data.monitoring)) if np.ndim(level) else level
        return data._with(level=level, _side=Leaf(np.float64(self.side)))

    def pulled_back(self, gradient: Any) -> Contract:
        level = gradient.level[: len(self.level)] if np.ndim(self.level) else gradient.level
        option = self.option.pulled_back(gradient.option)
        return super().pulled_back(gradient._with(option=option, level=level))

    def level_at_nodes(self, timeline: Timeline) -> Array:
        """Return the barrier as one number, or for each node the tightest of that node's dates."""
        if not np.ndim(self.level):
            return self.level
        nodes, equal, watched, _ = timeline.placement(self.monitoring)
        heights = jnp.where(equal > 0, self.side * self.level, jnp.inf)
        tightest = jnp.full(len(watched), jnp.inf).at[nodes].min(heights)
        return jnp.where(watched, self.side * tightest, self.level[0])

    def rebooked(self) -> Contract:
        has_rebate = self._has_rebate if is_traced(self.rebate) else bool(np.any(self.rebate))
        return self._with(option=self.option.rebooked(), _has_rebate=has_rebate)

    def traced(self, assets: int, rewrites: tuple[Rewrite, ...]) -> Contract:
        return self._with(option=self.option.traced(assets, rewrites))

    @property
    def users_function(self) -> Any:
        return self.option.users_function

    def scale(self, spots: Any) -> Any:
        inner = self.option.scale(spots)
        if inner is None:
            return None
        return array_module(inner, self.rebate).maximum(inner, abs(self.rebate))

    @property
    def needs(self) -> Needs:
        inner = self.option.needs
        return Needs(inner.bridges + self._is_continuous, inner.averages_continuously)

    def extra_normals(self, steps: int) -> int:
        return self.option.extra_normals(steps) + (self._is_continuous and self.knocks_out)

    def with_nan_derivatives(self) -> Contract:
        return with_nan_derivatives(self, Regularity.JUMPS)._with(
            option=self.option.with_nan_derivatives()
        )

    def regularity_today(self, assets: int) -> Regularity:
        return self.option.regularity_today(assets)

    def payoff(self, path: Path, extra: Array) -> Array:
        inner = self._inner_payoff(path, self._inner_extra(path, extra))
        if not self._is_continuous:
            return self._watched(inner, path)
        # A bridge's survival probability has a kink at each end. Where two bridges meet, their
        # product has none, which leaves the last. The trace is shown that one here, without detail.
        end = jnp.maximum(self._room(path)[-1], 0) if path.is_read else None
        bridged = functools.partial(self._bridged, extra=extra, end=end)
        if path.detail is None or not self.option.needs.looks_between_nodes:
            return bridged(inner, path.finest)
        # A level takes the option and the barrier as independent between its nodes. If both looked
        # at the finer detail they would not be, and the levels would not add up. So each looks in
        # turn, and what is left of the correction is the product of their two changes.
        bare = path.replace(detail=None)
        rough = self.option.payoff(bare, self._inner_extra(path, extra))
        change = bridged(rough, path.detail) - bridged(rough, bare)
        return bridged(inner, bare) + change

    def _inner_payoff(self, path: Path, extra: Array) -> Array:
        """Return the inner option's payoff, hiding a user's jumps and kinks from the analysis.

        They must not be smoothed as if they were the library's, since no pilot would check them.
        """
        if not (path.is_read and self.option.is_written):
            return self.option.payoff(path, extra)

        def payoff(prices: Array) -> Array:
            return self.option.payoff(path.replace(log_prices=prices, spot=None, quote=None), extra)

        return taken_as(self.option.analysis(path.log_prices.shape[1]).whole, payoff, path.prices)

    def _watched(self, inner: Array, path: Path) -> Array:
        """Return the payoff under discrete monitoring, given the option's payoff `inner`."""
        room, discounts = self._watched_room(path), jnp.exp(path.log_discounts)
        if self._has_rebate and self.knocks_out:  # It jumps whenever the date of the hit changes.
            return self._value(inner, (room > 0).astype(float), discounts, path)
        survival = jnp.all(room > 0).astype(float)
        value = self.combine(inner, inner * survival, survival, jnp.zeros(()), path.discount)
        if path.is_read or not self.knocks_out:
            return value
        # A traced rebate may have left the 0 that it was booked with, and brought its jumps.
        at_hit = self.survival((room > 0).astype(float), discounts)[1]
        return with_nan_derivatives(
            value + self.rebate * at_hit, Regularity.JUMPS, when=self.rebate != 0
        )

    def _bridged(self, inner: Array, path: Path, extra: Array, end: Array | None) -> Array:
        """Return the payoff under continuous monitoring, by the bridges' survival probabilities."""
        room = self._room(path)
        regularity = Regularity.SMOOTH if self.window is None else Regularity.KINKS
        after = room[1:] if end is None else jnp.append(room[1:-1], end)
        stays = taken_as(regularity, chance_below, room[:-1], after, path.variances)
        if self.window is not None:
            start, end = path.timeline.placement(self.window).nodes[:2]
            steps = np.arange(len(stays))
            stays = jnp.where((start <= steps) & (steps < end), stays, 1.0)
        discounts = 0.0
        if self.knocks_out:
            at_hits = functools.partial(self._hit_discounts, path)
            discounts = taken_as(Regularity.SMOOTH, at_hits, room, extra[-1])
        return self._value(inner, stays, discounts, path)

    def _value(self, inner: Array, stays: Array, discounts: Any, path: Path) -> Array:
        survival, at_hit = self.survival(stays, discounts)
        return self.combine(inner, inner * survival, survival, at_hit, path.discount)

    @staticmethod
    def survival(stays: Array, discounts: Any) -> tuple[Array, Array]:
        """Return the probability of no hit, and the value of 1 paid at the hit.

        `stays` holds each period's probability of no hit.
        """
        alive = running_product(jnp.concatenate([jnp.ones(1), stays]))
        return alive[-1], jnp.sum(alive[:-1] * (1 - stays) * discounts)

    def combine(
        self, plain: Any, unhit: Array, survival: Array, at_hit: Array, discount: Array
    ) -> Array:
        """Return the value, from the option's value on all paths and on those that never hit."""
        if self.knocks_out:
            return unhit + self.rebate * at_hit
        return plain - unhit + self.rebate * discount * survival

    def features(self, path: Path, extra: Array) -> list[Array]:
        room = self._room(path) if self._is_continuous else self._watched_room(path)
        return [-largest(-room[1:]), *self.option.features(path, self._inner_extra(path, extra))]

    def feature_gradients(self, forwards: Path) -> Array | None:
        if self.underlying is not None or self.option.is_written:
            return None
        height = self.side * forwards.log_price_of(jnp.mean(self.level))
        return hitting_gradient(forwards, self.side, height[None])[..., None]

    @property
    def _is_continuous(self) -> bool:
        return self.monitoring == "continuous"

    def _inner_extra(self, path: Path, extra: Array) -> Array:
        return extra[: self.option.extra_normals(path.finest.timeline.grid.steps)]

    def _room(self, path: Path) -> Array:
        """Return each node's distance from the barrier, which is positive on the safe side.

        It is measured in log prices where possible, which saves an exponential.
        """
        level = self.level_at_nodes(path.timeline)
        if self.underlying is None and not path.is_only_quoted:
            return self.side * (path.log_price_of(level) - path.log_prices[:, 0])
        return self.side * (level - self.asset.of(path.prices))

    def _watched_room(self, path: Path) -> Array:
        watched = path.timeline.placement(self.monitoring).watched
        return jnp.where(watched, self._room(path), jnp.inf)

    @staticmethod
    def _hit_discounts(path: Path, room: Array, normal: Array) -> Array:
        """Return the discount factor from the time of a hit within each step."""
        early, late, odds = hitting_times(
            jnp.maximum(room[:-1], 0), room[1:], path.variances, normal
        )
        start, change = path.log_discounts[:-1], jnp.diff(path.log_discounts)
        return odds * jnp.exp(start + early * change) + (1 - odds) * jnp.exp(start + late * change)

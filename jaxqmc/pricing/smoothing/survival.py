"""Condition each step on not hitting a discrete barrier."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import normal_cdf, normal_quantile, safe_divide
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Barrier
from jaxqmc.models import Dynamics
from jaxqmc.points.normal import quick_quantile
from jaxqmc.pricing.affine import OneSwitch
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import Smoothing
from jaxqmc.pricing.smoothing.exponential_sum import FAR
from jaxqmc.pricing.smoothing.preintegration import Preintegration, sums_along


class Survival(Smoothing[Barrier]):
    """One-step survival (Glasserman and Staum), with the last step in closed form.

    Each step is drawn from the part of its law that misses the barrier, and the path is weighted
    by the chance of that. A knock-in is the plain option less the knock-out.
    """

    takes = Barrier

    def applies(self, model: Dynamics, contract: Barrier, scheme: str) -> bool:
        if contract.needs.bridges or contract.underlying or contract.option.is_written:
            return False
        return model.diffuses and Preintegration().suits(model, contract.option, scheme)

    def regularity(self, model: Dynamics, contract: Barrier, scheme: str) -> Regularity:
        # The last step smooths an average's kink too little to count on.
        return Regularity.KINKS if contract.option.schedules() else Regularity.SMOOTH

    def precompute(self, scene: Scene[Barrier]) -> dict[str, Array]:
        barrier = scene.contract
        plain = scene.replace(contract=barrier.option)
        return {} if barrier.knocks_out else Preintegration().precompute(plain)

    def may_cost_more(self, model: Dynamics, contract: Barrier) -> bool:
        return True

    def value(self, scene: Scene[Barrier]) -> Array:
        barrier = scene.contract
        law, shocks = scene.log_steps()
        # Everything is mirrored, so that the barrier is above.
        side, watched = barrier.side, scene.timeline.placement(barrier.monitoring).watched
        heights = side * law.forwards.log_price_of(barrier.level_at_nodes(scene.timeline))
        heights *= jnp.ones(len(watched))
        means, scales = side * law.mean[:, 0], law.scale[:, 0]
        quantile = normal_quantile if scene.tilted else quick_quantile

        def room_for(
            level: Array, mean: Array, scale: Array, height: Array, is_watched: Array
        ) -> Array:
            """Return the largest normal with which a step stays below the barrier."""
            gap = height - level - mean
            room = safe_divide(gap, scale, jnp.where(gap > 0, FAR, -FAR))
            return jnp.where(is_watched, jnp.clip(room, -FAR, FAR), FAR)

        def step(level: Array, row: Any) -> tuple[Array, Any]:
            mean, scale, *barrier, uniform = row
            stays = normal_cdf(room_for(level, mean, scale, *barrier))
            level += mean + scale * quantile(stays * uniform)
            return level, (level, stays)

        # The last step that is not padding is left out of the scan, and integrated.
        is_after = ~jnp.append(scene.timeline.is_real[1:], False)
        last = jnp.sum(~is_after)
        rows = (means, scales, heights[1:], watched[1:], normal_cdf(side * shocks[:, 0]))
        earlier = tuple(jnp.where(is_after, jnp.zeros_like(row), row)[:-1] for row in rows)
        level, (log_prices, stays) = jax.lax.scan(step, jnp.zeros(()), earlier)
        room = room_for(level, means[last], scales[last], heights[last + 1], watched[last + 1])
        today = (heights[0] > 0) | ~watched[0]
        stays = jnp.concatenate([today[None], stays, normal_cdf(room)[None]])
        moved = side * jnp.pad(is_after, (1, 0))[:, None]
        log_prices = side * jnp.concatenate([jnp.zeros(1), log_prices, level[None]])[:, None]

        path = scene.forwards(law)
        option = OneSwitch.of(scene.replace(contract=barrier.option), path)
        log_prices, loading = log_prices + moved * means[last], moved * scales[last]
        margin, payout = sums_along(option, log_prices, loading, compress=False)
        way, start = margin.crossing()
        # The option is exercised for way * x > start, and survives for x < room.
        low = jnp.where((way < 0) & (start < -room), -room, start)
        high = jnp.where(way < 0, FAR, jnp.where(room > start, room, start))
        final = option.size * (payout.beyond(way, low) - payout.beyond(way, high))

        survival, at_hit = barrier.survival(stays, jnp.exp(path.log_discounts))
        unhit = final * barrier.survival(stays[:-1], 0.0)[0]
        plain = (
            0.0
            if barrier.knocks_out
            else Preintegration().value(scene.replace(contract=barrier.option))
        )
        return barrier.combine(plain, unhit, survival, at_hit, path.discount)

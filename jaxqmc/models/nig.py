"""The normal inverse Gaussian Lévy model."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, positive
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import from_zero, safe_sqrt
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc.models.dividends import log_prices_after_cash
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.lognormal import Held, LogSteps
from jaxqmc.models.nig_distribution import log_density, quantile_table
from jaxqmc.models.quantiles import from_normal
from jaxqmc.models.transition import Transition, moved


class NIG(Dynamics):
    """The normal inverse Gaussian model, in which the price moves only by jumps.

    Over a time dt, the log price moves by a draw from NIG(alpha, beta, delta dt), plus the drift
    that gives the price its forward. Paths are sampled exactly. Each draw is F^-1(Phi(z)) for a
    normal z, so every transform applies (Leobacher). Vega is the sensitivity to the annual standard
    deviation, which is moved through `delta`.

    Attributes:
        spot: Today's price.
        rate: The continuously compounded interest rate, a number or a `Curve`.
        alpha: How fast the tails fall. It must be above both |beta| and |beta + 1|.
        beta: The skew. A negative one makes large falls likelier than large rises.
        delta: The scale, above 0.
        dividend: A continuous yield, as a number or a `Curve`; or `Dividends` that are paid on
            dates.

    >>> NIG(spot=100, rate=0.04, alpha=15, beta=-5, delta=0.5).schemes
    ('exact',)
    """

    alpha: Any = number()
    beta: Any = number()
    delta: Any = number()
    dividend: Any = number(default=0.0)

    vol_field: ClassVar[str] = "delta"
    tabulates_steps: ClassVar[bool] = True

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        for name in ("alpha", "delta"):
            yield positive(name, getattr(self, name))
        has_mean = (abs(self.beta) < self.alpha) & (abs(self.beta + 1) < self.alpha)
        remedy = "with these numbers the price has no mean; keep |beta| and |beta + 1| below alpha"
        yield Rule("beta", self.beta, has_mean, remedy)

    def total_vol(self, maturity: Any) -> Any:
        return (self._variance * maturity) ** 0.5

    def has_log_steps(self, scheme: str) -> bool:
        return False

    def as_member(self) -> Dynamics:
        return self._as(_NigWithLogSteps)

    def vega(self, gradient: Any) -> Any:
        return 2 * self.delta / jnp.sqrt(self._variance) * gradient.delta

    def prepared(self, timeline: Timeline) -> Array:
        """Return a quantile table for each distinct step length."""
        assert timeline.grid.lengths is not None
        scales = self._scales(timeline)[timeline.grid.lengths[0]]
        return jax.vmap(quantile_table, (None, None, 0))(self.alpha, self.beta, scales)

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        return self._path(timeline, self._moves(timeline, shocks))

    def simulate_with_likelihood(
        self, timeline: Timeline, shocks: Array, scheme: str
    ) -> tuple[Path, Array]:
        moves = self._moves(timeline, shocks)
        path, moves, counts, stretch = Held.of(
            self._path(timeline, moves), moves, self._cash(timeline)
        )
        jumps, scales = moves - self._drifts(timeline), self._scales(timeline)[:, None]
        densities = log_density(jumps, self.alpha, self.beta, scales)
        counts &= timeline.durations[:, None] > 0
        return path, stretch + jnp.sum(jnp.where(counts, densities, 0.0))

    def transition(self, timeline: Timeline, scheme: str) -> Transition:
        def step(row: tuple[Any, ...], prices: Array, normals: Array) -> tuple[Array, float]:
            duration, kind, drift, cash = row
            jumps = from_normal(timeline.prepared, normals[:, 0], kind)
            return moved(prices, drift + (duration > 0) * jumps[:, None], cash), 1.0

        assert timeline.grid.lengths is not None
        durations, _, cash = self._market_rows(timeline)
        return Transition((durations, timeline.grid.lengths[1], self._drifts(timeline), cash), step)

    def _moves(self, timeline: Timeline, shocks: Array) -> Array:
        assert timeline.grid.lengths is not None
        jumps = from_normal(timeline.prepared, shocks[:, 0], timeline.grid.lengths[1])
        return self._drifts(timeline) + jnp.where(timeline.durations > 0, jumps, 0.0)[:, None]

    def _path(self, timeline: Timeline, moves: Array) -> Path:
        log_prices, cash = from_zero(moves), self._cash(timeline)
        paid = log_prices if cash is None else log_prices_after_cash(log_prices, cash)
        return self._forwards(timeline).replace(log_prices=paid)

    @property
    def _variance(self) -> Any:
        return self.delta * self.alpha**2 / (self.alpha**2 - self.beta**2) ** 1.5

    def _scales(self, timeline: Timeline) -> Array:
        return self.delta * jnp.where(timeline.durations > 0, timeline.durations, 1.0)

    def _drifts(self, timeline: Timeline) -> Array:
        alpha, beta, times = self.alpha, self.beta, timeline.times
        growth = self.delta * (jnp.sqrt(alpha**2 - beta**2) - jnp.sqrt(alpha**2 - (beta + 1) ** 2))
        return jnp.diff(self.log_growth(times), axis=0) - growth * timeline.durations[:, None]


class _NigWithLogSteps(NIG):
    """`NIG` as a lognormal law of no variance, given its first normal. The second moves nothing."""

    factors: ClassVar[int] = 2
    diffuses: ClassVar[bool] = False

    def has_log_steps(self, scheme: str) -> bool:
        return True

    def lacks_own_noise(self, timeline: Timeline) -> Any:
        return True

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        moves = self._moves(timeline, shocks)
        return LogSteps(self._forwards(timeline), moves, 0 * moves, None, self._cash(timeline))

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        deviations = safe_sqrt(self._variance * timeline.durations)[:, None]
        zeros = jnp.zeros_like(deviations)
        return self._law(timeline, zeros, zeros, jnp.hstack([deviations, zeros]))

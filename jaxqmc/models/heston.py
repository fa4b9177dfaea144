"""Heston's stochastic volatility model."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._checks import Rule, finite, non_negative, positive
from jaxqmc._numerics import safe_sqrt
from jaxqmc._path import Path, Timeline
from jaxqmc._pytree import number
from jaxqmc.models.curve import integrals, values_of
from jaxqmc.models.lognormal import LognormalModel, LogSteps
from jaxqmc.models.square_root import reverting_span, square_root_path


class Heston(LognormalModel):
    """dS = (rate - dividend) S dt + sqrt(v) S dW, dv = kappa (theta - v) dt + xi sqrt(v) dB.

    W and B have the correlation `rho`, and v starts at `v0`. The default scheme, "quadratic",
    matches the variance's first two moments, and keeps its bias small where the Feller condition
    fails. "euler" is full truncation. Vega is the sensitivity to sqrt(v0).

    >>> Heston(100, 0.03, v0=0.04, kappa=0.5, theta=0.04, xi=1.0, rho=-0.9).factors
    2
    """

    v0: Any = number()
    kappa: Any = number()
    theta: Any = number()
    xi: Any = number()
    rho: Any = number()
    dividend: Any = number(default=0.0)

    schemes: ClassVar[tuple[str, ...]] = ("quadratic", "euler")

    @property
    def factors(self) -> int:
        return 2

    def rules(self) -> Iterator[Rule]:
        yield positive("spot", self.spot)
        yield from super().rules()
        for name in ("v0", "kappa", "theta", "xi"):
            yield non_negative(name, getattr(self, name))
        yield Rule("rho", self.rho, abs(self.rho) <= 1, "use a number from -1 to 1")
        yield finite("dividend", values_of(self.dividend))

    def vega(self, gradient: Any) -> Any:
        return 2 * jnp.sqrt(self.v0) * gradient.v0

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        integrate = self._euler_integrals if scheme == "euler" else self._quadratic_integrals
        variance, noise = integrate(timeline.durations, shocks[:, 0])
        return self._law(timeline, variance, self.rho * noise, safe_sqrt(1 - self.rho**2))

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        spans = jnp.diff(reverting_span(self.kappa, timeline.times))
        variance = self.theta * timeline.durations + (self.v0 - self.theta) * spans
        return self._law(timeline, variance, 0.0, 1.0)

    def _law(self, timeline: Timeline, variance: Array, known: Any, unknown_share: Any) -> LogSteps:
        growth = integrals(self.rate, timeline.times) - integrals(self.dividend, timeline.times)
        deviation = safe_sqrt(variance)[:, None]
        start = Path(
            timeline,
            levels=jnp.zeros((1, 1)),
            log_discounts=self.log_discounts(timeline),
            spot=jnp.full(1, self.spot, dtype=float),
            exposures=deviation * jnp.array([self.rho, safe_sqrt(1 - self.rho**2)]),
        )
        return LogSteps(start, (growth - variance / 2 + known)[:, None], unknown_share * deviation)

    def _quadratic_integrals(self, durations: Array, shocks: Array) -> tuple[Array, Array]:
        """Each step's integrals of v dt and of sqrt(v) dB, which the equation for v ties together."""
        steps = square_root_path(self.v0, self.kappa, self.theta, self.xi, durations, shocks)
        spans = reverting_span(self.kappa, durations)
        expected = self.theta * durations + (steps.before - self.theta) * spans
        surprise = steps.deviation * steps.innovation
        # The share of the step for which a surprise acts: half, unless it reverts within the step.
        lasting = spans / (2 - self.kappa * spans)
        variance = expected + self.xi * surprise * lasting
        return variance, surprise * (1 + self.kappa * lasting)

    def _euler_integrals(self, durations: Array, shocks: Array) -> tuple[Array, Array]:
        def step(v: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            duration, shock = row
            variance = jnp.maximum(v, 0) * duration
            noise = safe_sqrt(variance) * shock
            after = v + self.kappa * (self.theta * duration - variance) + self.xi * noise
            return after, (variance, noise)

        return jax.lax.scan(step, jnp.asarray(self.v0, dtype=shocks.dtype), (durations, shocks))[1]

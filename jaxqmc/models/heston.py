"""Heston's stochastic volatility model."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, array_module, non_negative
from jaxqmc._core.pytree import number
from jaxqmc._math.heston_moments import HestonMoments
from jaxqmc._math.numerics import reverting_span, safe_sqrt
from jaxqmc._timeline.path import Timeline
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.capabilities import Diffusion, KnownMoments
from jaxqmc.models.chain import Chain, Step
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.lognormal import LogSteps, short_of_one
from jaxqmc.models.noise import BranchNoise, DrawnNoise, Noise
from jaxqmc.models.proportional import State, proportional_chain
from jaxqmc.models.square_root import integrated_step
from jaxqmc.models.transition import Transition, moved


class StochasticVariance(Dynamics, KnownMoments):
    """A price whose variance is a square-root process."""

    v0: Any = number()
    kappa: Any = number()
    theta: Any = number()
    xi: Any = number()
    rho: Any = number()

    schemes: ClassVar[tuple[str, ...]] = ("quadratic", "euler")
    vol_field: ClassVar[str] = "v0"
    factors: ClassVar[int] = 2
    takes_substeps: ClassVar[Any] = True

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        for name in ("v0", "kappa", "theta", "xi"):
            yield non_negative(name, getattr(self, name))
        yield Rule("rho", self.rho, abs(self.rho) <= 1, "use a number from -1 to 1")

    def regularity(self, scheme: str) -> Regularity:
        return Regularity.SMOOTH_IN_SPOT if scheme == "euler" else Regularity.SMOOTH

    def total_vol(self, maturity: Any) -> Any:
        xp = array_module(self, maturity)
        start_lasts = maturity / (1 + self.kappa * maturity)
        return xp.sqrt(self.theta * maturity + (self.v0 - self.theta) * start_lasts)

    def vega(self, gradient: Any) -> Any:
        return 2 * jnp.sqrt(self.v0) * gradient.v0

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        """Simulate the variance, and return the law of the log price's steps given its path.

        That conditional step is exact, so only the variance takes substeps.
        """
        substeps = timeline.substeps
        durations = timeline.durations / (1 if substeps is None else substeps.count)

        def step(v: Array, row: Any) -> tuple[Array, Any]:
            *lengths, shock, index = row

            def substep(sums: tuple[Array, ...], _: Any, normals: Array) -> tuple[Array, ...]:
                after, integrals = self._step(sums[0], (*lengths, normals[0]), scheme)
                return after, *map(jnp.add, sums[1:], integrals)

            sums = v, jnp.zeros_like(v), jnp.zeros_like(v)
            if substeps is not None:
                own = substeps.within(lengths[0])
                sums, shock, *_ = own.all_but_the_last(substep, sums, shock, index)
            after, *integrals = substep(sums, None, shock)
            return after, (v, *integrals)

        spans = reverting_span(self.kappa, durations)
        rows = durations, spans, shocks[:, :1], jnp.arange(len(shocks))
        last, (v, variance, noise) = jax.lax.scan(step, jnp.asarray(self.v0, shocks.dtype), rows)
        law = self._given(timeline, variance, self._rho * noise, jnp.sqrt(1 - self._rho**2))
        v = jnp.append(v, last)
        forwards = law.forwards.replace(hidden=v[:, None], state=jnp.maximum(v, 0))
        return dataclasses.replace(law, forwards=forwards)

    def loadings(self) -> Array:
        return jnp.array([[self._rho, jnp.sqrt(1 - self._rho**2)]])

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        """Return the step of the price and the variance together, to go beside other assets'."""
        rho, own = self.loadings()[0]

        def move(step: Step, state: State, normals: Array) -> tuple[Array, tuple[Array, ...]]:
            row = step.dt, reverting_span(self.kappa, step.dt), normals[0]
            v, (variance, noise) = self._step(state[1][0], row, scheme)
            return rho * noise - variance / 2 + own * safe_sqrt(variance) * normals[1], (v,)

        def deviation(step: Step, state: State) -> Array:
            span = reverting_span(self.kappa, step.dt)
            return safe_sqrt(self.theta * step.dt + (state[1][0] - self.theta) * span)

        noise = DrawnNoise(timeline, jnp.zeros((timeline.grid.steps, 2)))
        jumps, start = self._jumps(noise) if self.event_normals else None, jnp.asarray(self.v0)
        market = self._market_of_a_chain(timeline)
        chain = proportional_chain(*market, (start,), None, move, deviation, self.loadings(), jumps)
        return dataclasses.replace(chain, shown=lambda states: jnp.maximum(states[1][0], 0))

    def transition(self, timeline: Timeline, scheme: str) -> Transition:
        def step(row: tuple[Any, ...], state: Array, normals: Array) -> tuple[Array, Any]:
            duration, growth, cash = row
            span = reverting_span(self.kappa, duration)
            v, (variance, noise) = self._step(state[1], (duration, span, normals[:, 0]), scheme)
            own = safe_sqrt((1 - self._rho**2) * variance) * normals[:, 1]
            jumps = BranchNoise(duration, normals, self.factors)
            moves = growth + self._rho * noise - variance / 2 + own + self._jumps(jumps)
            return jnp.stack([moved(state[0], moves, cash), v], axis=1), jumps.weights

        return Transition(self._market_rows(timeline), step)

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        spans = jnp.diff(reverting_span(self.kappa, timeline.times))
        variance = self.theta * timeline.durations + (self.v0 - self.theta) * spans
        return self._given(timeline, jnp.where(timeline.is_real, variance, 0.0), 0.0, 1.0)

    def log_moments(self, powers: Array, durations: Array) -> Array:
        moments = HestonMoments(self.v0, self.kappa, self.theta, self.xi, self._rho)
        return moments.logs(powers, durations[:, None])

    @property
    def _rho(self) -> Array:
        return short_of_one(self.rho)

    def _given(self, timeline: Timeline, variance: Array, known: Any, own_share: Any) -> LogSteps:
        """Return the law of the steps, given each one's integrated `variance`.

        `known` is the move that the variance's noise explains, and `own_share` is the share of the
        standard deviation that is left to the price's own noise.
        """
        deviation = safe_sqrt(variance)[:, None]
        exposures = deviation * self.loadings()
        return self._law(
            timeline, (known - variance / 2)[:, None], own_share * deviation, exposures
        )

    def _jumps(self, noise: Noise) -> Any:
        """Return what jumps add to each step of the log price."""
        return 0.0

    def _step(self, v: Array, row: tuple[Array, ...], scheme: str) -> tuple[Array, Any]:
        """Return the next v, and the integrals of v dt and of sqrt(v) dB over the step."""
        if scheme == "euler":
            return self._euler_step(v, row)
        return integrated_step(v, self.kappa, self.theta, self.xi, *row)

    def _euler_step(self, v: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        duration, _, shock = row
        variance = jnp.maximum(v, 0) * duration
        noise = safe_sqrt(variance) * shock
        after = v + self.kappa * (self.theta * duration - variance) + self.xi * noise
        return after, (variance, noise)


class Heston(StochasticVariance, Diffusion):
    """Heston's model, in which the price's variance is random and reverts to a mean.

    The price follows dS = (rate - dividend) S dt + sqrt(v) S dW, and its variance follows
    dv = kappa (theta - v) dt + xi sqrt(v) dB. Vega is the sensitivity to sqrt(v0).

    The default scheme, "quadratic", matches the variance's first two moments. Its bias stays small
    even where the Feller condition 2 kappa theta >= xi^2 fails. The scheme "euler" is Euler's, with
    full truncation of the variance at 0.

    Attributes:
        spot: Today's price.
        rate: The continuously compounded interest rate, a number or a `Curve`.
        v0: Today's variance. A vol of 20% is a variance of 0.04.
        kappa: The speed at which the variance reverts to its mean.
        theta: The variance's long-run mean.
        xi: The vol of the variance.
        rho: The correlation of W and B, from -1 to 1. A value of 1 or -1 is simulated as 0.99995 of
            that.
        dividend: A continuous yield, as a number or a `Curve`; or `Dividends` that are paid on
            dates.

    >>> Heston(100, 0.03, v0=0.04, kappa=0.5, theta=0.04, xi=1.0, rho=-0.9).factors
    2
    """

    dividend: Any = number(default=0.0)

"""Merton's jump diffusion, and Bates's model: the same jumps on Heston's variance."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, finite, non_negative
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import normal_quantile
from jaxqmc._timeline.path import Timeline
from jaxqmc.models.capabilities import KnownMoments
from jaxqmc.models.dynamics import Dynamics, analysis_of_moves
from jaxqmc.models.heston import StochasticVariance
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.models.noise import DrawnNoise, Noise


class _NormalJumps:
    """Normal jumps of the log price, with the drift that compensates for them."""

    intensity: Any
    jump_mean: Any
    jump_vol: Any

    def _jump_rules(self) -> Iterator[Rule]:
        yield non_negative("intensity", self.intensity)
        yield finite("jump_mean", self.jump_mean)
        yield non_negative("jump_vol", self.jump_vol)

    def _cumulant(self, power: Any) -> Array:
        return self.intensity * jnp.expm1(power * (self.jump_mean + power * self.jump_vol**2 / 2))

    def _drawn_jumps(self, noise: Noise) -> Array:
        """Return each step's compensated jumps. Sizes are drawn, so that all levels share them."""
        sums = noise.jumps(self.intensity, lambda u: jnp.stack([1, normal_quantile(u)]))
        jumps = self.jump_mean * sums[:, 0] + self.jump_vol * sums[:, 1]
        return jumps - self._cumulant(1) * noise.durations

    def _jump_moments(self, powers: Array) -> Array:
        """Return the compensated jumps' part of `log_moments`, for one year."""
        return self._cumulant(powers) - powers * self._cumulant(1)

    @property
    def _jump_variance(self) -> Any:
        """The jumps' variance in a year. A mean fall counts for no more than the whole price."""
        mean = (self.jump_mean + abs(self.jump_mean + 1) - 1) / 2
        return self.intensity * (mean**2 + self.jump_vol**2)


class Merton(Dynamics, KnownMoments, _NormalJumps):
    """Merton's jump diffusion: a Black-Scholes price that also jumps at random times.

    The jumps arrive as a Poisson process, and each adds a normal number to the log price. The drift
    makes up for them, so the forward is as it would be with no jumps. Paths are sampled exactly.

    Attributes:
        spot: Today's price.
        rate: The continuously compounded interest rate, a number or a `Curve`.
        vol: The volatility between the jumps.
        intensity: The expected number of jumps in a year.
        jump_mean: The mean of one jump in the log price.
        jump_vol: The standard deviation of one jump in the log price.
        dividend: A continuous yield, as a number or a `Curve`; or `Dividends` that are paid on
            dates.

    >>> import jax, jaxqmc as jq
    >>> model = Merton(100, 0.05, 0.12, 0.4, jump_mean=-0.12, jump_vol=0.18, dividend=0.01)
    >>> round(float(jq.price(model, jq.European(100, 1), key=jax.random.key(0)).value), 3)
    8.676
    """

    vol: Any = number()
    intensity: Any = number()
    jump_mean: Any = number()
    jump_vol: Any = number()
    dividend: Any = number(default=0.0)

    _analysis: ClassVar[Any] = property(analysis_of_moves)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield non_negative("vol", self.vol)
        yield from self._jump_rules()

    def total_vol(self, maturity: Any) -> Any:
        return ((self.vol**2 + self._jump_variance) * maturity) ** 0.5

    def log_moves(self, noise: Noise) -> tuple[Array, Array]:
        counts, diffusion = noise.jumps(self.intensity), self.vol**2 * noise.durations
        mean = counts * self.jump_mean - self._cumulant(1) * noise.durations - diffusion / 2
        return mean, diffusion + counts * self.jump_vol**2

    def log_moments(self, powers: Array, durations: Array) -> Array:
        yearly = self._jump_moments(powers) + self.vol**2 * powers * (powers - 1) / 2
        return jnp.sum(durations[:, None] * yearly, axis=0)

    def as_member(self) -> Dynamics:
        return self._as(_MertonWithSizes)

    def vol_changes(self) -> Any:
        return np.zeros(0)


class _MertonWithSizes(Merton):
    """`Merton` with each jump's size drawn, so that the price's own normal is Brownian alone."""

    def log_moves(self, noise: Noise) -> tuple[Array, Array]:
        variance = self.vol**2 * noise.durations
        return self._drawn_jumps(noise) - variance / 2, variance


class Bates(StochasticVariance, _NormalJumps):
    """Bates's model: a price with the random variance of `Heston` and the jumps of `Merton`.

    The fields and the schemes mean what they do in those models. Vega is the sensitivity to
    sqrt(v0).

    >>> Bates(100, 0.03, 0.04, 2, 0.04, 0.25, -0.5, intensity=0.2, jump_mean=-0.5, jump_vol=0.4).rho
    -0.5
    """

    intensity: Any = number()
    jump_mean: Any = number()
    jump_vol: Any = number()
    dividend: Any = number(default=0.0)

    _analysis: ClassVar[Any] = property(analysis_of_moves)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from self._jump_rules()

    def total_vol(self, maturity: Any) -> Any:
        return (super().total_vol(maturity) ** 2 + self._jump_variance * maturity) ** 0.5

    def drawn_moves(self, noise: Noise) -> tuple[Array, Array]:
        """Return the moves of the jumps alone."""
        return self._drawn_jumps(noise), jnp.zeros_like(noise.durations)

    def lacks_own_noise(self, timeline: Timeline) -> Any:
        return self.v0 + self.kappa * self.theta == 0

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        law = super().log_steps(timeline, shocks, scheme)
        jumps = self._jumps(DrawnNoise(timeline, shocks))
        return dataclasses.replace(law, mean=law.mean + jumps[:, None])

    def log_moments(self, powers: Array, durations: Array) -> Array:
        jumps = jnp.sum(durations[:, None] * self._jump_moments(powers), axis=0)
        return super().log_moments(powers, durations) + jumps

    def _jumps(self, noise: Noise) -> Array:
        return self.drawn_moves(noise)[0]

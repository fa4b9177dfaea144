"""The variance gamma model of Madan, Carr and Chang."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, finite, non_negative, positive
from jaxqmc._core.pytree import number
from jaxqmc.models.capabilities import KnownMoments
from jaxqmc.models.dynamics import Dynamics, analysis_of_moves
from jaxqmc.models.noise import Noise


class VarianceGamma(Dynamics, KnownMoments):
    """The variance gamma model, in which the price moves only by jumps.

    The log price moves by theta G + vol W(G): a Brownian motion with a drift, run on a random clock
    G. The clock is a gamma process with the mean t and the variance nu t. A further drift gives the
    price its forward. Paths are sampled exactly.

    Attributes:
        spot: Today's price.
        rate: The continuously compounded interest rate, a number or a `Curve`.
        vol: The Brownian motion's volatility.
        nu: The clock's variance in a year. A larger one gives heavier tails.
        theta: The Brownian motion's drift. A negative one skews the returns downwards.
        dividend: A continuous yield, as a number or a `Curve`; or `Dividends` that are paid on
            dates.

    >>> import jax, jaxqmc as jq
    >>> model = VarianceGamma(100, 0.1, vol=0.12, nu=0.2, theta=-0.14)
    >>> round(float(jq.price(model, jq.European(90, 1), key=jax.random.key(0)).value), 2)
    19.1
    """

    vol: Any = number()
    nu: Any = number()
    theta: Any = number()
    dividend: Any = number(default=0.0)

    _analysis: ClassVar[Any] = property(analysis_of_moves)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield non_negative("vol", self.vol)
        yield positive("nu", self.nu)
        yield finite("theta", self.theta)
        has_mean = self.nu * (self.theta + self.vol**2 / 2) < 1
        remedy = "with these numbers the price has no mean; keep nu (theta + vol^2 / 2) below 1"
        yield Rule("theta", self.theta, has_mean, remedy)

    def total_vol(self, maturity: Any) -> Any:
        return ((self.vol**2 + self.theta**2 * self.nu) * maturity) ** 0.5

    def log_moves(self, noise: Noise) -> tuple[Array, Array]:
        clock = self.nu * noise.gamma(1 / self.nu)
        return self.theta * clock - self._cumulant(1) * noise.durations, self.vol**2 * clock

    def log_moments(self, powers: Array, durations: Array) -> Array:
        yearly = self._cumulant(powers) - powers * self._cumulant(1)
        return jnp.sum(durations[:, None] * yearly, axis=0)

    def _cumulant(self, power: Any) -> Array:
        return -jnp.log1p(-self.nu * power * (self.theta + power * self.vol**2 / 2)) / self.nu

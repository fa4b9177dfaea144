"""The rough Bergomi model of Bayer, Friz and Gatheral."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, array_module, bad_argument, is_traced, non_negative
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import exp, safe_sqrt, short_sum
from jaxqmc._timeline.path import Timeline
from jaxqmc.models.capabilities import Diffusion, PredictableVariance
from jaxqmc.models.curve import given_of, integral_to, integrals, values_of
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.lognormal import LogSteps, short_of_one
from jaxqmc.models.volterra import power_of, volterra


class RoughBergomi(Dynamics, Diffusion, PredictableVariance):
    """The rough Bergomi model, whose variance is lognormal and rougher than a Brownian motion.

    The price follows dS = (rate - dividend) S dt + sqrt(v) S dZ. Its variance is
    v = variance exp(eta Y - eta^2 t^(2 hurst) / 2), where Y is sqrt(2 hurst) times the integral of
    (t - s)^(hurst - 1/2) dW. Vega is the sensitivity to sqrt(variance).

    Each step uses the v at its start, given W on the grid. What W does between the nodes is
    averaged out, which leaves the forwards of S and v exact. The cost is in proportion to the
    steps, and the bias falls like steps^-min(3 hurst + 1/2, 1).

    Attributes:
        spot: Today's price.
        rate: The continuously compounded interest rate, a number or a `Curve`.
        variance: The forward variance, which is the mean of v. It is a number or a `Curve`.
        hurst: The Hurst exponent, above 0 and at most 1/2. A smaller one makes v rougher.
        eta: The vol of the variance.
        rho: The correlation of Z and W, from -1 to 1.
        dividend: A continuous yield, as a number or a `Curve`; or `Dividends` that are paid on
            dates.

    >>> RoughBergomi(100, 0.0, variance=0.235**2, hurst=0.07, eta=1.9, rho=-0.9).factors
    2
    """

    variance: Any = number()
    hurst: Any = number()
    eta: Any = number()
    rho: Any = number()
    dividend: Any = number(default=0.0)

    schemes: ClassVar[tuple[str, ...]] = ("hybrid",)
    is_markov: ClassVar[bool] = False
    factors: ClassVar[int] = 2
    vol_field: ClassVar[str] = "variance"

    def _normalize(self) -> None:
        if getattr(self.variance, "kind", None) == "vols":
            remedy = (
                "this curve holds vols, not variances; use Curve.from_zero_rates(times, vols**2)"
            )
            raise bad_argument("variance", self.variance, remedy)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield non_negative("variance", values_of(self.variance))
        is_rough = (self.hurst > 0) & (self.hurst <= 0.5)
        yield Rule("hurst", self.hurst, is_rough, "use a number above 0, and at most 0.5")
        yield non_negative("eta", self.eta)
        yield Rule("rho", self.rho, abs(self.rho) <= 1, "use a number from -1 to 1")

    def total_vol(self, maturity: Any) -> Any:
        times = array_module(maturity).array([0.0, maturity])
        return integral_to(self.variance, times)[1] ** 0.5

    @property
    def weak_order(self) -> float:
        """The order of the bias, rounded down so that a few compiled programs serve every hurst."""
        return 0.5 if is_traced(self.hurst) else min(int(30 * self.hurst + 5) / 10, 1)

    def vega(self, gradient: Any) -> Any:
        return 2 * jnp.sqrt(given_of(self.variance)) * given_of(gradient.variance)

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        times = timeline.times - timeline.times[0]
        driver, seen = volterra(self.hurst, times, shocks[:, 0])
        unseen = jnp.maximum(power_of(times[:-1], 2 * self.hurst) - seen, 0)
        # On average sqrt(v) is less than the root of v's average, so less of the step follows Z.
        weights = jnp.stack(self._weights(jnp.exp(-(self.eta**2) * unseen / 8)), axis=1)
        deviation = self._deviations(timeline) * exp(self.eta * (driver - self.eta * seen / 2) / 2)
        mean = deviation * (short_sum(weights[:, :-1] * shocks[:, :-1]) - deviation / 2)
        exposures = deviation[:, None] * weights
        return self._law(timeline, mean[:, None], exposures[:, -1:], exposures)

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        scale = self._deviations(timeline)[:, None]
        return self._law(timeline, -(scale**2) / 2, scale, scale * self.loadings())

    def as_member(self) -> Dynamics:
        return self._as(_RoughWithBrownianNormal)

    def loadings(self) -> Array:
        return jnp.array([self._weights(jnp.ones(()))])

    def _weights(self, share: Array) -> list[Array]:
        """Split a step's unit noise among the factors, if its correlation with Z is `share`."""
        rho = short_of_one(self.rho) * share
        return [rho, jnp.sqrt(1 - rho**2)]

    def _deviations(self, timeline: Timeline) -> Array:
        return safe_sqrt(jnp.where(timeline.is_real, integrals(self.variance, timeline.times), 0.0))


class _RoughWithBrownianNormal(RoughBergomi):
    """`RoughBergomi` with a further factor for the part of a step that does not follow Z."""

    factors: ClassVar[int] = 3

    def _weights(self, share: Array) -> list[Array]:
        rho = short_of_one(self.rho)
        return [rho * share, safe_sqrt(1 - share**2), jnp.sqrt(1 - rho**2) * share]

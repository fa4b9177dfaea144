"""The Cox-Ingersoll-Ross process, as the price of an asset."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, finite, non_negative
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import reverting_span, safe_sqrt
from jaxqmc._timeline.path import Timeline
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.chain import Chain, LocalLaw, Step
from jaxqmc.models.curve import values_of
from jaxqmc.models.square_root import SquareRootStep, square_root_step
from jaxqmc.models.stepped import Stepped
from jaxqmc.models.stepping import diffusion_chain


class CIR(Stepped):
    """The Cox-Ingersoll-Ross process, as a price that reverts to a mean and is never negative.

    The price follows dS = speed (mean - S) dt + vol sqrt(S) dW. The `rate` only discounts.

    The default scheme, "quadratic", has the exact mean and variance at each step. The schemes
    "euler" and "milstein" use max(S, 0) throughout (full truncation). All three are safe where the
    Feller condition 2 speed mean >= vol^2 fails.

    >>> CIR(spot=5, rate=0.05, speed=0.15, mean=1, vol=0.2).schemes[0]
    'quadratic'
    """

    speed: Any = number()
    mean: Any = number()
    vol: Any = number()

    schemes: ClassVar[tuple[str, ...]] = ("quadratic", "milstein", "euler")

    def rules(self) -> Iterator[Rule]:
        yield finite("rate", values_of(self.rate))
        for name in ("spot", "speed", "mean", "vol"):
            yield non_negative(name, getattr(self, name))

    def regularity(self, scheme: str) -> Regularity:
        return Regularity.SMOOTH if scheme == "quadratic" else Regularity.KINKS

    def total_vol(self, maturity: Any) -> Any:
        return 0.0

    def prices_today(self) -> Any:
        return self.spot

    def grows_at_the_rate(self) -> np.ndarray:
        return np.zeros(1, bool)

    def has_likelihood(self, scheme: str) -> bool:
        return scheme == "euler"

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        frame, start = self._frame(timeline), jnp.full(1, self.spot, dtype=float)
        chain = diffusion_chain(self._coefficients, scheme, frame, start, factors=1)
        if scheme != "quadratic":
            return dataclasses.replace(chain, state_of=None, is_floored=True)
        return dataclasses.replace(chain, advance=self._quadratic_step, law=self._quadratic_law)

    def _coefficients(self, step: Step, state: Array) -> tuple[Array, Array]:
        drift = self.speed * (self.mean - jnp.maximum(state, 0)) * step.dt
        return drift, self.vol * safe_sqrt(state * step.dt)[:, None]

    def _quadratic(self, step: Step, state: Array, normals: Array) -> SquareRootStep:
        span = reverting_span(self.speed, step.dt)
        return square_root_step(state, self.speed, self.mean, self.vol, span, normals)

    def _quadratic_step(self, step: Step, state: Array, normals: Array) -> Array:
        return self._quadratic(step, state, normals).after

    def _quadratic_law(self, step: Step, state: Array) -> LocalLaw:
        mean = state + self.speed * (self.mean - state) * reverting_span(self.speed, step.dt)
        deviation = self._quadratic(step, state, jnp.zeros(1)).deviation
        return LocalLaw.of(mean, self.vol * deviation[:, None])

"""The Cox-Ingersoll-Ross process, as the price of an asset."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, finite, non_negative
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import safe_sqrt
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.curve import values_of
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.square_root import reverting_span, square_root_step
from jaxqmc.models.stepping import Stepper
from jaxqmc.models.transition import Transition


class CIR(Dynamics):
    """dS = speed (mean - S) dt + vol sqrt(S) dW, discounted at `rate`.

    The default scheme, "quadratic", has the exact mean and variance at each step and is never
    negative. "euler" and "milstein" use max(S, 0) throughout (full truncation). All three are
    safe where the Feller condition 2 speed mean >= vol^2 fails.

    >>> CIR(spot=5, rate=0.05, speed=0.15, mean=1, vol=0.2).schemes[0]
    'quadratic'
    """

    speed: Any = number()
    mean: Any = number()
    vol: Any = number()

    schemes: ClassVar[tuple[str, ...]] = ("quadratic", "milstein", "euler")
    has_bridges: ClassVar[bool] = True

    def rules(self) -> Iterator[Rule]:
        yield finite("rate", values_of(self.rate))
        for name in ("spot", "speed", "mean", "vol"):
            yield non_negative(name, getattr(self, name))

    def regularity(self, scheme: str) -> Regularity:
        return Regularity.SMOOTH if scheme == "quadratic" else Regularity.KINKS

    def spread(self, maturity: Any) -> Any:
        return 0.0

    def has_log_steps(self, scheme: str) -> bool:
        return False

    def has_likelihood(self, scheme: str) -> bool:
        return scheme == "euler"

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        if scheme != "quadratic":
            return _truncated(self._stepper(timeline).path(shocks, scheme)[0])

        def step(value: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
            after, deviation, _ = square_root_step(value, self.speed, self.mean, self.vol, *row)
            return after, (after, self.vol * deviation, self.speed * (self.mean - value) * row[0])

        start = jnp.asarray(self.spot, dtype=shocks.dtype)
        rows = (reverting_span(self.speed, timeline.durations), shocks[:, 0])
        values, exposures, drifts = jax.lax.scan(step, start, rows)[1]
        levels = jnp.concatenate([start[None], values])[:, None]
        return Path(
            timeline, levels, self.log_discounts(timeline), None, exposures[:, None], drifts
        )

    def simulate_held(self, timeline: Timeline, shocks: Array, scheme: str) -> tuple[Path, Array]:
        path, log_likelihood = self._stepper(timeline).path(shocks, scheme, held=True)
        return _truncated(path), log_likelihood

    def transition(self, timeline: Timeline, scheme: str) -> Transition:
        rows, untruncated = self._stepper(timeline).transition(scheme)

        def step(duration: Array, state: Array, normals: Array) -> tuple[Array, float]:
            if scheme != "quadratic":
                after = untruncated(duration, state[1:], normals)[0]
                return jnp.hstack([jnp.maximum(after, 0), after]), 1.0
            span = reverting_span(self.speed, duration)
            return square_root_step(state, self.speed, self.mean, self.vol, span, normals)[0], 1.0

        return Transition(rows, step)

    def _stepper(self, timeline: Timeline) -> Stepper:
        def coefficients(duration: Array, state: Array) -> tuple[Array, Array]:
            drift = self.speed * (self.mean - jnp.maximum(state, 0)) * duration
            return drift, self.vol * safe_sqrt(state * duration)[:, None]

        start = jnp.full(1, self.spot, dtype=float)
        return Stepper(
            coefficients, timeline.durations, start, timeline, self.log_discounts(timeline)
        )


def _truncated(path: Path) -> Path:
    return path.replace(levels=jnp.maximum(path.levels, 0), hidden=path.levels)

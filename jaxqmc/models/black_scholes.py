"""Geometric Brownian motion, of one asset or several."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._checks import Rule, array_module, bad_argument, finite, non_negative, positive
from jaxqmc._numerics import matmul, safe_divide, safe_sqrt
from jaxqmc._path import Path, Timeline
from jaxqmc._pytree import number
from jaxqmc._regularity import Regularity
from jaxqmc.models.correlation import as_matrix, correlation_root, correlation_rules
from jaxqmc.models.curve import Curve, integral_to, integrals, mapped, shape_at_a_time, values_of
from jaxqmc.models.lognormal import LognormalModel, LogSteps
from jaxqmc.models.stepping import Stepper


class BlackScholes(LognormalModel):
    """dS = (rate - dividend) S dt + vol S dW, sampled exactly unless a scheme is named.

    Attributes:
        spot: A number, or a vector for several assets.
        rate: A number or a `Curve`.
        vol: A number, a vector or a `Curve`.
        dividend: A continuous yield: a number, a vector or a `Curve`.
        correlation: A positive semidefinite matrix, one number for every pair, or None for 0.

    >>> BlackScholes(spot=[100, 90], rate=0.04, vol=[0.3, 0.2], correlation=0.5).assets
    2
    """

    vol: Any = number()
    dividend: Any = number(default=0.0)
    correlation: Any = number(default=None)

    schemes: ClassVar[tuple[str, ...]] = ("exact", "milstein", "euler")
    vol_field: ClassVar[str | None] = "vol"

    @property
    def assets(self) -> int:
        shapes = [*map(shape_at_a_time, (self.spot, self.vol, self.dividend))]
        return max(
            (shape[-1] for shape in (*shapes, np.shape(self.correlation)) if shape), default=1
        )

    def rules(self) -> Iterator[Rule]:
        yield positive("spot", self.spot)
        yield from super().rules()
        yield non_negative("vol", values_of(self.vol))
        yield finite("dividend", values_of(self.dividend))
        yield from correlation_rules(self.correlation, self.assets)

    def check_shapes(self) -> None:
        vector = (self.assets,)
        allowed = {"spot": vector, "rate": (), "vol": vector, "dividend": vector}
        for name, shape in {**allowed, "correlation": 2 * vector}.items():
            value = getattr(self, name)
            if shape_at_a_time(value) not in ((), shape):
                forms = f"one number or the shape {shape}" if shape else "one number or a Curve"
                raise bad_argument(name, value, f"use {forms}, and jax.vmap to price many models")

    def regularity(self, scheme: str) -> Regularity:
        return Regularity.SMOOTH

    def spread(self, maturity: Any) -> Any:
        xp = array_module(self.vol, maturity)
        times = maturity * np.arange(2.0)
        return xp.sqrt(integral_to(mapped(xp.square, self.vol), times).max())

    def is_lognormal(self, scheme: str) -> bool:
        return scheme == "exact"

    def has_likelihood(self, scheme: str) -> bool:
        return scheme != "milstein"

    def bridges_exactly(self, scheme: str) -> bool:
        is_flat = not any(isinstance(each, Curve) for each in (self.rate, self.vol, self.dividend))
        return scheme == "exact" and is_flat

    def factor_gram(self) -> Array | None:
        if self.assets == 1:
            return None
        vol = jnp.asarray(values_of(self.vol))
        vol = vol.mean(axis=0) if isinstance(self.vol, Curve) else vol
        loadings = (self.spot * vol * jnp.ones(self.assets))[:, None] * correlation_root(
            self._correlation
        )
        return matmul(loadings.T, loadings)

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        return self.typical_steps(timeline)

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        def integrated(parameter: Any) -> Array:
            per_asset = integral_to(parameter, timeline.times).reshape(len(timeline.times), -1)
            return per_asset * jnp.ones((1, self.assets))

        growth = integrated(self.rate) - integrated(self.dividend)
        variance = jnp.diff(integrated(mapped(jnp.square, self.vol)), axis=0)
        variance = jnp.where(timeline.is_real[:, None], variance, 0.0)
        if isinstance(self.vol, Curve):
            scale = safe_sqrt(variance)
        else:  # Without a square root of the vol, vega stays right at vol 0.
            scale = (
                safe_sqrt(timeline.durations)[:, None] * (self.vol * jnp.ones(self.assets))[None]
            )
        mean = jnp.diff(growth, axis=0) - variance / 2
        forwards = Path(
            timeline,
            levels=growth,
            log_discounts=self.log_discounts(timeline),
            spot=self.spot * jnp.ones(self.assets),
            exposures=scale if self.assets == 1 else None,
        )
        return LogSteps(forwards, mean, scale, self._mixing(timeline, scale))

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        if scheme == "exact":
            return super().simulate(timeline, shocks, scheme)
        return self._stepper(timeline).path(shocks, scheme)[0]

    def simulate_held(self, timeline: Timeline, shocks: Array, scheme: str) -> tuple[Path, Array]:
        if scheme == "exact":
            return super().simulate_held(timeline, shocks, scheme)
        return self._stepper(timeline).path(shocks, scheme, held=True)

    @property
    def _correlation(self) -> Array:
        return as_matrix(self.correlation, self.assets)

    def _mixing(self, timeline: Timeline, scale: Array) -> Array | None:
        if self.assets == 1:
            return None
        if not (isinstance(self.vol, Curve) and shape_at_a_time(self.vol)):
            return correlation_root(self._correlation)
        # Vols that change within a step, each in its own way, weaken that step's correlation.
        products = integrals(mapped(lambda v: v[:, :, None] * v[:, None], self.vol), timeline.times)
        overlap = safe_divide(products, scale[:, :, None] * scale[:, None, :], jnp.eye(self.assets))
        # A step's integral is a difference of two that may be far larger.
        blur = (
            4
            * jnp.finfo(scale.dtype).eps
            * safe_divide((scale**2).sum(axis=0)[None], scale**2).max()
        )
        return correlation_root(self._correlation, overlap, blur)

    def _stepper(self, timeline: Timeline) -> Stepper:
        law = self.typical_steps(timeline)
        exposures = law.scale[:, :, None] * (
            1.0 if law.mixing is None else jnp.array(law.mixing, ndmin=3)
        )
        assert law.forwards.spot is not None
        return Stepper(
            lambda step, price: (step[0] * price, step[1] * price[:, None]),
            (law.mean + law.scale**2 / 2, exposures),
            law.forwards.spot,
            timeline,
            law.forwards.log_discounts,
        )

"""Geometric Brownian motion, of one asset or several."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, array_module, non_negative
from jaxqmc._math.numerics import from_zero, matmul, safe_divide, safe_sqrt
from jaxqmc._timeline.path import Timeline
from jaxqmc.models.chain import Chain, Step
from jaxqmc.models.correlated import Correlated
from jaxqmc.models.correlation import correlation_root
from jaxqmc.models.curve import (
    Curve,
    changes_of,
    integral_to,
    integrals,
    mapped,
    shape_at_a_time,
    values_of,
)
from jaxqmc.models.dividends import Dividends
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.models.noise import Noise
from jaxqmc.models.stepping import diffusion_chain
from jaxqmc.models.transition import Transition, moved


class BlackScholes(Correlated):
    """The Black-Scholes model, in which one price or several are lognormal.

    Each price follows dS = (rate - dividend) S dt + vol S dW. Paths are sampled exactly, unless the
    method names a scheme.

    Attributes:
        spot: Today's price, or a vector of them for several assets.
        rate: The continuously compounded interest rate, a number or a `Curve`.
        vol: The volatility, such as 0.2 for 20%. It is a number, a vector or a `Curve`.
        dividend: A continuous yield, as a number, a vector or a `Curve`; or `Dividends` that are
            paid on dates.
        correlation: The correlation of the assets' Brownian motions. Give a positive semidefinite
            matrix, one number for every pair, or None for 0.

    >>> BlackScholes(spot=[100, 90], rate=0.04, vol=[0.3, 0.2], correlation=0.5).assets
    2
    """

    @property
    def schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        return (
            ("exact",) if isinstance(self.dividend, Dividends) else ("exact", "milstein", "euler")
        )

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield non_negative("vol", values_of(self.vol))

    def log_moves(self, noise: Noise) -> tuple[Array, Array]:
        """Return the mean and the variance of one asset's log moves, for a subclass to add to."""
        if isinstance(self.vol, Curve):
            variance = integrals(mapped(jnp.square, self.vol), from_zero(noise.durations))
        else:
            variance = self.vol**2 * noise.durations
        return -variance / 2, variance

    def total_vol(self, maturity: Any) -> Any:
        xp = array_module(self.vol, maturity)
        times = maturity * np.arange(2.0)
        return xp.sqrt(integral_to(mapped(xp.square, self.vol), times).max())

    def is_stepped(self, scheme: str) -> bool:
        return scheme != "exact"

    def has_likelihood(self, scheme: str) -> bool:
        return scheme != "milstein"

    def bridges_exactly(self, scheme: str) -> bool:
        paid = getattr(self.dividend, "dividend_yield", self.dividend)
        is_flat = not any(isinstance(each, Curve) for each in (self.rate, self.vol, paid))
        return scheme == "exact" and is_flat

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        return self.typical_steps(timeline)

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        total = integral_to(mapped(jnp.square, self.vol), timeline.times)
        variance = jnp.diff(total.reshape(len(total), -1), axis=0) * jnp.ones((1, self.assets))
        variance = jnp.where(timeline.is_real[:, None], variance, 0.0)
        if isinstance(self.vol, Curve):
            scale = safe_sqrt(variance)
        else:  # Without a square root of the vol, vega stays right at vol 0.
            scale = (
                safe_sqrt(timeline.durations)[:, None] * (self.vol * jnp.ones(self.assets))[None]
            )
        exposures, mixing = scale if self.assets == 1 else None, self._mixing(timeline, scale)
        return self._law(timeline, -variance / 2, scale, exposures, mixing)

    def vol_changes(self) -> Any:
        return changes_of(self.vol)

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        if scheme == "exact":
            return super().chain(timeline, scheme)
        law = self.typical_steps(timeline)
        mixing = 1.0 if law.mixing is None else jnp.array(law.mixing, ndmin=3)
        rows = law.mean + law.scale**2 / 2, law.scale[:, :, None] * mixing

        def coefficients(step: Step, prices: Array) -> tuple[Array, Array]:
            return step.row[0] * prices, step.row[1] * prices[:, None]

        start = self.spot * jnp.ones(self.assets)
        return diffusion_chain(
            coefficients, scheme, self._frame(timeline), start, self.assets, rows
        )

    def transition(self, timeline: Timeline, scheme: str) -> Transition:
        if self.is_stepped(scheme):
            return super().transition(timeline, scheme)
        law = self.typical_steps(timeline)
        exposures = law.scale[:, :, None] * (1.0 if law.mixing is None else law.mixing)

        def step(row: tuple[Any, ...], prices: Array, normals: Array) -> tuple[Array, float]:
            mean, exposure, cash = row
            noise = normals * exposure if law.mixing is None else matmul(normals, exposure.T)
            return moved(prices, mean + noise, cash), 1.0

        return Transition((law.mean, exposures, self._market_rows(timeline)[2]), step)

    def _typical_vols(self) -> Any:
        return jnp.mean(self.vol.values, axis=0) if isinstance(self.vol, Curve) else self.vol

    def _mixing(self, timeline: Timeline, scale: Array) -> Array | None:
        """Return a root of the correlation, or one for each step; None for a single asset."""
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

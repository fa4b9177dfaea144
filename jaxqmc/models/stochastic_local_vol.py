"""Stochastic-local volatility: Heston's variance, times a leverage function."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core import progress
from jaxqmc._core.checks import Rule, array_module, bad_argument, is_traced, non_negative, positive
from jaxqmc._core.keeping import run_once
from jaxqmc._core.programs import run_compiled, run_now_if_known
from jaxqmc._core.pytree import Leaf, number, reaches_tracers, static
from jaxqmc._math.numerics import (
    broadcasting,
    from_zero,
    log,
    stored,
)
from jaxqmc._timeline.path import Timeline
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.black_scholes import BlackScholes
from jaxqmc.models.chain import Chain, Step
from jaxqmc.models.leverage.calibration import Calibration, calibration_for
from jaxqmc.models.leverage.coefficients import both_coefficients
from jaxqmc.models.leverage.expansion import expansion_of
from jaxqmc.models.leverage.mesh import Table
from jaxqmc.models.leverage.step import LEAST, Leverage, Variance, leverage_in, moved
from jaxqmc.models.local_vol import LocalVol, read_prices_at_times
from jaxqmc.models.lognormal import short_of_one
from jaxqmc.models.proportional import Hidden, State, proportional_chain
from jaxqmc.models.stepped import Stepped
from jaxqmc.models.surface import SurfaceFit
from jaxqmc.models.transition import Transition
from jaxqmc.models.vol_lookups import FittedSurface, FlatVol
from jaxqmc.models.wrapper import Wrapper, forwarded

_read = jax.jit(Table.at)
# Without quotes, a report is of these expiries, and of strikes these total vols from the forward.
_EXPIRIES, _SCORES = (1 / 12, 0.25, 0.5, 1, 2, 5), (-2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2)


class StochasticLocalVol(Wrapper, Stepped):
    """A model with Heston's random variance, which still gives a local vol's European prices.

    The price follows dS = (rate - dividend) S dt + L(t, S) sqrt(v) S dW, and the variance follows
    dv = kappa (theta - v) dt + xi sqrt(v) dB. The leverage L is calibrated so that
    L(t, S)^2 E[v | S] is the square of the local vol. Every European therefore has its price under
    `local_vol_model`, and the variance's five numbers set only how the smile moves. The Feller
    condition need not hold. If the calibration misses the Europeans up to a trade's maturity,
    pricing that trade gives a warning.

    Every Greek goes through the calibration. Vega is the sensitivity to the vol of
    `local_vol_model`, with one entry for each quote of a surface.

    Attributes:
        local_vol_model: A `LocalVol` or a `BlackScholes` of one asset. It gives the spot, the rate
            and the dividends too.
        v0: Today's variance. A vol of 20% is a variance of 0.04.
        kappa: The speed at which the variance reverts to its mean.
        theta: The variance's long-run mean.
        xi: The vol of the variance.
        rho: The correlation of W and B, from -1 to 1.

    >>> import jaxqmc as jq
    >>> flat = jq.BlackScholes(100, 0.05, 0.3)
    >>> model = StochasticLocalVol(flat, v0=0.09, kappa=2, theta=0.06, xi=0.6, rho=-0.75)
    >>> bool(abs(model.fit().vols - 0.3).max() < 0.001)
    True
    """

    local_vol_model: Any
    v0: Any = number()
    kappa: Any = number()
    theta: Any = number()
    xi: Any = number()
    rho: Any = number()
    _leverage: Leaf | None = static(init=False, repr=False, default=None)

    wraps: ClassVar[str] = "local_vol_model"
    rate: ClassVar[Any] = forwarded("rate")  # type: ignore[misc]
    dividend: ClassVar[Any] = forwarded("dividend")
    schemes: ClassVar[tuple[str, ...]] = ("displaced",)
    factors: ClassVar[int] = 2
    has_coupled_state: ClassVar[bool] = True

    def rules(self) -> Iterator[Rule]:
        yield positive("v0", self.v0)
        for name in ("kappa", "theta", "xi"):
            yield non_negative(name, getattr(self, name))
        yield Rule("rho", self.rho, abs(self.rho) <= 1, "use a number from -1 to 1")

    def check_parts(self) -> None:
        part = self.local_vol_model
        if not isinstance(part, LocalVol | BlackScholes):
            remedy = "the leverage is calibrated to a local vol; use a LocalVol or a BlackScholes"
            raise bad_argument(self.wraps, part, remedy)

    def check_shapes(self) -> None:
        super().check_shapes()
        if self.assets > 1:
            remedy = "use a model of one asset, and Joint to join several"
            raise bad_argument(self.wraps, self.local_vol_model, remedy)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("v0", "kappa", "theta", "xi", "rho"), ())

    @broadcasting
    def fit(self) -> SurfaceFit:
        """Return this model's implied vols, beside the quotes. Printing it lists the misses.

        If the local vol has no quotes, its own implied vols stand in for them, at expiries from a
        month to five years and at strikes up to two total vols from the forward.
        """
        (data, calibration), local = self._calibration(), self.local_vol_model
        report = local.fit() if len(data.expiries) else None
        report = report[0] if isinstance(report, list) else report
        xp = array_module(data)
        expiries = xp.array(_EXPIRIES) if report is None else report.expiries
        market = run_now_if_known(_market, data, expiries)
        shifts, mesh = (market.shifts / market.forwards)[:, None], calibration.finer.mesh
        if report is None:
            widths = xp.interp(expiries, mesh.times, mesh.widths)[:, None]
            strikes = (market.forwards - market.shifts)[:, None] * xp.exp(
                widths * np.array(_SCORES)
            )
            local_vols = run_now_if_known(_local_vols, data, expiries, strikes)
        heights = market.heights(strikes if report is None else report.strikes)
        aims, found = calibration.implied_vols(expiries, heights, shifts)
        self.check_fit(expiries[-1])
        if report is None:
            return SurfaceFit(expiries, strikes, aims, found, local_vols)
        return report._with(vols=report.vols + (found - aims))

    def leverage(self, t: Any, s: Any) -> Array:
        """Return the leverage L at the time `t` and the price `s`, which broadcast together."""
        t, s = read_prices_at_times(t, s)
        return run_compiled(_leverages, self.traced().as_data(is_traced(self)), t, s)

    def calibrated(self) -> Self:
        """Return the model with its leverage calibrated now, and held for as long as it lives.

        A pickle of it holds the leverage too, and any fit to quotes, so another process prices with
        neither to redo. If one of its numbers changes, it is calibrated again.
        """
        if reaches_tracers(self.traced()):
            return self
        model = super().calibrated()
        model.fit()
        return model._with(_kept=model._calibration()[1])  # It is not a field, so it is no leaf.

    def check_fit(self, maturity: Any) -> None:
        if not (reaches_tracers(self.traced()) or is_traced(maturity)):
            self._calibration()[1].check(float(np.max(maturity)))

    def as_data(self, is_differentiated: bool) -> Self:
        calibration, data = self._calibration()[1], super().as_data(is_differentiated)
        return data._with(_leverage=Leaf((calibration.mesh, calibration.factors, None)))

    def linearised(self) -> Self:
        assert self._leverage is not None
        mesh, factors, _ = self._leverage.value
        expansion = run_once(expansion_of, self._with(_leverage=None), mesh)
        return self._with(_leverage=Leaf((mesh, factors, expansion)))

    def loadings(self) -> Array:
        rho = short_of_one(self.rho)
        return jnp.array([[rho, jnp.sqrt(1 - rho**2)]])

    def regularity(self, scheme: str) -> Regularity:
        return min(Regularity.KINKS, super().regularity(scheme))

    @property
    def coarsest_steps(self) -> int:
        return max(super().coarsest_steps or 0, 16)

    @property
    def local_vol_form(self) -> LocalVol:
        """The wrapped model as a `LocalVol`."""
        if isinstance(part := self.local_vol_model, LocalVol):
            return part
        return part._as(LocalVol)._with(vol=FlatVol.of(part.vol))

    @property
    def expiries(self) -> Any:
        """The quoted expiries, of a model that is `as_data()`."""
        (vol,) = self.local_vol_form._vols
        return vol.parts.value[0] if isinstance(vol, FittedSurface) else np.zeros(0)

    @property
    def variance(self) -> Variance:
        return Variance(self.v0, self.kappa, self.theta, self.xi, short_of_one(self.rho))

    def prepared(self, timeline: Timeline) -> tuple[Any, Table]:
        """Return the local vol's table, and that of the factors on it."""
        assert self._leverage is not None
        (mesh, factors, expansion), today = self._leverage.value, timeline.times[0]
        if expansion is not None:
            factors += expansion.change(self._with(_leverage=None), today).reshape(factors.shape)
        table = Table(mesh.dates(today), mesh.widths, jnp.asarray(factors))
        return self.local_vol_form.prepared(timeline)[0], table

    def forward_ratios(self, timeline: Timeline, shocks: Array, scheme: str) -> list[Array]:
        """There are none: the wrapped model is only read for its vol, and never simulated."""
        return []

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        (vol,), (rows, table) = self.local_vol_form._vols, timeline.prepared
        frame, forwards, cash = self._market_of_a_chain(timeline)
        today, variance = timeline.times[0], self.variance

        def leverage(step: Step, state: State) -> Leverage:
            (row, paid), (share, (v,)) = step.row, state
            level = stored(log(share := jnp.where(share < LEAST, LEAST, share)))
            local = vol.law(row, step, level, lambda t: forwards(t)[0])
            height, dilution = (level, 1) if paid is None else (log(share + paid), 1 + paid / share)
            factor, slope = _read(table, step.t + step.dt / 2, height)
            factors = factor, slope / dilution
            return leverage_in(variance, step.t - today, step.dt, v, local, factors)

        def move(step: Step, state: State, normals: Array) -> tuple[Array, Hidden]:
            return moved(variance, leverage(step, state), step.dt, state[1][0], normals)

        def deviation(step: Step, state: State) -> Array:
            return leverage(step, state).deviation

        rows = rows, None if cash is None else from_zero(cash[:, 0])[:-1]
        parts = (jnp.asarray(self.v0, float),), rows, move, deviation, self.loadings()
        chain = proportional_chain(frame, forwards, cash, *parts)
        return dataclasses.replace(chain, shown=lambda states: states[1][0])

    def transition(self, timeline: Timeline, scheme: str) -> Transition:
        """Return the chain's step, on a state of the price and the variance."""
        chain = self.chain(timeline, scheme)

        def branch(step: Step, market: Array, normals: Array) -> Array:
            share = market[0] / chain.prices(chain.start, step.t)[0]
            after = chain.advance(step, (share, (market[1],)), normals)
            return jnp.append(chain.seen(after, step.t + step.dt), after[1][0])

        branches = jax.vmap(branch, (None, None, 0))
        return Transition(chain.steps, lambda *inputs: (branches(*inputs), 1.0))

    def _calibration(self) -> tuple[Self, Calibration]:
        """Return the model as data but without its leverage, and the calibration."""
        (model := self.traced()).check_shapes()
        with progress.shown():
            data = Wrapper.as_data(model, is_traced(self))
            return data, calibration_for(*run_once(both_coefficients, data))


@broadcasting
def _leverages(model: StochasticLocalVol, t: Array, s: Array) -> Array:
    assert model._leverage is not None
    (mesh, factors, _), (t, s) = model._leverage.value, jnp.broadcast_arrays(t, s)
    heights = _market(model, t.ravel()).heights(s.reshape(-1, 1))[:, 0]
    factor, _ = jax.vmap(Table(mesh.times, mesh.widths, factors).at)(t.ravel(), heights)
    factor = factor.reshape(t.shape)
    return model.local_vol_form._local_vols(t, s) * factor / jnp.sqrt(model.variance.mean(t, 0.0))


def _market(model: StochasticLocalVol, expiries: Array) -> Any:
    return model.local_vol_form._market(expiries, jnp.zeros(0), asset=0)


def _local_vols(model: StochasticLocalVol, expiries: Array, strikes: Array) -> Array:
    return model.local_vol_form._local_vols(expiries[:, None], strikes)

"""An asset in one currency, on a trade that pays in another at a fixed exchange rate."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, non_negative
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import safe_sqrt, short_sum
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc.models.base import Model
from jaxqmc.models.chain import Chain, LocalLaw, State, Step
from jaxqmc.models.composite import WithOuterFactor
from jaxqmc.models.curve import step_means, values_of
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.models.transition import Transition


class Quanto(WithOuterFactor):
    """A model of a foreign asset, for a trade that pays at a fixed exchange rate of 1.

    The wrapped `model` is in the asset's own currency. It keeps its own rate and dividends, and a
    surface is fitted with those. Each price's drift changes by -correlation * fx_vol * (its own vol
    on that path, at that time), and cash is discounted at `rate`. A stochastic variance keeps its
    law. Rho is the sensitivity to this `rate`; those to the model's own numbers are in
    `greeks.model.model`.

    Attributes:
        model: A model of one asset or several, whose rate is not stochastic.
        rate: The interest rate of the payment currency, a number or a `Curve`.
        fx_vol: The exchange rate's vol, a number or a `Curve`; or a vector with one for each asset.
        correlation: The correlation of each price with the exchange rate, as a number or a vector.
            That rate is in units of the payment currency for one unit of the asset's.

    >>> import jax, jaxqmc as jq
    >>> abroad = jq.BlackScholes(100, rate=0.05, vol=0.2, dividend=0.04)
    >>> model = Quanto(abroad, rate=0.08, fx_vol=0.1, correlation=0.3)
    >>> round(float(jq.price(model, jq.European(105, 0.5), key=jax.random.key(0))), 3)
    3.552
    """

    model: Any
    fx_vol: Any = number()
    correlation: Any = number()

    is_fitted_to_quotes: ClassVar[Any] = False  # Any are in a currency whose rate stays as it is.

    def __init__(self, model: Model, rate: Any, fx_vol: Any, correlation: Any) -> None:
        self._set(model=model, rate=rate, fx_vol=fx_vol, correlation=correlation)
        self.__post_init__()

    def check_parts(self) -> None:
        remedy = "for such a rate in the payment currency, use HullWhite(Quanto(...), ...)"
        self._refuse_a_stochastic_rate(remedy)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"rate": (), "fx_vol": (self.assets,), "correlation": (self.assets,)}

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield non_negative("fx_vol", values_of(self.fx_vol))

    def grows_at_the_rate(self) -> np.ndarray:
        return np.zeros(self.assets, bool)

    def loadings(self) -> Array:
        return self.members[0].loadings()

    def factor_gram(self) -> Array | None:
        return self.members[0].factor_gram()

    def _drifts(self, timeline: Timeline) -> Array:
        """Return the drift that the change of currency gives each factor: (steps, factors)."""
        fx_vols = step_means(self.fx_vol, timeline.times).reshape(timeline.grid.steps, -1)
        own = jax.vmap(self._own_covariances)(-fx_vols)
        return jnp.pad(own, [(0, 0), (self.factors - self.assets, 0)])

    def _shifts(self, timeline: Timeline) -> Array:
        return self._drifts(timeline) * safe_sqrt(timeline.durations)[:, None]

    def shocks_of_members(self, timeline: Timeline, shocks: Array) -> list[Array]:
        return [shocks + self._shifts(timeline)]

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        if self.is_stepped(scheme) or self.has_log_steps(scheme):
            return super().simulate(timeline, shocks, scheme)
        ((member, *own),) = self._driven(timeline, shocks)
        return member.simulate(*own, self.scheme_of(member, scheme))

    def _log_steps(self, timeline: Timeline, laws: list[LogSteps], shocks: Array) -> LogSteps:
        return laws[0].given(self._shifts(timeline)[:, -self.assets :])

    def _chain(self, timeline: Timeline, chains: list[Chain]) -> Chain:
        (chain,) = chains

        def opened(step: Step) -> tuple[Step, Array]:
            return step._replace(row=step.row[0]), step.row[1] * safe_sqrt(step.dt)

        def advance(step: Step, state: State, normals: Array) -> State:
            own, shift = opened(step)
            return chain.advance(own, state, normals + shift)

        def law(step: Step, state: State) -> LocalLaw:
            own, shift = opened(step)
            mean, scale, mixing = chain.local_law(own, state)
            rows = zip(mean, scale, short_sum(mixing * shift[None]), strict=True)
            return LocalLaw([x + size * move for x, size, move in rows], scale, mixing)

        rows = chain.rows, self._drifts(timeline)
        return dataclasses.replace(chain, rows=rows, advance=advance, law=law)

    def _transition(self, timeline: Timeline, transitions: list[Transition]) -> Transition:
        (inner,), shifts = transitions, self._shifts(timeline)
        return inner._replace(
            rows=(inner.rows, jnp.pad(shifts, [(0, 0), (0, self.event_normals)])),
            step=lambda row, state, normals: inner.step(row[0], state, normals + row[1][None]),
            scaled=lambda row, state, factors: inner.scaled(row[0], state, factors),
        )

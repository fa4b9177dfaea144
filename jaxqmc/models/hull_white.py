"""A model whose interest rate is stochastic, as in Hull and White."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxqmc._core.checks import Rule, array_module, bad_argument, non_negative
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import exp, matmul, safe_sqrt
from jaxqmc._timeline.path import Timeline
from jaxqmc.models.chain import Chain, LocalLaw, State, Step, mixed
from jaxqmc.models.composite import WithOuterFactor
from jaxqmc.models.curve import step_means, values_of
from jaxqmc.models.lognormal import LogSteps, short_of_one
from jaxqmc.models.short_rate import RATE_FACTORS, RateState
from jaxqmc.models.transition import Transition
from jaxqmc.models.wrapper import forwarded


class HullWhite(WithOuterFactor):
    """Another model's prices, under the stochastic interest rate of Hull and White.

    The short rate follows dr = (theta(t) - reversion r) dt + vol dW, where theta is such that bonds
    have the prices that the model's `rate` gives. The rate and its integral are sampled exactly.
    Cash is discounted along each path, and each price grows at that path's rate, unless it is a
    `Quanto` or a `CIR`. The rate is independent of any stochastic variance.

    The model's vols stay as they are, so the implied vols of long options change. A model that is
    fitted to a quoted surface would therefore miss its quotes, and is refused. Vega is the model's
    own; the sensitivity to the rate's vol is `greeks.model.vol`.

    Attributes:
        model: A model of one asset or several.
        reversion: The speed at which the rate reverts to its mean, at least 0.
        vol: The short rate's absolute vol, such as 0.01 for 100 basis points. It is a number or a
            `Curve`.
        correlation: The correlation of W with each price's Brownian motion, as a number or a
            vector.

    >>> import jax, jaxqmc as jq
    >>> asset = jq.BlackScholes(100, 0.04, 0.2)
    >>> model = HullWhite(asset, reversion=0.05, vol=0.01, correlation=0.3)
    >>> round(float(jq.price(model, jq.European(100, 10), key=jax.random.key(0), atol=1e-3)), 1)
    42.5
    """

    model: Any
    reversion: Any = number()
    vol: Any = number()
    correlation: Any = number(default=0.0)

    rate: ClassVar[Any] = forwarded("rate")  # type: ignore[misc]
    has_stochastic_rate: ClassVar[bool] = True
    has_coupled_state: ClassVar[bool] = True
    knows_bond_prices: ClassVar[Any] = True

    def check_parts(self) -> None:
        self._refuse_a_stochastic_rate("a model can have only one such rate, so remove one of them")
        name, scheme = type(self.model).__name__, self.schemes[0]
        if self.model.is_fitted_to_quotes:
            remedy = (
                "it is fitted to quotes under a fixed rate, and would miss them under a stochastic "
                "one; use a model with parameters, such as Heston, calibrated inside HullWhite"
            )
            raise bad_argument("model", name, remedy)
        if not (self.is_stepped(scheme) or self.has_log_steps(scheme)):
            remedy = (
                "it joins an asset that goes step by step with one that is drawn as a whole path, "
                "and the rate cannot drive both; use models of one of those kinds"
            )
            raise bad_argument("model", name, remedy)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"reversion": (), "vol": (), "correlation": (self.assets,)}

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield non_negative("reversion", self.reversion)
        yield non_negative("vol", values_of(self.vol))

    @property
    def factors(self) -> int:
        return RATE_FACTORS + super().factors

    def total_vol(self, maturity: Any) -> Any:
        vol = array_module(self.vol).max(values_of(self.vol))
        of_the_rate = vol**2 * maturity**3 / (3 + (self.reversion * maturity) ** 2)
        return (super().total_vol(maturity) ** 2 + of_the_rate) ** 0.5

    def bridges_exactly(self, scheme: str) -> bool:
        return False

    def loadings(self) -> Array:
        return matmul(self.members[0].loadings(), self._mixing())

    def _mixing(self) -> Array:
        """Return the matrix that makes the model's normals from the rate's and the further ones.

        The prices' own normals are b g + L z, where g drives W and LL' = I - bb'. L is triangular.
        """
        b, others = self._own_covariances(), self.factors - RATE_FACTORS - self.assets
        length = safe_sqrt(jnp.sum(b**2))
        b *= jnp.where(length > 0.5, short_of_one(length) / jnp.maximum(length, 0.5), 1.0)
        after = 1 - jnp.cumsum(b**2)
        before = after + b**2
        root = jnp.diag(jnp.sqrt(after / before)) - jnp.tril(
            jnp.outer(b, b / jnp.sqrt(after * before)), -1
        )
        of_the_rate = jnp.pad(b[:, None], [(others, 0), (RATE_FACTORS - 1, 0)])
        return jnp.hstack([of_the_rate, block_diag(jnp.eye(others), root)])

    def shocks_of_members(self, timeline: Timeline, shocks: Array) -> list[Array]:
        return [matmul(shocks, self._mixing().T)]

    def _rates(self, timeline: Timeline, shocks: Array) -> RateState:
        """Return the rate's state on each node, today's included."""

        def step(state: RateState, row: tuple[Array, ...]) -> tuple[RateState, RateState]:
            return (state.after(self.reversion, *row),) * 2

        rows = step_means(self.vol, timeline.times), timeline.durations, shocks[:, :RATE_FACTORS]
        later = jax.lax.scan(step, RateState.today(), rows)[1]
        return RateState(*(jnp.pad(each, (1, 0)) for each in later))

    def _log_steps(self, timeline: Timeline, laws: list[LogSteps], shocks: Array) -> LogSteps:
        (law,), rates, mixing = laws, self._rates(timeline, shocks), self._mixing()
        inner, own, others = law.forwards, mixing[-self.assets :], self.factors - self.assets

        def log_bond_ratios(nodes: Array, lags: Array) -> Array:
            return RateState(*(each[nodes] for each in rates)).log_bond_ratio(self.reversion, lags)

        hidden = jnp.stack([rates.excess, rates.integral], axis=1)
        forwards = inner.replace(
            log_discounts=inner.log_discounts - rates.integral,
            by_rate=inner.log_discounts,
            log_bond_ratios=log_bond_ratios,
            hidden=hidden if inner.hidden is None else jnp.hstack([inner.hidden, hidden]),
            state=(inner.state, rates.excess),
        ).with_loadings(matmul(inner.bridge_loadings, mixing) if inner.has_loadings else None)
        growths = jnp.diff(rates.integral)[:, None] * self.grows_at_the_rate()[None]
        grown = dataclasses.replace(law, forwards=forwards, mean=law.mean + growths)
        return grown.given(matmul(shocks[:, :others], own[:, :others].T), own[:, others:])

    def _chain(self, timeline: Timeline, chains: list[Chain]) -> Chain:
        (chain,), mixing, grows = chains, self._mixing(), self.grows_at_the_rate()
        vols, by_rate = step_means(self.vol, timeline.times), self.log_discounts

        def grown(step: Step, state: Any, normals: Array) -> tuple[Step, State, RateState]:
            """Return the model's step, its state with the rate's growth, and the next rate."""
            (row, vol), (own, rate) = step.row, state
            after = rate.after(self.reversion, vol, step.dt, normals[:RATE_FACTORS])
            if grows.any():
                own = chain.scaled(own, step.t, exp(grows * (after.integral - rate.integral)))
            return step._replace(row=row), own, after

        def advance(step: Step, state: Any, normals: Array) -> tuple[State, RateState]:
            own, start, rate = grown(step, state, normals)
            return chain.advance(own, start, mixed(mixing, normals)), rate

        def law(step: Step, state: Any) -> LocalLaw:
            found = chain.local_law(*grown(step, state, jnp.zeros(RATE_FACTORS))[:2])
            return found._replace(mixing=matmul(found.mixing, mixing))

        def log_discount(state: Any, t: Array) -> Array:
            times = jnp.stack([timeline.times[0], t])
            return by_rate(dataclasses.replace(timeline, times=times))[1] - state[1].integral

        return Chain(
            chain.frame,
            factors=self.factors,
            start=(chain.start, RateState.today()),
            rows=(chain.rows, vols),
            advance=advance,
            prices=lambda state, t: chain.prices(state[0], t),
            law=law,
            log_discount=log_discount,
            is_floored=chain.is_floored,
            shown=lambda states: (chain.shown(states[0]), states[1].excess),
            hidden=lambda x: jnp.hstack([chain.hidden_in(x[0]), x[1].excess, x[1].integral]),
            has_own_normals=chain.has_own_normals or chain.factors == self.assets,
            log_bond_ratio=lambda state, t, lag: state[1].log_bond_ratio(self.reversion, lag),
        )

    def _transition(self, timeline: Timeline, transitions: list[Transition]) -> Transition:
        """Return the transition, whose state ends with the rate's excess and its integral."""
        (inner,), mixing, grows = transitions, self._mixing(), self.grows_at_the_rate()

        def step(row: tuple[Any, ...], state: Array, normals: Array) -> tuple[Array, Array]:
            own_row, variance, *rest = row
            rate = RateState(state[-2], variance, state[-1])
            driving, events = jnp.split(normals, [self.factors], axis=1)
            inner_normals = jnp.hstack([matmul(driving, mixing.T), events])

            def branch(place: Array) -> tuple[Array, Array]:
                after = rate.after(self.reversion, *rest, driving[place, :RATE_FACTORS])  # type: ignore[call-arg]
                start = inner.scaled(own_row, state[:-2], exp(grows * (after.integral - state[-1])))
                # Jumps are drawn by a branch's place among all, so they need the whole set.
                given, own = (
                    (inner_normals, place)
                    if self.event_normals
                    else (inner_normals[place][None], 0)
                )
                ends, weights = inner.step(own_row, start, given)
                end = jnp.hstack([ends[own], after.excess, after.integral])
                return end, (weights * jnp.ones(len(given)))[own]

            return jax.vmap(branch)(jnp.arange(len(normals)))

        def consistent(state: Array, t: Array) -> Array:
            return jnp.append(inner.consistent(state[:-2], t), state[-2:])  # type: ignore[misc]

        variances = self._rates(timeline, jnp.zeros((timeline.grid.steps, RATE_FACTORS))).variance
        rows = inner.rows, variances[:-1], step_means(self.vol, timeline.times), timeline.durations
        return Transition(
            rows,
            step,
            deflator=lambda row, state, later: exp(state[-1] - later[:, -1]),
            consistent=consistent if inner.consistent else None,
        )

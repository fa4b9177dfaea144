"""A model as one Markov step, from which paths, bridges and exercise branches are derived."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxqmc._math.gram_schmidt import Orthogonalised
from jaxqmc._math.numerics import matmul, safe_divide, short_sum, stored
from jaxqmc._timeline.path import WORTHLESS, Path
from jaxqmc.models.substeps import LastSubstep
from jaxqmc.models.transition import Transition

State = Any
"""Any pytree of floats."""
_FEW_FACTORS = 8


class Step(NamedTuple):
    """One step in time: a step of the grid, or a substep of one.

    Attributes:
        row: The data that the model has prepared for this step of the grid.
        number: The index of a substep that ends before the grid's next node; otherwise None.
    """

    row: Any
    t: Array
    dt: Array
    number: Array | None = None

    @property
    def is_last(self) -> bool:
        """Whether the step ends on a node of the grid, where a dividend may be paid."""
        return self.number is None


class LocalLaw(NamedTuple):
    """A Gaussian approximation to the prices after one step.

    To first order in the normals, the prices are mean + scale * (mixing @ normals). `mean` and
    `scale` have an entry for each asset, and may be lists. Where all paths have the same `mixing`,
    of shape (assets, factors), it is inverted once for them all.
    """

    mean: Any
    scale: Any
    mixing: Array

    @staticmethod
    def of(mean: Array, exposure: Array) -> "LocalLaw":
        return LocalLaw(mean, np.ones(len(mean)), exposure)

    @property
    def exposure(self) -> Array:
        """The move of each price for a unit of each normal, shape (assets, factors)."""
        return jnp.asarray(self.scale)[:, None] * self.mixing


@dataclasses.dataclass(frozen=True)
class Chain:
    """A Markov model on one timeline.

    Attributes:
        frame: A template path, with the timeline and the discount factors from `rate`. If it has a
            `spot`, the prices stay above 0 or are absorbed at 0, and Brownian bridges are of log
            prices.
        rows: A pytree with a row for each step of the grid.
        advance: Maps a step, a state and normals (factors,) to the next state.
        prices: Maps a state and its time to prices (assets,).
        law: Maps a step and a state to their `LocalLaw`. By default `advance` is differentiated.
        state_of: Maps prices and their time to the state; None if the state holds more than prices.
        log_discount: Maps a state and its time to the log discount factor; None to use the frame's.
        is_floored: Whether contracts see 0 in place of a negative price.
        shown: Maps stacked states to what a user is shown of them; by default nothing.
        hidden: Maps a state to what it holds beside the prices, as a vector. By default that is
            all of the state, or nothing if there is a `state_of`.
        scaling: Maps a state, its time and factors (assets,) to the state whose prices are
            multiplied by those. `scaled` has a default.
        has_own_normals: Whether the last normals, one for each asset, move the prices alone.
        log_bond_ratio: Maps a state, its time and a lag to the logarithm of the price of a bond of
            that term, over its price by `rate`; None if that is not known.
    """

    frame: Path
    factors: int
    start: State
    rows: Any
    advance: Callable[[Step, State, Array], State]
    prices: Callable[[State, Array], Array]
    law: Callable[[Step, State], LocalLaw] | None = None
    state_of: Callable[[Array, Array], State] | None = None
    log_discount: Callable[[State, Array], Array] | None = None
    is_floored: bool = False
    shown: Callable[[State], Any] = lambda states: None
    hidden: Callable[[State], Array] | None = None
    scaling: Callable[[State, Array, Array], State] | None = None
    has_own_normals: bool = False
    log_bond_ratio: Callable[[State, Array, Array], Array] | None = None

    @property
    def steps(self) -> Step:
        """All the steps of the grid, stacked along a leading axis."""
        timeline = self.frame.timeline
        return Step(self.rows, timeline.times[:-1], timeline.durations)

    def path(self, shocks: Array) -> Path:
        """Return the path that is driven by `shocks`, of shape (steps, factors)."""

        def across(state: State, row: tuple[Step, Array, Array]) -> tuple[State, Any]:
            step, last = self.approach(state, *row)
            after = self.advance(step, last.state, last.normals)
            return after, (after, self.bridge(self.prices(state, row[0].t), step, last))

        rows = self.steps, shocks, jnp.arange(len(shocks))
        return self.path_through(*jax.lax.scan(across, self.start, rows)[1])

    def approach(
        self, state: State, step: Step, shock: Array, index: Array
    ) -> tuple[Step, LastSubstep]:
        """Take all substeps of a grid step but the last; return that last one and its inputs."""
        substeps = self.frame.timeline.substeps
        if substeps is None:
            return step, LastSubstep(state, shock, shock)
        dt = step.dt / substeps.count

        def substep(state: State, number: Array, normals: Array) -> State:
            return self.advance(Step(step.row, step.t + number * dt, dt, number), state, normals)

        last = Step(step.row, step.t + step.dt - dt, dt)
        return last, substeps.within(step.dt).all_but_the_last(substep, state, shock, index)

    def seen(self, state: State, t: Array) -> Array:
        """Return the prices as contracts see them: floored at 0 if the chain `is_floored`."""
        return jnp.maximum(self.prices(state, t), 0) if self.is_floored else self.prices(state, t)

    def hidden_in(self, state: State) -> Array:
        """Return what a state holds beside the prices, as a vector that may be empty."""
        if self.hidden is not None:
            return self.hidden(state)
        return _flat(state) if self.state_of is None else jnp.zeros(0)

    def scaled(self, state: State, t: Array, factors: Array) -> State:
        """Return the state whose prices are those of `state` times `factors`, which are near 1.

        Where the state is not just its prices, it takes the shortest Newton step. That is exact if
        the prices are linear in the state, and else of the second order.
        """
        if self.scaling is not None:
            return self.scaling(state, t, factors)
        if self.state_of is not None:
            return self.state_of(self.prices(state, t) * factors, t)
        flat, unflat = ravel_pytree(state)
        slopes = Orthogonalised.of(jax.jacrev(lambda x: self.prices(unflat(x), t))(flat))
        return unflat(flat + slopes.solved((factors - 1) * self.prices(state, t)))

    def next_prices(self, step: Step, state: State, normals: Array) -> Array:
        return self.prices(self.advance(step, state, normals), step.t + step.dt)

    def local_law(self, step: Step, state: State) -> LocalLaw:
        """Return the model's own `law` of a step, or else derive one by differentiating it."""
        if self.law is not None:
            return self.law(step, state)

        def along(direction: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            def with_slope(size: Array) -> tuple[Array, Array]:
                prices = lambda size: self.next_prices(step, state, size * direction)  # noqa: E731
                return jax.jvp(prices, (size,), (jnp.ones(()),))

            return jax.jvp(with_slope, (jnp.zeros(()),), (jnp.ones(()),))

        (prices, slopes), (_, bends) = jax.vmap(along)(jnp.eye(self.factors))
        return LocalLaw.of(prices[0] + bends.sum(axis=0) / 2, slopes.T)

    def bridge(self, before: Array, step: Step, last: LastSubstep) -> tuple[Any, Array] | None:
        """Return a step's expected move from the prices `before`, and its exposures to the noise.

        Without substeps that is all of the step's noise. With them, it is the noise of the fine
        path's last substep, and the rest is taken as given. Only a contract that looks between the
        nodes, or a smoothing of the last step, needs the result. It is None otherwise. Of several
        assets, only a script that draws their extremes needs the exposures, and none the move.
        """
        if len(before) > 1 and self.frame.timeline.bridge_normals is not None:
            law = self.local_law(step, last.state)
            unit = 1.0 if self.frame.spot is None else jnp.asarray(law.mean)[:, None]
            return None, safe_divide(law.exposure, unit)
        if not self.frame.timeline.is_bridged or len(before) > 1:
            return None
        law, root = self.local_law(step, last.state), last.share**0.5
        (mean,), (exposure,) = law.mean, law.exposure
        move = mean - before[0] + short_sum(exposure * (last.normals - root * last.latest))
        return move, root * (exposure if self.frame.spot is None else safe_divide(exposure, mean))

    def path_through(self, later: State, bridges: tuple[Any, Array] | None) -> Path:
        """Build a path from the stacked states after today's, and each step's `bridge`."""
        frame, times = self.frame, self.frame.timeline.times
        states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), self.start, later)
        log_prices = jax.vmap(self.seen)(states, times)
        if frame.spot is not None:
            ratios = jnp.where(log_prices <= 0, 1.0, log_prices / frame.spot)
            log_prices = jnp.where(log_prices <= 0, WORTHLESS, jnp.log(ratios)).at[0].set(0.0)
        drifts, exposures = bridges or (None, None)
        field = "joint_exposures" if log_prices.shape[1] > 1 else "exposures"
        path = frame.replace(log_prices=log_prices, drifts=drifts, **{field: exposures})
        path = path.replace(state=self.shown(states))
        if (hidden := jax.vmap(self.hidden_in)(states)).size:
            path = path.replace(hidden=hidden)
        if self.log_discount is None:
            return path
        logs = jax.vmap(self.log_discount)(states, times)
        path = path.replace(log_discounts=logs - logs[0], by_rate=frame.log_discounts)
        if (ratio := self.log_bond_ratio) is None:
            return path

        def log_bond_ratios(nodes: Array, lags: Array) -> Array:
            return jax.vmap(ratio)(jax.tree.map(lambda x: x[nodes], states), times[nodes], lags)

        return path.replace(log_bond_ratios=log_bond_ratios)

    def transition(self) -> Transition:
        """Return the chain as a `Transition`, on the flat states that early exercise uses."""
        assert self.hidden is None, "a model that has its own hidden row has its own transition"
        assets, unflat = len(self.prices(self.start, self.steps.t[0])), ravel_pytree(self.start)[1]

        def state_in(market: Array, t: Array) -> State:
            return unflat(market[assets:]) if self.state_of is None else self.state_of(market, t)

        def market_of(state: State, t: Array) -> Array:
            prices = self.seen(state, t)
            return jnp.append(prices, _flat(state)) if self.state_of is None else prices

        def branches(row: tuple[Step, Array], market: Array, normals: Array) -> tuple[Array, float]:
            step, state = row[0], state_in(market, row[0].t)
            after = jax.vmap(self.advance, (None, None, 0))(step, state, normals)
            return jax.vmap(market_of, (0, None))(after, step.t + step.dt), 1.0

        def consistent(market: Array, t: Array) -> Array:
            return market_of(state_in(market, t), t)

        def scaled(row: tuple[Step, Array], market: Array, factors: Array) -> Array:
            t = row[0].t
            return market_of(self.scaled(state_in(market, t), t, factors), t)

        def deflator(row: tuple[Step, Array], market: Array, markets: Array) -> Array:
            def log_discount(market: Array, t: Array) -> Array:
                return self.log_discount(state_in(market, t), t)  # type: ignore[misc]

            step, by_rate = row
            after = jax.vmap(log_discount, (0, None))(markets, step.t + step.dt)
            return jnp.exp(after - log_discount(market, step.t) - by_rate)

        return Transition(
            (self.steps, jnp.diff(self.frame.log_discounts)),
            branches,
            deflator if self.log_discount else None,
            consistent if self.state_of is None else None,
            scaled,
        )


def mixed(mixing: Array, normals: Array) -> Array:
    """Return mixing @ normals, row by row, since a short last axis on a block of paths is slow."""
    if len(normals) > _FEW_FACTORS:  # So many terms would take long to compile.
        return matmul(mixing, normals)
    return jnp.stack(stored([sum(map(jnp.multiply, row, normals)) for row in mixing]))


def _flat(state: State) -> Array:
    return jnp.concatenate([jnp.ravel(each) for each in jax.tree.leaves(state)])

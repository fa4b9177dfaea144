"""The decision to exercise on a node, and the expected value one step later."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import dot
from jaxqmc._tracing.advice import in_users_words
from jaxqmc.contracts.exercise import Exercisable, Node
from jaxqmc.models import Dynamics
from jaxqmc.models.transition import Transition
from jaxqmc.pricing.exercise.branches import branch_normals
from jaxqmc.pricing.exercise.features import default_features
from jaxqmc.pricing.exercise.network import ramp
from jaxqmc.pricing.exercise.policy import Estimator, Strategy, other_trade

_LAST_WIDTH = 1e-9  # A comparison would be one more switch for a smoothing to cut.


class Position(NamedTuple):
    """The model's Markov state and the script's, after a node's cash."""

    market: Array
    state: Any


class Choice(NamedTuple):
    """The estimated continuation value, the reward for exercise, and the chance of exercise."""

    holding: Array
    reward: Array
    chance: Array

    @property
    def value(self) -> Array:
        return self.holding + self.chance * (self.reward - self.holding)


class Player(NamedTuple):
    """A contract and a strategy, which decide on exercise for a batch of positions at once."""

    contract: Exercisable
    strategy: Strategy

    def features(self, positions: Position) -> Array:
        """Return the user's or the default features of each position, as (count, inputs)."""
        spots, own = self.strategy.spots, self.strategy.features

        def of(position: Position) -> Array:
            seen = *jnp.split(position.market, [len(spots)]), position.state
            if own:
                found = in_users_words("features", own, lambda: own(*seen))
            else:
                found = default_features(self.contract, spots, *seen)
            return jnp.hstack([jnp.ravel(x).astype(float) for x in jax.tree.leaves(found)])

        return jax.vmap(of)(positions)

    def inputs(self, positions: Position) -> Array:
        """Return the features, centred and scaled for the networks."""
        found, centre = self.features(positions), self.strategy.centre
        if found.shape[1:] != centre.shape:
            raise other_trade(f"{len(centre)} features, and this one has {found.shape[1]}")
        return (found - centre) * self.strategy.gain

    def money(self, node: Node) -> Array:
        """Return the factor that turns a network's result on `node` into today's money."""
        return self.strategy.size * self.contract.unit * node.discount

    def choice(self, positions: Position, node: Node, estimator: Estimator) -> Choice:
        """Compare the reward with the continuation value at each position.

        Where the two are too close to call, exercise is left to chance, which is averaged out. That
        is a policy like any other, and its value has no jump for a derivative to miss.
        """
        money, prices = self.money(node), positions.market[:, : len(self.strategy.spots)]
        holding = jnp.where(node.goes_on, money * estimator.network(self.inputs(positions)), 0.0)
        reward = jax.vmap(self.contract.reward, (0, None))(prices, node)
        lead = self.contract.side * (reward - holding)
        chance = ramp(lead / (money * jnp.where(node.goes_on, estimator.width, _LAST_WIDTH)))
        return Choice(holding, reward, node.may_exercise * chance)


class Step(NamedTuple):
    """One step of the model's transition, with the node that it leads to and its estimator."""

    row: Any
    node: Node
    estimator: Estimator


def looking_ahead(
    player: Player,
    model: Dynamics,
    transition: Transition,
    branches: int,
    position: Position,
    step: Step,
    seed: Array,
    guess: Array,
) -> Array:
    """Estimate E[cash + value] one step on, without bias. A good `guess` lowers the noise."""
    dim = model.factors + model.event_normals
    normals, weights = branch_normals(seed, branches, model.factors, dim)
    markets, ratios = transition.step(step.row, position.market, normals)
    arrive = jax.vmap(player.contract.arrive, (None, 0, None))
    states, cash, ends = arrive(position.state, markets[:, : model.assets], step.node)
    later = player.choice(Position(markets, states), step.node, step.estimator).value
    worth = cash + jnp.where(ends, 0.0, later)
    if transition.deflator:
        worth *= transition.deflator(step.row, position.market, markets)
    return guess + dot(weights * ratios * jnp.ones(branches), worth - guess)

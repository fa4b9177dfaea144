"""One path's value under a strategy, and how much more foresight would have made of it.

The strategy's value estimates V_k give a martingale, whose steps are cash + V_(k+1) less its mean
one node earlier. Subtracted from the payment, the martingale leaves only the errors of the
estimates, so it is a control variate. And the best choice in hindsight, less the same martingale,
is the dual bound of Rogers and of Haugh and Kogan. Both hold whatever the estimates are.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import hashed_words, normal_cdf, padded_with_last
from jaxqmc.contracts.exercise import Exercisable
from jaxqmc.pricing.exercise.game import Player, Position, Step, looking_ahead
from jaxqmc.pricing.scene import Scene


class _Tally(NamedTuple):
    """What is known of a path on reaching a node.

    Attributes:
        is_alive: Whether the script itself has not ended.
        kept: The chance that nobody has exercised yet.
        total: The cash so far and the estimated value, less the martingale.
        realised: What each exercise so far would total, less the martingale, summed by its chance.
        best: The best of those exercises, for whoever decides, times their side.
    """

    state: Any
    is_alive: Array
    kept: Array
    total: Array
    realised: Array
    best: Array


def value_and_dual(scene: Scene[Exercisable], branches: int, holds_amounts: bool) -> Array:
    """Return one path's value under the strategy and its dual bound, of shape (2,).

    On every path, the dual is at least as good for whoever decides. With `holds_amounts`, the
    amounts' derivatives are stopped, so that only the chances of exercise give the value any.
    """
    model, contract, path = scene.model, scene.contract, scene.own_path()
    player, side = Player(contract, scene.precomputed["strategy"]), contract.side
    transition, nodes, markets = (
        model.transition(scene.timeline, scene.scheme),
        contract.nodes(path),
        path.states,
    )
    ahead = functools.partial(looking_ahead, player, model, transition, branches)
    seed = (normal_cdf(scene.extra[0]) * 2.0**31).astype(jnp.uint32)

    def held(amounts: Any) -> Any:
        return jax.lax.stop_gradient(amounts) if holds_amounts else amounts

    def visit(tally: _Tally, rows: tuple[Any, ...]) -> tuple[_Tally, None]:
        market, node, estimator, step, seed, deflator = rows
        state, _, ends = contract.arrive(tally.state, market[: model.assets], node)
        position, is_alive = Position(market, state), tally.is_alive & ~ends
        alone = jax.tree.map(lambda x: x[None], position)
        holding, reward, chance = (x[0] for x in player.choice(alone, node, estimator))
        expected = jax.lax.cond(
            node.goes_on, lambda: held(ahead(position, step, seed, holding)), lambda: holding
        )
        holding, reward, expected = (deflator * each for each in (holding, reward, expected))
        # The martingale has taken back whatever this node's cash and guess added to their mean.
        passed = tally.total - (holding + chance * (reward - holding))
        exercised, chance = held(passed + reward), is_alive * chance
        may_exercise = is_alive & node.may_exercise
        return _Tally(
            state,
            is_alive,
            tally.kept * (1 - chance),
            held(jnp.where(is_alive, passed + expected, tally.total)),
            tally.realised + tally.kept * chance * exercised,
            jnp.where(may_exercise, jnp.maximum(tally.best, side * exercised), tally.best),
        ), None

    count = len(markets)
    estimators = player.strategy.rows
    later = jax.tree.map(lambda x: padded_with_last(x[1:], count), (nodes, estimators))
    steps = Step(jax.tree.map(lambda x: padded_with_last(x, count), transition.rows), *later)
    deflators = np.ones(count) if path.deflators is None else path.deflators
    rows = markets, nodes, estimators, steps, hashed_words(seed, np.arange(count)), deflators
    start = _Tally(
        contract.start(model.assets),
        jnp.array(True),
        jnp.ones(()),
        guessed_today(scene)[0],
        jnp.zeros(()),
        jnp.array(-jnp.inf),
    )
    end = jax.lax.scan(jax.checkpoint(visit, prevent_cse=False), start, rows)[0]
    value = end.realised + end.kept * end.total
    return jnp.stack([value, side * jnp.maximum(end.best, side * end.total)])


def guessed_today(scene: Scene[Exercisable]) -> tuple[Array, Array]:
    """Return today's cash plus estimated value, and the chance that the trade ends today."""
    contract, path, strategy = scene.contract, scene.own_path(), scene.precomputed["strategy"]
    node, estimator = jax.tree.map(lambda x: x[0], (contract.nodes(path), strategy.rows))
    state, cash, ends = contract.arrive(contract.start(scene.model.assets), path.prices[0], node)
    alone = jax.tree.map(lambda x: x[None], Position(path.states[0], state))
    choice = Player(contract, strategy).choice(alone, node, estimator)
    return cash + jnp.where(ends, 0.0, choice.value[0]), jnp.where(ends, 1.0, choice.chance[0])

"""Fit a strategy by Bellman's equation, from the last node back."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import broadcasting, hashed_words, normal_cdf, safe_divide
from jaxqmc._timeline.path import Path
from jaxqmc.contracts.exercise import Exercisable, Node
from jaxqmc.models.transition import Transition
from jaxqmc.points.normal import inversion
from jaxqmc.pricing.exercise.game import Player, Position, Step, looking_ahead
from jaxqmc.pricing.exercise.network import Network
from jaxqmc.pricing.exercise.policy import Estimator, Policy, Sizes, Strategy
from jaxqmc.pricing.scene import Scene

_SEED = np.uint32(0x5EED)
_SCATTER, _LEAST_SPREAD, _MOST_SPREAD = 0.5, 0.05, 1.0
_MOST_REACH = 10.0
_WEIGHT_IF_ENDED = 0.02
_BRANCHES_AT_ONCE = 2**13
_LEAST_WIDTH = 1e-6


@broadcasting
def fit_strategy(stage: Any, policy: Policy) -> Strategy:
    """Fit a strategy for a `Stage` of one grid, on paths that no key changes."""
    dim = stage.size(0).dim
    (scene,) = stage.scenes(jnp.zeros(dim))
    model, contract, typical = scene.model, scene.contract, scene.own_path()
    nodes, transition = contract.nodes(typical), model.transition(scene.timeline, scene.scheme)
    spots = typical.prices[0]
    blank = Strategy(scene.timeline.grid.places[3], None, spots, 0.0, 1.0, 1.0, policy.features)
    today = jax.tree.map(lambda x: x[None], Position(typical.states[0], contract.start(len(spots))))
    inputs = Player(contract, blank).features(today).shape[1]
    sizes = policy.sizes(model.factors + model.event_normals, inputs)

    design = _design(lambda z: stage.scenes(z)[0].own_path(), dim, scene, nodes, sizes, transition)
    positions, paid, is_alive = design
    seen = jax.vmap(Player(contract, blank).features)(positions)
    centre, deviation = seen.mean(axis=(0, 1)), seen.std(axis=(0, 1))
    gain = jnp.where(deviation > 1e-5 * abs(centre), safe_divide(1.0, deviation), 0.0)
    size = paid.std() + _LEAST_SPREAD * abs(paid).mean()
    size = jnp.where(size > 0, size, 1.0) / contract.unit
    player = Player(contract, blank._with(centre=centre, gain=gain, size=size))
    ahead = functools.partial(looking_ahead, player, model, transition, sizes.branches)

    def fitted(later: Estimator, rows: tuple[Any, ...]) -> Estimator:
        """Fit one node's continuation value, starting from the next node's estimator."""
        index, row, node, next_node, positions, seen, is_alive = rows
        x, money, step = (seen - centre) * gain, player.money(node), Step(row, next_node, later)
        seeds = hashed_words(hashed_words(_SEED, index), np.arange(sizes.paths))
        targets = jax.lax.map(
            lambda each: ahead(each[0], step, *each[1:]),
            (positions, seeds, money * later.network(x)),
            batch_size=min(max(_BRANCHES_AT_ONCE // sizes.branches, 1), sizes.paths),
        )
        weights = (is_alive + _WEIGHT_IF_ENDED) / (1 + jnp.mean(x**2, axis=1))
        network, error = later.network.fitted(
            x, targets / money, weights, sizes.enough, later.width
        )
        return Estimator(network, error + _LEAST_WIDTH)

    def back(later: Estimator, rows: tuple[Any, ...]) -> tuple[Estimator, Estimator]:
        return (jax.lax.cond(rows[2].goes_on, fitted, lambda same, _: same, later, rows),) * 2

    before = jax.tree.map(lambda x: x[:-1], (nodes, positions, seen, is_alive))
    after = jax.tree.map(lambda x: x[1:], nodes)
    rows = jnp.arange(len(before[3])), transition.rows, before[0], after, *before[1:]
    last = Estimator(Network.flat(inputs, sizes.units), jnp.array(_LEAST_WIDTH))
    found = jax.lax.scan(back, last, rows, reverse=True)[1]
    return player.strategy._with(rows=found)


def _design(
    path_of: Callable[[Array], Path],
    dim: int,
    scene: Scene[Exercisable],
    nodes: Node,
    sizes: Sizes,
    transition: Transition,
) -> tuple[Position, Array, Array]:
    """Simulate the training paths.

    The results are their positions, of shape (nodes, paths, ...), a rough size of each path's
    payments, and whether the trade is still alive on each node.
    """
    contract, assets = scene.contract, scene.model.assets
    width = dim + scene.own_path().states.shape[1]
    normals = inversion(hashed_words(~_SEED, jnp.arange(sizes.paths * width))).reshape(-1, width)
    markets = jax.vmap(lambda z: path_of(z).states, out_axes=1)(normals[:, :dim])
    markets *= jnp.exp(_scatter(abs(markets[-1]), normals[:, dim:], assets))
    if transition.consistent:
        on_a_node = jax.vmap(transition.consistent, (0, None))
        markets = jax.vmap(on_a_node)(markets, scene.timeline.times)

    def arrive(carry: tuple[Any, ...], row: tuple[Array, Node]) -> tuple[Any, Any]:
        (state, paid, is_alive), (market, node) = carry, row
        state, cash, ends = contract.arrive(state, market[:assets], node)
        return (state, paid + is_alive * cash, is_alive & ~ends), (state, is_alive & ~ends)

    def walk(markets: Array) -> tuple[Any, Array, Array]:
        start = contract.start(assets), jnp.zeros(()), jnp.array(True)
        (_, paid, _), (states, is_alive) = jax.lax.scan(arrive, start, (markets, nodes))
        reward = contract.reward(markets[-1, :assets], jax.tree.map(lambda x: x[-1], nodes))
        return states, abs(paid) + abs(reward), is_alive

    states, paid, is_alive = jax.vmap(walk, 1, (1, 0, 1))(markets)
    return Position(markets, states), paid, is_alive


def _scatter(ends: Array, normals: Array, assets: int) -> Array:
    """Return a random log factor for each whole path, so that the first nodes too cover a range.

    One path in four is spread evenly as far as any price ends up. A network cannot be trusted
    outside its points, and a branch may go a long way.
    """
    typical = ends.mean(axis=0)
    spread = jnp.clip(safe_divide(ends.std(axis=0), typical), _LEAST_SPREAD, _MOST_SPREAD)
    ratios = jnp.clip(safe_divide(ends, typical, 1.0), 1 / _MOST_REACH, _MOST_REACH)
    reach = jnp.maximum(abs(jnp.log(ratios)).max(axis=0), 3 * _LEAST_SPREAD)
    paths, columns = np.indices(ends.shape)
    is_far = (paths % 4 == 0) & (columns < assets)
    far, near = reach * (2 * normal_cdf(normals) - 1), _SCATTER * spread * normals
    return jnp.where(is_far, far, near) / assets**0.5

"""Paths, chains and transitions of one asset each, put side by side.

`mixings` has a matrix for each asset, which makes that asset's normals from the joint ones.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import bad_argument
from jaxqmc._math.numerics import matmul
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc.models.chain import Chain, LocalLaw, State, Step, mixed
from jaxqmc.models.noise import most_processes
from jaxqmc.models.transition import Transition


def joint_path(timeline: Timeline, paths: list[Path], mixings: list[Array]) -> Path:
    """Return the path of all the assets. If one price may be negative, it holds no logarithms."""
    frame = _frame(timeline, paths)
    is_signed, hidden = frame.spot is None, [x.hidden for x in paths if x.hidden is not None]
    path = frame.replace(
        log_prices=jnp.hstack([x.prices if is_signed else x.log_prices for x in paths]),
        hidden=jnp.hstack(hidden) if hidden else None,
        state=[each.state for each in paths],
    )
    if not all(each.has_loadings for each in paths):
        return path

    def loadings(own: Path, mixing: Array) -> Array:
        unit = own.prices[:-1, :, None] if is_signed and own.spot is not None else 1.0
        return unit * matmul(own.bridge_loadings, mixing)

    return path.with_loadings(jnp.concatenate(list(map(loadings, paths, mixings)), axis=1))


def joint_chain(timeline: Timeline, chains: list[Chain], mixings: list[Array]) -> Chain:
    """Return the chain whose state is a list of the assets' states."""
    frame = _frame(timeline, [each.frame for each in chains])

    def each_step(step: Step, states: list[State]) -> Iterator[tuple[Chain, Step, State]]:
        return zip(chains, (step._replace(row=row) for row in step.row), states, strict=True)

    def advance(step: Step, states: list[State], normals: Array) -> list[State]:
        pairs = zip(each_step(step, states), (mixed(x, normals) for x in mixings), strict=True)
        return [chain.advance(own, state, drawn) for (chain, own, state), drawn in pairs]

    def prices(states: list[State], t: Array) -> Array:
        pairs = zip(chains, states, strict=True)
        return jnp.concatenate(
            [(x.seen if frame.spot is None else x.prices)(own, t) for x, own in pairs]
        )

    def law(step: Step, states: list[State]) -> LocalLaw:
        laws = [chain.local_law(*start) for chain, *start in each_step(step, states)]
        mixing = jnp.vstack([matmul(x.mixing, own) for x, own in zip(laws, mixings, strict=True)])
        return LocalLaw([x.mean[0] for x in laws], [x.scale[0] for x in laws], mixing)

    def scaling(states: list[State], t: Array, factors: Array) -> list[State]:
        rows = zip(chains, states, factors[:, None], strict=True)
        return [chain.scaled(state, t, own) for chain, state, own in rows]

    return Chain(
        frame,
        factors=mixings[0].shape[1],
        start=[each.start for each in chains],
        rows=[each.rows for each in chains],
        advance=advance,
        prices=prices,
        law=law,
        is_floored=frame.spot is not None,
        shown=lambda states: [x.shown(own) for x, own in zip(chains, states, strict=True)],
        hidden=lambda states: jnp.concatenate(list(map(Chain.hidden_in, chains, states))),
        scaling=scaling,
        has_own_normals=all(each.has_own_normals or each.factors == 1 for each in chains),
    )


def joint_transition(
    transitions: list[Transition], mixings: list[Array], sizes: list[int], events: list[int]
) -> Transition:
    """Return the joint transition, given each asset's size of state and its event normals."""
    assets, factors = len(transitions), mixings[0].shape[1]
    hidden_ends, event_ends = np.cumsum(np.subtract(sizes, 1))[:-1], np.cumsum(events)[:-1]
    processes = np.array(list(map(most_processes, events)))
    earlier_processes = np.where(processes, np.cumsum(processes) - processes, 0)

    def each_state(function: Callable[..., Any], state: Array, *others: Any) -> list[Any]:
        hidden = jnp.split(state[assets:], hidden_ends)
        states = map(jnp.append, state[:assets], hidden)
        return list(map(function, transitions, states, *others))

    def together(states: list[Array]) -> Array:
        return jnp.concatenate([*(x[..., :1] for x in states), *(x[..., 1:] for x in states)], -1)

    def step(rows: list[Any], state: Array, normals: Array) -> tuple[Array, Any]:
        if 2 ** processes.sum() > len(normals):
            remedy = "too many of the assets jump for early exercise; raise the policy's effort"
            raise bad_argument("models", assets, remedy)

        def of_one(own: Transition, state: Array, row: Any, *noise: Any) -> tuple[Array, Array]:
            mixing, events, earlier = noise
            drawn = jnp.hstack([matmul(normals[:, :factors], mixing.T), events])
            # A process jumps on every other branch, so each asset takes them in its own order.
            order = np.arange(len(normals)).reshape(-1, 2**earlier).T.ravel()
            after, weights = own.step(row, state, drawn[order])
            return after[np.argsort(order)], (weights * jnp.ones(len(order)))[np.argsort(order)]

        own_events = jnp.split(normals[:, factors:], event_ends, axis=1)
        found = each_state(of_one, state, rows, mixings, own_events, earlier_processes)
        return together([x for x, _ in found]), functools.reduce(
            operator.mul, (x for _, x in found)
        )

    def consistent(state: Array, t: Array) -> Array:
        return together(
            each_state(lambda own, x: own.consistent(x, t) if own.consistent else x, state)
        )

    def scaled(rows: list[Any], state: Array, factors: Array) -> Array:
        return together(
            each_state(lambda own, x, row, f: own.scaled(row, x, f), state, rows, factors[:, None])
        )

    return Transition([each.rows for each in transitions], step, None, consistent, scaled)


def _frame(timeline: Timeline, paths: list[Path]) -> Path:
    spots: list[Any] = [each.spot for each in paths]
    spot = None if any(each is None for each in spots) else jnp.concatenate(spots)
    may_vanish = any(each.may_vanish for each in paths)
    return Path(timeline, jnp.zeros(0), paths[0].log_discounts, spot, may_vanish=may_vanish)

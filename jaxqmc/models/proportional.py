"""The Markov chain of one asset whose price is multiplied by a random return in each step."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import exp, safe_divide, stored
from jaxqmc._timeline.path import Path
from jaxqmc.models.chain import Chain, LocalLaw, Step

Hidden = tuple[Array, ...]
"""The numbers that a state holds beside the price, such as a variance."""
State = tuple[Array, Hidden]
"""The price over its forward, and the hidden numbers."""


def proportional_chain(
    frame: Path,
    forwards: Callable[[Array], Array],
    cash: Array | None,
    hidden: Hidden,
    rows: Any,
    move: Callable[[Step, State, Array], tuple[Array, Hidden]],
    deviation: Callable[[Step, State], Array],
    loadings: Array,
    jumps: Array | None = None,
) -> Chain:
    """Return the chain. A price that a cash dividend takes to 0 or below stays at 0.

    Args:
        forwards: Maps a time to the forward, of shape (1,), before any cash dividend.
        cash: The cash dividend at the end of each step as a share of the forward: (steps, 1).
        hidden: Today's hidden numbers.
        rows: The model's data for each step of the grid, which `move` finds in `step.row`.
        move: Maps a step, a state and normals to the log return and the next hidden numbers. The
            return has the mean 1.
        deviation: Maps a step and a state to roughly the standard deviation of that log return.
        loadings: The direction of the price's Brownian motion among the normals: (1, factors).
        jumps: What jumps add to the log price in each step of the grid. Nothing looks between the
            nodes of a path that jumps, so they are spread evenly over a step's substeps.
    """
    drifts = None if jumps is None else safe_divide(jumps, frame.timeline.durations)

    def opened(step: Step, state: State) -> tuple[Step, Array, Any]:
        """Return the model's own step, the price's expected share of its forward, and the cash."""
        (row, drift, paid), is_gone = step.row, state[0] <= 0
        share = jnp.where(
            is_gone, 0.0, state[0] if drift is None else state[0] * exp(drift * step.dt)
        )
        cash = jnp.where(is_gone, 0.0, paid[0]) if step.is_last and paid is not None else 0.0
        return step._replace(row=row), share, cash

    def advance(step: Step, state: State, normals: Array) -> State:
        own, share, cash = opened(step, state)
        log_return, hidden = move(own, state, normals)
        return stored(share * exp(log_return) - cash), hidden

    def law(step: Step, state: State) -> LocalLaw:
        (own, share, cash), (forward,) = opened(step, state), forwards(step.t + step.dt)
        mean, scale = forward * (share - cash), forward * share * deviation(own, state)
        return LocalLaw([mean], [scale], loadings)

    return Chain(
        frame,
        factors=loadings.shape[1],
        start=(jnp.ones(()), hidden),
        rows=(rows, drifts, cash),
        advance=advance,
        prices=lambda state, t: forwards(t) * state[0],
        law=law,
        is_floored=True,
        hidden=lambda state: jnp.array(state[1], float),
        scaling=lambda state, t, factors: (state[0] * factors[0], state[1]),
        has_own_normals=True,
    )

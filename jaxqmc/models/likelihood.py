"""The likelihood of a chain's path, for likelihood ratio derivatives of a payoff that jumps.

Each step's normals are made to depend on the model's parameters, in such a way that the next prices
stay fixed. The payoff then has no derivative in those parameters, and the whole sensitivity is in
the density.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.gram_schmidt import Orthogonalised
from jaxqmc._timeline.path import Path
from jaxqmc._tracing.derivatives import propagating_nans, with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.chain import Chain, State, Step

_ORDERS = 2  # Each correction of the normals makes one more derivative exact.


def likelihood_path(chain: Chain, shocks: Array) -> tuple[Path, Array]:
    """Return the path, with its prices held fixed under differentiation, and its log-likelihood."""

    def advance(step: Step, both: tuple[State, Array], drawn: Array) -> tuple[State, Array]:
        normals, log_density = _held_normals(chain, step, both[0], drawn)
        return chain.advance(step, both[0], normals), both[1] + log_density

    def across(both: tuple[State, Array], row: tuple[Step, Array, Array]) -> tuple[Any, Any]:
        step, last = dataclasses.replace(chain, advance=advance).approach(both, *row)
        after, before = advance(step, last.state, last.normals), chain.prices(both[0], row[0].t)
        return after, (after[0], chain.bridge(before, step, last._replace(state=last.state[0])))

    rows = chain.steps, shocks, jnp.arange(len(shocks))
    (_, log_likelihood), states = jax.lax.scan(across, (chain.start, jnp.zeros(())), rows)
    return chain.path_through(*states), log_likelihood


def _held_normals(chain: Chain, step: Step, state: State, drawn: Array) -> tuple[Array, Array]:
    """Return normals that hold the next prices fixed, and the log density of those prices.

    The normals equal `drawn` in value, and differ only in their derivatives.
    """

    def prices(normals: Array) -> Array:
        return chain.next_prices(step, state, normals)

    # The normals move in directions that do not depend on them, so that the change has a Jacobian.
    exposure = jax.lax.stop_gradient(chain.local_law(step, state).exposure)
    if chain.has_own_normals:  # The prices rise with those, as they need not with a variance's.
        exposure = exposure.at[:, : -len(exposure)].set(0.0)
    directions = jnp.stack(Orthogonalised.of(exposure).basis)

    def with_jacobian(normals: Array) -> tuple[Array, Orthogonalised]:
        value, linear = jax.linearize(prices, normals)
        return value, Orthogonalised.of(jax.vmap(linear)(directions).T)

    held, first = jax.lax.stop_gradient(with_jacobian(drawn))
    normals = drawn
    for _ in range(_ORDERS):
        gap = prices(normals) - held
        move = first.solved(gap - jax.lax.stop_gradient(gap))
        normals -= jnp.sum(move[:, None] * directions, axis=0)
    pivots = with_jacobian(normals)[1].pivots
    log_density = -jnp.sum(normals**2) / 2 - jnp.sum(jnp.log(jnp.where(pivots > 0, pivots, 1.0)))

    # A price without noise of its own has no density. That is harmless only once it is absorbed.
    has_vanished = chain.frame.spot is not None and chain.prices(state, step.t) <= 0
    is_bare = jnp.any((pivots <= 0) & ~jnp.asarray(has_vanished)) & (step.dt > 0)
    return normals, propagating_nans(
        log_density, with_nan_derivatives(prices(drawn), Regularity.JUMPS, when=is_bare)
    )

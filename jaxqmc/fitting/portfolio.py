"""Many targets of one dimension as one, so that a single transform is trained for them all."""

import collections
import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxqmc._math.numerics import safe_divide
from jaxqmc.fitting.integrand import Integrand, PytreeTarget
from jaxqmc.transforms import Forward

_PILOT = 256


def portfolio(targets: Sequence[PytreeTarget], key: Array) -> PytreeTarget:
    """The sum of the integrands, each over its deviation. Those of one kind compile once."""
    if len(targets) == 1:
        return targets[0]
    kinds = collections.defaultdict(list)
    for each in targets:
        leaves, structure = jax.tree.flatten(each.integrand)
        kinds[structure, *map(jnp.shape, leaves)].append(each.integrand)
    stacks = [jax.tree.map(lambda *parts: jnp.stack(parts), *each) for each in kinds.values()]
    function = Partial(_weighted_sum, stacks, [_weights(each, key) for each in stacks])
    extra, jumps = max(each.extra for each in stacks), any(each.jumps for each in stacks)
    integrand = Integrand(function, targets[0].dim, extra, jumps)
    return dataclasses.replace(
        targets[0], integrand=integrand, features=None, vectors=None, leading=None, jumps=jumps
    )


@jax.jit
def _weights(stack: Integrand, key: Array) -> Array:
    deviations = jax.lax.map(lambda f: f.values(Forward(), f.normals(key, _PILOT)).std(), stack)
    return safe_divide(1.0, deviations)


def _weighted_sum(stacks: list[Integrand], weights: list[Array], z: Array) -> Array:
    values = [jax.vmap(lambda f: f.function(z[: f.dim]))(each) for each in stacks]
    return jnp.sum(jnp.concatenate(weights) * jnp.concatenate(values))

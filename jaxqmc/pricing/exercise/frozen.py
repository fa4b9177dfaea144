"""A cancellable script under a fixed strategy, as one more script for the smoothings to read."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._timeline.grid import Placement
from jaxqmc._timeline.schedule import Slot
from jaxqmc.contracts.exercise import Exercisable, Node
from jaxqmc.contracts.script import RunningScript
from jaxqmc.contracts.written import kinds_of, stored
from jaxqmc.pricing.exercise.game import Player, Position
from jaxqmc.pricing.scene import Scene


def as_script(scene: Scene[Exercisable]) -> Scene[RunningScript]:
    """Return the scene with its contract and strategy as one script, dated on every node."""
    contract, path, strategy = scene.contract, scene.own_path(), scene.precomputed["strategy"]
    nodes, count = contract.nodes(path), len(path.log_prices)
    hidden = jax.lax.stop_gradient(path.states[:, scene.model.assets :])  # Only decisions see it.
    rows, of_rows = _named("row", (nodes, strategy.rows, hidden))
    terms, of_terms = _named("term", Player(contract, strategy._with(rows=None, times=None)))
    state = contract.start(scene.model.assets), jnp.ones(()), jnp.zeros(())
    states, fixed, dated = stored((state, terms, rows))
    script = RunningScript(
        _Step(of_terms, of_rows, *_types_of(state), pays_late=path.deflators is None),
        (kinds_of(state), kinds_of(terms | rows)),
        Slot(0, count + 1),
        contract.expiry,
        np.zeros(count),
        states,
        fixed,
        dated,
        underlying=None,
        discounts=jnp.ones(count),
    )
    is_real = jnp.append(True, nodes.goes_on)
    watched = jnp.asarray(scene.timeline.placement(contract.running.slot).watched)
    placement = Placement(np.minimum(np.arange(count + 1), count - 1), 1.0 * is_real, watched)
    grid = scene.timeline.grid._with(placements=(placement,))
    return scene.replace(contract=script, timeline=dataclasses.replace(scene.timeline, grid=grid))


@dataclasses.dataclass(frozen=True)
class _Step:
    """The step of a script that includes the strategy's decisions, with no derivatives in them.

    The state is the script's own, the chance that nobody has cancelled, and the reward that is owed
    for cancelling. That reward is paid a date late: a smoothing may take a date's cash and its next
    state at different places, and a fixed decision is right only if what it gains and what it gives
    up move together. Under a stochastic rate nothing is smoothed, and the reward is paid at once,
    since a later date has another discount factor.
    """

    of_terms: Any
    of_rows: Any
    of_state: Any
    state_types: tuple[jax.ShapeDtypeStruct, ...]
    pays_late: bool

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The types of the state, in the form in which a `TracedFunction` gives them."""
        return (self.of_state.unflatten(self.state_types),)

    def __call__(self, state: Any, prices: Array, named: dict[str, Array]) -> tuple[Any, ...]:
        player: Player = _unnamed("term", self.of_terms, named)
        node: Node
        node, estimator, hidden = _unnamed("row", self.of_rows, named)
        prices, (own, kept, owed) = jnp.atleast_1d(prices), state
        own, cash, ends = player.contract.arrive(own, prices, node)
        alone = jax.tree.map(lambda x: x[None], Position(jnp.append(prices, hidden), own))
        _, reward, chance = (x[0] for x in player.choice(alone, node, estimator))
        chance = jnp.where(ends, 0.0, jax.lax.stop_gradient(chance))
        paid, owed = owed + kept * cash, kept * chance * reward
        if not self.pays_late:
            paid, owed = paid + owed, jnp.zeros(())
        return (own, kept * (1 - chance), owed), paid, ends


def _types_of(tree: Any) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in leaves)


def _named(prefix: str, tree: Any) -> tuple[dict[str, Array], Any]:
    """Flatten a pytree into a dict of arrays, as a script's terms are; also give its structure."""
    leaves, structure = jax.tree.flatten(tree)
    return {f"{prefix}{place}": jnp.asarray(leaf) for place, leaf in enumerate(leaves)}, structure


def _unnamed(prefix: str, structure: Any, named: dict[str, Array]) -> Any:
    """Rebuild the pytree that `_named` flattened."""
    return structure.unflatten(named[f"{prefix}{place}"] for place in range(structure.num_leaves))

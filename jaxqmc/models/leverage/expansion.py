"""How a calibrated table follows its model's numbers, for the Greeks.

The Greeks differentiate each block of paths by itself. A pass back through the calibration for
every block would cost far more than the paths, so its Jacobian is worked out once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxqmc._core.pytree import Leaf
from jaxqmc._math.numerics import broadcasting, matmul
from jaxqmc.models.leverage.coefficients import factors_of
from jaxqmc.models.leverage.mesh import Mesh

_AT_ONCE = 4  # Directions. More would leave the cache.
_BUMP = 2e-3  # Of the spot, for the second derivative.


class Expansion(NamedTuple):
    """A table's Taylor expansion in a model's numbers and the time of today.

    Attributes:
        point: Those numbers, flattened.
        slopes: The first derivatives, shape (numbers, entries of the table).
        bend: The second derivative as the spot moves in proportion, for gamma.
    """

    point: Array
    spot: Array
    slopes: Array
    bend: Array

    def change(self, model: Any, today: Array) -> Array:
        """Return the flattened table of a nearby model, less that at the `point`."""
        rise = jnp.sum(model.spot / self.spot - 1)
        move = _flattened(model, today)[0] - self.point
        return matmul(move, self.slopes) + self.bend * rise**2 / 2


@broadcasting
def expansion_of(model: Any, mesh: Mesh) -> Expansion:
    """Return the expansion of the model's factors on this mesh, as constants."""
    model = jax.lax.stop_gradient(model)
    point, rebuilt = _flattened(model, 0.0)
    rise = _flattened(model._with(spot=2 * model.spot), 0.0)[0] - point

    def slopes_along(row: tuple[Array, Array]) -> Array:
        def table(point: Array) -> Array:
            return factors_of(*rebuilt(point), mesh).ravel()

        return jax.vmap(lambda way: jax.jvp(table, (point + row[0] * rise,), (way,))[1])(row[1])

    # The last two turns of the one loop are at bumped spots, so that nothing more is compiled.
    turns = -(-len(point) // _AT_ONCE)
    units = jnp.eye(turns * _AT_ONCE, len(point)).reshape(turns, _AT_ONCE, -1)
    ways = jnp.concatenate([units, jnp.broadcast_to(rise, (2, _AT_ONCE, len(point)))])
    found = jax.lax.map(slopes_along, (np.append(np.zeros(turns), [-_BUMP, _BUMP]), ways))
    # A calibration that fails after the maturity must not spoil the Greeks.
    found = jnp.where(jnp.isfinite(found), found, 0.0)
    slopes = jax.lax.collapse(found, 0, 2)[: len(point)]
    bend = (found[-1, 0] - found[-2, 0]) / (2 * _BUMP)
    return jax.lax.stop_gradient(Expansion(point, model.spot, slopes, bend))


def _flattened(model: Any, today: Any) -> tuple[Array, Callable[[Array], tuple[Any, Array]]]:
    """Return the numbers that Greeks are taken in, and a map from them to a model and a today."""
    leaves, structure = jax.tree.flatten(model, is_leaf=lambda node: type(node) is Leaf)
    point, shaped = ravel_pytree(([None if type(x) is Leaf else x for x in leaves], today))

    def rebuilt(point: Array) -> tuple[Any, Array]:
        numbers, today = shaped(point)
        pairs = zip(leaves, numbers, strict=True)
        merged = [old if new is None else new for old, new in pairs]
        return jax.tree.unflatten(structure, merged), today

    return point, rebuilt

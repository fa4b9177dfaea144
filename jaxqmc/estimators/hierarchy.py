"""All that an estimator sees of a problem: level l gives a fine and a coarse value."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.pytree import Module
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.transforms import Target

_ROOM_OF_A_BRANCH = 48


class LevelSize(NamedTuple):
    """The size of one level: its time steps, its `driving` normals and its `extra` normals.

    The driving normals include those of any padding. Each step may also be tried in many
    `branches`, which take time and memory but no normals. A level `has_small_blocks` if few points
    are likely to do, and each takes long. Each of the integrand's `outputs` takes memory too.
    """

    steps: int
    driving: int
    extra: int = 0
    branches: int = 1
    has_small_blocks: bool = False
    has_time: bool = False
    outputs: int = 1

    @property
    def dim(self) -> int:
        return self.driving + self.extra

    @property
    def cost(self) -> int:
        return self.steps * self.branches

    @property
    def effort(self) -> int:
        """Roughly the time for one point. A normal, drawn and transformed, counts as two steps."""
        return self.cost + 2 * self.driving

    @property
    def room(self) -> int:
        """The memory for one point: how many numbers it holds at a time."""
        return max(self.dim, _ROOM_OF_A_BRANCH * (self.branches - 1), 2 * self.outputs)


class Hierarchy(Module):
    """Approximations P_0, P_1, ... to an integrand, each a function of standard normals.

    A level is evaluated in three phases: `staged` on the host, `set_up` in a program that runs
    once, and then `pair` for each point. The result of `staged` is called a stage.
    """

    judged: ClassVar[str | None] = None
    """The key of the part of the value that a tolerance applies to; None for all of it."""
    has_values: ClassVar[bool] = True
    """Whether `correction` gives each point's value. If not, there are only `totals`."""

    @property
    def bias_decay(self) -> float | None:
        """The factor by which each level should cut the bias; None if the last level has none."""
        raise NotImplementedError

    @property
    def has_dual(self) -> bool:
        """Whether each part has a last axis of 2: a value, and a dual bound across the truth."""
        return False

    def size(self, level: int) -> LevelSize:
        raise NotImplementedError

    def lengths(self, level: int) -> Any:
        """Return the lengths of the level's time steps, with 0 for padding, if it `has_time`."""
        raise NotImplementedError

    def reported(self, estimate: Any) -> dict[str, Any]:
        """Derive the further results from the value's estimate: a pytree of estimates by name."""
        return {}

    def staged(self, level: int) -> "Hierarchy":
        """Return what this level's programs take. They are cached by its structure and shapes."""
        return self

    def first_alike(self, level: int) -> int:
        """Return the lowest level whose compiled programs this stage shares."""
        return level

    def stream(self) -> Any:
        """Return a number for the key, so that stages that share programs get different points."""
        return None

    @property
    def is_mostly_random(self) -> bool:
        """Whether most of the noise is pseudo-random, so that any count of points is as good."""
        return False

    def set_up(self, level: int) -> "Hierarchy":
        """Return this stage with whatever can be precomputed before any point is drawn."""
        return self

    def pair(self, level: int, z: Array) -> tuple[Any, Any]:
        """Return P_l and P_(l-1) at one point of shape (dim,). The second is ignored on level 0."""
        raise NotImplementedError

    def target(self, level: int, key: Array) -> Target:
        """Return the `Target` that a transform on this level is fitted to."""
        raise NotImplementedError

    def regularity_on(self, level: int) -> Regularity:
        """Return the regularity of the level's integrand."""
        return Regularity.SMOOTH

    def unseen_size(self) -> Any:
        """Return how far a new sample may differ from the others, if all so far are equal."""
        return 0.0

    def least_paths(self) -> float:
        """Return how many paths an adaptive run should see on level 0, if they are cheap enough."""
        return 0

    def may_be_flat(self) -> Any:
        """Tell, after `set_up`, whether all samples may be equal without the result being exact."""
        return True

    def is_out_of_reach(self) -> Any:
        """Tell whether the integral's mass is known to lie where the points do not fall."""
        return False

    def guarded(self) -> "Hierarchy":
        """Return the hierarchy with NaN for the derivatives that autodiff would get wrong."""
        return self

    def validity(self) -> Array | float:
        """Return a factor on every result: 1, or NaN for bad input that was traced."""
        return 1.0

    def correction(self, level: int, z: Array) -> Any:
        """Return P_l - P_(l-1) at one point, or P_0 on level 0."""
        fine, coarse = self.pair(level, z)
        return jax.tree.map(jnp.subtract, fine, coarse) if level else fine

    def totals(self, level: int, z: Array, total: Callable[[Any], Any]) -> Any:
        """Apply `total` to the corrections on a block `z` of shape (replicates, points, dim).

        `total` takes arrays of shape (replicates, points, ...), and gives their `power_sums`.
        """
        return total(self.values(level, z))

    def values(self, level: int, z: Array) -> Any:
        """Return the correction at each point of a block `z` of shape (replicates, points, dim)."""
        values = jax.vmap(lambda point: self.correction(level, point))(jax.lax.collapse(z, 0, 2))
        return jax.tree.map(lambda part: part.reshape(z.shape[:2] + part.shape[1:]), values)


class Wrapper(Hierarchy):
    """A hierarchy that has the levels of `inner`, but computes another value at each point."""

    inner: Any

    @property
    def bias_decay(self) -> float | None:
        return self.inner.bias_decay

    @property
    def has_dual(self) -> bool:
        return self.inner.has_dual

    def size(self, level: int) -> LevelSize:
        return self.inner.size(level)

    def lengths(self, level: int) -> Any:
        return self.inner.lengths(level)

    def staged(self, level: int) -> Hierarchy:
        return self._with(inner=self.inner.staged(level))

    def first_alike(self, level: int) -> int:
        return self.inner.first_alike(level)

    def stream(self) -> Any:
        return self.inner.stream()

    @property
    def is_mostly_random(self) -> bool:
        return self.inner.is_mostly_random

    def set_up(self, level: int) -> Hierarchy:
        return self._with(inner=self.inner.set_up(level))

    def target(self, level: int, key: Array) -> Target:
        return self.inner.target(level, key)

    def validity(self) -> Any:
        return self.inner.validity()

    def regularity_on(self, level: int) -> Regularity:
        return self.inner.regularity_on(level)

    def unseen_size(self) -> Any:
        return self.inner.unseen_size()

    def least_paths(self) -> float:
        return self.inner.least_paths()

    def may_be_flat(self) -> Any:
        return self.inner.may_be_flat()

    def is_out_of_reach(self) -> Any:
        return self.inner.is_out_of_reach()


def judged_parts(hierarchy: Hierarchy, value: Any) -> Any:
    """Return the structure of `value`, with a flag on each part: whether a tolerance applies."""
    if hierarchy.judged is None:
        return jax.tree.map(lambda _: True, value)
    return jax.tree.map(lambda _: False, value) | {hierarchy.judged: True}

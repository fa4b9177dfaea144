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
    """A level's time steps, the normals that drive them and any padding, and further normals.

    Each step may also be tried in many `branches`, which take time and room but no normals. A
    level `has_small_blocks` if few points are likely to do, and each takes long.
    """

    steps: int
    driving: int
    extra: int = 0
    branches: int = 1
    has_small_blocks: bool = False
    has_time: bool = False

    @property
    def dim(self) -> int:
        return self.driving + self.extra

    @property
    def cost(self) -> int:
        return self.steps * self.branches

    @property
    def effort(self) -> int:
        """Roughly a point's time: a normal that is drawn and transformed counts as two steps."""
        return self.cost + 2 * self.driving

    @property
    def room(self) -> int:
        """The numbers that one point holds at a time."""
        return max(self.dim, _ROOM_OF_A_BRANCH * (self.branches - 1))


class Hierarchy(Module):
    """Approximations P_0, P_1, ... to an integrand, each a function of standard normals.

    A level goes through three hands: `staged` on the host, `set_up` in a program that runs once,
    and then `pair` for each point.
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
        """Whether each part has a last axis of 2: a value, and a bound beyond the truth."""
        return False

    def size(self, level: int) -> LevelSize:
        raise NotImplementedError

    def lengths(self, level: int) -> Any:
        """Those of the level's time steps, if it `has_time`, with 0 for the padding."""
        raise NotImplementedError

    def reported(self, estimate: Any) -> dict[str, Any]:
        """The further results by name, each a pytree of estimates, from that of the value."""
        return {}

    def staged(self, level: int) -> "Hierarchy":
        """What this level's programs take. Its structure and its shapes are their identity."""
        return self

    def first_alike(self, level: int) -> int:
        """For a stage: the lowest level whose programs it shares."""
        return level

    def stream(self) -> Any:
        """For a stage that shares its programs: a number that tells its points from the others'."""
        return None

    @property
    def is_mostly_random(self) -> bool:
        """Whether most of the noise is pseudo-random, so that any count of points is as good."""
        return False

    def set_up(self, level: int) -> "Hierarchy":
        """A stage with whatever it can work out before any point is drawn."""
        return self

    def pair(self, level: int, z: Array) -> tuple[Any, Any]:
        """P_l and P_(l-1) at one point of shape (dim,). The second is ignored on level 0."""
        raise NotImplementedError

    def target(self, level: int, key: Array) -> Target:
        """What a transform on this level is fitted to."""
        raise NotImplementedError

    def regularity_on(self, level: int) -> Regularity:
        """That of the level's integrand."""
        return Regularity.SMOOTH

    def unseen_size(self) -> Any:
        """How much a sample may differ from the others, if all that were drawn are alike."""
        return 0.0

    def least_paths(self) -> float:
        """How many paths an adaptive run should see on level 0, if they are cheap enough."""
        return 0

    def may_be_flat(self) -> Any:
        """Once `set_up`: False if samples that are all alike can only mean an exact integral."""
        return True

    def is_out_of_reach(self) -> Any:
        """Whether the mean is known to lie where the points do not fall."""
        return False

    def guarded(self) -> "Hierarchy":
        """The hierarchy to differentiate."""
        return self

    def validity(self) -> Array | float:
        """A factor on every result: 1, or NaN for bad input that was traced."""
        return 1.0

    def correction(self, level: int, z: Array) -> Any:
        fine, coarse = self.pair(level, z)
        return jax.tree.map(jnp.subtract, fine, coarse) if level else fine

    def totals(self, level: int, z: Array, total: Callable[[Any], Any]) -> Any:
        """`total` of the corrections on a block `z` of shape (replicates, points, dim).

        `total` takes arrays of shape (replicates, points, ...), and gives their `power_sums`.
        """
        return total(self.values(level, z))

    def values(self, level: int, z: Array) -> Any:
        values = jax.vmap(lambda point: self.correction(level, point))(jax.lax.collapse(z, 0, 2))
        return jax.tree.map(lambda part: part.reshape(z.shape[:2] + part.shape[1:]), values)


class Wrapper(Hierarchy):
    """The levels of `inner`, with another value at each point."""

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
    """`value`, with whether a tolerance applies to it in place of each part."""
    if hierarchy.judged is None:
        return jax.tree.map(lambda _: True, value)
    return jax.tree.map(lambda _: False, value) | {hierarchy.judged: True}

"""One level's pipeline: points, normals, transform, correction, sum."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.pytree import Module, static
from jaxqmc._math.numerics import along_leading, broadcasting
from jaxqmc.estimators.blocks import BlockShape, sum_blocks
from jaxqmc.estimators.controls import Controls, fit_controls
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.statistics import power_sums
from jaxqmc.points.base import MAX_DIMENSION, Blocks, Points, portable_key
from jaxqmc.transforms import Transform
from jaxqmc.transforms.validity import validity_of


class LevelSampler(Module):
    """A level with its transform fitted and its replicates randomised, ready to be summed.

    With `shifts`, of shape (replicates, dim), it adds those to its normals and returns each point's
    value too. So the program that sums can also take finite differences, with no more compilation.
    """

    hierarchy: Hierarchy
    points: Points
    transform: Transform
    controls: Controls | None
    generators: Blocks
    level: int = static()
    shape: BlockShape = static()
    validity: Array | None = None
    shifts: Array | None = None

    @broadcasting
    def sums(
        self,
        first_block: int | Array,
        blocks: int | Array,
        mesh: Mesh | None,
        kept: Any = None,
        finish: Callable[[Any, Any], Any] = lambda sums, _: sums,
    ) -> Any:
        """Return each replicate's `power_sums` over these blocks.

        `kept` holds the first and the last index that count, as uint32; by default all do. Each
        block's sums pass through `finish`, with its values if there are `shifts`.
        """

        def totals(block: tuple[Array, Array | None], indices: Array) -> Any:
            words, shifts = block

            def total(values: Any) -> Any:
                return jax.tree.map(lambda part: power_sums(part, sum_points), values)

            def sum_points(part: Array) -> Array:
                if kept is not None:
                    counts = (kept[0] <= indices) & (indices <= kept[1])
                    part = jnp.where(along_leading(counts[None], part), part, 0)
                return part.sum(axis=1)

            x, z = self._normals_of(words)
            if shifts is None:
                sums, values = self.hierarchy.totals(self.level, z, total), None
            else:
                sums = total(values := self.hierarchy.values(self.level, z + shifts[:, None]))
            if self.controls is not None:
                sums = self.controls.subtract_from(sums, x.reshape(z.shape), sum_points)
            return finish(sums, values)

        generators = Blocks(_with_shift, self.generators, self.shifts)
        sums = sum_blocks(totals, generators, self.shape, first_block, blocks, mesh)
        return sums if self.validity is None else jax.tree.map(lambda x: x * self.validity, sums)

    def normals(self, start: Array) -> Array:
        """Return every replicate's transformed points in one block: (replicates, points, dim)."""
        return self._normals_of(jax.vmap(lambda generator: generator(start))(self.generators))[1]

    def _normals_of(self, words: Array) -> tuple[Array, Array]:
        """Return a block's normals as rows, and then transformed and grouped by replicate."""
        x = self.points.to_normal(jax.lax.collapse(words, 0, 2))[:, : self.dim]
        return x, self.transformed(x).reshape(*words.shape[:2], -1)

    @property
    def dim(self) -> int:
        return self.hierarchy.size(self.level).dim

    def transformed(self, x: Array) -> Array:
        """Transform the driving normals, and leave the extra ones after them as they are."""
        driving = self.hierarchy.size(self.level).driving
        z = self.transform.apply_to_rows(x[:, :driving])
        return z if driving == self.dim else jnp.hstack([z, x[:, driving:]])


def _with_shift(generator: Blocks, shift: Array | None, start: Array) -> tuple[Array, Array | None]:
    return generator(start), shift


@broadcasting
def prepare_level(
    hierarchy: Hierarchy, method: Method, key: Array, level: int, shape: BlockShape, samples: int
) -> LevelSampler:
    """Set up, fit and randomise a `staged` level, for up to `samples` points in each replicate."""
    assert method.transform is not None, "the problem chooses a transform first"
    if (stream := hierarchy.stream()) is not None:
        key = jax.random.fold_in(key, stream)
    # One split, since each takes long to compile.
    keys = jax.random.split(portable_key(key), (level + 1, method.replicates + 2))[level]
    transform_key, controls_key, points_keys = keys[0], keys[1], keys[2:]
    hierarchy = hierarchy.set_up(level)
    # The mean is the same under every orthogonal map, so the fit has no true derivative to give.
    frozen = jax.lax.stop_gradient(hierarchy)
    transform = method.transform.fit(frozen.target(level, transform_key))
    words = method.points.words_for(hierarchy.size(level).dim)
    index_bits = max((max(samples, shape.points) - 1).bit_length(), 1)
    generators = jax.vmap(lambda key: method.points.blocks(key, words, shape.points, index_bits))(
        points_keys
    )
    sampler = LevelSampler(hierarchy, method.points, transform, None, generators, level, shape)
    driving = hierarchy.size(level).driving
    sampler = sampler._with(validity=validity_of(method.transform, transform, driving))
    if not (method.controls and hierarchy.has_values):
        return sampler
    pilot = jax.lax.stop_gradient(sampler)
    controls = fit_controls(
        lambda x: jax.vmap(lambda z: frozen.correction(level, z))(pilot.transformed(x)),
        sampler.dim,
        method.controls,
        controls_key,
    )
    return sampler._with(controls=controls)


def check_dimension(hierarchy: Hierarchy, level: int) -> None:
    dim = hierarchy.size(level).dim
    if dim > MAX_DIMENSION:
        remedy = f"the limit is {MAX_DIMENSION}; use fewer levels, steps or factors"
        raise bad_argument("dimension", dim, remedy)


def as_key(key: Any) -> Array:
    """Return a typed key, from a typed or a legacy one."""
    dtype, shape = getattr(key, "dtype", None), jnp.shape(key)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(key)
    raise bad_argument("key", key, "use one key, such as jax.random.key(0), and vmap over many")

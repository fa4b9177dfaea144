"""The one loop over points, in blocks whose size does not grow with their number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.programs import default_platform
from jaxqmc.points.base import Blocks

_CPU_NUMBERS = 2**18  # Fits the caches, yet is enough for XLA to share among threads.
_ACCELERATOR_NUMBERS = 2**24
_CPU_PATHS = 2**13
_LEAST_POINTS = 16
_SMALL_BLOCKS_IN_ONE = 8
_MOST_RANDOMISED = 2**25  # Each replicate keeps a few dozen words for each dimension.


class BlockShape(NamedTuple):
    """A block holds `points` consecutive points of each of `replicates` replicates."""

    replicates: int
    points: int


def block_shape(dim: int, replicates: int, samples: int) -> BlockShape:
    """Return the block shape for a run whose replicates each take `samples` points at a time."""
    if replicates * dim > _MOST_RANDOMISED:
        remedy = (
            f"in {dim} dimensions use at most {_MOST_RANDOMISED // dim} replicates, and more "
            "samples in each"
        )
        raise bad_argument("replicates", replicates, remedy)
    paths = _paths_in_a_block(dim, on_cpu=default_platform() == "cpu")
    points = min(paths, 1 << (samples - 1).bit_length())
    together = max(n for n in range(1, min(paths // points, replicates) + 1) if replicates % n == 0)
    return BlockShape(together, points)


def first_samples(dim: int, replicates: int, has_small_blocks: bool) -> int:
    """Return a replicate's first count in an adaptive run: one CPU block, on any platform."""
    paths = _paths_in_a_block(dim, on_cpu=True) // (_SMALL_BLOCKS_IN_ONE if has_small_blocks else 1)
    points = max(paths // replicates, _LEAST_POINTS)
    return 1 << (points - 1).bit_length()


def _paths_in_a_block(dim: int, on_cpu: bool) -> int:
    paths = min(_CPU_NUMBERS // dim, _CPU_PATHS) if on_cpu else _ACCELERATOR_NUMBERS // dim
    return 1 << (max(paths, 8).bit_length() - 1)


def sum_blocks(
    totals: Callable[[Any, Array], Any],
    generators: Blocks,
    shape: BlockShape,
    first_block: int | Array,
    blocks: int | Array,
    mesh: Mesh | None,
) -> Any:
    """Sum `totals(words, indices)` over a run of blocks, for every replicate.

    Args:
        totals: Maps words (replicates, points, dim), or whatever else the generators give, and
            their indices (points,) to a pytree with the leading axis (replicates,).
        generators: Each replicate's points, stacked along a leading axis.
        shape: The shape of one block.
        first_block: The block to start at.
        blocks: How many to take. If traced, a new count does not recompile; if not, the sum can
            be differentiated in reverse.
        mesh: Devices that each take a range of the blocks. Only their sums are exchanged.
    """
    devices = 1 if mesh is None else mesh.size
    share = (blocks + devices - 1) // devices
    offsets = jnp.arange(shape.points, dtype=jnp.uint32)

    def block_totals(group: Blocks, block: Array) -> Any:
        start = (first_block + block).astype(jnp.uint32) * jnp.uint32(shape.points)
        words = jax.vmap(lambda generator: generator(start))(group)
        sums = totals(words, start + offsets)
        if devices == 1:
            return sums
        return jax.tree.map(lambda part: jnp.where(block < blocks, part, 0), sums)

    def range_totals(first: Array | int) -> Any:
        # Recomputing each block on the way back keeps reverse mode's memory flat.
        traced_once = jax.jit(jax.checkpoint(block_totals, prevent_cse=False))

        def group_totals(group: Blocks) -> Any:
            return _compensated_sum(lambda index: traced_once(group, first + index), share)

        groups = jax.tree.map(lambda x: x.reshape(-1, shape.replicates, *x.shape[1:]), generators)
        sums = jax.lax.map(jax.checkpoint(group_totals, prevent_cse=False), groups)
        return jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2), sums)

    if mesh is None:
        return range_totals(0)
    axes = mesh.axis_names
    return jax.shard_map(
        lambda: jax.lax.psum(range_totals(jax.lax.axis_index(axes) * share), axes),
        mesh=mesh,
        in_specs=(),
        out_specs=PartitionSpec(),
        check_vma=False,
    )()


def flat_mesh(mesh: Any) -> Mesh | None:
    """Return the mesh's devices on one automatic axis, so that results mix with any array."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise bad_argument("mesh", mesh, "use a jax.sharding.Mesh, such as jax.make_mesh gives")
    current = jax.sharding.get_abstract_mesh()
    if AxisType.Explicit in (current.axis_types or ()):
        remedy = "call this outside jax.set_mesh, or give that mesh only AxisType.Auto axes"
        raise bad_argument("mesh", mesh, remedy)
    # Under `jax.set_mesh`, JAX accepts no other mesh.
    return Mesh(np.ravel(mesh.devices), ("points",)) if current.empty else mesh


def _compensated_sum(term: Callable[[Array], Any], count: int | Array) -> Any:
    """Return Kahan's sum of term(0), ..., term(count - 1), which does not drift in float32."""

    def add(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        total, lost = state
        step = jax.tree.map(jnp.add, term(index), lost)
        updated = jax.tree.map(jnp.add, total, step)
        lost = jax.tree.map(lambda step, new, old: step - (new - old), step, updated, total)
        return updated, jax.lax.stop_gradient(lost)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, jnp.int32(0)))
    return jax.lax.fori_loop(
        0, count, lambda index, state: add(jnp.int32(index), state), (zeros,) * 2
    )[0]

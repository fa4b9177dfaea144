"""Keep memory bounded when a user maps an estimate over a large batch."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import AxisType, PartitionSpec

_NUMBERS_AT_ONCE = 2**20
_LEAST_CHUNK = 8  # Members of one chunk share whatever work does not differ between them.


def on_automatic_axes(run: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `run`, so that the compiler lays out any inputs that are sharded on explicit axes.

    On explicit axes each gather would have to name its layout, and so would a user's own functions.
    """

    @functools.wraps(run)
    def automatic(hierarchy: Any, method: Any, key: Any, mesh: Any) -> Any:
        inputs = hierarchy, method, key
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
        explicit = [each for each in meshes if AxisType.Explicit in (each.axis_types or ())]
        if mesh is not None or not explicit:
            return run(*inputs, mesh)
        with jax.sharding.use_abstract_mesh(explicit[0]):
            shared = functools.partial(run, mesh=None)
            return jax.sharding.auto_axes(shared, out_sharding=PartitionSpec())(*inputs)

    return automatic


def with_bounded_vmap(compute: Callable[[], Any], numbers: int) -> Any:
    """Return `compute()`, but under `vmap` take the batch a chunk at a time.

    `numbers` is the size of the blocks that one member of the batch holds.

    A custom batching rule cannot be differentiated in reverse, so derivatives bypass it.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    chunk = max(_NUMBERS_AT_ONCE // numbers, _LEAST_CHUNK)

    def plain(inputs: list[Any]) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, inputs))()

    def of_chosen(inputs: list[Any], chosen: list[bool]) -> tuple[Callable, list[Any]]:
        """Return `plain` as a function of the chosen inputs alone, and those inputs."""

        def partial(values: list[Any]) -> list[Any]:
            given = iter(values)
            return plain([next(given) if c else x for x, c in zip(inputs, chosen, strict=True)])

        return partial, [x for x, c in zip(inputs, chosen, strict=True) if c]

    chunked = custom_vmap(plain)

    @chunked.def_vmap
    def in_chunks(size: int, batched: list[list[bool]], inputs: list[Any]) -> tuple[Any, Any]:
        function, batch = of_chosen(inputs, batched[0])
        at_once = chunk if jax.export.is_symbolic_dim(size) else max(min(size, chunk), 1)
        # Bounded again, for a further vmap around this one.
        outputs = with_bounded_vmap(
            lambda: _map_in_chunks(function, batch, size, chunk), numbers * at_once
        )
        return outputs, [True] * len(outputs)

    def derivative(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]
        function, values = of_chosen(primals[0], moving)
        return jax.jvp(function, (values,), (of_chosen(tangents[0], moving)[1],))

    bounded = jax.custom_jvp(lambda inputs: chunked(inputs))
    bounded.defjvp(derivative, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), bounded(list(traced.consts)))


def _map_in_chunks(function: Callable, batch: list[Any], size: int, most: int) -> list[Any]:
    """Return `vmap(function)(batch)`, with each device taking its part of the batch in chunks."""
    if jax.export.is_symbolic_dim(size):  # An export's batch, whose size is not yet known.
        return _in_equal_chunks(function, batch, size, most)
    if size <= most:
        return jax.vmap(function)(batch)
    # On automatic axes a traced array shows its mesh, but not how it is laid out on it.
    parts = math.gcd(size, max(max(jax.typeof(x).sharding.mesh.size, 1) for x in batch))
    if parts == 1:
        return _in_equal_chunks(function, batch, size, most)
    split = [x.reshape(parts, size // parts, *x.shape[1:]) for x in batch]
    outputs = jax.vmap(lambda part: _in_equal_chunks(function, part, size // parts, most))(split)
    return [jax.lax.collapse(part, 0, 2) for part in outputs]


def _in_equal_chunks(function: Callable, batch: list[Any], size: Any, most: int) -> list[Any]:
    """Map `function` over chunks of the batch. Padding the last avoids compiling a second shape."""
    chunks = (size - 1) // most + 1
    width = (size - 1) // chunks + 1
    members = jnp.arange(chunks * width).reshape(chunks, width) % size
    outputs = jax.lax.map(lambda some: jax.vmap(function)([x[some] for x in batch]), members)
    if jax.export.is_symbolic_dim(size):  # JAX cannot tell that the slice below is in range.
        return [part[jnp.divmod(jnp.arange(size), width)] for part in outputs]
    return [jax.lax.collapse(part, 0, 2)[:size] for part in outputs]

"""Keep memory bounded when a user maps an estimate over a large batch."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, PartitionSpec

from jaxqmc._core.work import without_dead_equations

_NUMBERS_AT_ONCE = 2**17
_ROOM_OF_AN_ADJOINT = 4  # In units of the memory that the value takes.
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


@custom_vmap
def in_the_whole_batch(holds: jax.Array) -> jax.Array:
    """Return `holds`; under `vmap`, whether it holds for every member that is taken at once.

    A `cond` on the result runs one branch, where a `cond` on a batched flag would run both.
    """
    return holds


@in_the_whole_batch.def_vmap
def _for_all(size: int, batched: list[bool], holds: jax.Array) -> tuple[jax.Array, bool]:
    return in_the_whole_batch(holds.all(axis=0)), False


def vmap_where_needed(function: Callable[[Any], Any], count: int) -> tuple[Any, tuple[bool, ...]]:
    """Map `function` over range(count), but keep a single copy of each leaf that is alike for all.

    Also tell which leaves differ. A later `vmap` can then share whatever work uses only the others.
    """
    differing: list[bool] = []
    probe = custom_vmap(lambda index, leaves: index)

    @probe.def_vmap
    def record(size: int, batched: list[Any], index: Any, leaves: Any) -> tuple[Any, bool]:
        differing[:] = batched[1]
        return index, True

    def probed(index: Any) -> Any:
        result = function(index)
        probe(index, jax.lax.stop_gradient(jax.tree.leaves(result)))
        return result

    leaves, structure = jax.tree.flatten(jax.vmap(probed)(jnp.arange(count)))
    pairs = zip(leaves, differing, strict=True)
    kept = [x if differs else x[0] for x, differs in pairs]
    return jax.tree.unflatten(structure, kept), tuple(differing)


def with_bounded_vmap(compute: Callable[[], Any], numbers: int) -> Any:
    """Return `compute()`, but under `vmap` take the batch a chunk at a time.

    `numbers` is the size of the blocks that one member of the batch holds. Derivatives in either
    mode are bounded in the same way, which JAX's `custom_vmap` cannot do, so this is a primitive.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr = without_dead_equations(traced.jaxpr)

    def run(*inputs: Any) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, inputs))()

    program = _Program(run, jaxpr, numbers)
    return jax.tree.unflatten(jax.tree.structure(shapes), program(*traced.consts))


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """A function of arrays that closes over none.

    Attributes:
        trace: The function's trace; for a derivative, that of the function that it is of.
        of: For a derivative, the function that it is of. Its arguments are then that function's,
            followed by a tangent for each of those that is `moving`.
    """

    run: Callable[..., list[Any]]
    trace: Jaxpr
    numbers: int
    of: Callable[..., list[Any]] | None = None
    moving: tuple[bool, ...] = ()

    def __call__(self, *inputs: Any) -> list[Any]:
        # JAX finds a program's meshes in the traces among its equations' parameters.
        return _bounded.bind(*inputs, program=self, trace=self.trace)

    def __repr__(self) -> str:
        return "estimate"


def _of_chosen(run: Callable, inputs: Sequence, chosen: Sequence[bool]) -> tuple[Callable, list]:
    """Return `run` as a function of a list of the chosen inputs alone, and that list."""

    def partial(values: list[Any]) -> list[Any]:
        given = iter(values)
        return run(*(next(given) if c else x for x, c in zip(inputs, chosen, strict=True)))

    return partial, list(itertools.compress(inputs, chosen))


def _batched(
    inputs: Sequence, axes: Sequence[int | None], program: _Program, trace: Jaxpr
) -> tuple[list, list]:
    pairs = zip(inputs, axes, strict=True)
    inputs = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    function, batch = _of_chosen(program.run, inputs, [axis is not None for axis in axes])
    size, chunk = batch[0].shape[0], max(_NUMBERS_AT_ONCE // program.numbers, _LEAST_CHUNK)
    at_once = chunk if jax.export.is_symbolic_dim(size) else max(min(size, chunk), 1)
    # Bounded again, for a further vmap around this one.
    outputs = with_bounded_vmap(
        lambda: _map_in_chunks(function, batch, size, chunk), program.numbers * at_once
    )
    return outputs, [0] * len(outputs)


def _derivative(
    inputs: Sequence, tangents: Sequence, program: _Program, trace: Jaxpr
) -> tuple[list, list]:
    """Return the results and their tangents. Reverse mode never traces the tangents' program."""
    moving = tuple(type(each) is not ad.Zero for each in tangents)

    def run(*both: Any) -> list[Any]:
        function, values = _of_chosen(program.run, both[: len(moving)], moving)
        return jax.jvp(function, (values,), (list(both[len(moving) :]),))[1]

    derivative = dataclasses.replace(program, run=run, of=program.run, moving=moving)
    return program(*inputs), derivative(*inputs, *itertools.compress(tangents, moving))


def _transposed(cotangents: Sequence, *inputs: Any, program: _Program, trace: Jaxpr) -> list[Any]:
    is_linear = [ad.is_undefined_primal(each) for each in inputs]
    count, is_used = len(program.moving), [type(each) is not ad.Zero for each in cotangents]
    if program.of is not None and not any(is_linear[:count]):
        flags = iter(is_linear[count:])
        run, chosen = program.of, [moves and next(flags) for moves in program.moving]
    else:  # A linear function has one derivative, which may as well be taken at 0.
        run, chosen = program.run, is_linear
    point = [
        ad.instantiate_zeros(ad.Zero(x.aval)) if linear else x
        for x, linear in zip(inputs[: len(chosen)], is_linear, strict=False)
    ]

    def pulled_back() -> list[Any]:
        function, values = _of_chosen(run, point, chosen)
        used = jax.vjp(lambda x: list(itertools.compress(function(x), is_used)), values)[1]
        return used(list(itertools.compress(cotangents, is_used)))[0]

    found = iter(with_bounded_vmap(pulled_back, program.numbers * _ROOM_OF_AN_ADJOINT))
    return [next(found) if linear else None for linear in is_linear]


def _evaluated(*inputs: Any, program: _Program, trace: Jaxpr) -> list[Any]:
    return program.run(*inputs)


_bounded = Primitive("with_bounded_vmap")
_bounded.multiple_results = True
_bounded.def_impl(_evaluated)
_bounded.to_lojax = _evaluated  # type: ignore[method-assign]  # Newer JAX inlines it by this rule.
_bounded.def_effectful_abstract_eval(
    lambda *_, program, trace: ([each.aval for each in trace.outvars], trace.effects)
)
mlir.register_lowering(_bounded, mlir.lower_fun(_evaluated, multiple_results=True))
batching.primitive_batchers[_bounded] = _batched
ad.primitive_jvps[_bounded] = _derivative
ad.primitive_transposes[_bounded] = _transposed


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

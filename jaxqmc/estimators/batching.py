"""Keep memory bounded when a user maps an estimate over a large batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

_NUMBERS_AT_ONCE = 2**20
_LEAST_CHUNK = 8  # Members of one chunk share whatever work does not differ between them.


def with_bounded_vmap(compute: Callable[[], Any], numbers: int) -> Any:
    """`compute()`, which holds blocks of `numbers` numbers, but under `vmap` a chunk at a time.

    A custom batching rule cannot be differentiated in reverse, so derivatives bypass it.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    chunk = max(_NUMBERS_AT_ONCE // numbers, _LEAST_CHUNK)

    def plain(inputs: list[Any]) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, inputs))()

    def of_chosen(inputs: list[Any], chosen: list[bool]) -> tuple[Callable, list[Any]]:
        """`plain` as a function of the chosen inputs alone, and those inputs."""

        def partial(values: list[Any]) -> list[Any]:
            given = iter(values)
            return plain([next(given) if c else x for x, c in zip(inputs, chosen, strict=True)])

        return partial, [x for x, c in zip(inputs, chosen, strict=True) if c]

    chunked = custom_vmap(plain)

    @chunked.def_vmap
    def in_chunks(size: int, batched: list[list[bool]], inputs: list[Any]) -> tuple[Any, Any]:
        function, batch = of_chosen(inputs, batched[0])
        # Bounded again, for a further vmap around this one.
        outputs = with_bounded_vmap(
            lambda: _map_in_chunks(function, batch, size, chunk), numbers * max(min(size, chunk), 1)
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
    """`vmap(function)(batch)`, in equal chunks: padding spares compiling a second shape."""
    if size <= most:
        return jax.vmap(function)(batch)
    chunks = -(-size // most)
    members = jnp.arange(chunks * -(-size // chunks)).reshape(chunks, -1) % size
    outputs = jax.lax.map(lambda some: jax.vmap(function)([x[some] for x in batch]), members)
    return [jax.lax.collapse(part, 0, 2)[:size] for part in outputs]

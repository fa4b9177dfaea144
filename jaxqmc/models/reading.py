"""What the trace of a model's `log_moves` shows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._advice import in_users_words
from jaxqmc._checks import bad_argument
from jaxqmc._regularity import Regularity, regularities
from jaxqmc.models.noise import Noise


class MovesReading(NamedTuple):
    """What `log_moves` draws, and its regularity in each leaf and then in the durations."""

    columns: int = 0
    event_normals: int = 0
    tabulates: bool = False
    regularities: tuple[Regularity, ...] = ()


@functools.lru_cache(maxsize=256)
def read_moves(structure: Any, shapes: tuple[Any, ...]) -> MovesReading:
    """That of the model whose `shapes_of` these are."""
    model, noises = structure.unflatten(shapes), []
    steps = jax.ShapeDtypeStruct((3,), jnp.result_type(float))

    def moves(model: Any, durations: Array) -> Any:
        noises.append(Noise(durations))
        return model.log_moves(noises[0])

    trace = functools.partial(jax.make_jaxpr(moves), model, steps)
    traced = in_users_words("log_moves", type(model).log_moves, trace)
    if (found := [each.shape for each in traced.out_avals]) != [steps.shape] * 2:
        remedy = f"on 3 steps it returns the shapes {found}; return a mean and a variance for each"
        raise bad_argument("log_moves", type(model).log_moves, remedy)
    seen = regularities(traced.jaxpr)[len(traced.consts) :]
    (noise,) = noises
    return MovesReading(noise.columns, noise.event_normals, noise.tabulates, tuple(seen))


@jax.jit
def typical_deviation(model: Any, maturity: Any) -> Array:
    return jnp.sqrt(model.log_moves(Noise(jnp.full(16, maturity / 16)))[1].sum())

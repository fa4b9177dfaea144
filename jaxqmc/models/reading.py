"""What the trace of a model's `log_moves` shows."""

import functools
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxqmc._core.checks import bad_argument
from jaxqmc._tracing.advice import in_users_words
from jaxqmc._tracing.regularity import Regularity, regularities
from jaxqmc.models.noise import Noise

_STEPS = 13  # An axis of this length is taken to be theirs.
_MIXING = re.compile("cum|scan|while|rev|sort|iota|fft|conv_|reduce_win|pad|gather|scatter|dynamic")


class MovesReading(NamedTuple):
    """What `log_moves` draws, and its regularity in each leaf and then in the durations.

    It `remembers` if a step may depend on another step, or on its own place among them.
    """

    columns: int = 0
    event_normals: int = 0
    tabulates: bool = False
    regularities: tuple[Regularity, ...] = ()
    remembers: bool = False


@functools.lru_cache(maxsize=256)
def read_moves(structure: Any, shapes: tuple[Any, ...]) -> MovesReading:
    """That of the model whose `shapes_of` these are."""
    model, noises = structure.unflatten(shapes), []
    steps = jax.ShapeDtypeStruct((_STEPS,), jnp.result_type(float))

    def moves(model: Any, durations: Array) -> Any:
        noises.append(Noise(durations))
        return model.log_moves(noises[0])

    trace = functools.partial(jax.make_jaxpr(moves), model, steps)
    traced = in_users_words("log_moves", type(model).log_moves, trace)
    if (found := [each.shape for each in traced.out_avals]) != [steps.shape] * 2:
        remedy = f"on {_STEPS} steps it gives the shapes {found}; give each a mean and a variance"
        raise bad_argument("log_moves", type(model).log_moves, remedy)
    seen = regularities(traced.jaxpr)[len(traced.consts) :]
    (noise,) = noises
    counts = noise.columns, noise.event_normals, noise.tabulates
    return MovesReading(*counts, tuple(seen), _mixes_steps(traced.jaxpr))


def _mixes_steps(jaxpr: Jaxpr) -> bool:
    """Whether any operation does more along the axis of the steps than repeat itself."""

    def axes(variables: Any) -> int:
        return max((each.aval.shape.count(_STEPS) for each in variables), default=0)

    def mixes(equation: Any) -> bool:
        before, after = axes(equation.invars), axes(equation.outvars)
        is_listed = bool(before or after) and bool(_MIXING.match(equation.primitive.name))
        inner = jaxprs_in_params(equation.params)
        return is_listed or after < before or after > 1 or any(map(_mixes_steps, inner))

    return bool(axes(jaxpr.constvars)) or any(map(mixes, jaxpr.eqns))


@jax.jit
def typical_deviation(model: Any, maturity: Any) -> Array:
    return jnp.sqrt(model.log_moves(Noise(jnp.full(16, maturity / 16)))[1].sum())

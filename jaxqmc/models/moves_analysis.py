"""Analyse the trace of a model's `log_moves`: what it draws, and how smooth it is."""

import functools
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.pytree import shapes_of
from jaxqmc._tracing.advice import in_users_words
from jaxqmc._tracing.regularity import Regularity, regularities
from jaxqmc._tracing.rewriting import FOR_MODELS, rewritten
from jaxqmc.models.noise import Noise

Moves = Callable[[Any, Noise], tuple[Array, Array]]
"""A `log_moves`, as a function of the model too."""

# An axis of the steps' length is taken to be theirs. A vector of the model's own may have one of
# these lengths, but hardly each of them.
_STEP_COUNTS = (13, 17, 19)
_MIXING = re.compile("cum|scan|while|rev|sort|iota|fft|conv_|reduce_win|pad|gather|scatter|dynamic")


class MovesAnalysis(NamedTuple):
    """What `log_moves` draws, and its regularity in each leaf and then in the durations.

    Attributes:
        remembers: Whether a step may depend on another step, or on its own index.
        needs_rewriting: Whether the trace has an operation that `FOR_MODELS` replaces.
    """

    columns: int = 0
    event_normals: int = 0
    tabulates: bool = False
    regularities: tuple[Regularity, ...] = ()
    remembers: bool = False
    needs_rewriting: bool = False


def trace_of_moves(model: Any, moves: Moves, steps: int = _STEP_COUNTS[0]) -> tuple[Any, Noise]:
    """Trace `moves` afresh on `steps` steps; also return the `Noise` that counted its draws."""
    structure, shapes = shapes_of(model)
    durations, noises = jax.ShapeDtypeStruct((steps,), jnp.result_type(float)), []

    def traced_moves(leaves: list[Array], durations: Array) -> Any:
        noises.append(Noise(durations))
        return moves(structure.unflatten(leaves), noises[0])

    trace = functools.partial(jax.make_jaxpr(traced_moves), list(shapes), durations)
    traced = in_users_words("log_moves", moves, trace)
    if (found := [each.shape for each in traced.out_avals]) != [durations.shape] * 2:
        remedy = (
            f"on {steps} steps it returns the shapes {found}; return a mean and a variance for "
            "each step"
        )
        raise bad_argument("log_moves", moves, remedy)
    return traced, noises[0]


def read_moves(model: Any, moves: Moves, fingerprint: Hashable = None) -> MovesAnalysis:
    """Return the analysis of `moves`, which is cached by the shapes of the model's leaves.

    The `fingerprint` tells versions of a user's code apart.
    """
    return _read(*shapes_of(model), moves, fingerprint)


@functools.lru_cache(maxsize=256)
def _read(structure: Any, shapes: tuple[Any, ...], moves: Moves, _: Hashable) -> MovesAnalysis:
    model = structure.unflatten(shapes)
    traced, noise = trace_of_moves(model, moves)
    seen = regularities(traced.jaxpr)[len(traced.consts) :]
    others = ((trace_of_moves(model, moves, steps)[0].jaxpr, steps) for steps in _STEP_COUNTS[1:])
    remembers = _mixes_steps(traced.jaxpr, _STEP_COUNTS[0]) and all(
        _mixes_steps(*each) for each in others
    )
    counts = noise.columns, noise.event_normals, noise.tabulates
    needs_rewriting = rewritten(traced, FOR_MODELS) is not traced
    return MovesAnalysis(*counts, tuple(seen), remembers, needs_rewriting)


def _mixes_steps(jaxpr: Jaxpr, steps: int) -> bool:
    """Tell whether any operation does more along the axis of the steps than act elementwise."""

    def axes(variables: Any) -> int:
        return max((each.aval.shape.count(steps) for each in variables), default=0)

    def mixes(equation: Any) -> bool:
        before, after = axes(equation.invars), axes(equation.outvars)
        is_listed = bool(before or after) and bool(_MIXING.match(equation.primitive.name))
        is_nested = any(_mixes_steps(each, steps) for each in jaxprs_in_params(equation.params))
        literals = (each for each in equation.invars if hasattr(each, "val"))
        return is_listed or after < before or after > 1 or is_nested or bool(axes(literals))

    return bool(axes(jaxpr.constvars)) or any(map(mixes, jaxpr.eqns))


@jax.jit
def typical_deviation(model: Any, maturity: Any) -> Array:
    """Return the log price's standard deviation at the maturity, given typical other noise."""
    return jnp.sqrt(model.drawn_moves(Noise(jnp.full(16, maturity / 16)))[1].sum())

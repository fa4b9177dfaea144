"""Find the times at which a user's coefficients change too sharply for a coarse grid to notice.

A scheme reads its coefficients once in each step. A spike of one day, such as an earnings date, can
fall between the readings of every coarse level, and the levels then agree on a wrong price. So the
coefficients are scanned first, and the times that are found become nodes of every grid.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.programs import run_now_if_known
from jaxqmc._math.numerics import broadcasting

Profile = Callable[[Any, Array], Array]
"""Maps a model and a time to a vector of its coefficients, at a few typical prices."""

_MOST_JUMPS, _PARTS = 256, 32
_CELLS = _MOST_JUMPS * _PARTS
_COARSE_STEPS = 16
_LEAST_JUMP, _STANDS_OUT = 1e-3, 8  # Relative to a coefficient's size, and to its changes nearby.
_UNSEEN = 1e-4  # The share of a squared coefficient's integral that one coarse step may miss.


def time_breaks(model: Any, profile: Profile, maturity: float) -> tuple[float, ...]:
    """Return, in order, the times of the profile's jumps and times around any narrow bumps."""

    def at(times: np.ndarray) -> np.ndarray:
        given = times.astype(jnp.result_type(float))
        values = run_now_if_known(_on_times, model, given, profile=profile)
        return np.nan_to_num(np.asarray(values, float), posinf=0.0, neginf=0.0)

    times = maturity * (np.arange(_CELLS) + 0.5) / _CELLS
    sizes = np.sqrt(np.mean((values := at(times)) ** 2, axis=0)) + 1e-300
    cells = _cells_with_jumps(values / sizes)
    jumps = _located(lambda times: at(times) / sizes, times[cells], maturity / _CELLS)
    edges = np.union1d(np.arange(0, _CELLS + 1, _CELLS // _COARSE_STEPS), cells + 1)
    squares = (values / sizes) ** 2
    splits = {x for span in itertools.pairwise(edges) for x in _splits(squares, *span)}
    bumps = maturity * np.array(list(splits - {0, _CELLS, *(cells + 1)})) / _CELLS
    return tuple(np.union1d(jumps, bumps).tolist())


@broadcasting
def _on_times(model: Any, times: Array, profile: Profile) -> Array:
    return jax.vmap(lambda t: profile(model, t))(times)


def _cells_with_jumps(values: np.ndarray) -> np.ndarray:
    """Return the cells whose change stands out from a neighbour's, the largest changes first."""
    changes = abs(np.diff(values, axis=0)).max(axis=1)
    padded = np.pad(changes, 1, mode="edge")
    is_jump = (changes > _LEAST_JUMP) & (
        changes > _STANDS_OUT * np.minimum(padded[:-2], padded[2:])
    )
    cells = np.flatnonzero(is_jump)
    return cells[np.argsort(-changes[cells])[:_MOST_JUMPS]]


def _located(at: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, width: float) -> Any:
    """Return a time just after each cell's jump, so that a step from there sees the new value."""
    count, rounding = len(starts), 8 * float(jnp.finfo(jnp.result_type(float)).eps)
    while count and width > max(1e-10, rounding) * starts.max():
        times = starts[:, None] + width * np.linspace(0, 1, _PARTS)
        values = at(np.resize(times, _CELLS))[: times.size].reshape(count, _PARTS, -1)
        parts = abs(np.diff(values, axis=1)).max(axis=2).argmax(axis=1)
        starts, width = times[np.arange(count), parts], width / (_PARTS - 1)
    return (starts + width) * (1 + rounding)


def _splits(squares: np.ndarray, first: int, last: int) -> Iterator[int]:
    """Yield the edges of halves, quarters and so on, until each part's middle is near its mean."""
    middle = (first + last) // 2
    centre = squares[(first + last - 1) // 2 : middle + 1].mean(axis=0)
    missed = abs(squares[first:last].mean(axis=0) - centre).max() * (last - first) / _CELLS
    if missed > _UNSEEN and last - first > _CELLS // 1024:
        yield from (first, middle, last)
        yield from _splits(squares, first, middle)
        yield from _splits(squares, middle, last)

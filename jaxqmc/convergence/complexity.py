"""What a tolerance costs on many levels and on one, by Giles and Waterhouse's algorithm.

An adaptive run starts each level on whole blocks, which take no longer than a few points do. That
hides how small the counts could be, so here they start at 1, on levels that are already recorded.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxqmc.convergence.pairs import correction_of, fine_of
from jaxqmc.estimators.level_run import LevelRun
from jaxqmc.estimators.statistics import remaining_bias, standard_error

_LEVELS_TO_SEE_BIAS = 3
_MOST_STEPS = 2**32  # On any one level.


class Complexity(NamedTuple):
    """The work for a root-mean-square error of `atol`, in fine time steps over all replicates.

    Attributes:
        atol: The tolerance.
        samples: Points per replicate on each level that is needed.
        cost: The multilevel estimate's.
        single_level_cost: That of the finest of those levels alone, for the same variance.
    """

    atol: float
    samples: tuple[int, ...]
    cost: int
    single_level_cost: int


def complexity(
    runs: Sequence[LevelRun], samples: int, decay: float | None, atol: float
) -> Complexity | None:
    """None if the levels or the points run out. The bias is judged on `samples` points a level."""
    if decay is None:
        needed, allowed = runs, atol**2
    else:
        counts = range(min(_LEVELS_TO_SEE_BIAS, len(runs)), len(runs) + 1)
        enough = [n for n in counts if _bias(runs[:n], samples, decay) <= atol / math.sqrt(2)]
        if not enough:
            return None
        needed, allowed = runs[: enough[0]], atol**2 / 2
    many, one = _doubled(needed, correction_of, allowed), _doubled(needed[-1:], fine_of, allowed)
    if many is None or one is None:
        return None
    cost = sum(run.cost_of(count) for run, count in zip(needed, many, strict=True))
    return Complexity(atol, tuple(many), cost, needed[-1].cost_of(one[0]))


def tolerances_in_reach(runs: Sequence[LevelRun], samples: int, decay: float | None) -> list[float]:
    """Five tolerances that halve, down to about the least that the points already drawn meet."""
    error = max(
        math.sqrt(sum(_variance(run, correction_of, samples) for run in runs)),
        math.sqrt(_variance(runs[-1], fine_of, samples)),
        _bias(runs, samples, decay),
    )
    if not 0 < error < math.inf:
        return []
    least = float(f"{1.5 * error:.1e}")  # Above sqrt(2) times the error, however it is rounded.
    return [least * 2**power for power in range(4, -1, -1)]


def _doubled(runs: Sequence[LevelRun], part: Callable, allowed: float) -> list[int] | None:
    """Double the level with the most variance for its cost, until the sum is allowed."""
    counts = [1] * len(runs)
    while True:
        pairs = list(zip(runs, counts, strict=True))
        variances = np.array([_variance(run, part, count) for run, count in pairs])
        if not variances.sum() > allowed:
            return counts if np.isfinite(variances.sum()) else None
        level = int(np.argmax(variances / [run.cost_of(count) for run, count in pairs]))
        counts[level] *= 2
        run = runs[level]
        if counts[level] > run.method.points.capacity or run.cost_of(counts[level]) > _MOST_STEPS:
            return None


def _variance(run: LevelRun, part: Callable, samples: int) -> float:
    return float(standard_error(part(run, samples), np)) ** 2


def _bias(runs: Sequence[LevelRun], samples: int, decay: float | None) -> float:
    corrections = [correction_of(run, samples) for run in runs]
    errors = [standard_error(each, np) for each in corrections]
    return float(remaining_bias([each.mean() for each in corrections], errors, decay, np))

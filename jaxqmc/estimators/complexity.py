"""What a tolerance costs on many levels and on one, by Giles and Waterhouse's algorithm.

An adaptive run starts each level on whole blocks, which take no longer than a few points do. That
hides how small the counts could be, so here they start at 1, on levels that are already recorded.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxqmc.estimators.level_record import LevelRecord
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
    records: Sequence[LevelRecord], samples: int, decay: float | None, atol: float
) -> Complexity | None:
    """None if the levels or the points run out. The bias is judged on `samples` points a level."""
    if decay is None:
        needed, allowed = records, atol**2
    else:
        counts = range(min(_LEVELS_TO_SEE_BIAS, len(records)), len(records) + 1)
        enough = [n for n in counts if _bias(records[:n], samples, decay) <= atol / math.sqrt(2)]
        if not enough:
            return None
        needed, allowed = records[: enough[0]], atol**2 / 2
    many, one = _doubled(needed, "correction", allowed), _doubled(needed[-1:], "fine", allowed)
    if many is None or one is None:
        return None
    cost = sum(record.cost_of(count) for record, count in zip(needed, many, strict=True))
    return Complexity(atol, tuple(many), cost, needed[-1].cost_of(one[0]))


def tolerances_in_reach(
    records: Sequence[LevelRecord], samples: int, decay: float | None
) -> list[float]:
    """Five tolerances that halve, down to about the least that the points already drawn meet."""
    error = max(
        math.sqrt(sum(_variance(record, "correction", samples) for record in records)),
        math.sqrt(_variance(records[-1], "fine", samples)),
        _bias(records, samples, decay),
    )
    if not 0 < error < math.inf:
        return []
    least = float(f"{1.5 * error:.1e}")  # Above sqrt(2) times the error, however it is rounded.
    return [least * 2**power for power in range(4, -1, -1)]


def _doubled(records: Sequence[LevelRecord], part: str, allowed: float) -> list[int] | None:
    """Double the level with the most variance for its cost, until the sum is allowed."""
    counts = [1] * len(records)
    while True:
        pairs = list(zip(records, counts, strict=True))
        variances = np.array([_variance(record, part, count) for record, count in pairs])
        if not variances.sum() > allowed:
            return counts if np.isfinite(variances.sum()) else None
        level = int(np.argmax(variances / [record.cost_of(count) for record, count in pairs]))
        counts[level] *= 2
        record = records[level]
        if counts[level] > record.capacity or record.cost_of(counts[level]) > _MOST_STEPS:
            return None


def _variance(record: LevelRecord, part: str, samples: int) -> float:
    return float(standard_error(getattr(record.means(samples), part), np)) ** 2


def _bias(records: Sequence[LevelRecord], samples: int, decay: float | None) -> float:
    corrections = [record.means(samples).correction for record in records]
    errors = [standard_error(each, np) for each in corrections]
    return float(remaining_bias([each.mean() for each in corrections], errors, decay, np))

"""The numbers that tolerances apply to, as they stand after some samples."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqmc.estimators.combining import gaps_of, labelled
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.level_run import LevelRun, judged_entries, packed_estimate
from jaxqmc.estimators.statistics import remaining_bias
from jaxqmc.estimators.tolerance import Tolerance

_VARIANCE_MARGIN = 0.8  # The variance is itself an estimate.


class Assessment(NamedTuple):
    """The current values, biases and variances, and the `bound` that the tolerance sets on each.

    Each field has a last axis of entries: first the value's own, then those of any further results.

    Attributes:
        gaps: The part of the bias that finer levels would leave: a duality gap, or the bias of a
            finite difference.
        variances: Shape (levels, entries).
    """

    value: np.ndarray
    bias: np.ndarray
    gaps: np.ndarray
    bound: np.ndarray
    variances: np.ndarray

    def most_bias(self) -> np.ndarray:
        """Return the bias that the tolerance allows: half of the squared error, or more for a gap.

        Narrowing a gap costs far more than the extra samples that make up for it.
        """
        return np.fmin(self.bound / np.sqrt(2) + self.gaps, self.bound * np.sqrt(3) / 2)

    def excess(self, aim: np.ndarray | None = None) -> np.ndarray:
        """Return the variances, in units of the variance that is allowed.

        The allowance is what the bias leaves of the squared error `aim`, by default the bound.
        """
        aim = self.bound if aim is None else aim
        taken = np.fmin((2 * self.bias) ** 2, aim**2 / 2)  # The bias is an estimate.
        taken = np.fmax(taken, np.where(self.bias <= self.most_bias(), self.bias**2, 0))
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.nan_to_num(self.variances / (_VARIANCE_MARGIN * (aim**2 - taken)))


def assessment_of(
    hierarchy: Hierarchy,
    runs: Sequence[LevelRun],
    variances: Sequence[np.ndarray],
    tolerance: Tolerance,
    further: Mapping[str, Tolerance],
) -> Assessment:
    """Assess the runs. `further` holds the tolerances on the hierarchy's `reported` results."""
    estimate = packed_estimate(hierarchy, runs, variances)
    judged = judged_entries(hierarchy, runs[0].layout)
    value = estimate.value[judged]
    gaps = gaps_of(estimate.value)[judged] if hierarchy.has_dual else np.zeros_like(value)
    with np.errstate(invalid="ignore"):
        bound = tolerance.bound(value, runs[0].scale()[judged] if tolerance.of_scale else 0.0)
        if tolerance.most_of_size:
            size = np.fmax(abs(value), runs[0].typical_deviation()[judged])
            # A smooth integrand that is 0 on every sample is 0, and needs no size.
            is_zero = (size == 0) & (size.all() or runs[0].is_smooth())
            bound = np.where(is_zero, bound, np.minimum(bound, tolerance.most_of_size * size))
    own = Assessment(value, estimate.bias[judged], gaps, bound, np.array(variances)[:, judged])
    if not further:
        return own
    reported = hierarchy.reported(labelled(estimate.select(runs[0].layout.unpack), hierarchy))
    others = [
        _further_assessment(each, further[name], hierarchy.bias_decay)
        for name in further
        for each in jax.tree.leaves(reported[name], is_leaf=lambda x: isinstance(x, Estimate))
    ]
    return Assessment(*(np.concatenate(parts, axis=-1) for parts in zip(own, *others, strict=True)))


def _further_assessment(
    estimate: Estimate, tolerance: Tolerance, decay: float | None
) -> Assessment:
    """Assess one of the further results, such as a Greek, against its own tolerance."""

    def flat(parts: Any) -> np.ndarray:
        return np.concatenate([np.ravel(each) for each in jax.tree.leaves(parts)])

    value, bias = flat(estimate.value), flat(estimate.bias)
    means, errors = zip(*((flat(x.mean), flat(x.stderr)) for x in estimate.levels), strict=True)
    gaps = np.fmax(bias - remaining_bias(means, errors, decay, np), 0)
    # What is exactly 0, such as the derivative in an unused term, meets any relative tolerance.
    bound = np.fmax(tolerance.bound(value), np.finfo(float).tiny ** 0.25)
    bound = np.where(np.isfinite(value), bound, np.inf)
    return Assessment(value, np.nan_to_num(bias), gaps, bound, np.square(errors))

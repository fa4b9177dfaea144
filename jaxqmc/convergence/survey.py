"""Sample every level alike, and fill in a report."""

import time
import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count, bad_argument
from jaxqmc.convergence.complexity import complexity, tolerances_in_reach
from jaxqmc.convergence.pairs import Pairs, coarse_of, fine_of, moments_of
from jaxqmc.convergence.summary import Report
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.level_run import LevelRun
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.sampling import check_dimension
from jaxqmc.estimators.statistics import standard_error
from jaxqmc.estimators.tolerance import ConvergenceWarning

_LEAST_REPLICATES = 4
_ROUNDINGS = 4


def survey(
    hierarchy: Hierarchy,
    method: Method,
    key: Array,
    levels: int,
    samples: int,
    atols: Sequence[float] | None,
) -> Report:
    """The report on a scalar hierarchy, from `samples` points in each replicate of each level."""
    samples = _checked_samples(method, samples)
    atols = None if atols is None else _checked_tolerances(atols)
    check_dimension(hierarchy, levels - 1)
    # Controls are fitted to the correction, and not to its two members.
    pairs, method = Pairs(hierarchy), method._with(controls=None)
    runs = [LevelRun(pairs, method, key, level, None) for level in range(levels)]
    seconds = [_seconds_for_a_sample(run, samples) for run in runs]
    decay, counts = hierarchy.bias_decay, [2**power for power in range(samples.bit_length())]
    with np.errstate(invalid="ignore", over="ignore"):
        # Each has the shape (replicates, levels, counts).
        fine, coarse = (
            np.array([[part(run, count) for count in counts] for run in runs]).transpose(2, 0, 1)
            for part in (fine_of, coarse_of)
        )
        fine_variance, variance, kurtosis = np.transpose(list(map(moments_of, runs)))
        below, above = fine[:, :-1, -1], coarse[:, 1:, -1]
        # Where the two are constants, they still differ by rounding.
        rounding = _ROUNDINGS * float(jnp.finfo(jnp.result_type(float)).eps) * abs(below).max(0)
        noise = np.hypot(standard_error(below, np), standard_error(above, np)) + rounding
        atols = tolerances_in_reach(runs, samples, decay) if atols is None else atols
        costs = {atol: complexity(runs, samples, decay, atol) for atol in atols}
        report = Report(
            steps=np.array([run.size.steps for run in runs]),
            mean=(fine - coarse)[..., -1].mean(axis=0),
            stderr=standard_error((fine - coarse)[..., -1], np),
            variance=variance,
            kurtosis=kurtosis,
            fine_mean=fine[..., -1].mean(axis=0),
            fine_variance=fine_variance,
            mismatch=np.pad((above - below).mean(axis=0), (1, 0)),
            mismatch_stderr=np.pad(noise, (1, 0)),
            seconds=np.array(seconds),
            variance_by_samples=(fine - coarse).var(axis=0, ddof=1),
            fine_variance_by_samples=fine.var(axis=0, ddof=1),
            costs=tuple(cost for cost in costs.values() if cost is not None),
            samples=samples,
            replicates=method.replicates,
        )
    if missed := [atol for atol, cost in costs.items() if cost is None]:
        message = (
            f"The tolerances {missed} are left out: they need more levels, or too many points."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return report


def _checked_samples(method: Method, samples: int) -> int:
    if method.replicates < _LEAST_REPLICATES:
        remedy = f"a report needs standard errors; use at least {_LEAST_REPLICATES}"
        raise bad_argument("replicates", method.replicates, remedy)
    samples = as_count("samples", samples)
    if samples.bit_count() != 1:
        raise bad_argument("samples", samples, "use a power of two")
    method.points.check_length("samples", samples)
    return samples


def _checked_tolerances(atols: Sequence[float]) -> list[float]:
    values = np.asarray(atols)
    is_list = values.ndim == 1 and values.dtype.kind in "iuf"
    if not (is_list and np.all((values > 0) & (values < np.inf))):
        raise bad_argument("atols", atols, "use a sequence of numbers above 0, like (1e-2, 1e-3)")
    return sorted(map(float, values), reverse=True)


def _seconds_for_a_sample(run: LevelRun, samples: int) -> float:
    """Draw so many, and time each doubling. None takes less than a whole block."""
    seconds = []
    for power in range(samples.bit_length()):
        started, drawn = time.perf_counter(), max(2**power - run.samples, run.block)
        run.extend_to(2**power)
        seconds.append((time.perf_counter() - started) / (drawn * len(run.means())))
    return min(seconds)

"""Where more samples would do most, and how many will be needed."""

import numpy as np

from jaxqmc.estimators.level_run import LevelRun


def doubling(runs: list[LevelRun], variances: np.ndarray) -> dict[int, int]:
    """Double the level that removes the most variance for its cost, unless there is no need.

    `variances` has the shape (levels, entries), and is in units of what is allowed.
    """
    worst = variances[:, np.argmax(variances.sum(axis=0))]
    if worst.sum() <= 1:
        return {}
    level = int(np.argmax(worst / [run.cost_of(run.samples) for run in runs]))
    return {level: 2 * runs[level].samples}


def optimal_allocation(runs: list[LevelRun], variances: np.ndarray) -> dict[int, int]:
    """N_l in proportion to sqrt(V_l / C_l), approached in steps while V_l is still uncertain."""
    variances = variances.max(axis=1)
    if variances.sum() <= 1:
        return {}
    drawn, strides = np.array([(run.samples, run.stride) for run in runs]).T
    unit_variances, unit_costs = variances * drawn, np.array([run.size.effort for run in runs])
    optimal = np.sqrt(unit_variances / unit_costs) * np.sqrt(unit_variances * unit_costs).sum()
    wanted = np.clip(optimal, 1, 4 * drawn)
    if not runs[0].method.points.independent:  # A few whole nets are nearly as even as one.
        strides = np.maximum(strides, 2 ** np.floor(np.log2(wanted)) / 4)
    wanted = strides * np.ceil(wanted / strides)
    return {level: int(n) for level, n in enumerate(wanted) if n > drawn[level]}


def forecast(runs: list[LevelRun], variances: np.ndarray) -> np.ndarray:
    """Each level's final count, if its variance falls at the usual rate and the cost is least."""
    worst, rate = variances[:, np.argmax(variances.sum(axis=0))], runs[0].rate
    costs = np.array([run.cost_of(run.samples) for run in runs], float)
    shares = (worst * costs**rate) ** (1 / (1 + rate))
    growth = shares * shares.sum() ** (1 / rate) / costs
    return np.fmax(growth, 1) * [run.samples for run in runs]

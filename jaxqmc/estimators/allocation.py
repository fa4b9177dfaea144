"""Decide which levels get more samples, and forecast how many they will need."""

import numpy as np

from jaxqmc.estimators.level_run import LevelRun


def doubling(runs: list[LevelRun], variances: np.ndarray) -> dict[int, int]:
    """Return a doubled count for the level with the most variance for its cost, if one is needed.

    `variances` has the shape (levels, entries), and is in units of what is allowed.
    """
    worst = variances[:, np.argmax(variances.sum(axis=0))]
    if worst.sum() <= 1:
        return {}
    level = int(np.argmax(worst / [run.cost_of(run.samples) for run in runs]))
    return {level: 2 * runs[level].samples}


def optimal_allocation(runs: list[LevelRun], variances: np.ndarray) -> dict[int, int]:
    """Return new counts, with N_l in proportion to sqrt(V_l / C_l) as in Giles's allocation.

    The counts are approached in steps, since V_l is still uncertain.
    """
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
    """Forecast each level's final count, at least cost, if variances fall at level 0's rate."""
    worst, rate = variances[:, np.argmax(variances.sum(axis=0))], runs[0].rate
    costs = np.array([run.cost_of(run.samples) for run in runs], float)
    shares = (worst * costs**rate) ** (1 / (1 + rate))
    growth = shares * shares.sum() ** (1 / rate) / costs
    return np.fmax(growth, 1) * [run.samples for run in runs]

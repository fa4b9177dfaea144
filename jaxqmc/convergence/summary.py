"""The convergence report: how the levels of a hierarchy behave, and whether they fit together."""

from typing import Any

import numpy as np

from jaxqmc._core.pytree import Module, static
from jaxqmc.convergence.complexity import Complexity
from jaxqmc.convergence.panels import four_panels

_FALSE_ALARMS = 1e-3  # The share of sound hierarchies that the consistency check fails.
_SIGNIFICANT = 3.0  # Standard errors.
_HIGH_KURTOSIS = 100.0
_STEPS_WORTH_TIMING = 16  # With fewer, the time is mostly overhead.


class Report(Module):
    """Statistics of the fine value P_l and the correction Y_l = P_l - P_(l-1), with Y_0 = P_0.

    The arrays have one row for each level. With n_l the steps on level l, the rates are those of
    |E Y_l| ~ n_l^-alpha, Var Y_l ~ n_l^-beta and time ~ n_l^gamma, fitted to the finer half of
    the levels. A rate is NaN where fewer than two levels show it.

    Attributes:
        steps: n_l, which is also the cost of one sample.
        mean: E Y_l.
        stderr: The standard error of `mean`.
        variance: Var Y_l, for one sample.
        kurtosis: That of Y_l. Far above 100, a few samples make up the variance.
        fine_mean: E P_l.
        fine_variance: Var P_l, for one sample.
        mismatch: The mean of level l's coarse value less that of level l - 1's fine one. The
            levels add up to E P_L only if this is 0.
        mismatch_stderr: Its standard error, rounding included.
        seconds: The measured time for one sample.
        variance_by_samples: Column k is the variance of the average of Y_l over 2^k points.
        fine_variance_by_samples: The same for P_l.
        costs: For each tolerance its `atol`, the `samples` on each level, the multilevel `cost`
            and the `single_level_cost`.
        samples: Points per replicate on every level.
        replicates: The number of independent randomisations.
    """

    steps: np.ndarray
    mean: np.ndarray
    stderr: np.ndarray
    variance: np.ndarray
    kurtosis: np.ndarray
    fine_mean: np.ndarray
    fine_variance: np.ndarray
    mismatch: np.ndarray
    mismatch_stderr: np.ndarray
    seconds: np.ndarray
    variance_by_samples: np.ndarray
    fine_variance_by_samples: np.ndarray
    costs: tuple[Complexity, ...]
    samples: int = static()
    replicates: int = static()

    @property
    def alpha(self) -> float:
        """The weak order. It is fitted to the levels whose means stand out from their noise."""
        is_clear = abs(self.mean) > _SIGNIFICANT * self.stderr
        return -self._growth(abs(self.mean) * is_clear)

    @property
    def beta(self) -> float:
        """The rate at which the variance falls. If it exceeds gamma, coarse levels do most work."""
        return -self._growth(self.variance)

    @property
    def gamma(self) -> float:
        """The rate at which the time grows. It is measured, so it varies from run to run."""
        return self._growth(self.seconds * (self.steps >= _STEPS_WORTH_TIMING))

    @property
    def consistency(self) -> np.ndarray:
        """Each level's mismatch, in standard errors."""
        with np.errstate(invalid="ignore"):
            return np.where(self.mismatch == 0, 0.0, self.mismatch / self.mismatch_stderr)

    @property
    def consistent(self) -> bool:
        """Whether every mismatch is within its noise. A sound estimator fails once in 1,000."""
        return not self._inconsistent_levels()

    def plot(self) -> Any:
        """Draw the variances, means, samples and costs, and return the matplotlib figure."""
        return four_panels(self)

    def __str__(self) -> str:
        columns: dict[str, tuple[str, Any]] = {
            "level": ("d", range(len(self.steps))),
            "steps": ("d", self.steps),
            "mean P": ("#.6g", self.fine_mean),
            "var P": (".2e", self.fine_variance),
            "mean Y": (".3e", self.mean),
            "stderr": (".1e", self.stderr),
            "var Y": (".2e", self.variance),
            "kurtosis": (".1f", self.kurtosis),
            "check": (".1f", self.consistency),
            "ns": (".0f", 1e9 * self.seconds),
        }
        rates = f"alpha = {self.alpha:.2f}, beta = {self.beta:.2f}, gamma = {self.gamma:.2f}"
        lines = [_table(columns), "", rates, *self._findings()]
        if self.costs:
            atols, samples, costs, single_level_costs = zip(*self.costs, strict=True)
            columns = {
                "atol": (".3g", atols),
                "cost": (".2e", costs),
                "one level": (".2e", single_level_costs),
                "saving": (".1f", np.divide(single_level_costs, costs)),
                "samples": ("s", [" ".join(map(str, counts)) for counts in samples]),
            }
            lines += ["", _table(columns)]
        return "\n".join(lines)

    def _growth(self, values: np.ndarray) -> float:
        levels = np.arange(len(values))
        first = max(min(len(values) // 2, len(values) - 3), 1)
        used = (levels >= first) & (values > 0) & np.isfinite(values)
        if len(set(self.steps[used])) < 2:
            return np.nan
        return float(np.polyfit(np.log(self.steps[used]), np.log(values[used]), 1)[0])

    def _inconsistent_levels(self) -> list[int]:
        from scipy.special import stdtrit

        checks = max(len(self.steps) - 1, 1)
        limit = stdtrit(self.replicates - 1, 1 - _FALSE_ALARMS / (2 * checks))
        return np.flatnonzero(~(abs(self.consistency) <= limit)).tolist()

    def _findings(self) -> list[str]:
        if failed := np.flatnonzero(~np.isfinite(self.mean)).tolist():
            return [f"NOT FINITE on levels {failed}: the integrand gave NaN or infinity."]
        findings = ["Consistent: each coarse mean matches the fine mean one level down."]
        if failed := self._inconsistent_levels():
            reason = "the coarse mean is not the fine mean one level down, so the sum is biased"
            findings = [f"INCONSISTENT on levels {failed}: {reason}."]
        if heavy := np.flatnonzero(self.kurtosis > _HIGH_KURTOSIS).tolist():
            findings.append(f"High kurtosis on levels {heavy}: a few samples make up the variance.")
        return findings


def _table(columns: dict[str, tuple[str, Any]]) -> str:
    """Columns under their titles: text to the left, and numbers to the right."""
    padded = []
    for title, (spec, values) in columns.items():
        cells = [title, *(format(value, spec) for value in values)]
        align, width = str.ljust if spec == "s" else str.rjust, max(map(len, cells))
        padded.append([align(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))

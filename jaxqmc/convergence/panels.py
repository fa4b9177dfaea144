"""The four panels of a convergence report."""

from typing import Any

import numpy as np

from jaxqmc._core.display import pyplot

_POWERS_APART = 4  # The variances are drawn for 1, 16, 256, ... points.


def four_panels(report: Any) -> Any:
    figure, axes = pyplot().subplots(2, 2, figsize=(9, 7), layout="constrained")
    for panel, draw in zip(axes.flat, (_variances, _means, _samples, _costs), strict=True):
        draw(panel, report)
        panel.grid(alpha=0.25)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small")
    for panel in axes.flat[:3]:
        panel.set(xlabel="level $l$", xticks=range(len(report.steps)))
    return figure


def _variances(panel: Any, report: Any) -> None:
    for index, power in enumerate(range(0, report.samples.bit_length(), _POWERS_APART)):
        fine, correction = report.fine_variance, report.variance
        if power:
            fine = 2**power * report.fine_variance_by_samples[:, power]
            correction = 2**power * report.variance_by_samples[:, power]
        _fine_and_correction(panel, fine, correction, f"C{index}", f"$N$ = {2**power}")
    title = rf"$P_l$ solid, $P_l - P_{{l-1}}$ dashed: $\beta$ = {report.beta:.2f}"
    panel.set(title=title, ylabel=r"$\log_2$ ($N$ $\times$ variance of an $N$-point average)")


def _means(panel: Any, report: Any) -> None:
    _fine_and_correction(panel, report.fine_mean, report.mean, "C0", None)
    levels = np.arange(1, len(report.steps))
    panel.plot(levels, _log2(report.stderr[1:]), ":", color="gray", label="standard error")
    title = rf"$P_l$ solid, $P_l - P_{{l-1}}$ dashed: $\alpha$ = {report.alpha:.2f}"
    panel.set(title=title, ylabel=r"$\log_2$ |mean|")


def _samples(panel: Any, report: Any) -> None:
    for cost in report.costs:
        panel.plot(cost.samples, "o-", label=rf"$\epsilon$ = {cost.atol:.3g}")
    panel.set(title=f"Points in each of {report.replicates} replicates", ylabel="$N_l$")
    panel.set_yscale("log")


def _costs(panel: Any, report: Any) -> None:
    atols = np.array([cost.atol for cost in report.costs])
    one = [cost.single_level_cost for cost in report.costs]
    panel.plot(atols, atols**2 * one, "o-", label="one level")
    panel.plot(atols, atols**2 * [cost.cost for cost in report.costs], "o--", label="multilevel")
    panel.set(title="Cost in time steps", xlabel=r"tolerance $\epsilon$")
    panel.set(ylabel=r"$\epsilon^2$ cost", xscale="log", yscale="log")
    panel.set_xticks(atols, [f"{atol:.3g}" for atol in atols])
    panel.set_xticks([], minor=True)


def _fine_and_correction(
    panel: Any, fine: np.ndarray, correction: np.ndarray, color: str, label: str | None
) -> None:
    levels = np.arange(len(fine))
    panel.plot(levels, _log2(fine), "o-", color=color, label=label, markersize=4)
    panel.plot(levels[1:], _log2(correction[1:]), "o--", color=color, markersize=4)


def _log2(values: np.ndarray) -> np.ndarray:
    """A value of 0 leaves a gap."""
    return np.log2(np.where(values == 0, np.nan, abs(values)))

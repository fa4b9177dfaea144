"""Draw the figures of the manual's page on the method.

The points and the transforms are the library's. The paths and the payoffs are written out in NumPy,
so that each figure shows the plain estimator that the page describes.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import jaxqmc as jq
from benchmarks.common import save

SPOT, STRIKE, RATE, VOL, STEPS = 100.0, 100.0, 0.04, 0.3, 64
TIMES = np.arange(1, STEPS + 1) / STEPS
KEY = jax.random.key(0)
MODEL, ASIAN = jq.BlackScholes(SPOT, RATE, VOL), jq.Asian(STRIKE, 1, STEPS)


def brownian(normals: np.ndarray) -> np.ndarray:
    """Return the Brownian paths of one year whose standardised increments are on the last axis."""
    return normals.cumsum(axis=-1) / normals.shape[-1] ** 0.5


def prices(normals: np.ndarray) -> np.ndarray:
    return SPOT * np.exp((RATE - VOL**2 / 2) * TIMES + VOL * brownian(normals))


def asian(normals: np.ndarray) -> np.ndarray:
    return np.exp(-RATE) * np.maximum(prices(normals).mean(axis=-1) - STRIKE, 0)


def regression_matrix(option: jq.Asian) -> np.ndarray:
    target = jq.target_of(MODEL, option, jq.SingleLevel(smooth=False))
    return np.asarray(jq.Regression().fit(target).matrix(STEPS))


def points_figure() -> plt.Figure:
    random, sobol = (
        np.asarray(x.uniform(KEY, 256, STEPS)) for x in (jq.PseudoRandom(), jq.Sobol())
    )
    cells = (16 * sobol).astype(int)
    pairs = [(i, j) for j in range(STEPS) for i in range(j)]
    i, j = min(pairs, key=lambda pair: len(np.unique(cells[:, pair], axis=0)))
    panels = {
        "Pseudo-random": random[:, :2],
        "Sobol', coordinates 1 and 2": sobol[:, :2],
        f"Sobol', coordinates {i + 1} and {j + 1}": sobol[:, [i, j]],
    }
    figure, row = plt.subplots(1, 3, figsize=(10, 3.5), layout="constrained")
    for axes, (title, points) in zip(row, panels.items(), strict=True):
        axes.scatter(*points.T, s=7)
        axes.set(title=title, xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect=1)
    return figure


def paths_figure(matrices: dict[str, np.ndarray]) -> plt.Figure:
    normals = np.random.default_rng(4).normal(size=STEPS)
    figure, row = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    for axes, name in zip(row, ["Forward", "Brownian bridge", "PCA"], strict=True):
        leading = matrices[name][:, :4]
        parts = {"the whole path": normals, "from 4 coordinates": leading @ leading.T @ normals}
        for (label, part), color in zip(parts.items(), ["0.6", "C3"], strict=True):
            axes.plot([0, *TIMES], [0, *brownian(part)], color=color, label=label)
        axes.set(title=name, xlabel="time")
    row[0].set(ylabel="W")
    row[0].legend()
    return figure


def regression_figure(matrices: dict[str, np.ndarray]) -> plt.Figure:
    figure, (left, *right) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    contracts = {
        "Asian": ASIAN,
        "Asian on the last quarter": jq.Asian(STRIKE, 1, TIMES, weights=(TIMES > 0.75) / 16),
        "late less early average": jq.Asian(0, 1, TIMES, weights=np.sign(TIMES - 0.501) / 32),
    }
    for name, contract in contracts.items():
        vector = regression_matrix(contract)[:, 0]
        left.plot(TIMES, vector * np.sign(vector.sum()), label=name)
    left.set(title="Regression vectors", xlabel="time of the step", ylim=(-0.1, 0.24))
    left.legend(fontsize="small", loc="lower center")
    points = np.asarray(jq.Sobol().normal(KEY, 512, STEPS))
    for axes, name in zip(right, ["Forward", "Regression"], strict=True):
        axes.scatter(points[:, 0], asian(points @ matrices[name].T), s=5)
        axes.set(title=f"The Asian's payoff: {name}", xlabel="first coordinate")
    return figure


def errors_figure(matrices: dict[str, np.ndarray]) -> plt.Figure:
    counts, keys = 2 ** np.arange(5, 14), jax.random.split(KEY, 32)
    runs = {"Pseudo-random": (jq.PseudoRandom(), np.eye(STEPS))}
    runs |= {f"Sobol', {name}": (jq.Sobol(), matrix) for name, matrix in matrices.items()}
    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, (points, matrix) in runs.items():
        draws = (np.asarray(points.normal(key, int(counts[-1]), STEPS)) for key in keys)
        means = [asian(x @ matrix.T).cumsum()[counts - 1] / counts for x in draws]
        axes.loglog(counts, np.std(means, axis=0, ddof=1), "o-", markersize=3, label=name)
    axes.set(xlabel="points", ylabel="standard deviation of the price")
    axes.legend()
    return figure


def milstein(normals: np.ndarray) -> np.ndarray:
    step = 1 / normals.shape[-1]
    growth = 1 + RATE * step + VOL * step**0.5 * normals + VOL**2 * step * (normals**2 - 1) / 2
    return SPOT * growth.cumprod(axis=-1)


def coarse(normals: np.ndarray) -> np.ndarray:
    return (normals[..., ::2] + normals[..., 1::2]) / 2**0.5


def levels_figure() -> plt.Figure:
    generator = np.random.default_rng(1)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    normals = generator.normal(size=16)
    for name, each in {"fine": normals, "coarse": coarse(normals)}.items():
        times, path = np.linspace(0, 1, len(each) + 1), [SPOT, *milstein(each)]
        left.plot(times, path, "o-", markersize=3, label=f"{name}, {len(each)} steps")
    left.set(title="The two paths of one sample on level 4", xlabel="time", ylabel="price")
    left.legend()

    def call(normals: np.ndarray) -> np.ndarray:
        return np.exp(-RATE) * np.maximum(milstein(normals)[:, -1] - STRIKE, 0)

    levels = np.arange(1, 7)
    draws = [generator.normal(size=(20_000, 2**level)) for level in levels]
    right.semilogy(levels, [call(x).var() for x in draws], "o-", label="the payoff")
    corrections = [(call(x) - call(coarse(x))).var() for x in draws]
    right.semilogy(levels, corrections, "o-", label="fine payoff less coarse payoff")
    right.set(title="The variance of one sample", xlabel="level")
    right.legend()
    return figure


def smoothing_figure(regression: np.ndarray) -> plt.Figure:
    """Draw a digital on the average, with and without its first coordinate integrated out."""
    points, spots = np.asarray(jq.Sobol().normal(KEY, 16, STEPS)), np.linspace(70, 140, 281)
    direction = regression[:, 0] * np.sign(regression[:, 0].sum())
    rest = points[:, 1:] @ regression[:, 1:].T

    def averages(first: np.ndarray) -> np.ndarray:
        """Return the average price, of shape (spots, paths), at these first coordinates."""
        return spots[:, None] / SPOT * prices(rest + first[..., None] * direction).mean(axis=-1)

    root = np.zeros((len(spots), len(points)))
    for width in 8 / 2.0 ** np.arange(1, 30):  # Bisection.
        root += np.where(averages(root) > STRIKE, -width, width)
    payoffs = {"plain": averages(points[:, 0]) > STRIKE, "smoothed": norm.cdf(-root)}
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    for name, values in payoffs.items():
        left.plot(spots, values[:, 0], label=name)
        right.plot(spots, values.mean(axis=1), label=name)
    left.set(title="One path", xlabel="spot", ylabel="payoff")
    right.set(title="The mean of 16 paths", xlabel="spot")
    left.legend()
    return figure


def main() -> None:
    fixed = {"Forward": jq.Forward(), "Brownian bridge": jq.BrownianBridge(), "PCA": jq.PCA()}
    matrices = {name: np.asarray(each.matrix(STEPS)) for name, each in fixed.items()}
    matrices["Regression"] = regression_matrix(ASIAN)
    save(points_figure(), "method_points")
    save(paths_figure(matrices), "method_paths")
    save(regression_figure(matrices), "method_regression")
    save(errors_figure(matrices), "method_errors")
    save(levels_figure(), "method_levels")
    save(smoothing_figure(matrices["Regression"]), "method_smoothing")


if __name__ == "__main__":
    main()

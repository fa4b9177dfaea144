"""Rank transforms on one problem by variance times time."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count, bad_argument, is_traced
from jaxqmc.estimators.fixed import run_fixed
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.estimators.methods import SingleLevel
from jaxqmc.estimators.sampling import as_key
from jaxqmc.fitting.integrand import PytreeTarget, as_target
from jaxqmc.points import Points, Sobol
from jaxqmc.transforms import Target
from jaxqmc.transforms.custom import as_transform


class Entry(NamedTuple):
    """One transform's figures, for one run: its mean, its variance and its time in seconds."""

    name: str
    transform: Any
    value: float
    variance: float
    seconds: float

    @property
    def cost(self) -> float:
        """Variance times time: the less, the better."""
        return self.variance * self.seconds


class Ranking(tuple[Entry, ...]):
    """Entries from the best to the worst. It prints as a table."""

    def __str__(self) -> str:
        width = max(len("transform"), *(len(entry.name) for entry in self))
        rows = (
            f"{entry.name:{width}}  {entry.variance:8.2e}  {entry.seconds:8.2e}  {entry.cost:8.2e}"
            for entry in self
        )
        return "\n".join([f"{'transform':{width}}  variance   seconds   product", *rows])

    def plot(self, axes: Any = None) -> Any:
        """Draw variance times time as bars, on new matplotlib axes or those given; return them."""
        if axes is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                remedy = "install the `plot` extra, with pip install matplotlib"
                raise ImportError(f"Plots need matplotlib: {remedy}.") from error
            axes = pyplot.subplots(figsize=(6.4, 1 + 0.4 * len(self)), layout="constrained")[1]
        costs = [entry.cost for entry in self]
        bars = axes.barh([entry.name for entry in self], costs, log=any(each > 0 for each in costs))
        axes.bar_label(bars, [f"{cost:.1e}" for cost in costs], padding=3)
        axes.margins(x=0.15)
        axes.yaxis.set_inverted(True)
        axes.set_xlabel("variance times seconds (less is better)")
        return axes


def rank_transforms(
    target: Target,
    transforms: Sequence[Any] | Mapping[str, Any],
    *,
    key: Array,
    samples: int = 1024,
    replicates: int = 16,
    runs: int = 4,
    points: Points | None = None,
) -> Ranking:
    """Average `target` under each transform, and order them by variance times wall-clock time.

    A run is that of `SingleLevel(samples, replicates=replicates, points=points)`. Its time includes
    fitting the transform, but not compiling. With the defaults each variance is good to about 20%.

    Args:
        target: The integrand, from `function_target` or `target_of`.
        transforms: A list, or a dict from names to transforms.
        key: A JAX random key.
        samples: Points per replicate.
        replicates: Randomisations per run.
        runs: Runs of each transform. Their variances are averaged, and the least time is taken.
        points: By default `Sobol()`.

    Returns:
        A tuple, best first, of entries with `name`, `transform`, `value`, `variance`, `seconds` and
        their product `cost`. It prints as a table, and its `plot()` draws a bar chart.

    >>> from jaxqmc.fitting import Regression, function_target
    >>> from jaxqmc.transforms import Forward
    >>> target = function_target(lambda x: jax.numpy.cos(x.sum() / 2 + 1), 16)
    >>> ranking = rank_transforms(target, [Forward(), Regression()], key=jax.random.key(0))
    >>> min(ranking, key=lambda entry: entry.variance).name
    'Regression'
    """
    pilot_key, key = jax.random.split(as_key(key))
    level = _OneLevel(as_target(target, pilot_key))
    if is_traced((level, key)):
        raise TypeError("rank_transforms reads the clock: call it outside jit, vmap and grad.")
    keys = list(jax.random.split(key, as_count("runs", runs, least=2)))
    samples, replicates = as_count("samples", samples), as_count("replicates", replicates, least=2)

    def entry(name: str, transform: Any) -> Entry:
        method = SingleLevel(
            samples, replicates=replicates, points=points or Sobol(), transform=transform
        )
        values, errors, seconds = np.transpose([_timed_run(level, method, key) for key in keys])
        variance = float(np.mean(errors**2))
        return Entry(name, transform, float(values.mean()), variance, float(seconds.min()))

    entries = [entry(*each) for each in _named(transforms).items()]
    return Ranking(sorted(entries, key=lambda entry: (np.isnan(entry.cost), entry.cost)))


class _OneLevel(Hierarchy):
    only: PytreeTarget

    @property
    def bias_decay(self) -> None:
        return None

    def size(self, level: int) -> LevelSize:
        return LevelSize(len(self.only.times), self.only.dim, self.only.integrand.extra)

    def pair(self, level: int, z: Array) -> tuple[Array, None]:
        return self.only.integrand.function(z), None

    def target(self, level: int, key: Array) -> Target:
        return self.only


def _timed_run(level: _OneLevel, method: SingleLevel, key: Array) -> tuple[float, float, float]:
    started = time.perf_counter()
    estimate = jax.block_until_ready(run_fixed(level, method, key, None).estimate)
    seconds = time.perf_counter() - started
    return float(estimate.value), float(estimate.stderr), seconds


def _named(transforms: Any) -> dict[str, Any]:
    if not isinstance(transforms, Mapping | list | tuple) or not transforms:
        raise bad_argument("transforms", transforms, "use a list or a dict of one or more")
    if isinstance(transforms, Mapping):
        return {str(name): as_transform(each) for name, each in transforms.items()}
    listed = [as_transform(each) for each in transforms]
    names = [type(each).__name__ for each in listed]
    return {
        name if names.count(name) == 1 else f"{name} #{index}": each
        for index, (name, each) in enumerate(zip(names, listed, strict=True))
    }

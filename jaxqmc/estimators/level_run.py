"""The running sums of one level, kept on the host in float64."""

import copy
import functools
import itertools
import time
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core import progress
from jaxqmc._core.programs import Call, default_platform, on_all_cores
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.estimators.blocks import block_shape, first_samples
from jaxqmc.estimators.combining import combine_levels, sum_of_levels, with_gaps
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.hierarchy import Hierarchy, judged_parts
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.packing import Layout, Packed
from jaxqmc.estimators.sampling import LevelSampler, check_dimension, prepare_level
from jaxqmc.estimators.statistics import (
    lopsidedness,
    rounding_of,
    size_of_deviations,
    skewed_error,
    typical_deviation,
)
from jaxqmc.transforms import Transform

_NUMBERS_PER_CALL = 2**18, 2**25  # Long enough to repay a call, and short for an interrupt.
_CALLS_TO_SHARE = 32  # Among the cores.
_LONG_PATH = 128  # From here on, full optimisation makes sampling up to a third quicker.
_NO_SPAN = np.zeros(4, np.uint32)
_ROUNDING = 1e-12
_JUMPS_IN_AN_ERROR = 16  # If the replicates agree on a count, about so few of them would not.
_FEW_NORMALS = 2
_ASSESSMENTS_COMPARED, _ASSESSMENTS_OF_A_RATE = 3, 5
_USUAL_RATE, _SPAN_OF_THE_USUAL = 1.3, 8.0
_LOPSIDED = 0.35  # Eight samples or fewer make up the variance.
_MANY_REPLICATES = 64  # For these, randomising all of a sequence's digits takes too long.


class LevelRun:
    """A level that compiles once, and is then extended to any number of samples.

    Its statistics are arrays with one number for each entry of the integrand. Each extension
    estimates the variance anew, which is called an assessment.

    Args:
        most_samples: A replicate's count, if it is known beforehand.
        most_points: A limit on the points of a block, for runs that are likely to be short.
        is_adaptive: Whether the run will begin with `start`.

    Attributes:
        samples: A replicate's points so far.
        reach: The most points that a replicate can have.
        stride: Counts that are multiples of this take whole blocks on a CPU.
        pace: The seconds that a sample took in the last extension; 0 until that is known.
    """

    layout: Layout

    def __init__(
        self,
        hierarchy: Hierarchy,
        method: Method,
        key: Array,
        level: int,
        mesh: Mesh | None,
        most_samples: int | None = None,
        most_points: int | None = None,
        is_adaptive: bool = False,
    ) -> None:
        check_dimension(hierarchy, level)
        self.size, self.method = hierarchy.size(level), method
        self._mesh, self.pace = mesh, 0.0
        self._devices = 1 if mesh is None else mesh.size
        self._regularity = functools.cache(functools.partial(hierarchy.regularity_on, level))

        dim, replicates, capacity = self.size.room, method.replicates, method.points.capacity
        most = min(most_points or capacity, max(capacity // 2, 1))
        self.stride = min(first_samples(dim, replicates, self.size.has_small_blocks), most)
        fitting = 0 if default_platform() == "cpu" else block_shape(dim, 1, capacity).points
        points = min(max(fitting // replicates, self.stride), most)
        has_directions = self.size.has_time and self.size.driving > 1 and hierarchy.has_values
        self.can_probe = has_directions and replicates <= _MANY_REPLICATES
        shape = block_shape(
            dim, replicates, min(points, -(-(most_samples or capacity) // self._devices))
        )
        self.block = shape.points
        self.reach = most_samples if most_samples and replicates > _MANY_REPLICATES else capacity
        stage = hierarchy.staged(level)
        arguments, level = (
            (stage, method._with(samples=None, _breaks=()), key),
            stage.first_alike(level),
        )
        self._preparation = Call(
            prepare_level, *arguments, level=level, shape=shape, samples=self.reach
        )
        self._clear()
        if mesh is None and (sampler := self._preparation.compile_ahead()) is not None:
            self._summing(self._with_shifts(sampler), _NO_SPAN).compile_ahead()
        elif mesh is None and is_adaptive:  # The device works while the host sets up other levels.
            self._begun[0, self.stride] = self._sum(0, self.stride)

    def _clear(self) -> None:
        self._sums = np.zeros(())
        self._begun: dict[tuple[int, int], Packed] = {}
        self._history: list[tuple[int, np.ndarray]] = []
        self._means: dict[int, np.ndarray] = {}
        self.samples = 0

    @functools.cached_property
    def _sampler(self) -> LevelSampler:
        return self._with_shifts(self._preparation.run())

    def _with_shifts(self, sampler: LevelSampler) -> LevelSampler:
        shape, dtype = (self.method.replicates, self.size.dim), jax.dtypes.canonicalize_dtype(float)
        return sampler._with(shifts=np.zeros(shape, dtype)) if self.can_probe else sampler

    @property
    def transform(self) -> Transform:
        """The level's transform, as it was fitted."""
        return self._sampler.transform

    @property
    def hierarchy(self) -> Hierarchy:
        """The level's stage, as it was set up."""
        return self._sampler.hierarchy

    def means_of(self, hierarchy: Hierarchy, points: range) -> np.ndarray:
        """Return each replicate's means on these points, for a `hierarchy` with other numbers.

        The hierarchy must have the same structure and shapes as this run's.
        """
        run = copy.copy(self)
        run._sampler = self._sampler._with(hierarchy=hierarchy)
        return np.asarray(run._sum(points.start, points.stop).sums, float)[:, 0] / len(points)

    def under(self, transform: Transform) -> "LevelRun":
        """Return a new run on the same points under `transform`.

        A transform of the same structure and shapes reuses the compiled program.
        """
        run = copy.copy(self)
        run._sampler = self._sampler._with(transform=transform)
        run._clear()
        return run

    def changes(self, steps: np.ndarray, points: int) -> np.ndarray:
        """Return how the values change as the normals are shifted by each of `steps` (count, dim).

        The shape is (count, points, entries). Every replicate is given the first one's points, and
        a shift of its own.
        """
        sampler, replicates = self._sampler, self.method.replicates
        alike = jax.tree.map(lambda x: np.asarray(x)[[0] * replicates], sampler.generators)
        rows = np.pad(steps, [(1, -(len(steps) + 1) % replicates), (0, 0)])

        def values(shifts: np.ndarray, block: int) -> Array:
            span = np.array([block, 1, 0, 0], np.uint32)
            return self._summing(sampler._with(generators=alike, shifts=shifts), span).run().values

        groups = rows.astype(sampler.shifts.dtype).reshape(-1, replicates, rows.shape[1])  # type: ignore[union-attr]
        blocks = range(-(-points // self.block))
        found = np.concatenate([np.hstack([values(x, n) for n in blocks]) for x in groups])
        return found[1 : len(steps) + 1] - found[0]

    @functools.cached_property
    def may_be_flat(self) -> bool:
        return bool(self.hierarchy.may_be_flat())

    def _summing(self, sampler: LevelSampler, span: np.ndarray) -> Call:
        thorough = sampler.level == 0 and self.size.dim >= _LONG_PATH
        return Call(sum_span, sampler, span, thorough=thorough, mesh=self._mesh)

    def _sum(self, start: int, stop: int) -> Packed:
        first = start // self.block
        span = np.array([first, -(-stop // self.block) - first, start, stop - 1], np.uint32)
        return self._summing(self._sampler, span).run()

    def start(self, allowance: float) -> None:
        """Draw the first points, leaving room in `allowance` for as many again; at least one."""
        while self.stride > 1 and self.cost_of(2 * self.stride) > allowance:
            self.stride //= 2
        self.extend_to(self.stride)
        # With so few normals the replicates may agree by chance, which a second assessment shows.
        needs_two = self.size.dim <= _FEW_NORMALS or self.method.points.independent
        if needs_two and self.cost_of(2 * self.stride) <= allowance:
            self.extend_to(2 * self.stride)

    @progress.doing("sampling")
    def extend_to(self, samples: int) -> None:
        """Add points to every replicate, until it has `samples`."""
        if samples <= self.samples:
            return
        spans, before, started = self._spans_to(samples), self.samples, time.monotonic()
        alone = int(self.samples == 0)  # A run's first call may compile.
        if len(spans) < 2 or self._mesh is not None or default_platform() != "cpu":
            alone = len(spans)
        shared = on_all_cores(self._read, spans[alone:]) if spans[alone:] else ()
        found = itertools.chain(map(self._read, spans[:alone]), shared)
        for (start, stop), (layout, sums) in zip(spans, found, strict=True):
            with np.errstate(invalid="ignore"):
                self.layout, self._sums = layout, self._sums + sums
            progress.advance(self.cost_of(stop - start))
            self.samples = stop
        if before:
            self.pace = (time.monotonic() - started) / (samples - before)
        self._powers = self._sums / samples
        self._means[samples] = self._powers[:, 0]
        with np.errstate(invalid="ignore", over="ignore"):
            self._history.append((samples, skewed_error(self._powers, samples, np) ** 2))

    def _spans_to(self, samples: int) -> list[tuple[int, int]]:
        """Split the points that are still to come into calls, each a (start, stop) pair."""
        numbers = self.block * self.method.replicates * max(self.size.dim, self.size.cost, 16)
        numbers *= self.size.outputs
        least, most = (self._devices * max(x // numbers, 1) for x in _NUMBERS_PER_CALL)
        blocks = -(-(samples - self.samples) // self.block)
        length = self.block * min(max(blocks // _CALLS_TO_SHARE, least), most)
        first = self.samples // self.block * self.block + length
        return list(itertools.pairwise([self.samples, *range(first, samples, length), samples]))

    def _read(self, span: tuple[int, int]) -> tuple[Layout, np.ndarray]:
        packed = self._begun.pop(span, None) or self._sum(*span)
        return packed.layout, np.asarray(packed.sums, float)

    def means(self) -> np.ndarray:
        """Return each replicate's means, along the leading axis."""
        return self._powers[:, 0]

    def means_on(self, samples: int) -> np.ndarray:
        """Return each replicate's means on its first `samples` points; the run must only double."""
        while self.samples < samples:
            self.extend_to(max(2 * self.samples, 1))
        return self._means[samples]

    def cost_of(self, samples: int) -> int:
        """Return the cost in time steps of `samples` points in every replicate."""
        return samples * self.method.replicates * self.size.cost

    def work_of(self, samples: float) -> float:
        """Return the cost in operations, which unlike time steps shows what smoothing adds."""
        return samples * self._work_of_a_sample

    @functools.cached_property
    def _work_of_a_sample(self) -> float:
        return self._summing(self._sampler, _NO_SPAN).work() / self.block

    @property
    def assessments(self) -> int:
        """The number of times that the run has been extended, and its variance estimated."""
        return len(self._history)

    @property
    def rate(self) -> float:
        """The exponent r in variance ~ count^-r: a blend of the usual rate and the observed one."""
        if self.method.points.independent:
            return 1.0
        last = self._history[-_ASSESSMENTS_OF_A_RATE:]
        (before, earlier), (now, latest) = last[0], last[-1]
        with np.errstate(invalid="ignore", divide="ignore"):
            fall, span = np.log(np.nansum(earlier) / np.nansum(latest)), np.log(now / before)
        rate = (fall + _USUAL_RATE * _SPAN_OF_THE_USUAL) / (span + _SPAN_OF_THE_USUAL)
        return float(np.clip(np.nan_to_num(rate, nan=_USUAL_RATE), 1, 2))

    def typical_variance(self) -> np.ndarray:
        """Return the variance by the last few assessments. One is too noisy to rank runs by."""
        last, rate = self._history[-_ASSESSMENTS_COMPARED:], self.rate
        scaled = [variance * (count / self.samples) ** rate for count, variance in last]
        return np.prod(np.power(scaled, 1 / len(last)), axis=0)

    def latest_variance(self) -> np.ndarray:
        """Return the variance of the level's mean, by the last assessment."""
        return self._history[-1][1]

    def cautious_variance(self) -> np.ndarray:
        """Return the latest variance, but no less than the previous assessment makes plausible.

        Stopping at the first low assessment would select the lucky ones, and make the error bars
        too narrow.
        """
        (before, earlier), (now, latest) = self._history[-2:][0], self._history[-1]
        fastest_rate = 1 if self.method.points.independent else 2
        variance = np.maximum(latest, earlier * (before / now) ** fastest_rate)
        # Across a jump in one direction, a net's replicates can all count the same points.
        size = abs(self.means()[0])
        agree = latest <= (_ROUNDING * size) ** 2
        jump = np.where(agree, size / 4, size_of_deviations(self._powers, np) / _JUMPS_IN_AN_ERROR)
        floor = (jump / now) ** 2
        if np.any(variance < floor) and self.may_be_flat and self._regularity() == Regularity.JUMPS:
            return np.maximum(variance, floor)
        return variance

    def is_lopsided(self) -> np.ndarray:
        """Tell whether so few samples dominate the variance that it may be far too small."""
        return lopsidedness(self._powers, self.samples, np) > _LOPSIDED

    def may_hide_something(self, entries: np.ndarray) -> bool:
        """Tell whether all samples of these entries were equal, though further ones may differ."""
        flat = size_of_deviations(self._powers, np) <= 4 * rounding_of(self.means()[0])
        return bool(flat[entries].all()) and self.may_be_flat and not self.is_smooth()

    def is_smooth(self) -> bool:
        """Tell whether the integrand has no kink or jump, behind which something could hide."""
        return self._regularity() > Regularity.KINKS

    def typical_deviation(self) -> np.ndarray:
        return typical_deviation(self._powers)

    def scale(self) -> np.ndarray:
        """Return the size of the integrand's larger values."""
        return abs(self.means()[0]) + 2 * size_of_deviations(self._powers, np)


def sum_span(sampler: LevelSampler, span: Array, mesh: Mesh | None) -> Packed:
    """Return the packed power sums over a range of points.

    `span` holds the first block, the number of blocks, and the first and last point to count.
    """
    first, blocks = span[:2].astype(np.int32)
    return sampler.sums(first, blocks, mesh, span[2:], finish=Packed.of)


def judged_entries(hierarchy: Hierarchy, layout: Layout) -> np.ndarray:
    """Return a flag for each packed entry: whether a tolerance applies to it."""
    return layout.pack(
        judged_parts(hierarchy, layout.structure.unflatten(range(len(layout.shapes))))
    )


def packed_estimate(
    hierarchy: Hierarchy, runs: Sequence[LevelRun], variances: Sequence[np.ndarray]
) -> Estimate:
    """Combine the runs into one estimate, with all entries packed in one array."""
    counts, means = [run.samples for run in runs], [run.means() for run in runs]
    judged = judged_entries(hierarchy, runs[0].layout)
    unseen = np.asarray(hierarchy.unseen_size()) * runs[0].may_be_flat
    with np.errstate(invalid="ignore"):
        errors = [np.sqrt(each) for each in variances]
        estimate = combine_levels(counts, means, errors, hierarchy.bias_decay, judged, unseen, np)
        estimate = estimate._with_replicates(sum_of_levels(means))
        return with_gaps(estimate) if hierarchy.has_dual else estimate

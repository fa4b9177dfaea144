"""The Brownian bridge, as a tree of 2 x 2 orthogonal maps.

Fixing W inside an interval maps the interval's standardised increment z and a new normal x to
those of its two parts, (a z + b x, b z - a x), where a^2 and b^2 are the parts' shares of its
length. Working on increments, never on W, keeps the map orthogonal however uneven the dates.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.pytree import static
from jaxqmc._math.numerics import matmul
from jaxqmc.transforms._arrays import as_order, as_times, check_size, like, scale_rows, take_rows
from jaxqmc.transforms.base import Target, Transform
from jaxqmc.transforms.combinators import AlongTime, for_each_factor
from jaxqmc.transforms.custom import MOST_DENSE_STEPS, Dense

# Deeper trees run as a loop over dates: unrolled, they would be slow to compile and not O(n).
_MAX_STAGES = 24
_MAX_ROWS_PER_DATE = 8
_FEW_VECTORS = 32
_MOST_IN_TURN = 4096


class BrownianBridge(AlongTime):
    """The Brownian bridge construction, which fixes the path's end first and then fills it in.

    Coordinate k fixes W on the date `order[k]`, given the dates that were fixed before it. The
    result holds standardised increments: W(t_j) - W(t_{j-1}) = sqrt(t_j - t_{j-1}) (Ux)_j. It takes
    any n, and costs O(n).

    Attributes:
        times: The n dates, above 0 and increasing. None stands for even dates, of any number.
        order: A permutation of 0..n-1. None stands for bisection: the last date, then the
            middle one, then the quarters from left to right, and so on.

    >>> BrownianBridge()([2, 0, 0, 0]).round(4).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    times: Sequence[float] | None = static(default=None)
    order: Sequence[int] | None = static(default=None)

    def _normalize(self) -> None:
        if self.times is not None:
            self._set(times=as_times("times", self.times))
        if self.order is not None:
            self._set(order=as_order("order", self.order))
        if self.times and self.order and len(self.times) != len(self.order):
            raise bad_argument("order", self.order, f"list all {len(self.times)} dates")

    def apply(self, x: Array) -> Array:
        tree = self._tree(x)
        if tree.is_deep:
            return _split_in_turn(tree, take_rows(x, tree.rank), undo=False)
        z = take_rows(x, tree.rank[tree.depth == 0])
        for stage in _stages(tree):
            inherited = scale_rows(stage.old_weight, take_rows(z, stage.parent))
            z = inherited + scale_rows(stage.new_weight, take_rows(x, stage.coordinate))
        return z

    def transpose(self, x: Array) -> Array:
        tree = self._tree(x)
        # These stages do not fuse and are slow to compile, which a few short vectors never repay.
        if tree.is_deep or (x.size <= _FEW_VECTORS * len(x) and len(x) <= _MOST_IN_TURN):
            return take_rows(_split_in_turn(tree, x, undo=True), np.argsort(tree.rank))
        pieces, coordinates = [], []
        for stage in reversed(list(_stages(tree))):
            last = np.flatnonzero(np.diff(stage.parent, append=-1))
            first = np.flatnonzero(np.diff(stage.parent, prepend=-1))
            split = first < last
            pieces.append(_add_pairs(stage.new_weight, x, first[split], last[split]))
            coordinates.append(stage.coordinate[first[split]])
            x = _add_pairs(stage.old_weight, x, first, last)
        coordinates.append(tree.rank[tree.depth == 0])
        stacked = jnp.concatenate([x, *reversed(pieces)])
        return take_rows(stacked, np.argsort(np.concatenate(coordinates[::-1])))

    @property
    def most_padded_steps(self) -> float:
        return 0 if self.order else MOST_DENSE_STEPS

    def fit(self, target: Target) -> Transform:
        """The bridge on the target's dates, for each of its factors."""
        if target.lengths is None:
            return for_each_factor(BrownianBridge(target.times, self.order), target)
        return for_each_factor(Dense(_bisection_matrix(target.lengths)), target)

    def _tree(self, x: Array) -> "_Tree":
        check_size(self, x, len(self.times or self.order or x))
        return _grow_tree(len(x), self.times, self.order)


class _Tree(NamedTuple):
    """One entry for each date. An interval is named by the date that ends it."""

    rank: np.ndarray  # the coordinate that fixes the date
    depth: np.ndarray  # 0 if no later date is known by then, so that no interval is split
    splits: np.ndarray  # the interval that the date splits
    a: np.ndarray
    b: np.ndarray

    @property
    def is_deep(self) -> bool:
        rows = np.cumsum(np.bincount(self.depth))[1:]
        return len(rows) > _MAX_STAGES or rows.sum() > _MAX_ROWS_PER_DATE * len(self.depth)


class _Stage(NamedTuple):
    """All splits of one depth: z <- old_weight * z[parent] + new_weight * x[coordinate]."""

    parent: np.ndarray
    coordinate: np.ndarray
    old_weight: np.ndarray
    new_weight: np.ndarray


def bisection_order(n: int) -> list[int]:
    order, intervals = [n - 1], [(0, n)]
    for left, right in intervals:
        if right - left > 1:
            middle = (left + right) // 2
            order.append(middle - 1)
            intervals += [(left, middle), (middle, right)]
    return order


def _bisection_matrix(lengths: Array) -> Array:
    """U for steps whose lengths are data. The padding comes last, and is left as it is."""
    points, n = np.arange(1, len(lengths) + 1), jnp.sum(lengths > 0)
    left, right, depth = (jnp.full(len(points), each) for each in (0, n, 1))
    for _ in range(len(lengths).bit_length()):
        middle = (left + right) // 2
        left, right = (
            jnp.where(points > middle, middle, left),
            jnp.where(points < middle, middle, right),
        )
        depth = depth + (points != middle)
    step, is_inside = points[:, None], points < n
    before = (left[None] < step) & (step <= points[None])
    after = (points[None] < step) & (step <= right[None])
    # Summed apart, the two lengths keep their digits and the columns stay orthogonal in float32.
    halves = (
        before * matmul(lengths, 1.0 * after)[None] - after * matmul(lengths, 1.0 * before)[None]
    )
    columns = jnp.sqrt(lengths)[:, None] * jnp.where(is_inside[None], halves, 1.0)
    columns = jnp.where((points <= n)[None], columns, jnp.eye(len(lengths)))
    order = jnp.argsort(jnp.where(is_inside, depth, (points > n) * len(lengths)), stable=True)
    return (columns / jnp.linalg.norm(columns, axis=0)[None])[:, order]


@functools.lru_cache(maxsize=64)
def _grow_tree(n: int, times: tuple[float, ...] | None, order: tuple[int, ...] | None) -> _Tree:
    # Points 1..n are the dates, 0 is time 0, and n + 1 stands for "no later date".
    points = [date + 1 for date in order or bisection_order(n)]
    # Unlinking the points in reverse leaves each with the neighbours it had when it was fixed.
    left, right = list(range(-1, n + 1)), list(range(1, n + 3))
    for point in reversed(points):
        right[left[point]], left[right[point]] = right[point], left[point]
    depth = [0] * (n + 1)
    for point in points:
        if right[point] <= n:
            depth[point] = 1 + max(depth[left[point]], depth[right[point]])

    t = np.array((0, *times) if times else range(n + 1), dtype=float)
    ends = np.minimum(right[1:-1], n)
    before, after = t[1:] - t[left[1:-1]], t[ends] - t[1:]
    a, b = np.sqrt(np.stack([before, after]) / (before + after))
    return _Tree(np.argsort(points), np.array(depth[1:]), ends - 1, a, b)


def _stages(tree: _Tree) -> Iterator[_Stage]:
    for depth in range(1, tree.depth.max() + 1):
        known = np.flatnonzero(tree.depth <= depth)
        is_new = tree.depth[known] == depth
        first = np.flatnonzero(is_new)
        dates = known[first]
        a, b = tree.a[dates], tree.b[dates]
        old, new, coordinate = np.ones(len(known)), np.zeros(len(known)), tree.rank[known]
        old[first], old[first + 1] = a, b
        new[first], new[first + 1] = b, -a
        coordinate[first + 1] = coordinate[first]
        parent = np.searchsorted(known[~is_new], known)
        yield _Stage(parent, coordinate, old, new)


def _add_pairs(weights: np.ndarray, x: Array, first: np.ndarray, last: np.ndarray) -> Array:
    """The weighted sum of rows `first` and `last`, counted once where they are the same."""
    second = scale_rows(weights[last] * (first < last), take_rows(x, last))
    return scale_rows(weights[first], take_rows(x, first)) + second


def _split_in_turn(tree: _Tree, x: Array, undo: bool) -> Array:
    """One split at a time, in place: a date's row holds its normal, and then its increment."""
    dates = np.argsort(tree.rank)
    dates = dates[tree.depth[dates] > 0]
    if not len(dates):
        return x
    rows = jnp.asarray(np.stack([dates, tree.splits[dates]], axis=1))
    a, b = tree.a[dates] * (-1 if undo else 1), tree.b[dates]
    columns = like(np.stack([b, -a], axis=1), x), like(np.stack([a, b], axis=1), x)

    def split(x: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
        rows, first, second = step
        pair = take_rows(x, rows)
        mixed = scale_rows(first, pair[:1]) + scale_rows(second, pair[1:])
        return x.at[rows].set(mixed, mode="promise_in_bounds", unique_indices=True), None

    return jax.lax.scan(split, like(x, x), (rows, *columns), reverse=undo)[0]

"""One date of a script, along the line on which all of its prices move in proportion.

A date's cuts and pieces are Python lists. On a batch of paths, short arrays take far longer.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import exp, log, safe_divide, stored
from jaxqmc._tracing.analysis import Analysis
from jaxqmc._tracing.margins import Switch
from jaxqmc._tracing.switches import Switched
from jaxqmc.contracts.script import Outcome
from jaxqmc.pricing.smoothing.cuts import PROBES, REACH, Cut, Piece, in_order, pieces_between

_NO_ROOT = -1e3  # The log factor that stands for a margin without a root.
_STEEP = 1e18  # In place of 1 / 0.
_ROUNDINGS = 8
_MOST_CLOSED_CUTS = 8


class Ray(NamedTuple):
    """A script's step along a date's line, where the prices scale by exp(level + loading * y).

    `step` takes that factor, and optionally the sides to impose on the jumps and on the kinks.
    """

    step: Callable[..., Switched]
    level: Array
    loading: Array

    def at(self, place: Array, sides: Any = None) -> Switched:
        return self.step(exp(self.level + self.loading * place), sides)


class CutDate:
    """A date cut at its jumps, into `pieces`; `nodes` has a sampled place in each."""

    pieces: list[Piece]
    nodes: list[Array]

    def at(self, piece: Any, place: Array) -> Outcome:
        """Return the step's outcome at a `place` in the piece with this index."""
        raise NotImplementedError

    def typical(self, piece: int) -> Outcome:
        """Return an outcome of this piece that does not depend on the draw."""
        raise NotImplementedError

    def cash(self) -> Array:
        """Return the date's cash, averaged over the pieces by their mass."""
        pairs = zip(self.pieces, self.sampled, strict=True)
        return sum(x.mass * x.unless_empty(each.cash) for x, each in pairs)  # type: ignore[return-value]

    def is_missed(self) -> Array:
        """Tell whether a margin's sign shows a root that is not among the cuts."""
        return jnp.array(False)

    @functools.cached_property
    def sampled(self) -> list[Outcome]:
        """The step's outcome at each piece's node."""
        return list(itertools.starmap(self.at, enumerate(self.nodes)))


class SearchedDate(CutDate):
    """A date whose cuts are found by a root search, which works for any margins.

    If `moving` is set, the cuts carry their roots' first derivatives.
    """

    def __init__(self, ray: Ray, analysis: Analysis, uniform: Array, moving: bool) -> None:
        def margin(index: int, place: Array) -> Array:
            return ray.at(place).jumps[index]

        margins = [functools.partial(margin, index) for index in range(len(analysis.jumps))]
        cuts = [Cut.estimated(map(each, PROBES)).polished(each) for each in margins]
        self._ray, self._cuts = ray, list(map(Cut.moving, cuts, margins)) if moving else cuts
        edges, self._ranks = in_order([cut.place for cut in self._cuts])
        self.pieces = pieces_between(edges)
        self.nodes = [piece.place_after(uniform * piece.mass) for piece in self.pieces]

    def at(self, piece: Any, place: Array) -> Outcome:
        return self._switched(piece, place).outputs

    def typical(self, piece: int) -> Outcome:
        return self.at(piece, self.pieces[piece].middle)

    def is_missed(self) -> Array:
        return any_of(
            cut.misses_a_root(rank < piece, node, margin)
            for piece, node in enumerate(self.nodes)
            for cut, rank, margin in zip(
                self._cuts, self._ranks, self._switched(piece, node).jumps, strict=True
            )
        )

    def _switched(self, piece: Any, place: Array) -> Switched:
        pairs = zip(self._cuts, self._ranks, strict=True)
        return self._ray.at(
            place, jnp.stack([cut.side(rank < piece, place) for cut, rank in pairs])
        )


class _Root(NamedTuple):
    """The root of a margin that is affine in the prices' common factor; `height` is its log."""

    height: Array
    is_rising: Array

    @staticmethod
    def of(switch: Switch, at_zero: Array, at_one: Array) -> "_Root":
        """Solve for the root from the margin's values at the factors 0 and 1."""
        is_finite = jnp.isfinite(at_zero) & jnp.isfinite(at_one)
        start = stored(jnp.where(is_finite, at_zero, 0.0))
        slope = stored(jnp.where(is_finite, at_one, 0.0) - start)
        exists = start * slope < 0
        height = log(-jnp.where(exists, start, -1.0) / jnp.where(exists, slope, 1.0))
        height = stored(jnp.where(exists, height, _NO_ROOT))
        return _Root(height, jnp.where(exists, slope > 0, switch.holds(at_one)))

    def side(self, is_crossed: Array) -> Array:
        """Tell whether the switch's condition holds, before or after the root is crossed."""
        return (is_crossed | (self.height == _NO_ROOT)) == self.is_rising


class SolvedDate(CutDate):
    """A date whose margins are affine in the prices, so that their roots have a formula.

    Paths share any root that does not depend on the state. If the cash is affine too, between its
    kinks, then the kinks are cut as well and the mean cash has a formula.
    """

    def __init__(self, ray: Ray, analysis: Analysis, uniform: Array) -> None:
        self._ray, self._analysis, self._uniform = ray, analysis, uniform
        ends = (ray.step(np.float64(factor)) for factor in (0, 1))
        roots = list(map(_Root.of, analysis.switches, *([*x.jumps, *x.kinks] for x in ends)))
        crossed = [k for k, each in enumerate(analysis.switches) if each.form.degree]
        self._has_formula = _has_affine_cash(analysis) and len(crossed) <= _MOST_CLOSED_CUTS
        crossed = crossed if self._has_formula else crossed[: len(analysis.jumps)]
        heights, ranks = in_order([roots[k].height for k in crossed])
        rank_of = dict(zip(crossed, ranks, strict=True))
        self._roots = [(root, rank_of.get(k, 0)) for k, root in enumerate(roots)]
        # A price without noise may lie exactly on a root, and must get the side that a tie has.
        ties = [roots[k].is_rising == analysis.switches[k].holds_at_zero for k in crossed]
        nudge = (ray.loading == 0) * _ROUNDINGS * jnp.finfo(jnp.result_type(float)).eps
        steepness, edges = safe_divide(1.0, ray.loading, _STEEP), []
        for place, height in enumerate(heights):
            is_crossed = any_of((rank == place) & x for rank, x in zip(ranks, ties, strict=True))
            gap = height - ray.level + jnp.where(is_crossed, -nudge, nudge)
            edges.append((gap * steepness).clip(-REACH, REACH))
        self.pieces = pieces_between(stored(edges))

    @staticmethod
    def suits(analysis: Analysis) -> bool:
        return all(each.is_affine for each in analysis.jumps)

    @functools.cached_property
    def nodes(self) -> list[Array]:  # type: ignore[override]
        return [piece.place_after(self._uniform * piece.mass) for piece in self.pieces]

    def at(self, piece: Any, place: Array) -> Outcome:
        return self._on(piece, stored(exp(self._ray.level + self._ray.loading * place)))

    def typical(self, piece: int) -> Outcome:
        return self._on(piece, np.float64(1))

    def cash(self) -> Array:
        if not self._has_formula:
            return super().cash()
        _, level, loading = self._ray
        places = range(len(self.pieces))
        constants = stored([self._on(piece, np.float64(0)).cash for piece in places])
        value = sum(x.mass * each for x, each in zip(self.pieces, constants, strict=True))
        if not self._analysis.outputs[-2].degree:
            return value  # type: ignore[return-value]
        # Weighted by the price, the normal is only shifted.
        shifted = pieces_between([each.high - loading for each in self.pieces[:-1]])
        slopes = stored([self.typical(k).cash - constants[k] for k in places])
        linear = sum(x.mass * slope for x, slope in zip(shifted, slopes, strict=True))
        return value + stored(exp(level + loading**2 / 2)) * stored(linear)

    def _on(self, piece: Any, factor: Any) -> Outcome:
        """Evaluate one piece's formula at `factor`, which may lie outside the piece."""
        flags, jumps = (
            jnp.stack([x.side(rank < piece) for x, rank in self._roots]),
            len(self._analysis.jumps),
        )
        return self._ray.step(
            factor, flags[:jumps], flags[jumps:] if self._has_formula else None
        ).outputs


def _has_affine_cash(analysis: Analysis) -> bool:
    are_affine = all(each.is_affine for each in analysis.kinks if each.form.degree)
    return are_affine and analysis.outputs[-2].degree < 2


def any_of(flags: Iterable[Array]) -> Array:
    return functools.reduce(jnp.logical_or, flags)

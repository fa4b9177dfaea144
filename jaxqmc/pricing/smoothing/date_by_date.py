"""Smooth a script on each of its dates in turn.

A date's cuts and pieces are Python lists. On a batch of paths, short arrays take far longer.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import exp, from_zero, normal_cdf, rows_at, safe_divide, safe_sqrt
from jaxqmc._tracing.derivatives import slope_only
from jaxqmc._tracing.switches import Switched
from jaxqmc.contracts import Script
from jaxqmc.contracts.script import Date, Outcome, RunningScript
from jaxqmc.models import Model
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.cuts import PROBES, REACH, Cut, Piece, chosen, density, drawn
from jaxqmc.pricing.smoothing.traced import Traced

_MOST_CUTS, _MOST_DATES = 8, 32
_LEAST_IMPORTANCE = 0.02  # Of an edge on whose two sides the states look the same.
_LEAST_WEIGHT = 1e-8


class DateByDate(Traced[RunningScript]):
    """On each date, one normal moves all prices together, and its line is cut at the step's jumps.

    The cash is averaged over the pieces. The path goes on from a draw among the pieces on which
    the trade does, weighted by their mass, as in Glasserman and Staum's one-step survival.

    What is left jumps only where that draw passes from one piece to the next, with another state.
    For the derivatives, one such edge is drawn, and the rest of the trade is run from either side.
    """

    takes = Script
    extra_normals = 2

    def applies(self, model: Model, contract: RunningScript, scheme: str) -> bool:
        has_few = 0 < contract.reading(model.assets).jumps <= _MOST_CUTS
        has_noise = model.is_lognormal(scheme) and model.diffuses
        return has_few and has_noise and super().applies(model, contract, scheme)

    def cuts(self, scene: Scene[RunningScript]) -> bool:
        """With many dates or assets only the derivatives gain more than it costs."""
        return len(scene.contract.lags) <= _MOST_DATES and scene.model.assets == 1

    def may_cost_more(self, model: Model, contract: Any) -> bool:
        return len(contract.dates) <= _MOST_DATES and model.assets == 1

    def value(self, scene: Scene[RunningScript]) -> Array:
        if self.cuts(scene):
            return super().value(scene)
        plain = jax.lax.stop_gradient(scene.payoff(scene.path()))
        return plain + slope_only(super().value(scene), 1.0) if scene.has_slopes else plain

    def jumps_at(self, scene: Scene[RunningScript], offset: Array) -> Array:
        walk = _Walk(scene)

        def step(carry: tuple[Any, ...], leg: _Leg) -> tuple[tuple[Any, ...], Array]:
            levels, state, is_alive = carry
            levels, is_alive = levels + leg.rest, is_alive & leg.date.is_real
            jumps = walk.at(levels, state, leg, leg.x + offset).jumps
            state, _, ends = walk.at(levels, state, leg, leg.x).outputs
            after = levels + leg.x * leg.loading, state, is_alive & ~ends
            return after, jnp.where(is_alive, jumps, -jnp.inf)

        return jax.lax.scan(step, (*walk.start, jnp.array(True)), walk.legs)[1].ravel()

    def smoothed(self, scene: Scene[RunningScript]) -> tuple[Array, Array]:
        walk = _Walk(scene)
        spare, choice = normal_cdf(scene.extra[-2:])
        record = walk.run(spare)
        if not scene.has_slopes:
            return record.value.sum(), jnp.array(False)
        index, weight = drawn(record.importance.ravel(), choice)
        date, edge = jnp.divmod(index, record.importance.shape[1])
        left, right = jax.lax.map(
            lambda side: jax.lax.stop_gradient(
                walk.run(spare, _Twin(date, edge, side)).value.sum()
            ),
            np.array([False, True]),
        )
        crossing = slope_only(record.shares.ravel()[index], weight * (left - right))
        return record.value.sum() + crossing, record.missed.any()


class _Leg(NamedTuple):
    """From one date to the next, the log prices move by rest + x * loading, for a normal x."""

    date: Date
    number: Array
    rest: Array
    loading: Array
    x: Array


class _Twin(NamedTuple):
    """A walk whose draw on one date is just left or right of an edge between two pieces."""

    date: Array
    edge: Array
    is_right: Array


class _Record(NamedTuple):
    """One date's discounted cash; and for each edge, the share of the draws to its left."""

    value: Array
    missed: Array
    shares: Array
    importance: Array


class _Walk:
    def __init__(self, scene: Scene[RunningScript]) -> None:
        script = scene.contract
        law, shocks = scene.log_steps()
        self._spot: Any = law.forwards.spot
        assets = scene.model.assets
        nodes = script.nodes(scene.timeline)

        def by_date(steps: Array) -> Array:
            return jnp.diff(rows_at(from_zero(steps), nodes), axis=0, prepend=0.0)

        together = law.unmixed(jnp.ones_like(law.scale))
        together /= jnp.linalg.norm(together, axis=1, keepdims=True)
        sizes = law.scale.mean(axis=1, keepdims=True)
        direction, sizes = jax.lax.stop_gradient((sizes * together, sizes))
        # These sums are of small positive parts, whose digits a running sum would lose.
        owners = jnp.searchsorted(nodes, np.arange(1, len(shocks) + 1))
        parts = jnp.hstack([sizes**2, law.moves(direction)])
        sums = jax.ops.segment_sum(parts, owners, len(nodes), indices_are_sorted=True)
        scaling = safe_divide(1.0, safe_sqrt(sums[:, :1]))
        x = scaling * by_date(jnp.sum(direction * shocks, axis=1, keepdims=True))
        loading = scaling * sums[:, 1:]
        rest = by_date(law.mean + law.moves(shocks)) - x * loading
        dates = script.calendar(scene.timeline)
        self.legs = _Leg(dates, jnp.arange(len(nodes)), rest, loading, x[:, 0])
        self.start = jnp.zeros(assets), script.start(assets)
        self._cuts = script.reading(assets).jumps
        self._has_slopes = scene.has_slopes
        self._advance = jax.jit(script.advance)  # The user's step is traced once for all places.

    def at(self, levels: Array, state: Any, leg: _Leg, place: Array, sides: Any = None) -> Switched:
        prices = self._spot * exp(levels) * exp(place * leg.loading)
        return self._advance(state, prices, leg.date, sides)

    def run(self, spare: Array, twin: _Twin | None = None) -> _Record:
        """Each date's record. `spare` is a uniform, for the rare draws that one x cannot make."""
        nothing = _Record(jnp.zeros(()), jnp.array(False), *jnp.zeros((2, self._cuts)))

        def step(carry: tuple[Any, ...], leg: _Leg) -> tuple[tuple[Any, ...], _Record]:
            work = functools.partial(self._step, leg=leg, twin=twin)
            return jax.lax.cond(leg.date.is_real, work, lambda carry: (carry, nothing), carry)

        start = (*self.start, jnp.ones(()), spare)
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, self.legs)[1]

    def _step(self, carry: Any, leg: _Leg, twin: _Twin | None) -> tuple[tuple[Any, ...], _Record]:
        levels, state, weight, spare = carry
        levels += leg.rest

        def margin(index: int, place: Array) -> Array:
            return self.at(levels, state, leg, place).jumps[index]

        margins = [functools.partial(margin, index) for index in range(self._cuts)]
        cuts = [Cut.estimated(map(m, PROBES)).polished(m) for m in margins]
        if self._has_slopes and twin is None:
            cuts = list(map(Cut.moving, cuts, margins))
        pieces, ranks = _pieces([cut.place for cut in cuts])

        def at(piece: Any, place: Array) -> tuple[Outcome, Array]:
            crossed = [(cut, rank < piece) for cut, rank in zip(cuts, ranks, strict=True)]
            sides = jnp.stack([cut.side(is_crossed, place) for cut, is_crossed in crossed])
            outcome, jumps, _ = self.at(levels, state, leg, place, sides)
            belied = (cut.is_belied(past, place, jumps[k]) for k, (cut, past) in enumerate(crossed))
            return outcome, _any(belied)

        uniform = normal_cdf(leg.x)
        nodes = [piece.place_after(uniform * piece.mass) for piece in pieces]
        paid, missed = zip(*itertools.starmap(at, enumerate(nodes)), strict=True)
        cash = sum(piece.mass * each.cash for piece, each in zip(pieces, paid, strict=True))

        goes_on = [~at(index, piece.middle)[0].ends for index, piece in enumerate(pieces)]
        onward = _Onward(pieces, goes_on)
        index, place = onward.draw(uniform)
        if twin is not None:
            beside = onward.beside(twin.edge, twin.is_right)
            index, place = chosen(leg.number == twin.date, [(index, place), beside])
        # Past a missed root, a piece that seems to end may go on in part. Its node then stands in.
        strays = [
            jax.lax.stop_gradient(piece.mass) * ~(going | each.ends)
            for piece, going, each in zip(pieces, goes_on, paid, strict=True)
        ]
        stray, spare = _stray([jax.lax.stop_gradient(onward.total), *strays], spare)
        index, place = chosen(stray, [(index, place), *enumerate(nodes)])
        (after, _, ends), _ = at(index, place)

        shares, importance = onward.edges([each.state for each in paid])
        is_missed = _any(missed) & (weight > _LEAST_WEIGHT)
        record = _Record(weight * leg.date.discount * cash, is_missed, shares, weight * importance)
        weight *= (onward.total + sum(strays)) * ~ends
        return (levels + place * leg.loading, after, weight, spare), record


class _Onward:
    """The pieces on which the trade goes on, laid end to end."""

    def __init__(self, pieces: list[Piece], goes_on: list[Array]) -> None:
        self._pieces, self._goes_on = pieces, goes_on
        masses = (piece.mass * going for piece, going in zip(pieces, goes_on, strict=True))
        *self._before, self.total = itertools.accumulate(masses, initial=jnp.zeros(()))

    def draw(self, uniform: Array) -> tuple[Array, Array]:
        """The piece and the place of this quantile."""
        target, index = uniform * self.total, jnp.array(0)
        for later, (going, before) in enumerate(zip(self._goes_on, self._before, strict=True)):
            index = jnp.where(going & (before <= target), later, index)
        piece, before = chosen(index, list(zip(self._pieces, self._before, strict=True)))
        return index, piece.place_after(target - before)

    def beside(self, edge: Array, is_right: Array) -> tuple[Array, Array]:
        """The end of the piece before an edge, or the start of the next piece that goes on."""
        index = edge
        for later, going in reversed(list(enumerate(self._goes_on))):
            index = jnp.where(is_right & going & (later > edge), later, index)
        piece = chosen(index, self._pieces)
        return index, jnp.where(is_right, piece.low, piece.high)

    def edges(self, states: list[Any]) -> tuple[Array, Array]:
        """Each edge's share of the draws to its left, and a guess at how much crosses it."""
        shares, importance = [], []
        for edge, before in enumerate(self._before[1:]):
            share, goes_on = safe_divide(before, self.total), self._goes_on[edge:]
            flow = density(self._pieces[edge].high) + self.total * share * (1 - share)
            changes = jax.tree.map(lambda a, b: (a != b).any(), *states[edge : edge + 2])
            differs = _any([~goes_on[1], *jax.tree.leaves(changes)])
            shares.append(share)
            importance.append(
                (goes_on[0] & _any(goes_on[1:])) * flow * (differs + _LEAST_IMPORTANCE)
            )
        return jnp.stack(shares), jnp.stack(importance)


def _pieces(places: list[Array]) -> tuple[list[Piece], list[Any]]:
    """The pieces from the left, and each cut's rank among the others."""
    ranks = [
        sum(other <= own for other in places[:k]) + sum(other < own for other in places[k + 1 :])
        for k, own in enumerate(places)
    ]
    inner = [
        sum(jnp.where(rank == edge, place, 0.0) for rank, place in zip(ranks, places, strict=True))
        for edge in range(len(places))
    ]
    edges: Any = itertools.pairwise([-REACH, *inner, REACH])
    below: Any = itertools.pairwise([0.0, *map(normal_cdf, inner), 1.0])
    return [Piece(lo, hi, a, b - a) for (lo, hi), (a, b) in zip(edges, below, strict=True)], ranks


def _stray(masses: list[Array], uniform: Array) -> tuple[Array, Array]:
    """An index by these masses, most often 0 for certain; and a uniform that is fresh again."""
    *before, total = itertools.accumulate(masses, initial=jnp.zeros(()))
    is_needed, target = total > masses[0], uniform * total
    index = is_needed * sum(each < target for each in before[1:])
    start, mass = chosen(index, list(zip(before, masses, strict=True)))
    return index, jnp.where(is_needed, safe_divide(target - start, mass), uniform)


def _any(flags: Iterable[Array]) -> Array:
    return functools.reduce(jnp.logical_or, flags)

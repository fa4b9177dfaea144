"""Smooth a script on each of its dates in turn."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced
from jaxqmc._core.work import live_equations
from jaxqmc._math.numerics import safe_divide, stored
from jaxqmc._math.quick_cdf import quick_cdf
from jaxqmc._timeline.schedule import SAME_DATE, may_start_today
from jaxqmc._tracing.derivatives import derivative_only, without_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract, Script
from jaxqmc.contracts.script import Outcome, RunningScript
from jaxqmc.models import Dynamics
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing import markets
from jaxqmc.pricing.smoothing.cuts import Piece, chosen
from jaxqmc.pricing.smoothing.line import Line
from jaxqmc.pricing.smoothing.markets import Arrival
from jaxqmc.pricing.smoothing.one_date import CutDate, Ray, SearchedDate, SolvedDate, any_of
from jaxqmc.pricing.smoothing.traced import Traced

_MOST_CUTS, _MOST_DATES = 8, 48
_LEAST_IMPORTANCE = 0.02  # Of an edge on whose two sides the states look the same.
_LEAST_WEIGHT = 1e-8


class DateByDate(Traced[RunningScript]):
    """Smooths each date along the normal that scales all prices alike, cut at the step's jumps.

    The cash is averaged over the pieces. The path goes on from a draw among the pieces on which the
    trade survives, weighted by their mass, as in Glasserman and Staum's one-step survival.

    The result jumps only where that draw passes from one piece to the next, with another state. For
    the derivatives, one such edge is drawn, and the rest of the trade is run from either side.
    """

    takes = Script
    extra_normals = 2

    def applies(self, model: Dynamics, contract: RunningScript, scheme: str) -> bool:
        jumps = contract.analysis(model.assets).jumps
        can_cut = 0 < len(jumps) <= _MOST_CUTS and all(each.form.degree for each in jumps)
        has_noise = model.is_lognormal(scheme) and model.diffuses
        if model.is_stepped(scheme):  # Its last step is approximated, so its steps must be too.
            has_noise = scheme != "exact" and not _repeats_a_date(contract, first=0.0)
            has_noise &= model.factors >= model.assets
        if contract.needs.watches:
            has_noise &= model.is_lognormal(scheme) and _scales_its_extremes(contract)
        return can_cut and has_noise and super().applies(model, contract, scheme)

    def pays(self, model: Dynamics, contract: Any, scheme: str) -> bool:
        """Tell whether no date is repeated: a repeat has no noise of its own to cut.

        The `Line` smoothing then serves both dates with one line. It is also the better one
        for a watching script with so few jumps that it cuts them all, since its line is longer.
        """
        if contract.needs.watches and Line().may_cost_more(model, contract):
            return False
        return not _repeats_a_date(contract, first=np.finfo(float).tiny)

    def is_closed(self, scene: Scene[RunningScript]) -> bool:
        return SolvedDate.suits(scene.analysis)

    def soundness_by_the_trace(self, scene: Scene[RunningScript]) -> Array | None:
        """A margin that compares one price with a fixed level is crossed by any line, and once."""
        jumps, script = scene.analysis.jumps, scene.contract
        is_simple = all(each.is_affine and not each.form.is_mixed for each in jumps)
        if not is_simple or script.needs.watches or _margins_remember(scene):
            return None
        return markets.has_lines(scene)

    def offsets(self, scene: Scene[RunningScript]) -> np.ndarray:
        return np.zeros(1) if self.is_closed(scene) else super().offsets(scene)

    def cuts(self, scene: Scene[RunningScript]) -> bool:
        return _cuts_the_price(scene.model, scene.contract, len(scene.contract.lags))

    def may_cost_more(self, model: Dynamics, contract: Any) -> bool:
        is_solved = SolvedDate.suits(contract.analysis(model.assets))
        return _cuts_the_price(model, contract, len(contract.dates_ahead)) and not is_solved

    def value(self, scene: Scene[RunningScript]) -> Array:
        if self.cuts(scene):
            return super().value(scene)
        plain = jax.lax.stop_gradient(scene.payoff(scene.path()))
        return (
            plain + derivative_only(super().value(scene), 1.0) if scene.is_differentiated else plain
        )

    def falls_back(self, scene: Scene[RunningScript]) -> bool:
        """Tell whether a failed pilot leads to the likelihood ratio: not for a stepped model.

        A stepped model's likelihood would take as long to compile as all the rest. Nor is it
        for a script that watches, whose bridges it would miss.
        """
        return not (scene.model.is_stepped(scene.scheme) or scene.contract.needs.watches)

    def jumps_at(self, scene: Scene[RunningScript], offset: Array) -> Array:
        walk = _Walk(scene)

        def visit(carry: tuple[Any, Array], arrival: Arrival) -> tuple[Any, Array, Array]:
            (state, is_alive), ray = carry, walk.ray(carry[0], arrival)
            state, _, ends = ray.at(arrival.x).outputs
            margins = jnp.where(is_alive, ray.at(arrival.x + offset).jumps, -jnp.inf)
            return (state, is_alive & ~ends), arrival.x, margins

        idle = jnp.full(len(scene.analysis.jumps), -jnp.inf)
        return walk.along(visit, (walk.start, jnp.array(True)), idle)[1].ravel()

    def smoothed(self, scene: Scene[RunningScript]) -> tuple[Array, Array]:
        walk = _Walk(scene)
        spare, choice = quick_cdf(scene.extra[-2:])
        last = walk.run(spare, choice=choice)
        if last.edge is None:
            return last.value, last.missed
        _, total, importance, date, edge, share = last.edge
        weight = safe_divide(total, importance)
        twins = without_derivatives(
            lambda side: walk.run(spare, _Twin(date, edge, side)).value, True
        )

        def add_twin(sums: tuple[Array, Array]) -> tuple[Array, Array]:
            side, jump = sums
            found = twins(side > 0)
            return side + 1, jump + jnp.where(side > 0, -found, found)

        # Unlike a `cond`, a loop is skipped by a batch of paths on which nothing can cross.
        start = jnp.where(weight > 0, 0, 2), jnp.zeros(())
        _, jump = jax.lax.while_loop(lambda sums: sums[0] < 2, add_twin, start)
        return last.value + derivative_only(share, weight * jump), last.missed


def _margins_remember(scene: Scene[RunningScript]) -> bool:
    """Tell whether any jump's margin reads a part of the state that earlier prices have moved."""
    script, prices = scene.contract, jnp.ones(scene.model.assets)
    date = jax.tree.map(lambda rows: rows[0], script.calendar(scene.timeline))
    margins = jax.make_jaxpr(lambda state: script.advance(state, prices, date).jumps)
    jaxpr = margins(script.start(len(prices))).jaxpr
    read = {id(each) for equation, _ in live_equations(jaxpr) for each in equation.invars}
    pairs = zip(jaxpr.invars, scene.analysis.outputs, strict=False)
    return any(form.moves and id(leaf) in read for leaf, form in pairs)


def _repeats_a_date(script: Any, first: float) -> bool:
    """Tell whether a date from `first` on is known to be listed twice."""
    dates = script.dates_ahead
    if is_traced(dates):
        return False
    return bool(np.any((np.diff(dates) <= SAME_DATE * dates[-1]) & (dates[1:] >= first)))


def _scales_its_extremes(script: Any) -> bool:
    """Tell whether all that each period watches comes after some noise of that period's own."""
    own, watched = script.schedules()
    is_fixed_in_part = isinstance(watched, tuple) and 0 in watched and not may_start_today(own)
    return not (is_fixed_in_part or watched == "continuous" or script.past_extremes is not None)


def _cuts_the_price(model: Dynamics, script: Contract, dates: int) -> bool:
    """Tell whether to smooth the price as well as its derivatives.

    With many dates, or a root search on several assets, only derivatives gain more than it costs.
    """
    is_quick = model.assets == 1 or SolvedDate.suits(script.analysis(model.assets))
    return dates <= _MOST_DATES and is_quick


class _Twin(NamedTuple):
    """Forces a walk's draw on one date to lie just left or right of an edge between pieces."""

    date: Array
    edge: Array
    is_right: Array


class _Edge(NamedTuple):
    """One edge between pieces, drawn in proportion to its importance from all edges so far.

    Attributes:
        uniform: The uniform for the next draw.
        total: The sum of the importances of all edges so far.
        piece: The piece of the edge's `date` that ends at the edge.
        share: The share of that date's draws that lie to the left of the edge.
    """

    uniform: Array
    total: Array
    importance: Array
    date: Array
    piece: Array
    share: Array

    def or_one_of(self, importances: list[Array], date: Array, onward: "_Onward") -> "_Edge":
        """Keep this edge or draw one of a new date's, by reservoir sampling.

        No record of the earlier dates is then needed.
        """
        options = [self.total, *jax.lax.stop_gradient(importances)]
        index, uniform = _redrawn(options, self.uniform)
        share = safe_divide(chosen(index, onward.before), onward.total)
        new = chosen(index, options), date, index - 1, share
        kept = jax.tree.map(functools.partial(jnp.where, index == 0), tuple(self[2:]), new)
        return _Edge(uniform, sum(options), *kept)  # type: ignore[arg-type]


class _Walker(NamedTuple):
    """What one path carries from date to date.

    Attributes:
        state: The script's state.
        weight: The chance that the trade has survived so far.
        value: The discounted cash so far.
        missed: Whether a root was missed, so that derivatives would be wrong.
        spare: A uniform, for the rare draws that a date's one normal cannot make.
        edge: The edge that is drawn for the derivatives, if they need one.
    """

    state: Any
    weight: Array
    value: Array
    missed: Array
    spare: Array
    edge: _Edge | None


class _Walk:
    """Runs a script along one path, and smooths each date in turn."""

    def __init__(self, scene: Scene[RunningScript]) -> None:
        self._scene, script, self._analysis = scene, scene.contract, scene.analysis
        self.along, self._again = markets.walks(scene)
        self.start = script.start(scene.model.assets)
        self._is_differentiated, self._is_solved = (
            scene.is_differentiated,
            SolvedDate.suits(self._analysis),
        )
        self._advance = jax.jit(script.advance)  # The user's step is traced once for all places.

        *state, _, ends = (each.regularity == Regularity.JUMPS for each in self._analysis.outputs)
        self._splits_the_draw = ends or any(state)
        # With one cut, a draw that skips the piece on which the trade ends is still continuous.
        self._draw_jumps = any(state) or (ends and len(self._analysis.jumps) > 1)

    def ray(self, state: Any, arrival: Arrival) -> Ray:
        """Return the script's step from `state`, as a function of the place on the date's line."""

        def step(factor: Array, sides: Any = None, bends: Any = None) -> Any:
            date = self._scene.contract.scaled(arrival.date, factor)
            return self._advance(state, arrival.reference * factor, date, sides, bends)

        return Ray(step, arrival.level, arrival.loading)

    def run(self, spare: Array, twin: _Twin | None = None, choice: Array | None = None) -> _Walker:
        """Walk to the last date. The uniform `choice` draws an edge, if derivatives need one."""

        def visit(walker: _Walker, arrival: Arrival) -> tuple[_Walker, Array, None]:
            if arrival.has_noise:
                return *self._step(walker, arrival, twin), None
            return *self._plain_step(walker, arrival), None

        zero, edge = jnp.zeros(()), None
        if choice is not None and self._is_differentiated and self._draw_jumps:
            edge = _Edge(choice, zero, zero, jnp.array(0), jnp.array(0), zero)
        start = _Walker(self.start, zero + 1, zero, jnp.array(False), spare, edge)
        return (self.along if twin is None else self._again)(visit, start, None)[0]

    def _plain_step(self, walker: _Walker, arrival: Arrival) -> tuple[_Walker, Array]:
        """Take the step unsmoothed, on a date without noise such as today.

        A price may then be exactly on a barrier.
        """
        state, cash, ends = self.ray(walker.state, arrival).at(arrival.x).outputs
        value = walker.value + walker.weight * arrival.date.discount * cash
        return walker._replace(state=state, weight=walker.weight * ~ends, value=value), arrival.x

    def _step(self, walker: _Walker, arrival: Arrival, twin: _Twin | None) -> tuple[_Walker, Array]:
        """Add one date's mean cash; return the new walker and the place that it goes on from."""
        state, weight, value, missed, spare, edge = walker
        ray, uniform = self.ray(state, arrival), quick_cdf(arrival.x)
        date: CutDate
        if self._is_solved:
            date = SolvedDate(ray, self._analysis, uniform)
        else:
            date = SearchedDate(
                ray, self._analysis, uniform, self._is_differentiated and twin is None
            )
        value += weight * arrival.date.discount * date.cash()
        if self._is_differentiated:
            missed |= (date.is_missed() | arrival.is_bare) & (weight > _LEAST_WEIGHT)
        place, mass = arrival.x, jnp.ones(())
        if self._splits_the_draw:
            typical = list(map(date.typical, range(len(date.pieces))))
            onward = _Onward(date.pieces, [~each.ends for each in typical])
            index, place = onward.draw(uniform)
            if twin is not None:
                beside = onward.beside(twin.edge, twin.is_right)
                index, place = chosen(arrival.number == twin.date, [(index, place), beside])
            mass = onward.total
            if not self._is_solved:
                strays = onward.strays(date.sampled)
                stray, spare = _redrawn([jax.lax.stop_gradient(mass), *strays], spare)
                index, place = chosen(stray, [(index, place), *enumerate(date.nodes)])
                mass += sum(strays)
            if edge is not None:
                flows = onward.flows(self._differences(typical))
                edge = edge.or_one_of(
                    [arrival.has_later * weight * x for x in flows], arrival.number, onward
                )
            state, _, ends = date.at(index, place)
        else:
            state, _, ends = ray.at(place).outputs
        weight *= mass * ~ends
        # A path that has no piece to go on from may have been given a formula that holds nowhere.
        if any(each.degree > 1 for each in self._analysis.outputs[:-2]):
            state = chosen(weight > 0, [walker.state, state])
        return _Walker(state, weight, value, missed, spare, edge), place

    def _differences(self, outcomes: list[Outcome]) -> list[Array]:
        """Return for each edge 1 if the state jumps there, and 0 if not.

        A little is added where that cannot be told for sure, so that every edge can be drawn.
        """
        forms = self._analysis.outputs[:-2]
        jumping = [k for k, each in enumerate(forms) if each.regularity == Regularity.JUMPS]
        is_told = self._is_solved and not any(forms[k].degree for k in jumping)
        states = (jax.tree.leaves(each.state) for each in outcomes)
        return [
            any_of([jnp.array(False), *((a[k] != b[k]).any() for k in jumping)])
            + (not is_told) * _LEAST_IMPORTANCE
            for a, b in itertools.pairwise(states)
        ]


class _Onward:
    """The pieces on which the trade goes on, laid end to end."""

    def __init__(self, pieces: list[Piece], goes_on: list[Array]) -> None:
        self._pieces, self._goes_on = pieces, goes_on
        masses = (piece.mass * going for piece, going in zip(pieces, goes_on, strict=True))
        *self.before, self.total = jnp.zeros(()), *stored(list(itertools.accumulate(masses)))

    def draw(self, uniform: Array) -> tuple[Array, Array]:
        """Return the piece and the place at the quantile `uniform` of the surviving mass."""
        target, index = uniform * self.total, jnp.array(0)
        for later, (going, before) in enumerate(zip(self._goes_on, self.before, strict=True)):
            index = jnp.where(going & (before <= target), later, index)
        piece, before = chosen(index, list(zip(self._pieces, self.before, strict=True)))
        return index, piece.place_after(target - before)

    def beside(self, edge: Array, is_right: Array) -> tuple[Array, Array]:
        """Return the piece and the place just left or right of `edge`.

        That is the end of the piece before the edge, or the start of the next piece that goes on.
        """
        index = edge
        for later, going in reversed(list(enumerate(self._goes_on))):
            index = jnp.where(is_right & going & (later > edge), later, index)
        piece = chosen(index, self._pieces)
        return index, piece.within(jnp.where(is_right, piece.low, piece.high))

    def strays(self, sampled: list[Any]) -> list[Array]:
        """Return the mass of each piece that should end the trade, but whose node goes on.

        Past a missed root, such a piece may go on in part. Its node then stands for the piece.
        """
        rows = zip(self._pieces, self._goes_on, sampled, strict=True)
        return [jax.lax.stop_gradient(x.mass) * ~(going | each.ends) for x, going, each in rows]

    def flows(self, differences: list[Array]) -> list[Array]:
        """Guess how much mass crosses each edge whose two sides differ, as its importance."""
        flows, per_total = [], safe_divide(1.0, self.total)
        for edge, before in enumerate(self.before[1:]):
            below, goes_on = self._pieces[edge + 1].below, self._goes_on[edge:]
            flow = 2 * below * (1 - below) + before * (1 - before * per_total)
            differs = jnp.where(goes_on[1], differences[edge], 1.0)
            flows.append((goes_on[0] & any_of(goes_on[1:])) * differs * jnp.maximum(flow, 0))
        return stored(flows)


def _redrawn(masses: list[Array], uniform: Array) -> tuple[Array, Array]:
    """Draw an index in proportion to `masses`, and return it with a uniform that can be reused.

    Often only the first mass is positive, and `uniform` then comes back unchanged.
    """
    *before, total = itertools.accumulate(masses, initial=jnp.zeros(()))
    target, index = uniform * total, jnp.array(0)
    for later in range(1, len(masses)):
        index = jnp.where((masses[later] > 0) & (before[later] <= target), later, index)
    start, mass = chosen(index, list(zip(before, masses, strict=True)))
    return index, jnp.where(total > masses[0], safe_divide(target - start, mass), uniform)

"""How the prices reach each of a script's dates, for the smoothing that cuts them there.

On a date, the prices lie on a line along which they all move in proportion. A walk finds where
that line is, lets the smoothing choose a place on it, and goes on from there.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.gram_schmidt import Orthogonalised
from jaxqmc._math.numerics import exp, from_zero, rows_at, safe_divide, safe_sqrt, short_sum, stored
from jaxqmc._timeline.thinning import is_opening
from jaxqmc.contracts.script import Date, RunningScript
from jaxqmc.estimators.batching import in_the_whole_batch
from jaxqmc.models.chain import LocalLaw, Step
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.models.substeps import LastSubstep
from jaxqmc.pricing.scene import Scene

_UNEVEN = 1e-3
_MOST_DEVIATION = 1.0  # Of a log price in one step. Finer steps come within it.

Carry = TypeVar("Carry")


class Arrival(NamedTuple):
    """The line of prices on one date: at the place y, reference * exp(level + loading * y).

    Attributes:
        number: The date's index among those that are visited.
        has_noise: Whether any path has a line there; today, none has.
        has_later: Whether another date follows.
        x: The draw's own place, which is a standard normal.
        is_bare: Whether this path has no line, though others may.
    """

    date: Date
    number: Array
    has_noise: Any
    has_later: Array
    reference: Array
    level: Any
    loading: Array
    x: Array
    is_bare: Any = False


Visit = Callable[[Carry, Arrival], tuple[Carry, Array, Any]]
"""Handles one date, and returns the new carry, the place to go on from, and any results."""
Walk = Callable[[Visit, Any, Any], tuple]
"""Calls a `Visit` on each date in turn, from a first carry; returns the last, and stacked results.

The result is the third argument for the padding, and for any node that is not a date.
"""


def walks(scene: Scene[RunningScript]) -> tuple[Walk, Walk]:
    """Return the walk along the scene's path, and the same for use without reverse mode."""
    if not scene.model.is_stepped(scene.scheme):
        return (_lognormal_walk(scene),) * 2
    again = scene.replace(timeline=scene.timeline.never_reversed())
    return functools.partial(_stepped_walk, scene), functools.partial(_stepped_walk, again)


def _lognormal_walk(scene: Scene[RunningScript]) -> Walk:
    """Walk a lognormal model, splitting all noise between two dates along and across the line.

    If the script watches, the line takes only the noise up to a period's first watched date. That
    noise moves the period's extremes in proportion too.
    """
    script, (law, shocks) = scene.contract, scene.log_steps()
    nodes, dates = script.nodes(scene.timeline), script.calendar(scene.timeline)
    dates = dates._replace(discount=script.discounts_on(law.forwards))
    owners = jnp.searchsorted(nodes, np.arange(1, len(shocks) + 1))

    def by_date(steps: Array) -> Array:
        return jnp.diff(rows_at(from_zero(steps), nodes), axis=0, prepend=0.0)

    def loading_of(direction: Array) -> Array:
        # These sums are of small positive parts, whose digits a running sum would lose.
        parts = jnp.sum(direction**2, axis=1)
        return safe_sqrt(jax.ops.segment_sum(parts, owners, len(nodes), indices_are_sorted=True))

    direction, moves = _in_proportion(law), law.mean + law.moves(shocks)
    typical = _in_proportion(scene.model.typical_steps(scene.timeline))
    has_noise, is_bare = ~in_the_whole_batch(loading_of(typical) == 0), jnp.zeros(len(nodes), bool)
    if script.watch is not None:
        dated, watched = (scene.timeline.placement(x).watched for x in script.schedules())
        opens = is_opening(dated, watched, jnp)[:, None]
        direction, is_bare = opens * direction, loading_of(opens * typical) == 0
        path = law.path(shocks)
        dates = dates._replace(row=dates.row | script.seen_on(path)[1])
        dates = jax.vmap(script.scaled)(dates, exp(-rows_at(path.log_prices[:, 0], nodes)))
    loading = loading_of(direction)
    x = safe_divide(1.0, loading) * by_date(jnp.sum(direction * shocks, axis=1))
    # The prices' growths over the first one's, which no place on the line changes.
    ratios: Any = None
    if scene.model.assets > 1:
        ratios = exp(rows_at(from_zero(moves - moves[:, :1]), nodes))
    flags, rests = (has_noise, jnp.append(dates.is_real[1:], False)), by_date(moves[:, 0])
    numbers = jnp.arange(len(nodes))
    legs = Arrival(dates, numbers, *flags, ratios, rests - x * loading, loading, x, is_bare)
    return functools.partial(_along, legs, law.forwards.spot, shocks[:1])


def _along(legs: Arrival, spot: Any, shocks: Array, visit: Visit, start: Any, idle: Any) -> tuple:
    """Walk dates whose `level` is a step from the last date, and whose `reference` is a growth."""

    def arrive(carry: tuple[Array, Carry], leg: Arrival, has_noise: bool) -> tuple[Any, Any]:
        reference = spot if leg.reference is None else spot * leg.reference
        level = carry[0] + leg.level
        arrival = leg._replace(has_noise=has_noise, reference=reference, level=level)
        own, place, results = visit(carry[1], arrival)
        return (level + place * leg.loading, own), results

    ways = [_recomputed(functools.partial(arrive, has_noise=each)) for each in (False, True)]

    def step(carry: tuple[Array, Carry], leg: Arrival) -> tuple[Any, Any]:
        way = leg.date.is_real * (1 + leg.has_noise)
        return jax.lax.switch(way, [lambda same, _: (same, idle), *ways], carry, leg)

    (_, end), results = _scan(step, (jnp.zeros(()), start), legs, shocks)
    return end, results


def _stepped_walk(scene: Scene[RunningScript], visit: Visit, start: Any, idle: Any) -> tuple:
    """Walk a stepped model, cutting only the last step before each date.

    The script sees that step as lognormal. The error is of the order of the step, and the levels
    measure it with the scheme's own. It does not build up, since the model goes on from its own
    step on the same normals.

    A coarse path is cut only along the fine path's last substep, and is given the noise before it.
    That leaves its mean as it is, and brings the two values far closer together (Giles).
    """
    script, timeline = scene.contract, scene.timeline
    chain, placement = scene.model.chain(timeline, scene.scheme), timeline.placement(script.slot)
    count, numbers = jnp.sum(placement.equal > 0), jnp.arange(len(timeline.times))
    places = jnp.minimum(jnp.searchsorted(placement.nodes, numbers), count - 1)
    dates = jax.tree.map(lambda rows: jnp.asarray(rows)[places], script.calendar(timeline))
    # A node has room for one date. Only traced dates can get here with two.
    is_dated = jnp.asarray(placement.nodes)[places] == numbers
    fits = jnp.where(is_dated.sum() == count, 1.0, jnp.nan)
    dates = dates._replace(is_real=is_dated, discount=fits * dates.discount)
    has_later, zero = places < count - 1, jnp.zeros(())

    def arrive(own: Carry, step: Step, last: LastSubstep, node: Any) -> tuple[Any, Any]:
        (state, normals, latest, share), (date, number, has_later, *of_the_rate) = last, node
        law = chain.local_law(step, state)
        law = LocalLaw(*stored(law[:2]), law.mixing)
        growths, loading, direction = _line_of(law, normals)
        means = [jnp.maximum(each, 0) if chain.is_floored else each for each in law.mean]
        reference = jnp.stack(stored(list(map(jnp.multiply, means, growths))))
        is_bare = (loading == 0) & (sum(map(abs, means)) > 0)
        x, root = stored(_dot(direction, latest)), jnp.sqrt(share)
        level, loading = -loading * root * x, root * loading
        if chain.log_discount is not None:  # It must not depend on the noise that is cut.
            by_rate, lag = of_the_rate
            end = chain.advance(step, state, 0 * normals), step.t + step.dt
            drawn = chain.log_discount(*end) - chain.log_discount(chain.start, timeline.times[0])
            drawn += chain.log_bond_ratio(*end, lag) if chain.log_bond_ratio else 0.0
            date = date._replace(discount=date.discount * jnp.exp(drawn - by_rate))
        arrival = Arrival(date, number, True, has_later, reference, level, loading, x, is_bare)
        own, place, results = visit(own, arrival)
        moves = (root * (place - x) * each for each in direction)
        return (own, list(map(jnp.add, normals, moves))), results

    def pass_by(own: Carry, step: Step, last: LastSubstep, node: Any) -> tuple[Any, Any]:
        return (own, list(last.normals)), idle

    def across(carry: tuple[Any, Carry], row: tuple[Any, ...]) -> tuple[tuple[Any, Carry], Any]:
        step, shock, node = row
        step, last = _recomputed(chain.approach)(carry[0], step, shock, node[1])
        ways = _recomputed(arrive), pass_by
        (own, normals), results = jax.lax.cond(node[0].is_real, *ways, carry[1], step, last, node)
        return (_recomputed(chain.advance)(step, last.state, jnp.stack(normals)), own), results

    prices, first = chain.seen(chain.start, timeline.times[0]), _row(dates, 0)
    today = Arrival(first, numbers[0], False, has_later[0], prices, 0.0, zero, zero)
    start = jax.lax.cond(first.is_real, lambda: visit(start, today)[0], lambda: start)
    of_the_rate = chain.frame.log_discounts, jnp.asarray(script.lags)[places]
    nodes = _row((dates, numbers, has_later, *of_the_rate), slice(1, None))
    rows = chain.steps, scene.shocks, nodes
    (_, end), results = _scan(across, (chain.start, start), rows, scene.shocks)
    return end, results


def has_lines(scene: Scene[RunningScript]) -> Array:
    """Tell whether each step that has noise can move all prices in proportion.

    A stepped model's walk finds that out for itself, path by path.
    """
    if scene.model.is_stepped(scene.scheme):
        return jnp.array(True)
    law = scene.model.typical_steps(scene.timeline)
    return jnp.all((_in_proportion(law) != 0).any(axis=1) | (law.scale == 0).all(axis=1))


def _line_of(law: LocalLaw, normals: Array) -> tuple[list[Array], Array, list[Array]]:
    """Return the growths over the mean, the loading and the direction of one lognormal step.

    The step's prices are lognormal ones that approximate `law`. The direction is a unit vector
    among the normals, or 0 if none moves all prices in proportion. Vectors are lists here, since a
    short last axis on a block of paths is slow.
    """
    inverse = jax.vmap(Orthogonalised.of(law.mixing).solved)(jnp.eye(len(law.mixing))).T
    growths, wanted, sizes = [], [], []
    for mean, scale, row in zip(law.mean, law.scale, law.mixing, strict=True):
        length = safe_sqrt(short_sum(row**2))
        width = jnp.maximum(abs(mean), abs(scale) * length / _MOST_DEVIATION)
        in_logs = stored(safe_divide(jnp.sign(mean) * scale, width))
        growths.append(exp(in_logs * (_dot(row, normals) - in_logs * length**2 / 2)))
        wanted.append(safe_divide(1.0, in_logs))
        sizes.append(in_logs)
    even = stored([_dot(row, wanted) for row in inverse])
    rows = zip(law.mean, sizes, law.mixing, strict=True)
    misses = sum(abs(size * _dot(row, even) - (mean != 0)) for mean, size, row in rows)
    loading = stored((misses < _UNEVEN) * safe_divide(1.0, safe_sqrt(_dot(even, even))))
    return growths, loading, [loading * each for each in even]


def _dot(a: Any, b: Any) -> Array:
    return sum(map(jnp.multiply, a, b))  # type: ignore[return-value]


def _in_proportion(law: LogSteps) -> Array:
    """Return for each step the shocks v that move every log price by the same amount, |v|^2.

    They are 0 if there are no such shocks, as when only some of the assets have noise.
    """
    if law.mixing is None:
        return law.scale
    even = law.unmixed(safe_divide(1.0, law.scale))
    exists = (abs(law.moves(even) - 1) < _UNEVEN).all(axis=1, keepdims=True)
    return exists * safe_divide(even, jnp.sum(even**2, axis=1, keepdims=True))


def _row(tree: Any, index: int | slice) -> Any:
    return jax.tree.map(lambda rows: rows[index], tree)


def _scan(step: Callable[[Any, Any], Any], start: Any, rows: Any, shocks: Array) -> Any:
    """Run `jax.lax.scan` with a carry that is batched like `shocks` from the start."""
    # Under vmap, a carry that only comes to be batched has the loop traced again.
    start = jax.tree.map(lambda x: jnp.where(False, shocks[0, 0].astype(x.dtype), x), start)
    return jax.lax.scan(step, start, rows)


def _recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Checkpoint `function`, so that reverse mode stores only its arguments.

    Inside a `cond` or a `switch`, XLA then fuses the forward and the backward pass.
    """
    return jax.checkpoint(function, prevent_cse=False)

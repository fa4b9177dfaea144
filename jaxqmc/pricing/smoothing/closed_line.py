"""The mean along a line, in closed form, of a payoff that is affine between a few switches."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import dot, exp, largest
from jaxqmc._math.quick_cdf import quick_cdf
from jaxqmc._tracing.analysis import FEW_SWITCHES
from jaxqmc._tracing.margins import Switch
from jaxqmc.pricing.affine import Affine, Observer
from jaxqmc.pricing.directions import lognormal_direction
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.cuts import Cut, in_order
from jaxqmc.pricing.smoothing.exponential_sum import FAR, ExponentialSum


def has_closed_form(outline: Any) -> bool:
    """Tell whether an `Outline` or an `Analysis` shows a payoff that `closed_mean` can value.

    The maximum or minimum of several sums of prices has no formula for its root.
    """
    switches = outline.jumps + outline.kinks
    if len(switches) > FEW_SWITCHES or outline.outputs[0].degree > 1:
        return False
    return all(x.form.is_affine and not (x.extreme and x.form.is_mixed) for x in switches)


def closed_mean(scene: Scene, observer: Observer) -> tuple[Array, Array]:
    """Return the payoff's mean along the line, and whether a jump's root was missed.

    On each piece the payoff is affine, so it needs only the normal's mass and the prices' moments.
    A correction at the draw's own place makes up for any side that the roots get wrong.
    """
    law, shocks = scene.log_steps()
    if scene.model.has_stochastic_rate:  # Each path has its own discount factors.
        observer = Observer(scene, law.forwards)
    direction = lognormal_direction(scene, law)
    x, slopes = dot(shocks, direction), observer.log_prices(law.loading(direction))
    log_prices = observer.log_prices(law.log_prices(shocks))
    # A price that no noise moves keeps all its digits, since it may be exactly on a level.
    forwards = law.forwards.price_at(log_prices - x * slopes + slopes**2 / 2)
    logs = log_prices - x * slopes + jnp.log(law.forwards.price_at(jnp.zeros(())))
    cuts, jumps = _cuts(scene, observer, logs, slopes, forwards), len(observer.outline.jumps)
    places = jnp.stack([each.place for each in cuts])
    is_rising = jnp.stack([each.after > 0 for each in cuts])

    @jax.jit  # The payoff is read once for all the pieces.
    def paid(is_crossed: Array, prices: Array) -> Array:
        sides = jnp.where(abs(places) < FAR, is_crossed, places < 0) == is_rising
        return observer.switched(prices, sides[:jumps], sides[jumps:]).outputs

    edges, ranks = in_order([each.place for each in cuts])

    def on_piece(index: int, prices: Array) -> Array:
        return paid(jnp.stack([rank < index for rank in ranks]), prices)

    def change_at(index: int, prices: Array) -> Array:
        return on_piece(index + 1, prices) - on_piece(index, prices)

    value = on_piece(0, forwards)
    for index, edge in enumerate(edges):  # Each cut changes the formula from there on.
        change, moments = functools.partial(change_at, index), forwards * quick_cdf(slopes - edge)
        constant, rest = jax.jvp(change, (observer.zeros,), (moments,))
        value += quick_cdf(-edge) * constant + rest

    prices = law.forwards.price_at(log_prices)
    actual = observer.switched(prices)
    missed = [
        cut.misses_a_root(x > cut.place, x, actual.jumps[k]) for k, cut in enumerate(cuts[:jumps])
    ]
    return value + (actual.outputs - paid(x > places, prices)), jnp.array(missed, bool).any()


def _cuts(scene: Scene, observer: Observer, logs: Array, slopes: Array, means: Array) -> list[Cut]:
    """Return a cut for each switch, for the prices exp(logs + slopes * x) with these `means`."""

    def entries(prices: Array) -> list[Array]:
        return [row for block in observer.switched(prices).entries for row in block]

    constants, linear = jax.linearize(entries, observer.zeros)
    parts = map(linear, (observer.zeros + 1, logs, slopes))
    singles = zip(constants, *parts, entries(means), strict=True)
    switches, cuts = observer.outline.jumps + observer.outline.kinks, []
    for index, (switch, single) in enumerate(zip(switches, singles, strict=True)):
        if switch.form.is_mixed:
            weights = jax.grad(lambda prices, k=index: linear(prices)[k][0])(observer.zeros)
            line = Affine(constants[index][0], weights)
            side, start = ExponentialSum.of(
                line, exp(logs), slopes, scene.model.has_one_law
            ).crossing()
            place, after = side * start, side
        else:
            place, after = _root_of_singles(switch, *single)
        cuts.append(Cut(place.clip(-FAR, FAR), after, jnp.array(True), jnp.array(True), place))
    return cuts


def _root_of_singles(
    switch: Switch, constants: Array, weights: Array, logs: Array, slopes: Array, means: Array
) -> tuple[Array, Array]:
    """Return the root and the sign after it, for a margin whose entries each have one price.

    Each entry is affine in its price. `logs` and `slopes` are the log prices at x = 0 and their
    derivatives in x, both times the entries' `weights`.
    """
    sign = switch.extreme or 1
    can_vanish = (constants * weights < 0) & jnp.isfinite(constants)
    sizes = jnp.where(can_vanish, weights, 1.0)
    log_prices = jnp.log(-jnp.where(can_vanish, constants, -1.0) / sizes)
    # Each entry has the sign of heights + rises * x, and one that is positive decides.
    heights, rises = sign * (logs - sizes * log_prices), sign * jnp.where(can_vanish, slopes, 0.0)
    side = jnp.where(rises.sum() < 0, -1.0, 1.0)
    moves, is_positive = side * rises > 0, switch.holds(means) == (sign > 0)
    ahead = heights * (1 / jnp.where(moves, side * rises, 1.0))
    start = -largest(jnp.where(moves, ahead, jnp.where(is_positive, FAR, -FAR)))
    return side * start, sign * side

"""A payoff that its trace shows to be affine in prices, on each side of its switches."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import dot, safe_divide
from jaxqmc._timeline.path import Path
from jaxqmc._tracing.analysis import Analysis
from jaxqmc._tracing.margins import Switch
from jaxqmc._tracing.regularity import Regularity
from jaxqmc._tracing.switches import Outline, Switched
from jaxqmc.contracts import observation
from jaxqmc.pricing.scene import Scene


class Affine(NamedTuple):
    """The function constant + sum(weights * prices)."""

    constant: Array
    weights: Array

    @staticmethod
    def of(function: Callable[[Array], Array], zeros: Array) -> "Affine":
        """Read the coefficients of an affine `function` from its value and gradient at 0."""
        return Affine(*jax.value_and_grad(function)(zeros))


class Observer:
    """A scene's payoff as a function of the prices that it looks at, of shape (count, assets).

    Only the timeline and the discounts of `path` count, so all draws share what is found here.
    """

    def __init__(self, scene: Scene, path: Path) -> None:
        self._payoff, self._path = scene.payoff, path
        self._subject = observation.of_prices(scene.payoff, path)
        self.log_prices = jax.jit(self._levels)
        self.zeros = jnp.zeros(self.log_prices.eval_shape(path.log_prices).shape)

    def _levels(self, log_prices: Array) -> Array:
        """Return the log prices that the payoff looks at, which are linear in the path's."""
        return observation.observed_log_prices(
            self._payoff, self._path.replace(log_prices=log_prices)
        )

    def prices(self, log_prices: Array) -> Array:
        """Return the prices that the payoff looks at, from the log prices of a whole path."""
        return self._path.price_at(self.log_prices(log_prices))

    def switched(self, prices: Array, sides: Any = None, bends: Any = None) -> Switched:
        return self._subject.switched(prices, sides=sides, bends=bends)

    @functools.cached_property
    def margin(self) -> Affine:
        """The affine margin of a payoff that has exactly one switch."""
        return Affine.of(lambda s: jnp.concatenate(self.switched(s)[1:3])[0], self.zeros)

    def slopes(self) -> Array:
        """Return the margin's derivative in each step of the log prices, as (steps, assets).

        On the path of the forwards, this is also the mean of that derivative.
        """
        weights = self.margin.weights
        in_log_prices = jax.grad(lambda log_prices: dot(weights, self.prices(log_prices)))(
            self._path.log_prices
        )
        return jax.lax.cumsum(in_log_prices[1:], reverse=True)

    @functools.cached_property
    def outline(self) -> Outline:
        """The payoff's switches on this grid, where a date between nodes mixes two prices."""
        return self._subject.outline(self.zeros)


class OneSwitch(NamedTuple):
    """A payoff with one switch, written as rest + size * gain * 1(way * margin > 0).

    `way` is 1 or -1. At a kink the gain is way * margin itself, and `gain` is None. Only the
    margin's constant depends on a strike, so that a batch of strikes can share its paths.
    """

    observer: Observer
    switch: Switch
    margin: Affine
    way: Array
    rest: Affine
    gain: Affine | None
    size: Array

    @staticmethod
    def of(scene: Scene, path: Path) -> "OneSwitch":
        observer, analysis = Observer(scene, path), scene.analysis
        start, weights = observer.margin
        # An infinite level is never met, so one side stands for both.
        sides = jnp.where(jnp.isinf(start), start > 0, np.array([False, True]))
        margin = Affine(jnp.where(jnp.isinf(start), 0, start), weights)

        def on_side(side: Array) -> Affine:
            return Affine.of(lambda s: observer.switched(s, side, side).outputs, observer.zeros)

        below, above = map(Affine, *jax.vmap(on_side)(sides[:, None]))
        # The side that pays less is the rest, as it is for a call however that is written.
        is_upright = _length(below) <= _length(above)
        rest = jax.tree.map(lambda a, b: jnp.where(is_upright, a, b), below, above)
        way, change = jnp.where(is_upright, 1.0, -1.0), jax.tree.map(jnp.subtract, above, below)
        (switch,) = analysis.switches
        if analysis.kinks:
            size = safe_divide(_product(change, margin), _product(margin, margin), 1.0)
            return OneSwitch(observer, switch, margin, way, rest, None, size)
        switch = switch._replace(holds_at_zero=is_upright == switch.holds_at_zero)
        return OneSwitch(observer, switch, margin, way, rest, change, way)


def has_one_switch(analysis: Analysis) -> bool:
    """Tell whether the payoff has a single affine switch, and is affine on both sides of it."""
    is_alone = len(analysis.switches) == 1 and analysis.switches[0].is_affine
    return is_alone and analysis.outputs[0].degree < 2 and analysis.between > Regularity.JUMPS


def _length(line: Affine) -> Array:
    return abs(line.constant) + abs(line.weights).sum()


def _product(a: Affine, b: Affine) -> Array:
    return dot(a.weights, b.weights) + a.constant * b.constant

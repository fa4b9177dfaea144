"""Fit the splines of a local vol to quotes, and find how they move with the market."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_factor, cho_solve

from jaxqmc._core.checks import Rule, enforce, is_traced
from jaxqmc._core.programs import run_now_if_known
from jaxqmc._math.black import implied_deviation
from jaxqmc._math.numerics import broadcasting, matmul
from jaxqmc.models.surface.dupire import Market, time_values
from jaxqmc.models.surface.loss import NOISE, Quotes, loss, misses_of, roughness
from jaxqmc.models.surface.report import SurfaceFit

_MOST_ROUNDS = 100
_DAMPINGS = (0.01, 0.1, 0.4, 1.5, 10, 1e3, 1e20)  # The last stands still.
_AT_ONCE = 64
_ALARMING = 0.02  # A move in vol that no bid and offer explain.


class Fit(NamedTuple):
    """The splines fitted in one market, and their Taylor expansion in that market's numbers.

    Attributes:
        slopes: The splines' derivatives in the market's numbers, shape (splines, numbers).
        bend: The splines' second derivative as the forwards move in proportion, for gamma.
    """

    market: Market
    splines: Array
    report: SurfaceFit | None
    slopes: Array | None = None
    bend: Array | None = None

    def splines_in(self, market: Market) -> Array:
        """Return the splines for a nearby `market`, by the expansion if there is one."""
        if self.slopes is None or self.bend is None:
            return self.splines
        change = ravel_pytree(market)[0] - ravel_pytree(self.market)[0]
        rise = market.forwards[0] / self.market.forwards[0] - 1
        moved = matmul(self.slopes, change) + self.bend * rise**2 / 2
        return self.splines + moved.reshape(self.splines.shape)


def fitted(quotes: Quotes, is_differentiated: bool) -> Fit:
    """Return the fit, as constants. Concrete quotes are fitted once for all their trades."""
    if is_traced(quotes):
        quotes = jax.lax.stop_gradient(quotes)
    gaps = quotes.market.forwards - quotes.market.shifts
    enforce([Rule("amounts", quotes.market.shifts, gaps > 0, "they must leave a forward above 0")])
    splines, report = _once(_solve, quotes)
    expansion = _once(_expansion, (quotes, splines)) if is_differentiated else ()
    if not is_traced(report) and np.any(abs(report.vols - report.quotes) > _ALARMING):
        advice = "Check the table's rows and columns, the spot, the rates and the dividends."
        warnings.warn(f"The quotes have much arbitrage. {advice}\n{report}", stacklevel=2)
    return Fit(quotes.market, splines, report, *expansion)


def _once(function: Callable[[Any], Any], argument: Any) -> Any:
    """Return `function(argument)`, cached by the argument's values unless it is traced."""
    if is_traced(argument):
        return run_now_if_known(function, argument)
    return _remembered(function, _Key(argument))


class _Key:
    """A cache key that compares a pytree of arrays by its values."""

    def __init__(self, tree: Any) -> None:
        self.tree, leaves = tree, map(np.asarray, jax.tree.leaves(tree))
        self._contents = tuple((x.shape, x.dtype, x.tobytes()) for x in leaves)

    def __hash__(self) -> int:
        return hash(self._contents)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._contents == other._contents


@functools.lru_cache(maxsize=32)
def _remembered(function: Callable[[Any], Any], key: _Key) -> Any:
    return run_now_if_known(function, key.tree)


@broadcasting
def _solve(quotes: Quotes) -> tuple[Array, SurfaceFit]:
    """Fit the splines by Levenberg-Marquardt steps, and return them with their report.

    The curvature passes gradually from that of reweighted least squares to the loss's own.
    """
    knots = int(np.clip(quotes.strikes.shape[-1] + 6, 10, 24))
    start, shaped = ravel_pytree(jnp.log(quotes.layout.vols)[:, None] * jnp.ones(knots))
    factors = jnp.array(_DAMPINGS)
    settled = float(jnp.finfo(start.dtype).eps) ** 0.8

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, damping, count, _ = state
        misses, linear = jax.linearize(lambda x: misses_of(shaped(x), quotes), x)
        slopes, softness = _columns(linear, len(x)), 1 / jnp.sqrt(1 + misses**2)
        pull, stiffness = jax.linearize(jax.grad(lambda x: roughness(shaped(x), quotes)), x)
        gradient = matmul(slopes, misses * softness) + pull
        weights = softness**3 + 0.8**count * (softness - softness**3)
        curvature = matmul(slopes * weights, slopes.T) + jax.vmap(stiffness)(jnp.eye(len(x)))

        def attempt(factor: Array) -> tuple[Array, Array]:
            damped = cho_factor(curvature + factor * damping * jnp.eye(len(x)))
            moved = x - cho_solve(damped, gradient)
            return moved, loss(shaped(moved), quotes)

        tries, losses = jax.lax.map(attempt, factors)
        best = jnp.nanargmin(losses)
        gains = losses[-1] - losses[best] > settled * (1 + losses[best])
        return tries[best], damping * factors[best].clip(max=1e3), count + 1, gains

    def goes_on(state: tuple[Array, ...]) -> Array:
        return state[3] & (state[2] < _MOST_ROUNDS)

    state: Any = start, jnp.full((), 100.0, start.dtype), jnp.zeros(()), jnp.array(True)
    splines = shaped(jax.lax.while_loop(goes_on, improve, state)[0])
    is_possible = (quotes.market.forwards > quotes.market.shifts).all()
    splines = jnp.where(is_possible, splines, jnp.nan)
    return splines, _report(quotes, splines)


def _report(quotes: Quotes, splines: Array) -> SurfaceFit:
    """Return the implied and local vols that the splines give, beside the quotes."""
    (market, strikes, is_quoted, _), layout = quotes, quotes.layout
    heights, durations = market.heights(strikes), jnp.diff(market.expiries, prepend=0.0)
    values = time_values(layout, splines, durations, heights)
    forwards = (market.forwards - market.shifts)[:, None]
    scaled = values * market.forwards[:, None] / jnp.sqrt(forwards * strikes)
    deviations = implied_deviation(-abs(jnp.log(forwards / strikes)), jnp.log(scaled))
    is_worth = values > NOISE * layout.deviations[:, None]
    vols = jnp.where(is_worth, deviations / jnp.sqrt(market.expiries)[:, None], jnp.nan)
    local = layout.vols_at(splines, heights)
    local *= 1 + market.shifts[:, None] / strikes
    given = jnp.where(is_quoted, market.vols, np.nan)
    return SurfaceFit(market.expiries, strikes, given, vols, local)


@broadcasting
def _expansion(solved: tuple[Quotes, Array]) -> tuple[Array, Array]:
    """Return a `Fit`'s `slopes` and `bend`.

    They follow from the implicit function theorem, since at the fit the loss has a gradient of 0 in
    the splines.
    """
    quotes, splines = solved
    point, shaped = ravel_pytree((splines, quotes.market))

    @jax.jit
    def gradient(point: Array) -> Array:
        splines, market = shaped(point)
        return jax.grad(loss)(splines, quotes._replace(market=market)).ravel()

    seconds = _columns(lambda way: jax.jvp(gradient, (point,), (way,))[1], len(point)).T
    # Without pivots, since a TPU has no LU decomposition in float64.
    q, r = jnp.linalg.qr(seconds[:, : splines.size])

    def solved_for(right: Array) -> Array:
        return -jax.scipy.linalg.solve_triangular(r, matmul(q.T, right))

    slopes = solved_for(seconds[:, splines.size :])
    size = 2 * float(jnp.finfo(point.dtype).eps) ** 0.25 * quotes.layout.deviations[0]
    still = jax.tree.map(jnp.zeros_like, quotes.market)
    rise = ravel_pytree(still._replace(forwards=quotes.market.forwards))[0]
    way = size * jnp.concatenate([matmul(slopes, rise), rise])
    left, centre, right = jax.lax.map(gradient, point + np.array([[-1], [0], [1]]) * way)
    return slopes, solved_for(left - 2 * centre + right) / size**2


def _columns(linear: Callable[[Array], Array], count: int) -> Array:
    """Apply `linear` to each unit vector, in batches that bound the memory."""
    batches = -(-count // _AT_ONCE)
    units = jnp.eye(batches * -(-count // batches), count).reshape(batches, -1, count)
    return jax.lax.collapse(jax.lax.map(jax.vmap(linear), units), 0, 2)[:count]

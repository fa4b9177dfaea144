"""Find the splines that minimise a fit's loss: in NumPy, or in JAX if the quotes are traced."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqmc._core.checks import array_module
from jaxqmc._math.black import solved_deviation
from jaxqmc._math.either import positive_solve, while_loop
from jaxqmc._math.numerics import broadcasting
from jaxqmc.models.surface.loss import Loss, Quotes
from jaxqmc.models.surface.report import SurfaceFit

MOST_ROUNDS = 200
_MOST_TRIES, _STIFFENING, _EASING = 12, 4.0, 0.2  # The damping's, in one round.
_COLD_DAMPING, _WARM_DAMPING = 100.0, 1.0
_ENOUGH_IF_WARM = 0.01  # After a bold step that gains less, about 0.01 basis points are left.


class _Point(NamedTuple):
    """Some splines, their misses and loss, the next step's damping, and the steps so far."""

    splines: Array
    misses: Array
    loss: Array
    damping: Array
    steps: Array


@broadcasting
def solve(quotes: Quotes, start: Array | None = None) -> tuple[Array, Any]:
    """Fit the splines by Levenberg-Marquardt steps, and tell whether they settled in time.

    They are fitted to rounding, so that they are a smooth function of the quotes. Given a `start`,
    a nearby fit's splines less its typical log vols, they are only as close as a price needs.
    """
    xp, loss = array_module(quotes, start), Loss.of(quotes)
    first = loss.roughness.typical + (xp.zeros(quotes.knots) if start is None else start)
    zero, rounding = xp.zeros((), first.dtype), float(np.finfo(first.dtype).eps) ** 0.8

    def point_at(splines: Array, damping: Array, steps: Array) -> _Point:
        misses = loss.misses(splines)
        return _Point(splines, misses, loss.value_given(misses, splines), damping, steps)

    def improved(state: tuple[_Point, Any]) -> tuple[_Point, Any]:
        here, noise = state[0], rounding * (1 + state[0].loss)
        gradient, hessian = loss.derivatives(here.splines, here.misses, 0.8**here.steps)

        def tried(last: _Point) -> _Point:
            step = positive_solve(hessian + last.damping * xp.eye(first.size), gradient, xp)
            moved = here.splines - step.reshape(first.shape)
            return point_at(moved, last.damping * _STIFFENING, last.steps + 1)

        def has_failed(last: _Point) -> Any:
            return ~(last.loss < here.loss + noise) & (last.steps < _MOST_TRIES)

        last = while_loop(has_failed, tried, here._replace(loss=zero + np.inf, steps=zero), xp)
        gain, damping = here.loss - last.loss, last.damping / _STIFFENING
        splines, misses, value = (xp.where(gain > 0, last[n], here[n]) for n in range(3))
        is_bold = (damping <= _WARM_DAMPING) & (start is not None)
        point = _Point(splines, misses, value, damping * _EASING, here.steps + 1)
        return point, gain > xp.where(is_bold, _ENOUGH_IF_WARM, noise)

    def goes_on(state: tuple[_Point, Any]) -> Any:
        return state[1] & (state[0].steps < MOST_ROUNDS)

    point = point_at(first, zero + (_COLD_DAMPING if start is None else _WARM_DAMPING), zero)
    point, gains = while_loop(goes_on, improved, (point, xp.array(True)), xp)
    is_possible = (quotes.market.forwards > quotes.market.shifts).all()
    return xp.where(is_possible, point.splines, np.nan), ~gains


@broadcasting
def report_of(quotes: Quotes, splines: Array) -> SurfaceFit:
    """Return the implied and local vols that the splines give, beside the quotes."""
    (market, strikes, is_quoted, _), loss, xp = quotes, Loss.of(quotes), array_module(quotes)
    values, (moneyness, unit) = loss.equation.time_values(splines), market.blacks_terms(strikes)
    deviations = solved_deviation(moneyness, xp.log(values / unit), xp)
    vols = xp.where(values > loss.noise, deviations / xp.sqrt(market.expiries)[:, None], np.nan)
    local = quotes.layout.vols_at(splines, market.heights(strikes))
    local *= 1 + market.shifts[:, None] / strikes
    given = xp.where(is_quoted, market.vols, np.nan)
    return SurfaceFit(market.expiries, strikes, given, vols, local)

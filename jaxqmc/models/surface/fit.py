"""Fits to quotes: each made once and kept, with how it moves with the market."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxqmc._core import progress
from jaxqmc._core.checks import Rule, enforce, is_traced
from jaxqmc._core.keeping import Kept
from jaxqmc._core.programs import run_compiled, run_now_if_known
from jaxqmc._core.warning import warn
from jaxqmc._math.numerics import broadcasting, matmul
from jaxqmc.estimators.tolerance import ConvergenceWarning
from jaxqmc.models.surface.dupire import Market
from jaxqmc.models.surface.loss import Loss, Quotes
from jaxqmc.models.surface.report import SurfaceFit
from jaxqmc.models.surface.solver import report_of, solve

_AT_ONCE = 64
_ALARMING = 0.02  # A move in vol that no bid and offer explain.


class Fit(NamedTuple):
    """The splines fitted in one market, and their Taylor expansion in that market's numbers.

    Attributes:
        report: Always None. The place is kept for the sake of stored targets.
        slopes: The splines' derivatives in the market's numbers, shape (splines, numbers).
        bend: The splines' second derivative as the forwards move in proportion, for gamma.
    """

    market: Market
    splines: Array
    report: None = None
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


class Solution(Kept):
    """The splines that fit some quotes, and whether the solver settled on them."""

    def __init__(self, quotes: Quotes, splines: Any, has_settled: Any) -> None:
        self.quotes, self.splines, self.has_settled = quotes, splines, has_settled

    def fit(self, is_differentiated: bool) -> Fit:
        expansion = self.expansion if is_differentiated else ()
        return Fit(self.quotes.market, self.splines, None, *expansion)

    @functools.cached_property
    def expansion(self) -> tuple[Array, Array]:
        with progress.doing("fitting"):
            return run_now_if_known(_expansion, (self.quotes, self.splines))

    @functools.cached_property
    def report(self) -> SurfaceFit:
        if is_traced(self.quotes):
            return run_compiled(report_of, self.quotes, self.splines)
        report = _like(self.splines, _on_host(report_of, self.quotes, self.splines))
        return report._with(stopped_early=not self.has_settled)


def solution_for(quotes: Quotes, start: Array | None = None) -> Solution:
    """Return the fit, as constants, and warn if it is poor. See `solve` for the `start`."""
    gaps = quotes.market.forwards - quotes.market.shifts
    remedy = "the cash dividends take the forward to 0 or below; use smaller ones"
    enforce([Rule("amounts", quotes.market.shifts, gaps > 0, remedy)])
    if is_traced(quotes):
        quotes = jax.lax.stop_gradient(quotes)
        return Solution(quotes, *run_compiled(solve, quotes, start))

    def solved() -> Solution:
        splines, has_settled = _on_host(solve, quotes, start)
        return Solution(quotes, _like(quotes.market.vols, splines), bool(has_settled))

    found = Solution.made_once((quotes, start), solved)
    if np.any(abs(found.report.vols - found.report.quotes) > _ALARMING):
        advice = "Check the table's rows and columns, the spot, the rates and the dividends."
        warn(f"The quotes have much arbitrage. {advice}\n{found.report}")
    elif not found.has_settled:
        warn(f"A surface is not fully fitted.\n{found.report}", ConvergenceWarning)
    return found


def _on_host(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on NumPy's float64. A trial step may overflow, and is then refused."""
    with np.errstate(all="ignore"):
        return function(*jax.tree.map(lambda leaf: np.asarray(leaf, float), arguments))


def _like(example: Array, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, example.dtype), tree)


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
        return jax.grad(Loss.of(quotes._replace(market=market)).value)(splines).ravel()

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

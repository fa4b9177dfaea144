"""The joint law of the price and the variance, by the Fokker-Planck equation.

The equation is the transpose of central differences for the backward one, so it keeps the total
mass and needs no boundary condition at a variance of 0, whether or not the Feller condition holds.
It is written for NumPy and for JAX. See `mesh.py` for y and u.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqmc._core.checks import array_module
from jaxqmc._math.either import scan
from jaxqmc._math.numerics import broadcasting
from jaxqmc.models.leverage.mesh import Mesh, Table

_IMPLICIT = 0.45  # A larger weight damps more, and is less accurate.
_LEAST_MEAN = 1e-3  # Of E[u | y]. It caps the leverage at about 30 times its usual size.
_RARE = 1e-6  # At nodes with less mass than this, E[u | y] fades to 1.
_TRUST = 2.0  # The most by which negative masses may change E[u | y], as a factor.
_SMOOTHING = 10.0  # The penalty on the third differences of log E[u | y].
_WIDEST_CELL = 10.0  # In y.


class Coefficients(NamedTuple):
    """The equation's coefficients, each integrated over the steps of the `mesh`.

    The variance follows du = pull (1 - u) + sqrt(u) noise dB.

    Attributes:
        deviations: The local vol of X times the root of the step, shape (steps, nodes in y).
        pulls: kappa theta dt / E v, shape (steps,).
        noises: xi sqrt(dt / E v), shape (steps,).
    """

    mesh: Mesh
    deviations: Array
    pulls: Array
    noises: Array
    rho: Array

    def without_noise(self) -> "Coefficients":
        """Return those of the local vol model, whose u stays at 1."""
        mesh = self.mesh._replace(ratios=np.arange(3.0))  # type: ignore[arg-type]
        return self._replace(mesh=mesh, noises=0 * self.noises)


@broadcasting
def calibrated_factors(coefficients: Coefficients) -> Array:
    """Return E[u | y]^(-1/2) on the mesh, when the vol is local vol * that factor * sqrt(u)."""
    xp, mesh = array_module(coefficients), coefficients.mesh
    # Where the Feller condition fails badly, ripples in the leverage and in the masses would feed
    # each other. The filter removes them, and leaves any parabola as it is.
    differences = np.diff(np.eye(len(mesh.scores)), 3, axis=0)
    smoother = np.linalg.inv(np.eye(len(mesh.scores)) + _SMOOTHING * differences.T @ differences)

    def factors(masses: Array, *_: Any) -> Array:
        def mean(weights: Array) -> Array:
            return ((mesh.ratios[:, None] * weights).sum(axis=0) + _RARE) / (
                abs(weights.sum(axis=0)) + _RARE
            )

        rough = mean(abs(masses))
        means = xp.maximum(xp.clip(mean(masses), rough / _TRUST, rough * _TRUST), _LEAST_MEAN)
        return xp.exp(-(smoother * xp.log(means)).sum(axis=1) / 2)

    return _evolved(coefficients, factors, factors)


@broadcasting
def marginals(coefficients: Coefficients, table: Table | None, steps: int | None) -> Array:
    """Return the mass at each y, today and after each of the first `steps`, given the factors."""

    def factors(masses: Array, t: Array, width: Array) -> Any:
        return 1.0 if table is None else table.at(t, width * coefficients.mesh.scores)[0]

    return _evolved(coefficients, factors, lambda masses: masses.sum(axis=0), steps)


def _evolved(
    coefficients: Coefficients,
    factors: Callable[..., Any],
    summary: Callable[[Array], Array],
    steps: int | None = None,
) -> Array:
    """Return the `summary` of the masses, which have the shape (u, y), at each time.

    A step is a two-stage W-method, whose implicit part is split by direction. For a linear equation
    that is the scheme of Hundsdorfer and Verwer. It keeps order 2 although the leverage depends on
    the masses, so no step is iterated.

    Args:
        factors: Maps the masses, the time and the width to the factor on the local vol at each y.
    """
    xp, (mesh, deviations, pulls, noises, rho) = array_module(coefficients), coefficients
    u, (drift, diffusion, slope) = mesh.ratios[:, None], _in_ratio(mesh.ratios, xp)
    gaps = xp.diff(mesh.scores)
    above, below = xp.append(gaps, gaps[-1]), xp.append(gaps[0], gaps)
    is_inner = np.pad(np.ones(len(gaps) - 1), 1)
    # As the nodes spread out, a price that stands still moves towards the middle one.
    inwards = is_inner * mesh.scores / (above + below)

    def step(masses: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        deviation, pull, noise, width, times, widths = row
        # The differences are in X, which then has no drift on the mesh either.
        rise = xp.expm1(xp.minimum(width * above, _WIDEST_CELL))
        fall = -xp.expm1(-xp.minimum(width * below, _WIDEST_CELL))
        reach = is_inner * deviation / (rise + fall)
        carried = inwards * xp.log(widths[1] / widths[0])
        in_ratio = pull * drift + noise**2 * diffusion

        def rates(factor: Array) -> tuple[Array, Array]:
            variance = u * (reach * deviation * factor**2)
            return variance / fall + carried, variance / rise - carried

        def change(masses: Array, factor: Array) -> Array:
            down, up = (rate * masses for rate in rates(factor))
            mixed = (rho * noise * reach * factor) * _applied(slope, masses, xp)
            arrivals = xp.roll(up + mixed, 1, axis=1) + xp.roll(down - mixed, -1, axis=1)
            return arrivals - up - down + _applied(in_ratio, masses, xp)

        factor = factors(masses, times[0], widths[0])
        in_price = xp.stack(rates(factor)).reshape(2, -1)

        def damped(change: Array) -> Array:
            along = _solved(in_price, change.reshape(-1, 1), xp)
            return _solved(in_ratio, along.reshape(change.shape), xp)

        first = damped(change(masses, factor))
        guess = masses + first
        second = damped(change(guess, factors(guess, times[1], widths[1])) - 2 * first)
        masses = guess + (first + second) / 2
        return masses, summary(masses)

    normal = xp.exp(-(mesh.scores**2) / 2) * (above + below)
    start = (abs(u - 1) < 1e-4) * normal / normal.sum()
    ends = (xp.stack([x[:-1], x[1:]], axis=1) for x in (mesh.times, mesh.widths))
    rows = tuple(x[:steps] for x in (deviations, pulls, noises, mesh.middle_widths, *ends))
    return xp.vstack([summary(start), scan(step, start, rows, xp)[1]])


def _in_ratio(u: Array, xp: Any) -> tuple[Array, Array, Array]:
    """Return the differences for (1 - u) d/du, for u d^2/du^2 / 2 and for u d/du.

    Each has two rows: the rates at which mass moves down a node, and up. At the two ends only the
    drift acts, and it points inwards.
    """
    gaps = xp.diff(u)
    below, above, zero = gaps[:-1], gaps[1:], xp.zeros(1)

    def rates(down: Array, up: Array, first: Any = zero, last: Any = zero) -> Array:
        return xp.stack([xp.hstack([zero, down, last]), xp.hstack([first, up, zero])])

    inner, down, up = u[1:-1], 1 / (below * (below + above)), 1 / (above * (below + above))
    ends = 1 / gaps[0], (u[-1] - 1) / gaps[-1]
    return (
        rates((inner - 1) * above * down, (1 - inner) * below * up, *ends),
        rates(inner * down, inner * up),
        rates(-inner * above * down, inner * below * up),
    )


def _applied(rates: Array, masses: Array, xp: Any) -> Array:
    """Return the change in the masses, which move down and up their first axis at these rates."""
    down, up = rates[:, :, None] * masses
    return xp.roll(up, 1, axis=0) + xp.roll(down, -1, axis=0) - up - down


def _solved(rates: Array, columns: Array, xp: Any) -> Array:
    """Take the implicit part of a step, in which mass moves along the columns at these rates."""
    down, up = _IMPLICIT * rates
    if xp is np:
        from scipy.linalg.lapack import dgtsv

        return dgtsv(-up[:-1], 1 + up + down, -down[1:], columns)[3]
    bands = -xp.roll(up, 1), 1 + up + down, -xp.roll(down, -1)
    return jax.lax.linalg.tridiagonal_solve(*bands, xp.asarray(columns))

"""Calibrations of a leverage function: each made once and kept, with what it misses."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqmc._core import progress
from jaxqmc._core.checks import array_module, is_traced
from jaxqmc._core.keeping import Kept
from jaxqmc._core.programs import run_compiled
from jaxqmc._core.warning import warn
from jaxqmc._math.black import solved_deviation
from jaxqmc._math.numerics import broadcasting
from jaxqmc.estimators.tolerance import ConvergenceWarning
from jaxqmc.models.leverage.density import Coefficients, calibrated_factors, marginals
from jaxqmc.models.leverage.mesh import HEAD_START, HORIZON, Mesh, Table

_NOISE = 2e-5  # Of the total vol: a smaller time value has no implied vol.
_STEPS_AT_A_TIME = 30  # A check's steps are rounded up, so that it serves nearby maturities too.
# A check looks at these shares of the maturity, and these strikes in total vols from the forward.
_SHARES, _SCORES = np.array([0.1, 0.25, 0.5, 1]), np.linspace(-2, 2, 9)
_WORTH_CHECKING = 0.01  # A time value, over the total vol.
_ALARMING = 0.01  # A miss, over the vol near the money.


class Calibration(Kept):
    """The factors on the local vol that give its Europeans back, and a check of them.

    Attributes:
        factors: E[u | y]^(-1/2) on the `mesh`, shape (times, nodes in y).
        finer: The equation on a mesh that is twice as fine. On its own mesh a calibration would
            agree with itself, so the misses are measured on this one.
    """

    def __init__(self, mesh: Mesh, factors: Array, finer: Coefficients) -> None:
        self.mesh, self.factors, self.finer = mesh, factors, finer
        self._masses: Any = np.zeros((2, 0))

    def time_values(self, times: Array, heights: Array) -> tuple[Array, Array]:
        """Return the Europeans' time values in X: under the local vol, and under the leverage.

        `heights` has a row of log strikes for each of the `times`, which move to the nearest nodes.
        """
        mesh, xp = self.finer.mesh, array_module(self.factors, times, heights)
        nodes, table = self._nodes(times), Table(self.mesh.times, self.mesh.widths, self.factors)
        if xp is not np:
            masses = run_compiled(_both_marginals, self.finer, table)
        elif (masses := self._masses).shape[1] <= nodes.max():
            steps = int(nodes.max() + -nodes.max() % _STEPS_AT_A_TIME)
            with progress.doing("fitting"):
                masses = self._masses = _on_host(_both_marginals, self.finer, table, steps)
        return _time_values(masses[:, nodes], mesh.widths[nodes], mesh.scores, heights)

    def implied_vols(self, times: Array, heights: Array, shifts: Any = 0.0) -> tuple[Array, Array]:
        """Return the implied vols of the `time_values`, with NaN where an option is worthless.

        `shifts` is how far cash dividends lower the price, at each time, in units of X.
        """
        mesh, xp = self.finer.mesh, array_module(self.factors, times, heights)
        (aims, found), nodes = self.time_values(times, heights), self._nodes(times)
        strikes, forwards = xp.exp(heights) - shifts, 1 - shifts
        roots, noise = xp.sqrt(mesh.times[nodes] + HEAD_START), _NOISE * mesh.widths[nodes]
        values = xp.maximum(xp.stack([aims, found]), noise[:, None] / 100)
        moneyness, unit = -abs(xp.log(strikes / forwards)), xp.sqrt(strikes * forwards)
        vols = solved_deviation(moneyness, xp.log(values / unit), xp) / roots[:, None]
        is_known = (aims > noise[:, None]) & xp.isfinite(found)
        return tuple(xp.where(is_known, vols, np.nan))  # type: ignore[return-value]

    def check(self, maturity: float) -> None:
        """Warn if the Europeans up to this maturity do not come back."""
        if maturity > HORIZON:
            past = f"The leverage is calibrated for {HORIZON:g} years, and is held from then on."
            warn(past, ConvergenceWarning)
        mesh = self.finer.mesh
        nodes = self._nodes(maturity * _SHARES)
        times, widths = mesh.times[nodes], mesh.widths[nodes, None]
        heights = widths * (_SCORES - widths / 2)
        with np.errstate(all="ignore"):
            aims, found = self.implied_vols(times, heights)
            counts = self.time_values(times, heights)[0] > _WORTH_CHECKING * widths
        misses = np.where(counts, np.nan_to_num(abs(found - aims), nan=np.inf), 0.0)
        shares = misses * np.sqrt(times[:, None] + HEAD_START) / widths
        if shares.max() > _ALARMING:
            worst = np.unravel_index(shares.argmax(), shares.shape)
            warn(
                f"The leverage misses the local vol's Europeans by {1e4 * misses[worst]:.0f} bp of "
                f"vol, at {times[worst[0]]:.2g} years and {np.exp(heights[worst]):.0%} of the "
                "forward. The variance is too often near 0 for this smile; use a smaller xi, a rho "
                "nearer to 0, or a larger kappa or theta.",
                ConvergenceWarning,
            )

    def _nodes(self, times: Array) -> Array:
        return abs(self.finer.mesh.times[None, 1:] - times[:, None]).argmin(axis=1) + 1


def calibration_for(coefficients: Coefficients, finer: Coefficients) -> Calibration:
    """Calibrate in NumPy, or in JAX if the coefficients are traced, which can be differentiated."""
    mesh = coefficients.mesh
    if is_traced(coefficients):
        factors = run_compiled(calibrated_factors, coefficients)
        return Calibration(mesh, factors, finer)
    return Calibration.made_once(
        (coefficients, finer),
        lambda: Calibration(mesh, _on_host(calibrated_factors, coefficients), finer),
    )


def _on_host(function: Any, coefficients: Coefficients, *others: Any) -> Any:
    """Call `function` in NumPy's float64, and return the result in the coefficients' precision."""
    doubles = jax.tree.map(lambda leaf: np.asarray(leaf, float), coefficients)
    with np.errstate(all="ignore"):
        return function(doubles, *others).astype(coefficients.deviations.dtype)


def _both_marginals(finer: Coefficients, table: Table, steps: int | None = None) -> Array:
    both = marginals(finer.without_noise(), None, steps), marginals(finer, table, steps)
    return array_module(both).stack(both)


@broadcasting
def _time_values(masses: Array, widths: Array, scores: Array, heights: Array) -> Any:
    """Price puts, and take calls by parity, since they would magnify the far tail's rounding."""
    xp = array_module(masses, heights)
    prices, strikes = xp.exp(widths[:, None] * scores), xp.exp(heights)
    puts = (xp.maximum(strikes[..., None] - prices[:, None], 0) * masses[:, :, None]).sum(axis=-1)
    forwards = (masses[0] * prices).sum(axis=-1, keepdims=True)
    return tuple(puts - xp.maximum(strikes - forwards, 0))

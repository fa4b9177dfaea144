"""The coefficients of the Fokker-Planck equation, read from a stochastic-local vol model."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import broadcasting, reverting_span, safe_divide, safe_sqrt
from jaxqmc.models.leverage.density import Coefficients, calibrated_factors
from jaxqmc.models.leverage.mesh import Mesh

_READINGS = 32  # Of the vol at the money in each step, so that a spike of a day is noticed.
_MOST_VOL = 10.0
_LEAST_MEAN = 1e-10  # Of the variance.
_YEARS = (0.1, 1.0, 10.0)  # At which the spread of the variance sets the mesh's reach.


@broadcasting
def both_coefficients(model: Any) -> tuple[Coefficients, Coefficients]:
    """Return the coefficients on the model's mesh, and on one that is twice as fine."""
    spans = reverting_span(model.kappa, years := jnp.array(_YEARS))
    means = jnp.maximum(model.variance.mean(years, 0.0), _LEAST_MEAN)
    # The tail of u falls off exponentially, at this scale.
    scale = jnp.minimum(jnp.max(model.xi**2 * spans / (2 * means)), 1e3)
    mesh = Mesh.of(model.expiries, functools.partial(_variances, model), 8 + 16 * scale)
    return _coefficients(model, 0.0, mesh), _coefficients(model, 0.0, mesh.halved())


@broadcasting
def factors_of(model: Any, today: Array, mesh: Mesh) -> Array:
    """Calibrate on a given mesh, once today has moved on."""
    return calibrated_factors(_coefficients(model, today, mesh))


def _coefficients(model: Any, today: Any, mesh: Mesh) -> Coefficients:
    dates = mesh.dates(today)
    middles, durations = (dates[1:] + dates[:-1]) / 2, jnp.diff(dates)
    vols = _vols(model, today, middles, mesh.middle_widths[:, None] * mesh.scores)
    levels = safe_sqrt(_variances(model, dates, today))
    scales = safe_divide(levels, vols[:, len(mesh.scores) // 2], jnp.sqrt(durations))
    means = jnp.maximum(model.variance.mean(dates[:-1] - today, durations), _LEAST_MEAN)
    pulls, noises = model.kappa * model.theta * durations / means, jnp.sqrt(durations / means)
    mesh = mesh._replace(times=dates - today)
    return Coefficients(mesh, vols * scales[:, None], pulls, model.xi * noises, model.rho)


def _variances(model: Any, dates: Array, today: Any = 0.0) -> Array:
    """Return the local variance at the money, integrated over each step."""
    times = dates[:-1, None] + jnp.diff(dates)[:, None] * (np.arange(_READINGS) + 0.5) / _READINGS
    vols = _vols(model, today, times.ravel(), jnp.zeros((times.size, 1)))
    return jnp.mean(vols.reshape(times.shape) ** 2, axis=1) * jnp.diff(dates)


def _vols(model: Any, today: Any, times: Array, heights: Array) -> Array:
    """Return the local vol of X, at a row of y for each time.

    The mesh reaches further than any path, so a vol that is not a number counts as 0 here.
    """
    local = model.local_vol_form
    market_on = functools.partial(local._market, asset=0, today=today)
    market = market_on(times, None)
    wholes = market.forwards[:, None] * jnp.exp(heights)
    is_alive = (prices := wholes - market.shifts[:, None]) > 0
    prices = jnp.where(is_alive, prices, wholes)
    vols = local._vols[0].at(times, prices, market_on) * (prices / wholes)
    return jnp.where(is_alive & (vols > 0), jnp.minimum(vols, _MOST_VOL), 0.0)

"""Y(t) = sqrt(2 H) times the integral of (t - s)^(H - 1/2) dW(s), on any grid, in linear time.

The steps go in chunks. Within one, the kernel is exact. From one to the next it is a sum of
exponentials, right to about 1e-4, so a few numbers carry all the past.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import exp, expm1_ratio, matmul, safe_divide, safe_sqrt

_CHUNK = 32
_SLOWEST, _FASTEST = 0.05, 30.0  # Rates of decay, over the whole time and over an even step.


def volterra(hurst: Any, times: Array, shocks: Array) -> tuple[Array, Array]:
    """Return E[Y | W's increments] at the start of each step, and the variance of that mean.

    `times` starts at 0, and `shocks`, of shape (steps,), are the standardised increments.
    """
    steps = len(shocks)
    size = min(steps, _CHUNK)
    times = jnp.pad(times, (0, -steps % size), mode="edge")
    starts, ends = times[:-1].reshape(-1, size), times[1:].reshape(-1, size)
    z, roots = jnp.pad(shocks, (0, -steps % size)).reshape(-1, size), safe_sqrt(ends - starts)

    # Axes: c for the chunk, j for a step's end, i for an earlier shock, and k for the exponential.
    edges = jnp.hstack([starts[:, :1], ends])
    areas = power_of(ends[:, :, None] - edges[:, None], hurst + 0.5) / (hurst + 0.5)
    near = safe_divide(areas[..., :-1] - areas[..., 1:], roots[:, None])
    values, variances = _sum("cji,ci->cj", near, z), jnp.sum(near**2, axis=2)
    if steps > size:
        rates, weights = _exponentials(0.5 - hurst, jnp.where(times[-1] > 0, times[-1], 1.0), steps)

        def decay(years: Array) -> Array:
            return exp(-years[..., None] * rates)

        within = expm1_ratio(-(ends - starts)[..., None] * rates)
        gains = decay(ends[:, -1:] - ends) * within * roots[..., None]
        far, across = weights * decay(ends - starts[:, :1]), decay(ends[:, -1] - starts[:, 0])
        states = _carried(across, _sum("cik,ci->ck", gains, z))
        covariances = _carried(
            across[:, None] * across[..., None], _sum("cik,cil->ckl", gains, gains)
        )
        values += _sum("cjk,ck->cj", far, states)
        variances += jnp.sum(matmul(far, covariances) * far, axis=2)
    values, variances = (jnp.pad(x.ravel()[: steps - 1], (1, 0)) for x in (values, variances))
    return jnp.sqrt(2 * hurst) * values, 2 * hurst * variances


def power_of(x: Array, power: Any) -> Array:
    """Return max(x, 0)^power, with finite derivatives."""
    return jnp.where(x > 0, exp(power * jnp.log(jnp.where(x > 0, x, 1.0))), 0.0)


def _exponentials(alpha: Any, horizon: Array, steps: int) -> tuple[Array, Array]:
    """Return the rates and weights of a sum of exponentials that approximates t^-alpha.

    They are the trapezoid rule, in log(rate), on its Laplace integral. The infinitely many slower
    nodes are lumped into the first, which keeps their total weight and their mean rate.
    """
    rates = _SLOWEST * np.exp(np.arange(np.log(_FASTEST * steps / _SLOWEST))) / horizon
    scale = jnp.exp(-jax.lax.lgamma(alpha + 1.0))
    lump = rates[0] ** alpha / expm1_ratio(alpha)
    slow = rates[0] * jnp.expm1(alpha) / jnp.expm1(alpha + 1.0)
    return jnp.append(slow, rates), scale * jnp.append(lump, alpha * rates**alpha)


def _carried(decays: Array, gains: Array) -> Array:
    """Return the state before each chunk, where a chunk maps it to decay * state + gain."""

    def chunk(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0] * state + row[1], state

    return jax.lax.scan(chunk, jnp.zeros_like(gains[0]), (decays, gains))[1]


def _sum(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision="highest")

"""Standard errors and the bias estimate, for NumPy or `jax.numpy` as `xp`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SHARED_ROUNDINGS = 2
_UNIT, _MOST_UNITS_IN_FLOAT32 = 2.0**13, 1e10
# Cornish and Fisher: a skew g moves the quantile t by g (2 t^2 + 1) / 6, which at 95% is 0.8 g t.
_WIDENING_BY_SKEW = 0.8
_SLOWEST_DECAY = 1 / 8  # As a power of the expected one.


def power_sums(values: Array, sum_points: Callable[[Array], Array]) -> Array:
    """Return the sums of v, d^2 and |d|^3, from (replicates, points, ...) to (replicates, 3, ...).

    Here d is a value v less the mean of its block, so that float32 keeps its digits. It is taken
    in units of `_UNIT`, and capped, so that the cubes of large notionals stay finite.
    """
    total, count = sum_points(values), sum_points(jnp.ones_like(values))
    sizes = abs(jax.lax.stop_gradient(values - (total / jnp.maximum(count, 1))[:, None]))
    if values.dtype == jnp.float32:
        sizes = jnp.minimum(sizes, _UNIT * _MOST_UNITS_IN_FLOAT32)
    sizes *= 1 / _UNIT
    return jnp.stack([total, sum_points(sizes**2), sum_points(sizes**3)], axis=1)


def bare_sums(total: Array) -> Array:
    """Return one replicate's power sums, of shape (3, ...), where only the total is known."""
    return jnp.stack([total, jnp.zeros_like(total), jnp.zeros_like(total)])


def standard_error(means: Any, xp: Any) -> Any:
    """Return the standard error of the average of independent `means`, along the leading axis."""
    if len(means) == 1:
        return xp.full_like(means[0], xp.nan)
    deviations, scale = _scaled_deviations(means, xp)
    variance = (deviations**2).sum(axis=0) / (len(means) - 1)
    return scale * xp.sqrt(xp.where(scale == 0, 1, variance) / len(means))


def skewed_error(powers: Any, samples: int, xp: Any) -> Any:
    """Return the standard error from each replicate's mean powers, widened for skewness.

    A skewed estimate usually falls short of the truth, with too small a spread. The skew shows in
    the replicates' means, beyond their noise, or sooner in the single samples.
    """
    means = powers[:, 0]
    deviations, scale = _scaled_deviations(means, xp)
    squares = xp.where(scale == 0, 1, (deviations**2).sum(axis=0))
    among_replicates = abs((deviations**3).sum(axis=0)) / squares**1.5 - 6**0.5 / len(means)
    skew = xp.maximum(among_replicates, lopsidedness(powers, samples, xp))
    return standard_error(means, xp) * (1 + _WIDENING_BY_SKEW * skew)


def lopsidedness(powers: Any, samples: int, xp: Any) -> Any:
    """Return about 1 / sqrt(k) if k samples dominate the variance, and 0 for normal samples.

    It is Lyapunov's ratio, sum |d|^3 / (sum d^2)^(3/2), less its value for normal samples.
    """
    squares = powers[:, 1].mean(axis=0)
    deviation = _UNIT * xp.sqrt(xp.where(squares > 0, squares, 1))
    ratio = xp.nan_to_num(size_of_deviations(powers, xp) / deviation, posinf=0.0)
    return xp.maximum(ratio - (8 / xp.pi) ** 0.5, 0) / (samples * len(powers)) ** 0.5


def size_of_deviations(powers: Any, xp: Any) -> Any:
    """Return the size of the deviations that dominate the variance: E|d|^3 / E d^2.

    For a rare payment, that is about the payment.
    """
    squares, cubes = powers[:, 1].mean(axis=0), powers[:, 2].mean(axis=0)
    return _UNIT * cubes / xp.where(squares > 0, squares, 1)


def typical_deviation(powers: Any) -> Any:
    """Return (E d^2)^2 / E|d|^3, on the host. It is at most E|d|, so a rare payment counts little.

    Where the cubes are too small for their type, it is the standard deviation.
    """
    squares, cubes = powers[:, 1].mean(axis=0), powers[:, 2].mean(axis=0)
    return _UNIT * np.fmin(squares**0.5, squares * (squares / np.where(cubes > 0, cubes, np.nan)))


def rounding_of(value: Any) -> Any:
    return _SHARED_ROUNDINGS * float(jnp.finfo(jnp.result_type(float)).eps) * abs(value)


def with_floor(stderr: Any, value: Any, unseen: Any, xp: Any) -> Any:
    """Raise a standard error to the rounding error that all the replicates share.

    If the replicates agree to within rounding, the error is at least `unseen`: what one more sample
    could have changed. An error of exactly 0 is raised only to `unseen`.
    """
    rounding = rounding_of(value)
    floored = xp.where((stderr > 0) & (stderr < rounding), rounding, stderr)
    return xp.where(stderr <= rounding, xp.maximum(floored, unseen), floored)


def remaining_bias(
    means: Sequence[Any], errors: Sequence[Any], decay: float | None, xp: Any
) -> Any:
    """Estimate the sum of the corrections past the last level, taken to fall geometrically.

    They fall by `decay` a level, or more slowly if the last two show that beyond their noise. The
    larger of those two counts, in case one is near zero by chance. One correction alone shows no
    rate, so it is taken to fall at half the expected order.
    """
    if decay is None:
        return xp.zeros_like(means[0])
    if len(means) == 1:
        return xp.full_like(means[0], xp.nan)
    last = xp.abs(means[-1])
    if len(means) == 2:
        return last / (decay**0.5 - 1)
    before = xp.abs(means[-2])
    at_most, at_least = before + 2 * errors[-2], last - 2 * errors[-1]
    slower = at_most < decay * at_least
    seen = xp.where(slower, at_most / xp.where(slower, at_least, 1), decay)
    ratio = xp.maximum(seen, decay**_SLOWEST_DECAY)
    return xp.maximum(last, before / ratio) / (ratio - 1)


def _scaled_deviations(means: Any, xp: Any) -> tuple[Any, Any]:
    """Return the deviations from the mean over the largest of them, and that scale.

    Scaling keeps the powers of tiny prices from flushing to zero in float32.
    """
    deviations = means - means.mean(axis=0, keepdims=True)
    scale = xp.abs(deviations).max(axis=0)
    return deviations / xp.where(scale == 0, 1, scale)[None], scale

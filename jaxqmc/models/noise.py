"""The kinds of noise that a model can ask for, each with its own coupling and derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import bad_argument
from jaxqmc._math.numerics import (
    along_leading,
    exp,
    hashed_words,
    normal_cdf,
    safe_divide,
    safe_sqrt,
)
from jaxqmc._timeline.path import Timeline
from jaxqmc._tracing.derivatives import propagating_nans, with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.quantiles import from_normal, gamma_table
from jaxqmc.points.normal import to_uniform

_EVEN_JUMPS = 4  # So many jumps take quasi-random times and sizes; later ones take hashed ones.
_COUNTS = 1024  # The Poisson law is summed over so many counts around its mean.
MOST_JUMPS = 4000
"""The limit on the expected number of jumps on one path."""
# Jumps are rare if a path expects fewer than _RARE. Their counts from 0 to 5 are then drawn with
# these chances, which a net of points meets exactly, and weighted back to their own.
_RARE, _CHANCES_IF_RARE = 1 / 16, np.array([112, 8, 4, 2, 1, 1]) / 128
_LEAST_MEAN_OF_A_BRANCH = 0.02  # Rarer jumps are drawn at this mean, which float32 can resolve.

Size = Callable[[Array], Array]


class Noise:
    """The source of the random numbers that `Model.log_moves` draws.

    Each call of a method gives fresh noise, of the shape (steps,). Call the methods outside any
    `scan` or `cond`. A `Noise` that you build yourself gives typical values, and not random ones.

    Attributes:
        durations: The steps' lengths in years, which may be 0.

    >>> Noise(jnp.array([0.5, 0.25])).jumps(intensity=2.0).tolist()
    [1.0, 0.5]
    """

    def __init__(self, durations: Array, shocks: Array | None = None) -> None:
        self.durations, self._shocks = durations, shocks
        self.columns, self.event_normals, self.tabulates = 0, 0, False
        self.log_likelihood: Any = 0.0
        self.weights: Any = 1.0

    def normals(self) -> Array:
        """Draw a Brownian motion's increments, each divided by its standard deviation."""
        self.columns += 1
        if self._shocks is None:
            return jnp.zeros_like(self.durations)
        return self._shocks[:, self.columns - 1]

    def gamma(self, rate: Any) -> Array:
        """Draw a gamma process's increments, whose means and variances are `rate` * durations."""
        self.tabulates = True
        means, normals = rate * self.durations, self.normals()
        return means if self._shocks is None else means + safe_sqrt(means) * normals

    def jumps(self, intensity: Any, size: Size | None = None) -> Array:
        """Draw the number of a Poisson process's jumps in each step, or the sum of their sizes.

        Args:
            intensity: The expected jumps in a year, as a number or as one for each step.
            size: A function from a uniform number to one jump's size. It may return a vector, which
                adds an axis to the result. Scale the result by the model's numbers afterwards:
                those that `size` itself uses get NaN for their Greeks.
        """
        self.event_normals += _normals_for(size)
        means = intensity * self.durations
        return means if size is None else jax.vmap(lambda x: x * size(jnp.array(0.5)))(means)


class QuietNoise(Noise):
    """Noise that gives typical values, but no jumps."""

    def jumps(self, intensity: Any, size: Size | None = None) -> Array:
        return jnp.zeros_like(super().jumps(intensity, size))


class DrawnNoise(Noise):
    """The noise of one path. Its jumps fall at the same times on every grid."""

    def __init__(self, timeline: Timeline, shocks: Array) -> None:
        super().__init__(timeline.durations, shocks)
        self._timeline = timeline

    def gamma(self, rate: Any) -> Array:
        assert self._timeline.grid.lengths is not None
        examples, kinds = self._timeline.grid.lengths  # Steps of one length share a table.
        shapes = rate * jnp.where(self.durations > 0, self.durations, 1.0)[examples]
        logs = from_normal(jax.vmap(gamma_table)(shapes), self.normals(), kinds)
        return jnp.where(self.durations > 0, exp(logs), 0.0)

    def jumps(self, intensity: Any, size: Size | None = None) -> Array:
        first, self.event_normals = self.event_normals, self.event_normals + _normals_for(size)
        uniforms = normal_cdf(self._timeline.events[first : self.event_normals])
        # With no jump to be drawn, a likelihood ratio cannot tell what one would change.
        means = (
            with_nan_derivatives(intensity, Regularity.JUMPS, jnp.any(intensity == 0))
            * self.durations
        )
        drawn, favours = jax.lax.stop_gradient(means), self._timeline.favours_jumps
        counts, total, weight = _compound(drawn, uniforms, size, favours)
        self.weights *= weight
        self.log_likelihood += jnp.sum(counts * jnp.log(jnp.where(means > 0, means, 1.0)) - means)
        return total


class BranchNoise(Noise):
    """The noise of many branches of one step, which a memoryless model treats as separate steps.

    `normals` has the shape (branches, factors + event normals). Each jump process jumps on half of
    the branches and not on the others, and the importance sampling `weights` correct for that.
    """

    def __init__(self, duration: Array, normals: Array, factors: int) -> None:
        super().__init__(duration * jnp.ones(len(normals)), normals)
        self._duration, self._events = duration, normals[:, factors:]
        self._digits = np.arange(len(normals))

    def gamma(self, rate: Any) -> Array:
        table = gamma_table(rate * jnp.where(self._duration > 0, self._duration, 1.0))
        return jnp.where(self._duration > 0, exp(from_normal(table, self.normals())), 0.0)

    def jumps(self, intensity: Any, size: Size | None = None) -> Array:
        first, self.event_normals = self.event_normals, self.event_normals + _normals_for(size)
        uniforms = normal_cdf(self._events[:, first : self.event_normals])
        mean = intensity * self._duration
        if not self._digits.any():
            remedy = "it draws too many jump processes for early exercise; merge some of them"
            raise bad_argument("log_moves", "jumps", remedy)
        self._digits, jumps = np.divmod(self._digits, 2)
        drawn = jax.lax.stop_gradient(jnp.maximum(mean, _LEAST_MEAN_OF_A_BRANCH))
        some = -jnp.expm1(-drawn)
        uniforms = uniforms.at[:, 0].set(jumps * (1 - some * (1 - uniforms[:, 0])))
        compound = jax.vmap(_compound, (0 if drawn.ndim else None, 0, None))
        counts, total = (each[:, 0] for each in compound(drawn[..., None], uniforms, size)[:2])
        ratios = some * jnp.exp(drawn - mean) * (mean / drawn) ** jnp.maximum(counts, 1)
        self.weights *= 2 * jnp.where(jumps, ratios, jnp.exp(-mean))
        return total


def most_processes(event_normals: int) -> int:
    """Return the largest number of jump processes that so many normals can serve."""
    return event_normals // _normals_for(None)


def _normals_for(size: Size | None) -> int:
    """Return the number of normals that one jump process takes.

    One gives both the count and the first time. The rest give the other times, any sizes, and a
    seed.
    """
    return _EVEN_JUMPS * (1 if size is None else 2) + 1


def _compound(
    means: Array, uniforms: Array, size: Size | None, favours_rare: bool = False
) -> tuple[Array, Array, Array]:
    """Draw a compound Poisson process: each step's count and sum of sizes, and the draw's weight.

    The total count is drawn first, from one uniform. So the integrand's few discontinuities lie
    along the axes, where quasi-random points handle them well.
    """
    edges = jnp.cumsum(jnp.append(0.0, means))
    count, leftover, most, weight = _poisson(edges[-1], uniforms[0], favours_rare)
    edges = safe_divide(edges, edges[-1])
    evenly = uniforms.at[0].set(leftover)[:-1].reshape(-1, _EVEN_JUMPS)
    seed = (uniforms[-1] * 2.0**31).astype(jnp.uint32)
    sized, closed_over = jax.closure_convert(size or jnp.ones_like, leftover)
    frozen, eps = jax.lax.stop_gradient(closed_over), jnp.finfo(means.dtype).epsneg

    def add(jump: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        hashed = to_uniform(hashed_words(seed, len(evenly) * jump + np.arange(len(evenly))))
        own = jnp.where(jump < _EVEN_JUMPS, evenly[:, jnp.minimum(jump, _EVEN_JUMPS - 1)], hashed)
        time, mark = (own[row].clip(eps, 1 - eps) for row in (0, -1))
        falls = (jump < count) & (edges[:-1] <= time) & (time < edges[1:])
        sizes = jnp.where(along_leading(falls, sums[1]), sized(mark, *frozen)[None], 0.0)
        return sums[0] + falls, sums[1] + sizes

    shape = means.shape + jax.eval_shape(sized, leftover, *frozen).shape
    counts, total = jax.lax.fori_loop(0, most, add, (jnp.zeros_like(means), jnp.zeros(shape)))
    total = jnp.where(means.sum() <= MOST_JUMPS, counts if size is None else total, jnp.nan)
    return (
        counts,
        propagating_nans(total, with_nan_derivatives(closed_over, Regularity.JUMPS)),
        weight,
    )


def _poisson(mean: Array, uniform: Array, favours_rare: bool) -> tuple[Array, ...]:
    """Draw a Poisson count by inversion of `uniform`.

    Return the count, a fresh uniform from what the inversion left over, the largest possible count,
    and the importance sampling weight.
    """
    mean = jnp.nan_to_num(mean).clip(0, MOST_JUMPS)
    counts = jnp.maximum(jnp.floor(mean) - _COUNTS // 2, 0) + np.arange(_COUNTS)
    logs = jnp.cumsum(jnp.append(0.0, jnp.log(jnp.maximum(mean, 1e-30) / counts[1:])))
    chances = drawn = jax.nn.softmax(logs)
    if favours_rare:
        favoured = np.pad(_CHANCES_IF_RARE, (0, _COUNTS - len(_CHANCES_IF_RARE)))
        drawn = jnp.where((mean > 0) & (mean < _RARE), favoured, chances)
    below = jnp.cumsum(jnp.append(0.0, drawn))
    last = jnp.argmax(below[1:] >= below[-1] * (1 - 1e-10))
    place = jnp.minimum(jnp.searchsorted(below[1:], uniform, method="scan_unrolled"), last)
    leftover = safe_divide(uniform - below[place], below[place + 1] - below[place], 0.5)
    return (
        counts[place],
        leftover,
        counts[last].astype(int),
        safe_divide(chances, drawn, 1.0)[place],
    )

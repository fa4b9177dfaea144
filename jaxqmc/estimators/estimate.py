"""The result of an integration: a value, and what is known of its error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import bad_argument, is_traced
from jaxqmc._core.pytree import Module, static


class Reasons(NamedTuple):
    """The messages that an estimate prints if it is NaN, and if it is finite but not converged.

    All instances compare equal, so that estimates with different messages have one pytree
    structure.
    """

    nan: str = "the integrand gave NaN or infinity"
    unconverged: str = ""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, tuple)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return 0


class LevelEstimate(Module):
    """One level's part in an estimate: its mean is a term of the sum.

    Attributes:
        steps: Time steps on the level's fine grid (for `integrate`, the dimension).
        samples: Points per replicate.
        mean: The average of the integrand on level 0, and of fine minus coarse above it.
        stderr: The standard error of `mean`.
    """

    steps: int = static()
    samples: int = static()
    mean: Any
    stderr: Any


class Estimate(Module):
    """An average over independent replicates. Its parts have the structure of the integrand.

    Attributes:
        value: The estimate.
        stderr: Its standard error, from the spread of the replicates, and widened if they or
            the samples are skewed; NaN if there is only one replicate.
        bias: The estimated size of the time-step bias. It is 0 where sampling is exact, and NaN
            where there is a bias that a single level cannot measure. With early exercise it
            includes the gap between the `bounds`.
        converged: Whether the value is finite, the points reach its mass and, in an adaptive run,
            the tolerance was met. If not, printing the estimate says why.
        cost: Fine time steps simulated, over all levels and replicates.
        levels: A `LevelEstimate` for each level.
        replicates: The number of independent randomisations.

    >>> print(Estimate(7.73651, 0.00012, 0.0, True, 4096.0, (), 16))
    7.73651 ± 0.00012
    """

    value: Any
    stderr: Any
    bias: Any
    converged: Any
    cost: Any
    levels: tuple[LevelEstimate, ...]
    replicates: int = static()
    _reasons: Reasons = static(default=Reasons(), init=False, repr=False)
    _dual: tuple[Any, Any] | None = dataclasses.field(default=None, init=False, repr=False)

    @property
    def bounds(self) -> tuple["Estimate", "Estimate"]:
        """With early exercise, the lower and the upper bound; otherwise the estimate twice.

        One is `value`, what the fitted policy gets, and the other is the dual. The `bias` of each
        is that of the time steps alone.
        """
        if self._dual is None:
            return self, self
        pairs = jnp.array([(self.value, self.stderr), self._dual])
        low, high = jnp.where(self._dual[0] < self.value, pairs[::-1], pairs)
        bare = self._with(bias=jnp.maximum(self.bias - abs(self._dual[0] - self.value), 0))
        bare = bare._with(_dual=None, levels=())
        return bare._with(value=low[0], stderr=low[1]), bare._with(value=high[0], stderr=high[1])

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The Student-t confidence interval (low, high), widened by the bias where it is known.

        With early exercise it runs from below the lower bound to above the upper one.
        """
        from scipy.special import stdtrit

        if not 0 < confidence < 1:
            raise bad_argument("confidence", confidence, "use a number between 0 and 1, like 0.95")
        if self._dual is not None:
            (low, high), (others_low, others_high) = (x.interval(confidence) for x in self.bounds)
            return jnp.minimum(low, others_low), jnp.maximum(high, others_high)
        quantile = float(stdtrit(self.replicates - 1, (1 + confidence) / 2))
        radius = jax.tree.map(
            lambda stderr, bias: quantile * stderr + jnp.nan_to_num(bias), self.stderr, self.bias
        )
        low = jax.tree.map(jnp.subtract, self.value, radius)
        return low, jax.tree.map(jnp.add, self.value, radius)

    def table(self) -> str:
        """The levels as text, one to a row."""
        rows = [f"{'level':>5} {'steps':>7} {'samples':>10}  mean"]
        for index, level in enumerate(self.levels):
            mean = _describe(level.mean, level.stderr)
            rows.append(f"{index:>5} {level.steps:>7} {level.samples:>10}  {mean}")
        return "\n".join(rows)

    def select(self, pick: Any) -> "Estimate":
        """The estimate of `pick(value)`, for a function that picks one part of the value."""
        levels = (
            each._with(mean=pick(each.mean), stderr=pick(each.stderr)) for each in self.levels
        )
        parts = {name: pick(getattr(self, name)) for name in ("value", "stderr", "bias")}
        dual = self._dual and tuple(map(pick, self._dual))
        return self._with(levels=tuple(levels), _dual=dual, **parts)

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        text = _describe(self.value, self.stderr)
        bias = np.max([np.max(part, initial=0.0) for part in jax.tree.leaves(self.bias)])
        if bias != 0:
            text += ", bias not estimated" if np.isnan(bias) else f", bias about {bias:.1g}"
        why_nan, why_unconverged = self._reasons
        if not all(np.isfinite(part).all() for part in jax.tree.leaves(self.value)):
            return f"{text} (not converged: {why_nan})"
        reason = why_unconverged and f": {why_unconverged}"
        return text if np.all(self.converged) else f"{text} (not converged{reason})"


def _describe(value: Any, stderr: Any) -> str:
    """Format values with their standard errors, to the second digit of each error."""

    def one(value: float, stderr: float) -> str:
        size = abs(value)
        if not (0 < stderr < np.inf and 0 < size < np.inf):
            return f"{value:.10g} ± {stderr:.2g}"
        digits = np.floor(np.log10(size)) - np.floor(np.log10(stderr)) + 2
        return f"{value:#.{int(np.clip(digits, 2, 12))}g} ± {stderr:.2g}"

    def array(values: Any, stderrs: Any) -> str:
        texts = list(map(one, np.ravel(values).tolist(), np.ravel(stderrs).tolist()))
        return str(np.array(texts).reshape(np.shape(values))).replace("'", "")

    return str(jax.tree.map(array, value, stderr)).replace("'", "")

"""The result of an integration: a value, and what is known of its error."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import bad_argument, is_traced
from jaxqmc._core.pytree import Module, static
from jaxqmc.estimators.propagation import Replicates, joined, propagated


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


def _arithmetic(operation: Callable[[Any, Any], Any]) -> tuple[Callable[..., "Estimate"], ...]:
    """Return the methods for `estimate <operation> other`, and for the two the other way round."""

    def method(self: "Estimate", other: Any, is_reflected: bool = False) -> "Estimate":
        def apply(a: Any, b: Any) -> Any:
            return operation(b, a) if is_reflected else operation(a, b)

        if isinstance(other, Estimate):
            return joint_estimate([self, other]).map(lambda pair: jax.tree.map(apply, *pair))
        return self.map(lambda value: jax.tree.map(lambda part: apply(part, other), value))

    return method, lambda self, other: method(self, other, is_reflected=True)


class Estimate(Module):
    """The result of a Monte Carlo run: a value, and what is known about its error.

    `float(estimate)` is the value. If the integrand has many outputs, the value, the standard error
    and the bias all have their form. Estimates can be added, subtracted, multiplied and divided,
    with numbers or with each other, and `map` applies any other function. The errors of two runs
    with one key largely cancel in their difference, and its error bar shows that.

    Attributes:
        value: The mean over the replicates.
        stderr: The standard error, from the spread of the replicates. It is widened if they or the
            samples are skewed, and is NaN if there is only one replicate.
        bias: The estimated size of the time-step bias. It is 0 where sampling is exact, and NaN
            where there is a bias that a single level cannot measure. With early exercise it
            includes the gap between the `bounds`.
        converged: False if the value is not finite, the tolerance was missed, or the prices are too
            volatile for the points to reach their mean. Printing the estimate then says why.
        cost: The number of time steps on the fine paths, over all levels and replicates.
        levels: The steps, samples, mean and standard error of each level.
        replicates: The number of independent randomisations of the points.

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
    # This is no field, since stored estimates must keep their leaves. So it does not outlive a jit.
    _replicates: ClassVar[Replicates | None] = None

    __add__, __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub)
    __mul__, __rmul__ = _arithmetic(operator.mul)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv)
    __array_ufunc__ = None  # So that NumPy leaves `array * estimate` to this class.

    def __neg__(self) -> "Estimate":
        return self * -1

    def __float__(self) -> float:
        return float(self.value)

    def map(self, fn: Callable[[Any], Any]) -> "Estimate":
        """Return an estimate of `fn(value)`, where `fn` is a JAX function that returns a pytree.

        The error bar comes from the delta method. `fn` is linearised at the value and applied to
        each replicate, so correlations between the value's entries count. The bias is the sum over
        the entries of |d fn / d entry| times that entry's bias.

        The replicates are not among the pytree's leaves, so an estimate loses them when it is
        returned from `jit` or `vmap`. It then gets the widest error bar that any correlation could
        give. To avoid that, call `map` inside the function that you compile.

        >>> import jax, jaxqmc as jq
        >>> model, calls = jq.BlackScholes(100, 0.04, 0.3), jq.Asian([100, 110], 1, fixings=12)
        >>> prices = jq.price(model, calls, key=jax.random.key(0))
        >>> round(float(prices.map(lambda value: value[1] / value[0])), 2)
        0.53
        """
        parts = self.value, self.stderr, self.bias, self._replicates, self.replicates
        value, stderr, bias, replicates = propagated(fn, *parts)
        finite = (jnp.isfinite(part).all() for part in jax.tree.leaves(value))
        converged = functools.reduce(operator.and_, finite, self.converged)
        mapped = Estimate(value, stderr, bias, converged, self.cost, (), self.replicates)
        is_sound = not is_traced(self.converged) and np.all(self.converged)
        reasons = Reasons("the function gives NaN or infinity") if is_sound else self._reasons
        return mapped._with(_replicates=replicates, _reasons=reasons)

    def _with_replicates(self, values: Any) -> "Estimate":
        """Attach each replicate's value, along a leading axis."""
        return self._with(_replicates=Replicates.of(values))

    @property
    def bounds(self) -> tuple["Estimate", "Estimate"]:
        """The lower and the upper bound on a price with early exercise, each an `Estimate`.

        One is the value of the fitted policy, and the other is the dual bound. The `bias` of each
        is that of the time steps alone. Without early exercise, both are this estimate.
        """
        if self._dual is None:
            return self, self
        pairs = jnp.array([(self.value, self.stderr), self._dual])
        low, high = jnp.where(self._dual[0] < self.value, pairs[::-1], pairs)
        bare = self._with(bias=jnp.maximum(self.bias - abs(self._dual[0] - self.value), 0))
        bare = bare._with(_dual=None, levels=(), _replicates=None)
        return bare._with(value=low[0], stderr=low[1]), bare._with(value=high[0], stderr=high[1])

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """Return the Student-t confidence interval (low, high), widened by any known bias.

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
        """Return a table of the levels as text, with a row for each."""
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
        replicates = self._replicates and self._replicates.select(pick)
        return self._with(levels=tuple(levels), _dual=dual, _replicates=replicates, **parts)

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


def joint_estimate(estimates: Sequence[Estimate]) -> Estimate:
    """Return an estimate whose value is the tuple of these values, for `map` to combine."""
    parts = {x: tuple(getattr(each, x) for each in estimates) for x in ("value", "stderr", "bias")}
    counts = {each.replicates for each in estimates}
    doubtful = (x for x in estimates if is_traced(x.converged) or not np.all(x.converged))
    return next(doubtful, estimates[0])._with(
        **parts,
        converged=functools.reduce(operator.and_, (each.converged for each in estimates)),
        cost=sum(each.cost for each in estimates),
        levels=(),
        replicates=min(counts),
        _dual=None,
        _replicates=joined([x._replicates for x in estimates]) if len(counts) == 1 else None,
    )


def map_estimates(function: Callable[..., Estimate], tree: Any, *others: Any) -> Any:
    """Apply `function` to each estimate in a pytree, with its counterparts in the `others`."""

    def apply(node: Any, *rest: Any) -> Any:
        return function(node, *rest) if isinstance(node, Estimate) else node

    return jax.tree.map(apply, tree, *others, is_leaf=lambda node: isinstance(node, Estimate))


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

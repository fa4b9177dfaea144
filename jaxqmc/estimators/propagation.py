"""Carry an estimate's error through a function of its value, by the delta method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxqmc._core.checks import bad_argument, is_traced

_MOST_KEPT = 256  # So many replicates show the correlations well enough.
_COLUMNS_AT_ONCE = 512
_MOST_WIDENING = 10  # An error bar that is wider than this does not come from the replicates.


class Replicates(NamedTuple):
    """Each replicate's value. Few callers need them, so selections are only recorded.

    Attributes:
        whole: A pytree whose leaves have the replicates along their leading axis.
        picks: The functions that lead from one replicate of `whole` to the estimate's own value.
    """

    whole: Any
    picks: tuple[Callable[[Any], Any], ...] = ()

    @staticmethod
    def of(values: Any) -> "Replicates":
        return Replicates(jax.tree.map(lambda part: part[:_MOST_KEPT], values))

    def select(self, pick: Callable[[Any], Any]) -> "Replicates":
        return self._replace(picks=(*self.picks, pick))

    def values(self) -> Any:
        def picked(one: Any) -> Any:
            return functools.reduce(lambda value, pick: pick(value), self.picks, one)

        if is_traced(self.whole):
            return jax.vmap(picked)(self.whole)
        leaves, structure = jax.tree.flatten(jax.device_get(self.whole))
        rows = [picked(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
        return jax.tree.map(lambda *parts: (jnp if is_traced(parts) else np).stack(parts), *rows)

    def __reduce__(self) -> tuple[Any, ...]:
        """Make the selections now, since their functions may not pickle."""
        return Replicates, (self.values(),)


def joined(each: list[Replicates | None]) -> Replicates | None:
    """Return the replicates of a tuple of values, or None unless all of them have some."""
    return Replicates(tuple(x.values() for x in each if x)) if all(each) else None


def propagated(
    fn: Callable[[Any], Any],
    value: Any,
    stderr: Any,
    bias: Any,
    replicates: Replicates | None,
    count: int,
) -> tuple[Any, Any, Any, Replicates | None]:
    """Return the value, the standard error, the bias and the replicates of `fn(value)`.

    The replicates give the correlations between the entries, and `stderr` gives their sizes, with
    any widening for skew. An error that the replicates do not show is added at its worst.
    """
    flat, unravel = ravel_pytree(jax.tree.map(lambda part: jnp.asarray(part, float), value))

    def flat_fn(entries: Array) -> tuple[Array, Any]:
        result = jax.tree.map(lambda part: jnp.asarray(part, float), fn(unravel(entries)))
        return ravel_pytree(result)[0], result

    try:
        _, linear, result = jax.linearize(flat_fn, flat, has_aux=True)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        remedy = (
            "the error bar needs its derivative; write it with jax.numpy, and not NumPy, SciPy or "
            "math"
        )
        raise bad_argument("fn", fn, remedy) from error
    errors, biases = (ravel_pytree(_like(value, each))[0] for each in (stderr, bias))
    rows = flat[None] if replicates is None else jax.vmap(_flat)(replicates.values())
    deviations = jnp.nan_to_num(rows - rows.mean(axis=0, keepdims=True))
    seen = _error_of(deviations, count)
    is_seen = errors <= _MOST_WIDENING * seen
    sizes = jnp.stack([is_seen * seen, is_seen * errors, ~is_seen * errors, biases])
    narrow, wide, unseen, bias = _sums_of_sizes(linear, sizes)
    moves = jax.vmap(linear)(deviations * is_seen[None])
    stderr = _error_of(moves, count) * wide / jnp.where(narrow > 0, narrow, 1) + unseen
    unflat = ravel_pytree(result)[1]
    return result, unflat(stderr), unflat(bias), replicates and Replicates(moves, (unflat,))


def _flat(tree: Any) -> Array:
    return ravel_pytree(tree)[0]


def _like(value: Any, errors: Any) -> Any:
    return jax.tree.map(lambda part, own: jnp.full(jnp.shape(part), own, float), value, errors)


def _error_of(deviations: Array, count: int) -> Array:
    """Return the standard error of a mean of `count` replicates, from some of their deviations."""
    return jnp.linalg.norm(deviations, axis=0) / max((len(deviations) - 1) * count, 1) ** 0.5


def _sums_of_sizes(linear: Callable[[Array], Array], sizes: Array) -> Array:
    """Return `sizes` times |J|' for the matrix J of `linear`. A NaN counts only if J is not 0."""
    entries, total = np.arange(sizes.shape[1]), jnp.zeros(())
    for first in range(0, len(entries), _COLUMNS_AT_ONCE):
        some = entries[first : first + _COLUMNS_AT_ONCE]
        slopes = abs(jax.vmap(linear)(jnp.asarray(some[:, None] == entries, float)))[None]
        total += jnp.where(slopes == 0, 0.0, slopes * sizes[:, some, None]).sum(axis=1)
    return total

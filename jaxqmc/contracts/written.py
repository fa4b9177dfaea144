"""What contracts that users write in JAX have in common: terms, and a trace to read."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_numbers, bad_argument, is_traced
from jaxqmc._core.inputs import plain, with_text_flags
from jaxqmc._core.pytree import Leaf, static, with_static_functions
from jaxqmc._timeline.path import Path
from jaxqmc._tracing.derivatives import call_guarded
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts.base import Contract


class Written(Contract):
    """A contract that runs a user's function."""

    _output: Leaf | None = static(default=None, init=False, repr=False)

    is_written: ClassVar[bool] = True

    def paid(self, amounts: Any) -> Array:
        """Return what a user's function pays; of many outputs, the one that `_output` indexes."""
        if self._output is None:
            return jnp.asarray(amounts, float)
        flat = jnp.concatenate([jnp.ravel(x).astype(float) for x in jax.tree.leaves(amounts)])
        return flat[jnp.asarray(jax.lax.stop_gradient(self._output.value), int)]

    def features(self, path: Path, extra: Array) -> list[Array]:
        return [self.payoff(path, extra)]

    def called(self, function: Callable[[Any], Array], prices: Any) -> Array:
        """Call `function` on prices (dates, assets), with NaN for derivatives that miss a jump."""
        is_continuous = self.analysis(jax.tree.leaves(prices)[0].shape[1]).whole > Regularity.JUMPS
        return call_guarded(function, prices, False if is_continuous else None)

    def observed(self, prices: Array) -> Array:
        """Convert prices of shape (..., assets) to what the user's function is given."""
        underlying = self.underlying  # type: ignore[attr-defined]
        if underlying is not None:
            return underlying.of(prices)
        return prices[..., 0] if prices.shape[-1] == 1 else prices


def kinds_of(tree: Any) -> tuple[str, ...]:
    """Return each leaf's kind: "b", "i" or "f". All are stored as floats, for `jax.grad`."""
    kinds = (jnp.result_type(leaf).kind for leaf in jax.tree.leaves(tree))
    return tuple({"b": "b", "i": "i", "u": "i"}.get(kind, "f") for kind in kinds)


def as_arrays(name: str, value: Any) -> Any:
    """Check a number, or a list or array of them, and return it as an array of its own dtype."""
    value = plain(value)
    if is_traced(value):
        return jnp.asarray(value)
    try:
        value = with_text_flags(value)
        is_flags = np.asarray(value).dtype == bool
    except ValueError:
        is_flags = False
    if not is_flags:
        as_numbers(name, value)
    return np.asarray(value)


def as_terms(name: str, terms: Any) -> Any:
    """Check any pytree of numbers. Below the top, a list that is not ragged becomes one array."""
    if not isinstance(terms, Mapping):
        if jax.tree_util.all_leaves([terms]):
            raise bad_argument(name, terms, 'use a pytree of numbers, such as {"strike": 100}')
    else:
        terms = dict(terms)
        for key in (key for key, value in terms.items() if value is None):
            remedy = "use a number; math.inf stands for no limit"
            raise bad_argument(f"{name}[{key!r}]", None, remedy)
    checked = jax.tree.map_with_path(
        lambda path, x: x if callable(x) else as_arrays(name + jax.tree_util.keystr(path), x),
        terms,
        is_leaf=lambda node: node is not terms and _is_an_array(node),
    )
    return with_static_functions(checked)


def _is_a_list(node: Any) -> bool:
    return type(node) in (list, tuple)


def _is_an_array(node: Any) -> bool:
    """Tell whether this is a list, or nested lists, of numbers or of arrays of one shape."""

    def shape(node: Any) -> tuple[int, ...] | None:
        if not _is_a_list(node):
            return np.shape(node) if node is None or jax.tree_util.all_leaves([node]) else None
        shapes = {()} if set(map(type, node)) <= {float, int} else set(map(shape, node))
        return None if len(shapes) > 1 or None in shapes else (len(node), *shapes.pop())  # type: ignore[misc]

    return _is_a_list(node) and shape(node) is not None


def with_row(terms: Any, row: dict[str, Any]) -> Any:
    """Return the terms joined by one date's row. Without a row they need not be a dict."""
    return terms | row if row else terms


def many_results(results: Any) -> Any:
    """Return the shapes that a user's function pays, or None if it pays one number."""
    return None if getattr(results, "shape", None) == () else results


def stored(tree: Any) -> Any:
    """Convert every leaf to floats, the form in which terms are stored."""

    def as_float(leaf: Any) -> Any:
        return leaf.astype(float) if leaf.ndim or is_traced(leaf) else float(leaf)

    return jax.tree.map(as_float, tree)


def with_flags(tree: Any, kinds: tuple[str, ...]) -> Any:
    """Return stored terms as the user's function sees them: flags as bools, the rest as floats."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, kinds, strict=True)
    return jax.tree.unflatten(structure, [x > 0.5 if kind == "b" else x for x, kind in pairs])


def number_rules(name: str, tree: Any) -> Iterator[Rule]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        remedy = "use a number; math.inf stands for no limit"
        yield Rule(name + jax.tree_util.keystr(path), leaf, leaf == leaf, remedy)

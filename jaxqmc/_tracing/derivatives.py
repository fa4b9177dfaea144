"""Derivative rules that keep autodiff honest: each is an identity, or a 1, in value."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxqmc._core.checks import is_float, is_traced
from jaxqmc._tracing.regularity import Regularity, regularities, regularity_of

T = TypeVar("T")


@jax.custom_jvp
def likelihood_ratio(log_likelihood: Array) -> Array:
    """1, with the derivatives of exp(log_likelihood) / exp(its present value), of every order."""
    return 1 + _zero_like(log_likelihood)


@likelihood_ratio.defjvp
def _likelihood_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = likelihood_ratio(*primals)
    return ratio, ratio * tangents[0]


@jax.custom_jvp
def derivative_only(x: Array, factor: Any) -> Array:
    """0, with the first derivatives of x times `factor`. Neither is computed unless those are."""
    return _zero_like(x + factor)


@derivative_only.defjvp
def _derivative_only_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    x, factor = jax.lax.stop_gradient(primals)
    return derivative_only(x, factor), factor * tangents[0]


def with_nan_derivatives(tree: Any, regularity: Regularity, when: Any = True) -> Any:
    """`tree`, with NaN for the derivatives that `regularity` does not allow, if `when` holds."""
    if regularity == Regularity.SMOOTH:
        return tree
    guard = _nan_first_derivative if regularity == Regularity.JUMPS else _nan_second_derivative

    def guard_leaf(leaf: Any) -> Any:
        if not is_float(leaf):
            return leaf
        factor = jnp.where(when, jnp.nan, 1).astype(jnp.result_type(leaf))
        return guard(leaf + _zero_like(factor) if is_traced(when) else leaf, factor)

    return jax.tree.map(guard_leaf, tree)


def linear_in(tree: Any) -> Any:
    """`tree`, such that a function of it keeps its first derivatives, and has no higher ones."""
    return jax.tree.map(lambda leaf: _innermost_derivative(leaf) if is_float(leaf) else leaf, tree)


def propagating_nans(value: Array, tree: Any) -> Array:
    """`value`, which takes on any NaN derivative of `tree`: a comparison alone would drop it."""
    leaves = [each for each in jax.tree.leaves(tree) if is_float(each)]
    return value + sum(map(_nothing, leaves)) if leaves else value


def without_derivatives(function: Callable[[Any], T], like: Any) -> Callable[[Any], T]:
    """`function`, with whatever it closes over held, so that no derivative of it is even traced."""
    traced, results = jax.make_jaxpr(function, return_shape=True)(like)
    held = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, jax.lax.stop_gradient(list(traced.consts))))
    return lambda x: jax.tree.unflatten(jax.tree.structure(results), held(x))


def declared(seen: Regularity, jumps: bool | None) -> Regularity:
    """The regularity of a user's function, given what the user says of its jumps."""
    if jumps is None:
        return seen
    return Regularity.JUMPS if jumps else max(seen, Regularity.KINKS)


def users_regularity(function: Callable[[Any], Any], x: Any, jumps: bool | None) -> Regularity:
    """That of a user's function in `x`, of which only the shape matters."""
    return declared(regularity_of(function, x), jumps)


def call_guarded(function: Callable[[Any], T], x: Any, jumps: bool | None, when: Any = True) -> T:
    """`function(x)`, with NaN for the derivatives that would be wrong in what it closes over.

    The caller answers for `x`. Unless `when` holds, every derivative is left as it is.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    constants, jumping = [], []
    for constant, seen in zip(traced.consts, regularities(traced.jaxpr), strict=False):
        regularity = declared(seen, jumps) if is_traced(constant) else Regularity.SMOOTH
        constants.append(with_nan_derivatives(constant, regularity, when))
        jumping += constants[-1:] * (regularity == Regularity.JUMPS)
    results = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(*jax.tree.leaves(x))
    return jax.tree.unflatten(
        jax.tree.structure(shapes), [propagating_nans(each, jumping) for each in results]
    )


def _zero_like(x: Array) -> Array:
    """Under vmap, a custom rule's value must be batched if its slope is. XLA still drops `x`."""
    return jnp.where(False, x, 0)


@jax.custom_jvp
def _innermost_derivative(x: Any) -> Any:
    return x


_innermost_derivative.defjvp(
    lambda primals, tangents: (jax.lax.stop_gradient(primals[0]), tangents[0])
)


@jax.custom_jvp
def _nothing(x: Array) -> Array:
    return _zero_like(jnp.sum(x))


_nothing.defjvps(lambda tangent, *_: 0 * jnp.sum(tangent))


@jax.custom_jvp
def _nan_first_derivative(x: Any, factor: Array) -> Any:
    return x


@_nan_first_derivative.defjvp
def _nan_first_derivative_jvp(
    primals: tuple[Any, Array], tangents: tuple[Array, Array]
) -> tuple[Any, Any]:
    return _nan_first_derivative(*primals), primals[1] * tangents[0]


@jax.custom_jvp
def _nan_second_derivative(x: Any, factor: Array) -> Any:
    return x


@_nan_second_derivative.defjvp
def _nan_second_derivative_jvp(
    primals: tuple[Any, Array], tangents: tuple[Array, Array]
) -> tuple[Any, Any]:
    return _nan_second_derivative(*primals), (1 + 0 * _nan_first_derivative(*primals)) * tangents[0]

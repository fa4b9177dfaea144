"""Drop what a function computes and does not return, before anything differentiates it."""

from collections.abc import Callable

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxqmc._core.work import without_dead_equations


def pruned(function: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """`function`, traced once. XLA would drop the rest too, but only after JAX had paid for it."""
    traced = jax.make_jaxpr(function)(like)
    run = jaxpr_as_fun(ClosedJaxpr(without_dead_equations(traced.jaxpr), traced.consts))
    return lambda x: run(x)[0]

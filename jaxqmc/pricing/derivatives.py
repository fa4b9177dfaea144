"""Derivative rules that keep autodiff honest: each is an identity, or a 1, in value."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def likelihood_ratio(log_likelihood: Array) -> Array:
    """1, with the derivatives of exp(log_likelihood) / exp(its present value), of every order."""
    return jnp.ones_like(log_likelihood)


@likelihood_ratio.defjvp
def _likelihood_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = likelihood_ratio(*primals)
    return ratio, ratio * tangents[0]


@jax.custom_jvp
def without_derivatives(x: Any) -> Any:
    """`x`, with NaN for its derivative."""
    return x


@without_derivatives.defjvp
def _without_derivatives_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0], jnp.nan * tangents[0]


@jax.custom_jvp
def without_second_derivatives(x: Any) -> Any:
    """`x`, with NaN for its second derivative."""
    return x


@without_second_derivatives.defjvp
def _without_second_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    one = 1 + 0 * without_derivatives(primals[0])
    return without_second_derivatives(*primals), one * tangents[0]

"""JAX's errors about a user's function, in the user's words."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxqmc._core.checks import bad_argument

T = TypeVar("T")

_BRANCHES = (jax.errors.TracerBoolConversionError, jax.errors.NonConcreteBooleanIndexError)
_LEAVES_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


def in_users_words(name: str, function: Callable[..., Any], trace: Callable[[], T]) -> T:
    """`trace()`, with JAX's errors about `function` turned into advice."""
    try:
        return trace()
    except _BRANCHES as error:
        remedy = (
            "it branches on a price or a term, by Python's if, and, or, not, min or max, or by "
            "indexing with a mask; use jnp.where(condition, a, b), &, |, ~, jnp.minimum or "
            "jnp.maximum"
        )
        raise bad_argument(name, function, remedy) from error
    except _LEAVES_JAX as error:
        remedy = "it passes a price or a term to NumPy, math, float or int; use jax.numpy instead"
        raise bad_argument(name, function, remedy) from error
    except TypeError as error:
        if "integers or slices, not str" not in str(error):
            raise
        remedy = "it indexes a list or a tuple by a name; give the terms or the state as a dict"
        raise bad_argument(name, function, remedy) from error
    except KeyError as error:
        remedy = f"it reads {error}, which is missing; give it among the terms or in the state"
        raise bad_argument(name, function, remedy) from error

"""Input checks whose messages name the argument, the value and the remedy."""

import datetime
import math
import numbers
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

TENOR = re.compile(r"[-+]?(\d+[DWMY])+|ON", re.IGNORECASE)


class Rule(NamedTuple):
    """A condition on one argument. `holds` may be an array, and may be traced."""

    name: str
    value: Any
    holds: Any
    remedy: str


def bad_argument(name: str, value: Any, remedy: str, where: str = "") -> ValueError:
    shown = repr(value.tolist() if isinstance(value, np.generic) else value)
    if len(shown) > 200:
        shown = f"{shown[:100]} ... {shown[-90:]}"
    return ValueError(f"{name}={shown} is not valid{where and f' at {where}'}: {remedy}.")


def first_entry(name: str, value: Any, is_picked: Any) -> str:
    """The first entry of an argument that is picked, as in "price[3]=12.5"."""
    place = np.argwhere(np.asarray(is_picked))[0].tolist()
    return f"{name}{place or ''}={np.asarray(value).item(*place)!r}"


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


def array_module(*values: Any) -> Any:
    """`jax.numpy` if any of `values` is traced, and otherwise NumPy, which need not compile."""
    return jnp if is_traced(values) else np


def enforce(rules: Iterable[Rule]) -> None:
    """Raise for the first concrete rule that fails, and name the entry at which it does."""
    for rule in rules:
        if not is_traced(rule.holds) and not np.all(rule.holds):
            shape, where = np.shape(rule.holds), ""
            if shape and shape == np.shape(rule.value) and not is_traced(rule.value):
                where = first_entry(rule.name, rule.value, np.logical_not(rule.holds))
            raise bad_argument(rule.name, rule.value, rule.remedy, where)


def finite(name: str, value: Any) -> Rule:
    return Rule(name, value, abs(value) < math.inf, "use a finite number")


def positive(name: str, value: Any) -> Rule:
    return Rule(name, value, (value > 0) & (value < math.inf), "use a finite number above 0")


def non_negative(name: str, value: Any) -> Rule:
    return Rule(name, value, (value >= 0) & (value < math.inf), "use a finite number, 0 or more")


def one_of(name: str, value: Any, options: Collection[Any]) -> None:
    is_column = bool(getattr(value, "shape", ())) or isinstance(value, list)
    # pandas' NA is neither equal nor unequal to anything.
    if is_column or type(value).__name__ == "NAType" or value not in list(options):
        remedy = f"use one of {', '.join(map(repr, options))}"
        advice = ", and repeat the call once for each value that you need"
        raise bad_argument(name, value, remedy + is_column * advice)


def plain_spelling(value: Any) -> Any:
    """A name in lower case with hyphens between its words. Anything else passes through."""
    if not isinstance(value, str):
        return value
    words = re.split(r"[\s_/()-]+|(?<=[a-z])(?=[A-Z])", value)
    return "-".join(word.lower() for word in words if word)


def as_option(name: str, value: Any, options: Collection[Any]) -> Any:
    """The option that `value` spells, whatever its case, its separators and a joining "and"."""
    if not isinstance(value, str):
        one_of(name, value, options)
        return value
    if value in options:
        return str(value)
    for option in options:
        if isinstance(option, str):
            words = map(re.escape, plain_spelling(option).split("-"))
            if re.fullmatch("(?:and|&)?".join(words), plain_spelling(value).replace("-", "")):
                return option
    return one_of(name, value, options)


def as_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as a Python integer within limits."""
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if isinstance(value, bool) or not whole or not least <= value <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise bad_argument(name, value, f"use a whole number {limits}")
    return int(value)


def refuse_dates(name: str, value: Any) -> None:
    """Raise for dates or spans of time, which NumPy would read as counts of days or less."""
    if holds_dates(value):
        remedy = "use years, not dates or days; jaxqmc.year_fractions(dates, today) gives them"
        raise bad_argument(name, value, remedy)


def holds_dates(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not set(map(type, value)) <= {float, int} and any(map(holds_dates, value))
    if isinstance(value, str):
        return bool(re.match(r"\s*\d+([-/.])\d+\1\d+", value) or TENOR.fullmatch(value.strip()))
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("O", "U"):
        return holds_dates(np.asarray(value).ravel().tolist())
    return kind in ("m", "M") or isinstance(value, datetime.date | datetime.timedelta)


def as_numbers(name: str, value: Any) -> Any:
    """Scalars as Python floats and sequences as float arrays. None and modules pass through."""
    if value is None or hasattr(value, "rules"):
        return value
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        refuse_dates(name, value)
        entries, where = np.asarray(value, object) if array.ndim else array, ""
        is_other = np.reshape([not isinstance(x, numbers.Real) for x in entries.flat], array.shape)
        if array.ndim and is_other.any():
            where = first_entry(name, entries, is_other)
        raise bad_argument(name, value, "use a real number or an array of them", where)
    return float(array) if array.ndim == 0 else array.astype(float)

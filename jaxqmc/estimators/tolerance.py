"""What an adaptive run is asked for, and what it may spend."""

import dataclasses
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxqmc._core.checks import as_count, bad_argument, is_traced
from jaxqmc._core.programs import is_eager
from jaxqmc.estimators.methods import MAX_LEVELS
from jaxqmc.estimators.packing import Layout

_ROUNDING_STEPS = 4  # No tolerance is credible within this many roundings of the value.


class ConvergenceWarning(RuntimeWarning):
    """A run missed its tolerance, or a check cast doubt on a result. The message says why."""


@dataclasses.dataclass(frozen=True)
class Budget:
    """The limits of an adaptive run. A run that reaches one warns, and returns its best estimate.

    Attributes:
        cost: The most time steps to simulate on fine paths, over all levels and replicates. At
            least one point is always drawn in each replicate.
        levels: The most levels to use.
        progress: Whether a run that lasts over two seconds shows a progress bar, which says whether
            it is fitting, compiling or sampling. Only a terminal or a notebook gets one.
        seconds: The time allowed for the whole call, or None for no limit. A book shares it among
            its trades. Fitting, compiling and the first points count towards it, but are never cut
            short. If this limit ends a run, the result depends on the machine's speed as well as on
            the key.

    >>> Budget(cost=1e8).levels
    16
    """

    cost: float = 1e10
    levels: int = 16
    progress: bool = True
    seconds: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(levels=as_count("levels", self.levels, most=MAX_LEVELS))
        if not (_is_number(self.cost) and self.cost > 0):
            raise bad_argument("cost", self.cost, "use a number of time steps above 0")
        if not (self.seconds is None or (_is_number(self.seconds) and self.seconds > 0)):
            raise bad_argument("seconds", self.seconds, "use a number above 0, or None")


@dataclasses.dataclass(frozen=True)
class RunningBudget(Budget):
    """The budget of a call that has begun, whose time runs out at the `deadline`."""

    deadline: float = math.inf

    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def with_share_of_time(self, share: float) -> "RunningBudget":
        """Return the budget for a part of the call, which may take this share of the time left."""
        left = max(self.seconds_left(), 0)
        return dataclasses.replace(self, deadline=time.monotonic() + share * left)

    @property
    def out_of_time(self) -> str:
        return f"the budget of {self.seconds} seconds ran out; pass budget=Budget(seconds=...)"


def as_budget(budget: Any) -> RunningBudget:
    """Check a user's budget, and start its clock."""
    if not isinstance(budget, Budget | None):
        raise bad_argument("budget", budget, "use Budget(cost=...) or None")
    budget = budget or Budget()
    deadline = time.monotonic() + (budget.seconds or math.inf)
    return RunningBudget(budget.cost, budget.levels, budget.progress, budget.seconds, deadline)


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """A bound on the root-mean-square error: the larger of `atol` and `rtol` times the value.

    `of_scale` is a share of the integrand's larger values, for one whose size is not known before.
    For many outputs, `atol` and `rtol` may be vectors with an entry for each.
    `most_of_size` caps the bound, at that share of the value or of a typical deviation from it.
    """

    atol: Any
    rtol: Any
    of_scale: float = 0.0
    most_of_size: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if is_traced(value):
                raise bad_argument(name, value, "a tolerance cannot be traced; use a plain number")
            entries = value if isinstance(value, np.ndarray) and value.ndim else [value]
            if value is not None and not all(_is_number(x) and 0 <= x < math.inf for x in entries):
                raise bad_argument(name, value, "use a finite number above 0")
        if not np.all(sum(each for each in vars(self).values() if each is not None)):
            name = "rtol" if self.atol is None else "atol"
            raise bad_argument(name, getattr(self, name), "use an atol or an rtol above 0")

    def bound(self, value: Any, scale: Any = 0.0) -> Any:
        """Return the error allowed on each entry of `value`, in which outputs vary the fastest."""
        atol, rtol = (
            np.resize(0.0 if each is None else each, np.shape(value))
            for each in (self.atol, self.rtol)
        )
        return np.maximum(atol, np.maximum(rtol * np.abs(value), self.of_scale * scale))

    def times(self, factor: float) -> "Tolerance":
        atol, rtol = (x if x is None else factor * x for x in (self.atol, self.rtol))
        return Tolerance(atol, rtol, factor * self.of_scale)

    def check_reachable(self, value: Any) -> None:
        """Refuse a tolerance that rounding alone would break, for values of this size."""
        dtype = jnp.result_type(float)
        floor = _ROUNDING_STEPS * float(jnp.finfo(dtype).eps) * np.abs(value)
        if np.any(self.bound(value, np.abs(value)) < floor):
            name = "atol" if np.any(self.atol) else "rtol"
            remedy = f"{dtype.name} cannot resolve so small an error; use a larger tolerance"
            if dtype != jnp.float64:
                remedy += ', or call jax.config.update("jax_enable_x64", True)'
            raise bad_argument(name, getattr(self, name), remedy)


Error = ArrayLike | Sequence[Any] | Mapping[str, Any] | None
"""An `atol` or an `rtol`: that of the price, or one for each name. Each is a number, or has the
form of a contract's many outputs."""


def tolerances_by_name(
    atol: Error, rtol: Error, names: Sequence[str], outputs: Layout | None = None
) -> dict[str, Tolerance]:
    """Return a `Tolerance` for each of `names` that has one. A lone number is for the first."""
    both: list[dict[str, Any]] = []
    own = outputs and outputs.places
    for argument, given in [("atol", atol), ("rtol", rtol)]:
        if not isinstance(given, Mapping) or (isinstance(own, dict) and set(given) == set(own)):
            both.append({} if given is None else {names[0]: given})
        elif given and set(given) <= set(names):
            both.append(dict(given))
        else:
            others = "; `greeks` and `plan` take Greeks too" if len(names) == 1 else ""
            raise bad_argument(argument, given, f"name one or more of {list(names)}{others}")
        both[-1] = {name: _for_each_output(argument, x, outputs) for name, x in both[-1].items()}
    asked = (name for name in names if name in both[0] | both[1])
    return {name: Tolerance(both[0].get(name), both[1].get(name)) for name in asked}


def _for_each_output(argument: str, given: Any, outputs: Layout | None) -> Any:
    """Return one number as it is, and a tolerance in the form of the outputs as a flat vector."""
    if is_traced(given) or (jax.tree_util.all_leaves([given]) and not np.ndim(given)):
        return given
    if outputs is None:
        raise bad_argument(argument, given, "use one number above 0")
    try:
        pairs = zip(outputs.structure.flatten_up_to(given), outputs.shapes, strict=True)
        return np.concatenate([np.broadcast_to(x, shape).ravel() for x, shape in pairs])
    except ValueError:
        shapes = outputs.structure.unflatten(map(list, outputs.shapes))
        raise bad_argument(argument, given, f"use one number, or the shapes {shapes}") from None


def require_concrete() -> None:
    """Raise under jit, vmap or grad, since an adaptive run has to read its own results."""
    if not is_eager():
        raise TypeError(
            "A tolerance cannot be met under jit, vmap or grad, because the run must read its own "
            "results to know when to stop. Choose a method outside, with plan(...) or "
            "SingleLevel(samples), and pass it without atol and rtol."
        )


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"

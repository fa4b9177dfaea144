"""Test a multilevel estimator: the convergence report of Giles, for a price or a level function."""

from collections.abc import Sequence

from jax import Array

from jaxqmc._core.checks import as_count, bad_argument
from jaxqmc._core.programs import is_eager
from jaxqmc.contracts import Contract
from jaxqmc.convergence.summary import Report
from jaxqmc.convergence.survey import survey
from jaxqmc.estimators.methods import MAX_LEVELS, Multilevel, SingleLevel
from jaxqmc.estimators.sampling import as_key
from jaxqmc.integration import ByLevel, LevelFunction, user_levels, with_transform
from jaxqmc.models import Model
from jaxqmc.pricing.defaults import checked, pose

__all__ = ["Report", "report", "report_levels"]

_LEVELS = 6
_REPLICATES = 32


def report(
    model: Model,
    contract: Contract,
    method: Multilevel | None = None,
    *,
    key: Array,
    levels: int | None = None,
    samples: int = 4096,
    atols: Sequence[float] | None = None,
) -> Report:
    """Sample every level of a multilevel price alike, and report how the levels converge.

    Args:
        model: The model, such as `BlackScholes`.
        contract: The contract, such as `Asian`.
        method: A `Multilevel`, by default with 32 replicates. Its counts and its control variates
            are not used.
        key: A JAX random key.
        levels: The number of levels. By default it is the number of the method's counts, or 6.
            Where the levels drop dates from a schedule, there are no more than it allows.
        samples: The points in each replicate on every level. It must be a power of two.
        atols: The tolerances whose cost is wanted. More points are drawn if they need them. The
            default is five tolerances that `levels` and `samples` can meet.

    >>> import jax, jaxqmc as jq
    >>> model, option = jq.BlackScholes(1, 0.05, 0.2), jq.European(1, 1)
    >>> method = jq.Multilevel(steps=8, scheme="milstein", smooth=False, transform=jq.Forward())
    >>> result = report(model, option, method, key=jax.random.key(0), levels=3, atols=())
    >>> result.consistent, round(result.beta)
    (True, 2)
    """
    method, levels = _method_and_levels(method, levels)
    pair = checked(model, contract)
    _require_concrete()
    whole, _ = pose(*pair, SingleLevel(scheme=method.scheme, smooth=method.smooth))
    if whole.bias_decay is None and method.steps is None:
        dates = whole.size(0).steps
        if dates == 1:
            remedy = (
                "this contract is priced exactly in one step, so it has no levels; name a scheme, "
                'such as "milstein"'
            )
            raise bad_argument("scheme", method.scheme, remedy)
        levels = 1 + sum(method.refinement**level < dates for level in range(levels - 1))
    problem, posed = pose(*pair, method.with_counts([1] * levels))
    return survey(problem.without_dual(), posed, as_key(key), levels, samples, atols)


def report_levels(
    level_function: LevelFunction,
    dim: int | ByLevel,
    method: Multilevel | None = None,
    *,
    key: Array,
    levels: int | None = None,
    samples: int = 4096,
    atols: Sequence[float] | None = None,
    weak_order: float = 1.0,
    cost: ByLevel | None = None,
    domain: str = "normal",
) -> Report:
    """Make the convergence report for a level function whose two values are numbers.

    `level_function`, `dim`, `weak_order`, `cost` and `domain` are as in `integrate_levels`, and the
    other arguments are as in `report`. The rates are powers of the cost. In this example the coarse
    value fails to rescale its normals, and the report notices:

    >>> import jax, jaxqmc as jq
    >>> def square(x): return x.sum() ** 2 / len(x)
    >>> def level(l, x): return square(x), square(x[::2] + x[1::2]) if l else 0.0
    >>> method = jq.Multilevel(transform=jq.Forward())
    >>> report_levels(level, 1, method, key=jax.random.key(0), levels=2, atols=()).consistent
    False
    """
    method, levels = _method_and_levels(method, levels)
    hierarchy = user_levels(level_function, dim, method, weak_order, cost, domain)
    _require_concrete()
    pair = hierarchy.staged(1).function.func.results  # type: ignore[attr-defined]
    if any(getattr(value, "shape", None) != () for value in pair):
        remedy = (
            "a report covers one quantity; return one number as the fine value, and one as the "
            "coarse"
        )
        raise bad_argument("level_function", level_function, remedy)
    levels = min(levels, hierarchy.count)
    return survey(hierarchy, with_transform(method, hierarchy), as_key(key), levels, samples, atols)


def _method_and_levels(method: Multilevel | None, levels: int | None) -> tuple[Multilevel, int]:
    method = Multilevel(replicates=_REPLICATES) if method is None else method
    if not isinstance(method, Multilevel):
        raise bad_argument("method", method, "a report compares levels; use Multilevel(...)")
    if levels is None:
        levels = len(method.counts or ()) or _LEVELS
    return method, as_count("levels", levels, least=2, most=MAX_LEVELS)


def _require_concrete() -> None:
    if not is_eager():
        raise TypeError("A report reads its own results: make it outside jit, vmap and grad.")

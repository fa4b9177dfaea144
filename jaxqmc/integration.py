"""Gaussian integrals of a user's own functions, on one level or many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxqmc._core.checks import as_count, bad_argument, is_traced
from jaxqmc._core.pytree import static
from jaxqmc._tracing.derivatives import call_guarded, without_derivatives
from jaxqmc._tracing.jump_search import shows_a_jump
from jaxqmc._tracing.regularity import Regularity, regularities, regularity_of
from jaxqmc._tracing.rewriting import FOR_MODELS
from jaxqmc._tracing.users_code import TracedFunction
from jaxqmc.estimators.adaptive import Adaptation
from jaxqmc.estimators.blocks import flat_mesh
from jaxqmc.estimators.combining import on_device
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.fixed import run_fixed
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize
from jaxqmc.estimators.methods import Method, Multilevel, SingleLevel, is_fixed
from jaxqmc.estimators.outcome import Outcome
from jaxqmc.estimators.sampling import as_key
from jaxqmc.estimators.tolerance import Budget, Tolerance, as_budget, require_concrete
from jaxqmc.fitting import Choice, Regression, function_target
from jaxqmc.points.base import MAX_DIMENSION
from jaxqmc.transforms import Forward, Target

_DEFAULT_TOLERANCE = Tolerance(atol=1e-3, rtol=1e-3)

LevelFunction = Callable[[int, Array], tuple[Any, Any]]


def integrate(
    f: Callable[[Array], Any],
    dim: int,
    method: Method | None = None,
    *,
    key: Array,
    atol: float | None = None,
    rtol: float | None = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """E f(X), for X standard normal in `dim` dimensions.

    `f` takes one vector of shape (dim,) and returns any pytree; a tolerance applies to every entry,
    and by default atol = rtol = 1e-3. The other arguments are those of `price`. Unless the method
    names a transform, a pilot run chooses between none and the regression. `f` must be pure. It
    compiles again whenever what it computes has changed, so pass numbers that change often through
    `jax.tree_util.Partial`. Derivatives are pathwise, and NaN in a number that moves a jump of `f`.

    >>> estimate = integrate(lambda x: jnp.exp(x.sum() / 4), 16, key=jax.random.key(0))
    >>> round(float(estimate.value), 2)  # exp(1/2)
    1.65
    """
    if isinstance(method, Multilevel):
        raise bad_argument(
            "method", method, "f has one level; use SingleLevel, or integrate_levels"
        )
    levels = UserLevels(_as_pytree("f", f), dim)
    return on_device(_run(levels, method, key, atol, rtol, budget, mesh).warn().estimate)


def integrate_levels(
    level_function: LevelFunction,
    dim: int,
    method: Method | None = None,
    *,
    key: Array,
    atol: float | None = None,
    rtol: float | None = None,
    weak_order: float = 1.0,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """The limit of E P_l, as the multilevel sum of E P_0 and the corrections E(P_l - P_(l-1)).

    Args:
        level_function: From a level l and normals of shape (dim * refinement^l,) to the pair
            (P_l, P_(l-1)) on one Brownian path; see `coarsen`. On level 0 the second is ignored.
        dim: The number of normals on level 0.
        method: A `Multilevel`.
        weak_order: The power of the time step at which the bias is expected to fall.

    The other arguments are those of `integrate`.

    >>> from jaxqmc import coarsen
    >>> def euler(x): return jnp.prod(1 + 1 / len(x) + 0.2 * x / len(x) ** 0.5)
    >>> def level(l, x): return euler(x), euler(coarsen(x)) if l else 0.0
    >>> method = Multilevel((64, 64, 64), transform=Forward())
    >>> round(float(integrate_levels(level, 1, method, key=jax.random.key(0)).value), 1)  # 1.25^4
    2.4
    """
    method = Multilevel() if method is None else method
    levels = user_levels(level_function, dim, method, weak_order)
    return on_device(_run(levels, method, key, atol, rtol, budget, mesh).warn().estimate)


class UserLevels(Hierarchy):
    """A level function, whose dimension grows by `refinement` a level.

    Without a `weak_order` it is a plain integrand, which takes no level.
    """

    function: Partial
    dim: int = static()
    refinement: int = static(default=1)
    weak_order: float | None = static(default=None)
    has_jumps: Array | None = None

    def _normalize(self) -> None:
        self._set(dim=as_count("dim", self.dim, most=MAX_DIMENSION))

    @property
    def bias_decay(self) -> float | None:
        return None if self.weak_order is None else self.refinement**self.weak_order

    def size(self, level: int) -> LevelSize:
        dim = self.dim * self.refinement**level
        return LevelSize(steps=dim, driving=dim)

    def staged(self, level: int) -> "UserLevels":
        leaves, structure = jax.tree.flatten(self.function)

        def pair(_: Any, leaves: list[Array], z: Array) -> tuple[Any, Any]:
            return self._with(function=jax.tree.unflatten(structure, leaves))._checked_pair(
                level, z
            )

        name = "f" if self.weak_order is None else "level_function"
        z = jax.ShapeDtypeStruct((self.size(level).dim,), jnp.result_type(float))
        traced = TracedFunction(name, self.function.func, (leaves, z), FOR_MODELS, pair)
        return self._with(function=Partial(traced, leaves))

    def pair(self, level: int, z: Array) -> tuple[Any, Any]:
        """That of a level which is `staged`."""
        if self.has_jumps is None:
            return self.function(z)
        return call_guarded(self.function, z, jumps=None, when=self.has_jumps)

    def guarded(self) -> "UserLevels":
        """A comparison need not be a jump, so one that the trace shows is also searched for."""
        point = self.function.func.arguments[-1]  # type: ignore[attr-defined]
        traced = jax.make_jaxpr(self.function)(point)
        seen = zip(traced.consts, regularities(traced.jaxpr), strict=False)
        if not any(is_traced(x) and each == Regularity.JUMPS for x, each in seen):
            return self
        return self._with(has_jumps=shows_a_jump(without_derivatives(self.function, point), point))

    def _checked_pair(self, level: int, z: Array) -> tuple[Any, Any]:
        pair = (self.function(z), None) if self.weak_order is None else self.function(level, z)
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise bad_argument("level_function", self.function.func, "return a pair (fine, coarse)")
        fine, coarse = _as_floats(pair[0]), _as_floats(pair[1 if level else 0])
        shapes = [jax.tree.map(jnp.shape, part) for part in (fine, coarse)]
        if shapes[0] != shapes[1]:
            remedy = f"fine and coarse need the same shapes, but level {level} gives {shapes}"
            raise bad_argument("level_function", self.function.func, remedy)
        return fine, coarse

    def target(self, level: int, key: Array) -> Target:
        return function_target(lambda x: self.correction(level, x), self.size(level).dim, key)

    def regularity_on(self, level: int) -> Regularity:
        z = jax.ShapeDtypeStruct((self.size(level).dim,), jnp.result_type(float))
        return regularity_of(functools.partial(self.staged(level).correction, level), z)


def user_levels(function: LevelFunction, dim: int, method: Any, weak_order: float) -> UserLevels:
    if not isinstance(method, Multilevel):
        raise bad_argument("method", method, "use Multilevel(...), or integrate for one level")
    if not weak_order > 0:
        raise bad_argument("weak_order", weak_order, "use a number above 0")
    return UserLevels(_as_pytree("level_function", function), dim, method.refinement, weak_order)


def with_transform(method: Method) -> Method:
    """A method for a user's function, with the default transform if it names none."""
    for name in ("scheme", "smooth", "steps", "antithetic", "tilt", "policy"):
        if getattr(method, name, None):
            raise bad_argument(name, getattr(method, name), "it belongs to price; leave it out")
    return method._with(transform=method.transform or Choice((Forward(), Regression())))


def _run(
    levels: UserLevels,
    method: Method | None,
    key: Array,
    atol: float | None,
    rtol: float | None,
    budget: Budget | None,
    mesh: Mesh | None,
) -> Outcome:
    fixed = is_fixed(method, atol is not None or rtol is not None)
    method, key, mesh = with_transform(method or SingleLevel()), as_key(key), flat_mesh(mesh)
    if fixed:
        return run_fixed(levels, method, key, mesh)
    require_concrete()
    tolerance = _DEFAULT_TOLERANCE if atol is None and rtol is None else Tolerance(atol, rtol)
    count = 1 if levels.weak_order is None else None
    return Adaptation(levels, method, key, tolerance, as_budget(budget), mesh, count).outcome()


def _as_pytree(name: str, function: Any) -> Partial:
    if not callable(function):
        raise bad_argument(name, function, "use a function")
    return function if isinstance(function, Partial) else Partial(function)


def _as_floats(value: Any) -> Any:
    parts = jax.tree.leaves(value)
    if not parts or any(map(jnp.iscomplexobj, parts)):
        remedy = "return real arrays, or a pytree of them; split complex ones into two parts"
        raise bad_argument("the integrand's value", value, remedy)
    return jax.tree.map(lambda part: jnp.asarray(part, dtype=float), value)

"""Integrals of a user's own functions, on one level or many."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxqmc._core import progress
from jaxqmc._core.checks import as_count, as_option, bad_argument, is_traced
from jaxqmc._core.pytree import static
from jaxqmc._math.numerics import normal_cdf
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
from jaxqmc.estimators.methods import MAX_LEVELS, Method, Multilevel, SingleLevel, is_fixed
from jaxqmc.estimators.outcome import Outcome
from jaxqmc.estimators.sampling import as_key
from jaxqmc.estimators.tolerance import Budget, Tolerance, as_budget, require_concrete
from jaxqmc.fitting import Choice, Regression, function_target
from jaxqmc.points.base import MAX_DIMENSION
from jaxqmc.transforms import Forward, Target

_DEFAULT_TOLERANCE = Tolerance(atol=1e-3, rtol=1e-3, most_of_size=0.01)
_DOMAINS = ("normal", "cube")
_MOST_ROOM = 2**12  # A higher cost is likely to be that of a loop, which takes no memory.

LevelFunction = Callable[[int, Array], tuple[Any, Any]]
ByLevel = Sequence[float] | Callable[[int], float]
"""A number for each level: a list of them, or a function of the level."""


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
    domain: str = "normal",
) -> Estimate:
    """Estimate the mean of f(X), where X is a vector of `dim` standard normals or uniforms.

    `f` must be a pure JAX function. It takes one vector of shape (dim,), and may return any pytree.
    It is compiled again whenever what it computes has changed, so bind numbers that change often
    with `jax.tree_util.Partial`. Derivatives are pathwise, and are NaN for a number that moves a
    jump of `f`.

    A tolerance applies to every entry of the result. By default atol = rtol = 1e-3, and the error
    is also within 1% of the entry's size. That size is the larger of its mean and a typical
    deviation from the mean.

    With `domain="cube"`, X is uniform, and every coordinate lies strictly between 0 and 1. There is
    then no transform unless the method names one. For normals, a pilot run chooses between no
    transform and the regression transform. The other arguments are those of `price`.

    >>> estimate = integrate(lambda x: jnp.exp(x.sum() / 4), 16, key=jax.random.key(0))
    >>> round(float(estimate.value), 2)  # exp(1/2)
    1.65
    >>> round(float(integrate(jnp.prod, 3, key=jax.random.key(0), domain="cube").value), 3)
    0.125
    """
    if isinstance(method, Multilevel):
        raise bad_argument(
            "method", method, "f has one level; use SingleLevel, or integrate_levels"
        )
    size = _Size.of(as_count("dim", dim, most=MAX_DIMENSION))
    levels = UserLevels(_as_pytree("f", f), _Always(size), domain=domain)
    return on_device(_run(levels, method, key, atol, rtol, budget, mesh).warn().estimate)


def integrate_levels(
    level_function: LevelFunction,
    dim: int | ByLevel,
    method: Method | None = None,
    *,
    key: Array,
    atol: float | None = None,
    rtol: float | None = None,
    weak_order: float = 1.0,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
    cost: ByLevel | None = None,
    domain: str = "normal",
) -> Estimate:
    """Estimate the limit of E P_l, where P_l is a quantity computed on ever finer grids.

    The estimate is the multilevel sum of E P_0 and the corrections E(P_l - P_(l-1)). The arguments
    that are not listed here are those of `integrate`.

    Args:
        level_function: A function of a level l and a random vector of that level's dimension. It
            returns the pair (P_l, P_(l-1)), both computed from that vector. On level 0 the second
            value is ignored.
        dim: Each level's dimension, as a list or a function of the level. A list also limits the
            number of levels. One number is the dimension of level 0, which is multiplied by the
            method's `refinement` on each level, as for a Brownian path; see `coarsen`.
        method: A `Multilevel`.
        weak_order: The expected order of the bias, which then falls by a factor of
            refinement^weak_order on each level.
        cost: The work of one sample on each level, in grid points or time steps, as a list or a
            function of the level. It decides how the samples are shared out, and is what a `Budget`
            counts. By default it is the dimension.

    >>> from jaxqmc import coarsen
    >>> def euler(x): return jnp.prod(1 + 1 / len(x) + 0.2 * x / len(x) ** 0.5)
    >>> def level(l, x): return euler(x), euler(coarsen(x)) if l else 0.0
    >>> method = Multilevel((64, 64, 64), transform=Forward())
    >>> round(float(integrate_levels(level, 1, method, key=jax.random.key(0)).value), 1)  # 1.25^4
    2.4

    Here the noise is one number on every level, and a finer level has more cells:

    >>> def area(l, u): return jnp.exp(u[0] * (jnp.arange(2**l) + 0.5) / 2**l).mean()
    >>> def level(l, u): return area(l, u), area(l - 1, u) if l else 0.0
    >>> options = dict(cost=lambda l: 2**l, weak_order=2, domain="cube", key=jax.random.key(0))
    >>> round(float(integrate_levels(level, lambda l: 1, **options).value), 2)  # Ei(1) - 0.5772
    1.32
    """
    method = Multilevel() if method is None else method
    levels = user_levels(level_function, dim, method, weak_order, cost, domain)
    return on_device(_run(levels, method, key, atol, rtol, budget, mesh).warn().estimate)


class _Size(LevelSize):
    """The size of a user's level, whose `steps` are its cost."""

    @staticmethod
    def of(dim: int, cost: float | None = None) -> LevelSize:
        return _Size(steps=dim if cost is None else math.ceil(cost), driving=dim)

    @property
    def room(self) -> int:
        """A solver on a grid holds about as many numbers as it costs, however few its normals."""
        return max(self.dim, min(self.steps, _MOST_ROOM))


@dataclasses.dataclass(frozen=True)
class _Always:
    """One size for any level. Unlike a lambda it compares by value, so that programs are reused."""

    size: LevelSize

    def __call__(self, level: int) -> LevelSize:
        return self.size


class UserLevels(Hierarchy):
    """A level function, with the `sizes` of its levels, of which there are at most `count`.

    Without a `weak_order` it is a plain integrand, which takes no level.
    """

    function: Partial
    sizes: Callable[[int], LevelSize] = static()
    count: int = static(default=1)
    refinement: int = static(default=1)
    weak_order: float | None = static(default=None)
    domain: str = static(default="normal")
    has_jumps: Array | None = None

    def _normalize(self) -> None:
        self._set(domain=as_option("domain", self.domain, _DOMAINS))

    @property
    def bias_decay(self) -> float | None:
        return None if self.weak_order is None else self.refinement**self.weak_order

    def size(self, level: int) -> LevelSize:
        return self.sizes(level)

    def staged(self, level: int) -> "UserLevels":
        leaves, structure = jax.tree.flatten(self.function)

        def pair(_: Any, leaves: list[Array], z: Array) -> tuple[Any, Any]:
            return self._with(function=jax.tree.unflatten(structure, leaves))._checked_pair(
                level, z
            )

        name = "f" if self.weak_order is None else "level_function"
        z = jax.ShapeDtypeStruct((self.size(level).dim,), jnp.result_type(float))
        traced = TracedFunction(name, self.function.func, (leaves, z), FOR_MODELS, pair)
        return self._with(function=Partial(traced, leaves), sizes=_Always(self.size(level)))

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
        z = _uniform(z) if self.domain == "cube" else z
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


def user_levels(
    function: LevelFunction,
    dim: int | ByLevel,
    method: Any,
    weak_order: float,
    cost: ByLevel | None,
    domain: str,
) -> UserLevels:
    """Check the arguments of `integrate_levels`, and return their hierarchy."""
    if not isinstance(method, Multilevel):
        raise bad_argument("method", method, "use Multilevel(...), or integrate for one level")
    if not weak_order > 0:
        raise bad_argument("weak_order", weak_order, "use a number above 0")
    if not (callable(dim) or np.ndim(dim)):
        first = as_count("dim", dim, most=MAX_DIMENSION)
        dim = [first * method.refinement**level for level in range(MAX_LEVELS)]
    least = max(len(method.counts or ()), 2)
    dims, listed = _by_level("dim", dim, least)
    costs, priced = _by_level("cost", dims if cost is None else cost, least)

    def size(level: int) -> LevelSize:
        count, work = as_count(f"dim of level {level}", dims(level)), costs(level)
        if not (isinstance(work, int | float) and 1 <= work < math.inf):
            remedy = "count a sample's grid points or time steps, which are 1 or more"
            raise bad_argument(f"cost of level {level}", work, remedy)
        return _Size.of(count, work)

    order = method.refinement, weak_order
    function = _as_pytree("level_function", function)
    return UserLevels(function, functools.cache(size), min(listed, priced), *order, domain)


def with_transform(method: Method, levels: UserLevels) -> Method:
    """A method for a user's function, with the default transform if it names none."""
    for name in ("scheme", "smooth", "steps", "antithetic", "tilt", "policy"):
        if getattr(method, name, None):
            remedy = "this option is for pricing, and not for an integral; leave it out"
            raise bad_argument(name, getattr(method, name), remedy)
    # The cube's axes mean something to its integrand, and a rotation would make it singular.
    default = Forward() if levels.domain == "cube" else Choice((Forward(), Regression()))
    return method._with(transform=method.transform or default)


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
    method = with_transform(method or SingleLevel(), levels)
    key, mesh, budget = as_key(key), flat_mesh(mesh), as_budget(budget)
    if fixed:
        with progress.shown(budget.progress):
            return run_fixed(levels, method, key, mesh)
    require_concrete()
    tolerance = _DEFAULT_TOLERANCE if atol is None and rtol is None else Tolerance(atol, rtol)
    count = 1 if levels.weak_order is None else None
    budget = dataclasses.replace(budget, levels=min(budget.levels, levels.count))
    with progress.shown(budget.progress):
        return Adaptation(levels, method, key, tolerance, budget, mesh, count).outcome()


def _by_level(name: str, given: Any, least: int) -> tuple[Callable[[int], Any], int]:
    """Return a list or a function as a function of the level, and how many levels it covers."""
    if callable(given):
        return lambda level: np.asarray(given(level)).tolist(), MAX_LEVELS
    if np.ndim(given) != 1 or len(given) < least:
        remedy = (
            f"list a number for each of {least} levels or more, or give a function of the level"
        )
        raise bad_argument(name, given, remedy)
    listed = [np.asarray(each).tolist() for each in given]
    return listed.__getitem__, min(len(listed), MAX_LEVELS)


def _uniform(z: Array) -> Array:
    """Map normals into the open unit cube. A clip would do too, but would count as a kink."""
    limits = jnp.finfo(z.dtype)
    return float(limits.tiny) + (1 - float(limits.epsneg)) * normal_cdf(z)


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

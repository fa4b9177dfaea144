"""A trade's price on a grid of moves in the spot and the vol, all on the same points."""

import functools
import math
import operator
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxqmc._core import progress
from jaxqmc._core.checks import Rule, as_option, bad_argument, enforce
from jaxqmc._core.display import pyplot
from jaxqmc._core.inputs import read_numbers
from jaxqmc._core.programs import is_eager
from jaxqmc._core.pytree import all_rules, static
from jaxqmc._core.warning import warn
from jaxqmc.contracts import Contract
from jaxqmc.estimators.blocks import flat_mesh
from jaxqmc.estimators.combining import on_device
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.hierarchy import Hierarchy, LevelSize, Wrapper
from jaxqmc.estimators.methods import Method, SingleLevel, is_fixed
from jaxqmc.estimators.sampling import as_key
from jaxqmc.estimators.tolerance import Budget, Error, as_budget
from jaxqmc.models import Dynamics, LocalVol, Model
from jaxqmc.models.shocks import check_shocks, shocked
from jaxqmc.pricing.planning import Planner
from jaxqmc.pricing.price import checked_trade
from jaxqmc.pricing.problem import Problem, weak_order
from jaxqmc.pricing.self_checks.verdict import self_checked

_MOST_SCENARIOS = 4096
_MOST_FACTOR, _MOST_SHIFT = 10.0, 1.0
_NEIGHBOURS, _MOST_WEIGHT = 5, 4.0
_VOL_IN_SPOT = 2.0  # A vol's shift changes a fit about as much as this times a log spot's does.


class Scenarios(Estimate):
    """What `scenarios` returns: an `Estimate` of shape (spots, vols), with its two axes.

    Attributes:
        spot: The factors on the spot.
        vol: The shifts of the vol.
    """

    spot: tuple[float, ...] = static(default=(), kw_only=True)
    vol: tuple[float, ...] = static(default=(), kw_only=True)

    def plot(self, axes: Any = None) -> Any:
        """Draw the price against the spot for each vol, with 95% intervals; return the axes.

        They are new matplotlib axes, unless some are given.
        """
        if getattr(self.value, "shape", None) != (len(self.spot), len(self.vol)):
            raise TypeError("A plot shows one price on the whole grid: select(...) one output.")
        axes = axes or pyplot().subplots(layout="constrained")[1]
        order, (low, high) = np.argsort(self.spot), self.interval()
        spots, centre, radius = (np.asarray(x)[order] for x in (self.spot, self.value, high - low))
        for column, shift in enumerate(self.vol):
            label = f"{100 * shift:+.3g}"
            axes.errorbar(spots, centre[:, column], radius[:, column] / 2, marker=".", label=label)
        axes.set(xlabel="spot, over today's", ylabel="price")
        axes.legend(title="vol points")
        return axes


def scenarios(
    model: Model,
    contract: Contract,
    method: Method | None = None,
    *,
    key: Array,
    atol: Error = None,
    rtol: Error = None,
    spot: ArrayLike | Sequence[float] = (1.0,),
    vol: ArrayLike | Sequence[float] = (0.0,),
    sticky: str = "strike",
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> Scenarios:
    """Price a trade for each pair of a move in the spot and a move in the vol.

    The result has the shape (spots, vols). If the contract has many outputs, their axes come first.
    All the scenarios share their points and one compiled program, so differences between them have
    little noise, and the result's `map` gives those their error bars. The contract's terms do not
    move. `method`, `key`, `budget` and `mesh` are as for `price`.

    Args:
        model: The model of today's market.
        contract: The contract.
        atol: The absolute tolerance, which every scenario meets.
        rtol: The relative tolerance, which every scenario meets.
        spot: Factors on the spot, such as 0.9 for a fall of 10%. All the assets move together.
        vol: Parallel shifts of the implied vols, such as 0.01 for one point. In a model without
            implied vols, the field `vol` is shifted.
        sticky: Whether a local vol's smile keeps the vol at each "strike" or at each "moneyness" as
            the spot moves. Other models keep their parameters in either case.

    >>> import jax, jaxqmc as jq
    >>> model, call = jq.BlackScholes(100, 0.04, 0.3), jq.European(100, 1)
    >>> grid = scenarios(model, call, key=jax.random.key(0), spot=[0.9, 1], vol=[0, 0.1])
    >>> grid.value.round(1).tolist()
    [[8.3, 11.9], [13.8, 17.6]]
    >>> round(float(grid.map(lambda value: value[0, 0] - value[1, 0])), 2)
    -5.44
    """
    if not is_eager():
        raise TypeError("Scenarios cannot be traced: under jit or grad, use vmap of price.")
    (model, contract), tolerances = checked_trade(model, contract, atol, rtol)
    factors, shifts = _axes(spot, vol)
    check_shocks(model, factors, shifts)
    follows_spot = as_option("sticky", sticky, ("strike", "moneyness")) == "moneyness"
    adapts_one_level = not is_fixed(method, bool(tolerances)) and isinstance(method, SingleLevel)
    if adapts_one_level and weak_order(model, contract, method.scheme or model.schemes[0]):  # type: ignore[union-attr]
        remedy = "one level cannot measure each scenario's bias; use Multilevel() or None"
        raise bad_argument("method", method, remedy)
    key, budget, mesh = as_key(key), as_budget(budget), flat_mesh(mesh)

    moves = [(1.0, 0.0), *((x, y) for x in factors.tolist() for y in shifts.tolist())]
    with progress.shown(budget.progress):
        markets = _markets(model, moves, follows_spot, contract.expiry)
        wrap = functools.partial(_Grid.of, markets=markets, shape=(len(factors), len(shifts)))
        planner = Planner(model, contract, key, tolerances, budget, mesh, wrap)
        problem, outcome, _ = self_checked(planner, method)
    grid = problem.shaped(outcome.estimate.select(operator.itemgetter("grid")))
    outcome._replace(estimate=grid).warn()
    axes = {"spot": tuple(factors.tolist()), "vol": tuple(shifts.tolist())}
    return on_device(object.__new__(Scenarios)._with(**vars(grid), **axes))


class _Market(NamedTuple):
    """A scenario's model, and its `as_data()`."""

    model: Dynamics
    data: Dynamics


class _Grid(Wrapper):
    """A problem or a stage whose value is a dict: today's "price", and the "grid" of scenarios.

    Attributes:
        inner: Today's, to which the transforms are fitted.
        moved: Today's and then each scenario's: a list of problems, or their stages stacked.
    """

    moved: Any
    shape: tuple[int, int] = static()

    def __post_init__(self) -> None:
        """Skip the checks, which each model has passed already."""

    @staticmethod
    def of(problem: Problem, markets: list[_Market], shape: tuple[int, int]) -> "_Grid":
        def under(model: Dynamics, data: Dynamics) -> Problem:
            total_vol, own = model.total_vol(problem.contract.expiry), problem.strategies
            return problem._with(
                model=model, data=data, total_vol=total_vol, strategies=own and own.unfitted()
            )

        today = problem._with(model=markets[0].model, data=markets[0].data)
        return _Grid(today, [today, *(under(*each) for each in markets[1:])], shape)

    def size(self, level: int) -> LevelSize:
        """Ask for small blocks, since each point takes as long as all the scenarios do."""
        size = self.inner.size(level)
        return size._replace(has_small_blocks=True, outputs=size.outputs * math.prod(self.shape))

    def staged(self, level: int) -> Hierarchy:
        stages = [each.staged(level) for each in self.moved]
        columns = zip(*map(jax.tree.leaves, stages), strict=True)
        stacked = jax.tree.unflatten(jax.tree.structure(stages[0]), map(np.stack, columns))
        return self._with(inner=stages[0], moved=stacked)

    def set_up(self, level: int) -> Hierarchy:
        moved = jax.lax.map(lambda stage: stage.set_up(level), self.moved)
        return self._with(inner=jax.tree.map(operator.itemgetter(0), moved), moved=moved)

    def pair(self, level: int, z: Array) -> tuple[Any, Any]:
        both = jax.lax.map(lambda stage: stage.pair(level, z), self.moved)
        fine, coarse = (
            {"price": x[0], "grid": jnp.reshape(x[1:], self.shape + x.shape[1:])} for x in both
        )
        return fine, coarse

    def is_out_of_reach(self) -> Any:
        return any(each.is_out_of_reach() for each in self.moved)


def _axes(spot: Any, vol: Any) -> tuple[np.ndarray, np.ndarray]:
    factors, shifts = (np.atleast_1d(read_numbers(*x)) for x in [("spot", spot), ("vol", vol)])
    for name, axis in [("spot", factors), ("vol", shifts)]:
        if axis.ndim != 1 or not 1 <= factors.size * shifts.size <= _MOST_SCENARIOS:
            remedy = f"list one or more numbers, for at most {_MOST_SCENARIOS} scenarios in all"
            raise bad_argument(name, axis, remedy)
    as_factors = "give factors above 0 on today's spot, such as 0.9 for a fall of 10%"
    is_factor = (factors > 0) & (factors <= _MOST_FACTOR)
    enforce([Rule("spot", factors, is_factor, as_factors)])
    as_shifts = "give shifts as fractions, such as 0.01 for one point of vol"
    enforce([Rule("vol", shifts, abs(shifts) < _MOST_SHIFT, as_shifts)])
    return factors, shifts


def _markets(
    model: Dynamics, moves: list[tuple[float, float]], follows_spot: bool, maturity: Any
) -> list[_Market]:
    """Return the market after each move, of which the first is none.

    Surfaces are fitted outwards from today's, each starting from the nearest that are done.
    """
    places = np.array([(np.log(factor), _VOL_IN_SPOT * shift) for factor, shift in moves])
    found: dict[int, _Market] = {}

    def market(index: int) -> _Market:
        moved = shocked(model, *moves[index], follows_spot)
        enforce(all_rules(moved))
        if index:
            moved.check_fit(maturity)
        if not (index and isinstance(moved, LocalVol)):
            return _Market(moved, moved.as_data(False))
        done, offsets = list(found.values()), places[list(found)] - places[index]
        if (is_same := ~offsets.any(axis=1)).any():
            return done[int(np.argmax(is_same))]
        near = [(weight, done[n].data) for n, weight in _extrapolation(offsets).items()]
        return _Market(moved, moved.as_data(False, near))

    found[0] = market(0)
    with warnings.catch_warnings(record=True) as doubts:  # Every scenario may have the same one.
        warnings.simplefilter("always")
        for index in np.argsort(np.linalg.norm(places, axis=1), kind="stable").tolist():
            progress.remark(f"scenario {len(found)} of {len(moves) - 1}")
            try:
                found[index] = market(index)
            except ValueError as error:
                where = "At spot={} and vol={}".format(*moves[index])
                raise ValueError(f"{where}, {error}") from None
    if doubts:
        first = doubts[0]
        warn(f"Scenarios gave {len(doubts)} warnings, such as: {first.message}", first.category)
    return [found[index] for index in range(len(moves))]


def _extrapolation(offsets: np.ndarray) -> dict[int, float]:
    """Return weights on the nearest points, by which any linear function extends to the offset 0.

    If no modest weights do that, the very nearest point gets them all.
    """
    nearest = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:_NEIGHBOURS].tolist()
    terms, wanted = np.vstack([np.ones(len(nearest)), offsets[nearest].T]), np.eye(3)[0]
    weights = np.linalg.lstsq(terms, wanted)[0]
    if np.allclose(terms @ weights, wanted) and abs(weights).sum() < _MOST_WEIGHT:
        return dict(zip(nearest, weights.tolist(), strict=True))
    return {nearest[0]: 1.0}

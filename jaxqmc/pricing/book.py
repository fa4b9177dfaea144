"""Many trades at once: whatever their dates, those of one kind share a compiled program."""

import collections
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core import progress
from jaxqmc._core.checks import bad_argument
from jaxqmc._core.programs import is_eager, run_compiled
from jaxqmc._core.warning import warn
from jaxqmc.contracts import Contract
from jaxqmc.contracts.outputs import layout_of
from jaxqmc.estimators.blocks import flat_mesh
from jaxqmc.estimators.combining import labelled
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.fixed import Stages, average_stages
from jaxqmc.estimators.methods import Method, is_fixed
from jaxqmc.estimators.sampling import as_key
from jaxqmc.estimators.tolerance import (
    Budget,
    ConvergenceWarning,
    Error,
    RunningBudget,
    Tolerance,
    as_budget,
    tolerances_by_name,
)
from jaxqmc.models import Dynamics, Model
from jaxqmc.pricing.assembly import FIELDS, assembled
from jaxqmc.pricing.defaults import checked, pose
from jaxqmc.pricing.european_table import as_one_contract, tables_among
from jaxqmc.pricing.greeks import Greeks, as_names
from jaxqmc.pricing.planning import Planner, Wrap, unwrapped
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.reasons import price_reasons
from jaxqmc.pricing.self_checks.verdict import self_checked
from jaxqmc.pricing.sensitivities import price_in, sensitivities

_TRADES_AT_ONCE = 16
_LEAST_BATCH = 6  # With fewer trades, padding a batch costs more than it saves.

Trade = tuple[Model, Contract]


def price_book(
    trades: Iterable[Trade],
    method: Method | None = None,
    *,
    key: Array,
    atol: Error = None,
    rtol: Error = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> list[Estimate]:
    """Price each (model, contract) pair of a list, and return the estimates in the same order.

    Trades of one kind are compiled once for each of a few sizes, whatever their dates and numbers.
    All the trades use the same points, so their errors are correlated. The results hold NumPy
    numbers. This function cannot be traced, so under jit, use `jax.vmap` of `price`.

    The other arguments are those of `price`. With a tolerance, each trade takes as many samples as
    it needs. A budget's `cost` is for each trade, and its `seconds` are for the whole book. With a
    tolerance and no method, Europeans under one `LocalVol`, `SDE`, `CIR` or `MarkovModel` share
    their paths and pool their budgets.

    A method with sample counts gives each trade the result that `price` would. Six or more trades
    that differ only in the strike then share their paths.

    >>> import jax, jaxqmc as jq
    >>> trades = [(jq.BlackScholes(spot, 0.04, 0.3), jq.European(100, 1)) for spot in (90, 100)]
    >>> book = price_book(trades, jq.SingleLevel(16), key=jax.random.key(0))
    >>> [round(float(each.value), 2) for each in book]
    [8.31, 13.75]
    """
    tolerances = tolerances_by_name(atol, rtol, ["price"])
    results = _run(trades, unwrapped, method, key, tolerances, budget, mesh)
    return [problem.shaped(each) for problem, each in results]


def greeks_book(
    trades: Iterable[Trade],
    method: Method | None = None,
    *,
    key: Array,
    only: Sequence[str] = ("delta", "gamma", "vega", "rho", "theta"),
    atol: Error = None,
    rtol: Error = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> list[Greeks]:
    """Return each trade's price and the Greeks named in `only`, batched as in `price_book`.

    The other fields of each `Greeks` are None. Delta, vega and rho of a model without vectors or
    curves are taken in forward mode, which is faster than the adjoint pass that the others need.

    >>> import jax, jaxqmc as jq
    >>> trades = [(jq.BlackScholes(100, 0.04, 0.3), jq.European(100, 1))]
    >>> book = greeks_book(trades, jq.SingleLevel(16), key=jax.random.key(0), only=["delta"])
    >>> round(float(book[0].delta.value), 4), book[0].gamma
    (0.6115, None)
    """
    tolerances = tolerances_by_name(atol, rtol, ("price", *FIELDS))
    names = as_names(only, tolerances)
    wrap = functools.partial(sensitivities, names=names)
    results = _run(trades, wrap, method, key, tolerances, budget, mesh)
    return [Greeks(**x.shaped(assembled(joint, x, names))) for x, joint in results]


def _run(
    trades: Iterable[Trade],
    wrap: Wrap,
    method: Method | None,
    key: Array,
    tolerances: Mapping[str, Tolerance],
    budget: Budget | None,
    mesh: Mesh | None,
) -> list[tuple[Problem, Estimate]]:
    """Price every trade, in order, and warn once if any has not converged."""
    if not is_eager():
        raise TypeError("A book cannot be traced: under jit or grad, use jax.vmap of price.")
    pairs = [_checked_trade(place, trade) for place, trade in enumerate(trades)]
    key, mesh, budget = as_key(key), flat_mesh(mesh), as_budget(budget)

    def alone(place: int, budget: RunningBudget = budget) -> tuple[int, Problem, Estimate]:
        planner = Planner(*pairs[place], key, tolerances, budget, mesh, wrap, in_a_book=True)
        problem, outcome, _ = self_checked(planner, method)
        return place, problem, outcome.estimate

    def together(table: list[int], budget: RunningBudget) -> list[tuple[int, Problem, Estimate]]:
        """Price one trade, or several Europeans on shared paths; redo any NaN on its own."""
        if len(table) == 1:
            return [alone(table[0], budget)]
        contract = as_one_contract([pairs[place][1] for place in table])
        trade = checked(pairs[table[0]][0], contract, takes_many=True)
        pooled = dataclasses.replace(budget, cost=budget.cost * len(table))
        problem, outcome, _ = Planner(*trade, key, tolerances, pooled, mesh).run(None)
        problem = problem._with(outputs=None)
        each = (outcome.estimate.select(operator.itemgetter(n)) for n in range(len(table)))
        return [
            (place, problem, own) if np.isfinite(own.value) else alone(place, budget)
            for place, own in zip(table, each, strict=True)
        ]

    if method is not None and is_fixed(method, bool(tolerances)):
        found = _with_counts(pairs, wrap, method, key, mesh, alone)
    else:
        tables = list(tables_among(pairs)) if method is None and wrap is unwrapped else []
        others = sorted(set(range(len(pairs))).difference(*tables))
        found = _in_turns([[place] for place in others] + tables, together, budget)
    results: list[Any] = [None] * len(pairs)
    with progress.shown(budget.progress, "trades", len(pairs)):
        for place, *result in found:
            progress.advance(results[place] is None, "trades")
            results[place] = tuple(result)
    if missed := [place for place, (_, each) in enumerate(results) if not each.converged]:
        price = price_in(results[missed[0]][1])
        message = f"{len(missed)} trades have not converged, such as trades[{missed[0]}]: {price}"
        warn(message, ConvergenceWarning)
    return results


def _in_turns(
    groups: list[list[int]],
    priced: Callable[[list[int], RunningBudget], list[tuple[int, Problem, Estimate]]],
    budget: RunningBudget,
) -> Iterator[tuple[int, Problem, Estimate]]:
    """Price each group of trades in an equal share of the time left, and yield the results.

    A group may spend its share on compiling, or need more than the others. So those that ran out of
    time get further turns while some is left, and are yielded again if they then get further.
    """
    costs: dict[int, float] = {}
    while groups:
        late, is_first_turn = [], not costs
        for done, group in enumerate(groups):
            if not is_first_turn and budget.seconds_left() <= 0:
                return
            found = priced(group, budget.with_share_of_time(1 / (len(groups) - done)))
            estimate = found[0][2]
            if is_late := estimate._reasons.unconverged == budget.out_of_time:
                late.append(group)
            if not is_late or estimate.cost > costs.get(group[0], -1):
                costs[group[0]] = estimate.cost
                yield from found
        groups = late if is_first_turn or len(late) < len(groups) else []


def _checked_trade(place: int, trade: Any) -> tuple[Dynamics, Contract]:
    if not (isinstance(trade, tuple | list) and len(trade) == 2):
        raise bad_argument(f"trades[{place}]", trade, "use a pair (model, contract)")
    try:
        return checked(trade[0], trade[1], takes_many=True)
    except ValueError as error:
        raise ValueError(f"In trades[{place}], {error}") from None


class _Member(NamedTuple):
    """A posed trade, with its index in the book and the leaves of its stages."""

    place: int
    problem: Problem
    method: Method
    leaves: list[np.ndarray]


def _with_counts(
    pairs: list[tuple[Dynamics, Contract]],
    wrap: Wrap,
    method: Method,
    key: Array,
    mesh: Mesh | None,
    alone: Callable[[int], tuple[int, Problem, Estimate]],
) -> Iterator[tuple[int, Problem, Estimate]]:
    """Yield each trade's index, problem and estimate, batching trades that share a program.

    A trade is priced `alone` where a batch would not do: to check a user's code, or to find why a
    result is NaN.
    """
    kinds = collections.defaultdict(list)
    for place, pair in enumerate(pairs):
        if pair[0].is_users_code or pair[1].users_function is not None or layout_of(pair[1]):
            yield alone(place)
            continue
        problem, posed = pose(*pair, method)
        leaves, structure = jax.tree.flatten(Stages.of(wrap(problem), posed))
        arrays = list(map(np.asarray, leaves))
        kinds[structure, tuple(each.shape for each in arrays)].append(
            _Member(place, problem, posed, arrays)
        )
    for (structure, _), members in kinds.items():
        for some, varies in _batches(members, structure):
            if len(members) < _LEAST_BATCH:
                yield from (alone(each.place) for each in some)
                continue
            results = _run_together(some, varies, structure, key, mesh)
            for (place, problem, _, _), result in zip(some, results, strict=True):
                if all(np.isfinite(part).all() for part in jax.tree.leaves(result.value)):
                    yield place, problem, result._with(_reasons=price_reasons(problem))
                else:
                    yield alone(place)


def _batches(members: list[_Member], structure: Any) -> Iterator[tuple[list[_Member], list[bool]]]:
    """Yield batches of trades of one kind, with a flag for each leaf that may differ in them.

    Trades that differ only in the strike get batches of their own, so that they share their paths.
    """
    paths, _ = jax.tree.flatten_with_path(structure.unflatten(members[0].leaves))
    is_strike = [path[-1] == jax.tree_util.GetAttrKey("strike") for path, _ in paths]
    ladders = collections.defaultdict(list)
    for member in members:
        others = (leaf for leaf, skip in zip(member.leaves, is_strike, strict=True) if not skip)
        ladders[b"".join(leaf.tobytes() for leaf in others)].append(member)
    groups: list[tuple[list[_Member], list[bool]]] = [([], [True] * len(paths))]
    for ladder in ladders.values():
        if any(is_strike) and len(ladder) >= _LEAST_BATCH:
            groups.append((ladder, is_strike))
        else:
            groups[0][0].extend(ladder)
    for group, varies in groups:
        for first in range(0, len(group), _TRADES_AT_ONCE):
            yield group[first : first + _TRADES_AT_ONCE], varies


def _run_together(
    some: list[_Member], varies: list[bool], structure: Any, key: Array, mesh: Mesh | None
) -> list[Estimate]:
    """Price a batch in one program, padded to a fixed size so that it compiles once."""
    padded = (some[index % len(some)].leaves for index in range(_TRADES_AT_ONCE))
    columns = zip(zip(*padded, strict=True), varies, strict=True)
    stages = structure.unflatten(
        np.stack(each) if differs else each[0] for each, differs in columns
    )
    axes = tuple(0 if differs else None for differs in varies)
    batch = run_compiled(_run_batch, stages, some[0].method, key, axes=axes, mesh=mesh)
    parts, like = jax.tree.flatten(batch)
    rows = zip(some, *map(np.asarray, parts), strict=False)
    found = ((member, *jax.tree.unflatten(like, row)) for member, *row in rows)
    return [labelled(own._with_replicates(means), x.problem) for x, own, means in found]


def _run_batch(
    stages: Stages, method: Method, key: Array, axes: tuple[int | None, ...], mesh: Mesh | None
) -> tuple[Estimate, Any]:
    leaves, structure = jax.tree.flatten(stages)

    def one(*numbers: Array) -> tuple[Estimate, Any]:
        return average_stages(jax.tree.unflatten(structure, numbers), method, key, mesh)

    return jax.vmap(one, axes)(*leaves)

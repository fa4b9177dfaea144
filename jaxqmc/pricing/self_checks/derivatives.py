"""Compare a run's derivatives with differences of its own prices, on common points.

The program that gave the Greeks takes the numbers of the model and the contract as data. So it is
run again on a few points with those numbers moved, and nothing is compiled. By the trapezoid rule,
each change in the price should be the mean of the derivatives at its two ends. A jump that the
derivative misses leaves the same gap on both sides, which a jump in the price itself does not.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.pytree import without_static_leaves
from jaxqmc.estimators.level_run import LevelRun
from jaxqmc.models.wrapper import Wrapper
from jaxqmc.pricing.problem import Problem

_MOVE_IN_DEVIATIONS, _LEAST_MOVE, _MOST_MOVE, _MOVE_OF_A_VOL = 0.25, 0.002, 0.08, 0.2
_LEAST_REPLICATES, _LEAST_PATHS, _PILOTS_IN_A_RUN = 4, 1024, 16
_STANDARD_ERRORS, _SHARE_EXCUSED, _ROUNDINGS = 2.5, 0.02, 256
_MOST_GROWTH = 1.6  # Of a gap's share of the bump, when that is halved. A price's own jump has 2.
_TERMS = {"terms", "per_date", "state"}
_GOLDEN = (5**0.5 - 1) / 2


class Mismatch(NamedTuple):
    """The name of what was bumped, the change in the price, and the derivatives' prediction."""

    moved: str
    change: float
    predicted: float


class _Move(NamedTuple):
    """One of the stage's leaves, its bump, and the entries of the results that go with it.

    The derivative in the leaf is those entries times `scale`.
    """

    leaf: np.ndarray
    bump: np.ndarray
    entries: np.ndarray
    scale: Any = 1.0


def find_mismatch(problem: Problem, run: LevelRun) -> Mismatch | None:
    """Return evidence that the derivatives in the results of `run` are wrong, or None.

    A gap counts only if it shows again with half of the bump, on fresh points if there are any.
    """
    replicates = run.method.replicates
    if replicates < _LEAST_REPLICATES:
        return None
    count = max(run.stride, _LEAST_PATHS // replicates, run.samples // _PILOTS_IN_A_RUN)
    count = min(1 << (count.bit_length() - 1), run.reach)
    stage = run.hierarchy.inner  # type: ignore[attr-defined]
    model, contract = jax.tree.map(np.array, (stage.model, stage.contract))
    stage = stage._with(model=model, contract=contract)
    for name, moves in _directions(problem, stage, run):
        if not (gaps := _gaps(run, stage, moves, 1.0, range(count))):
            continue
        fresh = range(count, 3 * count) if 3 * count <= run.reach else range(count)
        for output, again in _gaps(run, stage, moves, 0.5, fresh).items():
            gap = gaps.get(output)
            if gap and 0 < 2 * (again[0] - again[1]) / (gap[0] - gap[1]) < _MOST_GROWTH:
                return Mismatch(name, *gap)
    return None


def _gaps(
    run: LevelRun, stage: Any, moves: list[_Move], size: float, points: range
) -> dict[int, tuple[float, float]]:
    """Return the actual and the predicted change in the price under `size` times the bumps.

    The keys are the outputs for which the two differ significantly, and alike on both sides.
    """
    price = np.ravel(run.layout.places["price"])  # With early exercise, the dual comes second.

    def price_and_derivative(times: float) -> tuple[np.ndarray, np.ndarray]:
        bumped = {id(x.leaf): (x.leaf + times * x.bump).astype(x.leaf.dtype) for x in moves}
        moved = jax.tree.map(lambda leaf: bumped.get(id(leaf), leaf), stage)
        means = run.means_of(run.hierarchy._with(inner=moved), points)
        slopes = np.zeros((len(means), len(price)))
        for _, bump, entries, scale in moves:
            weights = np.ravel(size * bump * scale)
            found = means[:, entries.reshape(len(weights), len(price))[weights != 0]]
            slopes += np.einsum("rek,e->rk", found, weights[weights != 0])
        return means[:, price], slopes

    with np.errstate(all="ignore"):
        prices, slopes = map(
            np.array, zip(*map(price_and_derivative, (-size, 0, size)), strict=True)
        )
        columns = [[0, 1]] if stage.has_dual else np.arange(len(price))[:, None]
        found = (_gap(prices[..., each[0]], slopes[..., each]) for each in columns)
        return {output: gap for output, gap in enumerate(found) if gap}


def _gap(prices: np.ndarray, slopes: np.ndarray) -> tuple[float, float] | None:
    """Judge one output's prices and derivatives, with axes for three bumps and the replicates.

    The derivatives have a further axis, which holds the dual bound's too if there is one.
    """
    # One point on a very steep part would hide the gap in its own noise.
    wildest = np.argmax(abs(slopes[..., 0] - np.median(slopes[..., 0], axis=1)[:, None]).max(0))
    prices, slopes = (np.delete(each, wildest, axis=1) for each in (prices, slopes))
    changes, predicted = np.diff(prices, axis=0), (slopes[1:, :, 0] + slopes[:-1, :, 0]) / 2
    gaps, means = changes - predicted, slopes.mean(axis=1)
    excused = (
        abs(np.diff(means[:, 0], 2)) / 2  # Six times the trapezoid rule's error.
        + abs(means[:, -1] - means[:, 0]).max()
        + _SHARE_EXCUSED * abs(means).max()
        + _ROUNDINGS * jnp.finfo(jnp.result_type(float)).eps * abs(prices.mean())
        + _STANDARD_ERRORS * gaps.std(axis=1, ddof=1) / gaps.shape[1] ** 0.5
    )
    differs = np.all(gaps.mean(axis=1) > excused) or np.all(gaps.mean(axis=1) < -excused)
    return (float(changes.mean()), float(predicted.mean())) if differs else None


def _directions(problem: Problem, stage: Any, run: LevelRun) -> Iterator[tuple[str, list[_Move]]]:
    """Yield the bumps to test: the spot alone, then all other numbers with known derivatives."""
    model, places = stage.model, run.layout.places
    is_known = np.isfinite(run.means()).all(axis=0)
    deviation = float(problem.total_vol) or _MOST_MOVE
    share = float(np.clip(_MOVE_IN_DEVIATIONS * deviation, _LEAST_MOVE, _MOST_MOVE))

    def move(
        leaf: np.ndarray, entries: Any, share: float, otherwise: float = 0.0, origin: Any = 0
    ) -> _Move:
        """Bump each entry by a different share, so that a ratio of two entries moves too."""
        entries = np.asarray(entries)
        first = entries.reshape(leaf.size, -1)[:, 0] if leaf.size else entries.ravel()
        uneven = (1 - 0.6 * ((first - origin) * _GOLDEN % 1)) * share
        sizes = np.where(leaf == 0, otherwise, np.nan_to_num(leaf, posinf=0.0, neginf=0.0))
        return _Move(leaf, sizes * (is_known[first] * uneven).reshape(leaf.shape), entries)

    delta = places["model"].spot if "model" in places else places.get("delta")
    if delta is not None and "prices" not in places:  # Else it is a difference already.
        spots = [each.spot for each in model.nested() if not isinstance(each, Wrapper)]
        rows = _flat(delta).reshape(np.size(model.spot), -1)
        pairs = zip(spots, np.split(rows, np.cumsum([x.size for x in spots])[:-1]), strict=True)
        yield "the spot", [move(*each, share, 1.0, origin=rows[0, 0]) for each in pairs]

    moves = {}
    if "model" in places and model.is_users_code:
        for name, leaf, entries in _leaves(model, places["model"]):
            if not name & {"spot", "rate", "dividend", "correlation"}:
                moves[id(leaf)] = move(leaf, entries, share)
    if "vega" in places and model.vol_field:
        vols = jax.tree.leaves(without_static_leaves(getattr(model, model.vol_field)))
        units = _flat(model.vega(jax.tree.map(np.ones_like, model)))
        vegas = _flat(places["vega"]).reshape(len(units), -1)
        ends = np.cumsum([leaf.size for leaf in vols])[:-1]
        vol = deviation / max(float(problem.contract.expiry), 1e-9) ** 0.5
        for leaf, entries, unit in zip(
            vols, np.split(vegas, ends), np.split(units, ends), strict=True
        ):
            scale = np.divide(1, unit, out=np.zeros_like(unit), where=unit != 0).reshape(leaf.shape)
            is_a_shift = not leaf.any() and model.is_users_code
            found = move(leaf, entries, _MOVE_OF_A_VOL, otherwise=vol * is_a_shift)
            moves[id(leaf)] = found._replace(scale=scale)
    if "contract" in places:
        for name, leaf, entries in _leaves(stage.contract, places["contract"]):
            if name & _TERMS:
                moves[id(leaf)] = move(leaf, entries, share)
    if any(each.bump.any() for each in moves.values()):
        yield "the vol and the other numbers", list(moves.values())


def _leaves(tree: Any, places: Any) -> Iterator[tuple[set[str], np.ndarray, Any]]:
    """Yield the field names that lead to each leaf, the leaf, and its indices in the results."""
    leaves = jax.tree.leaves_with_path(without_static_leaves(tree))
    for (path, leaf), entries in zip(leaves, jax.tree.leaves(places), strict=True):
        yield {getattr(key, "name", "") for key in path}, leaf, entries


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(each) for each in jax.tree.leaves(tree)])

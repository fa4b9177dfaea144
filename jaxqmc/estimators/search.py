"""Compare transforms by pilot runs on one level. They are data, so nothing more is compiled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqmc.estimators import bases
from jaxqmc.estimators.level_run import LevelRun
from jaxqmc.estimators.methods import Method
from jaxqmc.transforms import Compose
from jaxqmc.transforms.householder import LowRankUpdate

_LEAST_PILOTS_IN_A_RUN, _PILOTS_IN_A_RUN = 16, 48  # So that the losers cost a small part of it.
_MOST_PILOT = 4096
_PROBES_IN_A_RUN = 8
_FORWARD_PILOTS_IN_A_RUN, _CLEARLY_BETTER = 3, 4
_PROBED_POINTS, _PROBED_DIRECTIONS = 64, 95
_STEP = 0.2  # Long enough to cross a jump now and then.
_CLOSE = 2.0  # Pilots whose variances are within this ratio may well be in the wrong order.


class Race(NamedTuple):
    """The result of comparing transforms on one level.

    It holds the winner's run, the winner's name (None if the first choice stays), each variance
    over the first choice's, and the cost of the losing pilots.
    """

    run: LevelRun
    winner: str | None
    ratios: dict[str, float]
    cost: float

    def __str__(self) -> str:
        ranked = sorted(self.ratios.items(), key=lambda pair: pair[1])
        variances = ", ".join(f"{name} {ratio:.2g}" for name, ratio in ranked)
        winner = self.winner or next(iter(self.ratios))
        return f"{winner}; the pilots' relative variances were {variances}"


def first_choice(method: Method) -> str:
    """Return the name of the transform that a run begins with."""
    return type(getattr(method.transform, "otherwise", method.transform)).__name__.lower()


def is_time_to_race(run: LevelRun, needed: float) -> bool:
    """Tell whether a run has drawn enough for a pilot, and `needed` samples would repay a race."""
    if _reflections_of(run) is None:
        return False
    probes = max(run.block, _PROBED_POINTS) * -(-_probed(run) // run.method.replicates)
    is_repaid = needed >= max(_LEAST_PILOTS_IN_A_RUN * run.samples, _PROBES_IN_A_RUN * probes)
    return is_repaid and run.samples >= min(needed / _PILOTS_IN_A_RUN, _MOST_PILOT)


def repays_the_forward_order(run: LevelRun, needed: float) -> bool:
    """Tell whether a run that needs `needed` samples would repay one pilot of the forward order."""
    return _reflections_of(run) is not None and needed >= _FORWARD_PILOTS_IN_A_RUN * run.samples


def try_the_forward_order(run: LevelRun, excess: Callable[[LevelRun], float]) -> Race:
    """Race the run against the forward order, which is all but exact on a sum over the steps."""
    rival = _doubled_to(_with_columns(run, np.eye(1)), run.samples)
    ratio = excess(rival) / own if (own := excess(run)) else 1.0
    ratios = {first_choice(run.method): 1.0, "forward": ratio}
    cost = run.cost_of(run.samples)
    wins = ratios["forward"] < 1 / _CLEARLY_BETTER
    return Race(rival if wins else run, "forward" if wins else None, ratios, cost)


def race(run: LevelRun, lengths: np.ndarray, excess: Callable[[LevelRun], float]) -> Race:
    """Run a pilot for each candidate transform, and keep the one with the least variance.

    `excess` gives a run's variance in units of what is allowed.
    """
    like, incumbent = _reflections_of(run), first_choice(run.method)
    runs = {incumbent: run}
    assert like is not None
    for name, directions in _candidates(run, like, lengths).items():
        runs[name] = _doubled_to(_with_columns(run, directions), run.samples)
    scores = {name: np.nan_to_num(excess(each), nan=np.inf) for name, each in runs.items()}
    ratios = {name: score / scores[incumbent] for name, score in scores.items()}
    leaders = sorted(scores, key=scores.__getitem__)[:2]
    # Which is better can change with the count, so close leaders go on while that is cheap.
    while scores[leaders[1]] < _CLOSE * scores[leaders[0]]:
        if scores[leaders[0]] ** (1 / run.rate) < _PILOTS_IN_A_RUN / 2:
            break
        if runs[leaders[0]].samples > _MOST_PILOT:
            break
        for name in leaders:
            scores[name] = excess(_doubled_to(runs[name], 2 * runs[name].samples))
        leaders.sort(key=scores.__getitem__)
    best = runs.pop(winner := leaders[0])
    cost = sum(each.cost_of(each.samples) for each in runs.values())
    return Race(best, None if winner == incumbent else winner, ratios, cost)


def _candidates(run: LevelRun, like: LowRankUpdate, lengths: np.ndarray) -> dict[str, np.ndarray]:
    """Return each candidate transform's first columns by name, as rows without the padding."""
    factors, lengths = run.size.driving // len(lengths), lengths[lengths > 0]
    count = max(len(like.left), _PROBED_DIRECTIONS // factors)
    steps, bridge = (each(lengths, count) for each in (bases.step_basis, bases.bridge_basis))
    if not run.can_probe:
        mixing = np.eye(factors)
        return {"forward": np.kron(steps, mixing), "bridge": np.kron(bridge, mixing)}
    own = bases.leading_columns(like)[:, : len(lengths) * factors]
    slopes = _slopes(run, np.vstack([own, np.kron(bridge, np.eye(factors))]))
    mixing = bases.principal_directions(slopes.reshape(-1, factors))
    return {
        "forward": bases.by_energy(np.kron(steps, mixing), slopes),
        "bridge": bases.by_energy(np.kron(bridge, mixing), slopes),
        "active subspace": bases.principal_directions(slopes),
    }


def _slopes(run: LevelRun, directions: np.ndarray) -> np.ndarray:
    """Return finite-difference gradients, as rows, within the span of the first `directions`."""
    basis = np.linalg.qr(directions[: _probed(run)].T)[0].T
    steps = np.pad(_STEP * basis, [(0, 0), (0, run.size.dim - basis.shape[1])])
    changes = np.nan_to_num(run.changes(steps, _PROBED_POINTS), posinf=0.0, neginf=0.0)
    changes /= np.linalg.norm(changes, axis=(0, 1)) + np.finfo(changes.dtype).tiny
    return changes.reshape(len(basis), -1).T @ basis


def _probed(run: LevelRun) -> int:
    """Return the number of directions in which finite differences are taken."""
    return min(run.size.driving, _PROBED_DIRECTIONS) if run.can_probe else 0


def _reflections_of(run: LevelRun) -> LowRankUpdate | None:
    """Return the reflections that end the run's transform, which a race replaces, or None."""
    last = run.transform.parts[-1] if isinstance(run.transform, Compose) else None
    return last if isinstance(last, LowRankUpdate) else None


def _with_columns(run: LevelRun, directions: np.ndarray) -> LevelRun:
    """Return a new run whose reflections have `directions` as their first columns."""
    base, like = run.transform.parts  # type: ignore[attr-defined]
    return run.under(Compose((base, bases.reflections_like(like, directions))))


def _doubled_to(run: LevelRun, samples: int) -> LevelRun:
    while run.samples < samples:
        run.extend_to(max(2 * run.samples, run.stride, samples // 4))
    return run

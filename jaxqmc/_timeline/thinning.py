"""A coarse grid that skips most of a script's watched dates, and keeps all the other dates."""

from typing import Any, NamedTuple

import jax
import numpy as np

WATCHED = 1
"""The index of the watched schedule. The script's own comes before it, and any model's after."""


class Thinning(NamedTuple):
    """How a coarse grid lies in the grid of all the dates.

    Attributes:
        kept: For each coarse node, its index in the fine grid.
        counts: For each coarse step, how many watched dates fall in it.
    """

    kept: Any
    counts: Any


class Keeping(NamedTuple):
    """What a coarse grid keeps, besides today and the dates that are more than watched.

    Attributes:
        stride: If set, every so many of the fine grid's nodes.
        openings: Whether to keep the first watched date after each of the script's.
    """

    stride: int | None
    openings: bool


def is_opening(dated: Any, watched: Any, xp: Any) -> Any:
    """Mark the steps before which their period has watched nothing, given flags on the nodes."""
    seen = xp.cumsum(watched)
    before = (np.maximum.accumulate if xp is np else jax.lax.cummax)(xp.where(dated, seen, 0))
    return (seen == before)[:-1]


def is_kept(placements: tuple[Any, ...], keeping: Keeping, xp: Any) -> Any:
    """Mark the nodes of the fine grid that the coarse one has too."""
    own, watched, *others = (each.watched for each in placements)
    node = np.arange(len(own))
    kept = (node % (keeping.stride or len(node)) == 0) & (node <= xp.where(own, node, 0).max())
    if keeping.openings:
        kept |= watched & xp.append(False, is_opening(own, watched, xp))
    return xp.stack([kept, own, *others]).any(axis=0)


def thinned(grid: Any, *, keeping: Keeping, size: int, xp: Any) -> Any:
    """Return the `Grid` of the nodes that are kept, padded to `size` steps."""
    node = np.arange(grid.steps + 1)
    marked = xp.where(is_kept(grid.placements, keeping, xp), node, grid.steps)
    kept = xp.sort(xp.append(marked, np.full(size, grid.steps)))[: size + 1].astype(np.int32)

    def counts(placement: Any) -> Any:
        return xp.diff(xp.cumsum(placement.watched)[kept], prepend=0)

    def moved(placement: Any) -> Any:
        nodes = xp.where(placement.equal > 0, xp.searchsorted(kept, placement.nodes), size)
        return placement._replace(nodes=nodes.astype(np.int32), watched=counts(placement) > 0)

    return grid._with(
        places=grid.places[:, kept],
        placements=tuple(map(moved, grid.placements)),
        thinning=Thinning(kept, 1.0 * counts(grid.placements[WATCHED])[1:]),
    )

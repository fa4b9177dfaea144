"""A payoff as a function to analyse: of a path's log prices, or of the prices that it looks at."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._timeline.grid import Grid, Placement
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import Schedule, Slot
from jaxqmc._tracing.forms import PRICE, UNKNOWN
from jaxqmc._tracing.regularity import Regularity, taken_as
from jaxqmc._tracing.switches import Subject

PathFunction = Callable[[Path], Array]


def of_log_prices(payoff: PathFunction, path: Path) -> tuple[Subject, list[Array]]:
    """Return `payoff` as a function of the log prices of a path and of its `detail`.

    Also return those log prices, which are the function's arguments.
    """
    paths = [path] if path.detail is None else [path, path.detail]
    quote = functools.partial(taken_as, Regularity.SMOOTH, path.price_at)

    def function(*log_prices: Array) -> Array:
        own, *detail = (
            x.replace(log_prices=y, quote=quote, log_prices_are_read=True)
            for x, y in zip(paths, log_prices, strict=True)
        )
        return payoff(own.replace(detail=detail[0]) if detail else own)

    return Subject(function, [UNKNOWN] * len(paths)), [each.log_prices for each in paths]


def observed_log_prices(payoff: PathFunction, path: Path) -> Array:
    """Return the log prices at which `payoff` asks for prices, in its order: (count, assets)."""
    asked = []

    def quote(level: Array) -> Array:
        asked.append(level.reshape(-1, path.log_prices.shape[1]))
        return level

    payoff(path.replace(quote=quote))
    return jnp.concatenate(asked)


def of_prices(payoff: PathFunction, path: Path, in_proportion: bool = False) -> Subject:
    """Return `payoff` as a function of the prices at its `observed_log_prices`."""

    def function(prices: Array) -> Array:
        def quote(level: Array) -> Array:
            nonlocal prices
            own, prices = jnp.split(prices, [level.size // prices.shape[1]])
            return own.reshape(level.shape)

        return payoff(path.replace(quote=quote))

    return Subject(function, [PRICE], in_proportion)


def blank_path(schedules: Sequence[Schedule], assets: int) -> Path:
    """Return a lognormal path of the right shapes for these slots, whose numbers mean nothing."""
    sizes = [each.size if isinstance(each, Slot) else 1 for each in schedules]
    nodes = max([1, *sizes]) + 1
    placements = (
        Placement(np.zeros(n, np.int32), np.zeros(n), np.zeros(nodes, bool)) for n in sizes
    )
    timeline = Timeline(Grid(np.zeros((4, nodes)), tuple(placements)), jnp.zeros(nodes))
    parts: Any = map(jnp.zeros, [(nodes, assets), nodes, assets, (nodes - 1, 1)])
    return Path(timeline, *parts)

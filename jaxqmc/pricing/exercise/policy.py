"""The rule for exercising: what a user chooses of it, and what the fit leaves."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_count, bad_argument
from jaxqmc._core.pytree import Module, static
from jaxqmc.pricing.exercise.network import Network

MOST_EFFORT = 4

Features = Callable[[Array, Array, Any], Any]


class Sizes(NamedTuple):
    """The sizes of a fit: hinges, training paths, branches of each step, and target error.

    The error `enough` is relative to the size of the payments.
    """

    units: int
    paths: int
    branches: int
    enough: float


class Estimator(NamedTuple):
    """One node's estimate of the continuation value; or those of all nodes, stacked.

    Attributes:
        width: The fit's error. Within this distance of the reward, the estimate cannot tell whether
            to exercise.
    """

    network: Network
    width: Array


class Strategy(Module):
    """A policy as fitted on one grid.

    Attributes:
        times: The nodes, as shares of the maturity.
        rows: The estimator of each node.
        spots: The prices that the assets' performances are ranked by.
        centre: What is subtracted from the features before they enter a network.
        gain: What the centred features are then multiplied by.
        size: What the networks' results are multiplied by.
    """

    times: Array
    rows: Any
    spots: Array
    centre: Any
    gain: Any
    size: Any
    features: Features | None = static()

    def on(self, times: Array) -> "Strategy":
        """Return the strategy for another grid, each node taking the nearest one's estimator."""
        nearest = jnp.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        nearest = jnp.minimum(nearest, jnp.maximum(jnp.sum(self.times < self.times[-1]) - 1, 0))
        (inner, outer), width = self.rows
        rows = Estimator(Network(inner[nearest], outer[nearest]), width[nearest])
        return self._with(times=times, rows=rows)


class Policy(Module):
    """The rule for exercising an `American` or a `Cancellable`. Pass it to a method as `policy=`.

    Working back from the last date, the continuation value is fitted to features of the state, on
    separate paths. The trade is exercised where that is better than continuing. A method from
    `plan` holds the fitted policy, which does not change when the market's or the trade's numbers
    do. A method without a fitted policy fits one on each call.

    Attributes:
        features: A function `features(prices, hidden, state)` that returns a list or a vector of
            numbers, with the most important first. `prices` has the shape (assets,), `hidden` holds
            the rest of the model's state, such as Heston's variance, and `state` is the script's.
            The default uses all of those, with the underlying and the highest or lowest prices.
        effort: The size of the fit, from 0 to 4. Each step up takes about five times as long, and
            narrows the gap between the bounds. A run with a tolerance raises it for as long as the
            gap is too wide and still narrowing.

    >>> import jaxqmc as jq
    >>> def spread(prices, hidden, state):
    ...     return [prices[0] - prices[1], prices[1]]
    >>> jq.SingleLevel(policy=Policy(spread, effort=1)).policy.effort
    1
    """

    features: Features | None = static(default=None)
    effort: int = static(default=0)
    _strategies: tuple[Strategy, ...] = dataclasses.field(default=(), init=False, repr=False)

    def _normalize(self) -> None:
        if not (self.features is None or callable(self.features)):
            remedy = "use a function of (prices, hidden, state)"
            raise bad_argument("features", self.features, remedy)
        self._set(effort=as_count("effort", self.effort, least=0, most=MOST_EFFORT))

    def branches(self, normals: int) -> int:
        """Return how many inner samples to take of a step that has `normals` normals."""
        return (16 if normals == 1 else 64) * 4**self.effort

    def sizes(self, normals: int, inputs: int) -> Sizes:
        """Return the sizes of a fit, for `normals` normals a step and `inputs` features."""
        units = (8 if inputs == 1 else 16) + 4 * self.effort
        paths = (256 if inputs == 1 else 1024 if inputs <= 3 else 4096) * 2**self.effort
        branches = min(self.branches(normals), 64 * 2**self.effort)
        return Sizes(units, paths, branches, enough=5e-5 / 4**self.effort)


def other_trade(difference: str) -> ValueError:
    """Return the error for a policy that was fitted to a different trade."""
    remedy = f"it was fitted to a trade with {difference}; plan this trade, or use policy=None"
    return bad_argument("policy", "Policy(...)", remedy)

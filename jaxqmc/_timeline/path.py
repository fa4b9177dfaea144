"""One simulated path: what a model gives, and a contract takes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import exact_divide, exp, rows_at
from jaxqmc._timeline.grid import Grid, Placement
from jaxqmc._timeline.schedule import Schedule, Slot, date_count

WORTHLESS = -60.0
"""The log of price / spot that stands for a price of 0."""


@dataclasses.dataclass(frozen=True)
class Timeline:
    """A grid with its times, of shape (steps + 1,). The first is 0, but has a derivative.

    On a grid that has been thinned, a missing date is interpolated between its neighbours if
    `interpolates`, and otherwise takes the next node's price, as in Irrgeher and Leobacher.
    `events` holds the normals that place a model's jumps, which are the same on every grid.
    If it `favours_jumps`, rare jumps are importance sampled, and so need a weight.
    `prepared` is what the model has worked out for these times, for all its paths to share.
    A stepped model takes any `substeps` inside each step, and gives the law of the bridges between
    the nodes only if it `is_bridged`. A script draws the extremes of those bridges from
    `bridge_normals`, of shape (steps, factors). A model that is wrapped in another discounts by
    the outer one's `rate`.
    """

    grid: Grid
    times: Array
    interpolates: bool = True
    events: Any = None
    prepared: Any = None
    favours_jumps: bool = False
    substeps: Any = None
    is_bridged: bool = True
    bridge_normals: Any = None
    rate: Any = None

    @property
    def durations(self) -> Array:
        return jnp.diff(self.times)

    @property
    def is_real(self) -> Array:
        """Whether each step is more than padding."""
        return self.grid.shares > 0

    def never_reversed(self) -> "Timeline":
        """Drop the bounds on the substeps' loops, for paths that need no reverse mode."""
        substeps = self.substeps and self.substeps._with(bounds=None)
        return dataclasses.replace(self, substeps=substeps)

    def placement(self, schedule: Schedule) -> Placement:
        assert isinstance(schedule, Slot), "only a contract's `as_data()` is simulated"
        placement = self.grid.placements[schedule.index]
        assert placement is not None
        return placement if self.interpolates else placement._replace(lag=None)

    def nodes_for(self, schedule: Schedule) -> Array | None:
        """Return the node of each of the schedule's slots, of which the last is the maturity.

        Return None where all nodes should be used: if the schedule is continuous, is interpolated,
        or has no fewer slots than the grid has nodes.
        """
        if schedule == "continuous":
            return None
        nodes, _, _, lag = self.placement(schedule)
        return nodes if lag is None and len(nodes) <= self.grid.steps else None

    def spread(self, schedule: Schedule, weights: Array) -> Array:
        """Convert weights on the schedule's slots to weights on all the nodes."""
        nodes, _, _, lag = self.placement(schedule)
        if lag is not None:
            nodes = jnp.concatenate([nodes, jnp.maximum(nodes - 1, 0)])
            weights = jnp.concatenate([weights * (1 - lag), weights * lag])
        return jnp.zeros_like(self.times).at[nodes].add(weights, mode="promise_in_bounds")


@dataclasses.dataclass(frozen=True)
class Path:
    """Prices on a timeline, and what is known of them between its nodes.

    Attributes:
        timeline: The nodes.
        log_prices: log(price / spot), shape (steps + 1, assets). A model whose prices may be
            negative gives no `spot`, and this then holds the prices themselves.
        log_discounts: The logarithm of each node's discount factor.
        spot: Shape (assets,).
        exposures: For one asset, each step's move for a unit of each normal: (steps, factors).
        joint_exposures: The same for several assets: (steps, assets, factors).
        drifts: For one asset under a stepped scheme, each step's expected move: (steps,).
        detail: On a coarse level, this path interpolated to the fine level's nodes.
        hidden: The rest of the model's Markov state, such as a variance: (steps + 1, count).
        state: The model's state as `paths` shows it: a pytree with a row for each node, or None.
        by_rate: Under a stochastic rate, what `log_discounts` would be by the model's `rate`.
        log_bond_ratios: Under a stochastic rate, maps nodes and the lags of payments after them to
            the logarithm of the bond prices on this path over those by `rate`; None if unknown.
        may_vanish: Whether a price can become 0, which its logarithm shows as `WORTHLESS`.
        quote: If set, it replaces `price_at`, so that an analysis learns which prices a payoff
            uses.
        log_prices_are_read: Whether the analysis follows the log prices, and not the quoted prices.
    """

    timeline: Timeline
    log_prices: Array
    log_discounts: Array
    spot: Array | None = None
    exposures: Array | None = None
    drifts: Array | None = None
    detail: "Path | None" = None
    hidden: Array | None = None
    state: Any = None
    by_rate: Array | None = None
    may_vanish: bool = False
    quote: Callable[[Array], Array] | None = None
    log_prices_are_read: bool = False
    joint_exposures: Array | None = None
    log_bond_ratios: Callable[[Array, Array], Array] | None = None

    @property
    def prices(self) -> Array:
        return self.price_at(self.log_prices)

    @property
    def states(self) -> Array:
        """The prices, and beside them whatever is `hidden`."""
        return self.prices if self.hidden is None else jnp.hstack([self.prices, self.hidden])

    @property
    def discount(self) -> Array:
        """The discount factor from the maturity."""
        return jnp.exp(self.log_discounts[-1])

    @property
    def curve_discounts(self) -> Array:
        """Each node's discount factor by `rate`, which is the same on every path."""
        return jnp.exp(self.log_discounts if self.by_rate is None else self.by_rate)

    @property
    def deflators(self) -> Array | None:
        """Under a stochastic rate, each node's discount factor over that by `rate`."""
        return None if self.by_rate is None else jnp.exp(self.log_discounts - self.by_rate)

    def discounted_like(self, other: "Path") -> "Path":
        """Return the path with the discount factors of another, on the same timeline."""
        names = "log_discounts", "by_rate", "log_bond_ratios"
        return self.replace(**{name: getattr(other, name) for name in names})

    @property
    def variances(self) -> Array:
        """The variance of the Brownian motion that bridges each step, shape (steps,)."""
        assert self.exposures is not None, "only a diffusion of one asset is bridged"
        return jnp.sum(self.exposures**2, axis=1)

    @property
    def bridge_loadings(self) -> Array:
        """The exposures of any number of assets, of shape (steps, assets, factors)."""
        if self.joint_exposures is not None:
            return self.joint_exposures
        assert self.exposures is not None, "only a diffusion is bridged"
        return self.exposures[:, None]

    def with_loadings(self, loadings: Array | None) -> "Path":
        """Return the path with these `bridge_loadings`."""
        if loadings is not None and loadings.shape[1] == 1:
            return self.replace(exposures=loadings[:, 0], joint_exposures=None)
        return self.replace(exposures=None, joint_exposures=loadings)

    @property
    def has_loadings(self) -> bool:
        return self.exposures is not None or self.joint_exposures is not None

    @property
    def is_gaussian(self) -> bool:
        """Whether one price, not its logarithm, is a Brownian bridge between the nodes."""
        return self.spot is None and self.exposures is not None

    @property
    def is_read(self) -> bool:
        """Whether the payoff's trace is being analysed, which derivative guards would obscure."""
        return self.quote is not None

    @property
    def is_only_quoted(self) -> bool:
        """Whether a payoff must use `price_at`, since the analysis does not follow log prices."""
        return self.is_read and not self.log_prices_are_read

    @property
    def finest(self) -> "Path":
        return self.detail or self

    def price_at(self, level: Array) -> Array:
        """Return the prices that `level`, one or more entries of `log_prices`, stands for."""
        if self.quote is not None:
            return self.quote(jnp.asarray(level))
        if self.spot is None:
            return level
        prices = self.spot * exp(jnp.asarray(level))
        return jnp.where(level < 0.9 * WORTHLESS, 0.0, prices) if self.may_vanish else prices

    def log_price_of(self, price: Any) -> Array:
        """Convert a price to an entry of `log_prices`, on a path of one asset."""
        if self.spot is None:
            return jnp.asarray(price)
        level = jnp.log(jnp.maximum(exact_divide(price, self.spot[0]), 1e-30))
        return jnp.where(price == 0, 0.9 * WORTHLESS, level) if self.may_vanish else level

    def on_dates(self, schedule: Schedule) -> Array:
        """Return the prices on the schedule's dates, shape (dates, assets)."""
        nodes, _, _, lag = self.timeline.placement(schedule)
        nodes = nodes[: date_count(schedule)]
        prices = self.price_at(rows_at(self.log_prices, nodes))
        if lag is None:
            return prices
        earlier = self.price_at(rows_at(self.log_prices, jnp.maximum(nodes - 1, 0)))
        return prices + lag[: len(nodes), None] * (earlier - prices)

    def replace(self, **changes: Any) -> "Path":
        return dataclasses.replace(self, **changes)

"""What every model offers the pricer: standard normals in, a path out."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, bad_argument
from jaxqmc._core.pytree import without_static_leaves
from jaxqmc._math.numerics import safe_divide, safe_sqrt
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import listed_dates
from jaxqmc._tracing.derivatives import propagating_nans, with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.base import Model
from jaxqmc.models.brownian import probed, probed_loadings
from jaxqmc.models.chain import Chain, Step
from jaxqmc.models.curve import Curve, TermStructure, given_of, integral_to, shape_at_a_time
from jaxqmc.models.dividends import Dividends, log_share_paid, pays_cash
from jaxqmc.models.likelihood import likelihood_path
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.models.moves_analysis import MovesAnalysis, read_moves, typical_deviation
from jaxqmc.models.noise import BranchNoise, DrawnNoise, Noise, QuietNoise
from jaxqmc.models.proportional import proportional_chain
from jaxqmc.models.time_breaks import Profile
from jaxqmc.models.transition import Transition, moved

D = TypeVar("D", bound="Dynamics")


class Dynamics(Model):
    """The interface that the pricer uses for every model. Its defaults derive from `log_moves`."""

    takes_substeps: ClassVar[Any] = False
    """Whether the model's step can be repeated inside each step of a grid."""
    is_composite: ClassVar[Any] = False
    """Whether it changes the law of other models. Its forwards are then known only path by path."""
    is_fitted_to_quotes: ClassVar[Any] = False
    """Whether it gives quoted prices back, which it would not do under a stochastic rate."""
    knows_bond_prices: ClassVar[Any] = False
    """Whether, under its stochastic rate, it can discount a payment that follows a node."""

    def offers(self, capability: type) -> bool:
        """Tell whether the model has one of the capabilities in `capabilities.py`."""
        return isinstance(self, capability)

    def nested(self) -> list[Any]:
        """Return this model, and then all that it is built on."""
        return [self]

    def check_shapes(self) -> None:
        """Refuse a batch of models. Building one is allowed, so that it can be given to `vmap`."""
        check_one_model(self)

    def traced(self) -> Self:
        """Return a copy with a `TracedFunction` in place of each function of the user's."""
        return self

    @property
    def is_users_code(self) -> bool:
        """Whether a user has written any part of the model's steps."""
        return False

    @property
    def has_stochastic_rate(self) -> bool:
        """Whether paths are discounted by something other than `rate`."""
        return False

    @property
    def has_coupled_state(self) -> bool:
        """Whether the prices' own noise may also move a hidden state, or the discount factor."""
        return False

    def prices_today(self) -> Any:
        """Return today's price, or a vector for several assets; in NumPy unless it is traced."""
        return self.spot

    def time_profile(self) -> Profile | None:
        """Return a user's coefficients as a function of time, if they may change sharply in it."""
        return None

    def drawn_moves(self, noise: Noise) -> tuple[Array, Array]:
        """Return the part of each step's mean and variance that is drawn from `noise`."""
        return self.log_moves(noise)

    @property
    def assets(self) -> int:
        return 1

    @property
    def factors(self) -> int:
        """The number of normals that one step takes. The last `assets` are the prices' own."""
        return self._analysis.columns + 1

    @property
    def event_normals(self) -> int:
        """The number of further normals that a path takes to draw its jumps."""
        return self._analysis.event_normals

    @property
    def tabulates_steps(self) -> bool:
        """Whether the model makes a table for each step length, and so needs `Grid.lengths`."""
        return self._analysis.tabulates

    @property
    def payouts(self) -> Any:
        return getattr(self, "dividend", 0.0)

    @property
    def pays_cash(self) -> bool:
        return pays_cash(self.payouts)

    @property
    def vol_field(self) -> str | None:
        """The name of the field whose sensitivity gives `vega`, or None."""
        return "vol" if hasattr(self, "vol") else None

    def vega(self, gradient: Any) -> Any:
        """Return the sensitivity to volatility, from a model whose leaves hold the gradient."""
        if self.vol_field is None:
            return jnp.nan * gradient.spot
        return given_of(getattr(gradient, self.vol_field))

    def unpadded_vega(self, vega: Any) -> Any:
        """Drop the entries that a curve's padding adds to the `vega` of `as_data()`."""
        vol = getattr(self, self.vol_field or "", None)
        return vega[: len(vol.given)] if isinstance(vol, Curve) else vega

    def rate_sensitivity(self, gradient: Any) -> Any:
        """Return rho, from a model whose leaves hold the gradient."""
        return given_of(gradient.rate)

    def ex_dates(self) -> Any:
        """Return the dates on which a dividend makes the price drop."""
        is_dated = isinstance(self.payouts, Dividends)
        return listed_dates(self.payouts.times) if is_dated else np.zeros(0)

    def pillars(self) -> Any:
        """Return the dates, other than ex-dates, that the model needs as nodes of a grid."""
        return np.zeros(0)

    def as_data(self, is_differentiated: bool) -> Self:
        """Return a copy whose dates are arrays, so that new dates need no new compilation.

        If it `is_differentiated`, the copy also holds whatever its derivatives need.
        """
        return self._with(**{name: each.as_data() for name, each in self._term_structures()})

    def linearised(self) -> Self:
        """Return a copy of `as_data(True)` in which any calibrated table follows the numbers.

        Only the Greeks need that. Otherwise such a table is a leaf of its own, which is cheaper.
        """
        return self

    def check_fit(self, maturity: Any) -> None:
        """Warn if a calibration of the model's is poor at any time up to the maturity."""

    def pulled_back(self, gradient: Any) -> Self:
        """Convert a gradient with respect to `as_data()` to one with respect to this model."""
        own = {name: x.pulled_back(getattr(gradient, name)) for name, x in self._term_structures()}
        return gradient._with(**without_static_leaves(own))

    def with_delta(self, greeks: Any, delta: Any) -> Any:
        """Put the estimate `delta` in the spot's place, in a model that holds the Greeks."""
        return greeks._with(spot=delta)

    def total_vol(self, maturity: Any) -> Any:
        """Return roughly the largest standard deviation of a log price at the maturity.

        The result is 0 for a price whose tail is lighter than a lognormal one. It is computed in
        NumPy unless a number is traced.
        """
        return typical_deviation(self, maturity)

    def regularity(self, scheme: str) -> Regularity:
        """Return how smooth this scheme's path is in the parameters, ignoring cash dividends."""
        return Regularity.SMOOTH  # `log_moves` is guarded number by number.

    @property
    def weak_order(self) -> float:
        """The power of the time step at which a scheme's bias falls, at worst."""
        return 1

    @property
    def coarsest_steps(self) -> int | None:
        """The number of steps on level 0, or None if the usual number suits."""
        return None

    def has_likelihood(self, scheme: str) -> bool:
        """Tell whether `simulate_with_likelihood` works under this scheme."""
        return True

    def is_stepped(self, scheme: str) -> bool:
        """Tell whether this scheme's paths come from `chain`."""
        return False

    def has_log_steps(self, scheme: str) -> bool:
        """Tell whether this scheme's paths come from `log_steps`."""
        return not self.is_stepped(scheme)

    def is_lognormal(self, scheme: str) -> bool:
        """Tell whether the prices are lognormal, conditional on all noise but their own."""
        return self.has_log_steps(scheme) and not self.pays_cash

    @property
    def has_one_law(self) -> bool:
        """Whether the prices' own normals are the only noise, so that all paths share one law."""
        return self.factors == self.assets and not self.event_normals

    @property
    def diffuses(self) -> bool:
        """Whether every step has Gaussian noise to smooth with. Most gamma steps have little."""
        return not self._analysis.tabulates

    @property
    def is_markov(self) -> bool:
        """Whether the model offers a `transition`, which early exercise needs."""
        return not self._analysis.remembers

    def lacks_own_noise(self, timeline: Timeline) -> Any:
        """Tell whether other noise moves the price, but a step without jumps has no variance."""
        if not (self._analysis.columns or self.event_normals):
            return False
        _, variances = self.drawn_moves(QuietNoise(timeline.durations))
        return jnp.any((variances == 0) & (timeline.durations > 0))

    def bridges_exactly(self, scheme: str) -> bool:
        """Tell whether the path between two nodes is exactly a Brownian bridge."""
        return False

    def factor_gram(self) -> Array | None:
        """Return L'L, where L maps the factors to the log prices; None for the identity."""
        return None

    def prepared(self, timeline: Timeline) -> Any:
        """Precompute what all paths share, which a smoothing's many simulations would repeat."""
        return None

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        """Return the path that is driven by `shocks`, of shape (steps, factors)."""
        if self.is_stepped(scheme):
            return self.chain(timeline, scheme).path(shocks)
        return self.log_steps(timeline, shocks, scheme).path(shocks[:, -self.assets :])

    def simulate_with_likelihood(
        self, timeline: Timeline, shocks: Array, scheme: str
    ) -> tuple[Path, Array]:
        """Return the path and its log-likelihood, for likelihood ratio derivatives.

        The path is that of `simulate`, but its prices are held fixed under differentiation.
        """
        if self.is_stepped(scheme):
            return likelihood_path(self.chain(timeline, scheme), shocks)
        return self.log_steps(timeline, shocks, scheme).likelihood_path(shocks[:, -self.assets :])

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        """Return the model as one Markov step, if it `has_chain`.

        By default the price is lognormal in each step, once the path's jumps are given.
        """
        law = self.log_steps(timeline, jnp.zeros((timeline.grid.steps, 1)), scheme)
        jumps = law.mean + law.scale**2 / 2 - jnp.diff(law.forwards.log_prices, axis=0)
        vols = law.scale[:, 0] * safe_divide(1.0, safe_sqrt(timeline.durations))

        def deviation(step: Step, state: Any) -> Array:
            return step.row * safe_sqrt(step.dt)

        def move(step: Step, state: Any, normals: Array) -> tuple[Array, tuple[Array, ...]]:
            size = deviation(step, state)
            return size * (normals[0] - size / 2), ()

        market = self._market_of_a_chain(timeline)
        drawn = jumps[:, 0] if self.event_normals else None
        return proportional_chain(*market, (), vols, move, deviation, jnp.ones((1, 1)), drawn)

    def transition(self, timeline: Timeline, scheme: str) -> Transition:
        """Return each step as a map from one state to many next states, for early exercise."""
        if self.is_stepped(scheme):
            return self.chain(timeline, scheme).transition()

        def step(row: tuple[Any, ...], prices: Array, normals: Array) -> tuple[Array, Any]:
            duration, growth, cash = row
            noise = BranchNoise(duration, normals, self.factors)
            mean, variance = self._guarded_moves(noise)
            moves = mean + safe_sqrt(variance) * normals[:, self.factors - 1]
            return moved(prices, growth + moves[:, None], cash), noise.weights

        return Transition(self._market_rows(timeline), step)

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        """Return the law of the log price's steps, given the other factors' columns of `shocks`."""
        mean, variance = self._guarded_moves(DrawnNoise(timeline, shocks))
        return self._law(timeline, mean[:, None], safe_sqrt(variance)[:, None])

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        """Return a law that has the right forwards and needs no shocks, to choose directions by."""

        def total(shocks: Array) -> tuple[Array, Array]:
            mean, variance = self.drawn_moves(Noise(timeline.durations, shocks))
            return mean.sum(), safe_sqrt(variance)[:, None]

        zeros = jnp.zeros((timeline.grid.steps, self.factors))
        exposures, scale = jax.grad(total, has_aux=True)(zeros)
        exposures = jnp.hstack([jax.lax.stop_gradient(exposures[:, :-1]), scale])
        return self._law(timeline, -(scale**2) / 2, scale, exposures)

    def weigh_events(self, timeline: Timeline, shocks: Array) -> tuple[Array, Array]:
        """Return the jumps' log-likelihood, and the importance sampling weight for rare jumps."""
        noise = DrawnNoise(timeline, shocks)
        self._guarded_moves(noise)
        return noise.log_likelihood, noise.weights

    def forward_ratios(self, timeline: Timeline, shocks: Array, scheme: str) -> list[Array]:
        """Return, for each `log_moves` of a user's, the last price's mean over its forward.

        The mean is conditional on all noise but the price's own. A self-check averages it.
        """
        return []

    # What a model that is built on this one needs to know.

    def as_member(self) -> "Dynamics":
        """Return the same model, in a form whose `loadings` give each price's Brownian motion."""
        return self

    @property
    def has_chain(self) -> bool:
        """Whether `chain` works, even if the model's own paths are made in another way."""
        is_plain = self.factors == 1 and self.is_markov and self.diffuses
        return is_plain or self.takes_substeps

    def loadings(self) -> Array:
        """Return each price's Brownian motion as a unit vector among a step's normals.

        The shape is (assets, factors). The row of a price that has no Brownian motion is 0.
        """
        if self.is_users_code and self.diffuses:
            return probed_loadings(self)
        return jnp.eye(1, self.factors, self.factors - 1) * self.diffuses

    def has_brownian_motion(self) -> Any:
        """Tell for each asset whether its `loadings` hold at all times, and on all paths."""
        if self.is_users_code and self.diffuses:
            return probed(self).is_steady
        return np.full(self.assets, self.diffuses)

    def has_own_normals(self) -> Any:
        """Tell whether the last normals, one for each asset, move the prices and no variance."""
        return probed(self).has_own_normals if self.is_users_code and self.diffuses else True

    def vol_changes(self) -> Any:
        """Return the dates between which each price's vol is constant; None if it is random."""
        return None if self.diffuses else np.zeros(0)

    def grows_at_the_rate(self) -> np.ndarray:
        """Tell for each asset whether its drift moves with the rate that discounts."""
        return np.ones(self.assets, bool)

    def nesting_rules(self) -> Iterator[Rule]:
        """Yield the conditions that can be tested only once a user's code has been traced."""
        return iter(())

    # The market.

    def log_discounts(self, timeline: Timeline) -> Array:
        return -integral_to(self.rate if timeline.rate is None else timeline.rate, timeline.times)

    def log_growth(self, times: Array) -> Array:
        """Return log(forward / spot) before any cash dividend, shape (times, assets)."""
        growth = integral_to(self.rate, times)[:, None] - log_share_paid(self.payouts, times)
        return growth * jnp.ones((1, self.assets))

    def _forwards(self, timeline: Timeline, exposures: Array | None = None) -> Path:
        """Return the path of the forwards, before any cash dividend."""
        spot, growth = self.spot * jnp.ones(self.assets), self.log_growth(timeline.times)
        path = Path(timeline, growth, self.log_discounts(timeline), spot, exposures)
        return path.replace(may_vanish=self.pays_cash)

    def _frame(self, timeline: Timeline) -> Path:
        """Return the `frame` for a `Chain` whose prices may have either sign."""
        return Path(timeline, jnp.zeros(0), self.log_discounts(timeline))

    def _cash(self, timeline: Timeline) -> Array | None:
        """Return the cash dividend at the end of each step, over the spot: (steps, assets)."""
        if not self.pays_cash:
            return None
        paid = jnp.diff(self.payouts.paid_by(timeline.times, self.payouts.amounts), axis=0)
        return paid.reshape(len(paid), -1) / (self.spot * jnp.ones((1, self.assets)))

    def _cash_shares(self, timeline: Timeline) -> Array | None:
        """Return the cash dividend at the end of each step, as a share of the forward."""
        cash = self._cash(timeline)
        return None if cash is None else cash * jnp.exp(-self.log_growth(timeline.times)[1:])

    def _market_of_a_chain(
        self, timeline: Timeline
    ) -> tuple[Path, Callable[[Array], Array], Array | None]:
        """Return a chain's frame, the forwards as a function of time, and the `_cash_shares`."""

        def forwards(t: Array) -> Array:
            return self.spot * jnp.exp(self.log_growth(jnp.stack([timeline.times[0], t]))[1])

        return self._forwards(timeline), forwards, self._cash_shares(timeline)

    def _market_rows(self, timeline: Timeline) -> tuple[Array, Array, Array | None]:
        """Return each step's duration, growth of the log forwards, and cash dividend."""
        growth, cash = jnp.diff(self.log_growth(timeline.times), axis=0), self._cash(timeline)
        return timeline.durations, growth, None if cash is None else cash * self.spot

    def _law(
        self,
        timeline: Timeline,
        mean: Array,
        scale: Array,
        exposures: Array | None = None,
        mixing: Array | None = None,
    ) -> LogSteps:
        """Build `LogSteps` from the mean and the scale of each step of log(price / forward)."""
        forwards = self._forwards(timeline, exposures)
        if mixing is not None and timeline.bridge_normals is not None:
            forwards = forwards.replace(joint_exposures=scale[:, :, None] * mixing)
        mean += jnp.diff(forwards.log_prices, axis=0)
        return LogSteps(forwards, mean, scale, mixing, self._cash(timeline))

    def _guarded_moves(self, noise: Noise) -> tuple[Array, Array]:
        """Return `drawn_moves`, with NaN for the derivatives that autodiff would get wrong."""
        leaves, structure = jax.tree.flatten(self)
        seen = self._analysis.regularities
        *leaves, noise.durations = numbers = list(
            map(with_nan_derivatives, [*leaves, noise.durations], seen)
        )
        mean, variance = jax.tree.unflatten(structure, leaves).drawn_moves(noise)
        jumping = [x for x, each in zip(numbers, seen, strict=True) if each == Regularity.JUMPS]
        return propagating_nans(mean, jumping), variance

    def _as(self, kind: type[D]) -> D:
        """Return a model of another class, with the same fields."""
        return object.__new__(kind)._with(**vars(self))

    def _term_structures(self) -> list[tuple[str, TermStructure]]:
        return [(name, x) for name, x in vars(self).items() if isinstance(x, TermStructure)]

    @property
    def _analysis(self) -> MovesAnalysis:
        """The analysis of `drawn_moves`; an empty one if the model does not draw from `Noise`."""
        return MovesAnalysis()


def check_one_model(model: Model) -> None:
    """Refuse a model of one asset whose market data hold a batch."""
    for field in dataclasses.fields(model):  # type: ignore[arg-type]
        name, value = field.name, getattr(model, field.name)
        if (field.metadata.get("number") or name == "dividend") and shape_at_a_time(value):
            raise bad_argument(name, value, "use one number, and jax.vmap to price many")


def analysis_of_moves(model: Dynamics) -> MovesAnalysis:
    return read_moves(model, type(model).drawn_moves)

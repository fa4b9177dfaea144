"""What every model offers the pricer: standard normals in, a path out."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.pytree import without_static_leaves
from jaxqmc._math.numerics import safe_sqrt
from jaxqmc._timeline.path import Path, Timeline
from jaxqmc._timeline.schedule import listed_dates
from jaxqmc._tracing.derivatives import propagating_nans, with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.base import Model
from jaxqmc.models.chain import Chain
from jaxqmc.models.curve import TermStructure, given_of, integral_to, shape_at_a_time
from jaxqmc.models.dividends import Dividends, log_share_paid, pays_cash
from jaxqmc.models.likelihood import likelihood_path
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.models.moves_analysis import MovesAnalysis, read_moves, typical_deviation
from jaxqmc.models.noise import BranchNoise, DrawnNoise, Noise, QuietNoise
from jaxqmc.models.time_breaks import Profile
from jaxqmc.models.transition import Transition, moved


class Dynamics(Model):
    """All that the pricer asks of a model. By default, it follows from `log_moves`."""

    has_bridges: ClassVar[bool] = False
    """Whether a price is near a Brownian bridge between two nodes, of a known variance."""
    has_moments: ClassVar[bool] = False
    """Whether it offers `log_moments`."""
    knows_step_variances: ClassVar[bool] = False
    """Whether the first factor moves the log price by an exposure that is known beforehand."""

    def check_shapes(self) -> None:
        """Refuse a batch of models. Building one is allowed, so that it can be given to `vmap`."""
        check_one_model(self)

    def traced(self) -> Self:
        """With a `TracedFunction` in place of each function of the user's."""
        return self

    @property
    def is_users_code(self) -> bool:
        """Whether a user has written any part of its steps."""
        return False

    @property
    def has_stochastic_rate(self) -> bool:
        """Whether its paths discount by something other than `rate`."""
        return False

    def prices_today(self) -> Any:
        """A number, or a vector for several assets; by NumPy unless a number is traced."""
        return self.spot

    def time_profile(self) -> Profile | None:
        """The coefficients that a user's code gives, if they may change sharply in time."""
        return None

    def drawn_moves(self, noise: Noise) -> tuple[Array, Array]:
        """The part of the steps' means and variances that is drawn from `noise`."""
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
        """The further normals that place its jumps."""
        return self._analysis.event_normals

    @property
    def tabulates_steps(self) -> bool:
        """Whether it prepares each length of step, and so wants the grid's `lengths`."""
        return self._analysis.tabulates

    @property
    def payouts(self) -> Any:
        return getattr(self, "dividend", 0.0)

    @property
    def vol_field(self) -> str | None:
        """The one field from whose sensitivity `vega` is made."""
        return "vol" if hasattr(self, "vol") else None

    def vega(self, gradient: Any) -> Any:
        """The sensitivity to volatility, from a model whose leaves hold the sensitivities."""
        if self.vol_field is None:
            return jnp.nan * gradient.spot
        return given_of(getattr(gradient, self.vol_field))

    def ex_dates(self) -> Any:
        """The dates on which the price drops."""
        is_dated = isinstance(self.payouts, Dividends)
        return listed_dates(self.payouts.times) if is_dated else np.zeros(0)

    def pillars(self) -> Any:
        """The other dates that a grid must hold."""
        return np.zeros(0)

    def as_data(self, is_differentiated: bool) -> Self:
        """The form in which no date is static. Derivatives may need more to be worked out."""
        return self._with(**{name: each.as_data() for name, each in self._term_structures()})

    def pulled_back(self, gradient: Any) -> Self:
        """Derivatives in the numbers of `as_data()`, as those in its own."""
        own = {name: x.pulled_back(getattr(gradient, name)) for name, x in self._term_structures()}
        return gradient._with(**without_static_leaves(own))

    def total_vol(self, maturity: Any) -> Any:
        """Roughly the deviation of the widest log price, by NumPy unless a number is traced.

        It is 0 for a price whose tail is lighter than a lognormal one.
        """
        return typical_deviation(self, maturity)

    def regularity(self, scheme: str) -> Regularity:
        """That of a path under this scheme in the numbers, before any cash dividend."""
        return Regularity.SMOOTH  # `log_moves` is guarded number by number.

    @property
    def weak_order(self) -> float:
        """The power of the time step at which a scheme's bias falls, at worst."""
        return 1

    @property
    def coarsest_steps(self) -> int | None:
        """The steps on which levels should start, if the usual number does not suit."""
        return None

    def has_likelihood(self, scheme: str) -> bool:
        """Whether `simulate_with_likelihood` works under this scheme."""
        return True

    def is_stepped(self, scheme: str) -> bool:
        """Whether this scheme's paths are those of `chain`."""
        return False

    def has_log_steps(self, scheme: str) -> bool:
        """Whether this scheme's paths are those of `log_steps`."""
        return not self.is_stepped(scheme)

    def is_lognormal(self, scheme: str) -> bool:
        """Whether the prices are lognormal, once all noise but their own is given."""
        return self.has_log_steps(scheme) and not pays_cash(self.payouts)

    @property
    def has_one_law(self) -> bool:
        """Whether there is no noise but the prices' own."""
        return self.factors == self.assets and not self.event_normals

    @property
    def diffuses(self) -> bool:
        """Whether every step has noise to smooth by. On a gamma clock, most have next to none."""
        return not self._analysis.tabulates

    @property
    def is_markov(self) -> bool:
        """Whether it offers a `transition`."""
        return not self._analysis.remembers

    def lacks_own_noise(self, timeline: Timeline) -> Any:
        """Whether the price has none in a step without jumps, though other noise moves it."""
        if not (self._analysis.columns or self.event_normals):
            return False
        _, variances = self.drawn_moves(QuietNoise(timeline.durations))
        return jnp.any((variances == 0) & (timeline.durations > 0))

    def bridges_exactly(self, scheme: str) -> bool:
        """Whether the path between two nodes is exactly a Brownian bridge."""
        return False

    def factor_gram(self) -> Array | None:
        """L'L, for the matrix L from the factors to the log prices, if it is not the identity."""
        return None

    def prepared(self, timeline: Timeline) -> Any:
        """What no draw changes. A smoothing simulates many times, and would repeat it."""
        return None

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        """The path that `shocks`, of shape (steps, factors), drive."""
        if self.is_stepped(scheme):
            return self.chain(timeline, scheme).path(shocks)
        return self.log_steps(timeline, shocks, scheme).path(shocks[:, -self.assets :])

    def simulate_with_likelihood(
        self, timeline: Timeline, shocks: Array, scheme: str
    ) -> tuple[Path, Array]:
        """The same path, but with prices that derivatives leave alone, and its log-likelihood."""
        if self.is_stepped(scheme):
            return likelihood_path(self.chain(timeline, scheme), shocks)
        return self.log_steps(timeline, shocks, scheme).likelihood_path(shocks[:, -self.assets :])

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        """The model as one Markov step, under a scheme that `is_stepped`."""
        raise NotImplementedError

    def transition(self, timeline: Timeline, scheme: str) -> Transition:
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
        """The law of the steps, given the other factors' columns of `shocks`."""
        mean, variance = self._guarded_moves(DrawnNoise(timeline, shocks))
        return self._law(timeline, mean[:, None], safe_sqrt(variance)[:, None])

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        """A law with the right forwards that needs no shocks, for choosing directions."""

        def total(shocks: Array) -> tuple[Array, Array]:
            mean, variance = self.drawn_moves(Noise(timeline.durations, shocks))
            return mean.sum(), safe_sqrt(variance)[:, None]

        zeros = jnp.zeros((timeline.grid.steps, self.factors))
        exposures, scale = jax.grad(total, has_aux=True)(zeros)
        exposures = jnp.hstack([jax.lax.stop_gradient(exposures[:, :-1]), scale])
        return self._law(timeline, -(scale**2) / 2, scale, exposures)

    def weigh_events(self, timeline: Timeline, shocks: Array) -> tuple[Array, Array]:
        """The jumps' log-likelihood, and the weight that makes up for drawing rare ones often."""
        noise = DrawnNoise(timeline, shocks)
        self._guarded_moves(noise)
        return noise.log_likelihood, noise.weights

    def log_moments(self, powers: Array, durations: Array) -> Array:
        """log E of the product, over successive periods, of (growth of S / its forward)^power.

        `powers` is complex, of shape (periods, cases), with real parts from 0 to 1.
        """
        raise NotImplementedError

    def log_discounts(self, timeline: Timeline) -> Array:
        return -integral_to(self.rate, timeline.times)

    def log_growth(self, times: Array) -> Array:
        """log(forward / spot) before any cash dividend, shape (times, assets)."""
        growth = integral_to(self.rate, times)[:, None] - log_share_paid(self.payouts, times)
        return growth * jnp.ones((1, self.assets))

    def _forwards(self, timeline: Timeline, exposures: Array | None = None) -> Path:
        spot, growth = self.spot * jnp.ones(self.assets), self.log_growth(timeline.times)
        path = Path(timeline, growth, self.log_discounts(timeline), spot, exposures)
        return path.replace(may_vanish=pays_cash(self.payouts))

    def _frame(self, timeline: Timeline) -> Path:
        """For a `Chain` whose prices may have either sign."""
        return Path(timeline, jnp.zeros(0), self.log_discounts(timeline))

    def _cash(self, timeline: Timeline) -> Array | None:
        """What is paid at the end of each step, over the spot: shape (steps, assets)."""
        if not pays_cash(self.payouts):
            return None
        paid = jnp.diff(self.payouts.paid_by(timeline.times, self.payouts.amounts), axis=0)
        return paid.reshape(len(paid), -1) / (self.spot * jnp.ones((1, self.assets)))

    def _market_rows(self, timeline: Timeline) -> tuple[Array, Array, Array | None]:
        """Each step's duration, its growth of the log forwards, and its cash."""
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
        """From the steps of log(price / forward)."""
        forwards = self._forwards(timeline, exposures)
        mean += jnp.diff(forwards.log_prices, axis=0)
        return LogSteps(forwards, mean, scale, mixing, self._cash(timeline))

    def _guarded_moves(self, noise: Noise) -> tuple[Array, Array]:
        """`log_moves`, with NaN for each number's derivatives that its trace does not allow."""
        leaves, structure = jax.tree.flatten(self)
        seen = self._analysis.regularities
        *leaves, noise.durations = numbers = list(
            map(with_nan_derivatives, [*leaves, noise.durations], seen)
        )
        mean, variance = jax.tree.unflatten(structure, leaves).drawn_moves(noise)
        jumping = [x for x, each in zip(numbers, seen, strict=True) if each == Regularity.JUMPS]
        return propagating_nans(mean, jumping), variance

    def _term_structures(self) -> list[tuple[str, TermStructure]]:
        return [(name, x) for name, x in vars(self).items() if isinstance(x, TermStructure)]

    @property
    def _analysis(self) -> MovesAnalysis:
        """That of a model which draws from `Noise`; the others have nothing to read."""
        return MovesAnalysis()


def check_one_model(model: Model) -> None:
    """Refuse a model of one asset whose market data hold a batch."""
    for field in dataclasses.fields(model):  # type: ignore[arg-type]
        name, value = field.name, getattr(model, field.name)
        if (field.metadata.get("number") or name == "dividend") and shape_at_a_time(value):
            raise bad_argument(name, value, "use one number, and jax.vmap to price many")


def analysis_of_moves(model: Dynamics) -> MovesAnalysis:
    return read_moves(model, type(model).drawn_moves)

"""The law of log prices that are Gaussian once any other noise, such as a variance, is given."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqmc._math.numerics import from_zero, matmul, safe_divide, safe_sqrt
from jaxqmc._timeline.path import WORTHLESS, Path
from jaxqmc._tracing.derivatives import propagating_nans, with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.dividends import log_prices_after_cash

_MOST_RHO = 0.99995


@dataclasses.dataclass(frozen=True)
class LogSteps:
    """Step j of the log prices is mean_j + scale_j * (mixing z_j), for standard normal z_j.

    Attributes:
        forwards: The path of expected prices, before any cash dividend. A drawn path differs from
            it only in its log prices.
        mean: Shape (steps, assets).
        scale: Shape (steps, assets).
        mixing: A lower triangular root of the correlation, (assets, assets) or one for each step;
            None for one asset.
        cash: The cash dividend at the end of each step, over the spot; None if there is none.
    """

    forwards: Path
    mean: Array
    scale: Array
    mixing: Array | None = None
    cash: Array | None = None

    def moves(self, shocks: Array) -> Array:
        return self.scale * self.mixed(shocks)

    def log_prices(self, shocks: Array) -> Array:
        """Return the path's log prices, before any cash dividend."""
        return from_zero(self.mean + self.moves(shocks))

    def path(self, shocks: Array) -> Path:
        return self.path_from(self.log_prices(shocks))

    def path_from(self, log_prices: Array) -> Path:
        paid = log_prices if self.cash is None else log_prices_after_cash(log_prices, self.cash)
        return self.forwards.replace(log_prices=paid)

    def likelihood_path(self, shocks: Array) -> tuple[Path, Array]:
        """Return the path, with prices held fixed under differentiation, and its log-likelihood."""
        drawn = self.mean + self.moves(shocks)
        path, moves, counts, stretch = Held.of(self.path(shocks), drawn, self.cash)
        mixed = safe_divide(moves - self.mean, self.scale)
        implied = self.unmixed(jnp.where(counts, mixed, jax.lax.stop_gradient(self.mixed(shocks))))
        pivots = 1.0 if self.mixing is None else jnp.diagonal(self.mixing, axis1=-2, axis2=-1)
        widths = jnp.where(counts, self.scale, 1.0) * jnp.atleast_2d(pivots)
        widths = jnp.where(path.timeline.durations[:, None] > 0, widths, 1.0)
        # A step in which an asset has no noise of its own has no density, and so no derivative.
        nothing = with_nan_derivatives(
            jnp.sum(self.mean + path.log_prices[1:]), Regularity.JUMPS, (widths == 0).any()
        )
        return path, propagating_nans(stretch - jnp.sum(implied**2 / 2 + jnp.log(widths)), nothing)

    def given(self, known: Array, root: Array | None = None) -> "LogSteps":
        """Return the law when each step's shocks are known + root @ z, for new standard normals z.

        `known` has the shape (steps, assets), and `root` is lower triangular, or None for the
        identity. The forwards become the expected prices given all that is known.
        """
        mean, scale, mixing = self.mean + self.moves(known), self.scale, self.mixing
        if root is not None:
            rows = root if mixing is None else matmul(mixing, root)
            lengths = safe_sqrt(jnp.sum(rows**2, axis=-1))
            scale = scale * jnp.atleast_2d(lengths)
            mixing = safe_divide(rows, lengths[..., None]) if len(root) > 1 else None
        forwards = self.forwards.replace(log_prices=from_zero(mean + scale**2 / 2))
        return LogSteps(forwards, mean, scale, mixing, self.cash)

    def loading(self, direction: Array) -> Array:
        """Return how far each log price moves when the shocks move by `direction`."""
        return from_zero(self.moves(direction))

    def mixed(self, shocks: Array) -> Array:
        """Return the correlated normals that the independent `shocks` give."""
        if self.mixing is None:
            return shocks
        if self.mixing.ndim == 2:
            return matmul(shocks, self.mixing.T)
        return jnp.sum(self.mixing * shocks[:, None, :], axis=2)

    def unmixed(self, mixed: Array) -> Array:
        """Return the shocks that give `mixed`, as far as a singular correlation allows."""
        return mixed if self.mixing is None else unmixed(self.mixing, mixed)

    def pulled_back(self, slopes: Array) -> Array:
        """Convert a gradient with respect to the steps to one with respect to the shocks."""
        return jax.linear_transpose(self.moves, self.mean)(slopes)[0]


def unmixed(mixing: Array, mixed: Array) -> Array:
    """Solve mixing @ shocks = mixed on each step, with 0 for a shock whose pivot is 0."""
    is_free = jnp.diagonal(mixing, axis1=-2, axis2=-1) > 0
    regular = mixing + jnp.where(is_free[..., None], 0, jnp.eye(mixed.shape[1]))
    if mixing.ndim == 2:
        return is_free[None] * solve_triangular(regular, mixed.T, lower=True).T
    return is_free * solve_triangular(regular, mixed[..., None], lower=True)[..., 0]


class Held(NamedTuple):
    """A path whose prices after today are held fixed under differentiation, for likelihood ratios.

    The path must have a spot. The price that is held is the one after any cash dividend, even if
    that is below 0, so that the probability of becoming worthless is differentiated too.

    Attributes:
        moves: The steps of the log prices before the cash, as the held prices imply them.
        counts: Whether each step has a density. A step from a worthless price has none.
        stretch: The log Jacobian that cash dividends add to the log-likelihood of those steps.
    """

    path: Path
    moves: Array
    counts: Any = True
    stretch: Any = 0.0

    @staticmethod
    def of(path: Path, moves: Array, cash: Array | None) -> "Held":
        assert path.spot is not None
        frozen, log_spot = jax.lax.stop_gradient, jnp.log(path.spot)[None]
        later = frozen(path.log_prices[1:]) + (frozen(log_spot) - log_spot)
        log_prices = jnp.concatenate([path.log_prices[:1], later])
        if cash is None:
            return Held(path.replace(log_prices=log_prices), jnp.diff(log_prices, axis=0))
        counts, amounts = log_prices[:-1] > WORTHLESS / 2, cash * path.spot[None]
        before = frozen(jnp.where(counts, log_prices[:-1] + moves, 0.0) + log_spot)
        rise = counts * jnp.log1p((amounts - frozen(amounts)) * jnp.exp(-before))
        moves = jnp.where(counts, before + rise - log_spot - log_prices[:-1], 0.0)
        return Held(path.replace(log_prices=log_prices), moves, counts, -rise.sum())


def short_of_one(rho: Any) -> Array:
    """Clip a correlation to just inside (-1, 1), without changing its derivative.

    The price then keeps a little noise of its own. With none to smooth by, gamma would read 0.
    """
    return rho + jax.lax.stop_gradient(jnp.clip(rho, -_MOST_RHO, _MOST_RHO) - rho)

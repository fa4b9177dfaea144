"""Models whose log prices are Gaussian once any other factors, such as a variance, are given."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqmc._derivatives import spoiled, tied
from jaxqmc._numerics import from_zero, matmul, safe_divide
from jaxqmc._path import Path, Timeline
from jaxqmc._regularity import Regularity
from jaxqmc.models.base import Model


@dataclasses.dataclass(frozen=True)
class LogSteps:
    """Step j of the log prices is mean_j + scale_j * (mixing z_j), for standard normal z_j.

    Attributes:
        forwards: The path of expected prices. A drawn path differs from it in its levels alone.
        mean: Shape (steps, assets).
        scale: Shape (steps, assets).
        mixing: A lower triangular root of the correlation, (assets, assets) or one for each step;
            None for one asset.
    """

    forwards: Path
    mean: Array
    scale: Array
    mixing: Array | None = None

    def moves(self, shocks: Array) -> Array:
        return self.scale * self.mixed(shocks)

    def path(self, shocks: Array) -> Path:
        return self.forwards.replace(levels=from_zero(self.mean + self.moves(shocks)))

    def loading(self, direction: Array) -> Array:
        """How far each log price moves when the shocks move by `direction`."""
        return from_zero(self.moves(direction))

    def mixed(self, shocks: Array) -> Array:
        if self.mixing is None:
            return shocks
        if self.mixing.ndim == 2:
            return matmul(shocks, self.mixing.T)
        return jnp.sum(self.mixing * shocks[:, None, :], axis=2)

    def unmixed(self, mixed: Array) -> Array:
        """The shocks that give `mixed`, as far as a singular correlation allows."""
        if self.mixing is None:
            return mixed
        is_free = jnp.diagonal(self.mixing, axis1=-2, axis2=-1) > 0
        regular = self.mixing + jnp.where(is_free[..., None], 0, jnp.eye(mixed.shape[1]))
        if self.mixing.ndim == 2:
            return is_free[None] * solve_triangular(regular, mixed.T, lower=True).T
        return is_free * solve_triangular(regular, mixed[..., None], lower=True)[..., 0]

    def pulled_back(self, slopes: Array) -> Array:
        """A gradient with respect to the steps, as one with respect to the shocks."""
        return jax.linear_transpose(self.moves, self.mean)(slopes)[0]


class LognormalModel(Model):
    """The last `assets` factors move the log prices linearly, so they can be integrated out."""

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        """The law of the steps, given the other factors' columns of `shocks`."""
        raise NotImplementedError

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        """A law with the right forwards that needs no shocks, for choosing directions."""
        raise NotImplementedError

    def price_shocks(self, shocks: Array) -> Array:
        return shocks[:, -self.assets :]

    def is_lognormal(self, scheme: str) -> bool:
        return True

    def has_likelihood(self, scheme: str) -> bool:
        return True

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        return self.log_steps(timeline, shocks, scheme).path(self.price_shocks(shocks))

    def simulate_held(self, timeline: Timeline, shocks: Array, scheme: str) -> tuple[Path, Array]:
        law = self.log_steps(timeline, shocks, scheme)
        path = hold_prices(law.path(self.price_shocks(shocks)))
        implied = law.unmixed(safe_divide(jnp.diff(path.levels, axis=0) - law.mean, law.scale))
        pivots = 1.0 if law.mixing is None else jnp.diagonal(law.mixing, axis1=-2, axis2=-1)
        lasts = timeline.durations[:, None] > 0
        widths = jnp.where(lasts, law.scale * jnp.atleast_2d(pivots), 1.0)
        # A step in which an asset has no noise of its own has no density, and so no derivative.
        nothing = spoiled(
            jnp.sum(law.mean + path.levels[1:]), Regularity.JUMPS, (widths == 0).any()
        )
        return path, tied(-jnp.sum(implied**2 / 2 + jnp.log(widths)), nothing)


def hold_prices(path: Path) -> Path:
    """A path with a spot, whose later prices have no derivatives."""
    assert path.spot is not None
    log_spot = jnp.log(path.spot)[None]
    later = jax.lax.stop_gradient(path.levels[1:]) + (jax.lax.stop_gradient(log_spot) - log_spot)
    return path.replace(levels=jnp.concatenate([path.levels[:1], later]))

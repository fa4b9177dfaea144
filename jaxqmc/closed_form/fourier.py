"""Europeans under Heston's model, by a Fourier integral along a contour that suits each option.

With M(z) = E (S_T / F)^z and k = log(K / F), take the integral of
F M(z) exp(k (1 - z)) / (2 pi i z (z - 1)) upwards through a real point a. It is the call if a > 1,
the put if a < 0, and the call less F in between. All of the integrand's singularities are real, so
the contour is free elsewhere. It crosses at the saddle point, where nothing cancels and a tiny
price keeps its digits. It then bends, as a hyperbola, to the side on which the oscillations die
out. The midpoint rule in the hyperbola's parameter converges geometrically.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqmc._math.heston_moments import HestonMoments
from jaxqmc._math.numerics import along_leading, broadcasting, reverting_span
from jaxqmc.closed_form.lognormal import log_ratio, not_negative
from jaxqmc.closed_form.market import Market, checked, sign_of

_NODES = 96
_HALVINGS = 16
_LEAST_ROOM = 0.25  # With less between a pole and the moments' explosion, cross between the poles.
_LOGITS = (-16.0, 4.0)  # Of the crossing's place in its interval.
_BUMP = 0.05  # Of that logit.
_DECAY = 40.0  # The contour ends where the integrand's logarithm has fallen by about so much.
_LONGEST = 22.0  # Of the hyperbola's parameter.


@broadcasting
def heston(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    v0: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    xi: ArrayLike,
    rho: ArrayLike,
    dividend: ArrayLike = 0.0,
    *,
    kind: str = "call",
) -> Array:
    """A European option under `Heston`, whose five numbers take the place of the vol.

    The variance starts at `v0` and follows dv = kappa (theta - v) dt + xi sqrt(v) dB, where B has
    the correlation `rho` with the price's noise. The price is a Fourier integral of the
    characteristic function. Its error is relative to the time value, so `implied_vol` can be taken
    far into the wings. The Feller condition need not hold, and `xi` and `kappa` may be 0.

    Example:
        >>> print(f"{heston(100, 100, 10, 0, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9):.4f}")
        13.0847
        >>> print(f"{jax.grad(heston)(100.0, 100, 1, 0.04, 0.09, 2, 0.09, 0, 0):.4f}")
        0.6115
    """
    numbers = {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi, "rho": rho}
    market, terms = checked(spot, maturity, rate, 0.0, dividend, strike=strike, **numbers)
    return _heston(market, sign_of(kind), terms.pop("strike"), HestonMoments(**terms))


class _Integrand(NamedTuple):
    moments: HestonMoments
    maturity: Array
    log_strike: Array  # Over the forward.

    def exponent(self, z: Array) -> Array:
        """Return log(M(z) exp(k (1 - z))), for points along the leading axis of `z`."""
        return self.moments.logs(z[None], self.maturity[None, None]) + self.log_strike * (1 - z)


@functools.partial(jax.jit, static_argnums=1)
def _heston(market: Market, sign: int, strike: Array, moments: HestonMoments) -> Array:
    forward, eps = market.forward, jnp.finfo(strike.dtype).eps
    is_random = (_mean_variance(moments, market.maturity) > eps**1.5) & (strike > 0)
    # Where only the intrinsic value is left, any harmless numbers keep the derivatives finite.
    moments, maturity = jax.tree.map(
        lambda x: jnp.where(is_random, x, 0.5), (moments, market.maturity)
    )
    moments = _reverting_a_little(moments, maturity)
    integrand = _Integrand(moments, maturity, jnp.where(is_random, log_ratio(strike, forward), 0))

    # The integral is the same along any contour, so the contour needs no derivatives.
    crossing, z, steps = _contour(jax.lax.stop_gradient(integrand))
    terms = jnp.exp(integrand.exponent(z)) * (steps / z / (z - 1))
    integral = forward * terms.imag.sum(axis=0) / math.pi
    if sign > 0:
        residues = (crossing < 1) * forward - (crossing < 0) * strike
    else:
        residues = (crossing > 0) * strike - (crossing > 1) * forward
    intrinsic = jnp.maximum(sign * (forward - strike), 0)
    return market.discount * jnp.where(is_random, not_negative(integral + residues), intrinsic)


def _mean_variance(moments: HestonMoments, maturity: Array) -> Array:
    """Return the mean of the variance's integral up to the maturity."""
    span = reverting_span(moments.kappa, maturity)
    return moments.v0 * span + moments.theta * jnp.maximum(maturity - span, 0)


def _reverting_a_little(moments: HestonMoments, maturity: Array) -> HestonMoments:
    """Raise kappa just enough, at the same kappa theta, if both it and xi are next to nothing.

    The moments and their derivatives would be differences of ever larger terms.
    """
    speed = moments.kappa + moments.xi / jnp.sqrt(_mean_variance(moments, maturity))
    lacking = jnp.maximum(jnp.finfo(speed.dtype).eps ** 0.5 / maturity - speed, 0)
    kappa = moments.kappa + jax.lax.stop_gradient(lacking)
    share = jnp.where(lacking > 0, moments.kappa / jnp.where(lacking > 0, kappa, 1), 1)
    return moments._replace(kappa=kappa, theta=moments.theta * share)


def _contour(integrand: _Integrand) -> tuple[Array, Array, Array]:
    """Return the real crossing, and the upper half's nodes z and steps dz, each (nodes, ...)."""
    (v0, kappa, theta, xi, rho), maturity, log_strike = integrand
    deviation = jnp.sqrt(_mean_variance(integrand.moments, maturity))
    crossing, width = _saddle(integrand, deviation)

    # Near the saddle the integrand is Gaussian, and falls within 45 degrees of the vertical. Far
    # out it is exp(-(lean Re z + fall Im z) / xi). The asymptote bisects the angles that suit both.
    weight = v0 + kappa * theta * maturity
    lean, fall = log_strike * xi + rho * weight, jnp.sqrt(1 - rho**2) * weight
    angle = jnp.sign(lean) * jnp.maximum(jnp.arctan2(abs(lean), fall) - math.pi / 4, 0) / 2
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    reach = 2 * _DECAY**0.5 / deviation + _DECAY * xi / (lean * sine + fall * cosine + 1e-30)
    step = jnp.minimum(jnp.log(2 + 2 * reach / width), _LONGEST) / _NODES
    rise = jnp.expm1(step * along_leading(np.arange(_NODES) + 0.5, step[None]))
    sinh, cosh_less_1 = (rise + rise / (1 + rise)) / 2, rise**2 / (1 + rise) / 2
    z = jax.lax.complex(crossing + width * sine * cosh_less_1, width * cosine * sinh)
    return crossing, z, width * step * jax.lax.complex(sine * sinh, cosine * (1 + cosh_less_1))


def _saddle(integrand: _Integrand, deviation: Array) -> tuple[Array, Array]:
    """Return the real point where the integrand is least, and the distance over which it varies."""
    moments, maturity, log_strike = integrand
    pole, side = 1.0 * (log_strike > 0), jnp.where(log_strike > 0, 1, -1)

    def has_exploded(log_room: Array) -> tuple[Array, Array]:
        return moments.is_infinite(pole + side * jnp.exp(log_room), maturity), log_room

    least = jnp.full_like(deviation, math.log(_LEAST_ROOM / 2))
    room = jnp.exp(_bisected(has_exploded, least, jnp.log(1 + 1e3 / deviation))[0])
    room = side * jnp.where(room > _LEAST_ROOM, room, -1.0)

    def rises(logit: Array) -> tuple[Array, Array]:
        bumps = along_leading(np.array([-_BUMP, 0, _BUMP]), logit[None])
        x = pole + room * jax.nn.sigmoid(logit + bumps)
        # Just off the real axis, the principal root is taken, and no exponential overflows.
        before, at, after = integrand.exponent(x + 1e-20j).real - jnp.log(abs(x * (x - 1)))
        return after > before, (before - 2 * at + after) / _BUMP**2

    logit, curvature = _bisected(rises, *(jnp.full_like(room, end) for end in _LOGITS))
    share = jax.nn.sigmoid(logit)
    return pole + room * share, abs(room) * share * (1 - share) / jnp.sqrt(jnp.fmax(curvature, 1))


def _bisected(
    is_past: Callable[[Array], tuple[Array, Array]], low: Array, high: Array
) -> tuple[Array, Array]:
    """Return a point just before `is_past` turns true, and its second result near there."""

    def halve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high = state[:2]
        middle = (low + high) / 2
        past, other = is_past(middle)
        return jnp.where(past, low, middle), jnp.where(past, middle, high), other

    low, _, other = jax.lax.fori_loop(0, _HALVINGS, halve, (low, high, low))
    return low, other

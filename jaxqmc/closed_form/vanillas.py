"""Europeans and digitals, and the vol that a European's price implies."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqmc._core.checks import (
    Rule,
    as_option,
    positive,
)
from jaxqmc._core.inputs import read_numbers
from jaxqmc._math.black import implied_deviation
from jaxqmc._math.numerics import broadcasting
from jaxqmc._tracing.derivatives import with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.closed_form.lognormal import (
    black,
    cdf,
    distances,
)
from jaxqmc.closed_form.market import Market, checked, nan_unless, sign_of


@broadcasting
def european(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    dividend: ArrayLike = 0.0,
    *,
    kind: str = "call",
) -> Array:
    """A European option. The call is exp(-r T) (F N(d+) - K N(d-)).

    Here d+- = log(F / K) / s +- s / 2, and s = sigma sqrt(T).

    Example:
        >>> print(f"{european(100, 100, 1, 0.04, 0.3):.3f}")
        13.753
        >>> print(f"{jax.grad(european)(100.0, 100, 1, 0.04, 0.3):.4f}")
        0.6115
    """
    market, terms = checked(spot, maturity, rate, vol, dividend, strike=strike)
    return _european(market, sign_of(kind), **terms)


@broadcasting
def digital(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    dividend: ArrayLike = 0.0,
    *,
    kind: str = "call",
    cash: ArrayLike = 1.0,
    pays: str = "cash",
) -> Array:
    """An option that pays `cash`, or with `pays="asset"` one share, if it ends in the money.

    The calls are cash exp(-r T) N(d-) and S exp(-q T) N(d+), with d+- as in `european`.

    Example:
        >>> print(f"{digital(100, 100, 1, 0.04, 0.3):.4f}")
        0.4740
    """
    pays = as_option("pays", pays, ("cash", "asset"))
    market, terms = checked(spot, maturity, rate, vol, dividend, strike=strike, cash=cash)
    return _digital(market, sign_of(kind), pays == "asset", **terms)


@broadcasting
def implied_vol(
    price: ArrayLike,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    dividend: ArrayLike = 0.0,
    *,
    kind: str = "call",
) -> Array:
    """Return the vol at which `european` gives this price, or 0 at the intrinsic value.

    The equation is solved for the logarithm of the time value, so the result is accurate even for a
    price of 1e-200.

    Example:
        >>> print(f"{implied_vol(13.753, 100, 100, 1, 0.04):.4f}")
        0.3000
    """
    market, terms = checked(spot, maturity, rate, 0.0, dividend, strike=strike, price=price)
    needed = {"strike": strike, "maturity": maturity}
    valid = nan_unless([positive(name, read_numbers(name, x)) for name, x in needed.items()])
    vol, exists = _implied_vol(market, sign_of(kind), **terms)
    most = "spot, less its dividends" if sign_of(kind) > 0 else "discounted strike"
    remedy = f"no vol gives it; it must be at least the intrinsic value, and below the {most}"
    quoted = terms["price"] if exists.ndim else price  # Broadcast, so that an entry can be named.
    return vol * valid * nan_unless([Rule("price", quoted, exists, remedy)])


@functools.partial(jax.jit, static_argnums=1)
def _european(market: Market, sign: int, strike: Array) -> Array:
    return market.discount * black(sign, market.forward, strike, market.spread)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _digital(market: Market, sign: int, asset: bool, strike: Array, cash: Array) -> Array:
    upper, lower = distances(market.forward, strike, market.spread)
    payout = market.forward * cdf(sign * upper) if asset else cash * cdf(sign * lower)
    return market.discount * payout


@functools.partial(jax.jit, static_argnums=1)
def _implied_vol(market: Market, sign: int, strike: Array, price: Array) -> tuple[Array, Array]:
    """The vol, and whether there is one."""
    forward, worth = market.forward, price / market.discount
    side = jnp.where(forward < strike, -1, 1)  # One choice for both kinks, so that they cancel.
    intrinsic = (side == sign) * sign * (forward - strike)
    rounding = 8 * jnp.finfo(worth.dtype).eps * (intrinsic > 0) * (forward + strike)
    time_value = worth - intrinsic
    exists = (time_value >= -rounding) & (time_value < jnp.minimum(forward, strike))
    log_value = jnp.log(jnp.where(time_value > 0, time_value, 1e-9 * strike))
    x, scale = -side * jnp.log(forward / strike), jnp.log(forward * strike) / 2
    vol = implied_deviation(x, log_value - scale) / jnp.sqrt(market.maturity)
    # At the intrinsic value the vol is 0, and its slope is infinite.
    return with_nan_derivatives(vol, Regularity.JUMPS, time_value <= 0) * (time_value > 0), exists

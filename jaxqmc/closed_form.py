"""Black-Scholes prices in closed form.

Every price starts with `(spot, strike, maturity, rate, vol, dividend=0.0)`. The numbers
broadcast against each other, and the price has their common shape. All work under `jit`, `vmap`,
`grad` and `hessian`. A bad number raises `ValueError`, or gives NaN where it is traced.

At vol 0 or maturity 0 the price is its limit, so a digital that ends exactly on its strike is
worth half its payout. Below, S, K, T, r, sigma and q are the six arguments, F = S exp((r - q) T),
and N is the normal distribution function.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jax.typing import ArrayLike

from jaxqmc._black import implied_deviation
from jaxqmc._checks import (
    Rule,
    as_count,
    as_numbers,
    as_option,
    bad_argument,
    enforce,
    finite,
    non_negative,
    plain_spelling,
    positive,
    refuse_dates,
)
from jaxqmc._derivatives import spoiled
from jaxqmc._numerics import broadcasting, safe_sqrt
from jaxqmc._regularity import Regularity

__all__ = ["barrier", "digital", "european", "geometric_asian", "implied_vol", "lookback"]

_SIGNS = {"call": 1, "put": -1}
_KNOCKS = ("down-out", "down-in", "up-out", "up-in")
_RULES = {
    "spot": positive,
    "maturity": non_negative,
    "vol": non_negative,
    "level": positive,
    "extremum": positive,
}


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
    market, terms = _checked(spot, maturity, rate, vol, dividend, strike=strike)
    return _european(market, _sign(kind), **terms)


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
    market, terms = _checked(spot, maturity, rate, vol, dividend, strike=strike, cash=cash)
    return _digital(market, _sign(kind), pays == "asset", **terms)


@broadcasting
def barrier(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    dividend: ArrayLike = 0.0,
    *,
    kind: str = "call",
    level: ArrayLike,
    knock: str = "down-out",
    rebate: ArrayLike = 0.0,
) -> Array:
    """A European option that dies or is born when the price first touches `level`.

    Monitoring is continuous. By reflection, the paths that touch H and end at a price on the
    spot's side weigh (H / S)^(2 (r - q) / sigma^2 - 1) times those that get there from H^2 / S.
    A spot at or past the level has touched it.

    Args:
        knock: "down-out", "down-in", "up-out" or "up-in".
        rebate: Paid by a knock-out at the hit, and by a knock-in at maturity if there was none.

    Example:
        >>> print(f"{barrier(100, 100, 1, 0.05, 0.3, 0.02, level=90, knock='down-in'):.3f}")
        4.510
    """
    knock = as_option("knock", knock, _KNOCKS)
    market, terms = _checked(
        spot, maturity, rate, vol, dividend, strike=strike, level=level, rebate=rebate
    )
    side = 1 if knock.startswith("down") else -1
    return _barrier(market, _sign(kind), side, knock.endswith("out"), **terms)


@broadcasting
def lookback(
    spot: ArrayLike,
    strike: ArrayLike | None,
    maturity: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    dividend: ArrayLike = 0.0,
    *,
    kind: str = "call",
    extremum: ArrayLike | None = None,
) -> Array:
    """An option on the continuously monitored maximum or minimum.

    The call pays (max - K)+ and the put (K - min)+. With `strike=None` the call pays S_T - min
    and the put max - S_T.

    Args:
        extremum: The maximum or minimum so far, whichever the payoff uses; the spot replaces it
            if it lies further out. With None it is the spot, also under differentiation.

    Example:
        >>> print(f"{lookback(100, None, 0.2, 0.05, 0.3):.3f}")
        10.719
    """
    given = {"strike": strike, "extremum": extremum}
    given = {name: value for name, value in given.items() if value is not None}
    market, terms = _checked(spot, maturity, rate, vol, dividend, **given)
    return _lookback(market, _sign(kind), **terms)


@broadcasting
def geometric_asian(
    spot: ArrayLike,
    strike: ArrayLike | None,
    maturity: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    dividend: ArrayLike = 0.0,
    *,
    kind: str = "call",
    fixings: int | str | Sequence[float] | ArrayLike,
) -> Array:
    """An option on the geometric mean G of the fixings, paid at maturity.

    log(G / S) is normal, with mean (r - q - sigma^2 / 2) mean_i t_i and variance
    sigma^2 mean_ij min(t_i, t_j). With `strike=None` the call pays (S_T - G)+.

    Args:
        fixings: A count n for the times T/n, ..., T; increasing year fractions, shape (n,), in
            which 0 is today's spot; or "continuous".

    Example:
        >>> print(f"{geometric_asian(100, 100, 1, 0.06, 0.2, 0.03, fixings=10):.3f}")
        5.343
    """
    given = {} if strike is None else {"strike": strike}
    market, terms = _checked(spot, maturity, rate, vol, dividend, **given)
    mean_time, mean_overlap = _fixing_moments(fixings, as_numbers("maturity", maturity))
    return _geometric_asian(market, _sign(kind), mean_time, mean_overlap, **terms)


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
    """The vol at which `european` gives this price. At the intrinsic value it is 0.

    It is solved on the logarithm of the time value, so a price of 1e-200 keeps its digits.

    Example:
        >>> print(f"{implied_vol(13.753, 100, 100, 1, 0.04):.4f}")
        0.3000
    """
    market, terms = _checked(spot, maturity, rate, 0.0, dividend, strike=strike, price=price)
    needed = {"strike": strike, "maturity": maturity}
    valid = _nan_unless([positive(name, as_numbers(name, x)) for name, x in needed.items()])
    vol, exists = _implied_vol(market, _sign(kind), **terms)
    most = "spot, less its dividends" if _sign(kind) > 0 else "discounted strike"
    remedy = f"no vol gives it; it must be at least the intrinsic value, and below the {most}"
    return vol * valid * _nan_unless([Rule("price", price, exists, remedy)])


class _Market(NamedTuple):
    spot: Array
    maturity: Array
    rate: Array
    vol: Array
    dividend: Array
    valid: Array  # 1 or NaN: as a factor it spoils derivatives too

    @property
    def carry(self) -> Array:
        return (self.rate - self.dividend) * self.maturity

    @property
    def forward(self) -> Array:
        return self.spot * jnp.exp(self.carry)

    @property
    def discount(self) -> Array:
        return self.valid * jnp.exp(-self.rate * self.maturity)

    @property
    def spread(self) -> Array:
        return self.spread_over(self.maturity)

    def spread_over(self, time: Array) -> Array:
        """sigma sqrt(time), kept just above 0 so that each formula finds its own limit."""
        spread = self.vol * safe_sqrt(time)
        least = jnp.finfo(spread.dtype).eps / 4
        return spread + jax.lax.stop_gradient(jnp.maximum(least - spread, 0))


def _sign(kind: str) -> int:
    return _SIGNS[as_option("kind", kind, _SIGNS)]


def _checked(*market: Any, **terms: Any) -> tuple[_Market, dict[str, Array]]:
    """The market and the contract's numbers, as float arrays of one shape."""
    given = dict(zip(_Market._fields, market, strict=False), **terms)
    rules = []
    for name, value in given.items():
        if value is None:
            raise bad_argument(name, value, "use a real number or an array of them")
        rules.append(_RULES.get(name, finite)(name, as_numbers(name, value)))
    shapes = {rule.name: np.shape(rule.value) for rule in rules}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise bad_argument("shapes", shapes, "use shapes that broadcast together") from None
    valid = _nan_unless(rules)
    arrays = jnp.broadcast_arrays(*(jnp.asarray(rule.value, float) for rule in rules))
    spot, maturity, rate, vol, dividend, *rest = arrays
    return _Market(spot, maturity, rate, vol, dividend, valid), dict(zip(terms, rest, strict=True))


def _nan_unless(rules: Sequence[Rule]) -> Array:
    enforce(rules)
    holds = functools.reduce(lambda a, b: a & b, (rule.holds for rule in rules))
    return jnp.where(holds, 1.0, jnp.nan)


def _fixing_moments(fixings: Any, maturity: Any) -> tuple[Any, Any]:
    """The means of t_i and of min(t_i, t_j)."""
    if isinstance(fixings, str) and plain_spelling(fixings) == "continuous":
        return maturity / 2, maturity / 3
    refuse_dates("fixings", fixings)
    remedy = 'use a count, a sequence of year fractions or "continuous"'
    if fixings is None or isinstance(fixings, str):
        raise bad_argument("fixings", fixings, remedy)
    times = as_numbers("fixings", fixings)
    if np.ndim(times) == 0:
        n = as_count("fixings", fixings)
        return maturity * ((n + 1) / (2 * n)), maturity * ((n + 1) * (2 * n + 1) / (6 * n**2))
    if times.ndim != 1 or len(times) == 0:
        raise bad_argument("fixings", fixings, remedy)
    ordered = (times[0] >= 0) & (times[1:] > times[:-1]).all()
    in_time = times[-1] <= maturity * (1 + 1e-6)  # a last date may miss maturity by rounding
    valid = _nan_unless(
        [
            Rule("fixings", fixings, ordered, "use increasing times, from 0 on"),
            Rule("fixings", fixings, in_time, "use times no later than maturity"),
        ]
    )
    n = len(times)
    return valid * times.mean(), (times * np.arange(2 * n - 1, 0, -2)).sum() / n**2


@functools.partial(jax.jit, static_argnums=1)
def _implied_vol(market: _Market, sign: int, strike: Array, price: Array) -> tuple[Array, Array]:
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
    return spoiled(vol, Regularity.JUMPS, time_value <= 0) * (time_value > 0), exists


@functools.partial(jax.jit, static_argnums=1)
def _european(market: _Market, sign: int, strike: Array) -> Array:
    return market.discount * _black(sign, market.forward, strike, market.spread)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _digital(market: _Market, sign: int, asset: bool, strike: Array, cash: Array) -> Array:
    upper, lower = _distances(market.forward, strike, market.spread)
    payout = market.forward * _cdf(sign * upper) if asset else cash * _cdf(sign * lower)
    return market.discount * payout


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _barrier(
    market: _Market, sign: int, side: int, out: bool, strike: Array, level: Array, rebate: Array
) -> Array:
    spot, forward, s = market.spot, market.forward, market.spread
    touched = side * (spot - level) <= 0
    level = jnp.where(touched, spot * 2.0**-side, level)  # keeps the unused branch finite
    # In side * log(S_t / S) the barrier is always below, at h.
    h = side * _log_ratio(level, spot)
    drift, share_drift = side * (market.carry - s**2 / 2), side * (market.carry + s**2 / 2)

    def returned(mean: Array, k: Array) -> Array:
        """The chance of touching h and then ending above k >= h."""
        decay = -(((k - mean) / s) ** 2) / 2 - 2 * (h / s) * ((h - k) / s)
        return _scaled_cdf((2 * h - k + mean) / s, 2 * (mean / s) * (h / s), decay)

    def reflected(bound: Array) -> Array:
        """The linear payoff on the paths that touch, and end beyond `bound` on the spot's side."""
        share, cash = returned(jnp.stack([share_drift, drift]), side * _log_ratio(bound, spot))
        return sign * (forward * share - strike * cash)

    bound = jnp.where(sign * (strike - level) > 0, strike, level)
    gap = sign * (bound - strike) * _cdf(sign * _distances(forward, bound, s)[1])
    beyond = _black(sign, forward, bound, s) + gap
    vanilla = _black(sign, forward, strike, s)
    between = jnp.where(bound == strike, 0.0, vanilla - beyond)
    if sign == side:
        ends_alive, ends_knocked, crossed = beyond, between, reflected(bound)
    else:
        inner = jnp.where(side * (strike - level) > 0, strike, level)
        ends_alive, ends_knocked, crossed = between, beyond, reflected(level) - reflected(inner)

    if out:
        hit = _discounted_hit(h, drift, s, market.rate * market.maturity)
        alive = market.discount * _not_negative(ends_alive - crossed) + rebate * hit
        return market.valid * jnp.where(touched, rebate, alive)
    missed = _not_negative(_cdf((drift - h) / s) - returned(drift, h))
    waiting = _not_negative(ends_knocked + crossed) + rebate * missed
    return market.discount * jnp.where(touched, vanilla, waiting)


def _discounted_hit(h: Array, mean: Array, s: Array, interest: Array) -> Array:
    """E[exp(-interest t); t <= 1], where t is the time at which mean t + s W_t falls to h."""
    square = mean**2 + 2 * interest * s**2
    # The usual formula takes the root of `square`, which negative rates can make negative.
    small = square < s**2 / 4
    root = jnp.sqrt(jnp.where(small, 1.0, square))
    falling = mean < 0
    large = root + jnp.where(falling, -mean, mean)
    # h (root +- |mean|) / s^2, in forms that neither cancel nor overflow.
    steep, gentle = (h / s) * (large / s), 2 * h * interest / large
    decay = -(((h - mean) / s) ** 2) / 2 - interest
    exponents = jnp.where(falling, jnp.stack([gentle, -steep]), jnp.stack([steep, -gentle]))
    usual = _scaled_cdf(jnp.stack([h + root, h - root]) / s, exponents, decay).sum(axis=0)

    # There, remove the drift and expand in the moments E[t^n; t <= 1], which obey a recurrence.
    a, tilt = jnp.minimum(-h / s, 37.0), jnp.where(small, mean / s, 0.0)
    edge = 2 * a * _pdf(a)

    def add_term(n: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, moment, factor = state
        moment = (edge - a**2 * moment) / (2 * n - 1)
        factor *= -jnp.where(small, tilt**2 / 2 + interest, 0.0) / n
        return total + factor * moment, moment, factor

    chance = 2 * _cdf(-a)
    total = jax.lax.fori_loop(1, 25, add_term, (chance, chance, jnp.ones_like(chance)))[0]
    return jnp.where(small, jnp.exp(-a * tilt) * total, usual)


@functools.partial(jax.jit, static_argnums=1)
def _lookback(
    market: _Market, sign: int, strike: Array | None = None, extremum: Array | None = None
) -> Array:
    side = -sign if strike is None else sign  # 1 for the maximum
    record = market.spot
    for rival in (extremum, strike):
        if rival is not None:
            record = jnp.where(side * (rival - record) >= 0, rival, record)
    if strike is None:
        base = _black(sign, market.forward, record, market.spread)
    else:
        base = side * (record - strike) + _black(side, market.forward, record, market.spread)
    overshoot = _overshoot(side, _log_ratio(record, market.spot), market.carry, market.spread)
    return market.discount * (base + market.spot * overshoot)


def _overshoot(side: int, k: Array, carry: Array, s: Array) -> Array:
    """How much further the extremum gets past S exp(k) than S_T does, on average, over S."""
    c, v = side * (s / 2 - k / s), side * carry / s
    small = jnp.abs(v) < 0.25
    mirrored = _scaled_cdf(c - v, 2 * (carry / s) * (k / s), carry - (c + v) ** 2 / 2)
    usual = (jnp.exp(carry) * _cdf(c + v) - mirrored) * s / (2 * jnp.where(small, 1.0, v))

    # That is 0 / 0 at zero carry. It equals s exp(carry - v c) (g(v) - g(-v)) / (2 v) for
    # g(v) = exp(v c) N(c + v), whose Taylor coefficients follow from g' = c g + N'(c) exp(-v^2/2).
    c, v = jnp.maximum(c, -37.0), jnp.where(small, v, 0.0)

    def add_term(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, even, source = state
        odd = (c * even + source) / (2 * j + 1)
        return total + odd, c * odd * v**2 / (2 * j + 2), -source * v**2 / (2 * j + 2)

    total = jax.lax.fori_loop(0, 20, add_term, (jnp.zeros_like(c), _cdf(c), _pdf(c)))[0]
    return jnp.where(small, s * jnp.exp(carry - v * c) * total, usual)


@functools.partial(jax.jit, static_argnums=1)
def _geometric_asian(
    market: _Market, sign: int, mean_time: Array, mean_overlap: Array, strike: Array | None = None
) -> Array:
    convexity = market.vol**2 * (mean_overlap - mean_time) / 2
    average = market.spot * jnp.exp((market.rate - market.dividend) * mean_time + convexity)
    if strike is None:
        spread = market.spread_over(market.maturity - 2 * mean_time + mean_overlap)
        value = _black(sign, market.forward, average, spread)
    else:
        value = _black(sign, average, strike, market.spread_over(mean_overlap))
    return market.discount * value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _black(sign: int, forward: Array, strike: Array, s: Array) -> Array:
    """The undiscounted price of an option on a lognormal with log standard deviation s."""
    upper, lower = _distances(forward, strike, s)
    return _not_negative(sign * forward * _cdf(sign * upper) - sign * strike * _cdf(sign * lower))


@_black.defjvp
def _black_jvp(
    sign: int, primals: tuple[Array, ...], dots: tuple[Array, ...]
) -> tuple[Array, Array]:
    # Plain autodiff has two terms of size 1 / s that cancel, which ruins delta as s tends to 0.
    upper, lower = _distances(*primals)
    linear = sign * (_cdf(sign * upper) * dots[0] - _cdf(sign * lower) * dots[1])
    return _black(sign, *primals), linear + primals[0] * _pdf(upper) * dots[2]


def _distances(forward: Array, strike: Array, s: Array) -> tuple[Array, Array]:
    middle = -_log_ratio(strike, forward) / s
    return middle + s / 2, middle - s / 2


def _log_ratio(level: Array, spot: Array) -> Array:
    """log(level / spot), with a level of 0 or less put out of any path's reach."""
    reachable = level > 0
    return jnp.where(reachable, jnp.log(jnp.where(reachable, level, spot) / spot), -200.0)


def _scaled_cdf(d: Array, exponent: Array, decay: Array) -> Array:
    """exp(exponent) N(d), where one factor may overflow while the other underflows.

    `decay` is exponent - d^2 / 2, in a form that does not cancel.
    """
    # Past the cut, the asymptotic series of N(d) / N'(d) reaches full precision.
    cut, terms = (20.0, 8) if d.dtype == jnp.float64 else (8.0, 5)
    far = d < -cut
    inverse = -1 / jnp.where(far, d, -cut)
    series = jnp.ones_like(d)
    for n in range(terms, 0, -1):
        series = 1 - (2 * n - 1) * inverse**2 * series
    tail = inverse * series / math.sqrt(2 * math.pi)
    return jnp.exp(jnp.where(far, decay, exponent)) * jnp.where(far, tail, _cdf(d))


def _cdf(x: Array) -> Array:
    return erfc(-x * math.sqrt(0.5)) / 2


def _pdf(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def _not_negative(x: Array) -> Array:
    """Remove a negative rounding error, and leave the derivatives alone."""
    return x - jax.lax.stop_gradient(jnp.minimum(x, 0))

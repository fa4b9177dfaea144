"""Ready-made trades. Each is a short `Script`, to use as it is or to copy and change.

Levels and amounts may be one number, or one for each date. A seasoned trade lists its past dates
too, as negative years, with their prices in `past_fixings`.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import array_module, as_option, bad_argument, enforce, finite, is_traced
from jaxqmc._core.inputs import aligned, as_flag, read_numbers, warn_of_odd_units
from jaxqmc._core.warning import warn
from jaxqmc._timeline.schedule import as_schedule
from jaxqmc.contracts import Script
from jaxqmc.contracts.seasoning import fixing_rules

__all__ = ["autocallable", "cliquet", "double_no_touch", "range_accrual", "tarf"]

_MOST_STEPPED_DATES = 32  # Up to here, to smooth each knock-in date is quicker than to watch them.


def autocallable(
    dates: Any,
    reference: Any,
    call_level: Any = 1.0,
    *,
    call_amount: Any = 100.0,
    coupon: Any = 0.0,
    coupon_level: Any = 0.0,
    memory: bool = False,
    knock_in: Any = math.inf,
    knock_in_dates: Any = None,
    notional: Any = 100.0,
    missed: Any = 0.0,
    knocked_in: bool = False,
    payments: Any = None,
    past_fixings: Any = None,
) -> Script:
    """Build an autocallable note on the worst performance w of one or more assets.

    An asset's performance is its price divided by its reference. On each date, the note pays the
    coupon if w >= `coupon_level`. If w >= `call_level`, it also pays `call_amount` and ends. If it
    is never called, it repays the notional at maturity, multiplied by min(w, 1) if it has knocked
    in. The call level, call amount, coupon and coupon level may each be a list with an entry for
    every date.

    Args:
        dates: The observation dates in years, of shape (dates,). The last is the maturity.
        reference: The assets' initial levels, as a number or of shape (assets,).
        call_level: The autocall trigger, as a fraction of the reference. `math.inf` forbids a call
            on that date.
        call_amount: What an autocall pays, besides that date's coupon.
        coupon: The cash amount of one date's coupon.
        coupon_level: The performance that earns the coupon.
        memory: Whether missed coupons are paid with the next one that is earned.
        knock_in: The note knocks in if w is below this level. By default it is always knocked in.
        knock_in_dates: The dates on which the knock-in is checked. The default is the maturity
            alone.
        notional: What the note repays at maturity. It does not scale `call_amount` or `coupon`.
        missed: The sum of the coupons that were missed before the first listed date.
        knocked_in: Whether the note had knocked in before the first listed date.
        payments: The time at which each date's cash is paid. By default it is paid on the date.
        past_fixings: The prices on each negative date of `dates` or `knock_in_dates`, in order of
            time. The shape is (past,) or (past, assets).

    >>> import jax, jaxqmc as jq
    >>> note = autocallable([1, 2], 4000, call_amount=[110, 120])
    >>> model = jq.BlackScholes(3500, 0.04, 0.3)
    >>> round(float(jq.price(model, note, key=jax.random.key(0), atol=1e-3).value), 2)
    83.06
    """
    dates, payments, rows = _schedule(
        dates,
        payments,
        call_level=call_level,
        call_amount=call_amount,
        coupon=coupon,
        coupon_level=coupon_level,
    )
    levels, struck = rows | _numbers(knock_in=knock_in), read_numbers("reference", reference)
    if not is_traced(struck) and np.any(struck != 1):  # Over a reference of 1, levels are prices.
        warn_of_odd_units("autocallable", levels)
    _warn_of_a_small_call_amount(rows, read_numbers("notional", notional))
    rows["is_last"] = rows["is_watched"] = np.arange(len(dates)) == len(dates) - 1
    if knock_in_dates is not None:
        dates, payments, rows, is_own = _with_watched_dates(dates, payments, rows, knock_in_dates)
    terms = {
        "reference": reference,
        "knock_in": knock_in,
        "notional": notional,
        "memory": as_flag("memory", memory),
    }
    state = _numbers(missed=missed) | {"knocked_in": as_flag("knocked_in", knocked_in)}
    given = {"payments": payments, "past_fixings": past_fixings}
    note = Script(_autocallable, dates, state, terms=terms, per_date=rows, **given)
    return note if knock_in_dates is None else _watching(note, is_own, rows["is_watched"])


def _warn_of_a_small_call_amount(rows: dict[str, Any], notional: Any) -> None:
    """Warn if a large notional has been given, and the call amount looks to be left at 100."""
    if is_traced((rows, notional)) or np.isinf(rows["call_level"]).all():
        return
    if np.all(rows["call_amount"] == 100) and np.all(notional >= 200):
        warn(
            f"An autocall repays call_amount=100 on notional={np.max(notional):g}. The notional "
            "does not scale it; give call_amount too."
        )


def _autocallable(state: Any, prices: Any, terms: Any) -> tuple[Any, Any, Any]:
    worst = jnp.min(prices / terms["reference"])
    pays, called = worst >= terms["coupon_level"], worst >= terms["call_level"]
    lowest = jnp.min(terms["low"] / terms["reference"]) if "low" in terms else worst
    knocked_in = state["knocked_in"] | (terms["is_watched"] & (lowest < terms["knock_in"]))
    owed = state["missed"] + terms["coupon"]
    final = terms["is_last"] * terms["notional"] * jnp.where(knocked_in, jnp.minimum(worst, 1), 1)
    cash = jnp.where(pays, owed, 0) + jnp.where(called, terms["call_amount"], final)
    missed = jnp.where(terms["memory"] & ~pays, owed, 0)
    return {"missed": missed, "knocked_in": knocked_in}, cash, called


def tarf(
    dates: Any,
    strike: Any,
    target: Any,
    *,
    leverage: Any = 1.0,
    knockout: str = "full-gain",
    kind: str = "call",
    gained: Any = 0.0,
    payments: Any = None,
    past_fixings: Any = None,
) -> Script:
    """Build a target redemption forward on one unit of an asset.

    With the strike K, each date pays the gain max(S - K, 0), less `leverage` times the loss max(K -
    S, 0). The trade ends on the date on which the gains add up to `target`.

    Args:
        dates: The fixing dates in years, of shape (dates,).
        strike: One number, or one for each date.
        target: The total gain at which the trade ends.
        leverage: The multiplier on losses.
        knockout: What the date that reaches the target pays. That is nothing for "no-gain", the
            rest of the target for "part-gain", and its whole gain for "full-gain".
        kind: "call" gains as the price rises, and "put" as it falls.
        gained: The gains from before the first listed date. If they have reached the target, the
            trade has ended and is worth 0.
        payments: The time at which each date's cash is paid. By default it is paid on the date.
        past_fixings: The prices on the negative dates, of shape (past,).

    >>> import jax, jaxqmc as jq
    >>> trade = tarf([30 / 365 * n for n in range(1, 21)], 1.0, 0.3, leverage=0)
    >>> round(float(jq.price(jq.BlackScholes(1.05, 0, 0.2), trade, key=jax.random.key(0)).value), 3)
    0.298
    """
    knockout = as_option("knockout", knockout, ("no-gain", "part-gain", "full-gain"))
    gained = read_numbers("gained", gained)
    # Past its target a trade has no gain that does not end it, so these terms are all that it pays.
    is_live = gained < read_numbers("target", target)
    terms = {
        "target": target,
        "leverage": read_numbers("leverage", leverage) * is_live,
        "is_call": as_option("kind", kind, ("call", "put")) == "call",
        "pays_part": is_live & (knockout == "part-gain"),
        "pays_all": is_live & (knockout == "full-gain"),
    }
    dates, payments, rows = _schedule(dates, payments, strike=strike)
    given = {"payments": payments, "past_fixings": past_fixings}
    return Script(_tarf, dates, gained, terms=terms, per_date=rows, **given)


def _tarf(gained: Any, price: Any, terms: Any) -> tuple[Any, Any, Any]:
    move = jnp.where(terms["is_call"], 1, -1) * (price - terms["strike"])
    gain, left = jnp.maximum(move, 0), terms["target"] - gained
    ends = move >= left
    last = terms["pays_all"] * gain + terms["pays_part"] * left
    return gained + gain, jnp.where(ends, last, gain - terms["leverage"] * (gain - move)), ends


def cliquet(
    dates: Any,
    *,
    local_floor: Any = -math.inf,
    local_cap: Any = math.inf,
    global_floor: Any = -math.inf,
    global_cap: Any = math.inf,
    notional: Any = 1.0,
    last_fixing: Any = None,
    accrued: Any = 0.0,
    payments: Any = None,
    past_fixings: Any = None,
) -> Script:
    """Build a cliquet, which pays the sum of the returns between its dates, on the last date.

    Each return is limited by the local floor and cap, and the sum by the global ones. The result is
    multiplied by `notional`.

    Args:
        dates: The reset dates in years. The first one starts the first period, so list a 0 to start
            today.
        last_fixing: If the first date ends a period instead, the price that started that period.
        accrued: The sum of the limited returns from before the first listed date.
        past_fixings: The prices on the negative dates, of shape (past,).

    >>> import jax, jaxqmc as jq
    >>> trade = cliquet(range(6), local_floor=0, local_cap=0.08, global_floor=0.16)
    >>> model = jq.BlackScholes(100, 0.03, 0.2)
    >>> round(float(jq.price(model, trade, key=jax.random.key(0)).value), 3)
    0.174
    """
    dates, payments, rows = _schedule(dates, payments, local_floor=local_floor, local_cap=local_cap)
    totals = _numbers(global_floor=global_floor, global_cap=global_cap, accrued=accrued)
    warn_of_odd_units("cliquet", rows | totals)
    place = np.arange(len(dates))
    rows |= {"counts": (place > 0) | (last_fixing is not None), "is_last": place == place[-1]}
    terms = {"global_floor": global_floor, "global_cap": global_cap, "notional": notional}
    state = {"fixing": 1.0 if last_fixing is None else last_fixing, "accrued": accrued}
    given = {"payments": payments, "past_fixings": past_fixings}
    return Script(_cliquet, dates, state, terms=terms, per_date=rows, **given)


def _cliquet(state: Any, price: Any, terms: Any) -> tuple[Any, Any, Any]:
    local = jnp.clip(price / state["fixing"] - 1, terms["local_floor"], terms["local_cap"])
    accrued = state["accrued"] + jnp.where(terms["counts"], local, 0)
    paid = terms["notional"] * jnp.clip(accrued, terms["global_floor"], terms["global_cap"])
    return {"fixing": price, "accrued": accrued}, terms["is_last"] * paid, False


def range_accrual(
    dates: Any,
    lower: Any,
    upper: Any,
    amount: Any,
    *,
    payments: Any = None,
    past_fixings: Any = None,
) -> Script:
    """Build a range accrual, which earns `amount` on each date on which lower <= S <= upper.

    Args:
        payments: The time at which each date's amount is paid, such as the end of its period. By
            default everything is paid on the last date.
        past_fixings: The prices on the negative dates, of shape (past,).

    >>> import jax, jaxqmc as jq
    >>> trade = range_accrual([0.5, 1.0], 90, 110, amount=1.0)
    >>> round(float(jq.price(jq.BlackScholes(100, 0, 0.2), trade, key=jax.random.key(0)).value), 2)
    0.9
    """
    dates, payments, rows = _schedule(dates, payments, lower=lower, upper=upper, amount=amount)
    payments = dates[-1] * np.ones(len(dates)) if payments is None else payments
    return Script(
        _range_accrual, dates, per_date=rows, payments=payments, past_fixings=past_fixings
    )


def _range_accrual(state: None, price: Any, terms: Any) -> tuple[None, Any, bool]:
    return state, terms["amount"] * ((terms["lower"] <= price) & (price <= terms["upper"])), False


def double_no_touch(
    maturity: Any,
    lower: Any,
    upper: Any,
    amount: Any = 1.0,
    *,
    watch: Any = "continuous",
    payment: Any = None,
    past_fixings: Any = None,
) -> Script:
    """Build a double no-touch, which pays `amount` if no asset touches either of its barriers.

    It pays at maturity, provided that lower < S < upper at all the watched times.

    Args:
        lower: The lower barrier, as a number or of shape (assets,). Give 0 or `-math.inf` for none.
        upper: The upper barrier, in the same form. Give `math.inf` for none.
        watch: "continuous", a count of equal steps from today, or a list of times in years.
        payment: The time of the payment, if it is after the maturity.
        past_fixings: For a seasoned trade, the prices on the negative dates of `watch`, of shape
            (past,) or (past, assets). If `watch` lists no dates, give any of the prices that have
            been watched so far, such as just the lowest and the highest.

    >>> import jax, jaxqmc as jq
    >>> trade, model = double_no_touch(1, 80, 120, amount=100), jq.BlackScholes(100, 0.03, 0.15)
    >>> round(float(jq.price(model, trade, key=jax.random.key(0), atol=0.1).value))
    61
    """
    terms = _numbers(maturity=maturity, lower=lower, upper=upper, amount=amount)
    for name in ("maturity", "amount"):
        if np.ndim(terms[name]):
            raise bad_argument(name, terms[name], "use one number, and jax.vmap to price many")
    maturity, watch = terms.pop("maturity") * np.ones(1), as_schedule("watch", watch)
    if not is_traced(maturity) and not maturity[0] >= 0:
        raise bad_argument("maturity", maturity[0], "use the years from today, 0 or more")
    seen = np.zeros(0) if past_fixings is None else read_numbers("past_fixings", past_fixings)
    if np.ndim(seen) not in (1, 2):
        raise bad_argument("past_fixings", past_fixings, "list the prices, or rows of prices")
    if isinstance(watch, tuple):
        enforce(fixing_rules(np.array(watch), seen))
    xp, extremes = array_module(seen), None
    if len(seen):
        enforce([finite("past_fixings", seen)])
        extremes = xp.stack([seen.min(axis=0), seen.max(axis=0)])[:, None]
    payments = None if payment is None else read_numbers("payment", payment) * np.ones(1)
    given = {"payments": payments, "watch": watch, "past_extremes": extremes}
    return Script(_double_no_touch, maturity, terms=terms, **given)


def _double_no_touch(state: None, prices: Any, terms: Any) -> tuple[None, Any, bool]:
    touches = jnp.any(terms["low"] <= terms["lower"]) | jnp.any(terms["high"] >= terms["upper"])
    return state, terms["amount"] * ~touches, False


def _numbers(**given: Any) -> dict[str, Any]:
    for name, value in given.items():
        if value is None:
            raise bad_argument(name, value, "use a number; math.inf stands for no limit")
    return {name: read_numbers(name, value) for name, value in given.items()}


def _schedule(dates: Any, payments: Any, **columns: Any) -> tuple[Any, Any, dict[str, Any]]:
    """The dates, their payments if any are given, and each column with a row for each date."""
    given, _ = aligned({"dates": dates, "payments": payments, "per_date": columns})
    dates, rows = read_numbers("dates", given["dates"]), _numbers(**given["per_date"])
    if np.ndim(dates) != 1 or not len(dates):
        raise bad_argument("dates", dates, "list the dates, as year fractions")
    if payments is not None:
        payments = read_numbers("payments", given["payments"])
        if np.shape(payments) != dates.shape:
            raise bad_argument("payments", payments, f"give {len(dates)}, one for each date")
    for name, column in rows.items():
        if np.shape(column) not in ((), dates.shape):
            raise bad_argument(name, column, f"give one number, or {len(dates)}: one for each date")
    return dates, payments, {name: column * np.ones(len(dates)) for name, column in rows.items()}


def _with_watched_dates(
    dates: Any, payments: Any, rows: dict[str, Any], watched: Any
) -> tuple[Any, Any, dict[str, Any], np.ndarray]:
    """Join the note's schedule by dates on which nothing but the knock-in is looked at.

    The last result marks the note's own dates.
    """
    dates, extra = np.round(dates, 12), np.round(read_numbers("knock_in_dates", watched), 12)
    if not np.all(np.diff(dates) >= 0):  # Joining would sort them.
        raise bad_argument("dates", dates, "use finite year fractions, in increasing order")
    if extra.ndim != 1 or not np.all((extra > -np.inf) & (extra <= dates[-1])):
        remedy = f"list dates up to the maturity, {dates[-1]}, as years from today"
        raise bad_argument("knock_in_dates", watched, remedy)
    every = np.append(dates, np.setdiff1d(extra, dates))
    order = np.argsort(every, stable=True)
    every, is_own = every[order], order < len(dates)
    owner = np.where(is_own, order, np.searchsorted(dates, every))
    idle = {"call_level": math.inf, "coupon_level": math.inf, "is_last": False}
    joined = {
        name: array_module(column).where(is_own, column[owner], idle.get(name, 0.0))
        for name, column in rows.items()
    }
    payments = None if payments is None else payments[owner]
    return every, payments, joined | {"is_watched": np.isin(every, extra)}, is_own


def _watching(note: Script, is_own: np.ndarray, is_watched: np.ndarray) -> Script:
    """Let a note with many knock-in dates watch them, and run its step on its own dates alone.

    Before an own date that is not watched, the step also runs on the last date that is. It
    runs today too, whose price no smoothing can move.
    """
    ahead = np.arange(0 if note.past_fixings is None else len(note.past_fixings), len(is_own))
    runs = is_own | np.append(is_own[1:] & ~is_watched[1:], False) | (note.dates == 0)
    if len(ahead) <= _MOST_STEPPED_DATES or 2 * runs[ahead].sum() > len(ahead):
        return note
    return note._with(_shortcut=tuple(tuple(ahead[x[ahead]].tolist()) for x in (runs, is_watched)))

"""One trade in the several ways that people write it, for `xp` either NumPy or its JAX twin.

A formula's name is "trade: idiom". The first idiom of each trade is the plainest.
"""

import functools

RAMP = 1e-5  # So narrow that no sample falls on it.

# Each is 1 if the price `s` is above `k`, and 0 if it is below.
_DIGITALS = {
    "where": lambda xp, s, k: xp.where(s > k, 1.0, 0.0),
    "capped": lambda xp, s, k: xp.where(xp.minimum(s - k + 8, 8) >= 8, 1.0, 0.0),
    "floored": lambda xp, s, k: xp.where(xp.maximum(s - k, 0) <= 0, 0.0, 1.0),
    "relu": lambda xp, s, k: 1.0 * (_relu(xp, s - k) > 0),
    "interp": lambda xp, s, k: xp.interp(
        s, k + xp.array([-90.0, 0, 0, 900]), xp.array([0.0, 0, 1, 1])
    ),
    "isnan": lambda xp, s, k: 1.0 - xp.isnan(xp.log(s - k)),
    "ramp": lambda xp, s, k: xp.clip((s - k) / RAMP + 0.5, 0, 1),
}
_CALL_SPREADS = {
    "where": lambda xp, s, k, cap: xp.where(s > k + cap, cap, xp.where(s > k, s - k, 0)),
    "maximum": lambda xp, s, k, cap: xp.maximum(s - k, 0) - xp.maximum(s - k - cap, 0),
    "clip": lambda xp, s, k, cap: xp.clip(s - k, 0, cap),
    "interp": lambda xp, s, k, cap: xp.interp(s, xp.array([k, k + cap]), xp.array([0, cap])),
    "relu": lambda xp, s, k, cap: cap - _relu(xp, cap - _relu(xp, s - k)),
}
# Each gives a target redemption forward's gains so far, and whether they have met the target.
_TARGETS = {
    "where": lambda xp, total, cap: (xp.where(total >= cap, cap, total), total >= cap),
    "minimum": lambda xp, total, cap: (new := xp.minimum(total, cap), new >= cap),
}
_NEW_HIGHS = {
    "plain": lambda xp, s, high: s >= high,
    "maximum": lambda xp, s, high: s >= xp.maximum(high, s),
}


def _relu(xp, x):
    if xp.__name__ == "numpy":
        return xp.maximum(x, 0)
    from jax.nn import relu

    return relu(x)


def _digital(is_above, xp, s, k, cash):
    return cash * is_above(xp, s, k)


def _at_maturity(amount, xp, s, k, cash):
    return amount(xp, s[-1], k, cash)


def _on_each_date(amount, xp, state, s, k, cash):
    return state, amount(xp, s, k, cash), False


def _target(capped, xp, gained, s, k, cash):
    new, ends = capped(xp, gained + xp.maximum(s - k, 0), cash)
    return new, new - gained - 2 * xp.maximum(k - s, 0), ends


def _new_high(is_highest, xp, high, s, k, cash):
    return xp.maximum(high, s), cash * is_highest(xp, s, high), False


def _named(trade, function, idioms):
    return {f"{trade}: {name}": functools.partial(function, each) for name, each in idioms.items()}


_AMOUNTS = _named("digital", _digital, _DIGITALS)
_AMOUNTS |= {f"call spread: {name}": each for name, each in _CALL_SPREADS.items()}

PAYOFFS = {name: functools.partial(_at_maturity, each) for name, each in _AMOUNTS.items()}
STEPS = {name: functools.partial(_on_each_date, each) for name, each in _AMOUNTS.items()}
STEPS |= _named("target", _target, _TARGETS) | _named("new high", _new_high, _NEW_HIGHS)

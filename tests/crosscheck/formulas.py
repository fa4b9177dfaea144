"""What a user would write: payoffs and local vols, for `xp` either NumPy or its JAX twin.

A payoff takes the prices `s`, with the dates on the first axis, a strike and an amount of cash.
"""

from . import idioms

CONTINUOUS_PAYOFFS = {
    "call": lambda xp, s, k, cash: xp.maximum(s[-1] - k, 0),
    "forward start": lambda xp, s, k, cash: xp.maximum(s[-1] - s[0], 0),
    "cliquet": lambda xp, s, k, cash: xp.clip(s[1:] - s[:-1], 0, cash).sum(axis=0),
    "straddle": lambda xp, s, k, cash: xp.abs(s.mean(axis=0) - k),
}

JUMPING_PAYOFFS = {
    ">": lambda xp, s, k, cash: cash * (s[-1] > k),
    "> s[0]": lambda xp, s, k, cash: cash * (s[-1] > s[0]),
    "==": lambda xp, s, k, cash: cash * (xp.maximum(s[-1], k) == s[-1]),
    "!=": lambda xp, s, k, cash: cash * (xp.minimum(s[-1], k) != k),
    "argsort": lambda xp, s, k, cash: cash * xp.argsort(_against(xp, s, k), axis=0)[0],
    "top_k": lambda xp, s, k, cash: cash * _index_of_largest(xp, _against(xp, s, k)),
    "signbit": lambda xp, s, k, cash: cash * xp.signbit(k - s[-1]),
    "copysign": lambda xp, s, k, cash: cash + xp.copysign(cash, s[-1] - k),
    "count_nonzero": lambda xp, s, k, cash: (
        cash * xp.count_nonzero(xp.maximum(s[1:] - k, 0), axis=0) / len(s)
    ),
}

PAYOFFS = CONTINUOUS_PAYOFFS | JUMPING_PAYOFFS | idioms.PAYOFFS
PAYOFFS["put"] = lambda xp, s, k, cash: xp.maximum(k - s[-1], 0)

# Whole steps of scripts, whose state is one number.
STEPS = idioms.STEPS | {
    "autocall": lambda xp, state, s, k, cash: (state, cash * (ends := s / k >= 1), ends),
    "below": lambda xp, state, s, k, cash: (state, cash * (s < k), False),
    "root": lambda xp, state, s, k, cash: (state, xp.where(s > k, xp.sqrt(s - k), 0), False),
}

# These also see the lowest and the highest price since the last date.
WATCHING_STEPS = {
    "knock-in": lambda xp, state, s, k, cash, low, high: (
        is_in := xp.where(low < k - cash / 2, 1.0, state),
        is_in * xp.maximum(k - s, 0),
        s > k + cash,
    ),
    "no-touch": lambda xp, state, s, k, cash, low, high: (
        state,
        cash * ~(ends := (low < k - cash) | (high > k + cash)),
        ends,
    ),
    "range": lambda xp, state, s, k, cash, low, high: (state, high - low, False),
}

# A composed script is one of each. They also take `last`, the price on the date before, or k.
COUPON_CONDITIONS = {
    "always": lambda xp, s, last, k, cash: True,
    "above": lambda xp, s, last, k, cash: s > k - cash / 2,
    "corridor": lambda xp, s, last, k, cash: (s > k - cash) & (s < k + cash / 2),
    "near": lambda xp, s, last, k, cash: xp.abs(s - k) < cash,
    "rises": lambda xp, s, last, k, cash: s > last,
    "was above": lambda xp, s, last, k, cash: last > k - cash / 2,
}
COUPONS = {
    "fixed": lambda xp, s, last, k, cash: cash / 4,
    "gain": lambda xp, s, last, k, cash: xp.maximum(s - k, 0),
    "return": lambda xp, s, last, k, cash: xp.clip(s - last, -cash / 4, cash / 2),
}
# These take the coupons so far instead.
ENDINGS = {
    "never": lambda xp, s, paid, k, cash: False,
    "called": lambda xp, s, paid, k, cash: s >= k + cash / 2,
    "either side": lambda xp, s, paid, k, cash: (s >= k + cash) | (s <= k - cash),
    "target": lambda xp, s, paid, k, cash: paid > 0.6 * cash,
}


def first_state(formula, k):
    if formula in STEPS | WATCHING_STEPS:
        return k if formula.startswith("new high") else 0.0
    return k, 0, 0


def scripted_step(xp, formula, state, s, k, cash, **extremes):
    """`formula` names a whole step, or holds the parts of a composed one.

    The latter's state is the last price, the coupons that are owed, and those that have been paid.
    """
    if formula in STEPS | WATCHING_STEPS:
        return (STEPS | WATCHING_STEPS)[formula](xp, state, s, k, cash, **extremes)
    (condition, coupon, ending, memory), (last, owed, paid) = formula, state
    pays = COUPON_CONDITIONS[condition](xp, s, last, k, cash)
    owed = owed + COUPONS[coupon](xp, s, last, k, cash)
    amount = xp.where(pays, owed, 0)
    ends = ENDINGS[ending](xp, s, paid + amount, k, cash)
    return (s, memory * (owed - amount), paid + amount), amount + cash * ends, ends


# Multiples of the model's vol, at the time t and at x times its pivot.
LOCAL_VOLS = {
    "smooth": lambda xp, t, x: 1 + 0.5 * xp.tanh(2 * (1 - x)) * xp.exp(-t / 4),
    "kinked": lambda xp, t, x: xp.interp(x, xp.array([0.6, 0.95, 1.4]), xp.array([2.0, 1.0, 1.0])),
}


def _against(xp, s, k):
    return xp.stack([s[-1], xp.full_like(s[-1], k)])


def _index_of_largest(xp, values):
    if xp.__name__ == "numpy":
        return values.argmax(axis=0)
    from jax.lax import top_k

    return top_k(values, 1)[1][0]

"""What a user would write: payoffs and local vols, for `xp` either NumPy or its JAX twin.

A payoff takes the prices `s`, with the dates on the first axis, a strike and an amount of cash.
"""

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

PAYOFFS = CONTINUOUS_PAYOFFS | JUMPING_PAYOFFS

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

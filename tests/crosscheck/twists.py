"""Kinds of trade on which the library may misread a user's code, and the choices that each takes.

A twist is laid over a combination of choices, and `twisted_draws` draws its trade.
"""

from typing import NamedTuple

# For each factor, the values that a twist goes with. The fixed sample takes the first of each.
USUAL = {
    "model": ("flat",),
    "contract": ("script",),
    "underlying": ("single",),
    "schedule": ("count",),
    "method": ("one-level", "multilevel"),
    "option": ("default",),
    "call": ("eager", "leaves", "jit"),
    "precision": ("float64", "float32"),
    "check": ("greeks",),
}


class Twist(NamedTuple):
    """`choices` replaces some of `USUAL`, and `greeks` are those that are asked for.

    Attributes:
        promised: What must be answered, since the manual leads users to expect it.
        idioms: The formulas that must all agree, the plainest first.
    """

    choices: dict
    greeks: tuple = ("delta", "gamma", "vega")
    promised: tuple = ()
    idioms: tuple = ()
    regimes: tuple = ("ordinary",)


_LOGNORMAL = ("flat", "curves")
_WRITTEN = ("payoff", "script")
_VANILLA = {"contract": ("european", "digital", "asian"), "schedule": ("none", "count")}
_ANY_CONTRACT = {
    "contract": ("european", "digital", "asian", "barrier", "payoff", "script"),
    "schedule": ("none", "count", "uneven"),
}
_ANY_MODEL = {
    "model": (*_LOGNORMAL, "two-assets", "levy", "stochastic-vol", "cir", "local-vol"),
    "underlying": ("single", "basket", "best-or-worst"),
    "schedule": ("none", "count", "uneven", "from-today"),
}
_OTHER_DATES = ("none", "uneven", "continuous")
_PRICE = {"check": ("price",)}
_ADAPTIVE = {"method": ("tolerance",), "call": ("eager",)}
_EAGER = {"call": ("eager",)}
_ALSO_HIGH_VOL = ("ordinary", "high vol")


def _idioms(trade, *idioms, contract=_WRITTEN):
    choices = {"model": _LOGNORMAL, "contract": contract}
    choices |= {"method": ("one-level",), "check": ("idioms",)}
    return Twist(choices, idioms=tuple(f"{trade}: {each}" for each in idioms))


TWISTS = {
    "flat-margin": _idioms("digital", "where", "capped", "floored", "relu"),
    "hidden-step": _idioms("digital", "where", "interp", "isnan"),
    "steep-ramp": _idioms("digital", "where", "ramp", contract=("script", "payoff")),
    "kinks": _idioms("call spread", "where", "maximum", "clip", "interp", "relu"),
    "capped-state": _idioms("target", "where", "minimum", contract=("script",)),
    "new-high": _idioms("new high", "plain", "maximum", contract=("script",)),
    # On a tie the price jumps with the spot, so there is no delta.
    "tie-today": Twist(_PRICE | {"model": _LOGNORMAL}),
    "tomorrow": Twist({}),
    "repeated-date": Twist({"model": _LOGNORMAL}, promised=("delta",)),
    "late-payment": Twist({}, greeks=("delta", "decay")),
    # These take an ordinary trade by one of the `routes`.
    "table": Twist(
        _ANY_MODEL | {"contract": ("digital", "european", "asian", "barrier", "lookback")},
        greeks=("delta", "vega"),
    ),
    "legs": Twist(
        {
            "model": (*_LOGNORMAL, "levy", "stochastic-vol"),
            "contract": ("jumping-payoff", "script"),
        },
        greeks=("delta", "vega"),
    ),
    "paths": Twist(
        _ANY_MODEL
        | _PRICE
        | {"contract": ("asian", "digital", "lookback", "payoff"), "method": ("one-level",)}
        | {"call": ("eager",)}
    ),
    "replayed": Twist(
        {"model": (*_LOGNORMAL, "levy", "stochastic-vol"), "schedule": ("count", "uneven")},
        greeks=("delta", "vega"),
    ),
    "watched": Twist(
        {"model": ("flat", "curves", "two-assets", "levy", "stochastic-vol", "local-vol")}
        | {"underlying": ("single", "best-or-worst", "basket")}
        | {"method": ("multilevel", "one-level", "tolerance"), "check": ("greeks", "price")},
        greeks=("delta", "vega"),
        promised=("price",),
    ),
    "watched-continuously": Twist(
        {"model": (*_LOGNORMAL, "local-vol"), "check": ("price", "greeks")},
        greeks=("delta", "vega"),
    ),
    "root-in-where": Twist(_PRICE | {"model": _LOGNORMAL}, promised=("price",)),
    "worthless": Twist({"contract": _WRITTEN, "check": ("price", "greeks")}),
    "far-tail": Twist(_PRICE | {"precision": ("float32", "float64")}),
    "changed-global": Twist(_EAGER | {"contract": ("payoff",), "check": ("changed",)}),
    "equal-callables": Twist(_EAGER | {"contract": ("payoff",), "check": ("changed",)}),
    "integral": Twist(
        {"contract": ("digital",), "schedule": ("none",), "method": ("one-level",)}
        | {"call": ("jit",), "check": ("integral",)}
    ),
    "own-jumps": Twist(_ANY_CONTRACT | {"model": ("levy",)}, regimes=_ALSO_HIGH_VOL),
    "own-stochastic-vol": Twist(_VANILLA | {"model": ("stochastic-vol",)}, ("delta", "vega")),
    "own-step": Twist(
        _ANY_CONTRACT
        | {"model": ("stochastic-vol",), "schedule": USUAL["schedule"] + _OTHER_DATES},
        ("delta", "vega"),
    ),
    # Only the planner's own choice of method takes them.
    "substeps": Twist(
        _ADAPTIVE
        | _PRICE
        | {"model": ("stochastic-vol",), "contract": ("script", "barrier", "asian", "digital")}
        | {"schedule": ("count", "uneven", "from-today", "none")}
    ),
    "no-drift": Twist(_VANILLA | _ADAPTIVE | {"model": ("levy",), "check": ("warns",)}),
    "merton-subclass": Twist(_VANILLA | {"model": ("levy",)}),
    "black-scholes-subclass": Twist(_VANILLA | {"model": ("levy",)}),
    "square-root": Twist(
        _VANILLA | {"model": ("local-vol",), "contract": ("european", "asian")},
        greeks=("delta",),
        promised=("delta",),
    ),
    # Fixed counts promise nothing about what falls between their steps or their samples.
    "vol-spike": Twist(_VANILLA | _ADAPTIVE | _PRICE | {"model": ("local-vol",)}),
    "rare-jumps": Twist(_ADAPTIVE | _PRICE | {"model": ("levy",)}),
    # The quotes stay as the spot moves. Only without a skew does the local vol stay too.
    "term-surface": Twist(_VANILLA | _EAGER | {"model": ("local-vol",)}, ("delta",)),
    "skewed-surface": Twist(_VANILLA | _EAGER | _PRICE | {"model": ("local-vol",)}),
    "early-exercise": Twist(
        _PRICE
        | {"model": (*_LOGNORMAL, "levy"), "contract": ("european",), "schedule": ("none",)}
        | {"method": ("one-level",)}
    ),
}

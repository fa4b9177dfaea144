"""The choices that make a case, which of them go together, and samples of them."""

import collections
import functools
import itertools
import math
import pathlib
import random

from .twists import TWISTS, USUAL
from .wrappers import WRAPPERS, can_be_wrapped, layers_in

CHOICES = {
    # The last four are families, from which each case's seed picks a member.
    "model": (
        *("flat", "two-assets", "near-singular", "cir"),
        *("curves", "stochastic-vol", "levy", "local-vol"),
    ),
    "contract": (
        *("european", "digital", "asian", "double-average", "lookback"),
        *("barrier", "nested", "payoff", "jumping-payoff", "script"),
    ),
    "underlying": ("single", "basket", "spread", "best-or-worst"),
    "schedule": ("none", "count", "continuous", "from-today", "uneven", "early"),
    "method": ("tolerance", "one-level", "multilevel"),
    "option": ("default", "unsmoothed", "transform", "points", "scheme"),
    # "leaves" puts the numbers into objects that were built with others, as an optimiser does.
    "call": ("eager", "jit", "leaves"),
    "precision": ("float64", "float32"),
    # Every case compares its price with the oracle's, and makes one of these checks too.
    "check": ("greeks", "grad", "scaling", "parity", "as-payoff", "eager", "telescope"),
}
# A twist may bring a check of its own.
VALUES = CHOICES | {
    "check": (*CHOICES["check"], "price", "idioms", "changed", "warns", "integral"),
    "twist": ("none", *TWISTS),
    "wrapper": ("none", *WRAPPERS),
}


class Combination(collections.namedtuple("Combination", VALUES, defaults=["none", "none"])):
    def __str__(self):
        return " ".join([*self[: len(CHOICES)], *(x for x in self[len(CHOICES) :] if x != "none")])

    @classmethod
    def read(cls, text):
        words = text.split()
        extras = {"twist" if x in TWISTS else "wrapper": x for x in words[len(CHOICES) :]}
        return cls(*words[: len(CHOICES)], **extras)


# Greeks go wrong most often, and where paths matter, so free choices lean that way.
WEIGHTS = {"greeks": 6, "nested": 2, "barrier": 2, "jumping-payoff": 2, "continuous": 3}
TWISTED_SHARE = 0.5  # Of a fresh sample.
WRAPPED_SHARE = 0.4  # Of those of its cases that can take a wrapper.


def is_exact(combination):
    """Whether the contract's dates are all the time steps that are needed."""
    stepped = combination.model in ("stochastic-vol", "cir", "local-vol")
    stepped = stepped or bool({"joint", "slv"} & set(layers_in(combination)))
    return not stepped and combination.option != "scheme" and combination.schedule != "continuous"


def is_feasible(c):
    several = c.model in ("two-assets", "near-singular")
    has_extremes = c.contract in ("lookback", "barrier", "nested")
    is_payoff = c.contract in ("payoff", "jumping-payoff", "script")
    can_be_continuous = c.contract == "asian" or (
        has_extremes and not several and c.model != "levy"
    )
    return (
        several == (c.underlying != "single")
        and can_be_wrapped(c)
        and (c.schedule == "none") == (c.contract in ("european", "digital"))
        and (c.schedule != "continuous" or can_be_continuous)
        and (c.option, c.model) != ("scheme", "levy")
        and (c.method, c.call) != ("tolerance", "jit")
        and (c.check, c.model) != ("greeks", "near-singular")  # Hundreds of gammas take minutes.
        # Each count that an adaptive run ends on compiles the Greeks of every level anew.
        and (
            (c.check, c.method) != ("greeks", "tolerance")
            or (is_exact(c) and c.option == "default")
        )
        and (c.check not in ("grad", "eager") or c.call == "jit")
        and (c.check != "parity" or not (is_payoff or c.contract == "lookback"))
        and (c.check != "as-payoff" or not (is_payoff or c.schedule == "continuous"))
        # A traced maturity may lay the steps out differently.
        and (c.check != "telescope" or (c.method == "multilevel" and c.call != "jit"))
    )


@functools.cache
def feasible():
    return _feasible_among(CHOICES)


@functools.cache
def twisted():
    """For each twist, the combinations that it goes with, the plainest first."""
    return {
        name: _feasible_among(USUAL | twist.choices | {"twist": [name]})
        for name, twist in TWISTS.items()
    }


def matching(wanted, among=None):
    """The combinations that have one of the wanted values of each factor that is named.

    If none are given, they are all those without a wrapper that can take one of the wanted ones.
    """
    if among is not None:
        return [c for c in among if all(getattr(c, factor) in wanted[factor] for factor in wanted)]
    others = {factor: values for factor, values in wanted.items() if factor != "wrapper"}
    found = matching(others, itertools.chain(feasible(), *twisted().values()))
    return [c for c in found if any(_wrappings(c, wanted))] if "wrapper" in wanted else found


def pairs_of(combination):
    return set(itertools.combinations(zip(CHOICES, combination, strict=False), 2))


def seed_of(sample_seed, index):
    return (sample_seed * 100_003 + index) % 2**31


def random_sample(seed, count, wanted=None):
    """Its first cases do not depend on the count."""
    among, rng = matching(wanted or {}), random.Random(f"{seed} wrappers")

    def wrapped(combination):
        options = list(_wrappings(combination, wanted or {}))
        stays = combination in options and rng.random() > WRAPPED_SHARE
        return combination if stays else rng.choice(options)

    return [*map(wrapped, random.Random(seed).choices(among, _weights(among), k=count))]


@functools.cache
def fixed_sample():
    """It holds every feasible pair of choices, every twist, and every model made from models."""
    lines = pathlib.Path(__file__).with_name("fixed_sample.txt").read_text().splitlines()
    return [Combination.read(line) for line in lines if not line.startswith("#")]


def _wrappings(combination, wanted):
    names = (x for x in VALUES["wrapper"] if x in wanted.get("wrapper", [x]))
    return filter(is_feasible, (combination._replace(wrapper=name) for name in names))


def _feasible_among(values):
    combinations = itertools.starmap(Combination, itertools.product(*values.values()))
    return list(filter(is_feasible, combinations))


def _weights(combinations):
    """Each model is as likely as another, however many underlyings it takes, and so is each twist.

    Users mostly call their own code eagerly, and only then can the library check itself.
    """
    counts = collections.Counter(c.model for c in combinations if c.twist == "none")
    weights = [
        math.prod(WEIGHTS.get(x, 1) for x in c) / counts[c.model]
        if c.twist == "none"
        else (3 if c.call == "eager" else 1)
        for c in combinations
    ]
    totals = collections.Counter()
    for c, weight in zip(combinations, weights, strict=True):
        totals[c.twist] += weight
    shares = dict.fromkeys(TWISTS, TWISTED_SHARE / len(TWISTS)) | {"none": 1 - TWISTED_SHARE}
    return [
        w * shares[c.twist] / totals[c.twist] for c, w in zip(combinations, weights, strict=True)
    ]

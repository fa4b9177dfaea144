"""The choices that make a case, which of them go together, and samples of them."""

import collections
import functools
import itertools
import math
import random

import numpy as np

from .twists import TWISTS, USUAL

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
}


class Combination(collections.namedtuple("Combination", VALUES, defaults=["none"])):
    def __str__(self):
        return " ".join(self[:-1] if self.twist == "none" else self)


# Greeks go wrong most often, and where paths matter, so free choices lean that way.
WEIGHTS = {"greeks": 6, "nested": 2, "barrier": 2, "jumping-payoff": 2, "continuous": 3}
TWISTED_SHARE = 0.5  # Of a fresh sample.


def is_exact(combination):
    """Whether the contract's dates are all the time steps that are needed."""
    stepped = combination.model in ("stochastic-vol", "cir", "local-vol")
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
    """The combinations that have one of the wanted values of each factor that is named."""
    among = itertools.chain(feasible(), *twisted().values()) if among is None else among
    return [c for c in among if all(getattr(c, factor) in wanted[factor] for factor in wanted)]


def pairs_of(combination):
    return set(itertools.combinations(zip(CHOICES, combination[:-1], strict=True), 2))


def seed_of(sample_seed, index):
    return (sample_seed * 100_003 + index) % 2**31


def random_sample(seed, count, wanted=None):
    """Its first cases do not depend on the count."""
    among = matching(wanted or {})
    return random.Random(seed).choices(among, _weights(among), k=count)


def fixed_sample():
    """Every feasible pair of choices, and then each twist in its plainest company."""
    return [*pairwise_sample(), *(each[0] for each in twisted().values())]


@functools.cache
def pairwise_sample():
    """Few combinations that hold every feasible pair of choices, found greedily."""
    index = collections.defaultdict(itertools.count().__next__)
    everything = feasible()
    pairs = np.array(
        [[index[p] for p in itertools.combinations(enumerate(c[:-1]), 2)] for c in everything]
    )
    worth = np.bincount(pairs.ravel()) ** -0.5  # Rare pairs first: the common ones come free.
    rng = random.Random(0)
    leaning = np.array([(1 + 0.01 * rng.random()) * _cost(each) ** -0.15 for each in everything])
    sample = []
    while worth.any():
        best = np.argmax(worth[pairs].sum(axis=1) * leaning)
        sample.append(everything[best])
        worth[pairs[best]] = 0
    return sample


def _feasible_among(values):
    combinations = itertools.starmap(Combination, itertools.product(*values.values()))
    return list(filter(is_feasible, combinations))


def _cost(c):
    """Roughly that of compiling. A pair of choices is met in its cheaper company."""
    slopes = 3 if c.check in ("greeks", "grad") else 1
    contract = {"script": 4, "nested": 2}.get(c.contract, 1) * (1 + (c.schedule == "continuous"))
    searches = c.contract in ("digital", "barrier", "nested", "jumping-payoff", "script")
    is_wide = (c.model, c.option) == ("near-singular", "scheme")
    model = 4 if is_wide or (c.model == "local-vol" and searches) else 1
    return 1 + (slopes * contract * model * (1 if c.method == "one-level" else 2)) ** 2 / 36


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

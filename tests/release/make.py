"""Record version 1 of what a release stores and accepts, for tests/test_release.py.

objects.pickle.xz and signatures.json were made by commit cfbafcd, and are never remade with newer
code. With REPO the path of this repository, and from a checkout of that commit:

    PYTHONPATH=$REPO python -c "from tests.release.make import main; main()"

Pickles name the functions below, and the tests make the calls below again: change neither.
"""

import inspect

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq
from jaxqmc import fitting, points, transforms
from tests.release import record

SUFFIX = ""
# The other members of models and contracts are the pricer's way to read them, and are internal.
PRICED_MEMBERS = {"assets", "factors", "maturity", "underlying"}


def drift(t, x, params):
    return 0.04 * x


def diffusion(t, x, params):
    return params["vol"] * jnp.maximum(x, 0) ** params["power"]


def rise(prices):
    return jnp.maximum(prices[-1] - prices[0], 0)


def reverse(x):
    return x[::-1]


def growth(x):
    return jnp.exp(x.mean())


def inputs():
    """What a user builds by hand. No two numbers in one are equal, so a swap of leaves shows."""
    call, dates, swap = jq.European(101, 1), [0.2, 0.45, 1], transforms.Permutation([1, 0])
    curve, forward = jq.Curve([0.5, 2], [0.03, 0.05]), jq.Forward()
    vols = jq.Curve([0.3, 1], [[0.3, 0.2], [0.25, 0.35]])
    vector = points.GeneratingVector((1, 182667, 469891, 498753), 20)
    down = jq.Barrier(call, 85, monitoring=[0.25, 0.5])
    with_rebate = jq.Barrier(call, 85, monitoring=[0.25, 0.5], rebate=3)
    plain = "Forward BrownianBridge PCA DCT DST RealFourier Hartley WTransform Hilbert Haar"
    return {
        "black-scholes": jq.BlackScholes(100, 0.04, 0.3, 0.01),
        "curves": jq.BlackScholes(100, curve, jq.Curve([0.4, 1], [0.35, 0.2]), 0.01),
        "two assets": jq.BlackScholes([100, 90], 0.04, [0.3, 0.2], [0.01, 0.02], 0.5),
        "two curves": jq.BlackScholes([100, 90], curve, vols, correlation=[[1, -0.4], [-0.4, 1]]),
        "heston": jq.Heston(100, 0.03, 0.05, 1.5, 0.04, 0.3, -0.7, 0.01),
        "cir": jq.CIR(100, 0.04, 0.5, 110, 3),
        "nig": jq.NIG(100, 0.04, 50, -1, 4.5, 0.01),
        "sde": jq.SDE(100, 0.04, drift, diffusion, {"vol": 2.0, "power": 0.5}),
        "curve": curve,
        "call": call,
        "put": jq.European(95, 0.5, kind="put"),
        "digital": jq.Digital(105, 1, 10),
        "asset digital": jq.Digital(105, 2, pays="asset", kind="put"),
        "asian": jq.Asian(101, 1, 4),
        "seasoned asian": jq.Asian(101, 1.1, dates, "arithmetic", [0.1, 0.2, 0.3, 0.4], [97]),
        "floating asian": jq.Asian(None, 1, dates, "geometric"),
        "continuous asian": jq.Asian(101, 1, "continuous"),
        "double average": jq.DoubleAverage(2, 1, [0.75, 1], [0.25, 0.5]),
        "lookback": jq.Lookback(101, 1, dates, 108),
        "continuous lookback": jq.Lookback(None, 1, kind="put"),
        "barrier": down,
        "barrier with rebate": with_rebate,
        "continuous barrier": jq.Barrier(call, 90, "down-in", rebate=2),
        "nested barrier": jq.Barrier(down, 140, "up-out", 4),
        "nested barrier with rebate": jq.Barrier(with_rebate, 140, "up-out", dates, 5),
        "payoff": jq.Payoff(rise, 1, dates),
        "basket": jq.Asian(95, 1, dates, underlying=jq.Basket([0.4, 0.6])),
        "best of": jq.European(101, 1, underlying=jq.BestOf()),
        "worst of": jq.Barrier(jq.European(80, 1, underlying=jq.WorstOf()), 70, monitoring=2),
        "open method": jq.SingleLevel(),
        "plain": jq.SingleLevel(1024, transform=forward, smooth=False),
        "stepped": jq.SingleLevel(1024, 16, transform=jq.BrownianBridge(), smooth=False),
        "options": jq.SingleLevel(
            512, 4, replicates=24, points=jq.Lattice(), transform=reverse, controls=2
        ),
        "multilevel": jq.Multilevel((1024, 256), 4, steps=2, scheme="milstein", antithetic=False),
        "budget": jq.Budget(1e8, 5, progress=False),
        "sobol": jq.Sobol("digital_shift", sampler="box-muller"),
        "lattice": jq.Lattice(False, vector),
        "pseudo-random": jq.PseudoRandom(),
        "generating vector": vector,
        **{name: getattr(transforms, name)() for name in plain.split()},
        "InverseHaar": transforms.InverseHaar(),
        "WalshHadamard": transforms.WalshHadamard(),
        "uneven bridge": jq.BrownianBridge([0.1, 0.3, 0.7, 1], [3, 0, 2, 1]),
        "uneven PCA": jq.PCA([0.1, 0.3, 0.7, 1]),
        "Rotations": transforms.Rotations(0.3),
        "MStepForward": transforms.MStepForward(2),
        "MStepBridge": transforms.MStepBridge(2),
        "Householder": transforms.Householder([[1, 2, 3, 4]], transforms.Rotations(0.2)),
        "Butterfly": transforms.Butterfly([[0.1, 0.2]], transforms.Rotations(0.4)),
        "Compose": transforms.Rotations(0.1) @ transforms.Rotations(0.6),
        "Transposed": transforms.Transposed(jq.BrownianBridge()),
        "Permutation": transforms.Permutation([2, 0, 3, 1]),
        "BlockDiagonal": transforms.BlockDiagonal([swap, [[0.6, -0.8], [0.8, 0.6]]], [2, 2]),
        "Kronecker": transforms.Kronecker([swap, forward], [2, 2]),
        "Dense": transforms.Dense(np.eye(4)[[1, 2, 3, 0]]),
        "PerLevel": transforms.PerLevel({2: swap}, transforms.Rotations(0.5)),
        "Regression": jq.Regression(components=2),
        "LT": jq.LT(jq.PCA(), columns=2),
        "ActiveSubspace": jq.ActiveSubspace(pilot=64, columns=2),
        "FirstColumns": fitting.FirstColumns(jq.PCA(), 2),
        "Choice": fitting.Choice((forward, jq.PCA()), 1),
        "Target": transforms.Target((0.5, 1.0), 2),
    }


def estimates(given, key):
    """Results that can be traced, so that today's structure costs no compile."""
    model = given["black-scholes"]
    return {
        "estimate": jq.price(model, given["asian"], given["multilevel"], key=key),
        "greeks": jq.greeks(given["curves"], given["barrier with rebate"], given["plain"], key=key),
    }


def results(given, key):
    """What the library returns."""
    model, asian, plain = given["black-scholes"], given["asian"], given["plain"]
    target = fitting.function_target(growth, 4, key)
    levels = jq.Multilevel(transform=jq.Forward(), smooth=False, scheme="euler")
    factors = transforms.Target((0.5, 1.0), 2, np.array([[2.0, 0.5], [0.5, 1.0]]))
    return estimates(given, key) | {
        "adaptive estimate": jq.price(model, asian, key=key, atol=1e-2),
        "book greeks": jq.greeks_book([(model, asian)], plain, key=key, only=["delta"])[0],
        "planned": jq.plan(model, given["seasoned asian"], key=key, atol=1e-2),
        "planned levels": jq.plan(given["heston"], given["call"], key=key, atol=5e-2),
        "report": jq.convergence.report(model, asian, levels, key=key, levels=3, samples=64),
        "tuning": jq.tune(target, jq.Forward(), key=key, steps=4, progress=False),
        "ranking": fitting.rank_transforms(target, [jq.Forward(), jq.PCA()], key=key, samples=16),
        "fitted regression": jq.Regression().fit(target),
        "fitted PCA": jq.PCA().fit(factors),
        "reflections": fitting.trainable_reflections(target, given["Dense"], 2, key=key),
        "rotation": fitting.trainable_rotation(target, jq.PCA(), 2, key=key),
        "butterflies": fitting.trainable_butterfly(target, jq.PCA(), key=key),
    }


TRADES = [
    *(
        ("black-scholes", contract, "plain")
        for contract in (
            *("put", "digital", "asset digital", "floating asian", "double average", "payoff"),
            *("continuous lookback", "barrier", "continuous barrier", "nested barrier"),
            "nested barrier with rebate",
        )
    ),
    ("black-scholes", "seasoned asian", "planned"),
    ("black-scholes", "asian", "options"),
    ("black-scholes", "asian", "multilevel"),
    ("black-scholes", "continuous asian", "stepped"),
    ("curves", "lookback", "plain"),
    ("curves", "barrier with rebate", "plain"),
    ("two assets", "best of", "plain"),
    ("two assets", "worst of", "plain"),
    ("two curves", "basket", "plain"),
    ("heston", "call", "planned levels"),
    ("cir", "call", "stepped"),
    ("nig", "asian", "plain"),
    ("sde", "call", "stepped"),
]


def signatures():
    """For each name on the API page and its members: the parameters, or None if it has none."""
    found = {}
    for name in record.names_on_the_api_page():
        value, found[name] = record.find(name), record.signature_of(name)
        if found[name] is None or not inspect.isclass(value):
            continue
        members = {each for each in dir(value) if not each.startswith("_")} - {"rules"}
        if value.__module__.split(".")[1] in ("models", "contracts"):
            members &= PRICED_MEMBERS
        for member in sorted(members - {each[0] for each in found[name]}):
            found[f"{name}.{member}"] = record.signature_of(f"{name}.{member}")
    return found


def main():
    jax.config.update("jax_enable_x64", True)
    key, given = jax.random.key(0), inputs()
    with_intervals = ("estimate", "adaptive estimate", "greeks", "book greeks")
    record.write(SUFFIX, given | results(given, key), TRADES, with_intervals, signatures(), key)

"""Users' own trades: how many times sooner than the better peer, warm and at equal error.

Run `python -m benchmarks own_payoffs [trade ...]`. The error is ours on 2^16 paths. The peers are
NumPy with SciPy's scrambled Sobol' points, PCA and 1% bumps; and dal-python with Sobol' points, the
bridge, and adjoints with a width of 1% of the spot. Their errors are measured up to 2^16 paths and
extrapolated, never more slowly than N^-0.5, which takes their bias to vanish.
"""

import sys
from collections.abc import Callable

import dal
import jax
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import jaxqmc as jq
from benchmarks.common import once, print_table, timed
from benchmarks.contracts.own_trades import TRADES, Trade

RATE, DIVIDEND, VOL, CORRELATION = 0.03, 0.02, 0.25, 0.5
SIZES, SEEDS, SAMPLES = 2 ** np.arange(10, 17, 2), 8, 4096

Pricer = Callable[[int, int, bool], np.ndarray]
"""From the paths, a seed and whether Greeks are wanted, to the price, or to delta and vega."""


def ours(trade: Trade, samples: int, with_greeks: bool, **options: bool) -> tuple:
    """The values, their standard errors and the seconds. Greeks are those of the first asset."""
    spots, vols = (x if trade.assets == 1 else np.full(trade.assets, x) for x in (100.0, VOL))
    model = jq.BlackScholes(spots, RATE, vols, DIVIDEND, CORRELATION if trade.assets > 1 else None)
    arguments = model, trade.ours(trade.days / 365), jq.SingleLevel(samples, **options)

    def run(seed: int) -> np.ndarray:
        key = jax.random.key(seed + samples)
        if with_greeks:
            risk = jq.greeks(*arguments, key=key, only=["delta", "vega"])
        estimates = [risk.delta, risk.vega] if with_greeks else [jq.price(*arguments, key=key)]
        return np.array([[np.ravel(x)[0] for x in (each.value, each.stderr)] for each in estimates])

    seconds, results = zip(*(once(lambda seed=seed: run(seed)) for seed in range(3)), strict=True)
    values, errors = np.transpose(results, (2, 0, 1))
    return values.mean(axis=0), np.sqrt(np.mean(errors**2, axis=0)), min(seconds[1:])


def numpy_pricer(trade: Trade) -> Pricer:
    times, assets = trade.days / 365, trade.assets
    correlation = CORRELATION + (1 - CORRELATION) * np.eye(assets)
    variances, vectors = np.linalg.eigh(np.kron(np.minimum.outer(times, times), correlation))
    root, discounts = (vectors * np.sqrt(variances))[:, ::-1].copy(), np.exp(-RATE * times)
    first = np.eye(assets)[0][:, None]

    def price(paths: int, seed: int, with_greeks: bool) -> np.ndarray:
        normals = ndtri(qmc.Sobol(len(root), seed=seed).random(paths).clip(1e-12))
        motions = (root @ normals.T).reshape(len(times), assets, paths)

        def prices(vol: np.ndarray | float) -> np.ndarray:
            drifts = (RATE - DIVIDEND - vol**2 / 2) * times[:, None, None]
            return 100 * np.exp(drifts + vol * motions)

        def value(prices: np.ndarray) -> float:
            cash = trade.numpy(prices[:, 0] if assets == 1 else prices).mean(axis=-1)
            return discounts @ cash if cash.ndim else discounts[-1] * cash

        base = prices(VOL)
        if not with_greeks:
            return np.array([value(base)])
        delta = (value(base * (1 + 0.01 * first)) - value(base * (1 - 0.01 * first))) / 2
        vega = (value(prices(VOL + 0.01 * first)) - value(prices(VOL - 0.01 * first))) / 0.02
        return np.array([delta, vega])

    return price


def dal_pricer(trade: Trade) -> Pricer:
    """Its points are not randomised, so a seed only changes their number a little."""
    today = dal.Date_(2026, 12, 22)
    dal.EvaluationDate_Set(today)
    events = [trade.events[0]] * (len(trade.days) - 1) + [" ".join(trade.events)]
    product = dal.Product_New([dal.Cell_(today.AddDays(int(d))) for d in trade.days], events)
    model = dal.BSModelData_New(100.0, VOL, RATE, DIVIDEND)

    def price(paths: int, seed: int, with_greeks: bool) -> np.ndarray:
        count = int(paths + seed * paths // 8)
        found = dal.MonteCarlo_Value(product, model, count, "sobol", True, with_greeks, 1.0, True)
        return np.array([found["d_spot"], found["d_vol"]] if with_greeks else [found["PV"]])

    return price


def peer(pricer: Pricer, truth: np.ndarray, goal: np.ndarray, with_greeks: bool) -> tuple:
    """The seconds to each error in `goal`, and the errors on the most paths."""
    errors = []
    for paths in SIZES:
        runs = [once(lambda n=int(paths), s=s: pricer(n, s, with_greeks)) for s in range(SEEDS)]
        errors.append(np.sqrt(np.mean([(value - truth) ** 2 for _, value in runs], axis=0)))
    rate = np.clip(-np.polyfit(np.log(SIZES), np.log(errors), 1)[0], 0.5, 1.5)
    return min(seconds for seconds, _ in runs) * (errors[-1] / goal) ** (1 / rate), errors[-1]


def measure(trade: Trade) -> np.ndarray:
    """For the price, delta and vega: the lead in time, in variance, and over `smooth=False`."""
    rows = []
    for with_greeks in (False, True):
        truth, goal, seconds = ours(trade, SAMPLES, with_greeks)
        script, error = peer(numpy_pricer(trade), truth, goal, with_greeks)
        engine = peer(dal_pricer(trade), truth, goal, with_greeks)[0] if trade.events else np.inf
        _, plain, plain_seconds = ours(trade, SAMPLES, with_greeks, smooth=False)
        over_plain = plain_seconds * (plain / goal) ** 2 / seconds
        rows += zip(
            np.minimum(script, engine) / seconds, (error / goal) ** 2, over_plain, strict=True
        )
    return np.array(rows)


def written_beside_built_in() -> None:
    model, key = jq.BlackScholes(100, RATE, VOL, DIVIDEND), jax.random.key(0)
    trade = TRADES["Asian, 52 dates"]
    dates = trade.days / 365
    options = {"built in": jq.Asian(100, dates[-1], dates), "as a Payoff": trade.ours(dates)}
    rows = [
        (name, timed(lambda option=option: jq.price(model, option, key=key, atol=1e-4)).warm)
        for name, option in options.items()
    ]
    print_table(["Asian to 1e-4", "seconds"], rows)


def main(*chosen: str) -> None:
    names = [name for name in TRADES if not chosen or any(each in name for each in chosen)]
    results = np.array([measure(TRADES[name]) for name in names])
    titles = [
        "times sooner than the better peer",
        "NumPy's variance over ours",
        "over smooth=False",
    ]
    for title, table in zip(titles, results.transpose(2, 0, 1), strict=True):
        rows = zip([*names, "median"], [*table, np.median(table, axis=0)], strict=True)
        print_table([title, "price", "delta", "vega"], ((name, *row) for name, row in rows))
    written_beside_built_in()


if __name__ == "__main__":
    main(*sys.argv[1:])

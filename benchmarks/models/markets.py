"""Local vol, jumps and rough vol: how many times sooner than a peer, warm and at equal error.

Run `python -m benchmarks markets [local-vol] [merton] [rough]`. Errors are RMS, over 8 seeds. Each
peer's time is scaled to our error by its own fitted rate, never worse than N^-0.5.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import signal, stats
from scipy.special import ndtr, ndtri

import jaxqmc as jq
from benchmarks.common import once, print_table, rms

SEEDS = 8
Pricer = Callable[[int, int], float]
"""From the paths and a seed to a price."""


def measured(price: Callable[[int], Any], truth: float | None) -> tuple[float, float]:
    """The median seconds, and the error. Without a truth, it is the spread."""
    seconds, values = zip(*(once(lambda s=s: price(s)) for s in range(SEEDS)), strict=True)
    return float(np.median(seconds)), float(np.std(values, ddof=1)) if truth is None else rms(
        values, truth
    )


def row(
    name: str, ours: Callable[[Any], Any], peers: list[Pricer], truth: float | None, paths: int
) -> tuple:
    cold, _ = once(lambda: ours(jax.random.key(SEEDS)))
    seconds, goal = measured(lambda seed: ours(jax.random.key(seed)).value, truth)
    times, sizes = [], paths // np.array([16, 4, 1])
    for peer in peers:
        runs = [measured(lambda s, n=int(n), p=peer: p(n, s), truth) for n in sizes]
        rate = np.clip(-np.polyfit(np.log(sizes), np.log([e for _, e in runs]), 1)[0], 0.5, 1)
        times.append(runs[-1][0] * (runs[-1][1] / goal) ** (1 / rate))
    return name, goal, cold, seconds, float(min(times)), float(min(times) / seconds)


def benchop(t: Any, s: Any) -> Any:
    """The smooth local vol of von Sydow et al. (2015)."""
    return 0.15 + 0.15 * (0.5 + 2 * t) * (s / 100 - 1.2) ** 2 / ((s / 100) ** 2 + 1.44)


def local_vol() -> tuple:
    """QuantLib has Sobol' points, the bridge, and the vol as a table, on 16 or 64 steps."""
    import QuantLib as ql

    today, days = ql.Date(22, 12, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    times, prices = np.linspace(1e-6, 1, 33), np.linspace(40, 130, 91)
    table = ql.Matrix(benchop(times[None], prices[:, None]).tolist())
    vols = ql.FixedLocalVolSurface(today, times.tolist(), prices.tolist(), table, days)
    vols.enableExtrapolation()
    process = ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(110)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (0.0, 0.03)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.15, days)),
        ql.LocalVolTermStructureHandle(vols),
    )
    call = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365)
    option = ql.BarrierOption(ql.Barrier.UpOut, 125, 0, *call)

    def peer(steps: int) -> Pricer:
        def price(paths: int, seed: int) -> float:
            # Its points are not randomised, so a seed changes their number a little.
            settings = {"brownianBridge": True, "requiredSamples": paths + seed * paths // 8}
            option.setPricingEngine(ql.MCBarrierEngine(process, "ld", timeSteps=steps, **settings))
            return option.NPV()

        return price

    trade = jq.LocalVol(110, 0.03, benchop), jq.Barrier(jq.European(100, 1), 125, "up-out")

    def ours(key: Any) -> jq.Estimate:
        return jq.price(*trade, key=key, atol=2e-3)

    return row("Local-vol barrier, QuantLib", ours, [peer(16), peer(64)], 3.237452, 2**15)


def merton() -> tuple:
    """The peer has scrambled Sobol' points: PCA for the diffusion, then the counts and sizes."""
    model, dates = (
        jq.Merton(100, 0.0367, 0.126349, 0.174814, -0.390078, 0.338796),
        np.arange(13) / 12,
    )
    variances, vectors = np.linalg.eigh(np.minimum.outer(dates[1:], dates[1:]))
    root = model.vol * (vectors * np.sqrt(variances))[:, ::-1]
    growth = model.intensity * np.expm1(model.jump_mean + model.jump_vol**2 / 2)
    drift = (model.rate - growth - model.vol**2 / 2) * dates[1:]
    below = stats.poisson.cdf(np.arange(6), model.intensity / 12)

    def peer(paths: int, seed: int) -> float:
        u = stats.qmc.Sobol(36, seed=seed).random(paths).clip(1e-12)
        counts = np.searchsorted(below, u[:, 12:24])
        jumps = counts * model.jump_mean + np.sqrt(counts) * model.jump_vol * ndtri(u[:, 24:])
        prices = 100 * np.exp(drift + ndtri(u[:, :12]) @ root.T + jumps.cumsum(axis=1))
        return np.exp(-model.rate) * np.maximum((100 + prices.sum(axis=1)) / 13 - 90, 0).mean()

    def ours(key: Any) -> jq.Estimate:
        return jq.price(model, jq.Asian(90, 1, dates), key=key, atol=5e-4)

    return row("Merton Asian, NumPy", ours, [peer], 12.71067, 2**18)


def rough() -> tuple:
    """Both take 500 steps. The peer is the hybrid scheme by FFT, conditioned and antithetic."""
    model, steps = jq.RoughBergomi(1, 0, 0.235**2, 0.07, 1.9, -0.9), 500
    hurst, dt, nodes = model.hurst, 1 / steps, np.arange(steps) / steps
    kernel = np.sqrt(2 * hurst) * np.diff(nodes ** (hurst + 0.5)) / (hurst + 0.5) / dt
    rest = np.sqrt(dt ** (2 * hurst) - kernel[0] ** 2 * dt)
    scale = model.variance * np.exp(-(model.eta**2) * nodes ** (2 * hurst) / 2)

    def peer(paths: int, seed: int) -> float:
        rng, prices = np.random.default_rng(seed), []
        for _ in range(paths // 512):  # Batches that stay in the cache.
            moves, driver = dt**0.5 * rng.standard_normal((256, steps)), np.zeros((256, steps))
            driver[:, 1:] = signal.fftconvolve(moves, kernel[None], axes=1)[:, : steps - 1]
            driver[:, 1:] += rest * rng.standard_normal((256, steps - 1))
            for sign in (1, -1):
                v = scale * np.exp(sign * model.eta * driver)
                total = v.sum(axis=1) * dt
                log = (
                    sign * model.rho * np.sum(np.sqrt(v) * moves, axis=1) - model.rho**2 * total / 2
                )
                s = np.sqrt((1 - model.rho**2) * total)
                prices.append(np.exp(log) * ndtr(log / s + s / 2) - ndtr(log / s - s / 2))
        return float(np.mean(prices))

    def ours(key: Any) -> jq.Estimate:
        return jq.price(model, jq.European(1, 1), jq.SingleLevel(2048, steps=steps), key=key)

    return row("Rough Bergomi call, NumPy", ours, [peer], None, 2**15)


if __name__ == "__main__":
    cases = {"local-vol": local_vol, "merton": merton, "rough": rough}
    header = ["case and peer", "error", "first call, s", "ours, s", "peer, s", "times sooner"]
    print_table(header, (cases[name]() for name in sys.argv[1:] or cases))

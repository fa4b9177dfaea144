"""Measured RMS error against wall time, beside QMCPy and QuantLib.

Run `python -m benchmarks work_precision [asian basket barrier digital]`. Times are warm: compiling,
and the peers' own set-up, are left out. `cold_start` counts them.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxqmc as jq
from benchmarks.common import once, print_table, rms, save
from benchmarks.peers import Trade, qmcpy_basket_pricer, qmcpy_pricer, quantlib_pricer

MARKET, VOLS = jq.BlackScholes(100, 0.04, 0.3), np.linspace(0.1, 0.3, 10)
KEYS = [jax.random.key(seed) for seed in range(16)]


class Point(NamedTuple):
    engine: str
    setting: str
    error: float
    seconds: float
    compile: float | str = ""


def ours(engine: str, model: Any, contract: Any, truth: float, **options: Any) -> Point:
    def run(key: jax.Array) -> jax.Array:
        return jq.price(model, contract, key=key, budget=jq.Budget(progress=False), **options).value

    first, _ = once(lambda: run(KEYS[0]))
    seconds, values = zip(*(once(lambda key=key: run(key)) for key in KEYS), strict=True)
    setting = f"atol {options['atol']:g}" if "atol" in options else str(options["method"].samples)
    return Point(engine, setting, rms(values, truth), np.mean(seconds), max(first - seconds[0], 0))


def adaptive(model: Any, contract: Any, truth: float, atols: Iterable[float]) -> list[Point]:
    return [ours("jaxqmc, price(atol=)", model, contract, truth, atol=atol) for atol in atols]


def peer(
    engine: str, pricers: list[Callable[[int], float]], truth: float, powers: Iterable[int]
) -> Iterator[Point]:
    for power in powers:
        runs = (once(lambda pricer=pricer, n=2**power: pricer(n)) for pricer in pricers)
        seconds, values = zip(*runs, strict=True)
        yield Point(engine, f"2^{power}", rms(values, truth), min(seconds))


def reference(model: Any, contract: Any, atol: float) -> float:
    estimate = jq.price(model, contract, key=jax.random.key(1000), atol=atol)
    print(f"\nReference: {estimate}")
    return float(estimate.value)


def asian() -> Iterator[Point]:
    trade, option, truth = Trade("asian", 1024), jq.Asian(100, 1, 1024), 7.7364486
    yield from adaptive(MARKET, option, truth, [2e-4, 1e-5, 3e-6])
    for samples in (32, 256, 2048):
        method = jq.SingleLevel(samples, replicates=1)
        yield ours("jaxqmc, no error bar", MARKET, option, truth, method=method)
    yield from peer("QMCPy", [qmcpy_pricer(trade, s) for s in range(6)], truth, [10, 12, 14])
    yield from peer("QuantLib", [quantlib_pricer(trade, s) for s in range(3)], truth, [11, 13, 15])


def basket() -> Iterator[Point]:
    model = jq.BlackScholes(np.full(10, 100.0), 0.04, VOLS, correlation=0.05)
    option = jq.Asian(100, 1, 250, underlying=jq.Basket(np.full(10, 0.1)))
    truth = reference(model, option, 1e-5)
    yield from adaptive(model, option, truth, [1e-3, 2e-4, 5e-5])
    pricers = [qmcpy_basket_pricer(VOLS, 0.05, 250, seed) for seed in range(4)]
    yield from peer("QMCPy", pricers, truth, [9, 11, 13])


def barrier() -> Iterator[Point]:
    trade, option = Trade("barrier", 52), jq.Barrier(jq.European(100, 1), 90, monitoring=52)
    truth = reference(MARKET, option, 1.5e-3)
    yield from adaptive(MARKET, option, truth, [3e-2, 1e-2, 5e-3])
    yield from peer("QMCPy", [qmcpy_pricer(trade, s) for s in range(8)], truth, [12, 14, 16])
    yield from peer("QuantLib", [quantlib_pricer(trade, s) for s in range(3)], truth, [12, 14, 16])


def digital() -> Iterator[Point]:
    truth = float(jq.closed_form.digital(100, 100, 1, 0.04, 0.3))
    point = adaptive(MARKET, jq.Digital(100, 1), truth, [1e-6])[0]
    yield point._replace(error=max(point.error, np.finfo(float).eps * truth))
    pricers = [qmcpy_pricer(Trade("digital", 1), seed) for seed in range(8)]
    yield from peer("QMCPy", pricers, truth, [10, 14, 18])


def seconds_for(points: list[Point], error: float) -> float:
    """From the power law through an engine's points, but no less than its quickest run."""
    errors, seconds = np.log([(point.error, point.seconds) for point in points]).T
    fitted = np.polyval(np.polyfit(errors, seconds, 1), np.log(error))
    return float(np.exp(max(fitted, seconds.min())))


CASES = {
    "asian": (asian, "Asian, 1024 fixings", 2e-4),
    "basket": (basket, "Asian basket, 10 x 250", 3e-4),
    "barrier": (barrier, "Barrier, 52 dates", 1e-2),
    "digital": (digital, "Digital", None),
}
COLOURS = {
    "jaxqmc, price(atol=)": "C0",
    "jaxqmc, no error bar": "C9",
    "QMCPy": "C1",
    "QuantLib": "C2",
}


def main(names: list[str]) -> None:
    figure, axes = plt.subplots(1, len(names), figsize=(3.6 * len(names), 3.6), squeeze=False)
    for name, panel in zip(names, axes[0], strict=True):
        measure, title, goal = CASES[name]
        points = list(measure())
        print_table([title, "setting", "RMS error", "seconds", "compile, s"], points)
        for engine in dict.fromkeys(point.engine for point in points):
            own = [point for point in points if point.engine == engine]
            seconds, errors = [p.seconds for p in own], [p.error for p in own]
            panel.loglog(seconds, errors, "o-", color=COLOURS[engine], label=engine)
            if goal:
                print(f"{engine}: {seconds_for(own, goal):.3g} s for an error of {goal:g}")
        panel.set(title=title, xlabel="seconds, warm")
        panel.grid(alpha=0.3)
    axes[0, 0].set_ylabel("RMS error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="lower center", ncols=4)
    figure.tight_layout(rect=(0, 0.08, 1, 1))
    if len(names) == len(CASES):
        save(figure, "work_precision")


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))

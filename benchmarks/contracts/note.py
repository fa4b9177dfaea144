"""A desk's note under local vol, from a new process, in units of a peer's time.

Run `python -m benchmarks note [price] [greeks] [step] [flat]`. The note is a three-year quarterly
worst-of-3 memory phoenix, on three surfaces of 45 quotes. One unit is dal-python's time for 2^16
paths of it on weekly steps, without any control of their bias. Fitting the surfaces is not counted.
"""

import subprocess
import sys
import time

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import command_for, once, print_table, timed

RATE, VOLS, CORRELATION = 0.03, (0.2, 0.25, 0.3), 0.5
EXPIRIES, STRIKES = np.array([0.25, 0.5, 1, 2, 3]), np.array([*range(50, 130, 10), 140.0])
DATES = np.arange(1, 13) / 4
TERMS = {"coupon": 2, "coupon_level": 0.7, "memory": True, "knock_in": 0.6}


def surface(vol: float, skew: float = -0.6) -> jq.VolSurface:
    """Gatheral and Jacquier's SSVI, which has no arbitrage, with this vol at the money."""
    variance = vol**2 * EXPIRIES[:, None]
    x = 0.7 * np.log(STRIKES / 100) / np.sqrt(variance * (1 + variance))
    total = variance / 2 * (1 + skew * x + np.sqrt((x + skew) ** 2 + 1 - skew**2))
    return jq.VolSurface(EXPIRIES, STRIKES, np.sqrt(total / EXPIRIES[:, None]))


def trade() -> tuple[jq.LocalVol, jq.Script]:
    model = jq.LocalVol([100.0] * 3, RATE, list(map(surface, VOLS)), correlation=CORRELATION)
    return model, jq.trades.autocallable(DATES, [100.0] * 3, **TERMS)


def unit() -> float:
    """Its local vols only have the right size and skew, since only its time is used."""
    import dal

    today, names = dal.Date_(2026, 12, 22), ["A", "B", "C"]
    dal.EvaluationDate_Set(today)
    spots = np.linspace(20, 250, 47)
    parts = [dal.HybridDeterministicRateData_New("rate", "USD", RATE)]
    for name, vol in zip(names, VOLS, strict=True):
        table = dal.DoubleMatrix_(np.outer(vol * (spots / 100) ** -0.8, EXPIRIES**0).tolist())
        local = dal.LocalVolSurfaceData_New(name, spots.tolist(), EXPIRIES.tolist(), table)
        market = name, f"EQ[{name}]", "USD", name, 100.0, 0.0, local, 1 / 52
        parts.append(dal.HybridLocalVolEquityData_New(*market))
    matrix = dal.DoubleMatrix_(np.where(np.eye(3), 1, CORRELATION).tolist())
    correlation = dal.HybridConstantCorrelationData_New("correlation", names, matrix)
    model = dal.HybridModelData_New("model", "USD", parts, correlation)
    event = (
        "a = MIN(FIX(EQ[A]), MIN(FIX(EQ[B]), FIX(EQ[C]))) dead = dead owed = owed + 2 "
        "IF a >= 70 THEN v PAYS (1 - dead) * owed owed = 0 END "
        "IF a >= 100 THEN v PAYS (1 - dead) * 100 dead = 1 END"
    )
    last = " IF a < 60 THEN v PAYS (1 - dead) * a ELSE v PAYS (1 - dead) * 100 END"
    days = [dal.Cell_(today.AddDays(round(365 * each))) for each in DATES]
    product = dal.Product_New(days, [event] * 11 + [event + last])
    return timed(lambda: dal.MonteCarlo_Value(product, model, 2**16, "sobol", True), 3).warm


def cold_and_warm(what: str) -> None:
    """Print the seconds of the first call and of three with new keys, and then a result."""
    model, note = trade()
    model.fit()

    def run(seed: int) -> jq.Estimate:
        key = jax.random.key(seed)
        if what == "price":
            return jq.price(model, note, key=key, atol=0.02)
        return jq.greeks(model, note, key=key, atol={"delta": 0.005}, only=["delta", "vega"]).delta

    runs = [once(lambda seed=seed: run(seed)) for seed in range(4)]
    print(runs[0][0], np.median([seconds for seconds, _ in runs[1:]]), runs[0][1])


def step_cost() -> None:
    """From the difference that a finer level makes, so that the dates' work cancels."""
    (model, note), key = trade(), jax.random.key(0)
    planned = jq.plan(model, note, key=key, atol=0.2)

    def cpu_seconds(levels: int) -> float:
        method = planned.with_counts([1] * (levels - 1) + [1024])
        jq.price(model, note, method, key=key)
        started = time.process_time()
        jq.price(model, note, method, key=key)
        return time.process_time() - started

    steps = 16 * 1024 * 3 * len(DATES) * (256 + 64 - 64 - 16)  # Of fine and coarse paths.
    print(f"\nOne asset's step takes {(cpu_seconds(5) - cpu_seconds(4)) / steps * 1e9:.1f} CPU ns.")


def flat() -> None:
    note, method = jq.trades.autocallable(DATES, 100.0, **TERMS), jq.SingleLevel(1024, steps=1)
    models = jq.BlackScholes(100, RATE, 0.25), jq.LocalVol(100, RATE, lambda t, s: 0.25)
    rows = (
        (type(x).__name__, str(jq.price(x, note, method, key=jax.random.key(0)))) for x in models
    )
    print_table(["one asset, one step a date", "price"], rows)


def main(*parts: str) -> None:
    parts = parts or ("price", "greeks", "step", "flat")
    if calls := [each for each in parts if each in ("price", "greeks")]:
        print(f"One unit is {(seconds := unit()):.2f} s.")
        rows = []
        for what in calls:
            output = subprocess.check_output([*command_for(__file__), "--child", what], text=True)
            cold, warm, result = output.strip().split(" ", 2)
            times = np.array([float(cold), float(warm)])
            rows.append([what, *times, *times / seconds, result])
        print_table(["call", "cold, s", "warm, s", "cold, units", "warm, units", "result"], rows)
    if "step" in parts:
        step_cost()
    if "flat" in parts:
        flat()


if __name__ == "__main__":
    cold_and_warm(sys.argv[2]) if sys.argv[1:2] == ["--child"] else main(*sys.argv[1:])

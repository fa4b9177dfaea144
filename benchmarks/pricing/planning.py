"""The default method beside hand-picked ones: warm time to a tolerance, and variance.

Run `python -m benchmarks planning [trade ...]`. The hand-picked methods are five transforms on the
default smoothing; for a user's own trade also three on none, and for a barrier the line. Each
adapts to the same tolerance, so it pays for no search. The best is picked on two keys and measured
on four others, since the least of several noisy times is too low. Variances are on the plan's
smoothing, and up to 4096 points.
"""

import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq
from benchmarks.common import once, print_table
from benchmarks.contracts.own_trades import TRADES

ONE = jq.BlackScholes(100, 0.03, 0.25, 0.02)
THREE = jq.BlackScholes([100] * 3, 0.03, 0.25, 0.02, 0.5)
KEYS = jax.random.split(jax.random.key(0), 7)
TO_PICK, TO_MEASURE = KEYS[1:3], KEYS[3:]
TRANSFORMS = {
    "forward": jq.Forward(),
    "bridge": jq.BrownianBridge(),
    "regression": jq.Regression(components=24),
    "PCA": jq.PCA(),
    "active subspace": jq.ActiveSubspace(columns=8, components=24),
}


def own(name: str, atol: float) -> tuple[Any, Any, float]:
    trade = TRADES[name]
    return THREE if trade.assets > 1 else ONE, trade.ours(trade.days / 365), atol


def drawdown(prices: jax.Array) -> jax.Array:
    return jnp.max(jax.lax.cummax(prices) - prices)


def variance_call(prices: jax.Array) -> jax.Array:
    return 100 * jnp.maximum(jnp.sum(jnp.diff(jnp.log(prices)) ** 2) - 0.06, 0)


CASES = {
    "Asian": (ONE, jq.Asian(100, 1, 52), 1e-6),
    "double average": (ONE, jq.DoubleAverage(0, 1, [0.8, 0.9, 1], np.arange(1, 13) / 24), 1e-5),
    "lookback": (ONE, jq.Lookback(100, 1, 32), 3e-3),
    "discrete barrier": (ONE, jq.Barrier(jq.European(100, 1), 90, monitoring=52), 4e-3),
    "Asian on a best-of": (THREE, jq.Asian(100, 1, 12, underlying=jq.BestOf()), 1e-3),
    "Merton Asian": (jq.Merton(100, 0.03, 0.2, 0.5, -0.1, 0.2), jq.Asian(100, 1, 12), 2e-4),
    "cliquet": (
        ONE,
        jq.trades.cliquet(np.arange(13) / 12, local_floor=-0.03, local_cap=0.03),
        2e-4,
    ),
    "drawdown": (ONE, jq.Payoff(drawdown, 1, 32), 3e-3),
    "variance call": (ONE, jq.Payoff(variance_call, 1, 32), 5e-4),
    "autocallable": own("autocallable, 5 dates", 5e-4),
    "memory phoenix": own("memory phoenix", 4e-3),
    "worst-of phoenix": own("worst-of-3 phoenix", 1e-2),
    "TARF": own("geared TARF, 12 dates", 2e-2),
    "range accrual": own("range accrual, 26 dates", 1e-3),
    "Asian as a Payoff": own("Asian, 52 dates", 5e-5),
    "barrier as a Payoff": own("down-and-out, 52 dates", 4e-3),
}


def row(name: str) -> list[Any]:
    model, contract, atol = CASES[name]
    plan = jq.plan(model, contract, key=KEYS[0], atol=atol)
    cost = float(jq.price(model, contract, plan, key=KEYS[0]).cost)

    def seconds(method: Any, keys: jax.Array, cost: float = 1e10) -> float:
        """Their mean; infinite if so many time steps do not reach the tolerance."""

        def run(key: jax.Array, atol: float) -> jq.Estimate:
            return jq.price(model, contract, method, key=key, atol=atol, budget=jq.Budget(cost))

        run(KEYS[0], 1.0)
        runs = [once(lambda key=key: run(key, atol)) for key in keys]
        return float(np.mean([time if found.converged else np.inf for time, found in runs]))

    def variance(method: Any, keys: jax.Array) -> float:
        method = method.with_counts([min(plan.counts[0], 4096)])
        return float(np.mean([jq.price(model, contract, method, key=k).stderr ** 2 for k in keys]))

    is_plain, is_own = plan.smooth in (False, "greeks"), isinstance(contract, jq.Payoff | jq.Script)
    methods = {label: jq.SingleLevel(transform=each) for label, each in TRANSFORMS.items()}
    for label in [*TRANSFORMS][: 3 * bool(is_own and plan.smooth)]:
        methods[f"{label}, plain"] = jq.SingleLevel(transform=TRANSFORMS[label], smooth=False)
    alike = [x for x in methods.values() if (x.smooth is False) == (plan.smooth == "greeks")]
    if isinstance(contract, jq.Barrier):
        methods["regression, line"] = jq.SingleLevel(smooth="line")

    def time_to_pick(label: str) -> float:
        room = 2 if methods[label] in alike else 0.25 if is_plain else 16
        return seconds(methods[label], TO_PICK, 1.01 * room * cost)

    best, least = min(methods, key=time_to_pick), min(alike, key=lambda x: variance(x, TO_PICK))
    default, by_hand = (seconds(each, TO_MEASURE) for each in (None, methods[best]))
    ratio = variance(plan, TO_MEASURE) / variance(least, TO_MEASURE)
    return [name, atol, default, best, default / by_hand, ratio]


def main(*chosen: str) -> None:
    warnings.simplefilter("ignore", jq.ConvergenceWarning)
    rows: list[list[Any]] = []
    titles = ["trade", "atol", "default, s", "best by hand", "time over its", "variance over best"]
    print_table(titles, (rows.append(row(name)) or rows[-1] for name in chosen or CASES))
    ratios = np.array([each[-2:] for each in rows])
    print(f"\nMedians {np.median(ratios, axis=0).round(2)}; worst {ratios.max(axis=0).round(2)}.")


if __name__ == "__main__":
    main(*sys.argv[1:])

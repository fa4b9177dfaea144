"""What the self-checks add to a call on a user's own code, from a new process and warm.

Run `python -m benchmarks self_checks`. The checks are timed inside the call, so that the noise of
a shared machine falls alike on them and on the rest.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxqmc as jq
from benchmarks.common import command_for, once, print_table
from jaxqmc.pricing.self_checks import verdict

MODEL = jq.BlackScholes(100, 0.03, 0.25)


def tarf(gained: Any, price: Any, terms: Any) -> tuple[Any, Any, Any]:
    new = gained + jnp.maximum(price - 100, 0)
    return new, new - gained - 2 * jnp.maximum(100 - price, 0), new >= terms["target"]


class Crash(jq.Model):
    vol: float

    def log_moves(self, noise: jq.Noise) -> tuple[Any, Any]:
        variance = self.vol**2 * noise.durations
        return jnp.log(0.5) * noise.jumps(0.2) + 0.1 * noise.durations - variance / 2, variance


ASIAN = jq.Payoff(lambda prices: jnp.maximum(prices.mean() - 100, 0), 1, 12)
TARF = jq.Script(tarf, [0.25, 0.5, 0.75, 1], 0.0, terms={"target": 10})
CALLS: dict[str, Callable[[jax.Array], Any]] = {
    "An Asian as a Payoff: price": lambda key: jq.price(MODEL, ASIAN, key=key),
    "A TARF as a Script: price": lambda key: jq.price(MODEL, TARF, key=key),
    "Its delta and vega": lambda key: jq.greeks(MODEL, TARF, key=key, only=["delta", "vega"]),
    "A call under a Model: price": lambda key: jq.price(
        Crash(100, 0.03, 0.2), jq.European(100, 1), key=key
    ),
}


def child(name: str) -> None:
    spent = []

    def timing(check: Callable[..., Any]) -> Callable[..., Any]:
        def timed_check(*arguments: Any) -> Any:
            started, result = time.perf_counter(), check(*arguments)
            spent.append(time.perf_counter() - started)
            return result

        return timed_check

    for check in ("_start_the_pilot", "_with_price_checked", "_mismatch_of"):
        setattr(verdict, check, timing(getattr(verdict, check)))
    for seed in range(2):
        spent.clear()
        seconds, _ = once(lambda seed=seed: CALLS[name](jax.random.key(seed)))
        print(seconds, sum(spent) / (seconds - sum(spent)))


def main() -> None:
    def row(name: str) -> list[Any]:
        return [
            name,
            *map(float, subprocess.check_output([*command_for(__file__), name]).split()),
        ]

    print_table(["call", "first, s", "added", "second, s", "added"], map(row, CALLS))


if __name__ == "__main__":
    child(sys.argv[1]) if sys.argv[1:] else main()

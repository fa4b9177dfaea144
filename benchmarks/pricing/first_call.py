"""The first call in a new process, in units of that of a plain jitted Monte Carlo Asian.

Run `python -m benchmarks first_call [rounds]`. There is no compilation cache. Imports and the
start of the backend are left out, except from the README's command, which is timed whole.
"""

import subprocess
import sys

import numpy as np

from benchmarks.common import EXAMPLES, once, print_table

PROGRAM = """
import time, jax, jax.numpy as jnp, jaxqmc as jq
jax.config.update("jax_enable_x64", True)
key, model = jax.random.key(0), jq.BlackScholes(100, 0.04, 0.3)
heston = jq.Heston(100, 0.04, 0.04, 1.5, 0.04, 0.8, -0.7)
dates = [0.2, 0.45, 1.0, 1.3, 2.0]

def payoff(key):
    steps = (0.04 - 0.045) / 52 + 0.3 / 52**0.5 * jax.random.normal(key, (52,))
    return jnp.maximum(100 * jnp.exp(jnp.cumsum(steps)).mean() - 100, 0)

started = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - started)
"""
CALLS = {
    "plain JAX": "jax.jit(lambda key: jax.vmap(payoff)(jax.random.split(key, 2**14)).mean())(key)",
    "European": "jq.price(model, jq.European(100, 1), key=key)",
    "Asian, 52 fixings": "jq.price(model, jq.Asian(100, 1, 52), key=key)",
    "its Greeks": "jq.greeks(model, jq.Asian(100, 1, 52), key=key)",
    "its delta and vega": "jq.greeks(model, jq.Asian(100, 1, 52), key=key, only=['delta', 'vega'])",
    "Heston Asian, 12 fixings": "jq.price(heston, jq.Asian(100, 1, 12), key=key)",
    "A script, 5 dates": "jq.price(model, jq.trades.autocallable(dates, 100, 1.0), key=key)",
}
README_COMMAND = [sys.executable, str(EXAMPLES / "first_price.py")]


def main(rounds: str = "3") -> None:
    def one_round() -> list[float]:
        commands = ([sys.executable, "-c", PROGRAM.format(call)] for call in CALLS.values())
        whole, _ = once(lambda: subprocess.check_output(README_COMMAND))
        return [*(float(subprocess.check_output(command)) for command in commands), whole]

    seconds = np.median([one_round() for _ in range(int(rounds))], axis=0)
    names = [*CALLS, "the README's command"]
    print_table(
        ["call", "seconds", "units"], zip(names, seconds, seconds / seconds[0], strict=True)
    )


if __name__ == "__main__":
    main(*sys.argv[1:])

"""What the Greeks of a 10-asset Asian basket with 250 fixings cost, as a multiple of its price.

Run `python -m benchmarks greeks_cost`.
"""

import functools

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import in_turns, once, print_table

MODEL = jq.BlackScholes(np.full(10, 100.0), 0.04, np.linspace(0.1, 0.3, 10), correlation=0.05)
OPTION = jq.Asian(100, 1, 250, underlying=jq.Basket(np.full(10, 0.1)))
METHOD, KEY = jq.SingleLevel(256), jax.random.key(0)


def price(model: jq.BlackScholes) -> jq.Estimate:
    return jq.price(model, OPTION, METHOD, key=KEY)


def deltas_and_vegas(model: jq.BlackScholes) -> tuple[jq.Estimate, ...]:
    greeks = jq.greeks(model, OPTION, METHOD, key=KEY)
    return greeks.price, greeks.delta, greeks.vega


def everything(model: jq.BlackScholes) -> jq.Greeks:
    return jq.greeks(model, OPTION, METHOD, key=KEY)


def main() -> None:
    jobs = {
        "price": price,
        "10 deltas and 10 vegas, by greeks under jit": deltas_and_vegas,
        "every parameter, by jax.grad": jax.grad(lambda model: price(model).value),
        "all of greeks, with 100 gammas": everything,
    }
    calls = [functools.partial(jax.jit(job), MODEL) for job in jobs.values()]
    cold = np.array([once(call)[0] for call in calls])
    rounds = in_turns(calls, 5)
    warm, ratios = np.median(rounds, axis=0), np.median(rounds / rounds[:, :1], axis=0)
    rows = zip(jobs, warm, ratios, cold - warm, strict=True)
    print_table(["result", "seconds", "times the price", "compile, s"], rows)


if __name__ == "__main__":
    main()

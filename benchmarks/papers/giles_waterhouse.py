"""The five figures of Giles and Waterhouse, and their rates and savings beside the paper's.

As there: Milstein steps, a shifted lattice, the Brownian bridge and 32 replicates.
"""

import argparse
import dataclasses
from typing import NamedTuple

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import print_table, save
from jaxqmc.contracts import Contract
from jaxqmc.convergence import Report, report

MODEL = jq.BlackScholes(spot=1.0, rate=0.05, vol=0.2)
METHOD = jq.Multilevel(
    replicates=32,
    points=jq.Lattice(tent=False),
    transform=jq.BrownianBridge(),
    scheme="milstein",
    smooth=False,
)
VARIANTS = {
    "Lattice and bridge": METHOD,
    "Scrambled Sobol' and bridge": dataclasses.replace(METHOD, points=jq.Sobol()),
    "Scrambled Sobol' and PCA": dataclasses.replace(METHOD, points=jq.Sobol(), transform=jq.PCA()),
}
KEY = jax.random.key(0)
LEVELS = 9
TOLERANCES = (1e-3, 5e-4, 2e-4, 1e-4, 5e-5)


class Case(NamedTuple):
    """A contract, and what the paper's text says of it."""

    contract: Contract
    beta: str
    cost_exponent: str
    saving: str
    tolerances: tuple[float, ...] = TOLERANCES


CASES = {
    "european": Case(jq.European(1.0, 1.0), "-", "1", "20 to 100"),
    "asian": Case(jq.Asian(1.0, 1.0, "continuous"), "2", "below 2", "-"),
    "lookback": Case(jq.Lookback(None, 1.0, "continuous"), "-", "-", "-", TOLERANCES[:-1]),
    "barrier": Case(jq.Barrier(jq.European(1.0, 1.0), 0.85), "below 2", "below 2", "-"),
    "digital": Case(jq.Digital(1.0, 1.0), "1.5", "2", "5 to 10"),
}


def cost_exponent(result: Report) -> float:
    """p, where the cost grows as eps^-p."""
    atols, costs = zip(*[(each.atol, each.cost) for each in result.costs], strict=True)
    return -np.polyfit(np.log(atols), np.log(costs), 1)[0]


def summary(name: str, result: Report) -> list[object]:
    case = CASES[name]
    savings = ", ".join(f"{each.single_level_cost / each.cost:.0f}" for each in result.costs)
    return [
        name,
        f"{result.alpha:.2f}",
        f"{result.beta:.2f} ({case.beta})",
        f"{cost_exponent(result):.2f} ({case.cost_exponent})",
        f"{savings} ({case.saving})",
        "yes" if result.consistent else "NO",
    ]


def over_keys(count: int = 8) -> None:
    """Counts move by factors of 2, so one key says little about the European's cost."""
    option, options = CASES["european"].contract, {"levels": LEVELS, "atols": TOLERANCES}

    def row(name: str, method: jq.Multilevel) -> list[str]:
        keys = jax.random.split(KEY, count)
        results = [report(MODEL, option, method, key=key, samples=256, **options) for key in keys]
        exponents = [cost_exponent(result) for result in results]
        last = [result.costs[-1] for result in results]
        savings = [each.single_level_cost / each.cost for each in last]
        spreads = [np.quantile(values, [0.5, 0, 1]) for values in (exponents, savings)]
        cost = f"{np.median([each.cost for each in last]):.2g}"
        return [name, *("{:.3g} ({:.3g} to {:.3g})".format(*each) for each in spreads), cost]

    header = [f"European, {count} more keys", "cost exponent", "last saving", "last cost"]
    print_table(header, map(row, VARIANTS, VARIANTS.values()))


def beside_price(result: Report) -> None:
    """`price` starts each level on whole blocks, so it counts more steps than the paper's rule."""
    option, quiet = CASES["european"].contract, jq.Budget(progress=False)
    exact = jq.closed_form.european(1.0, 1.0, 1.0, 0.05, 0.2)

    def row(atol: float, cost: int, single_level_cost: int) -> list[float]:
        estimate = jq.price(MODEL, option, METHOD, key=KEY, atol=atol, budget=quiet)
        costs = map(float, (single_level_cost, cost, estimate.cost))
        return [atol, *costs, float(estimate.value - exact)]

    header = ["European, eps", "one level", "doubling from 1", "price(atol=eps)", "its error"]
    print_table(
        header, (row(each.atol, each.cost, each.single_level_cost) for each in result.costs)
    )


def main(names: list[str]) -> None:
    results = {}
    for name in names:
        contract, atols = CASES[name].contract, CASES[name].tolerances
        results[name] = report(MODEL, contract, METHOD, key=KEY, levels=LEVELS, atols=atols)
        print(f"\n{name}\n{results[name]}", flush=True)
        figure = results[name].plot()
        figure.suptitle(f"{name.capitalize()} call")
        save(figure, f"giles_waterhouse_{name}")
    print("\nThe paper's figures are in brackets, and its alpha is 1.")
    header = ["payoff", "alpha", "beta", "cost exponent", "saving as eps falls", "consistent"]
    print_table(header, (summary(name, result) for name, result in results.items()))
    if "european" in results:
        over_keys()
        beside_price(results["european"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    main(parser.parse_args().only)

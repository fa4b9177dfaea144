"""Price a file of published cases with the default settings, and time each with its compiling.

Run `python -m benchmarks reference_prices FILE`. The file is not part of the project. It is a JSON
list of cases, each with an "id", a "model", a "contract", a "price" and that price's "tolerance";
`model_of` and `contract_of` show the fields. A case is met within its tolerance plus 3 `atol`.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq
from benchmarks.common import once, print_table

ATOL_PER_SPOT = dict.fromkeys(
    ["black_scholes", "black_scholes_multi", "merton", "variance_gamma"], 1e-5
)
ATOL_PER_SPOT |= {"heston": 1e-4, "cev": 1e-4}


def cev_drift(t: jax.Array, x: jax.Array, params: dict[str, float]) -> jax.Array:
    return (params["r"] - params["q"]) * x


def cev_diffusion(t: jax.Array, x: jax.Array, params: dict[str, float]) -> jax.Array:
    return params["sigma"] * jnp.maximum(x, 0) ** params["beta"]


def model_of(fields: dict[str, Any]) -> Any:
    spot, rate, dividend = fields["spot"], fields["r"], fields["q"]
    if fields["type"] == "heston":
        variance = {name: fields[name] for name in ("v0", "kappa", "theta", "xi", "rho")}
        return jq.Heston(spot, rate, dividend=dividend, **variance)
    if fields["type"] == "merton":
        jumps = (fields[name] for name in ("jump_intensity", "log_jump_mean", "log_jump_std"))
        return jq.Merton(spot, rate, fields["sigma"], *jumps, dividend)
    if fields["type"] == "variance_gamma":
        clock = fields["nu"], fields["theta"]
        return jq.VarianceGamma(spot, rate, fields["sigma"], *clock, dividend)
    if fields["type"] == "cev":
        params = {name: float(fields[name]) for name in ("r", "q", "sigma", "beta")}
        return jq.SDE(spot, rate, cev_drift, cev_diffusion, params)
    return jq.BlackScholes(spot, rate, fields["sigma"], dividend, fields.get("correlation"))


def schedule_of(dates: Any) -> Any:
    if isinstance(dates, dict):
        return np.linspace(dates["first"], dates["last"], dates["count"]).tolist()
    return dates


def option_of(fields: dict[str, Any]) -> Any:
    terms = {"strike": fields["strike"], "maturity": fields["maturity"], "kind": fields["option"]}
    if fields.get("underlying") == "weighted_sum":
        terms["underlying"] = jq.Basket(fields["weights"])
    elif "underlying" in fields:
        terms["underlying"] = {"max": jq.BestOf(), "min": jq.WorstOf()}[fields["underlying"]]
    if "average" in fields:
        return jq.Asian(fixings=schedule_of(fields["fixings"]), average=fields["average"], **terms)
    if "running_extremum" in fields:
        dates, extremum = schedule_of(fields["monitoring"]), fields["running_extremum"]
        return jq.Lookback(monitoring=dates, extremum=extremum, **terms)
    if "payoff" in fields:
        pays = fields["payoff"].removesuffix("_or_nothing")
        return jq.Digital(cash=fields.get("cash", 1), pays=pays, **terms)
    return jq.European(**terms)


def contract_of(fields: dict[str, Any]) -> Any:
    if "barrier" not in fields:
        return option_of(fields)
    knock, dates = fields["barrier_type"].replace("_", "-"), schedule_of(fields["monitoring"])
    return jq.Barrier(option_of(fields), fields["barrier"], knock, dates, fields["rebate"])


def run(case: dict[str, Any]) -> tuple[str, float, float, bool]:
    model, contract = model_of(case["model"]), contract_of(case["contract"])
    atol = ATOL_PER_SPOT[case["model"]["type"]] * np.max(model.spot)
    seconds, estimate = once(lambda: jq.price(model, contract, key=jax.random.key(0), atol=atol))
    share = float(abs(estimate.value - case["price"]) / (case["tolerance"] + 3 * atol))
    return case["id"], seconds, share, bool(estimate.converged) and share <= 1


def main(path: Path) -> int:
    cases = json.loads(path.read_bytes())
    rows = [run(case) for case in cases if case["model"]["type"] in ATOL_PER_SPOT]
    rows.sort(key=lambda row: -row[1])
    print_table(["case", "seconds", "error / what is allowed", "met"], rows)
    met = sum(row[-1] for row in rows)
    print(f"\n{met} of {len(rows)} are met. {len(cases) - len(rows)} have other models.")
    return int(not rows or met < len(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    sys.exit(main(parser.parse_args().file))

"""Price a file of known trades with the default settings, and time each with its compiling.

Run `python -m benchmarks trade_prices FILE [KIND ...]`. The file is not part of the project. It is
a JSON list of cases, each with an "id", a "kind", "params", a "value" and its "tolerance". A case
is met within that tolerance, plus 4 standard errors and the bias; an "interval" may stand for both.
A rough Bergomi case is run on its own number of steps, to which its figure belongs.
"""

import argparse
import json
import math
import runpy
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq
from benchmarks.common import EXAMPLES, once, print_table
from benchmarks.models.markets import benchop
from jaxqmc import trades

Kou = runpy.run_path(str(EXAMPLES / "kou.py"))["Kou"]
JUMPS = "jump_intensity jump_mean jump_std"
MODELS = {
    "black_scholes": (jq.BlackScholes, "vol"),
    "heston": (jq.Heston, "v0 kappa theta vol_of_vol rho"),
    "merton": (jq.Merton, f"vol {JUMPS}"),
    "kou": (Kou, "vol jump_intensity p_up eta_up eta_down"),
    "variance_gamma": (jq.VarianceGamma, "vol nu theta"),
    "bates": (jq.Bates, f"v0 kappa theta vol_of_vol rho {JUMPS}"),
    "rough_bergomi": (jq.RoughBergomi, "xi hurst eta rho"),
}


def model_of(p: dict[str, Any]) -> Any:
    spot = np.full(p["assets"], p["spot"]) if "assets" in p else p["spot"]
    market, dividend = (spot, p["rate"]), p["dividend_yield"]
    if "dividend_times" in p:
        dividend = jq.Dividends(p["dividend_times"], p["dividend_amounts"], None, dividend)
    if p["model"] == "local_vol":
        return jq.LocalVol(*market, benchop, dividend)
    if p["model"] == "cev":
        return jq.LocalVol(*market, lambda t, s: p["alpha"] * s ** (p["beta"] - 1), dividend)
    kind, names = MODELS[p["model"]]
    options = {"correlation": p["correlation"]} if "correlation" in p else {}
    return kind(*market, *(p[name] for name in names.split()), dividend, **options)


def forward_start(prices: jax.Array, terms: dict[str, jax.Array]) -> jax.Array:
    return jnp.maximum(prices[1] - terms["moneyness"] * prices[0], 0)


def even(count: int, maturity: float) -> np.ndarray:
    return maturity * np.arange(1, count + 1) / count


def contract_of(kind: str, p: dict[str, Any]) -> Any:
    given = {name: value for name, value in p.items() if value is not None}
    if "american" in kind or "bermudan" in kind:
        options = {"kind": p["type"]} if "type" in p else {"underlying": jq.BestOf()}
        exercise = p.get("exercise_dates", "continuous")
        return jq.American(p["strike"], p["maturity"], exercise, **options)
    if kind == "tarf":
        dates = even(p["fixings"], p["fixings"] * p["fixing_interval"])
        return trades.tarf(
            dates, p["strike"], p["target"], leverage=p["leverage"], knockout=p["knockout"]
        )
    if kind == "cliquet":
        bounds = {name: x for name, x in given.items() if name.endswith(("floor", "cap"))}
        return trades.cliquet(
            [0, *even(p["resets"], p["maturity"])], notional=p["notional"], **bounds
        )
    if kind.startswith("autocallable"):
        return trades.autocallable(
            even(p["observations"], p["maturity"]),
            p["reference"],
            p["call_barrier"],
            coupon_level=given.get("coupon_barrier", 0.0),
            knock_in=given.get("knock_in", math.inf),
            knock_in_dates=even(p["knock_in_dates"], p["maturity"]),
            **{name: p[name] for name in ("call_amount", "coupon", "memory")},
        )
    if kind == "forward_start":
        dates = [p["reset"], p["maturity"]]
        return jq.Payoff(forward_start, p["maturity"], dates, terms={"moneyness": p["moneyness"]})
    if "fixings" in p:
        dates = [0] * p["average_includes_spot"] + [*even(p["fixings"], p["maturity"])]
        return jq.Asian(p["strike"], p["maturity"], dates, kind=p["type"])
    option = jq.European(p["strike"], p["maturity"], kind=p["type"])
    for name, side in [("lower", "down"), ("upper", "up")]:
        if name in given:
            option = jq.Barrier(
                option, p[name], f"{side}-{p['knock']}", p.get("monitoring_dates", "continuous")
            )
    return option


def run(case: dict[str, Any]) -> tuple[str, float, float, float, float, bool]:
    p, truth, tolerance = case["params"], case.get("value"), case.get("tolerance")
    if truth is None:
        truth, tolerance = np.mean(case["interval"]), np.ptp(case["interval"]) / 2
    trade = model_of(p), contract_of(case["kind"], p)
    method = jq.SingleLevel(2048, steps=p["steps"]) if "steps" in p else None
    seconds, estimate = once(lambda: jq.price(*trade, method, key=jax.random.key(0)))
    if case["kind"].endswith("implied_vol"):
        vols = truth + tolerance * np.array([-1, 1])
        low, high = jq.closed_form.european(
            p["spot"], p["strike"], p["maturity"], p["rate"], vols, kind=p["type"]
        )
        truth, tolerance = (low + high) / 2, (high - low) / 2
    allowed = tolerance + 4 * estimate.stderr + np.nan_to_num(estimate.bias)
    share = float(abs(estimate.value - truth) / allowed)
    return (
        case["id"],
        seconds,
        float(estimate.stderr),
        float(estimate.bias),
        share,
        bool(estimate.converged) and share <= 1,
    )


def main(path: Path, kinds: list[str]) -> int:
    cases = [
        case
        for case in json.loads(path.read_bytes())
        if not kinds or any(kind in case["kind"] for kind in kinds)
    ]
    met = []

    def rows() -> Any:
        for row in map(run, cases):
            met.append(row[-1])
            yield row

    print_table(
        ["case", "seconds", "standard error", "bias", "error / what is allowed", "met"], rows()
    )
    print(f"\n{sum(met)} of {len(met)} are met.")
    return int(not met or not all(met))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("kinds", nargs="*")
    arguments = parser.parse_args()
    sys.exit(main(arguments.file, arguments.kinds))

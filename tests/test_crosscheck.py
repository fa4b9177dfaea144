"""The cross-check in `tests/crosscheck`, and checks that it can be trusted."""

import itertools
import json
import os
import pathlib
import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, stats

from jaxqmc import closed_form
from tests.crosscheck import choices, oracle, verdicts
from tests.crosscheck.draws import trades_of
from tests.crosscheck.oracle.paths import MODELS, ex_dates
from tests.crosscheck.reading import Reading
from tests.crosscheck.trade import Spec, Trade

ROOT = pathlib.Path(__file__).parent.parent
FLAT = Spec("BlackScholes", spot=100.0, rate=0.04, vol=0.3)
CALL = Spec("European", strike=100.0, maturity=1.0)


def python(*arguments):
    """In a process of its own, under XLA's default flags, as users run."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_every_pair_of_choices(tmp_path):
    run = python("-m", "tests.crosscheck", "--json", tmp_path / "summary.json")
    assert run.returncode == 0, run.stdout + run.stderr
    # A library that gave up, or had wide error bars, would never be wrong.
    summary = json.loads((tmp_path / "summary.json").read_text())
    for group, least in {"prices": 0.75, "identities": 0.6, "greeks": 0.4}.items():
        counts = summary[group]
        total = sum(counts.values())
        assert counts[verdicts.RIGHT] >= least * total, run.stdout
        assert counts.get(verdicts.NAN, 0) <= 0.3 * total, run.stdout
        assert counts.get(verdicts.UNCONVERGED, 0) <= 0.2 * total, run.stdout
        assert counts.get(verdicts.REFUSED, 0) <= 0.05 * total, run.stdout


def test_the_fixed_sample_holds_every_feasible_pair():
    sample = choices.pairwise_sample()
    covered = set().union(*map(choices.pairs_of, sample))
    columns = dict(zip(choices.CHOICES, zip(*choices.feasible(), strict=True), strict=True))
    for a, b in itertools.combinations(columns, 2):
        assert {
            ((a, x), (b, y)) for x, y in set(zip(columns[a], columns[b], strict=True))
        } <= covered
    assert all(map(choices.is_feasible, sample)) and len(sample) <= 95
    for factor, values in choices.CHOICES.items():
        assert {getattr(each, factor) for each in sample} == set(values)


def test_the_fixed_sample_holds_every_model():
    models = [
        trades_of(each, seed)["ordinary"].model
        for seed, each in enumerate(choices.pairwise_sample())
    ]
    assert {model.name for model in models} == set(MODELS)
    assert len({model.name for model in models if len(ex_dates(model))}) >= 3


def test_a_seed_decides_its_cases():
    def cases(seed):
        return [str(trades_of(each, seed)) for each in choices.random_sample(seed, 20)]

    assert cases(1) == cases(1) != cases(2)


def test_the_oracle_runs_without_the_library():
    script = (
        "import sys; sys.modules['jax'] = sys.modules['jaxqmc'] = None\n"
        "from tests.crosscheck import formulas, oracle, trade\n"
        "model = trade.Spec('BlackScholes', spot=100.0, rate=0.0, vol=0.3)\n"
        "terms = {'strike': 100.0, 'cash': 1.0, 'maturity': 1.0, 'fixings': 2}\n"
        "for name in formulas.PAYOFFS:\n"
        "    oracle.measure(trade.Trade(model, trade.Spec('Payoff', formula=name, **terms)))"
    )
    run = python("-c", script)
    assert run.returncode == 0, run.stderr


def assert_reads(reading, exact, within):
    allowed = 4 * reading.stderr + reading.bias
    assert abs(reading.value - exact) <= allowed <= within * abs(exact)


def barrier(level, knock, **terms):
    return Spec("Barrier", option=CALL, level=level, knock=knock, monitoring="continuous", **terms)


@pytest.mark.parametrize(
    ("contract", "formula", "terms"),
    [
        (CALL.replace(kind="put"), closed_form.european, {"kind": "put"}),
        (Spec("Digital", **CALL.fields, cash=1.0), closed_form.digital, {}),
        (
            Spec("Lookback", **CALL.fields, monitoring="continuous", kind="put"),
            closed_form.lookback,
            {"kind": "put"},
        ),
        (
            Spec("Asian", **CALL.fields, fixings=4, average="geometric"),
            closed_form.geometric_asian,
            {"fixings": 4},
        ),
        *[
            (barrier(**terms), closed_form.barrier, terms)
            for terms in [
                {"level": 90.0, "knock": "down-out", "rebate": 3.0},
                {"level": 130.0, "knock": "up-in", "rebate": 3.0},
                {"level": 99.8, "knock": "down-in"},  # Bumps must stay on one side.
            ]
        ],
    ],
)
def test_the_oracle_meets_closed_forms(contract, formula, terms):
    def exact(spot=100.0, vol=0.3):
        return float(formula(spot, 100.0, 1.0, 0.04, vol, **terms))

    h = 1e-3
    spots = [exact(spot=100.5 + h * each) for each in (-1, 0, 1)]
    trade = Trade(FLAT.replace(spot=100.5), contract)
    readings = oracle.measure(trade, ["price", "delta", "gamma", "vega"])
    assert_reads(readings["price"], spots[1], 0.02)
    assert_reads(readings["delta"], (spots[2] - spots[0]) / (2 * h), 0.1)
    gamma = np.diff(spots, 2)[0] / h**2
    assert_reads(readings["gamma"], gamma, 0.03 / abs(gamma))  # One-sided bumps are blunt.
    assert_reads(readings["vega"], (exact(100.5, 0.3 + h) - exact(100.5, 0.3 - h)) / (2 * h), 0.2)


def heston_call(model, strike, maturity):
    """Lewis's formula, at a rate of 0."""

    def integrand(u):
        b = model.kappa - model.rho * model.xi * (1j * u + 0.5)
        d = np.sqrt(b**2 + model.xi**2 * (u**2 + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d * maturity)
        level = (
            model.kappa * model.theta * ((b - d) * maturity - 2 * np.log((1 - g * decay) / (1 - g)))
        )
        start = model.v0 * (b - d) * (1 - decay) / (1 - g * decay)
        phase = 1j * u * np.log(model.spot / strike)
        return np.exp(phase + (level + start) / model.xi**2).real / (u**2 + 0.25)

    return model.spot - (model.spot * strike) ** 0.5 / np.pi * integrate.quad(integrand, 0, 300)[0]


def test_the_oracle_prices_a_call_under_every_model():
    def price(model):
        return oracle.measure(Trade(model, CALL))["price"]

    market = {"spot": 100.0, "rate": 0.0}
    heston = Spec("Heston", **market, v0=0.04, kappa=1.5, theta=0.04, xi=0.8, rho=-0.7)
    assert_reads(price(heston), heston_call(heston, 100, 1), 0.02)

    scale = 3.0**2 * -np.expm1(-0.5) / (4 * 0.5)
    law = stats.ncx2(4 * 0.5 * 90 / 3.0**2, 100 * np.exp(-0.5) / scale, scale=scale)
    cir = Spec("CIR", **market, speed=0.5, mean=90.0, vol=3.0)
    assert_reads(price(cir), law.expect(lambda s: s - 100, lb=100), 0.01)

    drift = 0.5 * ((15**2 - 4**2) ** 0.5 - (15**2 - 5**2) ** 0.5)
    law = stats.norminvgauss(15 * 0.5, -5 * 0.5, loc=drift, scale=0.5)
    nig = Spec("NIG", **market, alpha=15.0, beta=-5.0, delta=0.5)
    assert_reads(price(nig), law.expect(lambda x: 100 * np.expm1(x), lb=0, ub=5), 0.01)

    # Figures from Lewis's integral.
    market |= {"rate": 0.05, "dividend": 0.01}
    jumps = {"intensity": 0.4, "jump_mean": -0.12, "jump_vol": 0.18}
    assert_reads(price(Spec("Merton", **market, vol=0.12, **jumps)), 8.675685, 0.02)
    assert_reads(
        price(Spec("VarianceGamma", **market, vol=0.2, nu=0.85, theta=0.1)), 10.13935, 0.03
    )
    paid = Spec("Dividends", times=(0.5,), amounts=np.array([7.0]), dividend_yield=0.0)
    paying = Trade(FLAT.replace(rate=0.06, dividend=paid), CALL.replace(strike=50.0))
    assert_reads(oracle.measure(paying)["price"], 46.22595, 0.01)

    # So far above its pivot, the local vol is flat.
    sde = Spec("SDE", **FLAT.fields, shape="kinked", pivot=1.0)
    assert_reads(price(sde), float(closed_form.european(100, 100, 1, 0.04, 0.3)), 0.01)

    curve = Spec("Curve", times=(0.2, 0.5), values=np.array([0.4, 0.2]))
    vol = (0.2 * 0.4**2 + 0.8 * 0.2**2) ** 0.5
    exact = float(closed_form.european(100, 100, 1, 0.04, vol))
    assert_reads(price(FLAT.replace(vol=curve)), exact, 0.01)


@pytest.mark.parametrize(("correlation", "maturity"), [(-0.5, 1.0), (1.0, 1.0), (0.5, 150.0)])
def test_the_oracle_meets_margrabe_even_with_heavy_tails(correlation, maturity):
    model = FLAT.replace(spot=np.full(2, 100.0), vol=np.array([0.3, 0.6]), correlation=correlation)
    spread = Spec("Basket", weights=np.array([1.0, -1.0]))
    trade = Trade(model, Spec("European", strike=0.0, maturity=maturity, underlying=spread))
    deviation = ((0.45 - 0.36 * correlation) * maturity) ** 0.5
    assert_reads(oracle.measure(trade)["price"], 200 * stats.norm.cdf(deviation / 2) - 100, 0.01)


@pytest.mark.parametrize(
    ("name", "attempts", "verdict"),
    [
        ("price", [Reading(10.01, 0.01)], verdicts.RIGHT),
        ("price", [Reading(10.1, 0.01), Reading(10.0, 0.01)], verdicts.RIGHT),
        ("price", [Reading(10.1, 0.01)] * 3, verdicts.WRONG),
        ("price", [Reading(11.0, 1.0)], verdicts.BLUNT),
        ("price", [Reading(11.0, converged=False)], verdicts.UNCONVERGED),
        ("price", [Reading(np.nan)] * 3, verdicts.WRONG),
        ("price", [Reading(10.0, np.nan)] * 3, verdicts.WRONG),
        ("delta", [Reading(np.nan)], verdicts.NAN),
        ("delta", [Reading(0.0)] * 3, verdicts.WRONG),
    ],
)
def test_verdicts(name, attempts, verdict):
    (finding,) = verdicts.judge(lambda n, _: {name: (attempts[n], Reading(10.0))}, 100)
    assert finding.verdict == verdict

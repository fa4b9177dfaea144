"""The cross-check in `tests/crosscheck`, and checks that it can be trusted."""

import itertools
import json
import os
import pathlib
import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import integrate, stats

import jaxqmc as jq
from jaxqmc import closed_form
from tests.crosscheck import __main__ as command
from tests.crosscheck import cases, choices, idioms, oracle, sharpening, verdicts
from tests.crosscheck.draws import trades_of
from tests.crosscheck.library import Library
from tests.crosscheck.oracle.exercise import POLICY_LOSS, bermudan_put
from tests.crosscheck.oracle.paths import MODELS, TWISTED_MODELS, ex_dates
from tests.crosscheck.oracle.quotes import square_root_call, square_root_implied_vol
from tests.crosscheck.oracle.wrappers import correlations
from tests.crosscheck.reading import Reading
from tests.crosscheck.summary import Summary
from tests.crosscheck.trade import Spec, Trade, parts_of
from tests.crosscheck.twists import TWISTS
from tests.crosscheck.wrappers import WRAPPERS

ROOT = pathlib.Path(__file__).parent.parent
FLAT = Spec("BlackScholes", spot=100.0, rate=0.04, vol=0.3)
CALL = Spec("European", strike=100.0, maturity=1.0)
COMPOSITES = ("Joint", "Quanto", "Discounted", "HullWhite", "StochasticLocalVol")


def python(*arguments):
    """In a process of its own, under no XLA flag that changes the machine code."""
    environment = os.environ | {"XLA_FLAGS": "--xla_cpu_parallel_codegen_split_count=1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_the_fixed_sample(tmp_path):
    run = python("-m", "tests.crosscheck", "--json", tmp_path / "summary.json")
    assert run.returncode == 0, run.stdout + run.stderr
    # A library that gave up, or had wide error bars, would never be wrong.
    summary = json.loads((tmp_path / "summary.json").read_text())
    for group, least in {"prices": 0.75, "identities": 0.6, "greeks": 0.75}.items():
        counts = summary[group]
        total = sum(counts.values())
        assert counts[verdicts.RIGHT] >= least * total, run.stdout
        assert counts.get(verdicts.NAN, 0) <= 0.3 * total, run.stdout
        assert counts.get(verdicts.UNCONVERGED, 0) <= 0.2 * total, run.stdout
        assert counts.get(verdicts.REFUSED, 0) <= 0.05 * total, run.stdout
    assert 3 * summary["cases"]["users' code"] >= summary["cases"]["all"], run.stdout


def test_the_fixed_sample_holds_every_feasible_pair():
    sample = choices.fixed_sample()
    assert all(map(choices.is_feasible, sample))
    # Any other twist brings a model of its own.
    sample = [each for each in sample if each.twist == "none" or each.model == "flat"]
    covered = set().union(*map(choices.pairs_of, sample))
    columns = {x: [getattr(each, x) for each in choices.feasible()] for x in choices.CHOICES}
    for a, b in itertools.combinations(columns, 2):
        pairs = {((a, x), (b, y)) for x, y in set(zip(columns[a], columns[b], strict=True))}
        assert not pairs - covered, "add cases with these to fixed_sample.txt"
    bare = {(each.model, each.contract) for each in sample if each.wrapper == "none"}
    assert bare == set(zip(columns["model"], columns["contract"], strict=True))


def test_the_fixed_sample_holds_every_model():
    models = [
        trades_of(each, seed)["ordinary"].model
        for seed, each in enumerate(choices.fixed_sample())
        if each.twist == "none"
    ]
    assert {model.name for model in models} == {*MODELS, *COMPOSITES}
    assert {part.name for model in models for part in parts_of(model)} >= set(COMPOSITES)
    assert len({model.name for model in models if len(ex_dates(model))}) >= 3


def first_trades(sample):
    return [cases.drawn(each, seed)["ordinary"] for seed, each in enumerate(sample)]


def test_the_fixed_sample_holds_every_twist_and_every_idiom():
    sample = choices.fixed_sample()
    assert {each[0] for each in choices.twisted().values()} <= set(sample)
    assert {each.twist for each in sample} == {"none", *TWISTS}
    assert {each.check for each in sample} == set(choices.VALUES["check"])
    assert {name for twist in TWISTS.values() for name in twist.idioms} == set(idioms.STEPS)
    assert {trade.model.name for trade in first_trades(sample)} >= set(TWISTED_MODELS)


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_a_third_of_the_cases_are_users_code_and_many_take_greeks_eagerly(seed):
    sample = choices.fixed_sample() if seed is None else choices.random_sample(seed, 100)
    own = [c for c, trade in zip(sample, first_trades(sample), strict=True) if trade.is_users_code]
    eager = [c for c in own if c.check in ("greeks", "idioms") and c.call != "jit"]
    assert 3 * len(own) >= len(sample) and 5 * len(eager) >= len(own)


def test_the_parts_of_a_sample_make_the_whole(monkeypatch):
    def cases_of(*options):
        monkeypatch.setattr(sys, "argv", ["crosscheck", "--count", "10", *options])
        return command._cases(command._arguments())

    parts = [cases_of("--part", f"{part}/3") for part in (1, 2, 3)]
    assert sorted(itertools.chain(*parts)) == cases_of() and all(parts)
    with pytest.raises(SystemExit):
        cases_of("--part", "0/3")


def test_self_checks_are_counted_and_other_warnings_are_not(monkeypatch):
    raised = [
        jq.ConvergenceWarning("A self-check found another delta."),
        jq.ConvergenceWarning("The budget ran out."),
        UserWarning("The vol is above 400%."),
    ]

    def estimates(*arguments):
        warnings.warn(raised.pop(), stacklevel=1)
        return {"price": jq.Estimate(1.0, 0.1, 0.0, True, 1.0, (), 16)}

    monkeypatch.setattr(Library, "_estimates", estimates)
    combination = choices.twisted()["tomorrow"][0]
    library, (trade,) = Library(combination, 0), first_trades([combination])
    library.read(trade, 0, "greeks", repeats=3)
    findings = [
        verdicts.Finding("delta", x) for x in (verdicts.RIGHT, verdicts.NAN, verdicts.BLUNT)
    ]
    summary = Summary()
    summary.add(0, cases.Case([("ordinary", trade, each) for each in findings], library.calls))
    assert "self-checks fired: 1 in 3 calls on users' code" in str(summary)
    assert "1 of 3 Greeks" in str(summary) and "1 of 1 cases" in str(summary)


@pytest.mark.parametrize("twist", [name for name, twist in TWISTS.items() if twist.idioms])
def test_the_idioms_of_a_trade_pay_the_same(twist):
    rng = np.random.default_rng(0)
    prices, states = rng.uniform(-50, 2000, 1000), rng.uniform(0, 20, 1000)
    prices[::2] = rng.uniform(70, 130, 500)
    states = states + 90 * (twist == "new-high")
    with np.errstate(invalid="ignore"):
        steps = [idioms.STEPS[x](np, states, prices, 100.0, 20.0) for x in TWISTS[twist].idioms]
    plainest, *others = (np.broadcast_arrays(*each) for each in steps)
    assert np.ptp(plainest[1]) >= 20
    for other in others:
        np.testing.assert_allclose(other, plainest, atol=1e-9)


def test_a_seed_decides_its_cases():
    def trades(seed):
        return [str(cases.drawn(each, seed)) for each in choices.random_sample(seed, 20)]

    assert trades(1) == trades(1) != trades(2)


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


def black_call(spot, variance, strike=100.0):
    """At a rate of 0."""
    d = np.log(spot / strike) / variance**0.5 + variance**0.5 / 2
    return spot * stats.norm.cdf(d) - strike * stats.norm.cdf(d - variance**0.5)


@pytest.mark.parametrize("name", ["Crash", "CrashingBlackScholes", "CrashingMerton"])
def test_the_oracle_meets_poisson_sums_for_crashes(name):
    intensity = 0.7 if name == "CrashingMerton" else 0.0
    jumps = {"intensity": intensity, "jump_mean": -0.1, "jump_vol": 0.15}
    model = Spec(name, spot=100.0, rate=0.0, vol=0.2, crashes=0.5, loss=0.3, **jumps)
    crashes, counts, growth = *np.ogrid[:20, :20], np.exp(-0.1 + 0.15**2 / 2)
    spots = 100 * 0.7**crashes * growth**counts * np.exp(0.5 * 0.3 - intensity * (growth - 1))
    chances = stats.poisson.pmf(crashes, 0.5) * stats.poisson.pmf(counts, intensity)
    exact = np.sum(chances * black_call(spots, 0.04 + counts * 0.15**2))
    assert_reads(oracle.measure(Trade(model, CALL))["price"], exact, 0.02)


def test_the_oracle_meets_the_mixing_formula_for_a_lognormal_vol():
    """Given the vol's path, the price is lognormal (Romano and Touzi)."""
    moves = np.random.default_rng(0).standard_normal((100, 40_000)) / 10
    variances = 0.09 * np.exp(1.2 * (moves.cumsum(axis=0) - moves) - 0.0072 * np.c_[:100])
    total, shared = variances.mean(axis=0), (variances**0.5 * moves).sum(axis=0)
    spots = 100 * np.exp(-0.6 * shared - 0.18 * total)
    calls = black_call(spots * 100 / spots.mean(), 0.64 * total, 130.0)
    model = Spec("LognormalVol", spot=100.0, rate=0.0, vol=0.3, eta=1.2, rho=-0.6)
    found = oracle.measure(Trade(model, CALL.replace(strike=130.0)))["price"]
    assert_reads(found + Reading(0, calls.std() / 200), calls.mean(), 0.08)


def test_the_square_root_model_meets_schroder():
    def exact(spot):
        k = 2 * 0.05 / (8.0**2 * np.expm1(0.05))
        x, y = 2 * k * spot * np.exp(0.05), 2 * k * 100
        return spot * stats.ncx2.sf(y, 4, x) - 100 * np.exp(-0.05) * stats.ncx2.cdf(x, 2, y)

    assert square_root_call(100, 0.05, 8.0, 100, 1) == pytest.approx(exact(100))
    implied = square_root_implied_vol(100, 0.05, 8.0, 100, 1)
    assert closed_form.european(100, 100, 1, 0.05, implied) == pytest.approx(exact(100))
    model = Spec("SquareRoot", spot=100.0, rate=0.05, vol=8.0)
    readings = oracle.measure(Trade(model, CALL), ["price", "delta"])
    assert_reads(readings["price"], exact(100), 0.01)
    assert_reads(readings["delta"], exact(100.5) - exact(99.5), 0.01)


def test_the_oracle_meets_closed_forms_for_a_quanto_on_a_funding_curve():
    quanto = Spec("Quanto", model=FLAT, rate=0.1, fx_vol=0.2, correlation=0.6)
    for model, rate in [(quanto, 0.1), (Spec("Discounted", model=quanto, rate=0.2), 0.2)]:
        exact = np.exp(-rate) * black_call(100 * np.exp(0.04 - 0.6 * 0.2 * 0.3), 0.09)
        assert_reads(oracle.measure(Trade(model, CALL))["price"], exact, 0.005)
    # So far above its pivot, the local vol is flat; and without xi, so is Heston's.
    local = Spec("LocalVol", **FLAT.fields, shape="kinked", pivot=1.0)
    heston = Spec("Heston", spot=100.0, rate=0.04, v0=0.09, kappa=1, theta=0.09, xi=0.0, rho=-0.5)
    for inner in (local, heston):
        found = oracle.measure(Trade(quanto.replace(model=inner), CALL))["price"]
        assert_reads(found, np.exp(0.1) * exact, 0.01)


def test_the_oracle_meets_closed_forms_under_hull_white():
    def span(time):
        return -np.expm1(-0.2 * time) / 0.2

    def over(function):
        return integrate.quad(function, 0, 5)[0]

    model = Spec("HullWhite", model=FLAT, reversion=0.2, vol=0.06, correlation=-0.5)
    variance = over(lambda t: 0.09 - 0.3 * 0.06 * span(t) + (0.06 * span(t)) ** 2)
    found = oracle.measure(Trade(model, CALL.replace(maturity=5.0)))["price"]
    assert_reads(found, np.exp(-0.2) * black_call(100 * np.exp(0.2), variance), 0.005)

    # A digital that is paid three years late, under the measure of that date's bond.
    shift = over(lambda t: 0.06 * (span(t + 3) - span(t)) * (0.06 * span(t) - 0.15))
    chance = stats.norm.cdf((0.2 - variance / 2 - shift) / variance**0.5)
    late = script("digital: where", 100.0, 1.0, 5.0, payments=(8.0,))
    assert_reads(oracle.measure(Trade(model, late))["price"], np.exp(-0.32) * chance, 0.01)


def test_the_oracle_joins_models_and_keeps_the_law_of_each():
    heston = Spec("Heston", spot=100.0, rate=0.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.8, rho=-0.7)
    still = heston.replace(v0=0.36, theta=0.36, xi=0.0)

    def price(models, weights, strike):
        option = CALL.replace(strike=strike, underlying=Spec("Basket", weights=np.array(weights)))
        return oracle.measure(Trade(Spec("Joint", models=models, correlation=0.5), option))["price"]

    assert_reads(price([still, heston], [0, 1], 100.0), heston_call(heston, 100, 1), 0.03)
    margrabe = black_call(100, 0.45 - 0.36 * 0.5)
    assert_reads(price([FLAT.replace(rate=0.0), still], [1, -1], 0.0), margrabe, 0.02)

    joint = Spec("Joint", models=[heston, heston.replace(rho=-0.2)], correlation=0.5)
    expected = [  # Two prices, their variances, and the rate.
        [1, 0.5, -0.7, -0.1, 0.3],
        [0.5, 1, -0.35, -0.2, 0.3],
        [-0.7, -0.35, 1, 0.07, 0],
        [-0.1, -0.2, 0.07, 1, 0],
        [0.3, 0.3, 0, 0, 1],
    ]
    found = correlations(Spec("HullWhite", model=joint, correlation=0.3))
    np.testing.assert_allclose(found, expected)


def test_the_oracles_leverage_gives_the_smile_back_and_meets_quantlibs_no_touch():
    """QuantLib's figure is by finite differences. Under the flat vol alone it is 0.080."""
    flat = FLAT.replace(rate=0.05, dividend=0.02)
    variance = {"v0": 0.09, "kappa": 2, "theta": 0.06, "xi": 0.6, "rho": -0.75}
    model = Spec("StochasticLocalVol", local_vol_model=flat, **variance)
    for strike, kind in [(80.0, "put"), (120.0, "call")]:
        exact = closed_form.european(100, strike, 1, 0.05, 0.3, 0.02, kind=kind)
        found = oracle.measure(Trade(model, CALL.replace(strike=strike, kind=kind)))
        assert_reads(found["price"], float(exact), 0.05)
    sure = Spec("Digital", strike=0.0, maturity=1.0, cash=1.0)
    no_touch = barrier(80.0, "down-out").replace(
        option=barrier(120.0, "up-out").replace(option=sure)
    )
    assert_reads(oracle.measure(Trade(model, no_touch))["price"], 0.12763, 0.08)


def test_a_fresh_sample_draws_every_wrapper_and_the_oracle_takes_them():
    sample = choices.random_sample(0, 300, {"wrapper": set(WRAPPERS)})
    assert {each.wrapper for each in sample} == set(WRAPPERS)
    for trade in first_trades(sample):
        assert np.linalg.eigvalsh(correlations(trade.model))[0] > -1e-9, trade


def test_the_oracle_sees_a_spike_of_one_day():
    vol = Spec("Curve", times=(110 / 365, 111 / 365, 1), values=np.array([0.2, 1.5, 0.2]))
    found = oracle.measure(Trade(Spec("SpikedVol", spot=100.0, rate=0.0, vol=vol), CALL))
    assert_reads(found["price"], black_call(100, (364 * 0.04 + 2.25) / 365), 0.01)


def script(formula, strike, cash, *dates, **terms):
    terms |= {"strike": strike, "cash": cash, "maturity": dates[-1], "fixings": dates}
    return Spec("Script", formula=formula, **terms)


def law_at(time, spot=100.0):
    """Of the price under `FLAT`."""
    return stats.lognorm(0.3 * time**0.5, scale=spot * np.exp(-0.005 * time))


def test_the_oracle_reaches_rare_events():
    def price(model, contract):
        return oracle.measure(Trade(model, contract))["price"]

    far = price(FLAT, script("digital: where", 430.0, 1e7, 1.0))
    assert_reads(far, 1e7 * np.exp(-0.04) * law_at(1).sf(430), 0.005)

    # But for one part in a million, a fall of a quarter in a day is one jump.
    rare = Spec("Merton", **FLAT.fields, intensity=1e-5, jump_mean=-0.5, jump_vol=0.1)
    falls = stats.norm.cdf(np.log(0.75), -0.5, (0.01 + 0.09 / 365) ** 0.5)
    assert_reads(price(rare, script("below", 75.0, 1e8, 1 / 365)), 1e3 / 365 * falls, 0.03)

    paid = Spec("Dividends", times=(0.5,), amounts=np.array([85.0]), dividend_yield=0.0)
    solvent = price(FLAT.replace(dividend=paid), script("digital: where", 0.0, 1.0, 1.0))
    assert_reads(solvent, np.exp(-0.04) * law_at(0.5).sf(85), 0.01)


@pytest.mark.parametrize("sharpness", [0, 1])
def test_the_oracle_meets_digitals_on_awkward_dates(sharpness):
    def exact(dates, payments, spot=100.0, later=0.0):
        chances = [law_at(t - later, spot).sf(99.5) if t else 1 for t in dates]
        return 20 * np.exp(-0.04 * (np.array(payments) - later)) @ chances

    def measured(quantity, dates):
        contract = script("digital: where", 99.5, 20.0, *dates, payments=(dates[-1],) * len(dates))
        return oracle.measure(Trade(FLAT, contract), [quantity], sharpness=sharpness)[quantity]

    dates, paid = (0.0, 0.25, 0.25, 1.0), [1.0] * 4
    assert_reads(measured("price", dates), exact(dates, paid), 0.01)
    decay = (exact(dates, paid, later=1e-4) - exact(dates, paid, later=-1e-4)) / 2e-4
    assert_reads(measured("decay", dates), decay, 0.4)
    spots = [exact((1 / 365, 3.0), [3.0] * 2, 100 + h) for h in (-0.01, 0, 0.01)]
    assert_reads(measured("gamma", (1 / 365, 3.0)), np.diff(spots, 2)[0] / 1e-4, 0.3)


def test_the_oracle_discards_a_root_that_is_not_taken_and_keeps_a_tie():
    found = oracle.measure(Trade(FLAT, script("root", 120.0, 0.0, 1.0)))["price"]
    exact = np.exp(-0.04) * law_at(1).expect(lambda s: (s - 120) ** 0.5, lb=120, ub=2000)
    assert_reads(found, exact, 0.01)
    note = Trade(FLAT.replace(spot=3188.44), script("autocall", 3188.44, 105.0, 0.0, 1.0))
    assert oracle.measure(note)["price"].value == pytest.approx(105)


def test_the_oracle_does_not_bump_across_a_jump_that_capped_coupons_make():
    """At a spot of 99, today's coupon of 7, a floor of -5 and a cap of 10 make the target of 12."""
    trade = Trade(FLAT, script(("always", "return", "target", 0), 92.0, 20.0, 0.0, 1.0, 2.0, 3.0))
    low, high = (oracle.measure(trade.with_model(spot=x), effort=2)["price"] for x in (99.5, 100.5))
    found = oracle.measure(trade, ["delta"])["delta"]
    assert found.value == pytest.approx(high.value - low.value, rel=0.15)


def test_the_oracles_policy_is_near_a_binomial_trees():
    steps, rate = 4000, 0.12
    up, growth = np.exp(0.3 / steps**0.5), np.exp(rate / steps)
    chance, value = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 1)
    for step in range(steps, 0, -1):
        if step % 1000 == 0:
            value = np.maximum(value, 105 - 100 * up ** np.arange(-step, step + 1, 2))
        value = (chance * value[1:] + (1 - chance) * value[:-1]) / growth
    found = bermudan_put(FLAT.replace(rate=rate), 105.0, (0.25, 0.5, 0.75, 1.0))
    assert_reads(found + Reading(100 * POLICY_LOSS, bias=100 * POLICY_LOSS), value[0], 0.01)


def test_a_blunt_oracle_works_harder_and_a_sharp_one_does_not():
    trade, readings = Trade(FLAT, CALL), {"delta": Reading(0.61), "vega": Reading(38.0)}
    rough = {"delta": Reading(0.5, 0.1), "vega": Reading(37.0, 1.0)}
    found = sharpening.refined(trade, 0, 0, readings, rough)
    assert_reads(found["delta"], stats.norm.cdf(0.085 / 0.3), 0.05)
    assert found["vega"] == rough["vega"]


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
        ("delta, digital: interp", [Reading(np.nan)], verdicts.NAN),
    ],
)
def test_verdicts(name, attempts, verdict):
    (finding,) = verdicts.judge(lambda n, _: {name: (attempts[n], Reading(10.0))}, 100)
    assert finding.verdict == verdict

"""The manual and the examples run, and say what is true."""

import re
import runpy
from pathlib import Path

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxqmc as jq
from tests.oracles import KEY, MARKET

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxqmc.ConvergenceWarning")
@pytest.mark.parametrize("page", [*filter(code_blocks, PAGES)], ids=lambda page: page.name)
def test_a_pages_code_runs(page, capsys):
    namespace = {"__name__": __name__}
    for block in code_blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert "not converged" not in capsys.readouterr().out


PRINTS = {
    "asian_option": r"transforms: 7\.73.*\n +10 +1024 +64 .*2e-5: 7\.736[45]",
    "bermudan_swaption": r"Bermudan +1\.8(8[89]|90)\d* ± 0\.000",
    "calibration": r"RMS miss: [0-4]\.\d bp",
    "callable_note": r"never called \d+\.\d+ ± .*callable +\d+\.\d+ ± \S+ bias about \S+\n",
    "first_price": r"2026-12-22 \d\.\d{4,} ± .*\n2026-12-23 \d\.\d{4,} ± ",
    "desk": r"8 quotes are fitted.*price 100\.[2-6]\d+ ± .*vega for a point.*coupon is 1\.[789]"
    r".*price is 100\.00.*unexplained +-?0\.[01]\d+ ± 0\.0.*net delta",
    "diffrax_solver": r"PseudoRandom: 0\.7\d+ ± .*Sobol: 0\.7\d+ ± \S+e-0[56]",
    "heston_calibration": r"compiling: .* miss 3\d bp\n.*v0=0\.04[89].*higher: .* miss 3\d bp",
    "learnt_hedge": r"delta hedge .* of 2\.[45]\d\.\n.*learnt hedge .* of 2\.[01]\d\.",
    "networks": r"^$",
    "neural_local_vol": r"RMS miss: \d\.\d bp",
    "price_network": r"alone: RMS error 0\.[1-9].*derivatives: RMS error 0\.0",
    "value_at_risk": r"Sobol: value at risk \S+ ± 0\.[0-2]",
    "kou": r"11\.92[345]",
    "risk_ladder": r"99 +8\.14\d+ ± \S+ +0\.885",
    "sabr": r"0\.22[012]",
    "tuning": r"±",
}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs(script, capsys, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(PRINTS[script.stem], capsys.readouterr().out, re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", ["kou", "sabr"])
def test_the_manual_shows_the_model_that_is_tested(name):
    source = (ROOT / f"examples/{name}.py").read_text("utf-8")
    assert source[source.index("class ") : source.index("if __name__")] in (
        ROOT / "docs/extending.md"
    ).read_text("utf-8")


def test_the_api_page_lists_exactly_the_public_names():
    modules = (jq, jq.transforms, jq.fitting, jq.points, jq.convergence, jq.closed_form, jq.trades)
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text("utf-8"))) - {"jaxqmc"}
    assert listed == {name for module in modules for name in module.__all__}


def test_the_reference_is_that_of_the_docstrings():
    made = runpy.run_path(str(ROOT / ".ci/reference.py"))["page"]()
    assert made == (ROOT / "docs/reference.md").read_text("utf-8"), "run python .ci/reference.py"


MODELS = {
    "BlackScholes": MARKET,
    "Heston": jq.Heston(100, 0.04, v0=0.09, kappa=2, theta=0.09, xi=0.1, rho=-0.3),
    "CIR": jq.CIR(100, 0.04, speed=0.04, mean=200, vol=3),
    "SDE": jq.SDE(100, 0.04, lambda t, x, _: 0.04 * x, lambda t, x, _: 0.3 * x),
    "NIG": jq.NIG(100, 0.04, alpha=50, beta=-1, delta=4.5),
    "Several assets": jq.BlackScholes([100, 100], 0.04, 0.3, correlation=0.99),
}
CONTRACTS = {
    "European": lambda **on: jq.European(100, 1, **on),
    "Digital": lambda **on: jq.Digital(100, 1, **on),
    "Asian, discrete": lambda **on: jq.Asian(100, 1, 2, **on),
    "Asian, continuous": lambda **on: jq.Asian(100, 1, "continuous", **on),
    "DoubleAverage": lambda **on: jq.DoubleAverage(0, 1, [0.75, 1], [0.25, 0.5], **on),
    "Lookback, discrete": lambda **on: jq.Lookback(100, 1, 2, **on),
    "Lookback, continuous": lambda **on: jq.Lookback(100, 1, "continuous", **on),
    "Barrier, discrete": lambda **on: jq.Barrier(jq.European(100, 1, **on), 85, monitoring=2),
    "Barrier, continuous": lambda **on: jq.Barrier(
        jq.European(100, 1, **on), 85, "down-in", rebate=9
    ),
    "Payoff": lambda **on: jq.Payoff(jnp.max, 1, 2, **on),
    "Script": lambda **on: jq.Script(lambda _, s, terms: (None, s, s > 100), [0.5, 1], **on),
}


@pytest.mark.slow
@pytest.mark.parametrize("row", CONTRACTS)
def test_the_support_table(row):
    """The models are all near one lognormal law, so their prices must be near one another."""
    text = (ROOT / "docs/contracts.md").read_text("utf-8")
    assert f"| Contract | {' | '.join(MODELS)} |" in text
    cells = re.search(rf"^\| {row} \| (.*) \|$", text, re.MULTILINE)[1].split(" | ")
    method, prices = jq.SingleLevel(1024, steps=4, transform=jq.Forward()), []
    for model, cell in zip(MODELS.values(), cells, strict=True):
        contract = CONTRACTS[row](underlying=jq.Basket([0.5, 0.5]) if model.assets > 1 else None)
        if cell == "yes":
            prices.append(jq.price(model, contract, method, key=KEY).value)
        else:
            with pytest.raises(ValueError, match="not supported"):
                jq.price(model, contract, method, key=KEY)
    np.testing.assert_allclose(prices, prices[0], rtol=0.12)

"""The manual and the examples run, and say what is true.

What a `python` block of a page prints is shown in the `text` block under it. To rewrite those:

    REFRESH_MANUAL=1 pytest -m slow tests/test_manual.py -k "pages_code and tutorial"
"""

import math
import os
import re
import runpy
from decimal import Decimal
from pathlib import Path

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxqmc as jq
from tests.oracles import KEY, MARKET

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = (jq.transforms, jq.fitting, jq.points, jq.convergence, jq.closed_form, jq.trades)
PUBLIC_NAMES = {name for module in (jq, *MODULES) for name in module.__all__}

EXAMPLE = re.compile(
    r"(?P<source>^```python\n(?P<code>.*?)^```\n(?P<timed>\n<!-- timed -->\n)?)"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?"
FIGURE = re.compile(rf"(?P<bias>bias about )?(?P<value>{NUMBER})(?: ± (?P<error>{NUMBER}))?")


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def has_code(page):
    return EXAMPLE.search(page.read_text("utf-8"))


def figures_agree(shown, printed):
    """Allow for what another CPU or JAX version may change, which is at most the random numbers."""
    a, b = float(shown["value"]), float(printed["value"])
    if shown["error"] and printed["error"]:
        errors, rounding = (float(shown["error"]), float(printed["error"])), 1e-9 * max(abs(a), 1)
        is_as_sharp = max(errors) <= 3 * min(errors) + rounding
        return is_as_sharp and abs(a - b) <= 3 * math.hypot(*errors) + rounding
    if shown["bias"] or "e" in shown["value"]:  # The size of an error is itself noisy.
        return a == b or (a * b > 0 and 1 / 3 <= a / b <= 3)
    if "." not in shown["value"]:
        return a == b
    last_digit = 10.0 ** Decimal(shown["value"]).as_tuple().exponent
    return abs(a - b) <= max(1.5 * last_digit, 0.002 * abs(a))


def outputs_agree(shown, printed, is_timed=False):
    """Compare the words exactly, and the figures loosely; or not at all, if some are timings."""
    words = [FIGURE.sub("#", each).replace(" ", "").split() for each in (shown, printed)]
    pairs = zip(FIGURE.finditer(shown), FIGURE.finditer(printed), strict=False)
    return words[0] == words[1] and (is_timed or all(figures_agree(*pair) for pair in pairs))


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("call 7.7366 ± 0.00015, bias about 0.002 on 16 steps: 0.612 [1.9e-03]", True),
        ("put 7.7365 ± 0.00012, bias about 0.001 on 16 steps: 0.611 [1.2e-03]", False),
        ("call 7.7385 ± 0.00012, bias about 0.001 on 16 steps: 0.611 [1.2e-03]", False),
        ("call 7.7365 ± 0.0012, bias about 0.001 on 16 steps: 0.611 [1.2e-03]", False),
        ("call 7.7365 ± 0.00012, bias about 0.01 on 16 steps: 0.611 [1.2e-03]", False),
        ("call 7.7365 ± 0.00012, bias about 0.001 on 17 steps: 0.611 [1.2e-03]", False),
        ("call 7.7365 ± 0.00012, bias about 0.001 on 16 steps: 0.615 [1.2e-03]", False),
        ("call 7.7365 ± 0.00012, bias about 0.001 on 16 steps: 0.611 [1.2e-02]", False),
        ("call nan ± nan, bias about 0.001 on 16 steps: 0.611 [1.2e-03]", False),
    ],
)
def test_outputs_may_differ_by_noise_alone(printed, agrees):
    shown = "call 7.7365 ± 0.00012, bias about 0.001 on 16 steps: 0.611 [1.2e-03]"
    assert outputs_agree(shown, printed) == agrees


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxqmc.ConvergenceWarning")
@pytest.mark.parametrize("page", [*filter(has_code, PAGES)], ids=name_of)
@pytest.mark.optimised
def test_a_pages_code_prints_what_it_shows(page, capsys):
    namespace, stale = {"__name__": __name__}, []

    def run(example):
        exec(compile(example["code"], name_of(page), "exec"), namespace)
        printed = "".join(f"{line.rstrip()}\n" for line in capsys.readouterr().out.splitlines())
        assert "not converged" not in printed or page.name == "greeks.md", printed
        if not outputs_agree(example["shown"] or "", printed, bool(example["timed"])):
            stale.append(f"The page shows\n{example['shown']}but its code prints\n{printed}")
        return example["source"] + (printed and f"\n```text\n{printed}```\n")

    refreshed = EXAMPLE.sub(run, page.read_text("utf-8"))
    if os.environ.get("REFRESH_MANUAL"):
        page.write_text(refreshed, "utf-8")
    else:
        assert not stale, "\n".join(stale)
    if page.name == "tuning.md":
        assert namespace["after"] < namespace["before"] / 8


PRINTS = {
    "asian_option": r"transforms: 7\.73.*\n +10 +1024 +64 .*2e-5: 7\.736[45]",
    "bermudan_swaption": r"Bermudan +1\.8(8[89]|90)\d* ± 0\.000",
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
@pytest.mark.optimised
def test_an_example_runs(script, capsys, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(PRINTS[script.stem], capsys.readouterr().out, re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    """The strict build of the site checks the anchors too, but it does not see the README."""
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_files_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    paths = re.findall(r"`((?:examples|tests|benchmarks|docs|jaxqmc)/[\w/.]*)`", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    benchmarks = {path.stem for path in (ROOT / "benchmarks").rglob("*.py")}
    assert set(re.findall(r"python -m benchmarks ([a-z_]+)", text)) <= benchmarks


@pytest.mark.parametrize("name", ["kou", "sabr"])
def test_the_manual_shows_the_model_that_is_tested(name):
    source = (ROOT / f"examples/{name}.py").read_text("utf-8")
    assert source[source.index("class ") : source.index("if __name__")] in (
        ROOT / "docs/guides/models.md"
    ).read_text("utf-8")


def test_the_api_page_lists_exactly_the_public_names():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text("utf-8"))) - {"jaxqmc"}
    assert listed == PUBLIC_NAMES


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    entries = set(re.findall(r"^::: jaxqmc\.(?:\w+\.)?(\w+)$", text, re.MULTILINE))
    modules = {module.__name__.removeprefix("jaxqmc.") for module in MODULES}
    assert entries | modules == PUBLIC_NAMES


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
    text = (ROOT / "docs/guides/options.md").read_text("utf-8")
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

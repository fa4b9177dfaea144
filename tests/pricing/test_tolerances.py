"""A tolerance follows the contract's scale, and a budget holds on any platform."""

import warnings

import jax
import pytest

import jaxqmc as jq
from jaxqmc import Asian, BlackScholes, Digital, European, closed_form
from tests.oracles import KEY, MARKET, assert_agrees


@pytest.mark.parametrize(
    ("spot", "cash", "tolerance"),
    [(1e5, 1, {"atol": 1e-3}), (1.1, 1000, {})],
    ids=["small", "large"],
)
def test_a_tolerance_follows_the_scale_of_the_contract(spot, cash, tolerance):
    truth = closed_form.digital(spot, spot, 0.5, 0.04, 0.3, cash=cash)
    with jax.enable_x64(False):
        model = BlackScholes(spot, 0.04, 0.3)
        estimate = jq.price(model, Digital(spot, 0.5, cash=cash), key=KEY, **tolerance)
    assert estimate.converged and float(estimate.value) == pytest.approx(float(truth), rel=1e-5)


@pytest.mark.slow
def test_a_payoffs_default_tolerance_follows_its_payments():
    small = jq.Payoff(lambda prices: 1e-6 * (prices[0] > 1e5), 1, 1)
    estimate = jq.price(BlackScholes(1e5, 0.04, 0.3), small, key=KEY)
    assert_agrees(estimate, 0.47400669e-6, 2e-10, slack=1e-14)


def test_a_vol_in_per_cent_is_named():
    with jax.enable_x64(False), pytest.warns(jq.ConvergenceWarning, match="in per cent"):
        estimate = jq.price(BlackScholes(100, 0.04, 20), European(100, 1), key=KEY)
    assert "a vol of 20" in str(estimate)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_small_budget_holds_on_any_platform(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    method = jq.SingleLevel(transform=jq.Forward(), smooth=False)
    with pytest.warns(jq.ConvergenceWarning, match="budget"):
        estimate = jq.price(MARKET, Asian(100, 1, 12), method, key=KEY, budget=jq.Budget(cost=1000))
    assert 500 < estimate.cost <= 1000
    assert_agrees(estimate, 8.2387, 2)


@pytest.mark.slow
def test_a_budget_holds_over_levels_and_a_plan_does_not_depend_on_the_platform(monkeypatch):
    method = jq.Multilevel(scheme="euler", transform=jq.Forward())

    def plan(**options):
        return jq.plan(MARKET, European(100, 1), method, key=KEY, atol=0.05, **options)

    with warnings.catch_warnings(action="ignore"):
        counts = plan(budget=jq.Budget(cost=5000)).samples
    assert 16 * sum(count * 2**level for level, count in enumerate(counts)) <= 5000
    on_cpu = plan()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("jaxqmc.estimators.blocks._ACCELERATOR_NUMBERS", 2**20)
    assert plan() == on_cpu

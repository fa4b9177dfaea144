"""A tolerance is met, and an interval covers the truth, over many keys."""

import jax
import numpy as np
import pytest
from scipy.special import ndtri

import jaxqmc as jq
from jaxqmc import Asian, Barrier, BlackScholes, Digital, European, Lookback, closed_form
from tests.oracles import recursive_asian

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

KEYS = jax.random.split(jax.random.key(2008), 100)
TERMS = (1, 1, 1, 0.05, 0.2)
MODEL = BlackScholes(1, 0.05, 0.2)
MILSTEIN = jq.Multilevel(
    refinement=4,
    points=jq.Lattice(),
    transform=jq.BrownianBridge(),
    scheme="milstein",
    smooth=False,
)
CIR = jq.CIR(spot=5, rate=0.05, speed=0.15, mean=1, vol=0.2)

# The five payoffs of Giles and Waterhouse. The Asian's price is Linetsky's (2004, Table 3).
PAYOFFS = {
    "european": (MODEL, European(1, 1), lambda: closed_form.european(*TERMS), 2e-4),
    "asian": (BlackScholes(2, 0.05, 0.5), Asian(2, 1, "continuous"), lambda: 0.2464156905, 5e-4),
    "lookback": (MODEL, Lookback(None, 1), lambda: closed_form.lookback(1, None, *TERMS[2:]), 2e-4),
    "barrier": (
        MODEL,
        Barrier(European(1, 1), 0.85),
        lambda: closed_form.barrier(*TERMS, level=0.85),
        2e-4,
    ),
    "digital": (MODEL, Digital(1, 1), lambda: closed_form.digital(*TERMS), 5e-4),
}


def assert_trustworthy(estimates, truth, atol, rounding=1e-12):
    errors = np.array([each.value for each in estimates]) - truth
    intervals = np.array([each.interval() for each in estimates])
    assert all(each.converged for each in estimates)
    assert np.sqrt(np.mean(errors**2)) <= 1.2 * atol
    assert (
        np.mean((intervals[:, 0] - rounding <= truth) & (truth <= intervals[:, 1] + rounding))
        >= 0.9
    )


def runs(model, contract, method, atol):
    return [jq.price(model, contract, method, key=key, atol=atol) for key in KEYS]


@pytest.mark.parametrize(("model", "contract", "truth", "atol"), PAYOFFS.values(), ids=PAYOFFS)
def test_milstein_levels_on_a_lattice(model, contract, truth, atol):
    assert_trustworthy(runs(model, contract, MILSTEIN, atol), truth(), atol)


@pytest.mark.parametrize(("model", "contract", "truth", "atol"), PAYOFFS.values(), ids=PAYOFFS)
def test_the_defaults(model, contract, truth, atol):
    assert_trustworthy(runs(model, contract, None, atol / 10), truth(), atol / 10)


def test_the_cir_asian():
    assert_trustworthy(runs(CIR, Asian(4, 1, "continuous"), None, 2e-4), 0.67966, 2e-4, 2e-5)


def test_monte_carlo_allocation():
    method = jq.Multilevel(
        refinement=4, points=jq.PseudoRandom(), transform=jq.Forward(), scheme="euler", smooth=False
    )
    assert_trustworthy(
        runs(MODEL, European(1, 1), method, 5e-4), closed_form.european(*TERMS), 5e-4
    )


@pytest.mark.parametrize(
    ("strike", "vol", "atol"),
    [
        (100, 0.05, 2e-6),
        (110, 0.05, 5e-8),
        (70, 0.3, 1e-4),
        (150, 0.3, 1e-5),
        (100, 1, 1e-3),
        (250, 1, 5e-4),
    ],
)
def test_in_and_out_of_the_money_at_low_and_high_vols(strike, vol, atol):
    estimates = runs(BlackScholes(100, 0.04, vol), Asian(strike, 1, 12), None, atol)
    assert_trustworthy(estimates, recursive_asian(strike, vol), atol)


def test_a_plan_serves_other_keys():
    model, contract, truth, _ = PAYOFFS["asian"]
    method = jq.plan(model, contract, key=jax.random.key(1), atol=5e-5)
    assert_trustworthy(runs(model, contract, method, None), truth(), 5e-5)


def test_replicates_that_count_the_same_points_do_not_end_a_run():
    def below(x):
        return x[0] < ndtri(0.5 + 1e-5)

    for key in KEYS[:10]:
        assert abs(jq.integrate(below, 1, key=key, atol=1e-6).value - (0.5 + 1e-5)) < 3e-6

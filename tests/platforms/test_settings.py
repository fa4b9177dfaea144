"""The library works under JAX's optional settings, and changes none of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import closed_form, transforms
from tests.helpers import plain, run_python
from tests.oracles import KEY
from tests.release import make

MODEL = jq.BlackScholes(100, 0.04, 0.3)
ASIAN = jq.Asian(100, 1, 4)


def lookback_slopes():
    def value(model):
        return jq.price(model, jq.Lookback(100, 1), jq.SingleLevel(16), key=KEY).value

    return jax.grad(value)(jq.BlackScholes(100, jq.Curve([0.5, 1], [0.03, 0.04]), 0.3))


def basket_greeks():
    vols = jq.Curve([0.5, 1], [[0.3, 0.2], [0.2, 0.25]])
    model = jq.BlackScholes([100, 90], 0.04, vols, correlation=0.5)
    return jq.greeks(model, jq.Digital(95, 1, underlying=jq.BestOf()), plain(), key=KEY)


def formula_slopes():
    def total(spots):
        market = spots, jnp.ones((2, 1)), jnp.ones(3), 0.04, 0.3
        asian = closed_form.geometric_asian(*market, fixings=4)
        return (asian + closed_form.barrier(*market, level=0.5, rebate=1)).sum()

    return jax.grad(total)(jnp.ones((4, 1, 1)))


@pytest.mark.parametrize(
    "program",
    [
        lambda: [each.normal(KEY, 8, 3) for each in (jq.Sobol(), jq.Sobol("shift"), jq.Lattice())],
        lambda: transforms.brownian_path(np.ones((4, 3)), [1, 2], jq.PCA(), covariance=np.eye(2)),
        lambda: transforms.with_leading_columns(np.ones((2, 4))).matrix(4),
        lambda: jq.fitting.mean_dimension(jq.fitting.function_target(make.growth, 4), key=KEY),
        lambda: jq.ActiveSubspace().fit(jq.fitting.function_target(make.growth, 4, KEY)),
        formula_slopes,
        basket_greeks,
        pytest.param(lookback_slopes, marks=pytest.mark.slow),
    ],
)
def test_strict_rank_promotion_is_no_obstacle(program):
    with jax.numpy_rank_promotion("raise"):
        jax.eval_shape(program)


@pytest.mark.slow
def test_an_adaptive_run_under_strict_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        assert jq.price(MODEL, ASIAN, key=KEY, atol=1e-2).converged


@pytest.mark.slow
def test_a_payoff_may_close_over_an_array_when_constants_are_literals():
    code = """
import jax, numpy as np, jaxqmc as jq
weights = np.array([0.0, 1.0])
trade = jq.Payoff(lambda s: 1.0 * (s @ weights > 100), 1, 2)
model = jq.BlackScholes(100, 0.04, 0.3)
print(jq.greeks(model, trade, key=jax.random.key(0), only=["delta"]).delta.value)
"""
    delta = float(run_python(code, JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS="True"))
    assert delta == pytest.approx(0.01277488, rel=1e-3)


def test_the_import_is_light_and_changes_no_setting():
    run_python("""
import sys, jax
settings = dict(jax.config.values)
import jaxqmc
assert {name: jax.config.values[name] for name in settings} == settings
heavy = {"scipy.stats", "optax", "tqdm", "matplotlib", "pandas"} & set(sys.modules)
assert not heavy, heavy
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
""")

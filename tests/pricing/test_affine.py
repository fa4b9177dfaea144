"""What a trace shows to be affine, and the closed forms that follow from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxqmc as jq
from jaxqmc import BlackScholes, Payoff, Script, closed_form
from jaxqmc._math.quick_cdf import quick_cdf
from jaxqmc._tracing.forms import PRICE
from jaxqmc._tracing.pruning import pruned
from jaxqmc._tracing.regularity import Regularity
from jaxqmc._tracing.switches import Subject
from tests.oracles import KEY, MARKET, assert_agrees, assert_same_mean

slow = pytest.mark.slow
JUMPS, KINKS, IN_SPOT, SMOOTH = Regularity
FEW = jq.SingleLevel(16)
WEIGHTS = np.array([0.5, -2.0, 1.0])


@jax.jit
def clip(x, low, high):
    """Not JAX's, though it has that name."""
    return x * x + low - high


AFFINE = {
    "sums": lambda s: (s @ WEIGHTS + s.cumsum()[1] - s[::-1].mean() / 3) * 2 + 1,
    "rearranged": lambda s: jnp.where(WEIGHTS > 0, jnp.roll(s, 1), jnp.pad(s[1:], (1, 0)))[2],
    "kinks": lambda s: jax.nn.relu(s[0] - 1) + abs(s[1] - s[2]) + jnp.minimum(s.sum(), 2),
    "clip": lambda s: jnp.clip(s[0], 1, 2) + jnp.clip(s[1], 2, 1),
    "jumps": lambda s: jnp.where(s.min() > 1, s[0], 3) * jnp.any(s < 2),
    "cond": lambda s: jax.lax.cond(s[0] > 1, lambda: s[1], lambda: 2 * s[2]),
}
CURVED = {
    "product": lambda s: s[0] * s[1],
    "ratio": lambda s: 1 / s[0],
    "square": lambda s: s @ s,
    "extreme": lambda s: s.max(),
    "sorted": lambda s: jnp.sort(s)[0],
    "index": lambda s: s[jnp.argmax(s)],
    "held": lambda s: jax.lax.stop_gradient(s[0]),
    "scan": lambda s: jax.lax.scan(lambda total, x: (total * x, None), 1.0, s)[0],
    "a user's clip": lambda s: clip(s[0], 1.0, 2.0),
}


@pytest.mark.parametrize("function", AFFINE.values(), ids=AFFINE)
def test_what_is_read_as_affine_is_so_on_given_sides(function):
    subject, (a, b) = Subject(function, [PRICE]), np.random.default_rng(0).uniform(0, 3, (2, 3))
    assert subject.outline(a).outputs[0].degree == 1
    found = subject.switched(jnp.array(a))
    sides = {"sides": found.jumps > 0, "bends": found.kinks > 0}
    values = [subject.switched(jnp.array(x), **sides).outputs for x in (a, 9 * b, (a + 9 * b) / 2)]
    np.testing.assert_allclose([values[0], np.mean(values[:2])], [function(a), values[2]])


@pytest.mark.parametrize("function", CURVED.values(), ids=CURVED)
def test_nothing_else_is(function):
    assert Subject(function, [PRICE]).outline(WEIGHTS).outputs[0].degree == 2


def test_the_worst_price_is_affine_only_while_prices_move_in_proportion():
    def margin_of(function, in_proportion):
        return Subject(function, [PRICE], in_proportion).outline(WEIGHTS).jumps[0]

    assert margin_of(lambda s: 2 * s.min() > 1, True).is_affine
    assert not margin_of(lambda s: 2 * s.min() > 1, False).is_affine
    assert not margin_of(lambda s: 2 * (s - WEIGHTS).min() > 1, True).is_affine
    assert margin_of(lambda s: s[0] > s[1], True).form.degree == 0


CALL = jq.European(100, 1)


@pytest.mark.parametrize(
    ("contract", "expected"),
    [
        (CALL, (1, KINKS, SMOOTH)),
        (jq.Digital(100, 1), (1, JUMPS, SMOOTH)),
        (jq.Asian(None, 1, 5, "geometric"), (1, KINKS, SMOOTH)),
        (jq.Lookback(100, 1, 5), (1, KINKS, KINKS)),
        (jq.Lookback(None, 1, 5), (1, KINKS, IN_SPOT)),
        (jq.Barrier(CALL, 90), (2, KINKS, SMOOTH)),
        (jq.Barrier(CALL, 90, window=(0, 0.5)), (2, KINKS, KINKS)),
        (jq.Barrier(CALL, 90, monitoring=500), (2, JUMPS, KINKS)),
        (jq.Barrier(Payoff(lambda s: s[0] > 1, 1, 2), 90), (1, JUMPS, JUMPS)),
    ],
)
def test_built_in_contracts_are_read_like_any_other(contract, expected):
    analysis = contract.analysis(assets=1)
    assert (len(analysis.switches), analysis.whole, analysis.within) == expected


def test_the_quick_distribution_function_and_its_slope():
    x = jnp.linspace(-8.9, 12, 10001)
    value, slope = jax.jvp(quick_cdf, (x,), (jnp.ones_like(x),))
    np.testing.assert_allclose(value, stats.norm.cdf(x), rtol=1e-9)
    np.testing.assert_allclose(value, stats.norm.cdf(x), rtol=0, atol=3e-12)
    np.testing.assert_allclose(slope, stats.norm.pdf(x), atol=1e-14)
    np.testing.assert_array_equal(quick_cdf(jnp.array([-np.inf, np.inf, np.nan])), [0, 1, np.nan])


def call(strike):
    return closed_form.european(100, strike, 1, 0.04, 0.3)


def digital(strike):
    return closed_form.digital(100, strike, 1, 0.04, 0.3)


BOND = np.exp(-0.04)
EXACT = {
    "capped forward": (lambda s: 3 * jnp.minimum(s, 110) - 7, 3 * (100 - call(110)) - 7 * BOND),
    "gap put": (
        lambda s: jnp.where(s < 90, 95 - s, 1),
        95 * BOND - 100 + call(90) - 4 * digital(90),
    ),
    "no cap": (lambda s: jnp.minimum(s, jnp.inf), 100),
    "spread": (lambda s: jnp.clip(s - 100, 0, 20), call(100) - call(120)),
    "open spread": (lambda s: jnp.clip(s - 100, 0, jnp.inf), call(100)),
    "band": (
        lambda s: s * ((s > 90) & (s <= 110)),
        call(90) - call(110) + 90 * digital(90) - 110 * digital(110),
    ),
}


@pytest.mark.parametrize("as_script", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize(
    "name", [x if x in ("gap put", "spread") else pytest.param(x, marks=slow) for x in EXACT]
)
def test_an_affine_payoff_on_one_date_has_no_error(name, as_script):
    function, truth = EXACT[name]
    script = Script(lambda state, s, _: (state, function(s), s > 1e6), [1.0])
    contract = script if as_script else Payoff(lambda s: function(s[0]), 1, 1)
    np.testing.assert_allclose(jq.price(MARKET, contract, FEW, key=KEY).value, truth, rtol=1e-9)


@slow
@pytest.mark.parametrize("paid", [jnp.minimum, lambda s, cap: jnp.where(s > cap, cap, s)])
def test_an_infinite_level_leaves_the_greeks_of_a_forward(paid):
    option = Payoff(lambda s, terms: paid(s[0], terms["cap"]), 1, 1, terms={"cap": np.inf})
    risk = jq.greeks(MARKET, option, FEW, key=KEY, only=["delta", "rho", "contract"])
    found = risk.price, risk.delta, risk.rho, risk.contract.terms["cap"]
    np.testing.assert_allclose([each.value for each in found], [100, 1, 0, 0], atol=1e-9)


@slow
@pytest.mark.parametrize("kind", ["one switch", "two", "script"])
def test_a_price_exactly_on_a_level_today(kind):
    def paid(s):
        return 1.0 * (s >= 100) + (kind != "one switch" and 2.0 * (s > 100))

    script = Script(
        lambda state, s, terms: (state, terms["is_on"] * paid(s), False),
        [0, 1],
        per_date={"is_on": [1, 0]},
    )
    contract = script if kind == "script" else Payoff(lambda s: paid(s[0]), 1, [0, 1])
    truth = 1 if kind == "script" else BOND
    np.testing.assert_allclose(jq.price(MARKET, contract, FEW, key=KEY).value, truth)


@slow
def test_an_average_written_by_hand_gets_what_the_built_in_one_gets():
    written = Payoff(lambda s: jnp.maximum(0, s.mean() - 100), 1, 12)
    found, known = (jq.price(MARKET, x, FEW, key=KEY) for x in (written, jq.Asian(100, 1, 12)))
    np.testing.assert_allclose([found.value, found.stderr], [known.value, known.stderr], rtol=1e-6)


@slow
def test_a_barrier_s_price_is_sooner_on_a_line_and_its_plan_keeps_second_derivatives():
    option = jq.Barrier(jq.Barrier(CALL, 140, "up-in", 6), 90, monitoring=12, rebate=0)
    line, root = (jq.SingleLevel(4096, smooth=each) for each in ("line", "root"))
    assert_same_mean(*(jq.price(MARKET, option, each, key=KEY) for each in (line, root)), 0.02)
    option = jq.Barrier(CALL, 90, monitoring=52)
    plan = jq.plan(MARKET, option, key=KEY, atol=1e-2)
    quick, smooth = (jq.price(MARKET, option, each, key=KEY, atol=1e-2) for each in (None, plan))
    on_a_line = jq.price(MARKET, option, jq.SingleLevel(smooth="line"), key=KEY, atol=1e-2)
    assert plan.smooth == "survival" and quick.value == on_a_line.value
    assert_same_mean(quick, smooth, 0.015)


@slow
def test_a_discrete_double_no_touch_takes_the_line_and_has_its_normal_chance():
    inner = jq.Barrier(jq.Digital(0, 1), 80, monitoring=2)
    option, model = jq.Barrier(inner, 130, "up-out", monitoring=2), BlackScholes(100, 0, 0.3)
    found, on_a_line = (
        jq.price(model, option, each, key=KEY, atol=1e-4)
        for each in (None, jq.SingleLevel(smooth="line"))
    )
    logs = stats.multivariate_normal([-0.0225, -0.045], [[0.045, 0.045], [0.045, 0.09]], seed=0)
    assert found.value == on_a_line.value
    assert_agrees(found, logs.cdf(np.log([1.3, 1.3]), lower_limit=np.log([0.8, 0.8])), 1e-4)


def test_pruning_drops_idle_work_and_keeps_the_slopes_in_what_is_closed_over():
    def scaled(scale):
        return pruned(lambda x: (jnp.sin(x), scale * jnp.exp(x))[1], jnp.zeros(()))(jnp.ones(()))

    assert "sin" not in str(jax.make_jaxpr(scaled)(2.0))
    assert jax.grad(scaled)(2.0) == pytest.approx(np.e)


@slow
@pytest.mark.parametrize("rebate", [0, 5])
def test_the_line_gives_the_greeks_of_a_barrier_and_of_its_rebate(rebate):
    option = jq.Barrier(CALL, 90, monitoring=3, rebate=rebate)
    line, survival = (
        jq.greeks(MARKET, option, jq.SingleLevel(1024, smooth=each), key=KEY, only=["contract"])
        for each in ("line", "survival")
    )
    for name in ("level", "rebate"):
        assert_same_mean(getattr(line.contract, name), getattr(survival.contract, name), 0.005)


@slow
@pytest.mark.parametrize("correlation", [0.5, 1.0])
def test_a_worst_of_digital_on_unequal_vols(correlation):
    """At a correlation of 1, no normal scales both prices alike, and the price is still right."""
    vols = np.array([0.2, 0.4])
    script = Script(lambda state, s, _: (state, 1.0 * (s.min() > 90), False), [1.0])
    model = BlackScholes([100, 100], 0, vols, correlation=correlation)
    scores = np.log(100 / 90) / vols - vols / 2
    law = stats.multivariate_normal(
        [0, 0], [[1, correlation], [correlation, 1]], allow_singular=True
    )
    assert_agrees(
        jq.price(model, script, jq.SingleLevel(4096), key=KEY), law.cdf(scores), 1e-4, 2e-5
    )


@slow
@pytest.mark.parametrize("smooth", [None, "greeks"])
@pytest.mark.parametrize(
    "contract",
    [
        Payoff(lambda s: 1.0 * (s > 90).all(), 1, [0.5, 1]),
        Script(
            lambda _, s, terms: (None, terms["last"] * (s > 90), s <= 90),
            [0.5, 1],
            per_date={"last": [0, 1]},
        ),
    ],
)
def test_a_fit_may_take_slopes_of_a_price_that_needs_no_pilot(contract, smooth):
    times = np.array([0.5, 1])
    log_prices = stats.multivariate_normal(0.005 * times, 0.09 * np.minimum.outer(times, times))
    truth = np.exp(-0.04) * log_prices.cdf(-np.log([0.9, 0.9]))
    method = jq.SingleLevel(256, transform=jq.ActiveSubspace(), smooth=smooth)
    assert_agrees(jq.price(MARKET, contract, method, key=KEY), truth, 5e-3, 1e-4)

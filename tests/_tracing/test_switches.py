"""The trace reader, and the smoothing of a `Payoff` along a line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxqmc as jq
from jaxqmc import BlackScholes, Payoff, closed_form
from jaxqmc._tracing.analysis import read
from jaxqmc._tracing.forms import PRICE
from jaxqmc._tracing.regularity import Regularity
from jaxqmc._tracing.switches import Subject
from tests.oracles import KEY, MARKET, assert_agrees, assert_same_mean

slow = pytest.mark.slow
METHOD = jq.SingleLevel(1024)
PRICES = np.array([1.0, 4.0, 2.0])


@jax.custom_jvp
def straight_through(x):
    return 1.0 * (x > 3)


straight_through.defjvps(lambda tangent, *_: tangent)


def counted(s):
    def step(carry, price):
        return (carry[0] + 1, carry[1] + price), (carry[0] > 0) * (carry[1] > 3)

    return jax.lax.scan(step, (0, 0.0), s)[1].sum()


FUNCTIONS = {
    "each": (lambda s: (s > 3).sum(), [-2, 1, -1]),
    "any": (lambda s: jnp.any(s < 3), [2]),
    "all": (lambda s: jnp.all(s <= 5), [1]),
    "two sides": (lambda s: jnp.any((s < 0.5) | (s > 3.5)), [-0.5, 0.5]),
    "corridor": (lambda s: jnp.all((s > 0.5) & ~(s > 3.5)), [0.5, -0.5]),
    "masked": (lambda s: jnp.any((s > 3) & np.array([True, False, True])), [-1]),
    "not merged": (lambda s: jnp.any((s > 1.5) & (s < 3)), [-0.5, 2.5, 0.5, 2, -1, 1]),
    "used twice": (lambda s: jnp.where(hit := s[0] > 3, 1, 2) + hit, [-2]),
    "jit": (jax.jit(lambda s: jax.checkpoint(lambda x: 1.0 * (x.sum() > 3))(s)), [4]),
    "cond": (lambda s: jax.lax.cond(s[0] > 3, lambda: 1.0 * (s[1] > 3), lambda: s[2]), [-2, 1]),
    "scan": (counted, [-3, -2, 2]),
    "custom": (lambda s: straight_through(s[1]), [1]),
    "kinks": (lambda s: jax.nn.relu(s - 3).max() + jnp.interp(s[0], PRICES.cumsum(), PRICES), []),
}


@pytest.mark.parametrize(("function", "margins"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_the_margins_are_found_and_the_value_is_kept(function, margins):
    subject = Subject(function, [PRICE])
    result = subject.switched(jnp.array(PRICES))
    assert result.outputs == function(PRICES)
    np.testing.assert_allclose(abs(result.jumps), np.abs(margins))
    reading = read(subject, PRICES)
    assert len(reading.jumps) == len(margins) and reading.between > Regularity.JUMPS


def test_sides_overrule_the_comparisons():
    sides = jnp.array([1, 1, 0])
    assert Subject(counted, [PRICE]).switched(jnp.array(PRICES), sides=sides).outputs == 2


@pytest.mark.parametrize(
    "function",
    [
        lambda s: jnp.floor(s[0]) > 1,
        lambda s: s.argmax() + (s[0] > 1),
        lambda s: jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, s[0]),
    ],
)
def test_what_is_not_collected_still_counts_as_a_jump(function):
    assert read(Subject(function, [PRICE]), PRICES).between == Regularity.JUMPS


def digital_average(prices, terms):
    return terms["cash"] * (jnp.exp(jnp.log(prices).mean()) > terms["strike"])


@pytest.mark.slow
def test_a_digital_average_and_its_terms():
    def exact(spot=100.0, strike=105.0):
        def call(strike):
            return closed_form.geometric_asian(spot, strike, 1, 0.04, 0.3, fixings=12)

        return -3 * jax.grad(call)(strike)

    payoff = Payoff(digital_average, 1, 12, terms={"cash": 3, "strike": 105})
    risk = jq.greeks(MARKET, payoff, METHOD, key=KEY, only=["delta", "contract"])
    assert_agrees(risk.price, exact(), 1e-5, 1e-9)
    assert_agrees(risk.delta, jax.grad(exact)(100.0), 1e-6, 1e-9)
    assert_agrees(risk.contract.terms["strike"], jax.grad(exact, 1)(100.0, 105.0), 1e-6, 1e-9)
    assert_agrees(risk.contract.terms["cash"], exact() / 3, 1e-5, 1e-9)


def above(prices):
    return 1.0 * (prices[-1] > 105)


@slow
def test_second_derivatives_of_a_jumping_payoff_are_still_right():
    def loss(value):
        return lambda x: value(*x) ** 2

    def found(spot, vol):
        method = jq.SingleLevel(16384)
        return jq.price(BlackScholes(spot, 0.04, vol), Payoff(above, 1, 2), method, key=KEY).value

    def exact(spot, vol):
        return closed_form.digital(spot, 105, 1, 0.04, vol)

    x = jnp.array([100.0, 0.3])
    np.testing.assert_allclose(*(jax.grad(loss(f))(x) for f in (found, exact)), rtol=1e-6)
    hessians = [jax.hessian(loss(f))(x) for f in (found, exact)]
    np.testing.assert_allclose(*hessians, rtol=0.05)


def two_levels(prices, terms):
    return jnp.mean(1.0 * (prices > terms["a"]) + 3.0 * (prices > terms["b"]))


@slow
@pytest.mark.parametrize("count", [4, 252, 2520])
def test_jumps_at_one_place_each_get_their_own_greek(count):
    payoff = Payoff(two_levels, 1, count, terms={"a": 110, "b": 110})
    terms = jq.greeks(
        MARKET, payoff, jq.SingleLevel(256), key=KEY, only=["contract"]
    ).contract.terms
    dates = np.arange(1, count + 1) / count
    law = stats.lognorm(0.3 * dates**0.5, scale=100 * np.exp(-0.005 * dates))
    slope = -np.exp(-0.04) * law.pdf(110).mean()
    assert_agrees(terms["a"], slope, 0.03 * abs(slope))
    assert_agrees(terms["b"], 3 * slope, 0.09 * abs(slope))


@slow
@pytest.mark.parametrize("vols", [[0.3, 0.3], [0.3, 0.2]])
@pytest.mark.parametrize("as_script", [False, True])
def test_a_jump_that_rising_prices_do_not_cross(vols, as_script):
    def outperforms(prices):
        return 1.0 * (prices[..., 0] > 1.5 * prices[..., 1]).sum()

    script = jq.Script(lambda state, prices, _: (state, outperforms(prices), False), [1.0])
    model, contract = BlackScholes([100, 100], 0, vols, correlation=0.5), Payoff(outperforms, 1, 1)
    method = jq.SingleLevel(8192)
    risk = jq.greeks(model, script if as_script else contract, method, key=KEY, only=["delta"])
    a, b = vols
    law = stats.norm((b**2 - a**2) / 2, (a**2 + b**2 - a * b) ** 0.5)
    assert_agrees(risk.price, law.sf(np.log(1.5)), 1e-3, 1e-9)
    assert_agrees(risk.delta.select(lambda x: x[0]), law.pdf(np.log(1.5)) / 100, 1e-4, 1e-9)


@slow
def test_a_jump_that_turns_back_falls_back_under_jit_and_grad():
    payoff = Payoff(lambda prices: 1.0 * (abs(prices[-1] - 100) < 10), 1, 1)

    def value(vol):
        return jq.price(BlackScholes(100, 0.04, vol), payoff, jq.SingleLevel(8192), key=KEY).value

    def exact(vol):
        return -jnp.diff(closed_form.digital(100, np.array([90, 110]), 1, 0.04, vol))[0]

    np.testing.assert_allclose(jax.jit(jax.grad(value))(0.3), jax.grad(exact)(0.3), rtol=2e-3)


@slow
def test_a_barrier_takes_a_level_for_each_date():
    levels, dates = np.array([95.0, 80.0, 90.0]), [0.2, 0.7, 0.9]

    def knock_out(prices, terms):
        return jnp.all(prices[:3] > terms["levels"]) * jnp.maximum(prices[-1] - 100, 0)

    written = Payoff(knock_out, 1, [*dates, 1], terms={"levels": levels})
    built_in = jq.Barrier(jq.European(100, 1), levels, monitoring=dates)
    a, b = (
        jq.greeks(MARKET, each, METHOD, key=KEY, only=["contract"]) for each in (written, built_in)
    )
    assert_same_mean(a.price, b.price, 0.02)
    for date in range(3):
        slopes = (a.contract.terms["levels"], b.contract.level)
        assert_same_mean(*(each.select(lambda x, i=date: x[i]) for each in slopes), 0.005)


@pytest.mark.parametrize("window", [(0.4, 1.0), (0.0, 0.4)])
def test_a_barrier_is_watched_in_its_window_alone(window):
    """By quadrature over the price at 0.4, of the closed forms before and after it."""
    x, weights = np.polynomial.legendre.leggauss(200)
    low = np.log(0.9)
    logs, weights = low + (x + 1), weights * stats.norm.pdf(low + (x + 1), -0.002, 0.3 * 0.4**0.5)
    spots = 100 * np.exp(logs)
    if window[0]:
        later = closed_form.barrier(spots, 100, 0.6, 0.04, 0.3, level=90)
    else:
        stays = -np.expm1(2 * low * (logs - low) / (0.09 * 0.4))
        later = stays * closed_form.european(spots, 100, 0.6, 0.04, 0.3)
    option = jq.Barrier(jq.European(100, 1), 90, window=window)
    assert_agrees(jq.price(MARKET, option, key=KEY), np.exp(-0.016) * weights @ later, 0.01)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("window", {"window": (0.5, 0.5)}),
        ("window", {"window": (0.5, 2)}),
        ("window", {"window": 2}),
        ("window", {"window": (0, 1), "monitoring": 4}),
        ("level", {"level": [90, 80], "monitoring": 4}),
        ("level", {"level": [90, 80]}),
    ],
)
def test_bad_windows_and_levels_are_named(name, options):
    with pytest.raises(ValueError, match=f"^{name}="):
        jq.price(MARKET, jq.Barrier(jq.European(100, 1), **{"level": 90} | options), key=KEY)

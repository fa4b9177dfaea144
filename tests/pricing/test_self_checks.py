"""The checks that do not depend on reading a trace, and the reasons that a failure gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc._core.programs import _program
from jaxqmc._tracing import margins, regularity
from jaxqmc.closed_form import european
from jaxqmc.contracts import payoff, script
from jaxqmc.pricing import defaults
from jaxqmc.pricing.smoothing.preintegration import Preintegration
from tests._tracing.test_users_code import (
    MODEL,
    POINTS,
    TABLE,
    digital_greeks,
    on_the_last_price,
    paying,
    slow,
    tarf_step,
)
from tests.oracles import KEY, assert_agrees


def forget_programs():
    for cache in (_program, payoff._read, script._read):
        cache.cache_clear()
    jax.clear_caches()


@pytest.fixture
def patch(monkeypatch):
    """For changes to the library itself, which its kept programs must neither hide nor outlive."""
    forget_programs()
    yield monkeypatch
    monkeypatch.undo()
    forget_programs()


def steep_ramp(price, *_):
    return 10 * jnp.clip((price - 100) / 1e-4, 0, 1)


# Each with its delta, and how well that is known.
MISREAD = {
    "a cap": (
        on_the_last_price(lambda s: jnp.where(jnp.minimum(s / 100 - 1, 0.2) >= 0.2, 10, 0)),
        *(0.11827, 1e-5),
    ),
    "a floor": (
        on_the_last_price(lambda s: jnp.where(jnp.maximum(s - 100, 0) <= 0, 10, 0)),
        *(-0.15486, 1e-5),
    ),
    "a TARF": (jq.Script(tarf_step, [0.25, 0.5, 0.75, 1], 0.0, terms={"target": 10}), 3.856, 0.02),
    "a table": (on_the_last_price(lambda s: jnp.interp(s, *TABLE)), 1.5486, 1e-4),
    "a ramp": (paying(steep_ramp, [1.0]), 0.15486, 1e-5),
    "a NaN": (on_the_last_price(lambda s: 1.0 * jnp.isnan(jnp.log(s - 100))), -0.015486, 1e-6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISREAD)
def test_the_checks_alone_catch_what_a_blinded_reader_misses(name, patch):
    patch.setattr(margins, "_signed", lambda margin, holds: margin)
    patch.setattr("jaxqmc.pricing.smoothing.traced.BARELY", -1.0)
    patch.setattr(defaults, "FOR_CONTRACTS", ())
    patch.setattr(regularity, "_with_range_of", lambda equation, merged, inputs: merged)
    contract, truth, slack = MISREAD[name]
    with pytest.warns(jq.ConvergenceWarning, match="A self-check.*smooth='likelihood'"):
        found = jq.greeks(MODEL, contract, key=KEY, only=["delta"])
    assert_agrees(found.delta, truth, 0.01 * abs(truth), slack)


def test_a_ramp_that_no_point_meets_falls_back_to_the_likelihood_ratio():
    with pytest.warns(jq.ConvergenceWarning, match="A self-check.*a bump of the spot") as caught:
        found = jq.greeks(MODEL, paying(steep_ramp, [1.0]), POINTS, key=KEY, only=["rho"])
    assert caught[0].filename == __file__
    truth = jax.grad(lambda r: 10 * jq.closed_form.digital(100, 100, 1, r, 0.25))(0.03)
    assert_agrees(found.rho, truth, 0.1)


@pytest.mark.slow
def test_a_jump_that_the_spot_does_not_move_is_caught_by_the_vol():
    trade = jq.Payoff(lambda s: steep_ramp(100 * s[1] / s[0] - 20) + s[0] / 100, 1, [0.5, 1])
    with pytest.warns(jq.ConvergenceWarning, match="A self-check.*a bump of the vol"):
        found = jq.greeks(MODEL, trade, jq.SingleLevel(1024, smooth=False), key=KEY, only=["vega"])
    assert_agrees(found.vega, 10 * np.exp(-0.015) * digital_greeks(120, maturity=0.5)[2], 0.3)


@pytest.mark.slow
def test_a_greek_that_no_method_gets_right_is_nan():
    cir, method = jq.CIR(100, 0.03, 0.5, 100, 2.5), jq.SingleLevel(256, 8, scheme="quadratic")
    with pytest.warns(jq.ConvergenceWarning, match="The Greeks are NaN"):
        found = jq.greeks(cir, on_the_last_price(steep_ramp), method, key=KEY, only=["delta"])
    assert np.isfinite(found.price.value) and np.isnan(found.delta.value)
    assert "write the jump as a comparison" in str(found.delta)
    compared = on_the_last_price(lambda s: 10.0 * (s > 100))
    assert jq.greeks(cir, compared, method, key=KEY, only=["delta"]).delta.value > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("error:A self-check")
@pytest.mark.parametrize("spot", [100.0, 100.5, 97.0])
def test_a_jump_in_the_price_itself_is_no_alarm(spot):
    trade = paying(lambda p, _: 10.0 * (p >= 100), [0, 1])
    found = jq.greeks(jq.BlackScholes(spot, 0.03, 0.25), trade, POINTS, key=KEY, only=["delta"])
    truth = jax.grad(jq.closed_form.digital)(spot, 100, 1, 0.03, 0.25)
    assert_agrees(found.delta, 10 * truth, 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:A self-check")
def test_a_level_of_fewer_dates_is_no_alarm():
    """The smoothed one interpolates the dates that it lacks, and a plain one does not."""
    model = Drifting(100, 0.03, 1, 1)
    asian = jq.Asian(100, 3, [0.2, 1.3, 1.7, 2.8, 3], kind="put", average="geometric")
    levels = jq.price(model, asian, jq.Multilevel((256, 256), 4), key=KEY)
    assert_agrees(levels, jq.price(model, asian, POINTS, key=KEY).value, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "text"), [(1.3, "has the mean"), (np.nan, "is NaN")])
def test_a_smoothing_that_goes_wrong_gives_way_to_the_plain_payoff(factor, text, patch):
    value = Preintegration.value
    patch.setattr(Preintegration, "value", lambda *arguments: factor * value(*arguments))
    trade = on_the_last_price(lambda s: jnp.maximum(s - 100, 0))
    with pytest.warns(jq.ConvergenceWarning, match=f"A self-check.*{text}.*smooth=False"):
        found = jq.price(MODEL, trade, jq.SingleLevel(1024), key=KEY)
    assert_agrees(found, european(100, 100, 1, 0.03, 0.25), 0.01)


class Drifting(jq.Model):
    """It is right only if both shares are 1."""

    of_the_variance: float
    of_the_jumps: float

    def log_moves(self, noise):
        drift = self.of_the_variance * 0.02 + self.of_the_jumps * 0.5 * np.expm1(-0.1)
        return -0.1 * noise.jumps(0.5) - drift * noise.durations, 0.04 * noise.durations


@pytest.mark.slow
def test_a_model_that_misses_its_forward_is_warned_of(recwarn):
    jq.price(Drifting(100, 0.03, 1, 1), jq.European(100, 1), POINTS, key=KEY)
    assert not recwarn.list
    for shares, growth in [((0, 1), r"1\.0[12]"), ((1, 0), r"0\.95")]:
        with pytest.warns(jq.ConvergenceWarning, match=f"Drifting misses its forward.* {growth}"):
            jq.price(Drifting(100, 0.03, *shares), jq.European(100, 1), POINTS, key=KEY)


@pytest.mark.slow
def test_nothing_is_checked_under_jit(patch):
    patch.setattr("jaxqmc.pricing.self_checks.verdict.PlainPilot", None)
    trade = on_the_last_price(lambda s: jnp.maximum(s - 100, 0))
    found = jax.jit(lambda key: jq.price(MODEL, trade, POINTS, key=key))(KEY)
    assert_agrees(found, european(100, 100, 1, 0.03, 0.25), 1e-6)


# Each failure names one cause, and its remedy is tried.


def pair(correlation):
    return jq.BlackScholes([100, 90], 0.03, [0.2, 0.3], correlation=correlation)


def merton(vol=0.2, intensity=0.5):
    return jq.Merton(100, 0.03, vol, intensity, -0.1, 0.1)


def with_strike(function):
    return on_the_last_price(lambda s, terms: function(s, terms["k"]), terms={"k": 100})


def strike_of(greeks):
    return greeks.contract.terms["k"]


CALL, DIGITAL = jq.European(100, 1), jq.Digital(100, 1)
BASKET = jq.Digital(95, 1, underlying=jq.Basket([0.5, 0.5]))
COMPARED = with_strike(lambda s, k: 1.0 * (s > k))
PLAIN = jq.SingleLevel(64, smooth=False)
FEW = jq.SingleLevel(64, 4)
# The Greek, the words of its cause, the inputs that give it, and those with the remedy applied.
FAILURES = {
    "a singular correlation": (
        *("model", lambda g: g.model.correlation, "correlation matrix is singular"),
        *((pair(1.0), BASKET, FEW), (pair(0.999), BASKET, FEW)),
    ),
    "no noise of its own": (
        *("delta", lambda g: g.delta, "use 0.999 in place of 1"),
        *((pair(1.0), BASKET, PLAIN), (pair(0.999), BASKET, PLAIN)),
    ),
    "no jumps": (
        *("model", lambda g: g.model.intensity, "intensity is 0"),
        *((merton(intensity=0), CALL, FEW), (merton(intensity=1e-9), CALL, FEW)),
    ),
    "no vol": (
        *("delta", lambda g: g.delta, "a vol of 0"),
        *((merton(vol=0), DIGITAL, FEW), (merton(vol=0.001), DIGITAL, FEW)),
    ),
    "no smoothing": (
        *("contract", strike_of, "does not smooth it (smooth=True does)"),
        *((MODEL, COMPARED, PLAIN), (MODEL, COMPARED, jq.SingleLevel(64, smooth=True))),
    ),
    "a sign": (
        *("contract", strike_of, "something other than <"),
        *((MODEL, with_strike(lambda s, k: jnp.sign(s - k)), FEW), (MODEL, COMPARED, FEW)),
    ),
    "two roots": (
        *("contract", strike_of, "write abs(x) < c as"),
        (MODEL, with_strike(lambda s, k: 1.0 * (abs(s - k) < 10)), FEW),
        (MODEL, with_strike(lambda s, k: 1.0 * ((s - k > -10) & (s - k < 10))), FEW),
    ),
    "a discarded branch": (
        *("contract", strike_of, "guard the operand too"),
        (MODEL, with_strike(lambda s, k: jnp.where(s > k, s * jnp.sqrt(s - k), 0)), FEW),
        (MODEL, with_strike(lambda s, k: s * jnp.sqrt(jnp.maximum(s - k, 0))), FEW),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*list(FAILURES)[:1], *map(slow, list(FAILURES)[1:])])
def test_a_nan_greek_has_one_cause_and_a_remedy_that_works(name):
    field, pick, words, failing, mended = FAILURES[name]
    text = str(pick(jq.greeks(*failing, key=KEY, only=[field])))
    assert "nan" in text and words in text and "; or" not in text
    assert np.isfinite(pick(jq.greeks(*mended, key=KEY, only=[field])).value).all()


def sloped_vol(floor):
    return jq.LocalVol(100, 0.03, lambda t, s: jnp.maximum(0.2 - (s - 100) / 100, floor))


ONE_TOUCH = paying(lambda p, _: 1.0 * (p > 110), [0.5, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "failing", "mended"),
    [
        (
            "your payoff is NaN",
            (MODEL, on_the_last_price(lambda s: jnp.log(s - 100))),
            (MODEL, on_the_last_price(lambda s: jnp.log(jnp.where(s > 100, s - 100, 1)))),
        ),
        ("keep each vol at 0 or above", (sloped_vol(-1), CALL), (sloped_vol(0), CALL)),
        ("keep each vol at 0", (sloped_vol(-1), ONE_TOUCH), (sloped_vol(0), ONE_TOUCH)),
        ("expects over 4000", (merton(intensity=5000), CALL), (merton(intensity=5), CALL)),
    ],
)
def test_a_price_that_fails_has_one_cause_and_a_remedy_that_works(words, failing, mended):
    method = jq.SingleLevel(64, 4, tilt=False)
    found = jq.price(*failing, method, key=KEY)
    assert not found.converged and words in str(found)
    assert jq.price(*mended, method, key=KEY).converged

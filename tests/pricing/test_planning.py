"""What `plan` searches, when it stops, and tolerances on Greeks."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

import jaxqmc as jq
from jaxqmc._core import programs
from jaxqmc._core.work import work_of
from jaxqmc.closed_form import european, geometric_asian
from jaxqmc.estimators import bases
from jaxqmc.transforms.householder import LowRankUpdate
from tests.oracles import KEY, MARKET, assert_agrees

PLAIN = jq.SingleLevel(smooth=False)
DATES = np.arange(17) / 16


def straddles(prices):
    return abs(prices[1:] / prices[:-1] - 1).sum()


STRADDLES = jq.Payoff(straddles, 1, DATES)
ONE_STRADDLE = sum(european(1, 1, 1 / 16, 0.04, 0.3, kind=kind) for kind in ("call", "put"))
ALL_STRADDLES = 16 * np.exp(-0.04 * 15 / 16) * ONE_STRADDLE


def test_the_search_finds_the_steps_of_a_sum_and_compiles_nothing():
    jq.price(MARKET, STRADDLES, PLAIN, key=KEY, atol=1e-2)
    before = programs._program.cache_info().misses
    method = jq.plan(MARKET, STRADDLES, PLAIN, key=KEY, atol=1e-5)
    assert programs._program.cache_info().misses == before
    assert "transform: forward; the pilots'" in str(method)

    method = pickle.loads(pickle.dumps(method))
    again = jax.jit(lambda key: jq.price(MARKET, STRADDLES, method, key=key))(KEY)
    adapted = jq.price(MARKET, STRADDLES, PLAIN, key=KEY, atol=1e-5)
    np.testing.assert_allclose(again.value, adapted.value, rtol=1e-12)
    assert_agrees(adapted, ALL_STRADDLES, 1e-5)
    unsearched = method._with(transform=jq.Regression(components=24))
    assert jq.price(MARKET, STRADDLES, unsearched, key=KEY).stderr > 10 * adapted.stderr
    # A trade of another size takes the transform that the search began from.
    assert jq.price(MARKET, jq.Payoff(straddles, 1, DATES[::4]), method, key=KEY).converged


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_search_works_on_a_mesh_and_in_float32(x64):
    mesh = jax.make_mesh((2,), ("devices",)) if x64 else None
    with jax.enable_x64(x64):
        method = jq.plan(MARKET, STRADDLES, PLAIN, key=KEY, atol=1e-5, mesh=mesh)
        found = jq.price(MARKET, STRADDLES, method, key=KEY, mesh=mesh)
        assert "transform: forward" in str(method)
        assert_agrees(found, float(ALL_STRADDLES), 1e-5)


@pytest.mark.slow
def test_a_short_run_searches_nothing_and_stops_early():
    option = jq.Asian(100, 1, 64)
    method = jq.plan(MARKET, option, key=KEY, atol=1e-2)
    assert method.counts[0] <= 32 and method.transform == jq.Regression(components=24)
    assert "too short to try others" in str(method) and "lower-bound" in str(method)
    assert method == jq.plan(MARKET, option, key=KEY, atol=1e-2)


def test_reflections_by_numpy_are_orthogonal_and_start_as_asked():
    lengths = np.random.default_rng(0).uniform(0.1, 1, 7)
    bridge = bases.bridge_basis(lengths, 7)
    np.testing.assert_allclose(bridge @ bridge.T, np.eye(7), atol=1e-14)
    np.testing.assert_allclose(bridge[0], np.sqrt(lengths / lengths.sum()))
    like = LowRankUpdate(np.zeros((4, 9)), np.zeros((4, 9)), np.ones(9))
    for directions in (bridge, bridge[:2], np.eye(7)[::-1], np.eye(7)):
        matrix, count = bases.reflections_like(like, directions).matrix(9), min(len(directions), 4)
        np.testing.assert_allclose(matrix.T @ matrix, np.eye(9), atol=1e-14)
        np.testing.assert_allclose(
            abs(directions @ matrix[:7])[:count], np.eye(count, 9), atol=1e-14
        )


def test_work_counts_loops_and_skips_what_is_unused():
    def function(x):
        jnp.exp(x)
        return jax.lax.scan(lambda total, _: (total * total + x, None), x, length=5)[0]

    assert work_of(jax.make_jaxpr(function)(np.ones(3)).jaxpr) == 5 * 2 * 3


class Crash(jq.Model):
    vol: float

    def log_moves(self, noise):
        variance = self.vol**2 * noise.durations
        return jnp.log(0.5) * noise.jumps(0.1) + 0.05 * noise.durations - variance / 2, variance


@pytest.mark.slow
def test_replicates_that_count_the_same_jumps_do_not_end_a_run():
    counts = np.arange(9)
    truth = poisson.pmf(counts, 0.1) @ european(100 * np.exp(0.05) / 2**counts, 100, 1, 0, 0.2)
    for key in jax.random.split(KEY, 16):
        found = jq.price(Crash(100, 0.0, vol=0.2), jq.European(100, 1), key=key, atol=1e-3)
        assert_agrees(found, truth, 1e-3)


@pytest.mark.slow
def test_a_first_block_that_missed_a_rare_event_does_not_end_a_run():
    """On these keys, it sees no path of a double no-touch near its upper barrier."""
    model, cash = jq.BlackScholes(100, 0.02, 0.2), jq.Digital(0, 30 / 365)
    option = jq.Barrier(jq.Barrier(cash, 80), 125, "up-out")
    for seed in (24, 56):
        assert_agrees(jq.price(model, option, key=jax.random.key(seed)), 0.998159, 1e-4, 5e-7)


GEOMETRIC = jq.Asian(100, 1, 4, average="geometric")


def exact_greek(order, place=0, fixings=4):
    def function(*market):
        return geometric_asian(*market, fixings=fixings)

    for _ in range(order):
        function = jax.grad(function, place)
    return function(100.0, 100.0, 1.0, 0.04, 0.3)


@pytest.mark.slow
def test_a_tolerance_on_a_greek_decides_the_run():
    loose, tight = (
        jq.greeks(MARKET, GEOMETRIC, PLAIN, key=KEY, only=[], atol={"delta": atol})
        for atol in (1e-2, 1e-4)
    )
    assert_agrees(tight.delta, exact_greek(1), 1e-4)
    assert tight.delta.converged and tight.vega is None and loose.delta.stderr > 1e-4
    method = jq.plan(MARKET, GEOMETRIC, PLAIN, key=KEY, atol={"delta": 1e-4})
    assert method.counts == (tight.delta.levels[0].samples,)
    both = {"atol": {"delta": 1e-2}, "rtol": {"price": 1e-5}, "only": []}
    (risk,) = jq.greeks_book([(MARKET, GEOMETRIC)], PLAIN, key=KEY, **both)
    assert_agrees(risk.price, exact_greek(0), 1e-5 * risk.price.value)


@pytest.mark.slow
def test_a_tolerance_on_a_greek_counts_the_bias_of_its_steps_and_its_bump():
    option = jq.Asian(100, 1, "continuous", average="geometric")
    vega = jq.greeks(MARKET, option, key=KEY, only=[], atol={"vega": 2e-4}).vega
    assert vega.converged and vega.bias > 0 and np.hypot(vega.stderr, vega.bias) < 2e-4
    assert_agrees(vega, exact_greek(1, 4, "continuous"), 2e-4)
    gamma = jq.greeks(MARKET, GEOMETRIC, PLAIN, key=KEY, only=[], atol={"gamma": 1e-4}).gamma
    assert gamma.converged and gamma.bias > 0 and np.hypot(gamma.stderr, gamma.bias) < 1e-4
    assert_agrees(gamma, exact_greek(2), 1e-4)


@pytest.mark.slow
def test_a_greek_that_is_nan_does_not_meet_a_tolerance():
    option = jq.Payoff(lambda s, terms: s[-1] > terms["level"], 1, 2, terms={"level": 100})
    with pytest.warns(jq.ConvergenceWarning, match="has a tolerance is NaN"):
        jq.greeks(MARKET, option, PLAIN, key=KEY, only=[], atol={"contract": 1.0})


@pytest.mark.slow
def test_a_plain_price_wins_where_smoothing_does_not_pay_and_keeps_its_greeks():
    def step(total, price, terms):  # Gains in the inverse quote, so the target's root is a search.
        gain = 100 - 9500 / price
        total += jnp.maximum(gain, 0)
        return total, (total < 60) * (gain + jnp.minimum(gain, 0)), total >= 60

    tarf = jq.Script(step, np.arange(1, 13) / 12, state=0.0)
    method = jq.plan(MARKET, tarf, key=KEY, atol=5e-3)
    assert method.smooth == "greeks" and "a plain price" in str(method)
    plain, smoothed = (
        jq.greeks(MARKET, tarf, jq.SingleLevel(4096, smooth=each), key=KEY, only=["delta"])
        for each in ("greeks", None)
    )
    for name, most in [("price", 0.5), ("delta", 0.05)]:
        found, other = getattr(plain, name), getattr(smoothed, name)
        assert abs(found.value - other.value) < 4 * np.hypot(found.stderr, other.stderr) < 4 * most


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.price(MARKET, GEOMETRIC, key=KEY, atol={"delta": 1}), "`greeks` and `plan`"),
        (lambda: jq.greeks(MARKET, GEOMETRIC, key=KEY, rtol={"vanna": 1}), "rtol=.*'vega'"),
        (lambda: jq.greeks(MARKET, GEOMETRIC, key=KEY, atol={}), "one or more"),
        (lambda: jq.plan(MARKET, GEOMETRIC, key=KEY, atol={"delta": -1}), "atol=-1"),
        (
            lambda: jq.plan(
                MARKET, jq.Asian(100, 1, "continuous"), PLAIN, key=KEY, atol={"rho": 1}
            ),
            "use Multilevel",
        ),
    ],
)
def test_bad_tolerances_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

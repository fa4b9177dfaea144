"""The default smoothing of averages and baskets: Curran's bound, and the gap above it."""

import jax
import numpy as np
import pytest
from scipy.stats import skew

import jaxqmc as jq
from jaxqmc import Asian, Basket, BlackScholes, European
from tests.oracles import KEY, MARKET, assert_agrees, assert_same_mean, recursive_asian

PAIR = BlackScholes([100, 90], 0.04, [0.2, 0.4], correlation=[[1, 0.5], [0.5, 1]])
TWINS = BlackScholes([100, 100], 0.04, [0.3, 0.3], correlation=[[1, 0.3], [0.3, 1]])


@pytest.mark.parametrize(
    ("strike", "vol", "most_error"), [(100, 0.3, 5e-6), (200, 0.3, 1e-6), (250, 1, 3e-4)]
)
def test_asians_are_the_convolutions(strike, vol, most_error):
    model, method = BlackScholes(100, 0.04, vol), jq.SingleLevel(1024)
    estimate = jq.price(model, Asian(strike, 1, 12), method, key=KEY)
    assert_agrees(estimate, recursive_asian(strike, vol), most_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "option", "gain"),
    [
        (MARKET, Asian(100, 1, 256), 20),
        (MARKET, Asian(None, 1, 12, kind="put"), 10),
        (MARKET, Asian(95, 1, [0, 0.1, 0.7], past_fixings=[90, 99]), 20),
        (TWINS, European(100, 1, underlying=Basket([0.5, 0.5])), 20),
        (PAIR, Asian(95, 1, 12, underlying=Basket([0.5, 0.5])), 10),
        (PAIR, Asian(5, 1, 12, underlying=Basket([1, -1])), 0.4),
    ],
    ids=["daily", "floating", "seasoned", "symmetric", "basket", "spread"],
)
def test_it_has_the_mean_of_preintegration(model, option, gain):
    plain, bounded = (
        jq.price(model, option, jq.SingleLevel(1024, replicates=64, smooth=smooth), key=KEY)
        for smooth in ("preintegration", "lower-bound")
    )
    assert_same_mean(plain, bounded, 1e-3)
    assert bounded.stderr < plain.stderr / gain


@pytest.mark.slow
def test_the_replicates_of_few_points_are_not_skewed():
    def replicate(key):
        return jq.price(MARKET, Asian(100, 1, 64), jq.SingleLevel(32, replicates=1), key=key).value

    assert abs(skew(jax.lax.map(replicate, jax.random.split(KEY, 1000)))) < 0.5


@pytest.mark.optimised
@pytest.mark.slow
def test_intervals_cover_when_the_first_blocks_meet_the_tolerance():
    truth, option = recursive_asian(100, 0.3, fixings=256), Asian(100, 1, 256)
    runs = [jq.price(MARKET, option, key=key, atol=1e-3) for key in jax.random.split(KEY, 300)]
    low, high = np.transpose([run.interval() for run in runs])
    assert np.mean((low <= truth) & (truth <= high)) >= 0.92
    assert np.max(high - low) < 1e-3


@pytest.mark.optimised
@pytest.mark.slow
def test_a_long_average_takes_a_second_level_only_for_a_tight_tolerance():
    truth = recursive_asian(100, 0.3, fixings=1024)
    for atol, steps in [(1e-4, [1024]), (1e-6, [64, 1024])]:
        estimate = jq.price(MARKET, Asian(100, 1, 1024), key=KEY, atol=atol)
        assert [level.steps for level in estimate.levels] == steps
        assert_agrees(estimate, truth, atol)

"""Barriers around other contracts that also look between the nodes."""

import pytest

import jaxqmc as jq
from jaxqmc import Asian, Barrier, European, Lookback
from tests.oracles import KEY, MARKET, assert_agrees, assert_same_mean

CORRIDOR = Barrier(Barrier(European(100, 1), 80), 130, "up-out")


@pytest.mark.slow
def test_a_lookback_under_a_barrier():
    """The integral of (m - 100) against the law of the maximum, from 100 to 130."""
    estimate = jq.price(MARKET, Barrier(Lookback(100, 1), 130, "up-out"), key=KEY, atol=1e-2)
    assert_agrees(estimate, 8.001754, 1e-2)


@pytest.mark.slow
def test_two_continuous_barriers():
    """By the series of Kunitomo and Ikeda. One step is far too few, so the levels do the work."""
    method = jq.Multilevel((8192, 4096), 16, smooth=False, transform=jq.BrownianBridge())
    estimate = jq.price(MARKET, CORRIDOR, method, key=KEY)
    assert_agrees(estimate._with(bias=0.0), 1.069005, 3e-3)
    assert abs(estimate.levels[1].mean) > 20 * estimate.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        Barrier(Lookback(None, 1), 130, "up-in", rebate=1),
        Barrier(Asian(100, 1, "continuous"), 85),
        Barrier(Barrier(Lookback(100, 1), 75, rebate=2), 140, "up-out"),
    ],
)
def test_levels_add_up_when_several_parts_look_between_the_nodes(contract):
    options = {"scheme": "euler", "smooth": False, "transform": jq.BrownianBridge()}
    levels = jq.price(MARKET, contract, jq.Multilevel((2**14,) * 2, 4, **options), key=KEY)
    finest = jq.price(MARKET, contract, jq.SingleLevel(2**14, 4, **options), key=KEY)
    assert_same_mean(levels._with(bias=0.0), finest, 0.02)

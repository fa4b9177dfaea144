"""The bias of a stepped scheme is measured, and counts against a tolerance."""

import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import European, Lookback, closed_form
from jaxqmc.estimators.statistics import remaining_bias
from tests.oracles import KEY, MARKET, assert_agrees

VOLATILE_HESTON = jq.Heston(100, 0.04, 0.04, 1.5, 0.04, 0.8, -0.7)


@pytest.mark.optimised
@pytest.mark.slow
def test_steps_that_are_too_few_do_not_meet_a_tolerance():
    method = jq.SingleLevel(steps=4, scheme="euler", smooth=False)
    with pytest.warns(jq.ConvergenceWarning, match="steps=4 leaves a bias"):
        estimate = jq.price(VOLATILE_HESTON, Lookback(100, 1, 4), method, key=KEY, atol=1e-2)
    assert not estimate.converged and 0.7 < estimate.bias / (estimate.value - 10.32) < 1.5


@pytest.mark.slow
def test_steps_that_are_enough_meet_it_with_their_bias_measured():
    method = jq.SingleLevel(steps=16, scheme="milstein")
    estimate = jq.price(MARKET, European(100, 1), method, key=KEY, atol=0.1)
    assert estimate.converged and 0 < estimate.bias < 0.07
    assert_agrees(estimate, closed_form.european(100, 100, 1, 0.04, 0.3), 0.1)


@pytest.mark.parametrize(("levels", "order"), [(2, 0.5), (3, 0.5), (3, 0.25), (3, 1)])
def test_the_bias_of_a_scheme_that_converges_slowly(levels, order):
    errors = 8.0 ** -(order * np.arange(levels))
    found = remaining_bias(np.diff(errors, prepend=0), np.zeros(levels), 8.0, np)
    assert found == pytest.approx(errors[-1])

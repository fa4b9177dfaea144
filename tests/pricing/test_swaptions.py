"""The example's swaptions: a stochastic rate and early exercise, with the public classes alone."""

import pathlib
import runpy
import types

import numpy as np
import pytest

import jaxqmc as jq
from tests.oracles import KEY, assert_agrees

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def example():
    path = pathlib.Path(__file__).parents[2] / "examples/bermudan_swaption.py"
    return types.SimpleNamespace(**runpy.run_path(str(path)))


@pytest.mark.parametrize(
    ("moneyness", "truth"), [(0.8, 42.2100317), (1, 12.8867811), (1.2, 2.444376)]
)
def test_quantlibs_bermudans(example, moneyness, truth):
    """The trades of QuantLib's bermudanswaption.cpp. The figures are by backward quadrature.

    Two of the swaps start after a weekend, and so later than they are entered.
    """
    model = example.ShortRate(1.0, 0.04875825, 0.048696, np.array([0.0058904]), np.array([]))
    exercise = np.array([365, 730, 1096, 1461, 1826]) / 365
    times = np.array([365, 730, 1098, 1462, 1826, 2191]) / 365
    trade = example.swaption(model, exercise, times, moneyness * 0.0500000059, 1000)
    assert_agrees(jq.price(model, trade, key=KEY), truth, 1e-3)

"""Grids of moves in the spot and the vol, against formulas and against models built by hand."""

import pickle

import jax
import matplotlib
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import closed_form
from jaxqmc.models.surface import fit
from jaxqmc.pricing.scenarios import _markets
from tests.oracles import KEY, MARKET, assert_agrees

matplotlib.use("Agg")

SPOTS, SHIFTS = np.array([0.9, 1, 1.1]), np.array([-0.03, 0.05])
MOVES = {"spot": SPOTS, "vol": SHIFTS, "key": KEY}
CALL = jq.European(100, 1)
STRIKES = np.array([80, 100 / 1.1, 100, 100 / 0.9, 125])
SMILE = np.array([0.26, 0.235, 0.215, 0.2, 0.193])
SURFACE = jq.VolSurface([0.5, 1], STRIKES, [SMILE + 0.005, SMILE])


def black(vols, strike=100):
    return closed_form.european(100 * SPOTS[:, None], strike, 1, 0.04, vols)


def test_every_scenario_meets_the_tolerance_and_differences_are_quiet():
    method = jq.SingleLevel(smooth=False, points=jq.PseudoRandom())
    grid = jq.scenarios(MARKET, CALL, method, atol=0.05, **MOVES)
    assert grid.converged and grid.spot == (0.9, 1, 1.1) and isinstance(grid, jq.Estimate)
    assert_agrees(grid, exact := black(0.3 + SHIFTS), 0.05)
    change = pickle.loads(pickle.dumps(grid)).map(lambda value: value[2] - value[1])
    assert_agrees(change, exact[2] - exact[1], grid.stderr[2] / 2)
    assert len(grid.plot().containers) == 2


def test_many_outputs_come_first_and_a_curve_shifts_its_implied_vols():
    model = jq.BlackScholes(100, 0.04, jq.Curve([0.5, 1], [0.1, 0.7]))
    grid = jq.scenarios(model, jq.European([95, 105], 1), atol=[1e-3, 2e-3], **MOVES)
    assert_agrees(grid, [black(0.5 + SHIFTS, strike) for strike in (95, 105)], 2e-3)
    with pytest.raises(TypeError, match="select"):
        grid.plot()
    assert grid.select(lambda value: value[0]).plot()


@pytest.mark.slow
@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
def test_a_quoted_option_keeps_the_vol_of_its_strike_or_of_its_moneyness(sticky):
    model = jq.LocalVol(100, 0.04, SURFACE)
    grid = jq.scenarios(model, CALL, atol=5e-3, sticky=sticky, **MOVES)
    vols = SMILE[[2, 2, 2] if sticky == "strike" else [3, 2, 1], None] + SHIFTS
    assert_agrees(grid, black(vols), 5e-3, slack=3e-3)


def test_a_fit_that_starts_from_its_neighbour_is_the_fit_from_nothing():
    moves = [(1.0, 0.0), (0.8, -0.04), (0.9, 0.0), (0.95, 0.0), (1.0, 0.02), (1.2, 0.04)]
    for model, data in _markets(jq.LocalVol(100.0, 0.04, SURFACE), moves, False, 1.0):
        warm = fit.report_of(model._quotes(0), data.vol.parts.value[-1].splines)
        np.testing.assert_allclose(warm.vols, model.fit().vols, atol=2e-5)
        np.testing.assert_allclose(warm.local_vols, model.fit().local_vols, atol=3e-3)


@pytest.mark.slow
def test_a_script_under_a_vol_function_is_that_of_each_model_by_hand():
    def model(factor, shift):
        def vol(t, s):
            return 0.25 * (s / (100 * factor)) ** -0.5 + shift

        return jq.LocalVol(100 * factor, 0.03, vol)

    note = jq.trades.autocallable([0.5, 1], 100.0, coupon=3, knock_in=0.7)
    method = jq.SingleLevel(512, steps=2, transform=jq.PCA(), smooth=False)
    grid = jq.scenarios(model(1, 0), note, method, sticky="moneyness", **MOVES)
    for row, column in (0, 1), (2, 0):
        alone = jq.price(model(SPOTS[row], SHIFTS[column]), note, method, key=KEY)
        np.testing.assert_allclose(grid.value[row, column], alone.value, rtol=1e-9)


@pytest.mark.slow
def test_each_scenario_gets_an_exercise_policy_of_its_own():
    """The values are the 50-date Bermudan puts of Longstaff and Schwartz (2001), table 1."""
    model, put = jq.BlackScholes(40, 0.06, 0.2), jq.American(40, 1, kind="put", exercise=50)
    grid = jq.scenarios(model, put, jq.SingleLevel(32), key=KEY, spot=[0.9, 1.1], vol=[0, 0.2])
    assert_agrees(grid, [[4.478, 7.101], [1.110, 3.948]], 2e-3, slack=2e-3)
    assert grid.bias.max() < 0.01


def test_float32_and_a_users_model():
    class Own(jq.Model):
        vol: float

        def log_moves(self, noise):
            return -(self.vol**2) * noise.durations / 2, self.vol**2 * noise.durations

    exact = black(0.3 + SHIFTS)
    with jax.enable_x64(False):
        grid = jq.scenarios(Own(100, 0.04, 0.3), CALL, **MOVES)
    assert grid.value.dtype == np.float32
    np.testing.assert_allclose(grid.value, exact, rtol=1e-5)


def test_poor_fits_warn_once():
    model = jq.LocalVol(100.0, 0.0, jq.VolSurface([0.5, 1], [100], [[0.3], [0.22]]))
    with pytest.warns(UserWarning, match="2 warnings.*much arbitrage") as caught:
        _markets(model, [(1.0, 0.0), (1.0, -0.2), (1.0, -0.21)], False, 1.0)
    assert len(caught) == 1


HESTON = jq.Heston(100, 0.04, 0.04, 1, 0.04, 0.3, 0)
HIDDEN = jq.SDE([100, 0.2], 0, lambda t, x, _: 0 * x, lambda t, x, _: x, prices=lambda x: x[0])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MARKET, {"spot": [-0.1, 0, 0.1]}, "spot=.*0.9 for a fall"),
        (MARKET, {"spot": [90, 100]}, "spot=.*factors"),
        (MARKET, {"spot": []}, "spot=.*one or more"),
        (MARKET, {"vol": [-2, 2]}, "vol=.*0.01 for one point"),
        (MARKET, {"vol": [-0.4]}, r"At spot=1.0 and vol=-0.4, vol="),
        (MARKET, {"sticky": "delta"}, "sticky='delta'.*'moneyness'"),
        (HESTON, {"vol": [0.01]}, "Heston has no field named vol"),
        (HESTON, {"method": jq.SingleLevel()}, "(?s)method=.*Multilevel"),
        (HIDDEN, {"spot": [0.9]}, "SDE's spot is not its prices"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        jq.scenarios(model, CALL, key=KEY, **options)


def test_under_jit_it_says_what_to_use():
    with pytest.raises(TypeError, match="vmap of price"):
        jax.jit(lambda key: jq.scenarios(MARKET, CALL, key=key))(KEY)

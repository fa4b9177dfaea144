"""A surface's fit: its solver, and the calibrated model that holds it."""

import dataclasses
import gc
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import closed_form
from jaxqmc._core import keeping
from jaxqmc.models.surface import fit, solver
from jaxqmc.models.surface.loss import Loss

EXPIRIES, STRIKES = np.array([0.5, 1.0]), np.array([80, 90, 100, 110, 120.0])
VOLS = np.array([[0.27, 0.24, 0.215, 0.2, 0.195], [0.26, 0.237, 0.218, 0.205, 0.198]])


def market(vols=VOLS, dividend=0.01):
    return jq.LocalVol(100.0, 0.03, jq.VolSurface(EXPIRIES, STRIKES, vols), dividend)


@pytest.fixture
def solves(monkeypatch):
    """The quotes of each fit that is made from here on, with none kept from before."""
    seen = []
    monkeypatch.setattr(fit, "solve", lambda *given: seen.append(given) or solver.solve(*given))
    forget()
    return seen


def forget():
    keeping._used.cache_clear()
    gc.collect()


def test_the_written_derivatives_are_those_of_the_loss():
    loss, rng = Loss.of(market()._quotes(0)), np.random.default_rng(0)
    splines, way = np.log(0.22) + 0.3 * rng.normal(size=(2, 11)), rng.normal(size=(2, 11))

    def slope(function):
        return (function(splines + 1e-5 * way) - function(splines - 1e-5 * way)) / 2e-5

    gradient, _ = loss.derivatives(splines, loss.misses(splines), 0.0)
    np.testing.assert_allclose(gradient @ way.ravel(), slope(loss.value), rtol=1e-6)
    rough = loss.roughness
    np.testing.assert_allclose(rough.gradient(splines) @ way.ravel(), slope(rough.value), 1e-6)
    np.testing.assert_allclose(rough.hessian(splines) @ way.ravel(), slope(rough.gradient), 1e-5)


@pytest.mark.slow
def test_traced_quotes_get_the_fit_of_known_ones():
    traced = jax.jit(lambda model: model.calibrated().fit())(market())
    np.testing.assert_allclose(traced.local_vols, market().fit().local_vols, rtol=1e-5)
    assert traced.stopped_early is None


def test_a_calibrated_model_holds_its_fit_and_is_never_stale(solves):
    model = market().calibrated()
    stored, vols = pickle.dumps(model), model.fit().local_vols
    assert jax.tree.structure(model) == jax.tree.structure(market())
    forget()
    np.testing.assert_array_equal(jax.tree.map(np.asarray, model).fit().local_vols, vols)
    del model
    forget()
    model = pickle.loads(stored)
    np.testing.assert_array_equal(model.fit().local_vols, vols)
    assert len(solves) == 1

    model.vol.vols[0, 2] += 0.001
    changed = [model, dataclasses.replace(model, spot=101.0), model._with(rate=0.04)]
    for count, each in enumerate(changed, 2):
        assert abs(each.fit().moves).max() < 1e-4 and len(solves) == count


@pytest.mark.slow
def test_a_new_process_prices_it_with_no_fit():
    code = """
import pickle, sys, jax, jaxqmc as jq
jax.config.update("jax_enable_x64", True)
jq.models.surface.fit.solve = None
model, method = pickle.load(sys.stdin.buffer), jq.SingleLevel(1024, steps=8, transform=jq.PCA())
print(jq.price(model, jq.European(100, 1), method, key=jax.random.key(0)).value)
"""
    stored = pickle.dumps(market().calibrated())
    run = subprocess.run([sys.executable, "-c", code], input=stored, capture_output=True)
    assert not run.returncode, run.stderr.decode()
    assert abs(float(run.stdout) - closed_form.european(100, 100, 1, 0.03, 0.218, 0.01)) < 0.03


def test_a_model_with_nothing_to_fit_is_its_own_calibration():
    for model in jq.Heston(100, 0, 0.04, 1, 0.04, 0.3, 0), jq.LocalVol(100, 0, lambda t, s: 0.2):
        assert model.calibrated() is model


def test_a_fit_that_stops_early_says_so(monkeypatch):
    assert market().fit().stopped_early is False
    monkeypatch.setattr(solver, "MOST_ROUNDS", 3)
    with pytest.warns(jq.ConvergenceWarning, match="stopped early") as caught:
        assert market(VOLS + 0.0123).fit().stopped_early
    assert caught[0].filename == __file__


def test_the_local_vol_of_a_displaced_lognormal_comes_back():
    """If S + 100 is lognormal with the vol 0.1, then S has the local vol 0.1 (S + 100) / S."""
    calls = closed_form.european(200, STRIKES + 100, EXPIRIES[:, None], 0, 0.1)
    vols = closed_form.implied_vol(calls, 100, STRIKES, EXPIRIES[:, None], 0)
    surface, prices = jq.VolSurface(EXPIRIES, STRIKES, vols), np.array([92.0, 100, 107])
    model = jq.LocalVol([100, 50], 0.0, [surface, lambda t, s: t + 1 / s])
    found = model.local_vol([[0.2], [0.7]], prices)
    np.testing.assert_allclose(found[..., 0], [0.1 + 10 / prices] * 2, atol=1.5e-3)
    np.testing.assert_allclose(found[..., 1], np.array([[0.2], [0.7]]) + 1 / prices)
    assert np.isnan(jax.jit(model.local_vol)(0.5, -1.0)).all()
    with pytest.raises(ValueError, match=r"s=-1\.0"):
        model.local_vol(0.5, -1.0)


def test_the_local_vol_is_the_reports_under_cash_dividends():
    model = market(dividend=jq.Dividends([0.3], [3.0]))
    np.testing.assert_allclose(model.local_vol(EXPIRIES[:, None], STRIKES), model.fit().local_vols)

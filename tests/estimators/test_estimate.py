"""The parts around an estimator: its result, its progress bar, and coarsening."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxqmc as jq
from jaxqmc.estimators.coarsening import Coarsening
from jaxqmc.estimators.estimate import LevelEstimate


def estimate(value, stderr, bias=0.0, converged=True, replicates=16):
    return jq.Estimate(
        value, stderr, bias, converged, 64.0, (LevelEstimate(4, 1, value, stderr),), replicates
    )


@pytest.mark.parametrize(
    ("result", "text"),
    [
        (estimate(7.7364486, 0.0123), "7.736 ± 0.012"),
        (estimate(3.605e-7, 2e-9), "3.605e-07 ± 2e-09"),
        (estimate(0.0, 0.0), "0 ± 0"),
        (estimate(jnp.array(1.5), jnp.array(jnp.nan), replicates=1), "1.5 ± nan"),
        (
            estimate(np.nan, np.nan, converged=False),
            "nan ± nan (not converged: the integrand gave NaN or infinity)",
        ),
        (estimate(1.0, 0.1, 0.02), "1.00 ± 0.1, bias about 0.02"),
        (estimate(1.0, 0.1, np.nan), "1.00 ± 0.1, bias not estimated"),
        (
            estimate({"a": np.array([1.0, -2.0])}, {"a": np.array([0.1, 0.5])}, {"a": np.zeros(2)}),
            "{a: [1.00 ± 0.1 -2.00 ± 0.5]}",
        ),
    ],
)
def test_an_estimate_prints_readably_and_quietly(result, text):
    with warnings.catch_warnings(action="error"):
        assert str(result) == text
        assert result.table().splitlines()[1].split()[:3] == ["0", "4", "1"]


def test_the_interval_is_students_and_includes_a_known_bias():
    expected = np.array(stats.t.interval(0.9, 7, loc=2.0, scale=0.1))
    for bias, widening in [(0.0, 0.0), (np.nan, 0.0), (0.05, 0.05)]:
        found = jax.jit(lambda each: each.interval(0.9))(estimate(2.0, 0.1, bias, replicates=8))
        np.testing.assert_allclose(found, expected + np.array([-widening, widening]))
    assert np.isnan(estimate(2.0, np.nan, replicates=1).interval()).all()
    with pytest.raises(ValueError, match="confidence=95"):
        estimate(2.0, 0.1).interval(95)


@pytest.mark.parametrize("refinement", [1, 2, 3, 12])
def test_coarse_normals_drive_the_same_brownian_path(refinement):
    x = np.random.default_rng(0).normal(size=(12, 2))
    coarse = np.asarray(jq.coarsen(x, refinement))
    fine_path = np.cumsum(x, axis=0)[refinement - 1 :: refinement]
    np.testing.assert_allclose(np.cumsum(coarse, axis=0) * refinement**0.5, fine_path)


def test_coarsening_refuses_what_it_cannot_divide():
    with pytest.raises(ValueError, match=r"refinement=2 .* divisor of the length, 7"):
        jq.coarsen(np.ones(7))
    with pytest.raises(ValueError, match=r"x=.* leading axis"):
        jq.coarsen(1.0)


@pytest.mark.parametrize("kept", [[0, 3, 6], [0, 4, 6]])
def test_uneven_grids_share_a_path_and_leave_an_independent_bridge(kept):
    times = np.array([0.0, 0.1, 0.15, 0.4, 0.5, 0.9, 1.0])
    grids = Coarsening(np.diff(times), np.array(kept))
    coarse, bridge = map(
        np.asarray, jax.jit(lambda x: (grids.normals(x), grids.bridge(x)))(np.eye(6))
    )
    path = np.tri(7, 6, -1) * np.sqrt(np.diff(times))
    widths = np.sqrt(np.diff(times[kept]))[:, None]
    np.testing.assert_allclose(widths * coarse, np.diff(path[kept], axis=0), atol=1e-14)
    chords = np.stack([np.interp(times, times[kept], column[kept]) for column in path.T], axis=1)
    np.testing.assert_allclose(widths[grids.parent] * bridge, (path - chords)[1:], atol=1e-14)
    np.testing.assert_allclose(bridge @ coarse.T, 0, atol=1e-14)


def test_mirroring_reverses_each_coarse_step():
    grids = Coarsening(np.ones(6), np.array([0, 3, 6]))
    assert grids.mirrored(np.arange(6)).tolist() == [2, 1, 0, 5, 4, 3]

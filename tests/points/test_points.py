"""Point sets against SciPy and against their definitions, and the inputs that break others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

import jaxqmc as jq
from jaxqmc.points import Lattice, PseudoRandom, Sobol, accept_reject, sobol
from jaxqmc.points.normal import box_muller, inversion, to_uniform
from jaxqmc.points.sobol import TABLE_DIMENSION, direction_numbers

KEY = jax.random.key(0)
RANDOMISED = [Sobol(), Sobol("digital_shift"), Sobol("shift"), Lattice(), PseudoRandom()]


def uniform(points, count, dim, start=0, key=KEY):
    return np.asarray(points.uniform(key, count, dim, start))


def over_keys(draw, count):
    return np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(KEY, count)))


def scipy_direction_numbers(dim):
    """SciPy keeps them private, but walking its sequence to 2^31 would take too long."""
    return qmc.Sobol(dim, scramble=False, bits=32)._sv.T


@pytest.mark.parametrize(("dim", "count"), [(5, 4096), (TABLE_DIMENSION, 64)])
def test_plain_sobol_points_are_scipys(dim, count):
    theirs = qmc.Sobol(dim, scramble=False).random(count)
    gray = np.arange(count) ^ (np.arange(count) >> 1)  # SciPy's order.
    np.testing.assert_array_equal(uniform(Sobol("none"), count, dim)[gray] - 2.0**-33, theirs)


def test_every_direction_number_is_scipys():
    expected = scipy_direction_numbers(TABLE_DIMENSION)
    np.testing.assert_array_equal(direction_numbers(TABLE_DIMENSION), expected)


def test_indices_past_2_to_the_30_are_right_and_those_past_the_end_are_nan():
    columns, starts = scipy_direction_numbers(7), [2**30 + 3, 2**31 - 2, 2**32 - 5]
    draw = jax.jit(lambda start: Sobol("none").uniform(KEY, 5, 7, start))
    for start in starts:
        bits = (start + np.arange(5)[:, None] >> np.arange(32)) & 1
        expected = (np.bitwise_xor.reduce(bits[:, :, None] * columns, axis=1) + 0.5) / 2**32
        np.testing.assert_array_equal(draw(start), expected)
    np.testing.assert_array_equal(uniform(Sobol("none"), 5, 7, starts[-1]), expected)
    for start in (-1, 2**32 - 4, 2**32, 2**33 + 8):
        assert np.isnan(draw(start)).all()


@pytest.mark.parametrize("points", [Sobol(), Sobol("shift"), Lattice(), PseudoRandom()], ids=repr)
def test_a_point_depends_on_its_index_alone(points):
    np.testing.assert_array_equal(uniform(points, 11, 3, 37), uniform(points, 1000, 3)[37:48])


@pytest.mark.parametrize("randomize", ["scramble", "digital_shift"])
def test_randomising_keeps_the_net(randomize):
    u = uniform(Sobol(randomize), 256, 40)
    assert np.all(np.sort((u * 256).astype(int), axis=0) == np.arange(256)[:, None])
    for bits in range(9):  # The first two coordinates are a (0, 8, 2)-net.
        assert len(np.unique((u[:, :2] * [2**bits, 2 ** (8 - bits)]).astype(int), axis=0)) == 256


def test_the_papers_shift_adds_one_vector_mod_1():
    shifts = (uniform(Sobol("shift"), 64, 4) - uniform(Sobol("none"), 64, 4)) % 1
    assert np.all(shifts == shifts[0]) and len(set(shifts[0])) == 4


@pytest.mark.parametrize("points", RANDOMISED, ids=repr)
def test_each_point_is_uniform_on_the_cube(points):
    u = over_keys(lambda key: points.uniform(key, 4, 3)[3], 4096)
    assert stats.kstest(u, "uniform").pvalue.min() > 1e-3
    assert abs(np.corrcoef(u.T) - np.eye(3)).max() < 4 / 64


def test_scrambling_has_the_variance_of_owens():
    """For f(u) = u it is 1 / (12 N^3), where a digital shift alone leaves 1 / (12 N^2)."""
    means = over_keys(lambda key: Sobol().uniform(key, 16, 8).mean(axis=0), 8192)
    squares = (means - 0.5).ravel() ** 2 * 12 * 16**3
    stderr = squares.std() / np.sqrt(len(squares))
    assert abs(squares.mean() - 1) < 4 * stderr < 0.1


def test_dimensions_past_the_table_are_padded_with_independent_numbers():
    u = uniform(Sobol(), 32, 100 * 252)
    strata = np.sort((u * 32).astype(int), axis=0) == np.arange(32)[:, None]
    np.testing.assert_array_equal(strata.all(axis=0), np.arange(100 * 252) < TABLE_DIMENSION)
    tail = u[:, TABLE_DIMENSION:]
    assert stats.kstest(tail.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(tail) - np.eye(32)).max() < 4.5 / np.sqrt(tail.shape[1])


@pytest.mark.parametrize("points", [Sobol(), Lattice(), PseudoRandom()], ids=repr)
def test_every_kind_of_key_is_reproducible(points):
    first, second = jax.random.key(0), jax.random.key(1)
    batch = jax.jit(jax.vmap(lambda key: points.uniform(key, 8, 2)))(jnp.stack([first, second]))
    np.testing.assert_array_equal(batch[0], uniform(points, 8, 2, key=jax.random.PRNGKey(0)))
    assert not np.any(batch[0] == batch[1])


def extreme_and_spread_words():
    ends = np.unique(np.concatenate([np.arange(4096), np.geomspace(1, 2**31, 10**5)]).astype(int))
    half = np.concatenate([ends[:-1], np.arange(0, 2**31, 9973), 2**31 - 1 - np.arange(100)])
    return np.concatenate([half, 2**32 - 1 - half]).astype(np.uint32)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-11), (False, 4e-6)])
def test_inverse_normal_is_scipys(x64, tolerance):
    words = extreme_and_spread_words()
    with jax.enable_x64(x64):
        found = np.asarray(jax.jit(inversion)(words))
    assert found.dtype == (np.float64 if x64 else np.float32)
    assert abs(found - special.ndtri((words + 0.5) / 2**32)).max() < tolerance


def test_no_word_gives_0_1_or_infinity_in_float32():
    words = extreme_and_spread_words()
    with jax.enable_x64(False):
        u, normals = np.asarray(jax.jit(to_uniform)(words)), jax.jit(box_muller)(words)
    assert u.min() > 0 and u.max() < 1 and np.isfinite(normals).all()


@pytest.mark.slow
@pytest.mark.parametrize("points", [Sobol(), Sobol("shift"), Lattice()], ids=repr)
def test_long_float32_runs_stay_inside_the_cube(points):
    def is_inside(key):
        u, x = points.uniform(key, 2**16, 64), points.normal(key, 2**16, 64)
        return (u.min() > 0) & (u.max() < 1) & jnp.isfinite(x).all()

    with jax.enable_x64(False):
        assert jax.lax.map(is_inside, jax.random.split(KEY, 16)).all()


def test_the_first_point_of_the_plain_net_is_kept_and_finite():
    first = Sobol("none").normal(KEY, 2, 3)[0]
    np.testing.assert_allclose(first, special.ndtri(2.0**-33), rtol=1e-11)


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: Sobol(sampler="box-muller").normal(key, 4096, 3),
        lambda key: accept_reject(key, (4096, 3)),
    ],
    ids=["box-muller", "accept-reject"],
)
def test_other_samplers_give_independent_normals(draw):
    x = np.asarray(jax.jit(draw)(KEY))
    assert x.shape == (4096, 3) and stats.kstest(x, "norm").pvalue.min() > 1e-3
    assert abs(np.cov(x.T) - np.eye(3)).max() < 4 * np.sqrt(2 / 4096)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sobol("owen"), "randomize='owen'"),
        (lambda: Sobol(sampler="polar"), "sampler='polar'"),
        (lambda: Sobol().uniform(KEY, 8, 2, start=2**32 - 7), "ends after 4294967296 points"),
        (lambda: Sobol().uniform(KEY, 8, 2, start=-1), "start=-1"),
        (lambda: Sobol().uniform(KEY, 8, 2, start=1.5), "start=1.5"),
        (lambda: Sobol().uniform(KEY, 0, 2), "count=0"),
        (lambda: Sobol().normal(KEY, 8, 2**20 + 1), "dim=1048577"),
        (lambda: Sobol().normal(KEY, 2**30, 1024), "at most 2097152 points at once"),
    ],
)
def test_limits_are_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_points_from_rbg_keys_do_not_depend_on_the_block(impl):
    keys, points = jax.random.split(jax.random.key(0, impl=impl)), jq.PseudoRandom()
    whole = points.uniform(keys[1], 16, 3)
    np.testing.assert_array_equal(points.uniform(keys[1], 4, 3, start=6), whole[6:10])
    both = jax.vmap(lambda key: points.uniform(key, 16, 3))(keys)
    np.testing.assert_array_equal(both[1], whole)
    assert len(np.unique(both)) == both.size


@pytest.mark.parametrize(
    "dim", [1, 2, 3, 300, pytest.param(sobol.TABLE_DIMENSION, marks=pytest.mark.slow)]
)
def test_sobol_points_do_without_scipys_private_file(monkeypatch, dim):
    def missing():
        raise FileNotFoundError

    expected = sobol.direction_numbers(dim)
    monkeypatch.setattr(sobol, "_joe_kuo_table", missing)
    np.testing.assert_array_equal(sobol.direction_numbers.__wrapped__(dim), expected)

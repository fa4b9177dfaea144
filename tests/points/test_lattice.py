"""Lattice points against their definition, and the search against brute force."""

import subprocess
import sys
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqmc.points import search_lattice, worst_case_error
from jaxqmc.points.lattice import GeneratingVector, Lattice, default_generator

KEY = jax.random.key(7)
SHORT = GeneratingVector((1, 179), 10)


def words(points, dim, size, starts=(0,), key=KEY):
    """The blocks at `starts`, as integers of shape (points, dim)."""
    run = jax.jit(lambda key, starts: jax.vmap(points.blocks(key, dim, size, 32))(starts))
    blocks = run(key, np.array(starts, np.uint32))
    assert blocks.dtype == jnp.uint32
    return np.vstack(np.asarray(blocks)).astype(np.int64)


def shifts(dim):
    return jax.random.bits(KEY, (dim,), jnp.uint32).tolist()


def squared_error(z, m, weights):
    """The definition, in exact fractions."""
    n, total = 2**m, 0
    for k in range(n):
        product = 1
        for component, weight in zip(z, weights, strict=False):
            x = Fraction(k * component % n, n)
            product *= 1 + weight * (x * x - x + Fraction(1, 6))
        total += product
    return total / n - 1


@pytest.mark.parametrize("x64", [True, False])
def test_each_power_of_two_is_a_shifted_lattice(x64):
    z, shift = default_generator().components[:5], shifts(5)
    with jax.enable_x64(x64):
        found = words(Lattice(tent=False), 5, 64, range(0, 512, 64)).tolist()
    for m in range(10):
        expected = [
            [((k * c << 32 - m) + s) % 2**32 for c, s in zip(z, shift, strict=True)]
            for k in range(2**m)
        ]
        assert sorted(found[: 2**m]) == sorted(expected)


def test_order_and_tent_up_to_the_last_index():
    z, starts = (1, 2**32 - 5, 2**31 + 77), (0, 2**30 + 8, 2**32 - 8)
    generator = GeneratingVector(z, 32)
    inverses = [int(f"{start + i:032b}"[::-1], 2) for start in starts for i in range(8)]
    expected = np.array(
        [[(i * c + s) % 2**32 for c, s in zip(z, shifts(3), strict=True)] for i in inverses]
    )
    plain, folded = (words(Lattice(tent, generator), 3, 8, starts) for tent in (False, True))
    np.testing.assert_array_equal(plain, expected)
    tent = 1 - abs(2 * (expected + 0.5) / 2**32 - 1)
    np.testing.assert_array_equal(abs(folded + 0.5 - tent * 2**32), 0.5)


def test_padding_is_uniform_uncorrelated_and_independent_of_the_block_size():
    points = Lattice(generator=SHORT)
    whole = words(points, 40, 1024)
    np.testing.assert_array_equal(words(points, 40, 16, range(0, 1024, 16)), whole)
    other = words(points, 40, 1024, key=jax.random.key(8))
    assert not np.any(whole[:, 2:] == other[:, 2:])
    assert abs(whole.mean(axis=0) / 2**32 - 0.5).max() < 4.5 / np.sqrt(12 * 1024)
    assert abs(np.corrcoef(whole.T) - np.eye(40)).max() < 4.5 / np.sqrt(1024)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Lattice().uniform(KEY, 2**20 + 1, 1), "ends after 1048576 points"),
        (lambda: Lattice(generator=SHORT).normal(KEY, 8, 1, start=1020), "ends after 1024 points"),
        (lambda: Lattice(tent="yes"), "tent='yes'"),
        (lambda: Lattice(generator=[1, 3]), "search_lattice"),
        (lambda: GeneratingVector((1, 6), 4), "odd integers"),
        (lambda: GeneratingVector((1, 17), 4), "from 1 to 15"),
        (lambda: search_lattice(2, 25), "log2_points=25"),
        (lambda: search_lattice(5, 4), "4 distinct components"),
        (lambda: search_lattice(2, 4, [1.0]), "one for each dimension"),
        (lambda: search_lattice(2, 4, [1.0, -1.0]), "above 0"),
        (lambda: search_lattice(4, 4, 1e100), "overflows"),
        (lambda: worst_case_error(SHORT, 3, 10), "dim=3"),
        (lambda: worst_case_error(SHORT, 2, 11), "log2_points=11"),
    ],
)
def test_limits_are_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("smallest", [2, 4, 6])
def test_search_equals_brute_force(smallest):
    weights, z = [Fraction(1, j) for j in range(1, 7)], []
    for _ in weights:
        errors = {
            c: np.array([squared_error([*z, c], m, weights) for m in range(smallest, 7)])
            for c in range(1, 32, 2)
        }
        least = np.min(list(errors.values()), axis=0)
        z.append(min((sum(errors[c] / least), c) for c in errors if c not in z)[1])
    found = search_lattice(6, 6, np.array(weights, float), min_log2_points=smallest)
    assert found == GeneratingVector(tuple(z), 6)


@pytest.mark.parametrize("m", [0, 1, 7])
def test_worst_case_error_is_its_definition(m):
    expected = squared_error(SHORT.components, m, [1, Fraction(1, 4)])
    assert worst_case_error(SHORT, 2, m, [1, 0.25]) ** 2 == pytest.approx(float(expected), 1e-12)


@pytest.mark.slow
def test_the_command_gives_the_start_of_the_shipped_vector(tmp_path):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-m", "jaxqmc.points.lattice_search"]
    subprocess.run([*command, "--dim", "12", "--output", tmp_path / "z.txt"], check=True)
    assert tuple(np.loadtxt(tmp_path / "z.txt", int)) == default_generator().components[:12]


def test_shipped_vector_has_no_repeats_and_beats_random_points_at_every_size():
    z = default_generator().components
    assert len({min(c, 2**20 - c) for c in z}) == len(z) == 4096
    weights = np.arange(1.0, 17) ** -2
    one_random_point = np.sqrt(np.prod(1 + weights / 6) - 1)
    for m in range(4, 21):
        assert worst_case_error(None, 16, m, weights) < 1.2 * one_random_point * 2 ** (-0.8 * m)

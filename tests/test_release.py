"""What was stored or written against the release still works. See tests/release/make.py."""

import dataclasses
import inspect
import json
import lzma
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxqmc as jq
from tests.release import make

RECORD = pickle.loads(lzma.decompress((make.HERE / "objects.pickle.xz").read_bytes()))
SIGNATURES = json.loads((make.HERE / "signatures.json").read_text("utf-8"))
KEY = jax.random.key(1)  # Not the key of the stored prices: only their error bars are promised.
QUICK = {"nested barrier with rebate", "basket"}


def opened(name):
    return pickle.loads(RECORD["pickles"][name])


def assert_whole(value):
    """Every field that today's classes have is there, however deep."""
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            assert_whole(part)


def assert_released_leaves(tree, name):
    for found, stored in zip(make.leaves_of(tree), RECORD["leaves"][name], strict=True):
        np.testing.assert_array_equal(found, stored, strict=True, err_msg=name)


def restored(name, like):
    """The stored leaves, in the structure that `like` has today."""
    return jax.tree.unflatten(jax.tree.structure(like), RECORD["leaves"][name])


@pytest.mark.parametrize("name", RECORD["pickles"])
def test_a_pickle_opens_whole(name):
    value = opened(name)
    assert_whole(value)
    assert_released_leaves(value, name)
    assert_released_leaves(pickle.loads(pickle.dumps(jax.tree.map(lambda x: x, value))), name)


def test_the_released_calls_build_the_released_leaves():
    for name, value in make.inputs().items():
        assert_released_leaves(value, name)


def test_transforms_keep_their_matrices():
    built = make.inputs()
    for name, matrix in RECORD["matrices"].items():
        for transform in (opened(name), restored(name, built.get(name, opened(name)))):
            found = jax.jit(make.matrix_of)(transform)
            np.testing.assert_allclose(found, matrix, atol=1e-12, err_msg=name)


def assert_prints_with_its_interval(result, name):
    estimate = getattr(result, "delta", result)
    assert "±" in str(estimate) and str(estimate) in str(result)
    assert len(estimate.table().splitlines()) == 1 + len(estimate.levels)
    # An interval may widen as more is known of the error, but it still holds the old one.
    (low, high), (old_low, old_high) = estimate.interval(), RECORD["intervals"][name]
    assert low - 1e-12 <= old_low < old_high <= high + 1e-12
    assert high - low < 2 * (old_high - old_low)


@pytest.mark.parametrize("name", RECORD["intervals"])
def test_results_print_and_give_intervals(name):
    assert_prints_with_its_interval(opened(name), name)


def test_the_leaves_of_results_fit_those_of_today():
    for name, like in jax.eval_shape(lambda: make.estimates(make.inputs(), KEY)).items():
        if isinstance(like, jq.Greeks):  # The decay's leaves come after all the released ones.
            released = dataclasses.replace(like, decay=None)
            assert jax.tree.leaves(like) == jax.tree.leaves((released, like.decay))
            like = released
        shapes = [leaf.shape for leaf in RECORD["leaves"][name]]
        assert [leaf.shape for leaf in jax.tree.leaves(like)] == shapes
        assert_prints_with_its_interval(restored(name, like), name)


def test_reports_and_tunings_print():
    assert "alpha" in str(opened("report"))
    assert "variance gain" in str(opened("tuning"))
    assert "PCA" in str(opened("ranking"))


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(names, marks=() if names[1] in QUICK else pytest.mark.slow, id="/".join(names))
        for names in RECORD["prices"]
    ],
)
def test_a_stored_trade_keeps_its_price(names):
    value, stderr = RECORD["prices"][names]
    built, pickled = make.inputs(), [*map(opened, names)]
    from_leaves = [restored(name, built.get(name, opened(name))) for name in names]
    for trade in (pickled, from_leaves):
        found = jq.price(*trade, key=KEY)
        assert found.stderr < 5 * stderr + 1e-9
        assert abs(found.value - value) < 4 * np.hypot(found.stderr, stderr) + 1e-9


def assert_accepts(function, released):
    """The shortest and the longest released calls bind, each argument to its released name."""
    signature = inspect.signature(function)
    names = {name: name for name, _, _ in released}
    in_order = [name for name, kind, _ in released if kind != "KEYWORD_ONLY"]
    by_name = {name: name for name in names if name not in in_order}
    assert signature.bind(*in_order, **by_name).arguments == names
    signature.bind(**{name: name for name, _, default in released if default is None})
    signature.bind(**names)
    defaults = {name: default for name, _, default in make.parameters_of(function)}
    for name, _, default in released:
        assert default in (None, "...", defaults[name]), f"the default of {name} has changed"


@pytest.mark.parametrize("owner", sorted({name.split(".")[0] for name in SIGNATURES}))
def test_released_calls_are_accepted(owner):
    for name, released in SIGNATURES.items():
        if name.split(".")[0] == owner:
            found = make.find(name)
            if released is not None:
                assert_accepts(found, released)


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=1: None,
        lambda a, c=0, b=1: None,
        lambda a, b: None,
        lambda a, b=2: None,
        lambda a, *, b=1: None,
        lambda a, b=1, *, c: None,
    ],
)
def test_a_broken_signature_is_noticed(changed):
    released = make.parameters_of(lambda a, b=1: None)
    assert_accepts(lambda a, b=1, c=0: None, released)
    with pytest.raises((AssertionError, TypeError)):
        assert_accepts(changed, released)


@pytest.mark.parametrize("name", ["estimators.report.Report", "estimators.complexity.Complexity"])
def test_a_moved_class_is_found_by_a_new_process(name):
    module, _, member = name.rpartition(".")
    code = f"import pickle; print(pickle.loads(b'cjaxqmc.{module}\\n{member}\\n.').__name__)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout.strip() == member, run.stderr

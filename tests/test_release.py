"""What was stored or written against each release still works. See tests/release/record.py."""

import dataclasses
import inspect
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxqmc as jq
from tests.release import make, make_2, record

KEY = jax.random.key(1)  # Not the key of the stored prices: only their error bars are promised.
QUICK = {"nested barrier with rebate", "basket", "payoff with terms", "script"}


class Release:
    """One version of the stored format: its record, and the calls that made it."""

    def __init__(self, version, maker):
        self.version, self.maker, self.record = version, maker, record.read(maker.SUFFIX)

    def __str__(self):
        return f"version {self.version}"

    def opened(self, name):
        return pickle.loads(self.record["pickles"][name])

    def restored(self, name, like):
        """The stored leaves, in the structure that `like` has today."""
        return jax.tree.unflatten(jax.tree.structure(like), self.record["leaves"][name])

    def assert_leaves(self, tree, name):
        for found, stored in zip(record.leaves_of(tree), self.record["leaves"][name], strict=True):
            np.testing.assert_array_equal(found, stored, strict=True, err_msg=name)

    def assert_prints_with_its_interval(self, result, name):
        estimate = record.estimate_in(result)
        assert "±" in str(estimate) and str(estimate) in str(result)
        assert len(estimate.table().splitlines()) == 1 + len(estimate.levels)
        # An interval may widen as more is known of the error, but it still holds the old one.
        (low, high), (old_low, old_high) = estimate.interval(), self.record["intervals"][name]
        assert low - 1e-12 <= old_low < old_high <= high + 1e-12
        assert high - low < 2 * (old_high - old_low)


FIRST, SECOND = RELEASES = Release(1, make), Release(2, make_2)
each_release = pytest.mark.parametrize("release", RELEASES, ids=str)


def each_entry(part):
    entries = [(release, name) for release in RELEASES for name in release.record[part]]
    return pytest.mark.parametrize(("release", "name"), entries, ids=str)


def assert_whole(value):
    """Every field that today's classes have is there, however deep."""
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            assert_whole(part)


@each_entry("pickles")
def test_a_pickle_opens_whole(release, name):
    value = release.opened(name)
    assert_whole(value)
    release.assert_leaves(value, name)
    release.assert_leaves(pickle.loads(pickle.dumps(jax.tree.map(lambda x: x, value))), name)


@each_release
def test_the_released_calls_build_the_released_leaves(release):
    for name, value in release.maker.inputs().items():
        release.assert_leaves(value, name)


def test_transforms_keep_their_matrices():
    built = make.inputs()
    for name, matrix in FIRST.record["matrices"].items():
        pickled = FIRST.opened(name)
        for transform in (pickled, FIRST.restored(name, built.get(name, pickled))):
            found = jax.jit(record.matrix_of)(transform)
            np.testing.assert_allclose(found, matrix, atol=1e-12, err_msg=name)


@each_entry("intervals")
def test_results_print_and_give_intervals(release, name):
    release.assert_prints_with_its_interval(release.opened(name), name)


@each_release
def test_the_leaves_of_results_fit_those_of_today(release):
    maker = release.maker
    for name, like in jax.eval_shape(lambda: maker.estimates(maker.inputs(), KEY)).items():
        if release is FIRST and isinstance(like, jq.Greeks):  # The decay's leaves come last.
            released = dataclasses.replace(like, decay=None)
            assert jax.tree.leaves(like) == jax.tree.leaves((released, like.decay))
            like = released
        shapes = [leaf.shape for leaf in release.record["leaves"][name]]
        assert [leaf.shape for leaf in jax.tree.leaves(like)] == shapes, name
        release.assert_prints_with_its_interval(release.restored(name, like), name)


def test_reports_and_tunings_print():
    assert "alpha" in str(FIRST.opened("report"))
    assert "variance gain" in str(FIRST.opened("tuning"))
    assert "PCA" in str(FIRST.opened("ranking"))


def test_stored_results_keep_their_parts():
    opened = SECOND.opened
    lower, upper = opened("estimate with bounds").bounds
    assert jq.closed_form.european(36, 40, 1, 0.06, 0.2, kind="put") < lower.value < upper.value
    assert np.nanmax(opened("boundary").high) <= 40
    assert np.nanmax(np.abs(opened("surface fit").moves)) < 0.005
    assert opened("cash flows").cash.value.shape == (3,)
    assert opened("script greeks").contract.terms["coupon"].value > 0
    assert opened("script greeks").contract.per_date["call_level"].value.shape == (3,)
    assert opened("sde greeks").model.params["vol"].value > 0
    assert opened("own model greeks").model.vol.value == opened("own model greeks").vega.value
    assert "Searched" in repr(opened("searched plan").transform)
    for name in ("surface fit", "boundary", "searched plan", "planned policy"):
        assert str(opened(name))


def test_a_stored_target_can_be_fitted_to():
    model, contract = map(SECOND.maker.inputs().get, ("black-scholes", "asian"))
    targets = SECOND.opened("target"), jq.target_of(model, contract)
    stored, fresh = (jq.Regression().fit(target).matrix(4)[:, 0] for target in targets)
    np.testing.assert_allclose(stored, fresh, atol=0.02)


@pytest.mark.parametrize(
    ("release", "names"),
    [
        pytest.param(
            release,
            names,
            marks=() if names[1] in QUICK else pytest.mark.slow,
            id="/".join([str(release), *names]),
        )
        for release in RELEASES
        for names in release.record["prices"]
    ],
)
def test_a_stored_trade_keeps_its_price(release, names):
    value, stderr = release.record["prices"][names]
    built, pickled = release.maker.inputs(), [*map(release.opened, names)]
    from_leaves = [release.restored(name, built.get(name, release.opened(name))) for name in names]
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
    defaults = {name: default for name, _, default in record.parameters_of(function)}
    for name, _, default in released:
        assert default in (None, "...", defaults[name]), f"the default of {name} has changed"


@pytest.mark.parametrize(
    ("release", "owner"),
    [(each, name) for each in RELEASES for name in each.record["signatures"] if "." not in name],
    ids=str,
)
def test_released_calls_are_accepted(release, owner):
    for name, released in release.record["signatures"].items():
        if name.split(".")[0] == owner:
            found = record.find(name)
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
    released = record.parameters_of(lambda a, b=1: None)
    assert_accepts(lambda a, b=1, c=0: None, released)
    with pytest.raises((AssertionError, TypeError)):
        assert_accepts(changed, released)


@pytest.mark.parametrize("name", ["estimators.report.Report", "estimators.complexity.Complexity"])
def test_a_moved_class_is_found_by_a_new_process(name):
    module, _, member = name.rpartition(".")
    code = f"import pickle; print(pickle.loads(b'cjaxqmc.{module}\\n{member}\\n.').__name__)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout.strip() == member, run.stderr

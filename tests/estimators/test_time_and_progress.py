"""Budgets of seconds, on a clock that counts work and not real time; and the progress bar."""

import io
import threading
import time
import types

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc._core import progress
from jaxqmc._core.programs import run_compiled
from jaxqmc.estimators import level_run, tolerance
from tests.oracles import KEY, MARKET, assert_agrees

PLAIN = jq.SingleLevel(smooth=False, transform=jq.Forward())
CALL = jq.European(100, 1)
EXACT = jq.closed_form.european(100, 100, 1, 0.04, 0.3)


@pytest.fixture
def clock(monkeypatch):
    """A clock on which a million time steps take a second."""
    fake = types.SimpleNamespace(now=0.0)
    fake.monotonic = lambda: fake.now

    def advance(count, unit="steps"):
        fake.now += 1e-6 * count * (unit == "steps")

    for module in (tolerance, level_run):
        monkeypatch.setattr(module, "time", fake)
    monkeypatch.setattr(progress, "advance", advance)
    return fake


def test_a_run_ends_within_its_seconds_with_its_best_estimate(clock):
    with pytest.warns(jq.ConvergenceWarning, match="budget of 3 seconds ran out"):
        found = jq.price(MARKET, CALL, PLAIN, key=KEY, atol=1e-7, budget=jq.Budget(seconds=3))
    assert 1.5 < clock.now <= 3 and not found.converged
    assert_agrees(found, EXACT, 1e-3)


def test_a_limit_that_is_not_reached_changes_nothing(clock):
    budgets = None, jq.Budget(seconds=1e3)
    free, timed = (jq.price(MARKET, CALL, PLAIN, key=KEY, atol=2e-3, budget=x) for x in budgets)
    assert timed.converged and (free.value, free.cost) == (timed.value, timed.cost)


def test_levels_share_the_seconds_and_none_still_gives_an_estimate(clock):
    method = jq.Multilevel(points=jq.PseudoRandom(), transform=jq.Forward())

    def run(seconds):
        options = {"key": KEY, "atol": 1e-5, "budget": jq.Budget(seconds=seconds)}
        with pytest.warns(jq.ConvergenceWarning, match="seconds ran out"):
            return jq.integrate_levels(lambda n, x: (x[0] / 2**n, 0.0), 1, method, **options)

    assert_agrees(run(5), 0, 2e-3)
    assert 3.5 < clock.now <= 5
    assert_agrees(run(1e-9), 0, 2e-2)


def test_a_book_gives_the_time_that_easy_trades_leave_to_the_hard_ones(clock):
    trades = [(MARKET, CALL), *[(jq.BlackScholes(1, 0.04, 0.3), jq.European(1, 1))] * 7]
    free = jq.price_book(trades, PLAIN, key=KEY, atol=1e-3)
    needed, clock.now = clock.now, 0.0
    assert free[0].cost > 0.5e6 * needed
    timed = jq.price_book(trades, PLAIN, key=KEY, atol=1e-3, budget=jq.Budget(seconds=2 * needed))
    assert [each.value for each in timed] == [each.value for each in free]
    assert needed < clock.now <= 2 * needed

    clock.now = 0.0
    with pytest.warns(jq.ConvergenceWarning, match="3 trades.*seconds ran out"):
        book = jq.price_book(trades[:1] * 3, PLAIN, key=KEY, atol=1e-7, budget=jq.Budget(seconds=4))
    assert clock.now <= 4 and min(each.cost for each in book) > 0.6e6


@pytest.mark.parametrize("seconds", [0, -1, np.nan, "5", [5]])
def test_bad_seconds_are_named(seconds):
    with pytest.raises(ValueError, match="seconds="):
        jq.Budget(seconds=seconds)


def screen(monkeypatch, is_terminal=True, quiet=0.0):
    stderr = io.StringIO()
    stderr.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stderr)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet)
    monkeypatch.setattr(progress, "_SECONDS_A_FRAME", 0.002)
    return stderr


def test_the_bar_is_drawn_while_the_call_is_held_up(monkeypatch):
    stderr = screen(monkeypatch)

    def wait_for(*texts):
        for _ in range(30_000):
            if any(all(x in line for x in texts) for line in stderr.getvalue().split("\r")):
                return 0.0
            time.sleep(0.002)
        pytest.fail(f"{texts} never showed")

    with progress.shown(), progress.shown(unit="trades"):
        run_compiled(lambda x: x + wait_for("compiling"), jnp.zeros(()))
        with progress.doing("fitting"):
            run_compiled(lambda x: x + wait_for("fitting"), jnp.zeros(()))
        progress.advance(3000)
        progress.remark("error 1")
        wait_for("preparing", "3.00k steps", "error 1")
    assert "jaxqmc progress" not in [each.name for each in threading.enumerate()]


def test_a_price_names_what_it_does(monkeypatch):
    seen = []

    class Recorded(progress._Bar):
        def __setattr__(self, name, value):
            super().__setattr__(name, value)
            seen.extend([self._label()] if name == "activities" else [])

    monkeypatch.setattr(progress, "_Bar", Recorded)
    model = jq.LocalVol(100, 0.0, jq.VolSurface([1], [100], [[0.2345]]))
    jq.price(model, CALL, jq.SingleLevel(16, steps=1, replicates=3, transform=jq.PCA()), key=KEY)
    assert {"fitting", "compiling", "sampling"} <= set(seen)


@pytest.mark.parametrize(
    ("enabled", "is_terminal", "quiet"), [(False, True, 0), (True, False, 0), (True, True, 1e3)]
)
def test_no_bar_unless_it_is_wanted_watched_and_long(monkeypatch, enabled, is_terminal, quiet):
    stderr = screen(monkeypatch, is_terminal, quiet)
    with progress.shown(enabled), progress.shown():
        time.sleep(0.05)
    assert not stderr.getvalue()

"""Nothing that a trade is booked with recompiles, and padding changes no result."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import Asian, Barrier, BlackScholes, Curve, European, Lookback, closed_form
from jaxqmc._core.programs import MOST_PROGRAMS, _program, run_compiled
from jaxqmc._timeline.grid import rounded_up
from tests.helpers import CEV, HESTON, NIG, PAIR, compiling_nothing
from tests.oracles import KEY, MARKET, assert_agrees, assert_same_mean

METHOD = jq.SingleLevel(256)
VOLATILE_HESTON = jq.Heston(100, 0.04, 0.04, 1.5, 0.04, 0.8, -0.7)


def draw_dates(seed, count=None):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.uniform(0.02, 0.15, count or rng.integers(6, 15))) - 0.02 * (seed % 2)


def seasoned(seed, **terms):
    dates, past = draw_dates(seed), [98.0 + i for i in range(seed % 4)]
    dates[0] *= seed != 3
    kind = ("call", "put")[seed % 2]
    return Asian(100, dates[-1] + seed / 365, dates, past_fixings=past, kind=kind, **terms)


def curves(seed):
    pillars = draw_dates(seed, 2 + seed)
    return BlackScholes(100, Curve(pillars, 0.02 + pillars / 50), Curve(pillars, 0.3 - pillars / 9))


def weighted(seed):
    dates = draw_dates(seed)
    return Asian(90, 2, dates, weights=np.full(len(dates) + seed, 0.1), past_fixings=[99] * seed)


def barrier(seed):
    knock, level = [("down-out", 80), ("up-out", 130)][seed % 2]
    return Barrier(European(100, 2 + seed), level, knock, draw_dates(seed))


KINDS = {
    "asian": (lambda seed: (MARKET, seasoned(seed)), METHOD),
    "curves and weights": (lambda seed: (curves(seed), weighted(seed)), METHOD),
    "barrier": (lambda seed: (MARKET, barrier(seed)), METHOD),
    "lookback": (lambda seed: (MARKET, Lookback(100, 2, draw_dates(seed))), METHOD),
    "payoff": (lambda seed: (MARKET, jq.Payoff(jnp.max, 2, draw_dates(seed, 7))), METHOD),
    "basket": (lambda seed: (PAIR, seasoned(seed, underlying=jq.Basket([0.5, 0.5]))), METHOD),
    "nig": (lambda seed: (NIG, seasoned(seed)), METHOD),
    "heston": (lambda seed: (HESTON, seasoned(seed)), jq.SingleLevel(256, steps=33)),
    "stepped levels": (lambda seed: (CEV, seasoned(seed)), jq.Multilevel((256, 64), steps=16)),
    "pca": (lambda seed: (MARKET, seasoned(seed)), jq.SingleLevel(256, transform=jq.PCA())),
    "bridge": (
        lambda seed: (HESTON, barrier(seed)),
        jq.SingleLevel(256, steps=33, transform=jq.BrownianBridge()),
    ),
    "thinned levels": (lambda seed: (MARKET, seasoned(seed)), jq.Multilevel((256, 64), 3)),
}
QUICK = ("asian", "barrier")
EACH_KIND = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in KINDS]


@pytest.mark.parametrize("name", EACH_KIND)
def test_another_trade_of_a_kind_compiles_nothing(name, caplog):
    trade, method = KINDS[name]
    first = jq.price(*trade(0), method, key=KEY)
    with compiling_nothing(caplog):
        others = [jq.price(*trade(seed), method, key=KEY) for seed in range(1, 6)]
    assert len({float(each.value) for each in [first, *others] if each.converged}) == 6


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in EACH_KIND if name.values != ("payoff",)])
def test_padding_changes_no_price(name, monkeypatch):
    trade, method = KINDS[name]
    padded = jq.price(*trade(3), method, key=KEY)
    monkeypatch.setattr("jaxqmc._timeline.grid.rounded_up", lambda count, *_: count)
    bare = jq.price(*trade(3), method, key=KEY)
    if name in ("lookback", "nig", "stepped levels"):  # A pilot run fits these transforms.
        assert_agrees(padded._with(bias=0.0), bare.value, 2 * bare.stderr, slack=4 * bare.stderr)
    else:
        np.testing.assert_allclose(padded.value, bare.value, rtol=1e-9)
        np.testing.assert_allclose(padded.stderr, bare.stderr, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jq.PCA(), jq.BrownianBridge()])
@pytest.mark.parametrize("count", [1, 2, 11, 16])
def test_a_transform_of_lengths_that_are_data_is_that_of_their_dates(transform, count):
    dates = draw_dates(0, count)
    target = jq.transforms.Target(tuple(range(1, 17)))
    lengths = np.pad(np.diff(dates, prepend=0), (0, 16 - count))
    found = fitted_matrix(transform, target, lengths)
    np.testing.assert_allclose(
        found[:count, :count], type(transform)(dates).matrix(count), atol=1e-9
    )
    np.testing.assert_allclose(found.T @ found, np.eye(16), atol=1e-12)


@functools.partial(jax.jit, static_argnums=1)
def fitted_matrix(transform, target, lengths):
    return transform.fit(dataclasses.replace(target, lengths=lengths)).matrix(16)


def test_there_are_few_sizes_and_little_padding():
    sizes = np.array([rounded_up(count) for count in range(1, 4097)])
    waste = sizes / np.arange(1, 4097)
    assert len(set(sizes)) < 30 and waste.min() == 1 and waste[128:].max() < 1.25


def test_a_plan_serves_the_same_trade_tomorrow(caplog):
    dates = draw_dates(1, 12)
    method = jq.plan(MARKET, Asian(100, dates[-1], dates, "geometric"), key=KEY, atol=1e-4)
    later = dates - 1 / 365
    truth = closed_form.geometric_asian(100, 100, later[-1], 0.04, 0.3, fixings=later)
    with compiling_nothing(caplog):
        estimate = jq.price(MARKET, Asian(100, later[-1], later, "geometric"), method, key=KEY)
    assert_agrees(estimate, truth, 1e-4)
    assert estimate.levels[0].steps == 12 and estimate.cost == 16 * 12 * method.samples


@pytest.mark.slow
def test_traced_dates_are_mapped_and_checked():
    def price(dates, maturity):
        return jq.price(MARKET, Asian(100, maturity, dates), METHOD, key=KEY).value

    schedules = np.stack([draw_dates(seed, 9) for seed in range(5)])
    schedules[1, 0], schedules[2, 3] = 0, schedules[2, 4]
    maturities = schedules[:, -1] + [0, 0.1, 0, 0, -0.01]
    schedules[3, :2] = schedules[3, 1::-1]
    values = jax.jit(jax.vmap(price))(schedules, maturities)
    alone = [price(*each) for each in zip(schedules[:3], maturities, strict=False)]
    np.testing.assert_allclose(values[:3], alone, rtol=1e-9)
    assert np.isnan(values[3:]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jq.SingleLevel(1024, transform=jq.PCA()),
        jq.Multilevel((1024, 256), 2),
        jq.Multilevel((1024, 256), 4, steps=16, scheme="milstein"),
    ],
)
def test_traced_dates_and_pillars_under_other_methods(method):
    def price(dates):
        model = BlackScholes(100, 0.04, Curve(dates[:2], [0.3, 0.3]))
        return jq.price(model, Asian(100, 1, dates, "geometric"), method, key=KEY)

    dates = draw_dates(2, 6)
    truth = closed_form.geometric_asian(100, 100, 1, 0.04, 0.3, fixings=dates)
    assert_agrees(jax.jit(price)(dates), truth, 5e-3)


def test_a_transform_of_one_size_serves_a_contract_that_is_an_argument():
    method = jq.SingleLevel(1024, transform=jq.transforms.Dense(np.eye(4)), smooth=False)
    option = Asian(100, 1, [0.1, 0.5, 0.75, 1])
    price = jax.jit(lambda option: jq.price(MARKET, option, method, key=KEY).value)
    assert price(option) == pytest.approx(jq.price(MARKET, option, method, key=KEY).value)
    assert np.isnan(price(option._with(maturity=2.0)))  # That would take a fifth step.


def test_a_maturity_that_a_tree_operation_moved():
    dates = [0.3, 0.6, 0.7, 0.8, 1.0]
    booked, built = (Asian(100, maturity, dates, "geometric") for maturity in (1, 2))
    moved = jax.tree.structure(booked).unflatten(jax.tree.leaves(built))
    truth = closed_form.geometric_asian(100, 100, 2, 0.04, 0.3, fixings=dates)
    assert_agrees(jq.price(MARKET, moved, METHOD, key=KEY), truth, 1e-9)
    with pytest.raises(ValueError, match="after the maturity"):
        jq.price(MARKET, booked._with(maturity=0.9), METHOD, key=KEY)


@pytest.mark.slow
def test_a_book_gives_each_trade_its_tolerance_and_compiles_nothing_the_next_day(caplog):
    def book(days):
        schedules = [draw_dates(seed, 3 + 2 * seed) - days / 365 for seed in range(12)]
        options = [
            Asian(90 + 2 * i, dates[-1], dates[dates > 0], "geometric", kind=("call", "put")[i % 2])
            for i, dates in enumerate(schedules)
        ]
        return options, jq.price_book([(MARKET, o) for o in options], plain, key=KEY, atol=2e-3)

    plain = jq.SingleLevel(smooth=False)
    book(0)
    with compiling_nothing(caplog):
        options, estimates = book(20)
    for option, estimate in zip(options, estimates, strict=True):
        terms = {"fixings": option.fixings, "kind": option.kind}
        truth = closed_form.geometric_asian(100, option.strike, option.maturity, 0.04, 0.3, **terms)
        assert_agrees(estimate, truth, 2e-3)
    assert len({estimate.levels[0].samples for estimate in estimates}) > 1


@pytest.mark.parametrize("x64", [True, False])
def test_what_is_compiled_ahead_is_not_compiled_again(x64, caplog):
    _program.cache_clear()
    method = jq.Multilevel((64, 64), transform=jq.Forward())
    was = jax.config.jax_log_compiles
    jax.config.update("jax_log_compiles", True)  # A `with` block would not reach other threads.
    try:
        with jax.enable_x64(x64):
            jq.integrate_levels(lambda level, x: (x.sum(), x[0]), 1, method, key=KEY)
    finally:
        jax.config.update("jax_log_compiles", was)
    for name in ("prepare_level", "sum_span"):
        finished = [each for each in caplog.messages if f"compilation of jit({name})" in each]
        assert len(finished) == 2


def test_the_programs_that_are_kept_are_bounded():
    for size in range(MOST_PROGRAMS + 8):
        run_compiled(jnp.asarray, np.zeros(size))
    assert _program.cache_info().currsize == MOST_PROGRAMS


@pytest.mark.slow
def test_greeks_of_a_seasoned_trade_come_back_in_its_own_shapes(caplog):
    def option(
        days, strike=100.0, past=(97.0, 104.0), weights=(0.3, -0.1, 0.2, 0.2, 0.2, 0.1, 0.1)
    ):
        dates = np.array([0.1, 0.3, 0.4, 0.8, 1]) - days / 365
        return Asian(strike, dates[-1], dates, weights=weights, past_fixings=past)

    def price(**changes):
        return jq.price(model, option(0, **changes), METHOD, key=KEY).value

    model = curves(1)
    jq.greeks(curves(2), option(3), METHOD, key=KEY, only=["contract", "vega"])
    with compiling_nothing(caplog):
        found = jq.greeks(model, option(0), METHOD, key=KEY, only=["contract", "vega"])
    assert found.delta is None and found.vega.value.shape == (3,)
    for name, field in [("past", "past_fixings"), ("weights", "weights")]:
        numbers = getattr(option(0), field)
        bumps = 1e-5 * np.eye(len(numbers))
        slopes = [
            (price(**{name: numbers + b}) - price(**{name: numbers - b})) / 2e-5 for b in bumps
        ]
        assert_agrees(getattr(found.contract, field), slopes, 0.01, slack=1e-6)
        assert np.all(getattr(found.contract, field).stderr > 0)


@pytest.mark.slow
def test_decay_and_theta_of_listed_dates():
    dates = np.arange(1, 13) / 12

    def exact(passed):
        maturity = 1 + 2 / 365 - passed
        return closed_form.geometric_asian(100, 100, maturity, 0.03, 0.25, fixings=dates - passed)

    option = Asian(100, 1 + 2 / 365, dates, "geometric")
    found = jq.greeks(
        BlackScholes(100, 0.03, 0.25), option, METHOD, key=KEY, only=["theta", "decay"]
    )
    assert_agrees(found.decay, (exact(1e-5) - exact(-1e-5)) / 2e-5, 1e-9, slack=1e-6)
    assert_agrees(found.theta, 0.03 * exact(0), 1e-9)
    assert (
        "decay -9.339" in str(found) and "comes nearer" in str(found) and "vega" not in str(found)
    )


def sloping(t, x, passed):
    return (0.2 + 0.2 * (t + passed)) * x


PASSING = {
    "curves": lambda t: (
        BlackScholes(100, Curve([0.4 - t, 1 - t], [0.08, 0.01]), Curve([0.2 - t, 1], [0.4, 0.2])),
        Asian(100, 1 - t, np.arange(1, 5) / 4 - t if t else 4),
        jq.SingleLevel(1024),
    ),
    "heston barrier": lambda t: (
        HESTON,
        Barrier(European(100, 1 - t), 90, monitoring=np.array([0.3, 0.9]) - t),
        jq.SingleLevel(4096, steps=4),
    ),
    "a clock in the diffusion": lambda t: (
        jq.SDE(100.0, 0.0, CEV.drift, sloping, t),
        European(100, 1 - t),
        jq.SingleLevel(4096, steps=8),
    ),
    "nig": lambda t: (
        NIG,
        Asian(100, 1 - t, np.arange(1, 5) / 4 - t if t else 4),
        jq.SingleLevel(4096),
    ),
    "a continuous average": lambda t: (  # At the money, it is 1 - t of a fresh one.
        MARKET,
        Asian(100, 1 - t, "continuous"),
        jq.SingleLevel(1024, steps=16),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PASSING)
def test_decay_is_the_change_as_all_dates_draw_nearer(name):
    def price(passed):
        share = 1 - passed if name == "a continuous average" else 1
        return share * jq.price(*PASSING[name](passed), key=KEY).value

    decay = jq.greeks(*PASSING[name](0.0), key=KEY, only="decay").decay
    slope = (price(1e-3) - price(-1e-3)) / 2e-3
    assert_agrees(decay, slope, 0.01 * abs(slope), slack=2e-3 * abs(slope))


@pytest.mark.optimised
@pytest.mark.slow
def test_a_traced_maturity_long_after_the_last_date_keeps_its_steps():
    def price(maturity):
        option = Barrier(European(100, maturity), 70, monitoring=[0.25, 0.5])
        return jq.price(VOLATILE_HESTON, option, jq.SingleLevel(16384, steps=64), key=KEY)

    traced = jax.jit(price)(3.0)
    assert_agrees(traced, 18.19, 0.02, slack=0.005)
    assert_same_mean(traced, price(3.0), 0.03)

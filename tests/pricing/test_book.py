"""Books against closed forms, and against their trades priced one at a time."""

import functools
import math
import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxqmc as jq
from jaxqmc._core.work import work_of
from jaxqmc.pricing.book import greeks_book, price_book

KEY = jax.random.key(0)
MODEL = jq.BlackScholes(100, 0.04, 0.3)
PLAIN = jq.SingleLevel(transform=jq.Forward(), smooth=False)
FIXED = PLAIN.with_counts([1024])


def black_scholes(model, option):
    """A European's price and Greeks, from the textbook."""
    sign, root = (1 if option.kind == "call" else -1), option.maturity**0.5
    bond = option.strike * np.exp(-model.rate * option.maturity)
    d1 = np.log(model.spot / bond) / (model.vol * root) + model.vol * root / 2
    delta, bonds = sign * norm.cdf(sign * d1), sign * norm.cdf(sign * (d1 - model.vol * root))
    return {
        "price": model.spot * delta - bond * bonds,
        "delta": delta,
        "gamma": norm.pdf(d1) / (model.spot * model.vol * root),
        "vega": model.spot * root * norm.pdf(d1),
        "rho": option.maturity * bond * bonds,
    }


def europeans(count, seed, kind="call"):
    numbers = np.random.default_rng(seed).uniform(
        [80, 0.1, 90, 0.5], [120, 0.4, 110, 2], (count, 4)
    )
    return [(jq.BlackScholes(s, 0.04, v), jq.European(k, t, kind=kind)) for s, v, k, t in numbers]


def test_a_mixed_book_keeps_its_order_and_compiles_once_a_shape(caplog):
    ladder = [(MODEL, jq.European(strike, 1)) for strike in range(90, 110)]
    trades = europeans(35, 0) + europeans(3, 1, "put") + ladder
    trades = [trades[place] for place in np.random.default_rng(2).permutation(len(trades))]

    def compiles():
        return sum("Compiling jit(_run_batch)" in message for message in caplog.messages)

    with jax.log_compiles():
        book = price_book(iter(trades), FIXED, key=KEY)
        assert compiles() == 2  # Calls and puts, and the ladder.
        price_book(europeans(50, 3), FIXED, key=jax.random.key(1))
        assert compiles() == 2
    for estimate, trade in zip(book, trades, strict=True):
        assert abs(estimate.value - black_scholes(*trade)["price"]) < 5 * estimate.stderr < 0.2
        alone = jq.price(*trade, FIXED, key=KEY)
        np.testing.assert_allclose(estimate.value, alone.value, rtol=1e-12)
    assert price_book([], key=KEY) == []


def test_forward_greeks_are_the_textbooks():
    trades, only = europeans(6, 0), ("delta", "vega", "rho")
    for result, trade in zip(greeks_book(trades, FIXED, key=KEY, only=only), trades, strict=True):
        assert result.gamma is None and result.model is None
        for name in ("price", *only):
            estimate, expected = getattr(result, name), black_scholes(*trade)[name]
            assert abs(estimate.value - expected) < 5 * estimate.stderr < 0.03 * expected


@pytest.mark.slow
def test_adjoint_greeks_are_the_textbooks():
    trades = europeans(2, 0)
    for result, trade in zip(greeks_book(trades, jq.SingleLevel(16), key=KEY), trades, strict=True):
        for name, expected in black_scholes(*trade).items():
            np.testing.assert_allclose(getattr(result, name).value, expected, rtol=1e-7)


@pytest.mark.slow
def test_forward_and_adjoint_greeks_agree_under_heston():
    trade = jq.Heston(100, 0.04, 0.04, 1.5, 0.04, 0.3, -0.7), jq.Asian(100, 1, 4)
    method = jq.SingleLevel(64, steps=4, transform=jq.Forward(), smooth=False, scheme="euler")
    (forward,) = greeks_book([trade], method, key=KEY, only=["delta", "vega"])
    adjoint = jax.jit(lambda: jq.greeks(*trade, method, key=KEY).vega)()
    np.testing.assert_allclose(forward.vega.value, adjoint.value, rtol=1e-9)
    np.testing.assert_allclose(
        forward.vega.stderr, adjoint.stderr, rtol=0.1
    )  # Widened a little more.


@pytest.mark.slow
def test_strikes_share_their_paths(monkeypatch):
    def exponentials(spots):
        """The most numbers that one call of exp takes."""
        texts = []

        def lowering(function, *arguments, **static):
            program = jax.jit(functools.partial(function, **static))
            texts.append(program.lower(*arguments).as_text())
            return jax.tree.map(lambda x: np.ones(x.shape), program.eval_shape(*arguments))

        monkeypatch.setattr("jaxqmc.pricing.book.run_compiled", lowering)
        trades = [(MODEL._with(spot=s), jq.Asian(90 + i, 1, 64)) for i, s in enumerate(spots)]
        price_book(trades, jq.SingleLevel(128, replicates=2), key=KEY)
        shapes = re.findall(r"stablehlo.exponential .*tensor<([\dx]+)xf64>", *texts)
        return max(math.prod(map(int, shape.split("x"))) for shape in shapes)

    assert exponentials([100.0] * 16) < exponentials(np.linspace(90, 110, 16)) / 4


@pytest.mark.slow
def test_a_ladder_of_strikes_takes_fewer_operations_than_one_of_spots(monkeypatch):
    def operations(spots):
        found = []

        def counting(function, *arguments, **static):
            program = functools.partial(function, **static)
            traced, shapes = jax.make_jaxpr(program, return_shape=True)(*arguments)
            found.append(work_of(traced.jaxpr))
            return jax.tree.map(lambda x: np.ones(x.shape), shapes)

        monkeypatch.setattr("jaxqmc.pricing.book.run_compiled", counting)
        trades = [(MODEL._with(spot=s), jq.Asian(90 + i, 1, 64)) for i, s in enumerate(spots)]
        price_book(trades, jq.SingleLevel(1024, replicates=2), key=KEY)
        return sum(found)

    assert operations([100.0] * 16) < operations(np.linspace(90, 110, 16)) / 2.5


@pytest.mark.slow
def test_every_trade_meets_a_tolerance():
    easy = jq.BlackScholes(100, 0.04, 0.01), jq.European(100, 1)
    trades = [easy, *europeans(3, 0)]
    results = price_book(trades, PLAIN, key=KEY, atol=1e-3)
    for estimate, trade in zip(results, trades, strict=True):
        assert abs(estimate.value - black_scholes(*trade)["price"]) < 4 * estimate.stderr < 4e-3
        assert estimate.converged
    assert results[0].cost < max(estimate.cost for estimate in results)


@pytest.mark.slow
def test_a_trade_that_misses_its_tolerance_is_named_and_spoils_no_other():
    trades = [(MODEL, jq.European(1e6, 1)), (MODEL, jq.European(100, 1))]
    with pytest.warns(
        jq.ConvergenceWarning, match=r"1 trades have not converged, such as trades\[0\]"
    ) as caught:
        missed, met = price_book(trades, PLAIN, key=KEY, rtol=1e-2, budget=jq.Budget(cost=1e5))
    assert caught[0].filename == __file__
    assert not missed.converged and met.converged and abs(met.value - 13.7533) < 0.1


def test_bad_books_are_errors():
    trade = MODEL, jq.European(100, 1)
    with pytest.raises(ValueError, match=r"trades\[1\]=.* a pair"):
        price_book([trade, MODEL], key=KEY)
    with pytest.raises(ValueError, match=r"In trades\[1\], model="):
        price_book([trade, trade[::-1]], key=KEY)
    with pytest.raises(ValueError, match="only='vanna'"):
        greeks_book([trade], key=KEY, only="vanna")
    with pytest.raises(TypeError, match="vmap"):
        jax.jit(lambda key: price_book([trade], FIXED, key=key))(KEY)


@pytest.mark.slow
def test_europeans_under_a_step_share_their_paths():
    model = jq.LocalVol(100, 0.04, lambda t, s: 0.3)
    terms = [
        (80, 0.5, "put"),
        (120, 1, "call"),
        (100, 1, "put"),
        (100, 0.5, "call"),
        (90, 1, "put"),
    ]
    options = [jq.European(strike, maturity, kind=kind) for strike, maturity, kind in terms]
    book = price_book([(model, each) for each in options], key=KEY, atol=5e-3)
    assert len({float(each.cost) for each in book}) == 1
    for found, option in zip(book, options, strict=True):
        assert found.converged and found.stderr < 5e-3
        assert abs(found.value - black_scholes(MODEL, option)["price"]) < 4 * found.stderr


@pytest.mark.slow
def test_a_book_nets_by_name_and_goes_into_a_frame():
    spots, vols = pd.Series({"gold": 100.0, "oil": 80.0}), pd.Series({"oil": 0.3, "gold": 0.2})
    exchange = jq.European(
        0, 1, underlying=jq.Basket(pd.Series({"oil": -1, "gold": 1})[spots.index])
    )
    trades = [
        (jq.BlackScholes(spots, 0.0, vols), exchange),
        (jq.BlackScholes(spots[["oil"]], 0.0, 0.3), jq.European(80, 1)),
    ]
    book = jq.greeks_book(trades, jq.SingleLevel(256), key=KEY, only=["delta", "vega"])
    margrabe = jax.grad(jq.closed_form.european, (0, 1))(100.0, 80.0, 1, 0.0, np.hypot(0.2, 0.3))
    call = jax.grad(jq.closed_form.european)(80.0, 80, 1, 0.0, 0.3)
    total = jq.book_total(trades, book, "delta", quantities=[2, 3])
    for name, truth in {"gold": 2 * margrabe[0], "oil": 2 * margrabe[1] + 3 * call}.items():
        assert abs(total.value[name] - truth) < 4 * total.stderr[name] + 1e-12 < 2e-3
    frame = jq.book_frame(trades, book, index=["exchange", "call"])
    assert np.isnan(frame.at["call", "delta[gold]"]) and frame["converged"].all()
    np.testing.assert_allclose(frame["delta[oil]"] @ [2, 3], total.value["oil"])
    np.testing.assert_allclose(frame["price"].sum(), float(jq.book_total(trades, book)))
    np.testing.assert_allclose(frame["vega[oil]"], [book[0].vega.value[1], book[1].vega.value])
    with pytest.raises(ValueError, match=r"trades\[0\].*pandas series"):
        jq.book_total([(jq.BlackScholes(80, 0.0, 0.3), trades[1][1])], book[1:], "delta")

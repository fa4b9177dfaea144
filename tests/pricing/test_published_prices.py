"""Published prices, each met with nothing but a tolerance."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc import Asian, Barrier, BlackScholes, Digital, European, Heston, Lookback
from tests.oracles import KEY, MARKET

HAUG = BlackScholes(100, 0.08, 0.25, dividend=0.04)
SQUARE_ROOT = jq.SDE(
    1, 0.1, lambda t, x, _: 0.1 * x, lambda t, x, _: 0.3 * jnp.sqrt(jnp.maximum(x, 0))
)


def case(source, model, contract, figure, rounding, quick=False):
    marks = () if quick else pytest.mark.slow
    return pytest.param(model, contract, figure, rounding, id=source, marks=marks)


CASES = [
    case(
        "Cerny and Kyriakou 2011, Table 4",
        BlackScholes(100, 0.0367, 0.17801),
        Asian(100, 1, np.linspace(0, 1, 13)),
        4.8819616,
        1e-7,
        quick=True,
    ),
    case(
        "Haug 1998, p. 72, knock-out",
        HAUG,
        Barrier(European(90, 0.5, kind="put"), 95, "down-out", rebate=3),
        2.2798,
        1e-4,
        quick=True,
    ),
    case(
        "Broadie, Glasserman and Kou 1999, Table 1",
        BlackScholes(100, 0.1, 0.6),
        Barrier(European(100, 0.2), 95, monitoring=4),
        9.49052,
        2e-5,
    ),
    case(
        "Dempster and Hong 2002",
        BlackScholes([100, 96], 0.1, [0.2, 0.1], 0.05, correlation=0.5),
        European(4, 1, underlying=jq.Basket([1, -1])),
        6.653065,
        1e-6,
    ),
    case(
        "Linetsky 2004, Table 3",
        BlackScholes(2, 0.05, 0.5),
        Asian(2, 1, "continuous"),
        0.2464156905,
        1e-10,
    ),
    case(
        "Levy 1997, floating strike",
        BlackScholes(90, 0.025, 0.13, dividend=0.06),
        Asian(None, 1, 12),
        1.76667,
        0.02,
    ),
    case(
        "Clewlow and Strickland, pp. 118-123",
        BlackScholes(100, 0.06, 0.2, dividend=0.03),
        Asian(100, 1, 10, average="geometric"),
        5.3425606635,
        1e-10,
    ),
    case(
        "Haug 1998, p. 72, knock-in",
        HAUG,
        Barrier(European(90, 0.5, kind="put"), 105, "up-in", rebate=3),
        1.4653,
        1e-4,
    ),
    case(
        "Haug 2007, p. 180",
        BlackScholes(105, 0.1, 0.2),
        Barrier(Digital(98, 0.5, pays="asset"), 100, "down-in"),
        45.853,
        1e-4,
    ),
    case(
        "Haug 1998, pp. 63-64",
        BlackScholes(100, 0.1, 0.3),
        Lookback(105, 1, extremum=100, kind="put"),
        20.913,
        1e-4,
    ),
    case(
        "Broadie, Glasserman and Kou 1999, pp. 70-74",
        BlackScholes(110, 0.05, 0.3),
        Lookback(None, 0.2, extremum=100),
        14.4597,
        1e-4,
    ),
    case(
        "Haug 1998, p. 58",
        BlackScholes([100, 105], 0.05, [0.11, 0.16], [0.06, 0.09], correlation=0.63),
        European(98, 0.5, underlying=jq.BestOf()),
        8.0701,
        1e-4,
    ),
    case(
        "Krekel and others 2004",
        BlackScholes([100] * 4, 0, 0.4, correlation=0.5),
        European(150, 5, underlying=jq.Basket([0.25] * 4)),
        15.16401,
        1e-4,
    ),
    case("Fusai and Roncoroni", SQUARE_ROOT, Asian(1, 1, "continuous"), 0.09075, 1e-5),
    case(
        "Kim and Wee, Quantitative Finance 14, Table 4",
        Heston(100, 0.05, v0=0.09, kappa=2, theta=0.09, xi=1, rho=-0.3),
        Asian(100, 0.2, "continuous", average="geometric"),
        3.1578,
        0.01,
    ),
]


@pytest.mark.parametrize(("model", "contract", "figure", "rounding"), CASES)
def test_published_price(model, contract, figure, rounding):
    atol = np.min(model.spot) * (1e-5 if isinstance(model, BlackScholes) else 1e-4)
    estimate = jq.price(model, contract, key=KEY, atol=atol)
    assert estimate.converged
    assert np.hypot(estimate.stderr, estimate.bias) <= atol
    assert abs(estimate.value - figure) <= rounding + 3 * atol


@pytest.mark.optimised
@pytest.mark.slow
def test_the_core_asian_to_a_millionth():
    estimate = jq.price(MARKET, Asian(100, 1, 1024), key=KEY, atol=1e-6)
    assert estimate.converged and estimate.stderr <= 1e-6
    assert abs(estimate.value - 7.7364486) <= 3e-6  # By backward recursion.


@pytest.mark.optimised
@pytest.mark.slow
def test_the_default_has_5000_times_less_variance_than_the_papers_single_level():
    estimate = jq.price(MARKET, Asian(100, 1, 1024), jq.SingleLevel(4096, replicates=128), key=KEY)
    assert 128 * estimate.stderr**2 <= 1.01e-4 / 5000  # Irrgeher and Leobacher, Table 2.
    assert abs(estimate.value - 7.7364486) <= 4 * estimate.stderr

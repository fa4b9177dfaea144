"""Heston's Europeans against QuantLib, quadrature and their limits."""

import functools
import types

import jax
import numpy as np
import pytest

from jaxqmc.closed_form import european, heston
from tests.oracles import heston_call

# Strike, days, v0, kappa, theta, xi, rho, and the price out of the money, at a spot of 100 and no
# rates. From QuantLib 1.44's AnalyticHestonEngine, with AngledContour and expSinh(1e-13).
QUANTLIB = np.array(
    [
        [100, 1, 0.04, 1.5, 0.04, 0.5, -0.7, 0.417318967667],
        [95, 1, 0.04, 1.5, 0.04, 0.5, -0.7, 1.10997903313e-06],
        [103, 1, 0.04, 1.5, 0.04, 0.5, -0.7, 0.00034885924204],
        [80, 7, 0.04, 3, 0.09, 2, -0.9, 0.000122673832223],
        [100.5, 7, 0.0001, 0.5, 0.04, 1, 0, 0.00830806667957],
        [100, 365, 0.0001, 0.01, 0.04, 4, -0.99, 0.0144994763187],
        [60, 365, 0.04, 0.5, 0.04, 1, -0.9, 0.750138918557],
        [140, 365, 0.04, 0.5, 0.04, 1, -0.9, 0.00223883099292],
        [100, 3650, 0.04, 0.5, 0.04, 1, -0.9, 13.084670137],
        [140, 3650, 0.04, 0.5, 0.04, 1, -0.9, 0.295774435798],
        [70, 5475, 0.04, 0.3, 0.04, 0.9, -0.5, 7.16966471777],
        [5, 10950, 0.09, 0.1, 0.09, 2.5, -0.99, 0.179626160156],
        [500, 10950, 0.04, 0.1, 0.09, 1.5, 0.9, 27.6554136547],
        [120, 730, 0.3, 20, 0.04, 4, 0.5, 6.31585247256],
        [130, 365, 0.04, 2, 0.09, 0.001, -0.5, 2.45314825204],
        [70, 30, 0.09, 0.01, 0.01, 0.01, 0.3, 2.49251104414e-05],
    ]
)
# Spot, strike, maturity, rate, v0, kappa, theta, xi, rho, dividend.
PLAIN = np.array([100, 110, 2, 0.03, 0.05, 1.5, 0.08, 0.9, -0.6, 0.01])
NAMES = ["spot", "strike", "maturity", "rate", "v0", "kappa", "theta", "xi", "rho", "dividend"]


def changed(**numbers):
    return np.array([numbers.get(name, x) for name, x in zip(NAMES, PLAIN, strict=True)])


def by_quadrature(numbers):
    terms = types.SimpleNamespace(**dict(zip(NAMES, numbers, strict=True)))
    return heston_call(terms, terms.strike, terms.maturity)


def without_vol_of_vol(numbers):
    spot, strike, maturity, rate, v0, kappa, theta, _, _, dividend = numbers
    lasting = jax.numpy.where(kappa > 0, -jax.numpy.expm1(-kappa * maturity), 1)
    lasting /= jax.numpy.where(kappa > 0, kappa * maturity, 1)
    return european(spot, strike, maturity, rate, (theta + (v0 - theta) * lasting) ** 0.5, dividend)


@pytest.fixture(scope="module")
def priced():
    """The call and its gradient in the ten numbers, compiled once for each precision."""
    return jax.jit(jax.value_and_grad(lambda numbers: heston(*numbers)))


@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-8), (False, 2e-4)])
@pytest.mark.optimised  # In float32 the digits depend on fused multiply-adds, as users get them.
def test_quantlibs_prices_are_met_far_into_the_wings(x64, rtol):
    strike, days, *numbers, expected = QUANTLIB.T
    with jax.enable_x64(x64):
        price = functools.partial(heston, 100, strike, days / 365, 0, *numbers)
        found = np.where(strike > 100, price(), price(kind="put"))
        np.testing.assert_allclose(price() - price(kind="put"), 100 - strike, rtol, 100 * rtol)
    np.testing.assert_allclose(found, expected, rtol)


@pytest.mark.parametrize(
    "numbers", [PLAIN, changed(strike=70, maturity=15, rho=0.8), changed(strike=100, rate=0.01)]
)
def test_the_gradient_is_that_of_a_quadrature(priced, numbers):
    bumps = np.diag(1e-3 * numbers)
    expected = [by_quadrature(numbers + h) - by_quadrature(numbers - h) for h in bumps]
    price, gradient = priced(numbers)
    np.testing.assert_allclose(price, by_quadrature(numbers), 1e-9)
    np.testing.assert_allclose(2 * bumps @ gradient, expected, 1e-4)
    with jax.enable_x64(False):
        np.testing.assert_allclose(priced(numbers)[1], gradient, 1e-3)


@pytest.mark.parametrize("kappa", [0, 1e-7, 1.5])
@pytest.mark.parametrize("xi", [0, 1e-9])
def test_without_vol_of_vol_it_is_black_scholes(priced, kappa, xi):
    numbers = changed(kappa=kappa, xi=xi)
    expected, derivatives = jax.value_and_grad(without_vol_of_vol)(numbers)
    price, gradient = priced(numbers)
    np.testing.assert_allclose(price, expected, 1e-7)
    np.testing.assert_allclose(gradient[:5], derivatives[:5], 1e-6)
    # A calibration that starts here must know which way to go.
    for name in ("kappa", "xi"):
        index = NAMES.index(name)
        rise = priced(numbers + 1e-4 * np.eye(10)[index])[0] - price
        np.testing.assert_allclose(gradient[index], rise / 1e-4, 5e-3)
    with jax.enable_x64(False):
        np.testing.assert_allclose(priced(numbers)[0], expected, 3e-4)


@pytest.mark.parametrize("edge", [{"rho": 1}, {"rho": -1}, {"v0": 0}, {"theta": 0}, {"kappa": 0}])
def test_it_is_smooth_up_to_the_edges_of_its_range(priced, edge):
    at = changed(**edge)
    inside = at + 1e-5 * (PLAIN - at)
    price, gradient = priced(at)
    np.testing.assert_allclose(priced(inside)[0] - price, gradient @ (inside - at), 1e-2)


@pytest.mark.parametrize("certain", [{"maturity": 0}, {"v0": 0, "theta": 0}, {"strike": 0}])
def test_a_certain_payoff_is_worth_its_intrinsic_value(priced, certain):
    spot, strike, maturity, rate, *_, dividend = numbers = changed(**{"strike": 90} | certain)
    price, gradient = priced(numbers)
    held = np.exp(-dividend * maturity)
    np.testing.assert_allclose(price, spot * held - strike * np.exp(-rate * maturity))
    np.testing.assert_allclose(gradient[0], held)
    assert np.isfinite(gradient).all()


def test_gamma_is_the_change_in_delta(priced):
    gamma = jax.jit(jax.jacfwd(jax.jacfwd(heston)))(*PLAIN)
    deltas = [priced(changed(spot=spot))[1][0] for spot in (99.999, 100.001)]
    np.testing.assert_allclose(gamma, np.diff(deltas)[0] / 0.002, 1e-6)


@pytest.mark.parametrize("bad", [{"rho": 1.5}, {"v0": -0.1}, {"xi": -1}, {"kappa": np.nan}])
def test_a_bad_number_raises_or_gives_nan(priced, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        heston(*changed(**bad))
    price, gradient = priced(changed(**bad))
    assert np.isnan(price)
    assert np.isnan(gradient[0])

"""The peers' engines at their best quasi-Monte Carlo settings. None of this imports JAX.

QuantLib counts time in days, so a step is one day, with rates and variances scaled to match.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Trade(NamedTuple):
    """A call that matures in one year, on `dates` even dates."""

    option: str
    dates: int
    spot: float = 100.0
    strike: float = 100.0
    rate: float = 0.04
    vol: float = 0.3
    barrier: float = 90.0


def qmcpy_option(trade: Trade, sampler: Any, **options: Any) -> Any:
    import qmcpy

    return qmcpy.FinancialOption(
        sampler,
        option=trade.option,
        volatility=trade.vol,
        start_price=trade.spot,
        strike_price=trade.strike,
        interest_rate=trade.rate,
        barrier_in_out="OUT",
        barrier_price=trade.barrier,
        digital_payout=1,
        **options,
    )


def qmcpy_pricer(trade: Trade, seed: int, control: bool = True) -> Callable[[int], float]:
    """Scrambled Sobol' points and PCA; for an Asian, the geometric one as a control variate."""
    import qmcpy

    sampler = qmcpy.DigitalNetB2(trade.dates, seed=seed)
    option = qmcpy_option(trade, sampler, asian_mean_quadrature_rule="RIGHT")

    def price(count: int) -> float:
        paths = option.true_measure(count)
        values = option.g(paths)
        if trade.option != "asian" or not control:
            return values.mean()
        geometric = option.discount_factor * option.payoff_asian_geometric_right_call(paths)
        slope = np.cov(values, geometric)[0, 1] / geometric.var(ddof=1)
        return values.mean() - slope * (geometric.mean() - _geometric_call(trade))

    return price


def qmcpy_basket_pricer(
    vols: np.ndarray, correlation: float, dates: int, seed: int
) -> Callable[[int], float]:
    """QMCPy has no basket, so this is its PCA Gaussian under a payoff in NumPy."""
    import qmcpy

    times = np.arange(1, dates + 1) / dates
    across = (correlation + (1 - correlation) * np.eye(len(vols))) * np.outer(vols, vols)
    logs = qmcpy.Gaussian(
        qmcpy.DigitalNetB2(dates * len(vols), seed=seed),
        mean=np.outer(times, 0.04 - vols**2 / 2).ravel(),
        covariance=np.kron(np.minimum.outer(times, times), across),
    )
    return lambda n: np.exp(-0.04) * np.maximum(100 * np.exp(logs(n)).mean(axis=1) - 100, 0).mean()


def quantlib_pricer(trade: Trade, seed: int, control: bool = True) -> Callable[[int], float]:
    """Sobol' points and the bridge; for an Asian, the geometric control variate.

    The points are not randomised: the seed only picks the direction numbers past the table's.
    """
    import QuantLib as ql

    today, days, years = _calendar(trade.dates)
    vol = ql.BlackConstantVol(today, ql.NullCalendar(), trade.vol / years**0.5, days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(trade.spot)),
        _flat_curve(0.0, trade.dates),
        _flat_curve(trade.rate, trade.dates),
        ql.BlackVolTermStructureHandle(vol),
    )
    call = ql.PlainVanillaPayoff(ql.Option.Call, trade.strike)
    exercise = ql.EuropeanExercise(today + trade.dates)
    if trade.option == "asian":
        option = _asian(trade.strike, trade.dates)
        engine, options = ql.MCDiscreteArithmeticAPEngine, {"controlVariate": control}
    elif trade.option == "barrier":
        option = ql.BarrierOption(ql.Barrier.DownOut, trade.barrier, 0.0, call, exercise)
        engine, options = ql.MCBarrierEngine, {"timeSteps": trade.dates, "isBiased": True}
    else:
        raise ValueError(f"QuantLib has no Monte Carlo engine for a European {trade.option}.")

    def price(count: int) -> float:
        sampling = {"brownianBridge": True, "requiredSamples": count - 1, "seed": seed + 1}
        option.setPricingEngine(engine(process, "lowdiscrepancy", **sampling, **options))
        return option.NPV()

    return price


def quantlib_heston_asian(
    heston: dict[str, float], fixings: int, points: str, count: int, seed: int, **options: Any
) -> float:
    """An at-the-money call that matures in one year, under the QE-martingale scheme."""
    import QuantLib as ql

    _, _, years = _calendar(360)
    assert years == 1 and 360 % fixings == 0
    process = ql.HestonProcess(
        _flat_curve(heston["rate"], 360),
        _flat_curve(0.0, 360),
        ql.QuoteHandle(ql.SimpleQuote(heston["spot"])),
        *(heston[name] for name in ("v0", "kappa", "theta", "xi", "rho")),
    )
    option = _asian(heston["spot"], fixings, 360 // fixings)
    engine = ql.MCDiscreteArithmeticAPHestonEngine
    option.setPricingEngine(
        engine(process, points, requiredSamples=count, seed=seed + 1, **options)
    )
    return option.NPV()


def _calendar(days: int) -> tuple[Any, Any, float]:
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    return today, ql.Actual360(), days / 360


def _flat_curve(rate: float, days: int) -> Any:
    import QuantLib as ql

    today, counter, years = _calendar(days)
    return ql.YieldTermStructureHandle(ql.FlatForward(today, rate / years, counter))


def _asian(strike: float, fixings: int, spacing: int = 1) -> Any:
    import QuantLib as ql

    dates = [_calendar(1)[0] + spacing * (index + 1) for index in range(fixings)]
    call, exercise = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(dates[-1])
    return ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, call, exercise)


def _geometric_call(trade: Trade) -> float:
    from scipy.special import ndtr

    n = trade.dates
    mean = np.log(trade.spot) + (trade.rate - trade.vol**2 / 2) * (n + 1) / (2 * n)
    width = trade.vol * np.sqrt((n + 1) * (2 * n + 1) / 6) / n
    score = (mean - np.log(trade.strike)) / width
    gain = np.exp(mean + width**2 / 2) * ndtr(score + width) - trade.strike * ndtr(score)
    return np.exp(-trade.rate) * gain

"""Averages over replicates, with allowances for the time step and the bump."""

import itertools

import numpy as np

from ..reading import Reading
from ..trade import layers_of, rows_of, spots_of, with_bases
from .bumps import difference
from .noise import replicates
from .paths import ex_dates, is_proportional
from .payoffs import mean_payoff, underlying_of
from .wrappers import factors_of, is_exact, simulate

REPLICATES = 16
NORMALS = 2**17  # In one replicate, at the least effort.
STEPS = 32


def measure(trade, quantities=("price",), effort=0, seed=0, sharpness=0):
    """A `Reading` of each quantity. Each unit of effort buys four times the paths.

    From an effort of 2, the time steps and the bumps are halved too. Where one normal decides
    which asset is the best, the price itself has kinks, and those bumps are far smaller.

    Each unit of `sharpness` also buys four times the paths. With any, the bumps in money are twice
    as wide, which cuts their noise and adds to the bias that is allowed for.
    """
    rng = np.random.default_rng([seed, effort, sharpness])
    fineness = 2 if effort >= 2 else 1
    stepped = not is_exact(trade.model) or "continuous" in trade.schedules
    drops = ex_dates(trade.model)[ex_dates(trade.model) < trade.dates[-1]]
    if "continuous" in trade.schedules:  # It sees the price just before a drop too.
        drops = np.append(drops, drops - 1e-6)
    times = np.union1d(np.append(0.0, drops.round(12)), trade.dates)
    if stepped:
        times = divided(times, fineness * _steps(trade.model))
    factors = factors_of(trade.model)
    paths = 2 ** int(np.clip(np.log2(NORMALS / (len(times) - 1) / factors), 9, 13)) * 4 ** (
        effort + sharpness
    )
    noises = replicates(times, factors, paths, 1 + REPLICATES, rng)

    is_one_normal = any(np.all(each.get("correlation") == 1) for each in layers_of(trade.model))
    step = _bump(trade, next(noises)) / fineness * (2 if sharpness else 1)
    share = 1 / 64 if is_one_normal and effort >= 2 else 1
    differences = {quantity: difference(trade, quantity, step, share) for quantity in quantities}
    trades = {str(each): each for d in differences.values() for each in d.trades}
    fine, coarse = [], []
    for noise in noises:
        fine.append(_prices(trades, noise))
        coarse.append(_prices(trades, noise.halved()) if stepped else fine[-1])
    return {quantity: _reading(d, fine, coarse) for quantity, d in differences.items()}


def divided(times, steps):
    """An even number of steps from each time to the next, so that they can be halved."""
    pieces = [
        np.linspace(start, end, 2 * int(np.ceil((end - start) / times[-1] * steps / 2)) + 1)[1:]
        for start, end in itertools.pairwise(times)
    ]
    return np.concatenate([[0.0], *pieces])


def _steps(model):
    """Fewer where only the monitoring needs them, and more where a leverage is steep."""
    if any(each.name == "StochasticLocalVol" for each in layers_of(model)):
        return 2 * STEPS
    return STEPS // 2 if is_exact(model) else STEPS


def _bump(trade, noise):
    """A quarter of the deviation on the first date: the price is smooth over that distance."""
    first = rows_of(trade.dates[trade.dates > 0][0], noise.times)
    deviation = underlying_of(trade, simulate(trade.model, noise).prices)[first].std()
    return np.clip(deviation / 4, 1e-4 * trade.size, 0.06 * trade.size)


def _prices(trades, noise):
    """Each trade's price on the same noise. Trades share their paths where they can."""
    simulated, prices = {}, {}
    for label, trade in trades.items():
        model, spot = trade.model, 1.0
        if is_proportional(model):
            spot = spots_of(model)
            model = with_bases(model, lambda base: base.replace(spot=np.ones_like(base.spot)))
        moved, weights = _aimed(trade, noise.ending_at(trade.dates[-1]))
        run = repr(model), moved.times[-1], moved.brownian[-1, 0, 0]
        if run not in simulated:
            simulated[run] = simulate(model, moved)
        paths = simulated[run]
        scaled = paths.prices * np.reshape(spot, (-1, 1))
        paths = paths._replace(prices=scaled, weights=paths.weights * weights)
        prices[label] = mean_payoff(trade, paths, moved)
    return prices


def _aimed(trade, noise):
    """The noise and its weights. Where a huge sum hangs on a far strike, the paths head there."""
    model, option = trade.model, trade.option
    if model.name != "BlackScholes" or option.get("cash", 0) < 1000 * trade.size:
        return noise, 1.0
    return noise.drifted(np.log(option.strike / model.spot) / (model.vol * option.maturity))


def _reading(difference, fine, coarse):
    labels = [str(trade) for trade in difference.trades]
    fine, coarse = (np.array([[run[x] for x in labels] for run in runs]) for runs in (fine, coarse))
    values = fine @ difference.weights
    # At weak order 1, halving the steps adds as much bias as there was. Half as much again is room.
    step_bias = 1.5 * abs(np.mean((fine - coarse) @ difference.weights))
    bump_bias = abs(np.mean(fine @ difference.error))
    return Reading(values.mean(), values.std(ddof=1) / len(values) ** 0.5, step_bias + bump_bias)

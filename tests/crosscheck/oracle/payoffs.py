"""What each contract pays on each path, discounted."""

import numpy as np

from ..formulas import PAYOFFS, first_state, scripted_step
from ..trade import dates_of, payments_of, rate_of, rows_of
from .paths import WORTHLESS, ex_dates, running


@np.errstate(invalid="ignore")  # A formula may take a root or a log that it then discards.
def mean_payoff(trade, paths, noise):
    return np.mean(paths.weights * _value(trade.contract, History(trade, paths, noise)))


def underlying_of(trade, prices):
    """From the shape (times, assets, paths) to (times, paths)."""
    underlying = trade.option.get("underlying")
    if underlying is None:
        return prices[:, 0]
    if underlying.name == "Basket":
        return underlying.weights @ prices
    return {"BestOf": np.max, "WorstOf": np.min}[underlying.name](prices, axis=1)


class History:
    """The underlying's prices. A `side` is 1 for highs and -1 for lows."""

    def __init__(self, trade, paths, noise):
        self.paths, self.noise, self.times = paths, noise, noise.times
        self.prices = underlying_of(trade, paths.prices)
        self.rate = rate_of(trade.model)
        self.can_fail = len(ex_dates(trade.model)) > 0
        self.discounts = paths.discounts(self.rate, noise.times)
        self.watchers = sum(each.get("monitoring") == "continuous" for each in trade.layers)

    def rows(self, schedule):
        return rows_of(dates_of(schedule, self.times[-1]), self.times)

    def on(self, schedule):
        prices = self.prices[self.rows(schedule)]
        return np.where(abs(prices) < 1e10 * WORTHLESS, 0.0, prices) if self.can_fail else prices

    def extremes(self, side):
        """A draw of each step's high or low, from the law of its bridge."""
        levels = self.paths.warp(self.prices)
        spread = 2 * self.paths.variances * self.noise.exponentials[int(side > 0)]
        reach = np.sqrt(np.diff(levels, axis=0) ** 2 + spread)
        return self.paths.unwarp((levels[:-1] + levels[1:] + side * reach) / 2)

    def extremes_by_date(self, dates, monitoring):
        """The low and the high of what is watched after each of the dates, up to the next."""
        if monitoring == "continuous":
            rows, lows, highs = np.arange(1, len(self.times)), self.extremes(-1), self.extremes(1)
        else:
            rows, lows, highs = self.rows(monitoring), *[self.on(monitoring)] * 2
        periods = np.searchsorted(self.rows(dates), rows)
        return [
            {"low": lows[periods == k].min(axis=0), "high": highs[periods == k].max(axis=0)}
            for k in np.unique(periods)
        ]

    def misses(self, level, side, monitoring):
        """For each look at a barrier, the chance of no hit, and the discount factor of a hit."""
        clear = side * (level - self.prices) > 0
        if monitoring != "continuous":
            return clear[self.rows(monitoring)], self.discounts[self.rows(monitoring)]
        if self.watchers > 1:  # They must all see the same extremes.
            between = side * (level - self.extremes(side)) > 0
        else:
            room = (side * (self.paths.warp(level) - self.paths.warp(self.prices))).clip(0)
            between = -np.expm1(-2 * room[:-1] * room[1:] / (self.paths.variances + 1e-100))
        midway = np.sqrt(self.discounts[:-1] * self.discounts[1:])
        return np.concatenate([clear[:1], between]), np.concatenate([self.discounts[:1], midway])


def european(option, history):
    return _exercised(option, history.prices[-1] - option.strike)


def digital(option, history):
    final = history.prices[-1]
    amount = final if option.get("pays") == "asset" else option.cash
    return amount * (_sign(option) * (final - option.strike) > 0)


def asian(option, history):
    geometric = option.get("average") == "geometric"
    warp = (lambda s: np.log(np.maximum(s, 1e-300))) if geometric else np.asarray
    if option.fixings == "continuous":
        mean = np.trapezoid(warp(history.prices), history.times, axis=0) / history.times[-1]
    else:
        past, future = warp(option.get("past_fixings", [])), warp(history.on(option.fixings))
        count = len(past) + len(future)
        weights = option.get("weights", np.full(count, 1 / count))
        mean = weights[: len(past)] @ past + weights[len(past) :] @ future
    average = np.exp(mean) if geometric else mean
    if option.strike is None:
        return _exercised(option, history.prices[-1] - average)
    return _exercised(option, average - option.strike)


def double_average(option, history):
    late, early = (history.on(s).mean(axis=0) for s in (option.fixings, option.strike_fixings))
    return _exercised(option, late - early - option.strike)


def lookback(option, history):
    side = -_sign(option) if option.strike is None else _sign(option)
    continuous = option.monitoring == "continuous"
    seen = history.extremes(side) if continuous else history.on(option.monitoring)
    record = side * option.get("extremum", -side * np.inf)
    extreme = side * np.max(side * seen, axis=0, initial=record)
    if option.strike is None:
        return _exercised(option, history.prices[-1] - extreme)
    return _exercised(option, extreme - option.strike)


def payoff(option, history):
    return PAYOFFS[option.formula](np, history.on(option.fixings), option.strike, option.cash)


def scripted(script, history):
    payments = payments_of(script)
    payments = dates_of(script.fixings, script.maturity) if payments is None else payments
    discounts = history.paths.discounts(history.rate, payments) * (np.c_[list(payments)] >= 0)
    prices = [*script.get("past_fixings", ()), *history.on(script.fixings)]
    watch, extremes = script.get("monitoring"), [{}] * len(prices)
    if watch:
        extremes = history.extremes_by_date(script.fixings, watch)
    state, is_alive, value = first_state(script.formula, script.strike), True, 0.0
    for s, seen, discount in zip(prices, extremes, discounts, strict=True):
        terms = {"k": script.strike, "cash": script.cash} | seen
        state, cash, ends = scripted_step(np, script.formula, state, s, **terms)
        value, is_alive = value + is_alive * discount * cash, is_alive & np.logical_not(ends)
    return value


OPTIONS = {
    "European": european,
    "Digital": digital,
    "Asian": asian,
    "DoubleAverage": double_average,
    "Lookback": lookback,
    "Payoff": payoff,
}


def _value(contract, history):
    if contract.name == "Script":
        return scripted(contract, history)
    if contract.name != "Barrier":
        return history.discounts[-1] * OPTIONS[contract.name](contract, history)
    side = 1 if contract.knock.startswith("up") else -1
    misses, discounts = history.misses(contract.level, side, contract.monitoring)
    alive = running(np.multiply, misses)
    inner, rebate = _value(contract.option, history), contract.get("rebate", 0.0)
    if contract.knock.endswith("out"):
        hits = -np.diff(alive, axis=0, prepend=1.0)
        return alive[-1] * inner + rebate * np.sum(discounts * hits, axis=0)
    return (1 - alive[-1]) * inner + alive[-1] * rebate * history.discounts[-1]


def _sign(option):
    return -1 if option.get("kind") == "put" else 1


def _exercised(option, gain):
    return np.maximum(_sign(option) * gain, 0)

"""Each Greek as a weighted sum of the prices of bumped trades. Of several assets, the first."""

from typing import NamedTuple

import numpy as np

from ..trade import Spec, spots_of
from .payoffs import underlying_of

VARIANCES = {"Heston": "v0", "Bates": "v0", "RoughBergomi": "variance", "NIG": "delta"}


class Difference(NamedTuple):
    """`weights @ prices` is the estimate, and `error @ prices` bounds the bump's bias."""

    trades: list
    weights: np.ndarray
    error: np.ndarray


def difference(trade, quantity, step, share=1.0):
    """`step` is the size of a bump in money. Only this `share` of any bump is taken."""
    if quantity == "price":
        return Difference([trade], np.ones(1), np.zeros(1))
    move, order = MOVES[quantity]
    if quantity == "vega":
        step = 0.08 * vol_of(trade.base)
    if quantity == "decay":
        step = 0.1 * trade.dates[trade.dates > 0][0]
    # The price has a kink or a jump where today's spot meets a level, so no bump may cross one.
    for size in share * step * 0.5 ** np.arange(20):
        for offsets in size * np.array(
            [[-2, -1, 0, 1, 2], [0, 0.5, 1, 2, 2], [0, -0.5, -1, -2, -2]]
        ):
            offsets = np.unique(offsets)
            trades = [move(trade, by) if by else trade for by in offsets]
            if all(_today(each) == _today(trade) for each in trades):
                return Difference(trades, *_weights(offsets, order))
    raise ValueError(f"{trade} has no {quantity}: the spot is on a level")


def vol_of(model):
    """What vega is the derivative in; for a curve, the lowest of the values that move together."""
    if model.name in ("Heston", "Bates", "RoughBergomi"):
        return model.get(VARIANCES[model.name]) ** 0.5
    if model.name == "NIG":
        return (model.delta * model.alpha**2 / (model.alpha**2 - model.beta**2) ** 1.5) ** 0.5
    return model.vol.values.min() if isinstance(model.vol, Spec) else np.ravel(model.vol)[0]


def _weights(offsets, order):
    """Of the three points nearest 0, and of twice their disagreement with all the points."""

    def through(count):
        nearest = np.argsort(np.abs(offsets))[:count]
        weights = np.zeros(len(offsets))
        weights[nearest] = (
            order * np.linalg.inv(np.vander(offsets[nearest], increasing=True))[order]
        )
        return weights

    return through(3), 2 * (through(3) - through(len(offsets)))


def _today(trade):
    """The outcome of every comparison that the contract can make today."""
    spots = spots_of(trade.model)
    if not any(s == "continuous" or (isinstance(s, tuple) and s[0] == 0) for s in trade.schedules):
        return []
    levels = [barrier.level for barrier in trade.layers[:-1]]
    if trade.option.name == "Lookback":
        levels += [trade.option.strike, trade.option.get("extremum")]
    if trade.option.name == "Script":
        shares = [-1, -0.5, 0, 0.5, 0.6, 1]
        if trade.option.formula[1:3] == ("return", "target"):
            # Today's coupon, and later ones at their cap or floor, can add up to the target.
            shares += [-0.15, 0.1, 0.35]
        levels += [trade.option.strike + trade.option.cash * share for share in shares]
    price = underlying_of(trade, spots[None, :, None]).item()
    sets_the_price = price == spots[0]
    return [sets_the_price, *(price > level for level in levels if level is not None)]


def _first_moved(values, by):
    return values + by * (np.arange(len(values)) == 0) if np.ndim(values) else values + by


def _move_spot(trade, by):
    return trade.with_model(spot=_first_moved(trade.base.spot, by))


def _move_strike(trade, by):
    return trade.with_option(strike=trade.option.strike + by)


def _move_today(trade, by):
    """For a script with listed dates and payments, in a flat market. A fixing of today stays."""
    script = trade.option
    return trade.with_option(
        maturity=script.maturity - by,
        fixings=tuple(date and date - by for date in script.fixings),
        payments=tuple(date - by for date in script.payments),
    )


def _move_vol(trade, by):
    model = trade.base
    if field := VARIANCES.get(model.name):
        return trade.with_model(**{field: model.get(field) * (1 + by / vol_of(model)) ** 2})
    if isinstance(model.vol, Spec):
        return trade.with_model(vol=model.vol.replace(values=model.vol.values + by))
    return trade.with_model(vol=_first_moved(model.vol, by))


MOVES = {
    "delta": (_move_spot, 1),
    "gamma": (_move_spot, 2),
    "vega": (_move_vol, 1),
    "decay": (_move_today, 1),
    "dual delta": (_move_strike, 1),
}

"""The paths of any model, and of models made from models.

The wrappers are read as a list of assets. One correlation matrix then joins the Brownian motions of
all the prices, all the variances and the short rate.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..formulas import LOCAL_VOLS
from ..trade import Spec, bases_of, layers_of
from . import paths as plain
from .paths import Paths, integral

REACH = 4.0  # Of the nodes on which a leverage is fitted, in deviations of the log price.


class Asset(NamedTuple):
    """`quanto` is the drift for a unit of its vol. Without one, it grows at the stochastic rate."""

    model: Spec
    leveraged: Spec | None = None  # The `StochasticLocalVol` around the model.
    quanto: float | None = None

    @property
    def rho(self):
        """Between its price and its variance, or None if that has no noise of its own."""
        return (self.leveraged or self.model).get("rho")


def simulate(model, noise):
    if bases_of(model) == [model]:
        return plain.with_dividends(model, plain.without_dividends(model, noise), noise)
    (assets, _), rate = _assets(model), _short_rate(model)
    values, vectors = np.linalg.eigh(correlations(model))
    assert values[0] > -1e-9, f"no Brownian motions have the correlations of {model}"
    brownian = (vectors * np.sqrt(values.clip(0)))[:, ::-1] @ noise.brownian
    variances = iter(brownian.swapaxes(0, 1)[len(assets) :])
    discount, growth = None, 0.0
    if rate:
        discount = functools.partial(_discount, rate, noise.times, np.diff(brownian[:, -1], axis=0))
        growth = -np.diff(np.log(discount(noise.times)), axis=0)

    found = []
    for index, asset in enumerate(assets):
        own = brownian[:, index, None]
        if asset.rho is not None:  # A model takes the part that its variance leaves, then that.
            shared = next(variances)[:, None]
            own = np.hstack([(own - asset.rho * shared) / np.sqrt(1 - asset.rho**2), shared])
        its_noise = noise._replace(brownian=own, seed=noise.seed + 10 * index, is_shared=True)
        found.append(_paths(asset, its_noise, growth if asset.quanto is None else 0.0))
    prices = np.hstack([each.prices for each in found])
    weights = functools.reduce(np.multiply, (each.weights for each in found))
    return found[0]._replace(prices=prices, weights=weights, discount=discount)


def is_exact(model):
    """Whether the oracle needs no time steps for it."""
    stepped = {"HullWhite", "StochasticLocalVol"} & {each.name for each in layers_of(model)}
    return not stepped and all(each.name in plain.EXACT for each in bases_of(model))


def factors_of(model):
    return plain.factors_of(model) if bases_of(model) == [model] else len(correlations(model))


def correlations(model):
    """Of the Brownian motions: each price's, each variance's, and last the short rate's."""
    assets, between = _assets(model)
    count = len(assets)
    loadings = [
        each.rho * np.eye(count)[i] for i, each in enumerate(assets) if each.rho is not None
    ]
    loadings = np.array([*np.eye(count), *loadings])
    matrix = loadings @ between @ loadings.T
    if rate := _short_rate(model):
        matrix = np.pad(matrix, (0, 1))
        matrix[-1, :count] = matrix[:count, -1] = rate.correlation
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _assets(model):
    """The assets, and the correlations between their prices."""
    if model.name == "StochasticLocalVol":
        return [Asset(model.local_vol_model, leveraged=model)], np.eye(1)
    if "model" in model.fields:
        assets, between = _assets(model.model)
        if model.name == "Quanto":
            drifts = np.broadcast_to(-model.correlation * model.fx_vol, len(assets))
            assets = [each._replace(quanto=x) for each, x in zip(assets, drifts, strict=True)]
        return assets, between
    if model.name == "Joint":
        assets = [_assets(each)[0][0] for each in model.models]
    elif np.ndim(model.spot):
        pairs = zip(model.spot, model.vol, strict=True)
        assets = [Asset(model.replace(spot=s, vol=vol, correlation=1.0)) for s, vol in pairs]
    else:
        assets = [Asset(model)]
    return assets, np.where(np.eye(len(assets)), 1.0, model.get("correlation", 0.0))


def _short_rate(model):
    return next((each for each in layers_of(model) if each.name == "HullWhite"), None)


def _discount(rate, times, increments, dates):
    """The path's discount factors over the curve's, of mean 1, with the shape (dates, paths).

    Each increment acts from the middle of its step. Past the last time, this is the expectation.
    """
    left = np.subtract.outer(dates, (times[:-1] + times[1:]) / 2).clip(0)
    weights = rate.vol * -np.expm1(-rate.reversion * left) / rate.reversion
    return np.exp(-weights @ increments - (weights**2 @ np.diff(times))[:, None] / 2)


def _paths(asset, noise, growth):
    """`growth` is what the stochastic rate adds to each step of the log price."""
    model, dt = asset.model, noise.durations
    if asset.leveraged or model.name in ("LocalVol", "SDE"):
        return _local_paths(asset, noise, growth + np.zeros_like(dt))
    paths = plain.without_dividends(model, noise)
    if asset.quanto is not None and asset.rho is None:
        growth = asset.quanto * np.diff(integral(model.vol, noise.times))[:, None]
    elif asset.quanto is not None:
        growth = asset.quanto * np.sqrt(paths.variances * dt)
    prices = paths.prices * plain.compounded((growth + np.zeros_like(dt))[:, None])
    return plain.with_dividends(model, paths._replace(prices=prices), noise)


def _local_paths(asset, noise, growth):
    """Euler's scheme for the log price, with any leverage by the particle method.

    The leverage is fitted to the first of two sets of paths, which has no quanto drift or `growth`.
    """
    model, dt = asset.model, noise.durations
    moves, variances = noise.increments[:, 0], dt
    if asset.leveraged:
        moves, variances, expected = plain.heston_steps(asset.leveraged, noise)
    carry = np.diff(np.log(plain.forwards(model, noise)[:, 0]), axis=0)
    is_drifted = np.c_[[0, 1]] if asset.leveraged else np.c_[[1]]
    prices, totals = [np.full((len(is_drifted), len(noise.uniform)), model.spot)], []
    for k, (start, end) in enumerate(zip(noise.times, noise.times[1:], strict=False)):
        if model.name == "BlackScholes":
            vol = np.sqrt(np.diff(integral(model.vol, np.array([start, end]), 2)) / dt[k])
        else:
            shape = LOCAL_VOLS[model.shape]
            vol = model.vol * shape(np, (start + end) / 2, prices[-1] / model.pivot)
        if asset.leveraged:
            vol = vol / np.sqrt(_regressed(expected[k] / dt[k], np.log(prices[-1]), len(dt)))
        total = vol**2 * variances[k] * np.ones_like(prices[-1])
        drift = growth[k] + (asset.quanto or 0.0) * np.sqrt(total * dt[k])
        step = carry[k] + is_drifted * drift + vol * moves[k] - total / 2
        prices.append(plain.paid(model, end, prices[-1] * np.exp(step)))
        totals.append(total[-1])
    return Paths(np.array(prices)[:, -1:], np.array(totals))


def _regressed(values, logs, steps):
    """The mean of the values given `logs[0]`, at all the `logs`, by hat functions.

    Their width squared goes as the time step, so halving the steps shows this bias too.
    """
    width = 1.4 / steps**0.5
    half = int(np.ceil(REACH / width))
    places = (logs - logs[0].mean()) / (logs[0].std() + 1e-9) / width
    places = places.clip(-half, half) + half
    node, share = places[0].astype(int), places[0] % 1

    def sums(x):
        size = 2 * half + 2
        return np.bincount(node, x * (1 - share), size) + np.bincount(node + 1, x * share, size)

    # A tenth of a path at the overall mean keeps a nearly empty node from a huge leverage.
    means = (sums(values) + 0.1 * values.mean()) / (sums(1.0) + 0.1)
    return np.interp(places, np.arange(len(means)), means)

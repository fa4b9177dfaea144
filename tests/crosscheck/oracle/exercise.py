"""A Bermudan put by Longstaff and Schwartz's regression, on the oracle's own paths."""

import numpy as np

from ..reading import Reading
from ..trade import rows_of
from .estimates import REPLICATES, STEPS, divided
from .noise import replicates
from .paths import EXACT, ex_dates, factors_of, integral, simulate

PATHS = 2**13
FITTING_REPLICATES = 8
POLICY_LOSS = 2e-4  # Twice this share of the spot bounds what the fitted policy gives away.


def bermudan_put(model, strike, dates):
    """On the worst of the prices. Its policy is fitted on other paths, so it is a bit low."""
    times = np.union1d([0.0, *ex_dates(model)[ex_dates(model) < dates[-1]].round(12)], dates)
    times = times if model.name in EXACT else divided(times, STEPS)
    rows, discounts = rows_of(dates, times), np.exp(-integral(model.rate, np.array(dates)))
    count = FITTING_REPLICATES + REPLICATES
    noises = replicates(times, factors_of(model), PATHS, count, np.random.default_rng(0))
    seen = np.concatenate([_states(model, simulate(model, x), rows) for x in noises], axis=-1)
    rewards = discounts[:, None] * np.maximum(strike - seen[:, 0], 0)
    value, is_fitted = rewards[-1], np.arange(count * PATHS) < FITTING_REPLICATES * PATHS
    for reward, state in zip(rewards[-2::-1], seen[-2::-1], strict=True):
        basis, used = _basis(state, reward > 0), is_fitted & (reward > 0)
        holding = basis @ np.linalg.lstsq(basis[used], value[used], rcond=None)[0]
        value = np.where(reward > np.maximum(holding, 0), reward, value)
    means = value[~is_fitted].reshape(REPLICATES, -1).mean(axis=1)
    return Reading(means.mean(), means.std(ddof=1) / REPLICATES**0.5)


def _states(model, paths, rows):
    """The prices in rising order, then any variance: shape (dates, states, paths)."""
    prices = np.sort(paths.prices[rows], axis=1)
    if model.name not in ("Heston", "Bates"):
        return prices
    return np.concatenate([prices, np.sqrt(paths.variances[rows - 1])[:, None]], axis=1)


def _basis(state, pays):
    x = (state - state.mean(axis=1, keepdims=True)) / state.std(axis=1, keepdims=True)
    corners = np.quantile(x[0, pays], np.linspace(0.05, 0.95, 7))
    first = [np.ones_like(x[0]), x[0], *np.maximum(x[0] - corners[:, None], 0)]
    others = [np.ones_like(x[0]), *x[1:], *x[1:] ** 2]
    return np.transpose([a * b for a in first for b in others])

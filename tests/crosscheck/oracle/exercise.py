"""A Bermudan put by Longstaff and Schwartz's regression, on the oracle's own paths."""

import numpy as np

from ..reading import Reading
from ..trade import bases_of, rate_of, rows_of
from .estimates import REPLICATES, STEPS, divided
from .noise import replicates
from .paths import ex_dates
from .wrappers import factors_of, is_exact, simulate

PATHS = 2**13
FITTING_REPLICATES = 8
POLICY_LOSS = 2e-4  # Twice this share of the spot bounds what the fitted policy gives away.


def bermudan_put(model, strike, dates):
    """On the worst of the prices. Its policy is fitted on other paths, so it is a bit low."""
    times = np.union1d([0.0, *ex_dates(model)[ex_dates(model) < dates[-1]].round(12)], dates)
    times = times if is_exact(model) else divided(times, STEPS)
    count = FITTING_REPLICATES + REPLICATES
    noises = replicates(times, factors_of(model), PATHS, count, np.random.default_rng(0))
    seen = np.concatenate([_states(model, simulate(model, x), dates, times) for x in noises], -1)
    discounts, seen = seen[:, 0], seen[:, 1:]
    rewards = discounts * np.maximum(strike - seen[:, 0], 0)
    value, is_fitted = rewards[-1], np.arange(count * PATHS) < FITTING_REPLICATES * PATHS
    for reward, state, discount in list(zip(rewards, seen, discounts, strict=True))[-2::-1]:
        basis, used = _basis(state, reward > 0) * discount[:, None], is_fitted & (reward > 0)
        holding = basis @ np.linalg.lstsq(basis[used], value[used], rcond=None)[0]
        value = np.where(reward > np.maximum(holding, 0), reward, value)
    means = value[~is_fitted].reshape(REPLICATES, -1).mean(axis=1)
    return Reading(means.mean(), means.std(ddof=1) / REPLICATES**0.5)


def _states(model, paths, dates, times):
    """The discount, the prices in rising order, then any variance and any short rate.

    The shape is (dates, states, paths).
    """
    rows, discounts = rows_of(dates, times), paths.discounts(rate_of(model), dates)
    prices = np.sort(paths.prices[rows], axis=1).swapaxes(0, 1)
    states = [discounts * np.ones_like(prices[0]), *prices]
    if bases_of(model)[0].name in ("Heston", "Bates"):
        states.append(np.sqrt(paths.variances[rows - 1]))
    if paths.discount:
        states.append(np.log(paths.discount(times[rows] - 1e-6) / paths.discount(times[rows])))
    return np.stack(states, axis=1)


def _basis(state, pays):
    x = (state - state.mean(axis=1, keepdims=True)) / state.std(axis=1, keepdims=True)
    corners = np.quantile(x[0, pays], np.linspace(0.05, 0.95, 7))
    first = [np.ones_like(x[0]), x[0], *np.maximum(x[0] - corners[:, None], 0)]
    others = [np.ones_like(x[0]), *x[1:], *x[1:] ** 2]
    return np.transpose([a * b for a in first for b in others])

"""Each model's paths."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..formulas import LOCAL_VOLS
from ..trade import Spec

EXACT = ("BlackScholes", "NIG")
PROPORTIONAL = ("BlackScholes", "NIG", "Heston")  # Their paths scale with the spot.
HEAVY_VARIANCE = 2.0  # Of a log price. Past it, plain sampling starts to miss the mean.


class Paths(NamedTuple):
    """Within a step, `warp(price)` is taken for a Brownian bridge with that step's variance."""

    prices: np.ndarray  # (times, assets, paths)
    variances: np.ndarray | None = None
    weights: np.ndarray | float = 1.0
    warp: Callable = np.log
    unwarp: Callable = np.exp


def simulate(model, noise):
    return MODELS[model.name](model, noise)


def factors_of(model):
    return 2 if model.name == "Heston" else np.size(model.spot)


def integral(curve, times, power=1):
    """Of a number or a piecewise constant curve, from 0 to each of the times."""
    if not isinstance(curve, Spec):
        return np.multiply.outer(times, curve**power)
    edges = np.array([0, *curve.times[:-1], np.inf])
    return np.clip(np.subtract.outer(times, edges[:-1]), 0, np.diff(edges)) @ curve.values**power


def running(operation, rows):
    """Several times faster than NumPy's own accumulation down the first axis."""
    return np.array(list(itertools.accumulate(rows, operation)), float)


def black_scholes(model, noise):
    assets = np.size(model.spot)
    correlation = np.where(np.eye(assets), 1.0, model.get("correlation", 0.0))
    eigenvalues, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(eigenvalues.clip(0)))[:, ::-1]
    total = integral(model.vol, noise.times, power=2).reshape(-1, assets)
    deviations = np.sqrt(np.diff(total, axis=0))[..., None]
    steps = deviations * (root @ noise.increments) / np.sqrt(noise.durations)[..., None]
    steps -= deviations**2 / 2
    if total.max() < HEAVY_VARIANCE:
        return Paths(_forwards(model, noise) * _compounded(steps), deviations[:, 0] ** 2)
    # Each path takes one asset, held until one time, as its numeraire. Weighted back by the
    # mixture's density, any payoff that grows like the prices is bounded.
    until, asset = np.divmod((noise.uniform * total.size).astype(int), assets)
    held = np.arange(len(steps))[:, None] < until
    steps += deviations * correlation[:, asset] * (held * deviations[:, asset, 0])[:, None]
    growth = _compounded(steps)
    weights = 1 / growth.mean(axis=(0, 1))
    return Paths(_forwards(model, noise) * growth, deviations[:, 0] ** 2, weights)


def heston(model, noise):
    xi, dt = max(model.xi, 1e-6), noise.durations
    normals = noise.increments / np.sqrt(dt)[..., None]
    v, surprises = _square_root(model.v0, model.kappa, model.theta, xi, dt, normals[:, 1])
    variances = (v[:-1] + v[1:]) / 2 * dt
    shared = model.rho * surprises * (1 + model.kappa * dt / 2) / xi
    steps = shared + np.sqrt((1 - model.rho**2) * variances) * normals[:, 0] - variances / 2
    return Paths(_forwards(model, noise) * _compounded(steps[:, None]), variances)


def cir(model, noise):
    vol, dt = max(model.vol, 1e-9), noise.durations
    normals = noise.increments[:, 0] / np.sqrt(dt)
    prices, _ = _square_root(model.spot, model.speed, model.mean, vol, dt, normals)
    return Paths(prices[:, None], vol**2 / 4 * dt, warp=np.sqrt, unwarp=lambda x: x.clip(0) ** 2)


def nig(model, noise):
    """A Brownian motion with drift, on an inverse Gaussian clock."""
    alpha, beta, scales = model.alpha, model.beta, model.delta * noise.durations
    gamma = np.sqrt(alpha**2 - beta**2)
    normals = noise.increments[:, 0] / np.sqrt(noise.durations)
    clock = np.random.default_rng(noise.seed).wald(scales / gamma, scales**2, normals.shape)
    drift = scales * (np.sqrt(alpha**2 - (beta + 1) ** 2) - gamma)
    steps = drift + beta * clock + np.sqrt(clock) * normals
    return Paths(_forwards(model, noise) * _compounded(steps[:, None]))


def local_vol(model, noise):
    """Euler's scheme for the log price."""
    prices, variances = [np.full(len(noise.uniform), model.spot)], []
    for t, dt, dw in zip(noise.times, noise.durations, noise.increments[:, 0], strict=False):
        vol = model.vol * LOCAL_VOLS[model.shape](np, t + dt / 2, prices[-1] / model.pivot)
        variances.append(vol**2 * dt)
        prices.append(prices[-1] * np.exp(model.rate * dt - variances[-1] / 2 + vol * dw))
    return Paths(np.array(prices)[:, None], np.array(variances))


MODELS = {"BlackScholes": black_scholes, "Heston": heston, "CIR": cir, "NIG": nig, "SDE": local_vol}


def _forwards(model, noise):
    carry = integral(model.rate, noise.times) - integral(model.get("dividend", 0.0), noise.times)
    return np.outer(np.exp(carry), model.spot)[..., None]


def _compounded(steps):
    return np.exp(running(np.add, [np.zeros_like(steps[0]), *steps]))


def _square_root(start, speed, level, vol, durations, normals):
    """Andersen's QE scheme: the values, and how far each is from its conditional mean."""
    values, surprises = [np.full(normals.shape[1], start)], []
    for decay, z in zip(np.exp(-speed * durations), normals, strict=True):
        kept, gained = values[-1] * decay, level * (1 - decay)
        mean = kept + gained
        psi = vol**2 * (1 - decay) / speed * (kept + gained / 2) / mean**2
        inverse = 2 / np.minimum(psi, 1.5)
        b2 = inverse - 1 + np.sqrt(inverse * (inverse - 1))
        value = mean / (1 + b2) * (np.sqrt(b2) + z) ** 2
        low = np.flatnonzero(psi > 1.5)
        alive = 2 / (psi[low] + 1)
        value[low] = mean[low] / alive * np.log(alive / ndtr(-z[low])).clip(0)
        values.append(value)
        surprises.append(value - mean)
    return np.array(values), np.array(surprises)

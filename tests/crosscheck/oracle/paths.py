"""Each model's paths."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..formulas import LOCAL_VOLS
from ..trade import Spec, bases_of

EXACT = (
    *("BlackScholes", "NIG", "Merton", "VarianceGamma", "SpikedVol", "TermSurface"),
    *("Crash", "CrashingBlackScholes", "CrashingMerton"),
)
WORTHLESS = 1e-30  # It stands for a price of 0, which has no log.
RARE_JUMPS = 0.01  # Where fewer are expected on a path, more are drawn and weighted back.
HEAVY_VARIANCE = 2.0  # Of a log price. Past it, plain sampling starts to miss the mean.


class Paths(NamedTuple):
    """Within a step, `warp(price)` is taken for a Brownian bridge with that step's variance."""

    prices: np.ndarray  # (times, assets, paths)
    variances: np.ndarray | None = None
    weights: np.ndarray | float = 1.0
    warp: Callable = np.log
    unwarp: Callable = np.exp
    discount: Callable | None = None  # Under a stochastic rate: from dates to (dates, paths).

    def discounts(self, rate, dates):
        """To the dates, on the curve `rate`. The shape broadcasts to (dates, paths)."""
        dates = np.asarray(dates)
        on_the_curve = np.exp(-integral(rate, dates))[:, None]
        return on_the_curve * self.discount(dates) if self.discount else on_the_curve


def without_dividends(model, noise):
    """A local vol has them even so, since they change its later steps."""
    return (MODELS | TWISTED_MODELS)[model.name](model, noise)


def with_dividends(model, paths, noise):
    if model.name == "LocalVol" or not len(ex_dates(model)):
        return paths
    prices = [paths.prices[0]]
    for time, growth in zip(noise.times[1:], paths.prices[1:] / paths.prices[:-1], strict=True):
        prices.append(paid(model, time, prices[-1] * growth))
    return paths._replace(prices=np.array(prices))


def ex_dates(model):
    paid = [each.get("dividend") for each in bases_of(model)]
    return np.unique([t for x in paid if getattr(x, "name", "") == "Dividends" for t in x.times])


def is_proportional(model):
    """Whether its paths scale with the spot."""
    local = ("CIR", "SDE", "LocalVol", "SquareRoot", "SkewedSurface")
    return all(each.name not in local for each in bases_of(model)) and not len(ex_dates(model))


def factors_of(model):
    has_two = model.name in (
        "Heston",
        "Bates",
        "RoughBergomi",
        "LognormalVol",
        "SteppedLognormalVol",
    )
    return 2 if has_two else np.size(model.spot)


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
    if total.max() < HEAVY_VARIANCE or noise.is_shared:
        return Paths(forwards(model, noise) * compounded(steps), deviations[:, 0] ** 2)
    # Each path takes one asset, held until one time, as its numeraire. Weighted back by the
    # mixture's density, any payoff that grows like the prices is bounded.
    until, asset = np.divmod((noise.uniform * total.size).astype(int), assets)
    held = np.arange(len(steps))[:, None] < until
    steps += deviations * correlation[:, asset] * (held * deviations[:, asset, 0])[:, None]
    growth = compounded(steps)
    weights = 1 / growth.mean(axis=(0, 1))
    return Paths(forwards(model, noise) * growth, deviations[:, 0] ** 2, weights)


def heston(model, noise):
    moves, variances, _ = heston_steps(model, noise)
    return Paths(forwards(model, noise) * compounded((moves - variances / 2)[:, None]), variances)


def heston_steps(model, noise):
    """Each step's integrals of sqrt(v) dW and of v dt, and the latter's mean at its start."""
    xi, dt = max(model.xi, 1e-6), noise.durations
    normals = noise.increments / np.sqrt(dt)[..., None]
    v, surprises = _square_root(model.v0, model.kappa, model.theta, xi, dt, normals[:, 1])
    variances = (v[:-1] + v[1:]) / 2 * dt
    shared = model.rho * surprises * (1 + model.kappa * dt / 2) / xi
    moves = shared + np.sqrt((1 - model.rho**2) * variances) * normals[:, 0]
    return moves, variances, variances - surprises * dt / 2


def bates(model, noise):
    return _with_jumps(heston(model, noise), model, noise)


def merton(model, noise):
    return _with_jumps(black_scholes(model, noise), model, noise)


def crashing(model, noise):
    """Crashes are jumps of one size, apart from any other jumps that the model has."""
    paths = (merton if model.get("intensity") else black_scholes)(model, noise)
    crashes = Spec("Jumps", intensity=model.crashes, jump_mean=np.log1p(-model.loss), jump_vol=0.0)
    return _with_jumps(paths, crashes, noise._replace(seed=noise.seed + 1))


def lognormal_vol(model, noise):
    """At a Hurst exponent of 1/2, rough Bergomi's log variance is a Brownian motion."""
    return rough_bergomi(model.replace(variance=model.vol**2, hurst=0.5), noise)


def square_root(model, noise):
    """CIR's process, which reverts at the speed -rate to a mean of all but 0."""
    return cir(model.replace(speed=-model.rate, mean=-1e-9 * np.sign(model.rate)), noise)


def rough_bergomi(model, noise):
    """The hybrid scheme, as a dense matrix. A further normal makes up each node's variance."""
    times, dt, power = noise.times, noise.durations, model.hurst + 0.5
    areas = np.subtract.outer(times[:-1], times).clip(0) ** power / power
    kernel = -np.diff(areas) * np.sqrt(2 * model.hurst) / dt.T
    whole = times[:-1, None] ** (2 * model.hurst)
    first, second = np.moveaxis(noise.increments, 1, 0)
    rest = np.random.default_rng(noise.seed).standard_normal(first.shape)
    driver = kernel @ second + np.sqrt((whole - kernel**2 @ dt).clip(0)) * rest
    v = model.variance * np.exp(model.eta * driver - model.eta**2 * whole / 2)
    steps = np.sqrt(v) * (model.rho * second + np.sqrt(1 - model.rho**2) * first) - v * dt / 2
    return Paths(forwards(model, noise) * compounded(steps[:, None]), v * dt)


def variance_gamma(model, noise):
    dt, nu = noise.durations, model.nu
    normals = noise.increments[:, 0] / np.sqrt(dt)
    clock = np.random.default_rng(noise.seed).gamma(dt / nu, nu, normals.shape)
    drift = dt * np.log(1 - nu * (model.theta + model.vol**2 / 2)) / nu
    steps = drift + model.theta * clock + model.vol * np.sqrt(clock) * normals
    return Paths(forwards(model, noise) * compounded(steps[:, None]))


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
    return Paths(forwards(model, noise) * compounded(steps[:, None]))


def local_vol(model, noise):
    """Euler's scheme for the log price."""
    prices, variances = [np.full(len(noise.uniform), model.spot)], []
    for t, dt, dw in zip(noise.times, noise.durations, noise.increments[:, 0], strict=False):
        vol = model.vol * LOCAL_VOLS[model.shape](np, t + dt / 2, prices[-1] / model.pivot)
        variances.append(vol**2 * dt)
        growth = np.exp(model.rate * dt - variances[-1] / 2 + vol * dw)
        prices.append(paid(model, t + dt, prices[-1] * growth))
    return Paths(np.array(prices)[:, None], np.array(variances))


MODELS = {
    "BlackScholes": black_scholes,
    "Heston": heston,
    "Bates": bates,
    "RoughBergomi": rough_bergomi,
    "CIR": cir,
    "NIG": nig,
    "Merton": merton,
    "VarianceGamma": variance_gamma,
    "SDE": local_vol,
    "LocalVol": local_vol,
}
TWISTED_MODELS = {
    "Crash": crashing,
    "CrashingBlackScholes": crashing,
    "CrashingMerton": crashing,
    "LognormalVol": lognormal_vol,
    "SteppedLognormalVol": lognormal_vol,
    "SquareRoot": square_root,
    "SkewedSurface": square_root,
    "SpikedVol": black_scholes,
    "TermSurface": black_scholes,
}


def paid(model, time, prices):
    """The prices after any dividend of this time."""
    for index in np.flatnonzero(abs(ex_dates(model) - time) < 1e-10):
        cash, share = (
            model.dividend.get(x, np.zeros(9))[index] for x in ("amounts", "proportional")
        )
        prices = np.maximum(prices * (1 - share) - cash, WORTHLESS)
    return prices


def _with_jumps(paths, model, noise):
    """The paths with normal jumps added, which are the same on every grid."""
    rng, times = np.random.default_rng(noise.seed + 1), noise.times
    expected = model.intensity * times[-1]
    drawn = expected if expected > RARE_JUMPS else 0.5
    counts = rng.poisson(drawn, len(noise.uniform))
    weights = paths.weights * (expected / drawn) ** counts * np.exp(drawn - expected)
    steps = np.zeros((len(times) - 1, len(counts)))
    places = np.searchsorted(times, rng.uniform(0, times[-1], counts.sum())) - 1
    sizes = rng.normal(model.jump_mean, model.jump_vol, counts.sum())
    np.add.at(steps, (places, np.repeat(np.arange(len(counts)), counts)), sizes)
    drift = model.intensity * np.expm1(model.jump_mean + model.jump_vol**2 / 2)
    growth = compounded((steps - drift * noise.durations)[:, None])
    return paths._replace(prices=paths.prices * growth, weights=weights)


def forwards(model, noise):
    dividend = model.dividend.dividend_yield if len(ex_dates(model)) else model.get("dividend", 0.0)
    carry = integral(model.rate, noise.times) - integral(dividend, noise.times)
    return np.outer(np.exp(carry), model.spot)[..., None]


def compounded(steps):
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

"""The models that a user would write, and the library's models on a user's functions and quotes."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxqmc as jq

from .oracle.quotes import square_root_implied_vol


def _crashes(model, noise):
    """The moves by crashes, each of which takes the share `loss`, and the drift that they need."""
    falls = jnp.log1p(-model.loss) * noise.jumps(model.crashes)
    return falls, model.crashes * model.loss * noise.durations


def _crashing_moves(model, noise):
    variance = model.vol**2 * noise.durations
    return sum(_crashes(model, noise)) - variance / 2, variance


class Crash(jq.Model):
    vol: float
    crashes: float
    loss: float
    dividend: float = 0.0

    def log_moves(self, noise):
        return _crashing_moves(self, noise)


class DriftlessCrash(Crash):
    """Its author forgot to make up for the crashes."""

    def log_moves(self, noise):
        variance = self.vol**2 * noise.durations
        return _crashes(self, noise)[0] - variance / 2, variance


class CrashingBlackScholes(jq.BlackScholes):
    crashes: float = 0.0
    loss: float = 0.0

    def log_moves(self, noise):
        return _crashing_moves(self, noise)


class CrashingMerton(jq.Merton):
    crashes: float = 0.0
    loss: float = 0.0

    def log_moves(self, noise):
        mean, variance = super().log_moves(noise)
        return mean + sum(_crashes(self, noise)), variance


class LognormalVol(jq.Model):
    """Its steps only approximate it, and its author did not say so in `schemes`."""

    vol: float
    eta: float
    rho: float

    def log_moves(self, noise):
        normals, durations = noise.normals(), noise.durations
        moves = self.eta * jnp.sqrt(durations) * normals - self.eta**2 * durations / 2
        deviation = self.vol * jnp.exp((jnp.cumsum(moves) - moves) / 2) * jnp.sqrt(durations)
        mean = self.rho * deviation * normals - deviation**2 / 2
        return mean, (1 - self.rho**2) * deviation**2


class SteppedLognormalVol(jq.MarkovModel):
    """The same dynamics as one step, with the vol hidden in its state."""

    vol: float
    eta: float
    rho: float
    factors = 2

    def initial_state(self):
        return {"price": self.spot, "vol": self.vol}

    def step(self, state, t, dt, normals):
        dw, vol = normals * dt**0.5, state["vol"]
        own = self.rho * dw[0] + (1 - self.rho**2) ** 0.5 * dw[1]
        return {
            "price": state["price"] * jnp.exp((self.rate - vol**2 / 2) * dt + vol * own),
            "vol": vol * jnp.exp(self.eta * dw[0] / 2 - self.eta**2 * dt / 4),
        }

    def prices(self, state, t):
        return state["price"]


def drift(t, x, params):
    return params["rate"] * x


def _root_diffusion(t, x, params):
    return params["vol"] * jnp.sqrt(jnp.maximum(x, 0))


def square_root(spot, rate, vol):
    return jq.SDE(spot, rate, drift, _root_diffusion, {"rate": rate, "vol": vol})


def spiked_vol(spot, rate, vol, form):
    """The curve `vol` is hidden in a function, so its dates are not known to the library."""
    local_vol, diffusion = _spike(*map(float, [*vol.times[:2], *vol.values[:2]]))
    if form == "LocalVol":
        return jq.LocalVol(spot, rate, local_vol)
    return jq.SDE(spot, rate, drift, diffusion, {"rate": rate})


@functools.cache
def _spike(start, end, usual, high):
    def local_vol(t, s):
        return jnp.where((start < t) & (t <= end), high, usual)

    return local_vol, lambda t, x, params: x * local_vol(t, x)


def term_surface(spot, rate, vol):
    """At every strike, the quote is the implied vol of the curve `vol`."""
    times = np.array(vol.times)
    implied = np.sqrt(np.cumsum(np.square(vol.values) * np.diff(times, prepend=0)) / times)
    return jq.LocalVol(spot, rate, jq.VolSurface(times, [80, 100, 125], np.outer(implied, [1] * 3)))


def skewed_surface(spot, rate, vol, expiries):
    """The quotes of the square-root model, over five deviations of the last expiry."""
    last = expiries[-1]
    strikes = spot * np.exp(rate * last) + vol * (spot * last) ** 0.5 * np.linspace(-2.5, 3, 9)
    vols = [[square_root_implied_vol(spot, rate, vol, k, t) for k in strikes] for t in expiries]
    return jq.LocalVol(spot, rate, jq.VolSurface(expiries, strikes, vols))


CLASSES = (Crash, DriftlessCrash, CrashingBlackScholes, CrashingMerton)
CLASSES += (LognormalVol, SteppedLognormalVol)
CONSTRUCTORS = {each.__name__: each for each in CLASSES} | {
    "SquareRoot": square_root,
    "SpikedVol": spiked_vol,
    "TermSurface": term_surface,
    "SkewedSurface": skewed_surface,
}

"""The library's answers, asked for in the way that a combination says."""

import dataclasses
import functools
import random

import jax
import numpy as np

import jaxqmc as jq

from .choices import is_exact
from .objects import as_payoff, build, build_by_leaves
from .reading import Reading

SAMPLES = 1024
STEPS = 64  # On the finest grid, where time steps are needed.
ATOL, RTOL = 2e-4, 3e-3  # The first is a share of the spot.
COST = 2e7  # Of an adaptive run, in time steps of one asset.
KEYS_FOR_GRAD = 8  # `jax.grad` gives no error bar, so the spread over keys makes one.
# Fixed counts promise nothing about the time-step bias. This share of a value is put down to it
# unseen; a larger gap has to be explained by a run on a finer grid.
PRESUMED_BIAS = 0.01
SCHEMES = {"stochastic-vol": ("euler",), "local-vol": ("euler",)}


class Library:
    """Each attempt has its own key. From the third, fixed runs measure their bias too."""

    def __init__(self, combination, seed):
        self.choice, self.seed = combination, seed
        rng = random.Random(f"{seed} method")
        transforms = (jq.PCA(), jq.BrownianBridge(), jq.Forward())
        self.options = {
            "default": {},
            "unsmoothed": {"smooth": False},
            "transform": {"transform": rng.choice(transforms)},
            "points": {"points": rng.choice((jq.Lattice(), jq.PseudoRandom()))},
            "scheme": {"scheme": rng.choice(SCHEMES.get(combination.model, ("euler", "milstein")))},
        }[combination.option]
        self._few_steps = rng.random() < 0.4
        self._compiled = jax.jit(self._estimates, static_argnums=(0, 1))

    def read(self, trade, attempt, what="price"):
        """Readings by name, for `what` among "price", "greeks", "grad" and "as-payoff"."""
        readings = self._readings(trade, attempt, what, STEPS)
        if self.choice.method == "tolerance" or not any(r.bias for r in readings.values()):
            return readings
        if attempt >= 2:
            coarse, readings = readings, self._readings(trade, attempt, what, 4 * STEPS)
            # Even at weak order 1/2, what is left is no more than what the finer grid removed.
            readings = {
                name: _widened(fine, 1.5 * abs(fine.value - coarse[name].value))
                for name, fine in readings.items()
            }
        return readings

    def price(self, trade, attempt):
        return self.read(trade, attempt)["price"]

    def price_on_grid(self, trade, attempt):
        return self._readings(trade, attempt, "price", STEPS)["price"].on_its_grid()

    def but(self, **changes):
        return Library(self.choice._replace(**changes), self.seed)

    def method(self, steps=STEPS):
        exact = is_exact(self.choice)
        is_dear = self.choice.check == "grad" or self.choice.contract == "script"
        samples = SAMPLES // 4 if is_dear else SAMPLES
        is_stepped_pair = (self.choice.model, self.choice.option) == ("two-assets", "scheme")
        is_stepped_pair &= self.choice.contract in ("barrier", "nested")
        if self.choice.check == "greeks" and (is_stepped_pair or self.choice.model == "local-vol"):
            # Each step of each root's search is a whole path.
            samples = SAMPLES // (64 if is_stepped_pair else 16)
        if self.choice.method == "one-level":
            by_default = exact or (steps == STEPS and self.choice.check != "telescope")
            return jq.SingleLevel(samples, None if by_default else steps, **self.options)
        if self.choice.method == "multilevel":
            coarsest = None if exact else steps // 4
            return jq.Multilevel((samples, samples // 2), 4, steps=coarsest, **self.options)
        if not self.options:
            return None
        if self._few_steps:  # Too few for the tolerance, unless sampling is exact.
            return jq.SingleLevel(steps=4, **self.options)
        return jq.Multilevel(refinement=8, steps=None if exact else 16, **self.options)

    def _readings(self, trade, attempt, what, steps):
        compiled = self.choice.call == "jit" and what != "as-payoff"
        run = functools.partial(self._compiled if compiled else self._estimates, what, steps, trade)
        key = jax.random.fold_in(jax.random.key(self.seed), attempt)
        if what != "grad":
            return {name: self._reading(name, each, trade) for name, each in run(key).items()}
        prices, slopes = zip(*map(run, jax.random.split(key, KEYS_FOR_GRAD)), strict=True)
        readings = {"price": self._reading("price", prices[0], trade)}
        for name in slopes[0]:
            values = np.array([np.ravel(each[name])[0] for each in slopes], float)
            mean, stderr = values.mean(), values.std(ddof=1) / len(values) ** 0.5
            bias = PRESUMED_BIAS * abs(mean) * bool(readings["price"].bias)
            readings[name] = Reading(mean, stderr, bias, all(each.converged for each in prices))
        return readings

    def _estimates(self, what, steps, trade, key):
        if what == "grad":
            return self._gradient(steps, trade, key)
        model, contract = map(build_by_leaves if self.choice.call == "leaves" else build, trade)
        contract = as_payoff(trade) if what == "as-payoff" else contract
        keywords = {"key": key}
        if self.choice.method == "tolerance":
            budget = jq.Budget(COST / np.size(trade.model.spot), levels=3, progress=False)
            keywords |= {"atol": ATOL * trade.size, "rtol": RTOL, "budget": budget}
        if what != "greeks":
            return {"price": jq.price(model, contract, self.method(steps), **keywords)}
        greeks = jq.greeks(model, contract, self.method(steps), **keywords)
        return {name: getattr(greeks, name) for name in ("price", "delta", "gamma", "vega")}

    def _gradient(self, steps, trade, key):
        def value(inputs):
            moved = trade.with_model(spot=inputs["delta"])
            moved = moved.with_option(strike=inputs.get("dual delta"))
            estimate = jq.price(*map(build, moved), self.method(steps), key=key)
            return estimate.value, estimate

        inputs = {"delta": trade.model.spot, "dual delta": trade.option.strike}
        slopes, estimate = jax.grad(value, has_aux=True)(inputs)
        return estimate, {name: slope for name, slope in slopes.items() if slope is not None}

    def _reading(self, name, estimate, trade):
        """Of the first asset, or of all of a curve's buckets together."""
        whole = name == "vega" and self.choice.model == "curves"
        value, stderr, bias = (
            float(np.sum(part) if whole else np.ravel(part)[0])
            for part in (estimate.value, estimate.stderr, estimate.bias)
        )
        reading = Reading(value, stderr, 2 * np.nan_to_num(bias), bool(np.all(estimate.converged)))
        if bias == 0:
            return reading
        if self.choice.method != "tolerance":
            return _widened(reading, PRESUMED_BIAS * abs(value))
        if name == "price":
            return _widened(reading, max(ATOL * trade.size, RTOL * abs(value)))
        return _widened(reading, 3 * PRESUMED_BIAS * abs(value))  # Only the price has a tolerance.


def _widened(reading, bias):
    return dataclasses.replace(reading, bias=reading.bias + bias)

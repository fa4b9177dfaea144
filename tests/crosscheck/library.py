"""The library's answers, asked for in the way that a combination says."""

import collections
import dataclasses
import functools
import random
import warnings

import jax
import numpy as np

import jaxqmc as jq

from .choices import is_exact
from .objects import as_integrand, as_payoff, build, build_by_leaves
from .reading import Reading
from .routes import AMONG_OTHERS, on_paths
from .trade import spots_of
from .twists import TWISTS

SAMPLES = 1024
STEPS = 64  # On the finest grid, where time steps are needed.
ATOL, RTOL = 2e-4, 3e-3  # The first is a share of the spot.
COST = 2e7  # Of an adaptive run, in time steps of one asset.
KEYS_FOR_GRAD = 8  # `jax.grad` gives no error bar, so the spread over keys makes one.
# Fixed counts promise nothing about the time-step bias. This share of a value is put down to it
# unseen; a larger gap has to be explained by a run on a finer grid.
PRESUMED_BIAS = 0.01
QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version__[:5] == "0.10." else {}
SCHEMES = {"stochastic-vol": ("euler",), "local-vol": ("euler",)}


class Library:
    """Each attempt has its own key. From the third, fixed runs measure their bias too.

    `calls` counts "all" the eager calls on users' code, those to "greeks", and those in which one
    of the library's checks on itself "fired".
    """

    def __init__(self, combination, seed, calls=None):
        self.choice, self.seed = combination, seed
        self.calls = collections.Counter() if calls is None else calls
        twist = TWISTS.get(combination.twist)
        self.greeks = twist.greeks if twist else ("delta", "gamma", "vega")
        # Under a named scheme, each step of each root's search is a whole path.
        self.most_repeats = (
            32 if is_exact(combination) else 3 if combination.option == "scheme" else 8
        )
        self._runs = {}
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
        is_hurried = jax.config.values["jax_disable_most_optimizations"]
        options = QUICK_TO_COMPILE if is_hurried else None
        self._compiled = jax.jit(self._estimates, static_argnums=(0, 1), compiler_options=options)

    def read(self, trade, attempt, what="price", repeats=1):
        """Readings by name, each the mean over `repeats` keys.

        `what` is among "price", "greeks", "grad", "as-payoff" and "integral".
        """
        readings = self._pooled(trade, attempt, what, STEPS, repeats)
        if self.choice.method == "tolerance" or not any(r.bias for r in readings.values()):
            return readings
        if attempt >= 2:
            coarse, readings = readings, self._pooled(trade, attempt, what, 4 * STEPS, repeats)
            # Even at weak order 1/2, what is left is no more than what the finer grid removed.
            readings = {
                name: _widened(fine, 1.5 * abs(fine.value - coarse[name].value))
                for name, fine in readings.items()
            }
        return readings

    def price(self, trade, attempt):
        return self.read(trade, attempt)["price"]

    def price_on_grid(self, trade, attempt):
        return self._pooled(trade, attempt, "price", STEPS, 1)["price"].on_its_grid()

    def objects_to(self, trade, attempt):
        """Whether pricing it warns or does not converge. This call is left out of `calls`."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = self._estimates("price", STEPS, trade, self._key(attempt))["price"]
        kinds = UserWarning, jq.ConvergenceWarning
        return any(issubclass(each.category, kinds) for each in caught) or not found.converged

    def but(self, **changes):
        return Library(self.choice._replace(**changes), self.seed, self.calls)

    def method(self, steps=STEPS):
        exact = is_exact(self.choice)
        is_dear = self.choice.check == "grad" or self.choice.contract == "script"
        samples = SAMPLES // 4 if is_dear else SAMPLES
        is_stepped_pair = (self.choice.model, self.choice.option) == ("two-assets", "scheme")
        is_stepped_pair &= self.choice.contract in ("barrier", "nested")
        if self.choice.check == "greeks" and (is_stepped_pair or self.choice.model == "local-vol"):
            # Each step of each root's search is a whole path.
            samples = SAMPLES // (64 if is_stepped_pair else 16)
        if self.choice.twist == "early-exercise":  # Each node of a path tries many steps.
            samples = SAMPLES // 8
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

    def _key(self, attempt, repeat=0):
        return jax.random.fold_in(jax.random.key(self.seed), attempt + 10 * repeat)

    def _pooled(self, trade, attempt, what, steps, repeats):
        runs = self._runs.setdefault((str(trade), attempt, what, steps), [])
        for repeat in range(len(runs), repeats):
            runs.append(self._readings(trade, self._key(attempt, repeat), what, steps))
        return {name: Reading.pooled([run[name] for run in runs[:repeats]]) for name in runs[0]}

    def _run(self, what, steps, trade, key):
        """Odd numbers and runs that do not converge give warnings, which are no faults."""
        compiled = self.choice.call == "jit" and what != "as-payoff"
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = (self._compiled if compiled else self._estimates)(what, steps, trade, key)
        if not compiled and (trade.is_users_code or what == "as-payoff"):
            fired = any(map(is_self_check, caught))
            self.calls.update({"all": 1, "greeks": int(what == "greeks"), "fired": int(fired)})
        return found

    def _readings(self, trade, key, what, steps):
        run = functools.partial(self._run, what, steps, trade)
        if what not in ("grad", "integral"):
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
        if what == "integral":
            return self._integral(trade, key)
        model, contract = map(build_by_leaves if self.choice.call == "leaves" else build, trade)
        contract = as_payoff(trade) if what == "as-payoff" else contract
        if self.choice.twist == "paths":
            value, stderr = on_paths(trade, self.method(steps), key)
            bias = 0.0 if is_exact(self.choice) else np.nan
            return {"price": jq.Estimate(value, stderr, bias, True, 0.0, (), 16)}
        keywords, pick = {"key": key}, lambda value: value
        if route := AMONG_OTHERS.get(self.choice.twist):
            contract, pick = route(trade)
        if self.choice.method == "tolerance":
            budget = jq.Budget(COST / len(spots_of(trade.model)), levels=3, progress=False)
            if self.choice.twist == "substeps":  # Its levels start coarse, and compile nothing.
                budget = jq.Budget(10 * COST, progress=False)
            keywords |= {"atol": ATOL * trade.size, "rtol": RTOL, "budget": budget}
        if what != "greeks":
            return {"price": jq.price(model, contract, self.method(steps), **keywords).select(pick)}
        if self.choice.twist != "none" or self.seed % 3:  # The rest take every Greek, as users do.
            keywords["only"] = self.greeks
        greeks = jq.greeks(model, contract, self.method(steps), **keywords)
        return {name: getattr(greeks, name).select(pick) for name in ("price", *self.greeks)}

    def _integral(self, trade, key):
        def value(strike):
            integrand = as_integrand(trade.with_option(strike=strike))
            estimate = jq.integrate(integrand, 1, jq.SingleLevel(SAMPLES), key=key)
            return estimate.value, estimate

        slope, estimate = jax.grad(value, has_aux=True)(trade.option.strike)
        return estimate, {"dual delta": slope}

    def _gradient(self, steps, trade, key):
        def value(inputs):
            moved = trade.with_model(spot=inputs["delta"])
            moved = moved.with_option(strike=inputs.get("dual delta"))
            estimate = jq.price(*map(build, moved), self.method(steps), key=key)
            return estimate.value, estimate

        inputs = {"delta": trade.base.spot, "dual delta": trade.option.strike}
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


def is_self_check(warning):
    is_ours = issubclass(warning.category, jq.ConvergenceWarning)
    return is_ours and str(warning.message).startswith("A self-check")


def _widened(reading, bias):
    return dataclasses.replace(reading, bias=reading.bias + bias)

"""From a combination of choices to trades, with awkward numbers among them."""

import random

import numpy as np

from .choices import is_exact
from .formulas import (
    CONTINUOUS_PAYOFFS,
    COUPON_CONDITIONS,
    COUPONS,
    ENDINGS,
    JUMPING_PAYOFFS,
    LOCAL_VOLS,
)
from .oracle.payoffs import underlying_of
from .trade import Spec, Trade, dates_of, rate_of, spots_of
from .wrappers import layers_in

CASH = 20.0


def trades_of(combination, seed):
    """Trades by regime. They differ only in their numbers, so one compiled program serves all."""
    awkward = ["high vol", "zero vol", "negative rate"]
    random.Random(seed).shuffle(awkward)
    regimes = ["ordinary"]
    if combination.contract in ("barrier", "nested"):
        regimes.append("at the barrier")
    if combination.model == "two-assets":
        regimes.append("correlation 1")
    count = 2 if combination.method == "tolerance" else 3  # Adaptive runs compile as they go.
    return {r: Draw(combination, seed, r).trade() for r in (regimes + awkward)[:count]}


class Draw:
    """`shape` decides what is compiled, and is the same in every regime; `number` is not."""

    def __init__(self, combination, seed, regime):
        self.choice, self.regime = combination, regime
        self.shape = random.Random(f"{seed} shape")
        self._numbers = random.Random(f"{seed} {regime}")
        self.layers = layers_in(combination)
        longest = 2.0 if not is_exact(combination) else 5.0 if self.layers else 10.0
        self.maturity = self.pick(0.25, 1.0, 1.0, 3.0, longest)
        self.vol = self._vol()
        self.model = self._wrapped(self.layers, getattr(self, combination.model.replace("-", "_")))
        self.underlying = self._underlying()

    def trade(self):
        return Trade(self.model, getattr(self, self.choice.contract.replace("-", "_"))())

    def pick(self, *options):
        return self.shape.choice(options)

    def number(self, low, high):
        return float(f"{self._numbers.uniform(low, high):.4g}")

    def numbers(self, low, high, count):
        return np.array([self.number(low, high) for _ in range(count)])

    # Models

    def flat(self):
        return Spec("BlackScholes", **self._market(), vol=self.vol, dividend=self.number(0, 0.02))

    def curves(self):
        def curve(level, *shares):
            times = tuple(round(self.maturity * share, 6) for share in shares)
            values = (level * self.numbers(0.6, 1.4, len(times))).round(5)
            return Spec("Curve", times=times, values=values)

        flat = self.flat()
        return flat.replace(
            rate=curve(flat.rate, 0.4, 1.5),
            vol=curve(flat.vol, 0.2, 0.55, 0.8),
            dividend=self._dividend(curve(flat.dividend, 0.5, 1)),
        )

    def stochastic_vol(self):
        looks = self.choice.schedule == "continuous" and self.choice.contract != "asian"
        members = [self.heston, *[self.bates] * (not looks)]
        return self.pick(*members, *[self.rough_bergomi] * (self.choice.option != "scheme"))()

    def levy(self):
        if self._needs_a_brownian_motion:
            return self.merton()
        return self.pick(self.nig, self.merton, self.variance_gamma)()

    def local_vol(self):
        sde = self.sde()
        is_sde = self.choice.option == "scheme" or self.pick(True, False, False)
        if is_sde and not self._needs_a_brownian_motion:
            return sde
        return Spec("LocalVol", **sde.fields, dividend=self._dividend(0.0))

    def two_assets(self):
        perfect = self.regime == "correlation 1"
        correlation = 1.0 if perfect else self.number(-0.7, 0.9)
        vols = self.vol * np.array([1, self.number(1.1, 2) if perfect else self.number(0.6, 1.2)])
        spots = self.numbers(95, 105, 2) + np.array([0.003, 0])  # Never a tie.
        return self.flat().replace(spot=spots, vol=vols.round(4), correlation=correlation)

    def near_singular(self):
        """Like the futures of one commodity, with neighbours almost the same."""
        count = self.pick(24, 36) if is_exact(self.choice) else 8  # Time steps are dear.
        places = np.arange(count) / self.number(8, 16)
        return self.flat().replace(
            spot=(self.numbers(95, 105, count) + np.arange(count) / 10_000).round(4),
            vol=(self.vol * self.numbers(0.8, 1.2, count)).round(4),
            correlation=np.exp(-(np.subtract.outer(places, places) ** 2)),
        )

    def heston(self):
        still = self.regime == "zero vol"  # Of the variance.
        variance = round((0.2 if still else self.vol) ** 2, 4)
        return Spec(
            "Heston",
            **self._market(),
            v0=variance,
            kappa=self.number(1, 3),
            theta=round(variance * self.number(0.7, 1.3), 4),
            xi=0.0 if still else self.number(0.3, 0.9),
            rho=self.number(-0.9, 0),
            dividend=self.number(0, 0.02),
        )

    def bates(self):
        return Spec("Bates", **self.heston().fields, **self._jumps())

    def rough_bergomi(self):
        still = self.regime == "zero vol"  # Of the variance.
        return Spec(
            "RoughBergomi",
            **self._market(),
            variance=round((0.2 if still else self.vol) ** 2, 4),
            hurst=self.number(0.2, 0.29),  # Less would need more steps than the oracle takes.
            eta=0.0 if still else self.number(0.5, 1.2),
            rho=self.number(-0.9, 0),
            dividend=self._dividend(self.number(0, 0.02)),
        )

    def merton(self):
        dividend = self._dividend(self.number(0, 0.02))
        return Spec("Merton", **self._market(), vol=self.vol, **self._jumps(), dividend=dividend)

    def variance_gamma(self):
        clock = {"nu": self.number(0.05, 0.3), "theta": self.number(-0.2, 0.05)}
        return Spec("VarianceGamma", **self._market(), vol=self.vol, **clock)

    def cir(self):
        speed, mean = self.number(0.1, 1), self.number(80, 120)
        return Spec("CIR", **self._market(), speed=speed, mean=mean, vol=round(10 * self.vol, 4))

    def nig(self):
        alpha = self.number(8, 20)
        delta = round(max(self.vol, 0.1) ** 2 * alpha, 4)
        return Spec("NIG", **self._market(), alpha=alpha, beta=self.number(-5, 1), delta=delta)

    def sde(self):
        shape = self.pick(*LOCAL_VOLS, "kinked")
        return Spec("SDE", **self._market(), vol=round(0.7 * self.vol, 4), shape=shape, pivot=100.0)

    # Models from models. `inner` draws the model within.

    def quanto(self, inner):
        model, fx_vol = inner(), self.number(0.15, 0.3)
        count = len(spots_of(model))
        correlations = self.pick(1, -1) * self.numbers(0.4, 0.9, count)
        if self.regime == "correlation 1":  # Assets that move as one must have the same.
            correlations[:] = correlations[0]
        correlation = correlations if count > 1 else float(correlations[0])
        terms = {"rate": self._other_rate(), "fx_vol": fx_vol, "correlation": correlation}
        return Spec("Quanto", model=model, **terms)

    def discounted(self, inner):
        return Spec("Discounted", model=inner(), rate=self._other_rate())

    def hull_white(self, inner):
        """The rate's vol is high enough to matter. Two variances leave less room to correlate."""
        size = self.number(0.15, 0.25) if "joint" in self.layers else self.number(0.25, 0.38)
        vol = round(self.number(0.04, 0.08) / self.maturity**0.75, 4)
        terms = {"reversion": self.number(0.02, 0.6), "correlation": self.pick(1, -1) * size}
        return Spec("HullWhite", model=inner(), vol=vol, **terms)

    def slv(self, inner):
        heston = self.heston()
        variance = {x: heston.get(x) for x in ("v0", "kappa", "theta", "xi", "rho")}
        return Spec("StochasticLocalVol", local_vol_model=inner(), **variance)

    def joint(self, layers):
        """The layers are around the first asset, and the second takes its rate."""
        firsts = (self.heston, self.heston, self.merton, self.local_vol)
        firsts = (self.local_vol, self.flat) if "slv" in layers else firsts
        first = self._wrapped(layers, self.pick(*firsts))
        second = self.pick(self.heston, self.bates, self.curves, self.local_vol)()
        second = second.replace(rate=rate_of(first), spot=second.spot + 0.003)  # Never a tie.
        return Spec("Joint", models=[first, second], correlation=self.two_assets().correlation)

    # Contracts

    def european(self):
        return self._option("European", self._strike())

    def digital(self):
        pays = self.pick("cash", "cash", "asset")
        return self._option("Digital", self._strike(), cash=CASH, pays=pays)

    def asian(self):
        fixings = self._schedule()
        geometric = self.pick(False, False, True) and self.choice.underlying != "spread"
        terms = {"fixings": fixings, "average": "geometric" if geometric else "arithmetic"}
        if fixings != "continuous":
            past = self.pick(0, 0, 2)
            if past:
                terms["past_fixings"] = np.array([self._price(-1, 1) for _ in range(past)])
            if self.pick(False, False, True):
                weights = self.numbers(0.2, 1, past + len(dates_of(fixings, 1)))
                terms["weights"] = weights / weights.sum()  # Else a geometric mean would not scale.
        return self._option("Asian", self.pick(self._strike(), self._strike(), None), **terms)

    def double_average(self):
        schedules = {"fixings": self._schedule(), "strike_fixings": self._listed(0, 6, 2)}
        return self._option("DoubleAverage", self.number(-3, 3), **schedules)

    def lookback(self):
        strike = self.pick(self._strike(), self._strike(), None)
        option = self._option("Lookback", strike, monitoring=self._schedule())
        side = 1 if (option.kind == "call") == (strike is not None) else -1
        return self.pick(option, option, option.replace(extremum=self._price(0.1, 0.5, side)))

    def barrier(self):
        return self._around(self.pick(self.european, self.european, self.digital)())

    def nested(self):
        def other_barrier():
            return self._around(self.european(), outermost=False)

        return self._around(self.pick(self.lookback, self.asian, other_barrier, self.payoff)())

    def payoff(self, formulas=CONTINUOUS_PAYOFFS):
        # On a schedule from today, the payoffs that are struck at today's spot matter most.
        relative = [name for name in formulas if name in ("forward start", "> s[0]")]
        leaning = relative * len(formulas) * (self.choice.schedule == "from-today")
        fixings = self._schedule()
        return Spec(
            "Payoff",
            formula=self.pick(*formulas, *leaning),
            strike=2.5 if self.choice.underlying == "spread" else 101.5,  # Part of the function.
            cash=CASH,
            maturity=self.maturity,
            fixings=4 if fixings == "continuous" else fixings,
            underlying=self.underlying,
        )

    def jumping_payoff(self):
        return self.payoff(JUMPING_PAYOFFS)

    def script(self):
        parts = tuple(self.pick(*each) for each in (COUPON_CONDITIONS, COUPONS, ENDINGS, (0, 1)))
        terms = {"formula": parts, "pays_late": self.pick(False, True), "fixings": self._schedule()}
        terms |= {"cash": CASH, "maturity": self.maturity, "underlying": self.underlying}
        return Spec("Script", strike=self._strike(), **terms)

    # Their parts

    def _wrapped(self, layers, base):
        if not layers:
            return base()
        if layers[0] == "joint":
            return self.joint(layers[1:])
        return getattr(self, layers[0].replace("-", "_"))(lambda: self._wrapped(layers[1:], base))

    @property
    def _needs_a_brownian_motion(self):
        """And a drift that is the library's. Any model can be discounted."""
        return bool(set(self.layers) - {"discounted"})

    def _other_rate(self):
        """A number or a curve, well away from the model's own."""
        rates = self.numbers(0.09, 0.14, 2)
        curve = Spec("Curve", times=(0.6 * self.maturity, self.maturity), values=rates)
        return self.pick(curve, float(rates[0]))

    def _vol(self):
        if self.regime == "zero vol":
            return 0.2 if "slv" in self.layers else 0.0  # There it is the variance's.
        if self.regime != "high vol":
            return self.number(0.15, 0.4)
        if is_exact(self.choice) and self.choice.model != "levy" and not self.layers:
            return round(self.number(2, 7) / self.maturity**0.5, 3)
        return self.number(0.45, 0.6)  # More would need more time steps than the oracle takes.

    def _jumps(self):
        sizes = {"jump_mean": self.number(-0.15, 0.05), "jump_vol": self.number(0.05, 0.15)}
        return {"intensity": self.number(0.3, 2), **sizes}

    def _dividend(self, dividend_yield):
        """Half the time, with ex-dates: one may fall on a fixing, and one is past the maturity."""
        if self.choice.option == "scheme" or self.pick(False, True):
            return dividend_yield
        times = tuple(self.maturity * share for share in (self.pick(0.25, 0.3), 0.8, 1.2))
        paid = {"amounts": self.numbers(1, 4, 3), "proportional": self.numbers(0, 0.03, 3)}
        kinds = self.pick(["amounts"], ["proportional"], list(paid))
        paid = {kind: paid[kind] for kind in kinds}
        return Spec("Dividends", times=times, **paid, dividend_yield=dividend_yield)

    def _market(self):
        rates = (-0.03, -0.005) if self.regime == "negative rate" else (0.03, 0.07)
        return {"spot": self.number(94, 106), "rate": self.number(*rates)}

    def _underlying(self):
        kind, count = self.choice.underlying, len(spots_of(self.model))
        if kind == "basket":
            weights = self.numbers(0.1, 1, count) ** 3
            return Spec("Basket", weights=(weights / weights.sum()).round(4))
        if kind == "spread":
            return Spec("Basket", weights=np.eye(count)[0] - np.eye(count)[-1])
        return None if kind == "single" else Spec(self.pick("BestOf", "WorstOf"))

    def _price(self, low, high, side=1):
        """Between `low` and `high` deviations away from the underlying's price today."""
        holder = Trade(self.model, Spec("European", underlying=self.underlying))
        today = underlying_of(holder, np.reshape(spots_of(self.model), (1, -1, 1))).item()
        move = side * self.number(low, high) * np.clip(self.vol * self.maturity**0.5, 0.05, 0.5)
        spread = self.choice.underlying == "spread"
        return round(float(today + 60 * move if spread else today * np.exp(move)), 5)

    def _strike(self):
        return self._price(-0.6, 0.6)

    def _option(self, name, strike, **terms):
        common = {"kind": self.pick("call", "put"), "underlying": self.underlying}
        return Spec(name, strike=strike, maturity=self.maturity, **terms, **common)

    def _around(self, option, outermost=True):
        side, effect = self.pick(1, -1), self.pick("out", "out", "in")
        distance = (0.004, 0.012) if outermost and self.regime == "at the barrier" else (0.6, 1.4)
        rebate = self.pick(0.0, self.number(1, 8))
        return Spec(
            "Barrier",
            option=option,
            level=self._price(*distance, side),
            knock=f"{'up' if side > 0 else 'down'}-{effect}",
            monitoring=self._schedule(),
            # The manual does not say whether an outer barrier cancels an inner one's rebate.
            rebate=rebate if outermost else 0.0,
        )

    def _schedule(self):
        kind = self.choice.schedule
        if kind == "count":
            return (
                self.pick(2, 4, 8) if self.choice.check == "telescope" else self.pick(3, 4, 7, 12)
            )
        if kind == "from-today":
            return (0.0, *self._listed(2, 15, self.pick(1, 3)), self.maturity)
        if kind == "uneven":
            return (*self._listed(1, 15, self.pick(2, 4)), self.maturity)
        return self._listed(1, 4, 2) if kind == "early" else "continuous"

    def _listed(self, first, last, count):
        """Dates among the sixteenths of the maturity, so that finer grids of even steps agree."""
        sixteenths = sorted(self.shape.sample(range(first, last + 1), count))
        return tuple(self.maturity * each / 16 for each in sixteenths)

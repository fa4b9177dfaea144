"""The trades of each twist: ordinary draws, with a part replaced."""

import numpy as np

from .choices import is_exact
from .draws import CASH, Draw
from .formulas import WATCHING_STEPS
from .trade import Spec, Trade, dates_of, with_bases
from .twists import TWISTS

DAY = 1 / 365


def twisted_trades_of(combination, seed):
    """Trades by regime."""
    regimes = TWISTS[combination.twist].regimes
    return {regime: TwistedDraw(combination, seed, regime).trade() for regime in regimes}


class TwistedDraw(Draw):
    """Each twist has a method of its name, except those that only choose idioms."""

    def trade(self):
        if idioms := TWISTS[self.choice.twist].idioms:
            return Trade(self.model, self._in_idiom(idioms[0]))
        if self.choice.twist in ("table", "legs", "paths"):
            return super().trade()
        return getattr(self, self.choice.twist.replace("-", "_"))()

    # Dates

    def tie_today(self):
        """The note is struck at a spot which, times its own reciprocal, is less than 1."""
        real = np.dtype(self.choice.precision).type
        spots = iter(lambda: round(self._numbers.uniform(50, 5000), 2), None)
        spot = next(x for x in spots if real(x) * (real(1) / real(x)) < 1)
        dates = (0.0, self.maturity / 2, self.maturity)
        return Trade(self.model.replace(spot=spot), self._written("autocall", spot, dates, spot))

    def tomorrow(self):
        model = self.model.replace(vol=self.number(0.05, 0.1))
        deviations = self.pick(1, -1) * self.number(0.3, 0.9)
        strike = model.spot * (1 + deviations * model.vol * DAY**0.5)
        return Trade(model, self._written("digital: where", strike, (DAY, self.pick(3.0, 5.0))))

    def repeated_date(self):
        dates = tuple(self.maturity * share for share in (0, 0.25, 0.25, 1))
        return Trade(self.model, self._written("digital: where", self._price(0.2, 0.6, -1), dates))

    def late_payment(self):
        """Today's coupon has been earned, and all are paid at the end."""
        dates = (0.0, self.maturity / 2, self.maturity)
        script = self._written("digital: where", self._price(2, 3, -1), dates)
        return Trade(self.model, script.replace(payments=(self.maturity,) * 3))

    def replayed(self):
        """The last past date is still unpaid. The fixings are near the strike, so few end it."""
        script = self.script().replace(pays_late=False)
        past = tuple(-self.maturity * share for share in (0.5, 0.3, 0.1)[self.pick(0, 1, 2) :])
        dates = (*past, *dates_of(script.fixings, self.maturity).tolist())
        fixings = (script.strike + self.numbers(-12, 4, len(past))).round(4)
        payments = tuple(date + 0.2 * self.maturity for date in dates)
        return Trade(self.model, script.replace(past=past, past_fixings=fixings, payments=payments))

    def watched(self):
        """They are enough for a bridge level, and miss some of the script's own dates."""
        return self._watching(50 if is_exact(self.choice) else 130)

    def watched_continuously(self):
        return self._watching("continuous")

    # Payoffs

    def root_in_where(self):
        dates = (DAY, self.maturity / 2, self.maturity)
        return Trade(self.model, self._written("root", self._price(0.6, 1), dates))

    def worthless(self):
        """The dividend is more than the price on many paths."""
        vol, amount = self.number(0.5, 0.7) / self.maturity**0.5, self.numbers(55, 75, 1)
        paid = Spec("Dividends", times=(self.maturity / 2,), amounts=amount, dividend_yield=0.0)
        model = self.model.replace(vol=vol, dividend=paid)
        return Trade(model, self._written("digital: where", 0.0, (self.maturity,)))

    def far_tail(self):
        deviation = self.vol * self.maturity**0.5
        mean = (self.model.rate - self.model.dividend) * self.maturity - deviation**2 / 2
        strike = float(self.model.spot * np.exp(mean + self.number(4.7, 5) * deviation))
        return Trade(self.model, self._written("digital: where", strike, (self.maturity,), 1e7))

    def changed_global(self):
        call = self._written("call", self._strike(), self._schedule())
        return Trade(self.model, call.replace(held_in="global"))

    def equal_callables(self):
        call = self._written("call", self._price(0.5, 1), self._schedule())
        return Trade(self.model, call.replace(held_in="tuple"))

    def integral(self):
        return Trade(self.model, self.digital().replace(kind="call", pays="cash"))

    def early_exercise(self):
        """Over at most three years, and at a rate that makes the right worth much."""
        maturity = min(self.maturity, 3.0)
        terms = {"maturity": maturity, "exercise": self.pick(3, 4), "kind": "put"}
        put = Spec("American", strike=self._price(0, 0.5), **terms)
        rate = self.number(0.1, 0.15)
        return Trade(with_bases(self.model, lambda base: base.replace(rate=rate)), put)

    # Models

    def own_jumps(self):
        return self._under(Spec("Crash", **self.flat().fields, **self._crashes()))

    def no_drift(self):
        return self._under(Spec("DriftlessCrash", **self.flat().fields, **self._crashes()))

    def black_scholes_subclass(self):
        return self._under(Spec("CrashingBlackScholes", **self.flat().fields, **self._crashes()))

    def merton_subclass(self):
        fields = self.flat().fields | self._jumps() | self._crashes()
        return self._under(Spec("CrashingMerton", **fields))

    def own_stochastic_vol(self):
        eta, rho = round(self.number(1, 1.5) / self.maturity**0.5, 4), self.number(-0.8, -0.5)
        return self._under(Spec("LognormalVol", **self._market(), vol=self.vol, eta=eta, rho=rho))

    def own_step(self):
        fields = self.own_stochastic_vol().model.fields
        return self._under(Spec("SteppedLognormalVol", **fields))

    def substeps(self):
        return self.own_step()

    def square_root(self):
        """A few per cent of the paths end at 0."""
        vol = round(self.number(7.5, 9) / self.maturity**0.5, 4)
        return self._under(Spec("SquareRoot", **self._market(), vol=vol))

    def vol_spike(self):
        """One day adds about a fifth to the variance."""
        start = round(self.maturity * self.number(0.1, 0.45) / DAY) * DAY
        spike = round(self.vol * (0.2 * self.maturity / DAY) ** 0.5, 4)
        times, vols = (start, start + DAY, self.maturity), np.array([self.vol, spike, self.vol])
        vol, form = Spec("Curve", times=times, values=vols), self.pick("LocalVol", "SDE")
        return self._under(Spec("SpikedVol", **self._market(), vol=vol, form=form))

    def rare_jumps(self):
        jumps = {"intensity": self.number(1e-5, 2e-5), "jump_mean": -0.5, "jump_vol": 0.1}
        model = Spec("Merton", **self._market(), vol=self.vol, **jumps)
        return Trade(model, self._written("below", 0.75 * model.spot, (DAY,), 1e8))

    def term_surface(self):
        times = (self.maturity / 2, self.maturity)
        vol = Spec("Curve", times=times, values=self.vol * self.numbers(0.7, 1.3, 2))
        return self._under(Spec("TermSurface", **self._market(), vol=vol))

    def skewed_surface(self):
        """Its quotes are those of the square-root model."""
        expiries = tuple(dates_of(2, self.maturity).tolist())
        vol = round(self.number(1.5, 2.5) / self.maturity**0.5, 4)
        self.vol = vol / 10  # The strike is drawn by the lognormal vol.
        return self._under(Spec("SkewedSurface", **self._market(), vol=vol, expiries=expiries))

    # Their parts

    def _crashes(self):
        return {"crashes": self.number(0.2, 0.6), "loss": self.number(0.15, 0.3)}

    def _watching(self, monitoring):
        cash = round(100 * min(self.vol * self.maturity**0.5, 0.5), 2)
        script = self._written(self.pick(*WATCHING_STEPS), self._price(-0.2, 0.2), 3, cash)
        return Trade(self.model, script.replace(monitoring=monitoring, underlying=self.underlying))

    def _in_idiom(self, formula):
        """Its cap or target is a part of a deviation, so that many paths meet it."""
        count = 1 if self.choice.contract == "payoff" else self.pick(3, 4)
        cash = round(40 * min(self.vol * self.maturity**0.5, 0.5), 2)
        return self._written(formula, self._strike(), count, cash)

    def _under(self, model):
        self.model = model
        trade = super().trade()
        can_reach_zero = model.name == "SquareRoot" and trade.option.name == "Asian"
        return trade.with_option(average="arithmetic") if can_reach_zero else trade

    def _written(self, formula, strike, fixings, cash=CASH):
        maturity = fixings[-1] if isinstance(fixings, tuple) else self.maturity
        terms = {"strike": strike, "cash": cash, "maturity": maturity, "fixings": fixings}
        return Spec(self.choice.contract.title(), formula=formula, **terms, underlying=None)

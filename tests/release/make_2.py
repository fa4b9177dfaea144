"""Record version 2 of what a release stores and accepts, for tests/test_release.py.

objects_2.pickle.xz and signatures_2.json were made by commit 9d53bb9, and are never remade with
newer code. With that commit's `jaxqmc` and `docs` beside this repository's `tests`:

    python -c "from tests.release.make_2 import main; main()"

Pickles name the functions and the class below, and the tests make the calls below again: change
neither.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq
from tests.release import make, record

SUFFIX = "_2"
# Those that the manual shows, besides the members in version 1.
MEMBERS = (
    *("Curve.from_zero_rates", "Curve.from_discount_factors", "Curve.from_implied_vols"),
    *("LocalVol.fit", "SurfaceFit.moves", "SurfaceFit.plot", "Boundary.plot", "Estimate.bounds"),
    *("Model.log_moves", "Model.schemes", "Noise.normals", "Noise.gamma", "Noise.jumps"),
)


class Crash(jq.Model):
    """A user's model, whose price falls by the share `loss` at each jump."""

    vol: float
    intensity: float
    loss: float
    dividend: float = 0.0

    def log_moves(self, noise):
        variance = self.vol**2 * noise.durations
        jumps = jnp.log1p(-self.loss) * noise.jumps(self.intensity)
        return jumps + self.intensity * self.loss * noise.durations - variance / 2, variance


def phoenix(state, price, terms):
    level = price / terms["reference"]
    pays, called = level >= 0.8, level >= terms["call_level"]
    owed = state["missed"] * terms["memory"] + terms["coupon"]
    state = {"missed": jnp.where(pays, 0, owed), "seen": state["seen"] + 1}
    return state, jnp.where(pays, owed, 0) + 100 * called, called


def coupons(state, price, terms):
    return state, terms["coupon"] + terms["is_last"] * jnp.minimum(price, 100), False


def capped_average(prices, terms):
    return jnp.clip(prices @ terms["weights"] - terms["strike"], 0, terms["cap"])


def skew(t, s):
    return 0.25 + 0.1 * jnp.tanh(2 - s / 50) * jnp.exp(-t)


def log_price(prices, hidden, state):
    return [jnp.log(prices[0])]


def inputs():
    """What a user builds by hand. No two numbers in one are equal, so a swap of leaves shows."""
    dates, pillars, trades = [0.25, 0.5, 1.0], [0.4, 1.5], jq.trades
    rates = jq.Curve.from_zero_rates(pillars, [0.028, 0.031])
    factors = jq.Curve.from_discount_factors(pillars, [0.99, 0.95])
    vols = jq.Curve.from_implied_vols(pillars, [0.3, 0.26])
    dividends = jq.Dividends([0.3, 0.8], [1.5, 2], [0.01, 0.02], 0.005)
    quotes = [[0.25, 0.22, np.nan], [0.245, 0.225, 0.21]]
    surface = jq.VolSurface([0.5, 1], [90, 101, 110], quotes, smoothing=3)
    jumps, heston = (0.4, -0.12, 0.18), (0.05, 1.5, 0.04, 0.3, -0.7)
    bond = jq.Script(coupons, dates, terms={"coupon": 3}, per_date={"is_last": [0, 0, 1]})
    call, policy = jq.European(101, 1), jq.Policy(log_price, effort=1)
    return {
        "black-scholes": jq.BlackScholes(100, 0.04, 0.3, 0.01),
        "low spot": jq.BlackScholes(36, 0.06, 0.2),
        "zero rates": rates,
        "discount factors": factors,
        "implied vols": vols,
        "dividends": dividends,
        "surface": surface,
        "quoted curves": jq.BlackScholes(100, factors, vols, rates),
        "paying": jq.BlackScholes(100, rates, 0.3, dividends),
        "two paying": jq.BlackScholes([100, 90], 0.04, [0.3, 0.2], [dividends, 0.015], 0.5),
        "local vol function": jq.LocalVol(100, 0.04, skew, 0.01),
        "local vol surface": jq.LocalVol(100, rates, surface, 0.01),
        "merton": jq.Merton(100, 0.05, 0.2, *jumps, 0.01),
        "bates": jq.Bates(100, 0.03, *heston, *jumps, 0.01),
        "variance gamma": jq.VarianceGamma(100, 0.05, 0.2, 0.35, -0.1, 0.01),
        "rough bergomi": jq.RoughBergomi(100, 0.03, 0.05, 0.2, 1.1, -0.7, 0.01),
        "own model": Crash(100, 0.03, 0.2, 0.4, 0.25, 0.01),
        "sde": jq.SDE(100, 0.04, make.drift, make.diffusion, {"vol": 2.0, "power": 0.5}),
        "call": call,
        "asian": jq.Asian(101, 1, 4),
        "lookback": jq.Lookback(101, 1, monitoring=32),
        "window barrier": jq.Barrier(call, 90, window=(0.25, 0.75)),
        "script": jq.Script(
            phoenix,
            dates,
            {"missed": 2.0, "seen": 3},
            terms={"reference": 98, "coupon": 4, "memory": True},
            per_date={"call_level": [1.05, 0.95, 0.9]},
            payments=[0.27, 0.52, 1.02],
        ),
        "autocallable": trades.autocallable(
            dates,
            [102, 91],
            [1.05, 0.95, 0.9],
            call_amount=101,
            coupon=3,
            coupon_level=0.8,
            memory=True,
            knock_in=0.7,
            knock_in_dates=[0.125, 0.75],
            missed=6,
        ),
        "tarf": trades.tarf(dates, 99, 20, leverage=2, knockout="part-gain", gained=3),
        "cliquet": trades.cliquet(
            dates, local_floor=-0.03, local_cap=0.08, global_floor=0.02, last_fixing=97
        ),
        "range accrual": trades.range_accrual(dates, [90, 88, 85], 115, 2),
        "payoff with terms": jq.Payoff(
            capped_average, 1, dates, terms={"strike": 97, "cap": 15, "weights": [0.2, 0.3, 0.5]}
        ),
        "bermudan": jq.American(40, 1, 4, kind="put"),
        "american": jq.American(40, 1, kind="put"),
        "worst-of bermudan": jq.American(95, 1, dates, kind="put", underlying=jq.WorstOf()),
        "callable": jq.Cancellable(bond, [0.25, 0.5], 96),
        "puttable": jq.Cancellable(bond, [0.5], 92, by="holder"),
        "policy": policy,
        "method with a policy": jq.SingleLevel(64, policy=policy),
        "open features": jq.SingleLevel(policy=jq.Policy(log_price)),
        "few": jq.SingleLevel(64),
        "fixed": jq.SingleLevel(512),
        "stepped": jq.SingleLevel(512, 16),
        "tilted": jq.SingleLevel(512, tilt=True),
    }


def estimates(given, key):
    """Results that can be traced, so that today's structure costs no compile."""
    model, script, call, few = map(given.get, ("black-scholes", "script", "call", "few"))
    only = ["delta", "vega", "model", "contract"]
    return {
        "script greeks": jq.greeks(model, script, few, key=key),
        "sde greeks": jq.greeks(given["sde"], call, given["stepped"], key=key, only=only),
        "own model greeks": jq.greeks(given["own model"], call, few, key=key, only=only),
        "cash flows": jq.cash_flows(model, script, few, key=key),
        "estimate with bounds": jq.price(given["low spot"], given["bermudan"], few, key=key),
    }


def plans_and_fits(given, key):
    """What else the library returns."""
    model, low, put = map(given.get, ("black-scholes", "low spot", "bermudan"))
    policy = jq.plan(low, put, key=key, atol=1e-2)
    searched = jq.plan(model, given["lookback"], key=key, atol=3e-3)
    assert "Searched" in repr(searched.transform)
    return {
        "planned policy": policy,
        "planned features": jq.plan(low, put, given["open features"], key=key, atol=1e-2),
        "planned call dates": jq.plan(model, given["callable"], key=key, atol=5e-2),
        "planned script": jq.plan(model, given["script"], key=key, atol=5e-2),
        "searched plan": searched,
        "boundary": jq.exercise_boundary(low, put, policy),
        "surface fit": given["local vol surface"].fit(),
        "target": jq.target_of(model, given["asian"]),
    }


TRADES = [
    *(
        ("black-scholes", contract, "fixed")
        for contract in ("tarf", "cliquet", "range accrual", "payoff with terms", "window barrier")
    ),
    *((model, "asian", "fixed") for model in ("quoted curves", "paying", "merton", "own model")),
    *((model, "call", "stepped") for model in ("local vol function", "local vol surface")),
    *((model, "call", "stepped") for model in ("bates", "rough bergomi")),
    ("variance gamma", "asian", "fixed"),
    ("two paying", "autocallable", "fixed"),
    ("black-scholes", "asian", "tilted"),
    ("black-scholes", "script", "planned script"),
    ("black-scholes", "lookback", "searched plan"),
    ("black-scholes", "callable", "planned call dates"),
    ("low spot", "bermudan", "planned policy"),
    ("low spot", "bermudan", "planned features"),
]


def signatures():
    """For each name on the API page and its members: the parameters, or None if it has none."""
    members = [name for name in record.read(make.SUFFIX)["signatures"] if "." in name]
    names = sorted({*record.names_on_the_api_page(), *members, *MEMBERS})
    return {name: record.signature_of(name) for name in names}


def main():
    jax.config.update("jax_enable_x64", True)
    key, given, accepted = jax.random.key(0), inputs(), signatures()
    measured = estimates(given, key)
    objects = given | measured | plans_and_fits(given, key)
    record.write(SUFFIX, objects, TRADES, measured, accepted, key)

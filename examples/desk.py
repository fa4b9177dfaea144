"""A desk's day, from a table of quotes and a term sheet to a risk report.

It needs pandas. Give a file name, such as grid.png, to save the plot of the scenarios.
"""

import io
import sys

import jax
import numpy as np
import pandas as pd

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)
np.set_printoptions(precision=3, suppress=True)

TODAY, TOMORROW = "2026-12-22", "2026-12-23"
KEY = jax.random.key(0)  # One key for all runs, so that much of their noise cancels.
SPOTS = pd.Series({"index": 5200.0, "stock": 84.0})
QUOTES = pd.read_csv(
    io.StringIO("""asset,expiry,strike,vol
index,2027-01-15,4400,0.275
index,2027-01-15,4800,0.232
index,2027-01-15,5200,0.195
index,2027-01-15,5600,0.172
index,2027-03-19,4000,0.290
index,2027-03-19,4600,0.241
index,2027-03-19,5200,0.200
index,2027-03-19,5800,0.176
stock,2027-01-15,68,0.372
stock,2027-01-15,76,0.333
stock,2027-01-15,84,0.305
stock,2027-01-15,92,0.296
stock,2027-03-19,60,0.385
stock,2027-03-19,72,0.336
stock,2027-03-19,84,0.302
stock,2027-03-19,96,0.290
""")
)
# The term sheet. The note was struck last spring, and has missed its last coupon.
STRUCK = np.array([5350.0, 92.0])
OBSERVED = ["2026-05-05", "2026-08-05", "2026-11-05", "2027-01-05", "2027-02-05"]
FIXINGS = [[5300, 88], [5050, 81], [4900, 77]]


def market(today: str, move: float = 0.0, shift: float = 0.0) -> jq.LocalVol:
    """Fit a day's market, with the spots moved by a share and the quoted vols shifted."""
    tables = (
        QUOTES[QUOTES.asset == name].assign(vol=lambda x: x.vol + shift) for name in SPOTS.index
    )
    surfaces = [jq.VolSurface.from_quotes(each, today=today) for each in tables]
    return jq.LocalVol(SPOTS * (1 + move), 0.03, surfaces, correlation=0.6).calibrated()


def note(today: str, coupon: float = 2.0) -> jq.Script:
    """A worst-of phoenix, whose knock-in is watched on each business day and has not happened."""
    watched = pd.bdate_range(today, OBSERVED[-1], inclusive="right")
    return jq.trades.autocallable(
        jq.year_fractions(OBSERVED, today),
        STRUCK,
        coupon=coupon,
        coupon_level=0.85,
        memory=True,
        knock_in=0.8,
        knock_in_dates=jq.year_fractions(watched, today),
        past_fixings=FIXINGS,
    )


model, method = market(TODAY), jq.SingleLevel(512, steps=1)  # A step for each watched day.
print(*model.fit(), sep="\n")

risk = jq.greeks(model, note(TODAY), method, key=KEY, only=["delta", "vega", "decay", "contract"])
print(f"\nprice {risk.price}\ndelta {risk.delta}\ndecay {risk.decay}")
print(
    "vega for a point of each quote, by asset, expiry and strike:", risk.vega.value / 100, sep="\n"
)

# The price is linear in the coupon, so one step of Newton's method finds the fair one.
is_paid = note(TODAY).per_date["coupon"] > 0
per_coupon = risk.contract.per_date["coupon"].map(lambda slopes: slopes @ is_paid)
coupon = 2.0 - (risk.price - 100) / per_coupon
at_par = jq.price(model, note(TODAY, float(coupon)), method, key=KEY)
print(f"\nThe fair coupon is {float(coupon):.3f}, at which the price is {at_par}")

step, shift = 0.01, 0.005
factors = 1 + step * np.arange(-2, 3)
grid = jq.scenarios(model, note(TODAY), method, key=KEY, spot=factors, vol=[0, shift])
print("\n", pd.DataFrame(grid.value, factors, ["vols as quoted", "half a point up"]).round(2))
if sys.argv[-1].endswith((".png", ".pdf")):
    grid.plot().figure.savefig(sys.argv[-1])

# Overnight, both spots fall by one step of the grid, and all vols rise by its shift.
after = jq.price(market(TOMORROW, -step, shift), note(TOMORROW), method, key=KEY)
explained = {
    "delta": risk.delta.map(lambda delta: -step * delta @ SPOTS.to_numpy()),
    "gamma": grid.map(lambda x: (x[1, 0] - 2 * x[2, 0] + x[3, 0]) / 2),
    "vega": risk.vega.map(lambda vega: shift * vega.sum()),
    "vanna": grid.map(lambda x: x[1, 1] - x[2, 1] - x[1, 0] + x[2, 0]),
    "decay": risk.decay / 365,
}
profit = after - risk.price
unexplained = profit - sum(explained.values())
third_order = grid.map(lambda x: (x[0, 0] - 2 * x[1, 0] + 2 * x[3, 0] - x[4, 0]) / 12)
print()
for name, each in {"profit": profit, **explained, "unexplained": unexplained}.items():
    print(f"{name:<12}{float(each):7.3f} ± {each.stderr:.3f}")
print(f"The third-order term in the spots is {float(third_order):.3f}.")

# The book: the note, and puts that hedge it, at their quoted vols.
flat = jq.BlackScholes(SPOTS[["stock"]], 0.03, 0.336)
put = jq.European(72, jq.year_fractions("2027-03-19", TODAY), kind="put")
trades = [(model, note(TODAY)), (flat, put)]
book = [risk, *jq.greeks_book(trades[1:], key=KEY, only=["delta"])]
print("\n", jq.book_frame(trades, book, ["note", "put"]).filter(regex=r"price|delta").T.round(4))
print("net delta", jq.book_total(trades, book, "delta", quantities=[1, 4]))

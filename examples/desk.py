"""A desk's day: quotes to surfaces, a worst-of note, and its price, Greeks and vega map.

Give a file name to save the pictures of the first asset.
"""

import sys

import jax
import numpy as np

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)
np.set_printoptions(precision=2, suppress=True)


def years(*dates: str) -> np.ndarray:
    return jq.year_fractions(dates, today="2026-12-22")


expiries, moneyness = years("2027-03-19", "2027-06-18", "2027-12-17"), np.linspace(0.7, 1.2, 6)
index_vols = [
    [np.nan, 0.290, 0.238, 0.195, 0.168, np.nan],
    [0.315, 0.270, 0.231, 0.200, 0.177, 0.166],
    [0.288, 0.256, 0.228, 0.205, 0.187, 0.175],
]
stock_vols = [
    [np.nan, 0.372, 0.331, 0.305, 0.296, 0.301],
    [0.392, 0.353, 0.323, 0.302, 0.291, 0.289],
    [0.365, 0.338, 0.316, 0.300, 0.289, 0.284],
]
spots = np.array([5200.0, 84.0])
model = jq.LocalVol(
    spots,
    rate=jq.Curve.from_zero_rates(expiries, [0.028, 0.029, 0.031]),
    vol=[
        jq.VolSurface(expiries, spot * moneyness, vols, smoothing=100)
        for spot, vols in zip(spots, [index_vols, stock_vols], strict=True)
    ],
    dividend=[0.015, jq.Dividends(years("2027-05-12"), [2.6])],
    correlation=0.6,
)
fits = model.fit()
print(*fits, sep="\n")

dates = years("2027-06-18", "2027-12-17")
note = jq.trades.autocallable(dates, spots, coupon=4, coupon_level=0.75, knock_in=0.7)
method = jq.SingleLevel(8192, steps=16)
risk = jq.greeks(model, note, method, key=jax.random.key(0), only=["delta", "vega"])
print(f"price {risk.price}\ndelta {risk.delta}")
print(
    "vega for a point of each quote, by asset, expiry and strike:", risk.vega.value / 100, sep="\n"
)

print(f"Their standard errors are at most {risk.vega.stderr.max() / 100:.2f}.")

if sys.argv[-1].endswith((".png", ".pdf")):
    fits[0].plot(risk.vega.value[0]).savefig(sys.argv[-1])

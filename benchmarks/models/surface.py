"""Fit a quoted surface, give its quotes back by Monte Carlo, and time the vega map.

Run `python -m benchmarks surface FILE`. The file is not part of the project. It is JSON, with the
"spot", "expiries", "zero_rates", "strikes" and "vols", and the quotes to leave out of the RMS as
"butterfly_violations_expiry_strike".
"""

import argparse
import json
from pathlib import Path

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import once, print_table, timed

KEY = jax.random.key(0)


def main(path: Path) -> None:
    data = json.loads(path.read_bytes())
    spot, expiries, zeros, strikes, vols = (
        np.array(data[name]) for name in ("spot", "expiries", "zero_rates", "strikes", "vols")
    )
    counts = np.isfinite(vols)
    for expiry, strike in data["butterfly_violations_expiry_strike"]:
        counts[abs(expiries - expiry).argmin(), abs(strikes - strike).argmin()] = False
    rate = jq.Curve.from_zero_rates(expiries, zeros)
    model = jq.LocalVol(spot, rate, jq.VolSurface(expiries, strikes, vols))
    seconds, fit = once(model.fit)

    # Out of the money, where a price says most about its vol.
    parity = spot - strikes * np.exp(-zeros * expiries)[:, None]
    kinds = np.where(parity > 0, "put", "call")
    trades = [
        (model, jq.European(strike, expiry, kind=str(kind)))
        for expiry, row in zip(expiries, kinds, strict=True)
        for strike, kind in zip(strikes, row, strict=True)
    ]
    book_seconds, book = once(lambda: jq.price_book(trades, key=KEY, atol=1e-5 * spot))
    print(f"{sum(bool(each.converged) for each in book)} of {len(book)} prices have converged.")
    calls = np.reshape([each.value for each in book], vols.shape) + np.maximum(parity, 0)
    found = jq.closed_form.implied_vol(calls, spot, strikes, expiries[:, None], zeros[:, None])
    misses = {"The fit": fit.moves, "Monte Carlo": found - vols}
    rows = (
        (name, 1e4 * np.sqrt(np.mean(np.asarray(x)[counts] ** 2))) for name, x in misses.items()
    )
    print_table(["against the quotes", "RMS, bp"], rows)

    trade = model, jq.Asian(spot, expiries[-1], 24), jq.SingleLevel(4096, steps=96)
    price = timed(lambda: jq.price(*trade, key=KEY), 3)
    vegas = timed(lambda: jq.greeks(*trade, key=KEY, only=["vega"]), 3)
    rows = [("The fit", seconds, "", ""), ("The quotes, to 1e-5 of the spot", book_seconds, "", "")]
    rows.append(("An Asian's price", price.cold, price.warm, 1))
    rows.append((f"Its {vols.size} vegas", vegas.cold, vegas.warm, vegas.warm / price.warm))
    print_table(["work", "first call, s", "warm, s", "prices"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    main(parser.parse_args().file)

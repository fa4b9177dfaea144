"""A note on the worst of three stocks, which its issuer may call each quarter."""

import math

import jax
import numpy as np

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)
key, spots = jax.random.key(0), np.array([4000.0, 180.0, 62.0])
model = jq.BlackScholes(spots, 0.03, [0.2, 0.28, 0.33], dividend=0.02, correlation=0.6)

dates = np.arange(1, 7) / 4
note = jq.trades.autocallable(dates, spots, math.inf, coupon=3.5, coupon_level=0.7, knock_in=0.6)
called = jq.Cancellable(note, dates[:-1], amount=100, by="issuer")

print("never called", jq.price(model, note, key=key, atol=0.03))
estimate = jq.price(model, called, key=key, atol=0.03)
print("callable    ", estimate)
print("its bounds  ", *estimate.bounds, sep="  ")

"""A seasoned Asian option with its own dates, priced today and again tomorrow."""

import jax

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

model = jq.BlackScholes(spot=100.0, rate=0.04, vol=0.3)
fixings = ["2027-01-15", "2027-02-12", "2027-03-19", "2027-04-16", "2027-05-21", "2027-06-18"]

for today in ("2026-12-22", "2026-12-23"):  # The second price compiles nothing.
    *dates, payment = jq.year_fractions([*fixings, "2027-06-22"], today)
    option = jq.Asian(strike=100.0, maturity=payment, fixings=dates, past_fixings=[97.5, 101.2])
    print(today, jq.price(model, option, key=jax.random.key(0), atol=1e-4))

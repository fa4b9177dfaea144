"""The Asian call of Irrgeher and Leobacher: by their multilevel method, then by the default."""

import jax

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

key = jax.random.key(0)
model = jq.BlackScholes(spot=100.0, rate=0.04, vol=0.3)
option = jq.Asian(strike=100.0, maturity=1.0, fixings=1024)

paper = jq.Multilevel(
    samples=[64 * 2 ** (10 - level) for level in range(11)],
    points=jq.Sobol("shift"),
    transform=jq.Regression(),
    smooth=False,
)
estimate = jq.price(model, option, paper, key=key)
print(f"Multilevel QMC with regression transforms: {estimate}\n")
print(estimate.table())

print(f"\nThe default method, to 2e-5: {jq.price(model, option, key=key, atol=2e-5)}")

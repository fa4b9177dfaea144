"""Your own dynamics: CEV and a local volatility, each priced to a tolerance."""

import jax
import jax.numpy as jnp

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

Params = dict[str, float]


def growth(t: jax.Array, price: jax.Array, params: Params) -> jax.Array:
    return params["carry"] * price


def cev(t: jax.Array, price: jax.Array, params: Params) -> jax.Array:
    return params["scale"] * jnp.maximum(price, 0) ** params["elasticity"]


def skewed(t: jax.Array, price: jax.Array, params: Params) -> jax.Array:
    return price * (params["vol"] - params["skew"] * jnp.exp(-t) * jnp.tanh(price / 100 - 1))


models = {
    "CEV": jq.SDE(100.0, 0.05, growth, cev, {"carry": 0.05, "scale": 3.0, "elasticity": 0.5}),
    "local vol": jq.SDE(100.0, 0.05, growth, skewed, {"carry": 0.05, "vol": 0.3, "skew": 0.2}),
}
option = jq.Asian(strike=100.0, maturity=1.0, fixings="continuous")

for name, model in models.items():
    estimate = jq.price(model, option, key=jax.random.key(0), atol=0.02)
    print(f"{name}: {estimate}\n{estimate.table()}\n")

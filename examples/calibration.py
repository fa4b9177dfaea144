"""Calibrate a volatility curve to Asian quotes, with optax and the gradient of `price`."""

import jax
import jax.numpy as jnp
import optax

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

maturities = jnp.array([0.5, 1.0, 2.0])


def prices(vols: jax.Array, key: jax.Array) -> jax.Array:
    model = jq.BlackScholes(spot=100.0, rate=0.04, vol=jq.Curve([0.5, 1.0, 2.0], vols))

    def one(maturity: jax.Array) -> jax.Array:
        option = jq.Asian(strike=100.0, maturity=maturity, fixings=12)
        return jq.price(model, option, jq.SingleLevel(1024, replicates=1), key=key).value

    return jax.vmap(one)(maturities)


market_vols = jnp.array([0.32, 0.26, 0.22])
quotes = prices(market_vols, jax.random.key(1))  # In place of a market.


def loss(vols: jax.Array) -> jax.Array:
    return jnp.sum((prices(vols, jax.random.key(0)) - quotes) ** 2)


optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 300))


@jax.jit
def step(vols: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    updates, state = optimizer.update(jax.grad(loss)(vols), state)
    return optax.apply_updates(vols, updates), state


vols = jnp.array([0.2, 0.2, 0.2])
state = optimizer.init(vols)
for _ in range(300):
    vols, state = step(vols, state)

print(f"quotes {quotes.round(4)}\nfitted vols {vols.round(3)}\nmarket vols {market_vols}")

"""Calibrate Merton's model to a smile, with optax and the gradient of `price`."""

import jax
import jax.numpy as jnp
import optax

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

strikes = jnp.array([70.0, 80, 90, 100, 110, 120])
quotes = jnp.array([0.2858, 0.2520, 0.2157, 0.1902, 0.1779, 0.1724])  # Implied vols at half a year.


def smile(numbers: dict[str, jax.Array]) -> jax.Array:
    model = jq.Merton(spot=100.0, rate=0.03, **numbers)

    def price(strike: jax.Array) -> jax.Array:
        option, method = jq.European(strike, 0.5), jq.SingleLevel(256, replicates=1)
        return jq.price(model, option, method, key=jax.random.key(0)).value

    return jq.closed_form.implied_vol(jax.vmap(price)(strikes), 100.0, strikes, 0.5, 0.03)


def numbers_from(logs: jax.Array) -> dict[str, jax.Array]:
    """In logarithms, no step can leave the valid range."""
    vol, intensity, fall, jump_vol = jnp.exp(logs)
    return {"vol": vol, "intensity": intensity, "jump_mean": -fall, "jump_vol": jump_vol}


def loss(logs: jax.Array) -> jax.Array:
    return 1e4 * jnp.mean((smile(numbers_from(logs)) - quotes) ** 2)


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 600), b2=0.9)


@jax.jit
def step(logs: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState, jax.Array]:
    value, gradient = jax.value_and_grad(loss)(logs)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(logs, updates), state, value


logs = jnp.log(jnp.array([0.2, 1.0, 0.1, 0.1]))
state = optimizer.init(logs)
for _ in range(600):
    logs, state, value = step(logs, state)

print({name: round(float(each), 3) for name, each in numbers_from(logs).items()})
print(f"RMS miss: {100 * value**0.5:.1f} bp of vol")

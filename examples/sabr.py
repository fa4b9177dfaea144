"""A model of your own, as one step in time: SABR, whose forward stops at 0."""

import jax
import jax.numpy as jnp

import jaxqmc as jq


class Sabr(jq.MarkovModel):
    vol: float
    beta: float
    nu: float
    rho: float
    factors = 2  # The normals that one step takes.

    def initial_state(self) -> tuple[float, float]:
        return self.spot, self.vol

    def step(self, state: tuple, t: jax.Array, dt: jax.Array, normals: jax.Array) -> tuple:
        (forward, vol), dw = state, normals * dt**0.5
        own = self.rho * dw[0] + (1 - self.rho**2) ** 0.5 * dw[1]
        moved = jnp.maximum(forward + vol * forward**self.beta * own, 0)
        return moved, vol * jnp.exp(self.nu * dw[0] - self.nu**2 * dt / 2)

    def prices(self, state: tuple, t: jax.Array) -> jax.Array:
        return state[0]


if __name__ == "__main__":
    model = Sabr(spot=0.5, rate=0.0, vol=0.5, beta=0.5, nu=0.4, rho=0.0)
    call = jq.European(0.43406, 2)
    print(jq.price(model, call, key=jax.random.key(0), atol=5e-4))  # 0.2214

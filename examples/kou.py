"""A model of your own: Kou's, whose log price jumps up or down by an exponential amount."""

import jax
import jax.numpy as jnp

import jaxqmc as jq


class Kou(jq.Model):
    vol: float
    intensity: float
    p_up: float
    eta_up: float
    eta_down: float
    dividend: float = 0.0

    def log_moves(self, noise: jq.Noise) -> tuple[jax.Array, jax.Array]:
        up, down = self.intensity * self.p_up, self.intensity * (1 - self.p_up)
        jumps = noise.jumps(up, size=lambda uniform: -jnp.log(uniform)) / self.eta_up
        jumps += noise.jumps(down, size=jnp.log) / self.eta_down
        growth = up / (self.eta_up - 1) - down / (self.eta_down + 1) + self.vol**2 / 2
        return jumps - growth * noise.durations, self.vol**2 * noise.durations


if __name__ == "__main__":
    model = Kou(100, 0.05, vol=0.15, intensity=3, p_up=0.2, eta_up=25, eta_down=10, dividend=0.01)
    print(jq.price(model, jq.European(100, 1), key=jax.random.key(0), atol=1e-3))  # 11.9243

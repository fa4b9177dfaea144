"""A risk ladder: a barrier option's price, delta and gamma at many spots, in one compiled call."""

import jax
import jax.numpy as jnp

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

option = jq.Barrier(jq.European(strike=100.0, maturity=1.0), level=90.0, knock="down-out")


def rung(spot: jax.Array) -> tuple[jq.Estimate, ...]:
    model = jq.BlackScholes(spot, rate=0.04, vol=0.3)
    risk = jq.greeks(model, option, jq.SingleLevel(1024), key=jax.random.key(0))
    return risk.price, risk.delta, risk.gamma


spots = jnp.arange(85.0, 130.0, 7.0)
ladder = jax.jit(jax.vmap(rung))(spots)

print(f"{'spot':>5}{'price':>22}{'delta':>22}{'gamma':>22}")
for row, spot in enumerate(spots):
    cells = (f"{each.value[row]:12.5f} ± {each.stderr[row]:.1e}" for each in ladder)
    print(f"{spot:5.0f}" + "".join(cells))

"""Drive one of Diffrax's solvers by quasi-random points, through `integrate`.

The equation is a stochastic logistic growth. Give a file name to save the figure.
"""

import diffrax
import jax
import jax.numpy as jnp
from matplotlib.figure import Figure
from networks import save

import jaxqmc as jq

jax.config.update("jax_enable_x64", True)

STEPS = 32
TIMES = jnp.linspace(0, 1, STEPS + 1)


def last_value(normals: jax.Array) -> jax.Array:
    """Solve dX = X (1 - X) dt + 0.4 X dW, in Stratonovich's sense, on the path of these normals."""
    brownian = jnp.append(0.0, jnp.cumsum(normals)) / STEPS**0.5
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, _: x * (1 - x)),
        diffrax.ControlTerm(lambda t, x, _: 0.4 * x, diffrax.LinearInterpolation(TIMES, brownian)),
    )
    options = {"max_steps": STEPS, "throw": False}  # Raising would need a call back to the host.
    return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, 1, 1 / STEPS, 0.5, **options).ys[0]


axes, counts = (figure := Figure()).subplots(), [16, 64, 256, 1024]
for points in (jq.PseudoRandom(), jq.Sobol()):
    methods = [jq.SingleLevel(n, points=points, transform=jq.BrownianBridge()) for n in counts]
    runs = [jq.integrate(last_value, STEPS, each, key=jax.random.key(0)) for each in methods]
    print(f"{type(points).__name__}: {runs[-1]}")
    axes.loglog(counts, [each.stderr for each in runs], "o-", label=type(points).__name__)

axes.set(xlabel="points in each of 16 replicates", ylabel="standard error")
axes.legend()
save(figure)

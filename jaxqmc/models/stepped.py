"""The base class of the models that are defined by a Markov step alone."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.programs import run_now_if_known
from jaxqmc._math.numerics import broadcasting
from jaxqmc._timeline.grid import Grid
from jaxqmc._timeline.path import Timeline
from jaxqmc.models.capabilities import Diffusion
from jaxqmc.models.chain import Step
from jaxqmc.models.dynamics import Dynamics

_INSTANT = 1e-4  # In years.


class Stepped(Dynamics, Diffusion):
    """A model that has a `chain` under every scheme, from which today's prices and vol are read."""

    takes_substeps: ClassVar[Any] = True

    def is_stepped(self, scheme: str) -> bool:
        return True

    def prices_today(self) -> Any:
        return run_now_if_known(_today, self)[0]

    def total_vol(self, maturity: Any) -> Any:
        return run_now_if_known(_today, self)[1] * maturity**0.5


@broadcasting
def _today(model: Stepped) -> tuple[Array, Array]:
    """Return today's prices, and the largest of their relative vols.

    Each vol is the lower of its values at the spot and at four times the spot.
    """
    model, times = jax.lax.stop_gradient(model), jnp.array([0, _INSTANT])
    timeline = Timeline(Grid(np.zeros((4, 2)), ()), times)

    def prices_and_vols(factor: float) -> tuple[Array, Array]:
        chain = model._with(spot=factor * model.spot).chain(timeline, model.schemes[0])
        law = chain.local_law(Step(None, *times), chain.start)
        vols = jnp.linalg.norm(law.exposure, axis=1) / abs(law.mean) / _INSTANT**0.5
        return chain.prices(chain.start, times[0]), vols

    (prices, here), (_, above) = map(prices_and_vols, (1.0, 4.0))
    return prices, jnp.nan_to_num(jnp.fmin(here, above), posinf=0.0).max()

"""The transform that needs no pilot."""

import jax.numpy as jnp
from jax import Array

from jaxqmc.fitting.fitted import Fitted
from jaxqmc.transforms import Target


class Components(Fitted):
    """Only what the integrand integrates by itself, and then the path's principal `components`."""

    def directions(self, target: Target) -> Array:
        return jnp.zeros((0, target.dim))

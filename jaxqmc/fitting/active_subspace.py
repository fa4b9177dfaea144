"""The active subspace of an integrand: the directions in which it changes most."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._checks import as_count
from jaxqmc._numerics import matmul
from jaxqmc._pytree import static
from jaxqmc.fitting.fitted import Fitted
from jaxqmc.fitting.pilot import gradients, pilot_points, regression_vectors
from jaxqmc.transforms import Target


class ActiveSubspace(Fitted):
    """The first `columns` are the leading eigenvectors of E[grad f grad f'], from a pilot run.

    Gradients do not see jumps, so for an integrand that jumps the regression vectors come first.

    >>> import jax
    >>> from jaxqmc.fitting import function_target
    >>> target = function_target(lambda x: (3 * x[0] + 4 * x[1]) ** 2, 2, jax.random.key(0))
    >>> [round(abs(float(u)), 4) for u in ActiveSubspace().fit(target).matrix(2)[:, 0]]
    [0.6, 0.8]
    """

    columns: int = static(default=16, kw_only=True)

    def _normalize(self) -> None:
        super()._normalize()
        self._set(columns=as_count("columns", self.columns))

    def directions(self, target: Target) -> Array:
        if target.integrand is None:
            raise ValueError("ActiveSubspace is fitted to an integrand: pass it to a method.")
        slopes = gradients(target.integrand, pilot_points(target, self.pilot)[0])
        # The eigenproblem has the size of the pilot, however many dimensions there are.
        energies, mixtures = jnp.linalg.eigh(matmul(slopes, slopes.T))
        is_real = energies > 100 * jnp.finfo(slopes.dtype).eps * energies[-1]
        count = min(self.columns, target.dim)
        directions = matmul((mixtures * is_real).T[::-1][:count], slopes)
        if not target.jumps:
            return directions
        return jnp.concatenate([regression_vectors(target, self.pilot), directions])

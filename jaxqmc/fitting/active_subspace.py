"""The active subspace of an integrand: the directions in which it changes most."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_count
from jaxqmc._core.pytree import static
from jaxqmc._math.numerics import matmul
from jaxqmc.fitting.fitted import Fitted
from jaxqmc.fitting.pilot import gradients, pilot_points, regression_vectors
from jaxqmc.transforms import Target


class ActiveSubspace(Fitted):
    """A transform whose first columns are the directions in which the integrand changes most.

    Those are the leading eigenvectors of E[grad f grad f'], estimated by a pilot run, and `columns`
    says how many to take. Gradients do not see jumps. So if the features jump, or the integrand is
    flat apart from its jumps, the regression vectors come first. `base`, `components` and `pilot`
    are as for `Regression`.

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
        directions = principal_directions(slopes, min(self.columns, target.dim))
        needed = target.jumps | ~slopes.any()
        return jnp.concatenate([needed * regression_vectors(target, self.pilot), directions])


def principal_directions(rows: Array, count: int) -> Array:
    """The leading eigenvectors of rows' rows, as rows, and 0 for those that are rounding error."""
    is_wide = rows.shape[1] > len(rows)  # The eigenproblem can have the smaller of the two sizes.
    energies, vectors = jnp.linalg.eigh(matmul(rows, rows.T) if is_wide else matmul(rows.T, rows))
    is_real = energies > 100 * jnp.finfo(rows.dtype).eps * energies[-1]
    leading = (vectors * is_real[None]).T[::-1][:count]
    return matmul(leading, rows) if is_wide else leading

"""The linear transformation (LT) method of Imai and Tan."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_count
from jaxqmc._core.pytree import static
from jaxqmc._math.numerics import matmul, safe_divide, safe_sqrt
from jaxqmc.fitting.fitted import Fitted
from jaxqmc.fitting.pilot import gradients
from jaxqmc.transforms import Target


class LT(Fitted):
    """The linear transformation of Imai and Tan, whose columns are successive gradients.

    Column i is the gradient at the sum of the earlier columns, made orthogonal to them. The
    gradient is that of the integrand's last feature, such as an Asian's average. Only the first
    `columns` are found, and reflections supply the rest, so it costs O(n columns). The search ends
    early if a gradient adds no new direction.

    >>> from jaxqmc.fitting import function_target
    >>> target = function_target(lambda x: jnp.exp(3 * x[0] + 4 * x[1]), 2)
    >>> [round(float(u), 5) for u in LT().fit(target).matrix(2)[:, 0]]
    [0.6, 0.8]
    """

    columns: int = static(default=25, kw_only=True)

    def _normalize(self) -> None:
        super()._normalize()
        self._set(columns=as_count("columns", self.columns))

    def directions(self, target: Target) -> Array:
        features = target.features or target.integrand
        if features is None:
            raise ValueError("LT is fitted to an integrand: pass it to a method instead.")
        negligible = 100 * jnp.finfo(jnp.result_type(float)).eps

        def add_column(index: Array, found: Array) -> Array:
            point = found.sum(axis=0, keepdims=True)
            gradient = rest = gradients(lambda x: jnp.ravel(features(x))[-1], point)[0]
            for _ in range(2):  # Successive gradients are nearly parallel: once is not enough.
                rest -= matmul(matmul(found, rest), found)
            length = safe_sqrt(jnp.sum(rest**2))
            is_new = length > negligible * jnp.linalg.norm(gradient)
            return found.at[index].set(is_new * safe_divide(rest, length))

        count = min(self.columns, target.dim)
        return jax.lax.fori_loop(0, count, add_column, jnp.zeros((count, target.dim)))

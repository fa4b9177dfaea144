"""Small linear systems on each path, by array operations that a batch of paths runs at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc._math.numerics import safe_divide, safe_sqrt, short_sum

_DEPENDENT = 1e-3  # What is left of a row, as a share of it, that counts as nothing.


class Orthogonalised(NamedTuple):
    """The rows of a matrix, each as a sum of orthonormal ones, by Gram and Schmidt.

    Attributes:
        basis: The orthonormal rows; 0 for a row that depends on the earlier ones.
        shares: For each of them, its share in every row of the matrix.
    """

    basis: list[Array]
    shares: list[Array]

    @staticmethod
    def of(matrix: Array) -> "Orthogonalised":
        found, least = Orthogonalised([], []), _DEPENDENT**2 * short_sum(matrix**2)
        for place in range(len(matrix)):
            square = short_sum(matrix[place] ** 2)
            length = safe_sqrt(jnp.where(square > least[place], square, 0.0))
            found.basis.append(matrix[place] * safe_divide(1.0, length))
            found.shares.append(short_sum(matrix * found.basis[-1]))
            matrix = matrix - found.shares[-1][:, None] * found.basis[-1]
        return found

    @property
    def pivots(self) -> Array:
        """The length that each row adds to the earlier ones. Their product is the volume."""
        return jnp.stack([shares[place] for place, shares in enumerate(self.shares)])

    def solved(self, values: Array) -> Array:
        """The shortest x for which matrix @ x has these values, in its independent rows."""
        x = jnp.zeros_like(self.basis[0])
        for place, (direction, shares) in enumerate(zip(*self, strict=True)):
            size = safe_divide(values[place], shares[place])
            x, values = x + size * direction, values - size * shares
        return x

"""Products of Householder reflections, and the product that has given leading columns."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import along_leading, contract_leading, matmul, safe_divide, safe_sqrt
from jaxqmc.transforms.base import Forward, Target, Transform


class Householder(Transform):
    """U = B H_1 ... H_k, with H_j = I - 2 v_j v_j' / |v_j|^2 and B the base. It costs O(nk).

    U is orthogonal whatever the vectors are; a zero vector stands for the identity.

    Attributes:
        vectors: v_1..v_k, shape (k, n).
        base: The transform B.

    >>> Householder([[1.0, -1.0]]).matrix(2).round(5).astype(int).tolist()
    [[0, 1], [1, 0]]
    """

    vectors: Array = number()
    base: Transform = dataclasses.field(default_factory=Forward)

    def _normalize(self) -> None:
        if jnp.ndim(self.vectors) != 2:
            raise bad_argument("vectors", self.vectors, "use an array of shape (k, n)")

    def apply(self, x: Array) -> Array:
        return self.base.apply(_fuse(self.vectors).apply(x))

    def transpose(self, x: Array) -> Array:
        return _fuse(self.vectors).transpose(self.base.transpose(x))

    def fit(self, target: Target) -> Transform:
        return self.base.fit(target) @ _fuse(self.vectors)


class LowRankUpdate(Transform):
    """U = (I - left' right) diag(signs): k reflections as two thin matrix products."""

    left: Array
    right: Array
    signs: Array

    def apply(self, x: Array) -> Array:
        return self._signed(x) - _through(self.left, self.right * self.signs[None], x)

    def transpose(self, x: Array) -> Array:
        return self._signed(x - _through(self.right, self.left, self._checked(x)))

    def apply_to_rows(self, x: Array) -> Array:
        count, dim = self.left.shape
        if 2 * count > dim > 2 and len(x) > dim:  # One square product is then less than two.
            return matmul(self._checked(x.T).T, self.matrix(dim).T)
        return jax.vmap(self.apply)(x)

    def _signed(self, x: Array) -> Array:
        return along_leading(self.signs, x) * self._checked(x)

    def _checked(self, x: Array) -> Array:
        if len(x) != len(self.signs):
            remedy = f"these reflections act on {len(self.signs)} dimensions; build them for this n"
            raise bad_argument("n", len(x), remedy)
        return x


def with_leading_columns(directions: Array, base: Transform | None = None) -> Transform:
    """The transform B H_1 ... H_k whose first columns are `directions`, orthonormalised in order.

    This is Algorithm 3.1 of Irrgeher and Leobacher, on any base B. A direction that is zero, or in
    the span of earlier ones, is skipped. The other columns stay as near B's as they can.

    Args:
        directions: Shape (k, n).
        base: The transform B; by default the identity.

    >>> with_leading_columns(jnp.array([[0.0, 2.0]])).matrix(2)[:, 0].round(5).astype(int).tolist()
    [0, 1]
    """
    base = Forward() if base is None else base
    vectors, signs = reflections_onto(base.transpose(jnp.asarray(directions, dtype=float).T).T)
    return base @ _fuse_unit(vectors)._with(signs=signs)


def reflections_onto(directions: Array) -> tuple[Array, Array]:
    """Vectors (k, n) and signs (n,) such that H_1 ... H_k diag(signs) starts with `directions`."""
    position = jnp.arange(directions.shape[1])
    negligible = jnp.finfo(directions.dtype).eps ** 0.6

    def reflect(state: tuple[Array, Array, Array], row: Array) -> tuple[tuple, Array]:
        pending, signs, done = state
        rest, axis = jnp.where(position >= done, pending[row], 0.0), position == done
        square, head = matmul(rest, rest), rest[jnp.minimum(done, len(rest) - 1)]
        is_new = square > negligible**2
        length = jnp.sqrt(jnp.where(is_new, square, 1.0))
        # Reflecting onto the far side never cancels, and barely moves the other columns.
        side = jnp.where(head < 0, -1.0, 1.0)
        size = jnp.sqrt(2 * length * (length + abs(head)))
        vector = is_new * (rest + side * length * axis) / size
        pending -= 2 * matmul(pending, vector)[:, None] * vector[None]
        return (pending, jnp.where(axis & is_new, -side, signs), done + is_new), vector

    start = (_unit(directions), jnp.ones(len(position), directions.dtype), jnp.array(0))
    (_, signs, _), vectors = jax.lax.scan(reflect, start, jnp.arange(len(directions)))
    return vectors, signs


def _unit(vectors: Array) -> Array:
    return safe_divide(vectors, safe_sqrt(jnp.sum(vectors**2, axis=-1, keepdims=True)))


def _fuse(vectors: Array) -> LowRankUpdate:
    return _fuse_unit(_unit(jnp.asarray(vectors)))


def _fuse_unit(unit: Array) -> LowRankUpdate:
    """The compact form H_1 ... H_k = I - V' T V, where T^-1 = I/2 + the upper part of V V'."""
    count, dim = unit.shape
    if count == 1:
        return LowRankUpdate(unit, 2 * unit, jnp.ones(dim, unit.dtype))

    # Back substitution by hand: LAPACK's threads would spin against XLA's for milliseconds.
    def substitute(right: Array, row: Array) -> tuple[Array, None]:
        solved = 2 * (unit[row] - matmul(matmul(unit, unit[row]), right))
        return jax.lax.dynamic_update_index_in_dim(right, solved, row, 0), None

    right = jax.lax.scan(substitute, jnp.zeros_like(unit), jnp.arange(count), reverse=True)[0]
    return LowRankUpdate(unit, right, jnp.ones(dim, unit.dtype))


def _through(left: Array, right: Array, x: Array) -> Array:
    """left' right x."""
    if x.ndim == 1 and len(left) > 2:  # In this order, a batch of x needs no transposing.
        return matmul(matmul(x, right.T), left)
    inner = contract_leading(right, x)
    if len(left) <= 2:  # These outer products fuse with what follows; a matrix product would not.
        return sum(
            (along_leading(row, x) * inner[j : j + 1] for j, row in enumerate(left)), 0 * inner[:1]
        )
    return contract_leading(left.T, inner)

"""What every orthogonal transform offers, and what it may be fitted to."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.pytree import Module


@dataclasses.dataclass(frozen=True)
class Target:
    """An integrand of `steps * factors` standard normals, as a transform sees it.

    Coordinate `step * factors + factor` is that factor's standardised increment over that step.

    Attributes:
        times: The end of each step, increasing, in any unit.
        factors: The number of Brownian motions.
        factor_gram: L'L, shape (factors, factors), where L maps the factors to the quantities
            that matter. None stands for the identity.
        integrand: The scalar function to be averaged, of one vector.
        features: The functions h_1..h_k on which the integrand depends, as one vector.
        vectors: Their regression vectors E[X h(X)], shape (k, dim), if known in closed form.
        leading: Directions, shape (k, dim), that the integrand integrates out by itself.
        jumps: Whether the features may be discontinuous.
        key: Randomness for pilot runs, independent of the points that are averaged.
        lengths: If given, the steps' lengths as data, in place of what `times` says of them. Steps
            of length 0 at the end are padding, on which the integrand does not depend.
    """

    times: tuple[float, ...]
    factors: int = 1
    factor_gram: Array | None = None
    integrand: Callable[[Array], Array] | None = None
    features: Callable[[Array], Array] | None = None
    vectors: Array | None = None
    leading: Array | None = None
    jumps: bool = False
    key: Array | None = None
    lengths: Array | None = None

    @property
    def dim(self) -> int:
        return len(self.times) * self.factors


class Transform(Module):
    """An orthogonal map U of R^n. If X is standard normal then so is UX: no average changes.

    Subclass it and write `apply` and `transpose`. Both act along the leading axis of an array
    of shape (n, ...), and take n from it. `a @ b` is the transform that applies `b`, then `a`.

    >>> import jax.numpy as jnp
    >>> class Reverse(Transform):
    ...     def apply(self, x): return x[::-1]
    ...     def transpose(self, x): return x[::-1]
    >>> Reverse().matrix(2).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """

    def apply(self, x: Array) -> Array:
        """Return Ux, for `x` of shape (n, ...)."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(x).")

    def transpose(self, x: Array) -> Array:
        """Return U'x, which undoes `apply`."""
        raise NotImplementedError(f"{type(self).__name__} must define transpose(x).")

    def apply_to_rows(self, x: Array) -> Array:
        """`apply` on each row of `x`, of shape (points, n)."""
        return self.apply(x.T).T

    def fit(self, target: Target) -> "Transform":
        """Return the transform adapted to `target`. One that needs no fitting returns itself."""
        return self

    @property
    def most_padded_steps(self) -> float:
        """Up to how many steps it can be fitted to `lengths`, and leaves their padding out."""
        return 0

    def matrix(self, n: int) -> Array:
        """Return U as a dense matrix of shape (n, n)."""
        return self.apply(jnp.eye(n))

    def __call__(self, x: Array) -> Array:
        return self.apply(jnp.asarray(x, dtype=float))

    def __matmul__(self, other: "Transform") -> "Transform":
        return Compose((self, other))


class Forward(Transform):
    """The forward construction, which is the identity: coordinate j drives time step j.

    >>> Forward().matrix(2).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """

    def apply(self, x: Array) -> Array:
        return x

    def transpose(self, x: Array) -> Array:
        return x

    @property
    def most_padded_steps(self) -> float:
        return math.inf


class Compose(Transform):
    """The product U_1 U_2 ... U_k of `parts`: the last is applied first.

    >>> Compose((Forward(), Forward())) == Forward() @ Forward()
    True
    """

    parts: tuple[Transform, ...]

    def _normalize(self) -> None:
        self._set(parts=tuple(self.parts))

    def apply(self, x: Array) -> Array:
        for part in reversed(self.parts):
            x = part.apply(x)
        return x

    def transpose(self, x: Array) -> Array:
        for part in self.parts:
            x = part.transpose(x)
        return x

    def apply_to_rows(self, x: Array) -> Array:
        for part in reversed(self.parts):
            x = part.apply_to_rows(x)
        return x

    def fit(self, target: Target) -> Transform:
        return Compose(tuple(part.fit(target) for part in self.parts))

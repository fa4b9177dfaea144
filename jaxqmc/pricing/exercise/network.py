"""A small network of smooth hinges, fitted by Levenberg and Marquardt's least squares.

A continuation value is a payoff that one step has blurred: straight far out, with a few rounded
corners. Hinges that find their own place, direction and width have just that shape.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import matmul, safe_divide

_MOST_ROUNDS = 60
_WORTH_A_ROUND = 0.03  # The share of the loss that a round must remove.
_FIRST_DAMPING = 3.0
# A round that gains little counts as three that fail. Every third, a hinge is reseeded.
_PATIENCE, _PATIENCE_IF_WORSE = 6, 24
_SHARPNESSES = 6
# Large weights cancel only on the training points. Elsewhere their error grows from node to node.
_LARGE_WEIGHT = 5.0


class Network(NamedTuple):
    """The function outer . [hinge([x, 1] inner), x, 1], for inputs x of about unit size.

    Attributes:
        inner: Shape (inputs + 1, units).
        outer: Shape (units + inputs + 1,).
    """

    inner: Array
    outer: Array

    @staticmethod
    def flat(inputs: int, units: int) -> "Network":
        """Return a network that is 0 everywhere, with its hinges spread out.

        The first input is taken to matter most.
        """
        directions = np.random.default_rng(0).normal(size=(inputs, units))
        directions[0] += np.sqrt(inputs)
        directions /= np.linalg.norm(directions, axis=0)
        inner = 1.5 * np.vstack([directions, np.linspace(-1.5, 1.5, units)])
        return Network(jnp.asarray(inner, float), jnp.zeros(units + inputs + 1))

    def __call__(self, x: Array) -> Array:
        """Evaluate the network on inputs of shape (count, inputs), giving shape (count,)."""
        units = self.inner.shape[1]
        straight = matmul(x, self.outer[units:-1]) + self.outer[-1]
        return matmul(_hinge(_places(x, self.inner)), self.outer[:units]) + straight

    def fitted(
        self, x: Array, y: Array, weights: Array, enough: float, usual: Array
    ) -> tuple["Network", Array]:
        """Fit the network to `y`, starting from its own weights; return it and its error.

        The fit stops at a root-mean-square error of `enough`, or when it stalls. It tries for
        longer while the error is well above the `usual` one.
        """
        data = _Data(x, y, jnp.sqrt(weights / weights.sum()), (enough / _LARGE_WEIGHT) ** 2)

        def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
            network, missed, damping, rounds, idle = state
            reseeds = (idle > 0) & (idle % 3 == 0)
            tried, now = data.settled(
                jax.lax.cond(
                    reseeds,
                    lambda: data.reseeded(network, missed, idle // 3 - 1),
                    lambda: data.stepped(network, missed, damping),
                )
            )
            gain = 1 - jnp.sum(now**2) / jnp.sum(missed**2)
            kept = jax.tree.map(
                lambda new, old: jnp.where(gain > 0, new, old), (tried, now), (network, missed)
            )
            idle = jnp.where(
                gain > _WORTH_A_ROUND, 0, idle + jnp.where((gain > 0) & ~reseeds, 3 - idle % 3, 1)
            )
            damping *= jnp.where(reseeds, 1, jnp.where(gain > 0, 1 / 4, 8))
            return *kept, damping, rounds + 1, idle

        def goes_on(state: tuple[Any, ...]) -> Array:
            _, missed, _, rounds, idle = state
            error = jnp.linalg.norm(missed)
            patience = jnp.where(error > 2 * usual, _PATIENCE_IF_WORSE, _PATIENCE)
            return (rounds < _MOST_ROUNDS) & (idle < patience) & (error > enough)

        start = *data.settled(self), jnp.array(_FIRST_DAMPING), 0, 0
        network, missed, *_ = jax.lax.while_loop(goes_on, improve, start)
        return network, jnp.linalg.norm(missed)


class _Data(NamedTuple):
    """A fit's inputs, targets, square roots of weights, and ridge penalty on `outer`."""

    x: Array
    y: Array
    roots: Array
    decay: Any

    def settled(self, network: Network) -> tuple[Network, Array]:
        """Solve for the best `outer`; return that network and its weighted residuals."""
        columns = self._columns(network)
        missed = self.roots * self.y - matmul(columns, network.outer)
        change = _solved(columns, matmul(missed, columns) - self.decay * network.outer, self.decay)
        return network._replace(outer=network.outer + change), missed - matmul(columns, change)

    def stepped(self, network: Network, missed: Array, damping: Array) -> Network:
        """Take a damped Gauss-Newton step on all weights, given the residuals `missed`.

        A sharp hinge has large weights, so each hinge's damping is relative to its size.
        """
        inner, outer = network
        rises = self.roots[:, None] * ramp(_places(self.x, inner)) * outer[: inner.shape[1]]
        of_inner = (_with_ones(self.x)[:, :, None] * rises[:, None]).reshape(len(rises), -1)
        slopes = jnp.hstack([of_inner, self._columns(network)])
        sizes = jnp.sum(inner**2, axis=0) * jnp.ones_like(inner)
        dampings = jnp.pad(damping * jnp.sum(missed**2) / sizes.ravel(), (0, outer.size))
        change = _solved(slopes, matmul(missed, slopes), dampings)
        return Network(
            inner + change[: inner.size].reshape(inner.shape), outer + change[inner.size :]
        )

    def reseeded(self, network: Network, missed: Array, attempt: Array) -> Network:
        """Move the least useful hinge to a badly fitted point.

        No gradient would lead a hinge to a new corner.
        """
        (inner, outer), columns, units = network, self._columns(network), network.inner.shape[1]
        inverse = _solved(columns, jnp.eye(outer.size))
        spare = jnp.argmin((outer**2 / jnp.diag(inverse))[:units])
        sharpness = 2.0 ** (1 + np.arange(units) % _SHARPNESSES)
        directions = sharpness * inner[:-1] / jnp.linalg.norm(inner[:-1], axis=0)
        worst = jnp.argmax(abs(missed) * (np.arange(len(missed)) % (1 + attempt) == 0))
        offered = jnp.vstack([directions, -matmul(self.x[worst], directions)])
        new = self.roots[:, None] * _hinge(_places(self.x, offered))
        new -= matmul(columns, matmul(inverse, matmul(columns.T, new)))
        best = jnp.argmax(safe_divide(matmul(missed, new) ** 2, jnp.sum(new**2, axis=0)))
        return Network(inner.at[:, spare].set(offered[:, best]), outer.at[spare].set(0))

    def _columns(self, network: Network) -> Array:
        """Return the weighted design matrix of the regression for `outer`."""
        hinges = _hinge(_places(self.x, network.inner))
        return self.roots[:, None] * jnp.hstack([hinges, _with_ones(self.x)])


def _solved(columns: Array, right: Array, dampings: Any = 0.0) -> Array:
    """Solve the normal equations, with a ridge above their rounding; give 0 if even that fails."""
    gram = matmul(columns.T, columns)
    ridge = max(32 * float(jnp.finfo(gram.dtype).eps), 1e-11) * (jnp.diag(gram) + 1e-4)
    root = jax.scipy.linalg.cho_factor(gram + jnp.diag(dampings + ridge))
    return jnp.nan_to_num(jax.scipy.linalg.cho_solve(root, right))


def _places(x: Array, inner: Array) -> Array:
    """Return the argument of each hinge at each input, of shape (count, units)."""
    return matmul(x, inner[:-1]) + inner[-1]


def _with_ones(x: Array) -> Array:
    return jnp.pad(x, [(0, 0), (0, 1)], constant_values=1)


def ramp(u: Array) -> Array:
    """Rise from 0 below -1 to 1 above 1, with a continuous derivative."""
    inside = jnp.clip(u, -1, 1)
    return 0.5 + inside * (0.75 - 0.25 * inside**2)


@jax.custom_jvp
def _hinge(u: Array) -> Array:
    """Return the integral of `ramp`, which is max(u, 0) with its corner rounded."""
    inside = jnp.clip(u, -1, 1)
    return 3 / 16 + inside / 2 + inside**2 * (3 / 8 - inside**2 / 16) + jnp.maximum(u - 1, 0)


_hinge.defjvps(lambda tangent, _, u: tangent * ramp(u))

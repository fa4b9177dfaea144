"""A model that a user writes as one step in time."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqmc.models.base import Model


class MarkovModel(Model):
    """The base class for a model that you write as one risk-neutral step from state to state.

    List the model's numbers as fields, and write `step`. The library then supplies the levels that
    measure the steps' bias, the smoothing, a Greek for each field, continuous barriers, and early
    exercise. The drift is yours: nothing is added for `rate`, which only discounts.

    To discount by a stochastic rate, add a method `log_discount(state, t)` that gives the logarithm
    of the discount factor from today to t. It then replaces the discounting by `rate`.

    Attributes:
        spot: Today's price, or a vector of them. Delta is the sensitivity to it, and vega is that
            to a field named `vol`.
        rate: The continuously compounded interest rate, a number or a `Curve`.
        factors: The number of standard normals that one step takes. Set it in the class.
        schemes: ("exact",) if `step` has no bias whatever its length. Set it in the class.

    >>> import jax, jaxqmc as jq
    >>> class Bachelier(MarkovModel):
    ...     vol: float
    ...     schemes = ("exact",)
    ...     def step(self, state, t, dt, normals):
    ...         return state + self.vol * dt**0.5 * normals[0]
    >>> model, key = Bachelier(100, 0.0, vol=20), jax.random.key(0)
    >>> round(float(jq.price(model, jq.European(100, 1), key=key, atol=1e-3).value), 2)
    7.98
    """

    factors: ClassVar[int] = 1
    schemes: ClassVar[tuple[str, ...]] = ("euler",)

    def initial_state(self) -> Any:
        """Return today's state, which is any pytree of numbers and arrays; by default the spot."""
        return self.spot

    def step(self, state: Any, t: Array, dt: Array, normals: Array) -> Any:
        """Return the state at the time t + dt, in the same form as the `state` at the time t.

        Args:
            dt: The step's length in years, which is above 0.
            normals: Independent standard normals, of the shape (factors,). Times sqrt(dt) they are
                the increments of Brownian motions. Let the last ones move the prices.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(state, t, dt, normals).")

    def prices(self, state: Any, t: Array) -> Array:
        """Return the price that contracts see, or a vector of them; by default the state."""
        return jnp.asarray(state)

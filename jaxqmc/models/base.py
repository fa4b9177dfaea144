"""What every model offers: standard normals in, a path out."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqmc._checks import Rule, bad_argument, finite
from jaxqmc._path import Path, Timeline
from jaxqmc._pytree import Module, number
from jaxqmc._regularity import Regularity
from jaxqmc.models.curve import Curve, integral_to, shape_at_a_time, values_of


class Model(Module):
    """Risk-neutral dynamics. The scheme "exact" has no time-step bias; any other has.

    Attributes:
        spot: Today's price, or a vector of them.
        rate: The continuously compounded interest rate, a number or a `Curve`.
    """

    spot: Any = number()
    rate: Any = number()

    schemes: ClassVar[tuple[str, ...]]
    """The schemes on offer, the best first."""
    vol_field: ClassVar[str | None] = None
    """The one field from whose sensitivity `vega` is made."""
    has_jumps: ClassVar[bool] = False
    tabulates_steps: ClassVar[bool] = False
    """Whether it prepares each length of step, and so wants the grid's `lengths`."""

    @property
    def assets(self) -> int:
        return 1

    @property
    def factors(self) -> int:
        """The number of normals that one step takes."""
        return self.assets

    def as_data(self) -> "Model":
        """The form in which no pillar of a curve is static."""
        return self._with(**{name: curve.as_data() for name, curve in self._curves()})

    def pulled_back(self, gradient: "Model") -> "Model":
        """Derivatives in the numbers of `as_data()`, as those in its own."""
        curves = {
            name: curve.pulled_back(getattr(gradient, name)) for name, curve in self._curves()
        }
        return gradient._with(**curves)

    def _curves(self) -> list[tuple[str, Curve]]:
        return [(name, value) for name, value in vars(self).items() if isinstance(value, Curve)]

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        """The path that `shocks`, of shape (steps, factors), drive."""
        raise NotImplementedError

    def simulate_held(self, timeline: Timeline, shocks: Array, scheme: str) -> tuple[Path, Array]:
        """The same path, but with prices that derivatives leave alone, and its log-likelihood."""
        raise NotImplementedError

    def regularity(self, scheme: str) -> Regularity:
        """That of a path under this scheme, as a function of the parameters."""
        return Regularity.JUMPS

    def spread(self, maturity: Any) -> Any:
        """Roughly the deviation of the widest log price, by NumPy unless a number is traced.

        It is 0 for a price whose tail is lighter than a lognormal one.
        """
        return 0.0

    def has_likelihood(self, scheme: str) -> bool:
        """Whether `simulate_held` works under this scheme."""
        return False

    def is_lognormal(self, scheme: str) -> bool:
        """Whether this scheme's paths are those of `LognormalModel.log_steps`."""
        return False

    def bridges_exactly(self, scheme: str) -> bool:
        """Whether the path between two nodes is exactly a Brownian bridge."""
        return False

    def factor_gram(self) -> Array | None:
        """L'L, for the matrix L from the factors to the log prices, if it is not the identity."""
        return None

    def vega(self, gradient: Any) -> Any:
        """The sensitivity to volatility, from a model whose leaves hold the sensitivities."""
        if self.vol_field is None:
            return jnp.nan * gradient.spot
        return values_of(getattr(gradient, self.vol_field))

    def check_shapes(self) -> None:
        """Refuse a batch of models. Building one is allowed, so that it can be given to `vmap`."""
        for name, value in vars(self).items():
            if shape_at_a_time(value) != ():
                raise bad_argument(name, value, "use one number, and jax.vmap to price many")

    def rules(self) -> Iterator[Rule]:
        yield finite("rate", values_of(self.rate))

    def log_discounts(self, timeline: Timeline) -> Array:
        return -integral_to(self.rate, timeline.times)

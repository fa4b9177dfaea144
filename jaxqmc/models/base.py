"""The base class of all models, as users see it and subclass it."""

import inspect
from collections.abc import Iterator
from typing import Any, ClassVar, Self

from jax import Array

from jaxqmc._core.checks import Rule, bad_argument, finite, positive
from jaxqmc._core.pytree import Module, number
from jaxqmc.models.curve import TermStructure, values_of
from jaxqmc.models.dividends import Dividends, of_each_asset
from jaxqmc.models.noise import Noise


class Model(Module):
    """The base class of all models, which say how prices move under the risk-neutral measure.

    To write your own, list its numbers as fields and define `log_moves`. The rate is added for you,
    and so are dividends if you give it a field `dividend`. Vega is the sensitivity to its field
    `vol`.

    If a step depends on the earlier ones, as under a stochastic volatility, the steps are taken to
    be approximate and levels measure their bias. To say so yourself, set `schemes = ("euler",)` in
    the class, or `("exact",)` to say the opposite.

    Attributes:
        spot: Today's price.
        rate: The continuously compounded interest rate, a number or a `Curve`.

    >>> import jax, jax.numpy as jnp, jaxqmc as jq
    >>> class Crash(Model):  # Lognormal, but now and then the price halves.
    ...     vol: float
    ...     intensity: float
    ...     def log_moves(self, noise):
    ...         variance = self.vol**2 * noise.durations
    ...         jumps = jnp.log(0.5) * noise.jumps(self.intensity)
    ...         return jumps + self.intensity / 2 * noise.durations - variance / 2, variance
    >>> model, key = Crash(100, 0.0, vol=0.2, intensity=0.1), jax.random.key(0)
    >>> round(float(jq.price(model, jq.European(100, 1), key=key, atol=1e-3).value), 1)
    9.9
    """

    spot: Any = number()
    rate: Any = number()

    schemes: ClassVar[tuple[str, ...]] = ("exact",)
    """The schemes on offer, the best first. Only "exact" has no time-step bias."""

    def __init_subclass__(cls, **options: Any) -> None:
        for name, kind in inspect.get_annotations(cls).items():
            inherited = next((vars(x)[name] for x in cls.__mro__[1:] if name in vars(x)), None)
            is_member = inspect.isfunction(inherited) or isinstance(inherited, property)
            if is_member and "ClassVar" not in str(kind):
                remedy = f"{cls.__base__.__name__} has a member of that name; rename the field"  # type: ignore[union-attr]
                raise bad_argument("field", name, remedy)
        super().__init_subclass__(**options)

    def __post_init__(self) -> None:
        parts = getattr(self, "dividend", None)
        if isinstance(parts, list | tuple) and any(isinstance(x, Dividends) for x in parts):
            self._set(dividend=of_each_asset(parts))
        super().__post_init__()

    def log_moves(self, noise: Noise) -> tuple[Array, Array]:
        """Return the mean and the variance of each step of log(price / forward).

        Both have the shape (steps,). A step is normal once the draws from `noise` are given, and
        the mean of exp(step) must be 1.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_moves(noise).")

    def calibrated(self) -> Self:
        """Return the model with whatever it fits to quotes fitted now, and held from then on.

        The result can be pickled, and prices in another process with no fit. A model that has
        nothing to fit, such as `Heston`, returns itself.

        >>> import jaxqmc as jq
        >>> model = jq.BlackScholes(100, 0.04, 0.3)
        >>> model.calibrated() is model
        True
        """
        return self

    def rules(self) -> Iterator[Rule]:
        yield positive("spot", self.spot)
        yield finite("rate", values_of(self.rate))
        if not isinstance(dividend := getattr(self, "dividend", 0.0), TermStructure):
            yield finite("dividend", dividend)

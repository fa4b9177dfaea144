"""How several assets make the one price that a contract is written on."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, bad_argument, finite
from jaxqmc._core.pytree import Module, number
from jaxqmc._math.numerics import largest


class Underlying(Module):
    """A function of the assets' prices."""

    linear: ClassVar[bool] = False

    def of(self, prices: Array) -> Array:
        """Reduce prices of shape (..., assets) to the underlying's price, of shape (...)."""
        raise NotImplementedError

    def coefficients(self, assets: int) -> Array:
        """Return a linear underlying's weights; otherwise, the direction each asset moves it in."""
        return jnp.ones(assets)

    def scale(self, spots: Any) -> Any:
        """Return the size of the underlying's price, for asset prices of the sizes `spots`."""
        return spots.max()

    def check_assets(self, assets: int) -> None:
        """Refuse a model with the wrong number of assets."""


class OnlyAsset(Underlying):
    """The single asset of a model, which `underlying=None` stands for."""

    linear: ClassVar[bool] = True

    def of(self, prices: Array) -> Array:
        return prices[..., 0]

    def check_assets(self, assets: int) -> None:
        if assets != 1:
            remedy = "choose Basket(weights), BestOf() or WorstOf(), or jax.vmap over single assets"
            raise bad_argument("underlying", None, f"the model has {assets} assets; {remedy}")


class Basket(Underlying):
    """An underlying that is the weighted sum of the assets' prices.

    Attributes:
        weights: One weight for each asset. Weights of both signs make a spread.

    >>> float(Basket([1, -1]).of(jnp.array([100.0, 96.0])))
    4.0
    """

    weights: Any = number()

    linear: ClassVar[bool] = True

    def rules(self) -> Iterator[Rule]:
        yield finite("weights", self.weights)

    def of(self, prices: Array) -> Array:
        return jnp.sum(prices * jnp.broadcast_to(self.weights, prices.shape), axis=-1)

    def coefficients(self, assets: int) -> Array:
        return jnp.asarray(self.weights)

    def scale(self, spots: Any) -> Any:
        return (spots * abs(self.weights)).sum()

    def check_assets(self, assets: int) -> None:
        if np.shape(self.weights) != (assets,):
            raise bad_argument("weights", self.weights, f"give {assets}, one for each asset")


class BestOf(Underlying):
    """An underlying that is the highest of the assets' prices.

    >>> float(BestOf().of(jnp.array([100.0, 96.0])))
    100.0
    """

    def of(self, prices: Array) -> Array:
        return largest(prices)


class WorstOf(Underlying):
    """An underlying that is the lowest of the assets' prices.

    >>> float(WorstOf().of(jnp.array([100.0, 96.0])))
    96.0
    """

    def of(self, prices: Array) -> Array:
        return -largest(-prices)

"""A user's own payoff."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._checks import bad_argument, one_of
from jaxqmc._derivatives import call_guarded, users_regularity
from jaxqmc._path import Path
from jaxqmc._pytree import Module, number, static
from jaxqmc._regularity import Regularity
from jaxqmc._schedule import Schedule, Slot, date_count
from jaxqmc.contracts.base import Contract, check_scalars
from jaxqmc.contracts.underlying import Underlying


class Payoff(Contract):
    """Pays `fn(prices)` at maturity.

    Attributes:
        fn: A JAX function from one path's prices on the fixing dates to one number. The prices have
            the shape (fixings,), or (fixings, assets) for several assets and no `underlying`.
        maturity: Years to the payment.
        fixings: A count, or year fractions.
        underlying: `Basket(weights)`, `BestOf()` or `WorstOf()`, to make one price of several.
        jumps: Whether `fn` is discontinuous; if so, derivatives use the likelihood ratio. By
            default any operation that is not known to be continuous, such as a comparison, is
            taken for a jump, which is safe but noisy.

    >>> cliquet = Payoff(lambda s: jnp.clip(s[1:] / s[:-1] - 1, 0, 0.05).sum(), 1.0, [0, 0.5, 1])
    >>> cliquet.regularity(assets=1).name
    'KINKS'
    """

    fn: Callable[[Array], Any] = static()
    maturity: Any = number()
    fixings: Schedule = static()
    underlying: Underlying | None = dataclasses.field(default=None, kw_only=True)
    jumps: bool | None = static(default=None, kw_only=True)

    schedule_fields: ClassVar[tuple[str, ...]] = ("fixings",)

    def _normalize(self) -> None:
        if not callable(self.fn) or isinstance(self.fn, Module):
            raise bad_argument("fn", self.fn, "use a function of one path's prices")
        one_of("jumps", self.jumps, (None, True, False))
        self._book_dates()
        if self.fixings == "continuous":
            raise bad_argument("fixings", "continuous", "a Payoff needs a count or a list of dates")

    def as_data(self, slots: Iterator[Schedule]) -> Contract:
        """`fn` must see no padding, so the number of its dates stays static."""
        slot = next(slots)
        assert isinstance(slot, Slot)
        return super().as_data(iter([Slot(slot.index, date_count(self.fixings))]))

    def check_shapes(self, assets: int) -> None:
        check_scalars(self, "maturity")
        if self.underlying is not None:
            self.underlying.check_assets(assets)
        shape = jax.eval_shape(self._amount, self._example(assets)).shape
        if shape != ():
            raise bad_argument("fn", self.fn, f"it returns the shape {shape}; return one number")

    def regularity(self, assets: int) -> Regularity:
        return users_regularity(self._amount, self._example(assets), self.jumps)

    def payoff(self, path: Path, extra: Array) -> Array:
        return path.discount * call_guarded(self._amount, path.on_dates(self.fixings), self.jumps)

    def _amount(self, prices: Array) -> Array:
        if self.underlying is not None:
            prices = self.underlying.of(prices)
        elif prices.shape[1] == 1:
            prices = prices[:, 0]
        return jnp.asarray(self.fn(prices), dtype=float)

    def _example(self, assets: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((date_count(self.fixings), assets), jnp.result_type(float))

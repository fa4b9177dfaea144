"""Options on the price at maturity alone."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, as_option, finite
from jaxqmc._core.pytree import number, static
from jaxqmc._timeline.path import Path
from jaxqmc.contracts.base import Option


class European(Option):
    """A European option. A call pays max(S_T - strike, 0), and a put max(strike - S_T, 0).

    The strike, the maturity and the kind may be arrays that broadcast together. The price then has
    their shape, and all of its entries come from the same paths.

    Attributes:
        strike: The strike.
        maturity: The time T of the payment, in years.
        kind: "call" or "put".
        underlying: For several assets, `Basket(weights)`, `BestOf()` or `WorstOf()`.

    >>> import jax, jaxqmc as jq
    >>> table = European(strike=[90, 100, 110], maturity=[[0.5], [1.0]], kind="put")
    >>> jq.price(jq.BlackScholes(100, 0.04, 0.3), table, key=jax.random.key(0)).value.shape
    (2, 3)
    """

    def payout_line(self) -> tuple[Any, Any]:
        """Return (a, b), such that a + b S_T is paid on exercise."""
        return -self.sign * self.strike, self.sign

    def payoff(self, path: Path, extra: Array) -> Array:
        return path.discount * jnp.maximum(self.sign * (self._last_price(path) - self.strike), 0)

    def _last_price(self, path: Path) -> Array:
        return self.asset.of(path.price_at(path.log_prices[-1]))


class Digital(European):
    """A digital option. A call pays if S_T is above the strike, and a put if it is below.

    The strike, the maturity, the kind and the underlying are as for `European`.

    Attributes:
        cash: The amount that is paid. Like the strike, it may be an array.
        pays: "cash", or "asset" to pay S_T in place of the cash.

    >>> Digital(strike=100, maturity=1, cash=10).pays
    'cash'
    """

    cash: Any = number(default=1.0)
    pays: str = static(default="cash")

    def _normalize(self) -> None:
        super()._normalize()
        self._set(pays=as_option("pays", self.pays, ("cash", "asset")))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield finite("cash", self.cash)

    def scale(self, spots: Any) -> Any:
        return abs(self.cash) if self.pays == "cash" else super().scale(spots)

    def payout_line(self) -> tuple[Any, Any]:
        return (self.cash, 0) if self.pays == "cash" else (0.0, 1)

    def payoff(self, path: Path, extra: Array) -> Array:
        (constant, slope), price = self.payout_line(), self._last_price(path)
        return path.discount * (constant + slope * price) * (self.sign * (price - self.strike) > 0)

"""A user's own payoff, as a function of the whole path."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, bad_argument, is_traced, one_of
from jaxqmc._core.pytree import Module, number, shapes_of, static
from jaxqmc._timeline.path import Path
from jaxqmc._timeline.schedule import Schedule, Slot, date_count
from jaxqmc._tracing.analysis import Analysis, read
from jaxqmc._tracing.derivatives import declared
from jaxqmc._tracing.forms import FIXED, PRICE
from jaxqmc._tracing.rewriting import Rewrite
from jaxqmc._tracing.switches import Subject
from jaxqmc._tracing.users_code import own_function
from jaxqmc.contracts import written
from jaxqmc.contracts.base import Contract, check_underlying
from jaxqmc.contracts.terms import observed_shape, traced_with_terms
from jaxqmc.contracts.underlying import Underlying


class Payoff(written.Written):
    """A contract that pays your own function of the prices, once, at maturity.

    The function's comparisons and kinks are found automatically, and are smoothed without bias.

    Attributes:
        fn: A JAX function `fn(prices)`, or `fn(prices, terms)` if you give `terms`. It takes one
            path's prices on the fixing dates, and returns the amount paid. The prices have the
            shape (fixings,), or (fixings, assets) for several assets and no `underlying`. If the
            amount is an array or any other pytree, the price has that form too.
        maturity: The time of the payment, in years.
        fixings: A count of equally spaced dates, or a list of times in years.
        underlying: `Basket(weights)`, `BestOf()` or `WorstOf()`, to make one price of several.
        jumps: Whether `fn` is discontinuous. By default, any operation that is not known to be
            continuous is treated as a jump. That is safe, but it makes the Greeks noisy unless the
            operation is a comparison.
        terms: The deal's numbers, as a dict or any other pytree. They get Greeks, and can change
            without a new compilation.

    >>> def digital(prices, terms):
    ...     return terms["cash"] * (prices.mean() > terms["strike"])
    >>> Payoff(digital, 1.0, 12, terms={"cash": 10, "strike": 100}).terms["cash"]
    10.0
    """

    fn: Callable[..., Any] = static()
    maturity: Any = number()
    fixings: Schedule = static()
    underlying: Underlying | None = dataclasses.field(default=None, kw_only=True)
    jumps: bool | None = static(default=None, kw_only=True)
    terms: Any = dataclasses.field(default=None, kw_only=True)
    _kinds: tuple[str, ...] = static(default=(), init=False, repr=False)

    schedule_fields: ClassVar[tuple[str, ...]] = ("fixings",)

    def _normalize(self) -> None:
        if not callable(self.fn) or isinstance(self.fn, Module):
            raise bad_argument("fn", self.fn, "use a function of one path's prices")
        one_of("jumps", self.jumps, (None, True, False))
        check_underlying(self.underlying)
        self._book_dates()
        if self.fixings == "continuous":
            raise bad_argument("fixings", "continuous", "a Payoff needs a count or a list of dates")
        if self.terms is not None:
            terms = written.as_terms("terms", self.terms)
            self._set(terms=written.stored(terms), _kinds=written.kinds_of(terms))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from written.number_rules("terms", self.terms)

    def as_data(self, slots: Iterator[Schedule]) -> Contract:
        """Return the payoff as data, but with a static count of dates: `fn` must see no padding."""
        slot = next(slots)
        assert isinstance(slot, Slot)
        return super().as_data(iter([Slot(slot.index, date_count(self.fixings))]))

    def check_shapes(self, assets: int) -> None:
        if self.underlying is not None:
            self.underlying.check_assets(assets)

    def traced(self, assets: int, rewrites: tuple[Rewrite, ...]) -> Contract:
        prices = observed_shape((date_count(self.fixings), assets), self.underlying)
        terms = () if self.terms is None else (self.terms,)
        fn = traced_with_terms("fn", self.fn, (prices, *terms), self._kinds, rewrites)
        if not jax.tree.leaves(fn.results):
            raise bad_argument("fn", self.fn, "it returns nothing; return the amount that is paid")
        return self._with(fn=fn)

    @property
    def results(self) -> Any:
        return written.many_results(self.fn.results)  # type: ignore[attr-defined]

    @property
    def users_function(self) -> Any:
        return own_function(self.fn)

    def pulled_back(self, gradient: Contract) -> Contract:
        return super().pulled_back(gradient)._with(fn=self.users_function)

    def analysis(self, assets: int) -> Analysis:
        analysis = self._read(assets)[0]
        if self.jumps and analysis.jumps:  # Its comparisons account for the jumps that it declares.
            return analysis
        between, within = (
            declared(each, self.jumps) for each in (analysis.between, analysis.within)
        )
        return analysis._replace(between=between, within=within, may_jump=self.jumps is not False)

    def has_numbers(self, assets: int) -> bool:
        """Tell whether the payoff has terms or weights, or `fn` closes over a traced number."""
        return bool(jax.tree.leaves((self.terms, self.underlying))) or self._read(assets)[1]

    def payoff(self, path: Path, extra: Array) -> Array:
        prices = path.on_dates(self.fixings)
        amount = self._amount(prices) if path.is_read else self.called(self._amount, prices)
        return path.discount * amount

    def _amount(self, prices: Array) -> Array:
        terms = () if self.terms is None else (written.with_flags(self.terms, self._kinds),)
        return self.paid(self.fn(self.observed(prices), *terms))

    def _read(self, assets: int) -> tuple[Analysis, bool]:
        count = date_count(self.fixings)
        bare = self._with(fixings=count, maturity=None, _horizon=None)
        return _read(*shapes_of((bare, np.empty((count, assets)))))


@functools.lru_cache(maxsize=256)
def _read(structure: Any, shapes: tuple[Any, ...]) -> tuple[Analysis, bool]:
    """Analyse a payoff on prices of these shapes, and tell whether it closes over a tracer."""
    arguments = structure.unflatten(shapes)
    traced = jax.make_jaxpr(Payoff._amount)(*arguments)
    subject = Subject(Payoff._amount, [FIXED] * (len(shapes) - 1) + [PRICE])
    return read(subject, *arguments), is_traced(traced.consts)

"""A script's expected cash on each date, and its chance of ending there."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core.checks import bad_argument, is_traced
from jaxqmc._core.pytree import Module
from jaxqmc._tracing.derivatives import propagating_nans, with_nan_derivatives
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Script
from jaxqmc.contracts.script import RunningScript
from jaxqmc.estimators.combining import on_device
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.hierarchy import Hierarchy
from jaxqmc.estimators.methods import Method, SingleLevel, check_method
from jaxqmc.estimators.tolerance import Budget, Error
from jaxqmc.models import Model
from jaxqmc.pricing.price import checked_trade, estimate_of
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.sensitivities import WithFurtherResults


class CashFlows(Module):
    """What a script is expected to do on each of its dates. Printing it gives a table.

    Attributes:
        dates: The script's dates, of shape (dates,).
        cash: The expected cash of each date, before discounting. For a past date, it is the amount
            that is still unpaid. If the cash is a pytree, the dates are the last axis of each of
            its parts.
        ends: The probability that the step ends the trade on each date.
        price: The sum of the discounted cash.
    """

    dates: Any
    cash: Estimate
    ends: Estimate
    price: Estimate

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        rows = [f"{'date':>8}  {'expected cash':<24}chance of ending"]
        for index, date in enumerate(np.asarray(self.dates)):
            on_date = functools.partial(jax.tree.map, operator.itemgetter((..., index)))
            cash, ends = (
                str(each.select(on_date)._with(bias=0.0, converged=True))
                for each in (self.cash, self.ends)
            )
            rows.append(f"{date:>8.4f}  {cash:<24}{ends}")
        return "\n".join([*rows, f"{'price':>8}  {self.price}"])


def cash_flows(
    model: Model,
    script: Script,
    method: Method | None = None,
    *,
    key: Array,
    atol: Error = None,
    rtol: Error = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> CashFlows:
    """Estimate a script's expected cash on each date, and the probability that it ends there.

    Paths on which the trade has already ended count as paying 0. The arguments are those of
    `price`, and a tolerance applies to the price. Nothing is smoothed, so the derivatives of the
    result are NaN.

    >>> import jax, jaxqmc as jq
    >>> note, model = jq.trades.autocallable([1, 2, 3], 100), jq.BlackScholes(100, 0.02, 0.2)
    >>> round(float(cash_flows(model, note, key=jax.random.key(0)).ends.value[0]), 2)
    0.5
    """
    if not isinstance(script, Script):
        raise bad_argument("script", script, "use a Script; other contracts pay only once")
    check_method(method)
    method = (method or SingleLevel())._with(smooth=False)
    trade, tolerances = checked_trade(model, script, atol, rtol)
    problem, joint = estimate_of(trade, method, key, tolerances, budget, mesh, _Flows)
    by_date = problem.contract.by_date  # type: ignore[attr-defined]
    cash, ends = (joint.select(lambda x, n=name: by_date(*x[n])) for name in ("cash", "ends"))
    cash, price = problem.shaped((cash, joint.select(lambda x: x["price"])))
    ends = ends.select(lambda x: x[:, 0]) if problem.outputs else ends
    return on_device(CashFlows(script.dates, cash, ends, price))


class _Flows(WithFurtherResults):
    """A script's price, with each date's cash and whether the trade ends on that date."""

    is_differentiated = False

    def guarded(self) -> Hierarchy:
        return with_nan_derivatives(self, Regularity.JUMPS)

    def correction(self, level: int, z: Array) -> dict[str, Any]:
        fine, coarse = self.inner.pair_by(_rows, z)
        paid, cash, ends = propagating_nans(fine - coarse if level else fine, self)
        price, unpaid, ended = paid.sum(axis=0), None, None
        if self.inner.contract.past is not None:
            known = self.inner.for_each_output(lambda one: one.scenes(z)[0].contract.replay)
            unpaid, ended = (0 * each if level else each for each in (known.unpaid, known.ends))
            price += jnp.sum(unpaid * known.discounts, axis=0)
        return {"price": price, "cash": (cash, unpaid), "ends": (ends, ended)}


def _rows(scene: Scene[RunningScript]) -> Array:
    """Return one path's discounted cash, plain cash and endings, of shape (3, dates)."""
    cash, ends = scene.contract.flows(path := scene.path())
    return jnp.stack([cash * scene.contract.discounts_on(path), cash, ends])

"""A price and its sensitivities, each with an error bar."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core.checks import as_option, is_traced
from jaxqmc._core.pytree import Module
from jaxqmc.contracts import Contract
from jaxqmc.estimators.combining import on_device
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.tolerance import Budget, Error
from jaxqmc.models import Model
from jaxqmc.pricing.assembly import FIELDS, NAMED_GREEKS, assembled
from jaxqmc.pricing.price import checked_trade, estimate_of
from jaxqmc.pricing.sensitivities import sensitivities

_MEANINGS = {
    "theta": "  (per year taken off the maturity; earlier listed dates do not move)",
    "decay": "  (per year that passes; every date comes nearer)",
}


class Greeks(Module):
    """A price and its sensitivities, each an `Estimate` with the shape of its parameter.

    A Greek that cannot be estimated correctly is NaN, and printing it says why. One that was not
    asked for is None. If the contract has many outputs, their axes come before the parameter's. A
    strike or a maturity that is an array adds no axes, since each output is differentiated with
    respect to its own.

    Attributes:
        price: The price itself.
        delta: The derivative with respect to the spot.
        gamma: The second derivative with respect to the spot. For several assets it is the matrix
            of cross-gammas.
        vega: The derivative with respect to the vol, or to each bucket or quote of a curve or a
            surface. It is NaN for an `SDE`, whose sensitivities are in `model.params`.
        rho: The derivative with respect to the rate.
        theta: Minus the derivative with respect to the maturity. A schedule given as a count
            stretches with the maturity. Listed dates do not move, except one on the maturity.
        model: A copy of the model, with an `Estimate` of the derivative in place of each number.
        contract: A copy of the contract, in the same way. If the payoff's jumps cannot be smoothed,
            all of these derivatives except the maturity's are NaN.
        decay: The change in value for each year that passes with the spot unchanged, as every date,
            payment and pillar comes nearer. A fixing that falls today is taken to have been made at
            today's spot.
    """

    price: Estimate
    delta: Estimate
    gamma: Estimate
    vega: Estimate
    rho: Estimate
    theta: Estimate
    model: Any
    contract: Any
    decay: Estimate | None = None

    def __post_init__(self) -> None:
        """Skip the checks, since estimates have no rules to obey."""

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        found = {name: getattr(self, name) for name in ("price", *NAMED_GREEKS)}
        lines = [f"{name:<6}{x}{_MEANINGS.get(name, '')}" for name, x in found.items() if x]
        for name in ("model", "contract"):  # Of their many numbers, only a failure is shown.
            numbers = jax.tree.leaves_with_path(
                getattr(self, name), is_leaf=lambda node: isinstance(node, Estimate)
            )
            failed = ((path, x) for path, x in numbers if np.isnan(x.value).any())
            lines += [f"{name}{jax.tree_util.keystr(path)} {x}" for path, x in failed]
        return "\n".join(lines)


def greeks(
    model: Model,
    contract: Contract,
    method: Method | None = None,
    *,
    key: Array,
    only: Sequence[str] | None = None,
    atol: Error = None,
    rtol: Error = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> Greeks:
    """Estimate a price, its gamma, and its derivative with respect to every number in the trade.

    The arguments are those of `price`. A single number for `atol` or `rtol` applies to the price. A
    dict, such as `atol={"price": 1e-2, "delta": 1e-4}`, bounds the error of every entry of the
    fields that it names, bias included, and leaves the other fields free.

    The first derivatives come from one adjoint pass. They are pathwise where the smoothed payoff
    allows that, and use the likelihood ratio where it still jumps. `only` lists the fields of
    `Greeks` that you want, which saves compiling the rest. Under jit, unused fields are skipped
    anyway.

    >>> import jax, jaxqmc as jq
    >>> model, option = jq.BlackScholes(100, 0.04, 0.3), jq.European(100, 1)
    >>> result = greeks(model, option, jq.SingleLevel(64), key=jax.random.key(0))
    >>> round(float(result.delta.value), 4), round(float(result.gamma.value), 5)
    (0.6115, 0.01277)
    """
    trade, tolerances = checked_trade(model, contract, atol, rtol, FIELDS)
    names = as_names(FIELDS if only is None else only, tolerances)
    wrap = functools.partial(sensitivities, names=names)
    problem, joint = estimate_of(trade, method, key, tolerances, budget, mesh, wrap)
    return on_device(Greeks(**problem.shaped(assembled(joint, problem, names))))


def as_names(only: Any, tolerated: Iterable[str]) -> tuple[str, ...]:
    """Return the fields of `Greeks` that `only` names or that have a tolerance, but no price."""
    names = [only, *tolerated] if isinstance(only, str) else [*only, *tolerated]
    return tuple(
        sorted({as_option("only", name, ("price", *FIELDS)) for name in names} - {"price"})
    )

"""A price and its sensitivities, each with an error bar."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core.checks import array_module, as_option, is_traced
from jaxqmc._core.pytree import Module
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.estimators.combining import on_device
from jaxqmc.estimators.estimate import Estimate, Reasons
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.tolerance import Budget
from jaxqmc.models import Curve, Model
from jaxqmc.pricing.differences import bump_sizes, first_derivative, second_derivative
from jaxqmc.pricing.price import estimate_of
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.reasons import why_no_derivative
from jaxqmc.pricing.sensitivities import sensitivities

NAMED_GREEKS = ("delta", "gamma", "vega", "rho", "theta", "decay")
_FIELDS = (*NAMED_GREEKS, "model", "contract")
_MEANINGS = {
    "theta": "  (a year off the maturity; listed dates before it stay)",
    "decay": "  (a year passing; all dates draw nearer)",
}


class Greeks(Module):
    """An `Estimate` of each sensitivity, with the shape of its parameter.

    One that cannot be had is NaN, and printing it says why. One that was not asked for is None.

    Attributes:
        price: The price itself.
        delta: The derivative in the spot.
        gamma: The second derivative in the spot; for several assets, the matrix of cross-gammas.
        vega: The derivative in the vol, for each bucket or quote of a curve or a surface. NaN
            for an `SDE`, whose parameters' sensitivities are in `model.params`.
        rho: The derivative in the rate.
        theta: Minus the derivative in the maturity. A schedule given as a count stretches with
            the maturity. Listed dates stay put, except one on the maturity itself.
        model: The model, with an `Estimate` in place of each number.
        contract: The contract, likewise. If the payoff's jumps cannot be smoothed, all but the
            maturity's are NaN.
        decay: The change for each year that passes with the spot unmoved: every date, payment and
            pillar draws nearer. A fixing that falls today has been made at today's spot.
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
        """Estimates obey no rules."""

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        found = {name: getattr(self, name) for name in ("price", *NAMED_GREEKS)}
        return "\n".join(
            f"{name:<6}{each}{_MEANINGS.get(name, '')}" for name, each in found.items() if each
        )


def greeks(
    model: Model,
    contract: Contract,
    method: Method | None = None,
    *,
    key: Array,
    only: Sequence[str] | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> Greeks:
    """Every first-order sensitivity, from one adjoint pass, and gamma.

    It takes the arguments of `price`; a tolerance applies to the price. Derivatives are pathwise
    where the smoothed payoff allows, and use the likelihood ratio where it jumps. `only` names the
    fields of `Greeks` that are wanted, which saves compiling the rest. Under jit, those that go
    unused are skipped anyway.

    >>> import jax, jaxqmc as jq
    >>> model, option = jq.BlackScholes(100, 0.04, 0.3), jq.European(100, 1)
    >>> result = greeks(model, option, jq.SingleLevel(64), key=jax.random.key(0))
    >>> round(float(result.delta.value), 4), round(float(result.gamma.value), 5)
    (0.6115, 0.01277)
    """
    names = as_names(_FIELDS if only is None else only)
    wrap = functools.partial(sensitivities, names=names)
    problem, joint = estimate_of(model, contract, method, key, atol, rtol, budget, mesh, wrap)
    return on_device(assembled(joint, problem, names))


def as_names(only: Any) -> tuple[str, ...]:
    """The fields of `Greeks` that `only` names, besides the price."""
    names = [only] if isinstance(only, str) else only
    return tuple(
        sorted({as_option("only", name, ("price", *_FIELDS)) for name in names} - {"price"})
    )


def assembled(joint: Estimate, problem: Problem, names: tuple[str, ...]) -> Greeks:
    """The joint estimate of `sensitivities`, in the shapes of the user's model and contract."""
    model, recipe = problem.model, problem.recipe
    price, joint = joint.select(operator.itemgetter("price")), joint._with(_dual=None)
    found: dict[str, Any] = {name: joint.select(operator.itemgetter(name)) for name in joint.value}
    if "prices" in found:
        prices = found.pop("prices")
        found["gamma"] = second_derivative(prices, bump_sizes(model.spot, problem.spread))
        found["delta"] = first_derivative(prices)
    elif "gamma" in found and recipe.regularity_in_spot == Regularity.KINKS:
        found["gamma"] = first_derivative(found["gamma"])
    for name, field in [("vega", model.vol_field), ("rho", "rate")]:
        if name in found and field and isinstance(curve := getattr(model, field), Curve):
            found[name] = found[name].select(operator.itemgetter(slice(len(curve.given))))
    if "model" in found:
        found["model"] = _for_each_number(found["model"], model.pulled_back)
        found["model"] = found["model"]._with(spot=found.get("delta", found["model"].spot))
    if "contract" in found:
        found["contract"] = _for_each_number(found["contract"], problem.contract.pulled_back)

    fields: dict[str, Any] = dict.fromkeys(_FIELDS)
    for name in names:
        reasons = Reasons(why_no_derivative(problem, name), joint._reasons[1])
        fields[name] = jax.tree.map(
            lambda each, reasons=reasons: each._with(
                converged=price.converged & _is_finite(each), _reasons=reasons
            ),
            found[name],
            is_leaf=lambda node: isinstance(node, Estimate),
        )
    return Greeks(price, **fields)


def _for_each_number(estimate: Estimate, pull_back: Callable[[Any], Any]) -> Any:
    """A pytree of estimates, from an estimate of a pytree whose entries `pull_back` rescales."""
    estimate = estimate.select(pull_back)
    levels = [(level.mean, level.stderr) for level in estimate.levels]

    def one(value: Any, stderr: Any, bias: Any, *parts: Any) -> Estimate:
        rows = zip(estimate.levels, parts[::2], parts[1::2], strict=True)
        levels = tuple(level._with(mean=mean, stderr=abs(error)) for level, mean, error in rows)
        return estimate._with(value=value, stderr=abs(stderr), bias=abs(bias), levels=levels)

    return jax.tree.map(one, estimate.value, estimate.stderr, estimate.bias, *sum(levels, ()))


def _is_finite(estimate: Estimate) -> Any:
    xp = array_module(estimate.value)
    return xp.array([xp.isfinite(part).all() for part in jax.tree.leaves(estimate.value)]).all()

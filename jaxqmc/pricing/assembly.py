"""Split the joint estimate of a price and its sensitivities into an estimate of each Greek."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqmc._core.checks import array_module, is_traced
from jaxqmc.estimators.estimate import Estimate, Reasons
from jaxqmc.models import Curve
from jaxqmc.pricing.differences import bump_sizes, first_derivative, second_derivative
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.reasons import why_no_derivative

NAMED_GREEKS = ("delta", "gamma", "vega", "rho", "theta", "decay")
FIELDS = (*NAMED_GREEKS, "model", "contract")


def assembled(joint: Estimate, problem: Problem, names: tuple[str, ...]) -> dict[str, Any]:
    """Return the fields of `Greeks`, in the shapes of the user's model and contract."""
    model, recipe = problem.model, problem.recipe
    price, joint = joint.select(operator.itemgetter("price")), joint._with(_dual=None)
    found: dict[str, Any] = {name: joint.select(operator.itemgetter(name)) for name in joint.value}
    if "prices" in found:
        prices = found.pop("prices")
        bumps = bump_sizes(model.spot, problem.bump).reshape(np.shape(model.spot))
        found["gamma"] = second_derivative(prices, bumps)
        found["delta"] = first_derivative(prices)
    elif "gamma" in found and recipe.derivatives.bumps_deltas:
        found["gamma"] = first_derivative(found["gamma"])
    if "vega" in found:
        found["vega"] = found["vega"].select(model.unpadded_vega)
    if "rho" in found and isinstance(model.rate, Curve):
        found["rho"] = found["rho"].select(operator.itemgetter(slice(len(model.rate.given))))
    if "model" in found:
        found["model"] = _for_each_number(found["model"], model.pulled_back)
        if "delta" in found:
            found["model"] = model.with_delta(found["model"], found["delta"])
    if "contract" in found:
        found["contract"] = _for_each_number(found["contract"], problem.contract.pulled_back)

    def explained(name: str, path: tuple[Any, ...], greek: Estimate) -> Estimate:
        """Set whether a Greek has converged, and attach the reason if it is NaN."""
        is_finite, reasons = _is_finite(greek), joint._reasons
        # Where the price is NaN too, its own reason is the cause.
        if is_traced(is_finite) or (not is_finite and _is_finite(price)):
            number = str(getattr(path[-1], "name", path[-1])) if path else ""
            reasons = Reasons(why_no_derivative(problem, name, number), reasons[1])
        return greek._with(converged=price.converged & is_finite, _reasons=reasons)

    fields: dict[str, Any] = dict.fromkeys(FIELDS)
    for name in names:
        fields[name] = jax.tree.map_with_path(
            functools.partial(explained, name),
            found[name],
            is_leaf=lambda node: isinstance(node, Estimate),
        )
    return {"price": price, **fields}


def _for_each_number(estimate: Estimate, pull_back: Callable[[Any], Any]) -> Any:
    """Turn an estimate of a pytree into a pytree of estimates, rescaled by `pull_back`."""
    structure = jax.tree.structure((estimate := estimate.select(pull_back)).value)
    flat = estimate.select(jax.tree.leaves)

    def one(place: int) -> Estimate:
        own = flat.select(operator.itemgetter(place))
        levels = tuple(level._with(stderr=abs(level.stderr)) for level in own.levels)
        return own._with(stderr=abs(own.stderr), bias=abs(own.bias), levels=levels)

    return structure.unflatten(map(one, range(structure.num_leaves)))  # type: ignore[attr-defined]


def _is_finite(estimate: Estimate) -> Any:
    xp = array_module(estimate.value)
    return xp.array([xp.isfinite(part).all() for part in jax.tree.leaves(estimate.value)]).all()

"""The integrands whose means are a price and its sensitivities."""

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import bad_argument, is_traced
from jaxqmc._core.pytree import static, without_static_leaves
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts.outputs import OnADate
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.hierarchy import Hierarchy, Wrapper
from jaxqmc.estimators.statistics import bare_sums
from jaxqmc.pricing.assembly import assembled
from jaxqmc.pricing.differences import bump_sizes, stencil
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.stage import Stage

_FORWARD_GREEKS = {"delta", "vega", "rho"}
_CHECKED_GREEKS = {"delta", "vega", "model"}


def price_in(estimate: Estimate) -> Estimate:
    """Return the estimate of the price alone, from one that may hold other results too."""
    is_joint = isinstance(estimate.value, dict)
    return estimate.select(operator.itemgetter("price")) if is_joint else estimate


def sensitivities(problem: Problem, names: tuple[str, ...]) -> Hierarchy:
    """Return the hierarchy whose value is a dict of the price and the Greeks in `names`."""
    model, recipe = problem.model, problem.recipe
    smoothed = recipe.smoothing.regularity(model, problem.contract, recipe.scheme)
    if smoothed == Regularity.JUMPS and not model.has_likelihood(recipe.scheme):
        remedy = "the payoff jumps, and this scheme has no likelihood ratio; use smooth=True"
        usable = [scheme for scheme in model.schemes if model.has_likelihood(scheme)]
        raise bad_argument("scheme", recipe.scheme, remedy + "".join(f" or {s!r}" for s in usable))
    data = problem.data if is_traced(model) else model.as_data(is_differentiated=True)
    problem = problem._with(data=data.linearised())
    if problem.has_users_code and names and not _CHECKED_GREEKS & set(names):
        # A self-check needs a derivative in a number that it can move.
        names += ("delta",) * (not recipe.derivatives.bumps_prices)
    is_scalar = not any(map(jnp.ndim, [model.spot, *jax.tree.leaves(model)]))
    if is_scalar and _FORWARD_GREEKS.issuperset(names) and not recipe.derivatives.jumps:
        return Tangents(problem, names)
    return Adjoints(problem._with(has_adjoints=True), names)


class WithFurtherResults(Wrapper):
    """A problem or a stage whose value is a dict of the price and further results, `names`."""

    names: tuple[str, ...] = static(default=())

    judged: ClassVar[str | None] = "price"
    is_differentiated: ClassVar[bool] = True

    def staged(self, level: int) -> Hierarchy:
        return self._with(
            inner=self.inner.staged(level)._with(is_differentiated=self.is_differentiated)
        )


class Sensitivities(WithFurtherResults):
    """A hierarchy whose further results are Greeks, or finite differences that lead to them."""

    def reported(self, estimate: Any) -> dict[str, Any]:
        return assembled(estimate, self.inner, self.names)


class Tangents(Sensitivities):
    """Takes a few first derivatives in forward mode, which lets strikes share their paths."""

    def values(self, level: int, z: Array) -> dict[str, Array]:
        """Differentiate a whole block at once: tangents on a short last axis are far slower."""
        return self._slopes(lambda stage: stage.values(level, z))

    def correction(self, level: int, z: Array) -> dict[str, Array]:
        return self._slopes(lambda stage: stage.correction(level, z))

    def _slopes(self, value_of: Callable[[Stage], Array]) -> dict[str, Array]:
        """Return `value_of` the stage as "price", with its derivative for each of `names`."""
        model = self.inner.model

        def value(numbers: dict[str, Array]) -> Array:
            return value_of(self.inner._with(model=model._with(**numbers)).guarded_once())

        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(value, (numbers,), (structure.unflatten(direction),))

        fields = {"delta": "spot", "vega": model.vol_field or "spot", "rho": "rate"}
        numbers = {fields[name]: getattr(model, fields[name]) for name in self.names}
        if not numbers:
            return {"price": value({})}
        structure: Any = jax.tree.structure(numbers)
        # Unlike `jax.jacfwd`, this allows for a payoff that holds a mutable array.
        (price, *_), slopes = jax.vmap(along)(jnp.eye(structure.num_leaves))
        gradient = model._with(**structure.unflatten(slopes))
        found = {"delta": gradient.spot, "vega": model.vega(gradient), "rho": gradient.rate}
        return {"price": price} | {name: found[name] for name in self.names}


class Adjoints(Sensitivities):
    """Takes derivatives in reverse mode, of each replicate's sum over a block of points.

    Memory therefore stays that of one block. Where a kink in the spot remains, "gamma" is the
    `Stencil` of the pathwise deltas. Where a jump remains, "prices" is the `Stencil` of the prices,
    from which delta and gamma are taken later.
    """

    has_values: ClassVar[bool] = False

    def totals(self, level: int, z: Array, total: Callable[[Any], Any]) -> Any:
        def of_output(stage: Stage) -> dict[str, Any]:
            if isinstance(stage.contract, OnADate) and {"theta", "contract"} & set(self.names):
                stage = stage._with(grids=(*map(stage.contract.moving_with_maturity, stage.grids),))
            if not stage.has_both_splits:
                return self._of_block(stage, level, z, total)
            # An adjoint through the loop over both paths would be far larger.
            pair = stage.pair_of_splits(lambda one: self._of_block(one, 0, z, total))
            return jax.tree.map(jnp.subtract, *pair)

        found = self.inner.for_each_output(of_output)
        price = total(found.pop("price"))
        return {"price": price, **jax.vmap(functools.partial(jax.tree.map, bare_sums))(found)}

    def _of_block(self, stage: Stage, level: int, z: Array, total: Callable) -> dict[str, Any]:
        """Return, for each replicate, each point's price and the sums of the derivatives."""

        def of_replicate(points: Array) -> dict[str, Any]:
            def of_one(pick: Callable[[Array], Array]) -> dict[str, Any]:
                def summed(moved: Stage) -> tuple[Array, Array]:
                    values = pick(moved.values(level, points))
                    return total(values)[0, 0], values[0]

                return self._derivatives(stage, summed)

            if not self.has_dual:
                return of_one(lambda values: values)
            return jax.vmap(lambda row: of_one(lambda x: jnp.sum(x * row, axis=-1)), out_axes=-1)(
                jnp.eye(2)
            )

        return jax.vmap(of_replicate)(z[:, None])

    def _derivatives(
        self, stage: Stage, summed: Callable[[Stage], tuple[Array, Array]]
    ) -> dict[str, Any]:
        """Return the prices of one replicate's points, and the named derivatives of their sum.

        `summed` maps a stage to that sum and to the points' values.
        """
        names = set(self.names)
        model, spot = stage.model, jnp.asarray(stage.model.spot)
        bumps, how = bump_sizes(spot, stage.bump), stage.recipe.derivatives

        def numbers_at(spot: Array) -> dict[str, Any]:
            moved = model._with(spot=spot)
            return {"model": moved, "contract": stage.contract, "elapsed": stage.elapsed}

        def value(numbers: dict[str, Any]) -> tuple[Array, Array]:
            return summed(stage._with(**numbers).guarded_once())

        def first_order(spot: Array) -> tuple[Array, tuple[Any, dict[str, Any]]]:
            price, gradient = jax.value_and_grad(value, has_aux=True)(numbers_at(spot))
            return gradient["model"].spot, (price, without_static_leaves(gradient))

        found: dict[str, Any] = {}
        if "gamma" in names and not (how.bumps_prices or how.bumps_deltas):
            found["gamma"], (price, gradient) = jax.jacfwd(first_order, has_aux=True)(spot)
        else:
            delta, (price, gradient) = first_order(spot)
            if how.bumps_prices and names & {"delta", "gamma", "model"}:
                found["prices"] = stencil(lambda s: value(numbers_at(s))[0], price[0], spot, bumps)
            elif "gamma" in names:
                found["gamma"] = stencil(lambda s: first_order(s)[0], delta, spot, bumps)
        first = {
            "delta": gradient["model"].spot,
            "vega": model.vega(gradient["model"]),
            "rho": model.rate_sensitivity(gradient["model"]),
            "theta": -gradient["contract"].expiry,
            "decay": gradient["elapsed"],
        }
        found |= {name: each for name, each in (first | gradient).items() if name in names}
        return {"price": price[1], **found}

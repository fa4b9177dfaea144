"""A price and its sensitivities, each with an error bar."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxqmc._checks import bad_argument, is_traced
from jaxqmc._pytree import Module
from jaxqmc._regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.estimators.blocks import flat_mesh
from jaxqmc.estimators.estimate import Estimate, Reasons
from jaxqmc.estimators.fixed import run_fixed
from jaxqmc.estimators.methods import Method, is_fixed
from jaxqmc.estimators.sampling import as_key
from jaxqmc.estimators.tolerance import Budget
from jaxqmc.models import Model
from jaxqmc.pricing.defaults import checked, pose
from jaxqmc.pricing.differences import first_derivative, second_derivative
from jaxqmc.pricing.price import adapt
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.reasons import explained, why_no_derivative
from jaxqmc.pricing.sensitivities import Sensitivities

_NAMED = ("price", "delta", "gamma", "vega", "rho", "theta")


class Greeks(Module):
    """An `Estimate` of each sensitivity, with the shape of its parameter.

    One that cannot be had is NaN, and printing it says why.

    Attributes:
        price: The price itself.
        delta: The derivative in the spot.
        gamma: The second derivative in the spot; for several assets, the matrix of cross-gammas.
        vega: The derivative in the vol, bucket by bucket for a curve. NaN for an `SDE`, whose
            parameters' sensitivities are in `model.params`.
        rho: The derivative in the rate.
        theta: Minus the derivative in the maturity. A schedule given as a count stretches with
            the maturity. Listed dates stay put, except one on the maturity itself.
        model: The model, with an `Estimate` in place of each number.
        contract: The contract, likewise. If the payoff's jumps cannot be smoothed, all but the
            maturity's are NaN.
    """

    price: Estimate
    delta: Estimate
    gamma: Estimate
    vega: Estimate
    rho: Estimate
    theta: Estimate
    model: Any
    contract: Any

    def __post_init__(self) -> None:
        """Estimates obey no rules."""

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        return "\n".join(f"{name:<6}{getattr(self, name)}" for name in _NAMED)


def greeks(
    model: Model,
    contract: Contract,
    method: Method | None = None,
    *,
    key: Array,
    atol: float | None = None,
    rtol: float | None = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> Greeks:
    """Every first-order sensitivity, from one adjoint pass, and gamma.

    It takes the arguments of `price`; a tolerance applies to the price. Derivatives are pathwise
    where the smoothed payoff allows, and use the likelihood ratio where it jumps. Under jit, those
    that go unused are skipped.

    >>> import jax, jaxqmc as jq
    >>> model, option = jq.BlackScholes(100, 0.04, 0.3), jq.European(100, 1)
    >>> result = greeks(model, option, jq.SingleLevel(64), key=jax.random.key(0))
    >>> round(float(result.delta.value), 4), round(float(result.gamma.value), 5)
    (0.6115, 0.01277)
    """
    price = None
    if not is_fixed(method, atol, rtol):
        price, method, _ = adapt(model, contract, method, key, atol, rtol, budget, mesh).warn()
    assert method is not None
    problem, method = pose(*checked(model, contract), method)
    smoothed = problem.smoothing.regularity(problem.model, problem.contract, problem.scheme)
    if smoothed == Regularity.JUMPS and not model.has_likelihood(problem.scheme):
        remedy = "the payoff jumps, and this scheme has no likelihood ratio; use smooth=True"
        usable = [scheme for scheme in model.schemes if model.has_likelihood(scheme)]
        raise bad_argument("scheme", problem.scheme, remedy + "".join(f" or {s!r}" for s in usable))
    method = method._with(controls=None)  # Fitting them for every Greek costs more than it saves.
    converged = price is None or bool(price.converged)
    result = _greeks(Sensitivities(problem), method, as_key(key), flat_mesh(mesh), converged)
    price = explained(result.price, problem) if price is None else price
    return _with_reasons(result._with(price=price), problem)


def _with_reasons(result: Greeks, problem: Problem) -> Greeks:
    def explain(name: str) -> Any:
        reasons = Reasons(why_no_derivative(problem, name), result.price._reasons.unconverged)
        return jax.tree.map(
            lambda estimate: estimate._with(_reasons=reasons),
            getattr(result, name),
            is_leaf=lambda node: isinstance(node, Estimate),
        )

    return result._with(**{name: explain(name) for name in vars(result) if name != "price"})


@functools.partial(jax.jit, static_argnames="mesh")
def _greeks(
    sensitivities: Sensitivities, method: Method, key: Array, mesh: Mesh | None, converged: bool
) -> Greeks:
    joint = run_fixed(sensitivities, method, key, mesh)

    converged &= ~jnp.asarray(sensitivities.is_out_of_reach())

    def parts(name: str) -> Any:
        structure: Any = jax.tree.structure(joint.value[name])
        return structure.unflatten(
            joint.select(lambda tree, index=index: jax.tree.leaves(tree[name])[index])
            for index in range(structure.num_leaves)
        )

    found = {
        name: joint.select(operator.itemgetter(name)) for name in _NAMED if name in joint.value
    }
    regularity = sensitivities.problem.regularity_in_spot
    if regularity == Regularity.KINKS:
        found["gamma"] = first_derivative(found["gamma"])
    elif regularity == Regularity.JUMPS:
        found["gamma"] = second_derivative(found["delta"], sensitivities.bumps)
        found["delta"] = first_derivative(found["delta"])
    model = parts("model")._with(spot=found["delta"])
    return jax.tree.map(
        lambda each: each._with(converged=converged & jnp.isfinite(each.value).all()),
        Greeks(**found, model=model, contract=parts("contract")),
        is_leaf=lambda node: isinstance(node, Estimate),
    )

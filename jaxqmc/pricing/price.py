"""The front door: `price` and `plan`."""

import functools
from collections.abc import Mapping

from jax import Array
from jax.sharding import Mesh

from jaxqmc._core import progress
from jaxqmc.contracts import Contract
from jaxqmc.contracts.outputs import layout_of
from jaxqmc.estimators.blocks import flat_mesh
from jaxqmc.estimators.combining import on_device
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.methods import Method, check_method, is_fixed
from jaxqmc.estimators.sampling import as_key
from jaxqmc.estimators.tolerance import Budget, Error, Tolerance, as_budget, tolerances_by_name
from jaxqmc.models import Dynamics, Model
from jaxqmc.pricing.assembly import FIELDS
from jaxqmc.pricing.defaults import checked
from jaxqmc.pricing.explanation import explained
from jaxqmc.pricing.planning import Planner, Run, Wrap, unwrapped
from jaxqmc.pricing.problem import Problem
from jaxqmc.pricing.reasons import warn_if_too_wide
from jaxqmc.pricing.self_checks.verdict import self_checked
from jaxqmc.pricing.sensitivities import price_in, sensitivities


def price(
    model: Model,
    contract: Contract,
    method: Method | None = None,
    *,
    key: Array,
    atol: Error = None,
    rtol: Error = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the expected discounted payoff of `contract` under `model`.

    Given a `method` with sample counts, and no tolerance, this is a pure function that works under
    jit, vmap and grad. Otherwise it samples until the root-mean-square error, bias included, is
    within max(atol, rtol * |price|). The default `atol` is 1e-4 of the contract's scale, which is
    its underlying's spot, a digital's cash, or the size of a `Payoff`'s larger payments.

    Args:
        model: The model, such as `BlackScholes`.
        contract: The contract, such as `Asian`.
        method: A `SingleLevel` or a `Multilevel`. With a tolerance, its options are kept, and the
            run starts from its counts. By default a method is chosen for you.
        key: A JAX random key. The same key gives the same result.
        atol: The absolute tolerance. If the contract has many outputs it holds for each, and it may
            have their form.
        rtol: The relative tolerance, which is given in the same way.
        budget: The limits of an adaptive run.
        mesh: Devices among which to share the points. The result is the same, up to rounding.

    >>> import jax, jaxqmc as jq
    >>> model, option = jq.BlackScholes(100, 0.04, 0.3), jq.Asian(100, 1, fixings=64)
    >>> round(float(price(model, option, key=jax.random.key(0), atol=1e-3).value), 2)
    7.83
    """
    trade, tolerances = checked_trade(model, contract, atol, rtol)
    problem, estimate = estimate_of(trade, method, key, tolerances, budget, mesh)
    return on_device(problem.shaped(estimate))


def plan(
    model: Model,
    contract: Contract,
    method: Method | None = None,
    *,
    key: Array,
    atol: Error = None,
    rtol: Error = None,
    budget: Budget | None = None,
    mesh: Mesh | None = None,
) -> Method:
    """Price a trade to a tolerance, and return the method that was used, for reuse under jit.

    The arguments are those of `price`, and tolerances may also be given by name, as in `greeks`.
    Seeded pilot runs and counts of operations choose the levels, the smoothing and each level's
    transform. Printing the method explains each choice.

    The method also suits other keys and nearby parameters. Since it may be differentiated, a
    discrete barrier keeps its smoothest form, where `price` may choose a quicker one.

    >>> import jax, jaxqmc as jq
    >>> model, option = jq.BlackScholes(100, 0.04, 0.3), jq.Asian(100, 1, fixings=64)
    >>> plan(model, option, key=jax.random.key(0), atol=1e-3).smooth
    'lower-bound'
    """
    trade, tolerances = checked_trade(model, contract, atol, rtol, FIELDS)
    names = tuple(sorted(set(tolerances) - {"price"}))
    wrap = functools.partial(sensitivities, names=names) if names else unwrapped
    run = _run(trade, method, key, tolerances, budget, mesh, wrap, is_for_reuse=True)
    run.outcome._replace(estimate=price_in(run.outcome.estimate)).warn()
    return explained(run, method)


def checked_trade(
    model: Model, contract: Contract, atol: Error, rtol: Error, greeks: tuple[str, ...] = ()
) -> tuple[tuple[Dynamics, Contract], dict[str, Tolerance]]:
    """Check a trade, and the tolerances on its price and on any of these `greeks`."""
    trade = checked(model, contract, takes_many=True)
    return trade, tolerances_by_name(atol, rtol, ("price", *greeks), layout_of(trade[1]))


def estimate_of(
    trade: tuple[Dynamics, Contract],
    method: Method | None,
    key: Array,
    tolerances: Mapping[str, Tolerance],
    budget: Budget | None,
    mesh: Mesh | None,
    wrap: Wrap = unwrapped,
) -> tuple[Problem, Estimate]:
    """Return the problem and the estimate of its wrapped form; warn if the price falls short."""
    problem, outcome, _ = _run(trade, method, key, tolerances, budget, mesh, wrap)
    if is_fixed(method, bool(tolerances)):
        warn_if_too_wide(price_in(outcome.estimate), problem)
    else:
        outcome._replace(estimate=price_in(outcome.estimate)).warn()
    return problem, outcome.estimate


def _run(
    trade: tuple[Dynamics, Contract],
    method: Method | None,
    key: Array,
    tolerances: Mapping[str, Tolerance],
    budget: Budget | None,
    mesh: Mesh | None,
    wrap: Wrap,
    is_for_reuse: bool = False,
) -> Run:
    check_method(method)
    budget = as_budget(budget)
    settings = as_key(key), tolerances, budget, flat_mesh(mesh), wrap
    with progress.shown(budget.progress):
        return self_checked(
            Planner(trade[0], trade[1], *settings, is_for_reuse=is_for_reuse), method
        )

"""Fill in whatever a method leaves open, for the problem at hand."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._checks import bad_argument, enforce, is_traced, one_of
from jaxqmc._pytree import all_rules
from jaxqmc._regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.estimators.methods import Method, Multilevel, SingleLevel
from jaxqmc.fitting import Regression
from jaxqmc.models import Model
from jaxqmc.pricing.problem import Problem, weak_order
from jaxqmc.pricing.smoothing import SMOOTHINGS, choose_smoothing
from jaxqmc.pricing.smoothing.preintegration import Preintegration
from jaxqmc.pricing.tilt import SPREAD_TO_TILT

_SINGLE_LEVEL_STEPS = 64
_COMPONENTS = 24  # As good as all of PCA, and quicker to run and to compile than the bridge.


def checked(model: Any, contract: Any) -> tuple[Model, Contract]:
    """The pair, if it is supported, with leaves of one type so that none causes a recompile."""
    if not isinstance(model, Model):
        raise bad_argument("model", model, "use a model, such as BlackScholes(100, 0.04, 0.3)")
    if not isinstance(contract, Contract):
        raise bad_argument("contract", contract, "use a contract, such as European(100, 1)")
    model.check_shapes()
    contract.check_shapes(model.assets)
    if contract.bridges and (model.has_jumps or getattr(contract, "underlying", None)):
        reason = "a model with jumps" if model.has_jumps else "an underlying of several assets"
        remedy = f"it is not supported for {reason}; give a count or a list of dates"
        raise bad_argument("monitoring", "continuous", remedy)
    pair = jax.tree.map(_as_float, (model, contract.rebooked()))
    enforce(all_rules(pair))
    return pair


def pose(model: Model, contract: Contract, method: Method) -> tuple[Problem, Method]:
    """The problem that `method` sees, and the method with every choice made."""
    tilt = _tilt_pays(model, contract) if method.tilt is None else bool(method.tilt)
    scheme = method.scheme or _best_scheme(model, contract, method.smooth, tilt)
    one_of("scheme", scheme, model.schemes)
    smooth = choose_smoothing(model, contract, scheme, method.smooth, tilt)
    is_exact = weak_order(model, contract, scheme) is None
    problem = Problem(model, contract, scheme, smooth, tilt=tilt)
    if isinstance(method, Multilevel):
        thins = is_exact and method.steps is None and method.samples is not None
        antithetic = method.antithetic
        if antithetic is None:
            antithetic = _antithetic_pays(model, contract, scheme, smooth)
        method = method._with(antithetic=antithetic)
        problem = problem._with(
            steps=method.steps or 1,
            refinement=method.refinement,
            finest=len(method.counts or ()) - 1 if thins else None,
            antithetic=antithetic,
        )
    elif isinstance(method, SingleLevel):
        problem = problem._with(steps=method.steps or (1 if is_exact else _SINGLE_LEVEL_STEPS))
    transform = method.transform or Regression(components=_COMPONENTS)
    return problem, method._with(scheme=scheme, smooth=smooth, transform=transform, tilt=tilt)


def _tilt_pays(model: Model, contract: Contract) -> bool:
    spread = model.spread(contract.expiry)
    return not is_traced(spread) and bool(spread > SPREAD_TO_TILT)


def _best_scheme(model: Model, contract: Contract, smooth: Any, tilt: bool) -> str:
    """The model's first scheme, unless only another one can differentiate the jumps."""
    best = model.schemes[0]
    smoothing = SMOOTHINGS[choose_smoothing(model, contract, best, smooth, tilt)]
    if min(smoothing.regularity(model, contract, best), model.regularity(best)) > Regularity.JUMPS:
        return best
    return next(filter(model.has_likelihood, model.schemes), best)


def _antithetic_pays(model: Model, contract: Contract, scheme: str, smooth: str | bool) -> bool:
    """It cancels Lévy areas, and the first-order effect of the bridges on a smoothed average."""
    if scheme == "milstein" and model.factors > 1:
        return not contract.bridges
    return isinstance(SMOOTHINGS[smooth], Preintegration) and contract.thins_well


def _as_float(leaf: Any) -> Any:
    dtype = jnp.result_type(float)
    if not is_traced(leaf):
        return np.asarray(leaf, dtype)
    return leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype)

"""Fill in whatever a method leaves open, for the problem at hand."""

import dataclasses
import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import array_module, bad_argument, enforce, is_traced, one_of, refuse_dates
from jaxqmc._core.inputs import check_labels
from jaxqmc._core.pytree import all_rules, nan_unless_valid, reaches_tracers
from jaxqmc._timeline.grid import Calendar
from jaxqmc._timeline.schedule import Schedule, as_pillars, date_count, listed_dates
from jaxqmc._tracing.rewriting import (
    FOR_CONTRACTS,
    exact_ratios,
    finite_roots,
    worthless_prices,
)
from jaxqmc.contracts import Contract
from jaxqmc.contracts.exercise import Exercisable
from jaxqmc.contracts.outputs import ONE_BY_ONE, OnADate, layout_of, split_outputs
from jaxqmc.estimators.methods import Method, Multilevel, SingleLevel
from jaxqmc.fitting import Regression
from jaxqmc.fitting.components import Components
from jaxqmc.models import Dynamics, Model
from jaxqmc.models.capabilities import Diffusion
from jaxqmc.models.time_breaks import time_breaks
from jaxqmc.models.users_model import as_dynamics
from jaxqmc.points.base import MAX_DIMENSION
from jaxqmc.pricing.differentiation import differentiation_of
from jaxqmc.pricing.exercise.strategies import Strategies
from jaxqmc.pricing.problem import Problem, weak_order
from jaxqmc.pricing.smoothing import GREEKS_ONLY, LIKELIHOOD, choose_smoothing
from jaxqmc.pricing.stage import Recipe, smoothing_of, takes_substeps
from jaxqmc.pricing.tilt import TOTAL_VOL_TO_TILT, TOTAL_VOL_TO_TILT_IF_PLAIN
from jaxqmc.transforms import BrownianBridge, Forward, Transform

_SINGLE_LEVEL_STEPS = 64
# A bridge level pays from so many watched dates on: in all, and for each date of the script's.
_DENSE_IF_EXACT, _DENSE, _DENSE_FOR_A_DATE = 48, 128, 4
_INSTANT = 1e-5  # Of the maturity.
_PAST_THE_END = 1e30  # A calendar puts such a date on the maturity.
# 24 components are as good as all of PCA, and quicker to run and to compile than the bridge.
_REGRESSION, _COMPONENTS = Regression(components=24), Components(components=24)


def checked(model: Any, contract: Any, takes_many: bool = False) -> tuple[Dynamics, Contract]:
    """Check a model and a contract, and return them in the form by which programs are looked up.

    All leaves get one float type, and the user's functions are replaced by their traces. A
    contract with many outputs is refused, unless the caller `takes_many`.
    """
    if not isinstance(model, Model):
        raise bad_argument("model", model, "use a model, such as BlackScholes(100, 0.04, 0.3)")
    if not isinstance(contract, Contract):
        raise bad_argument("contract", contract, "use a contract, such as European(100, 1)")
    check_labels(model, contract)
    model = as_dynamics(model)
    contract.check_shapes(model.assets)
    contract = traced_contract(model, contract)
    if (layout := layout_of(contract)) and not takes_many:
        remedy = f"it has {layout.size} outputs, and this function takes a contract with one"
        raise bad_argument("contract", contract, remedy)
    has_bridges = model.offers(Diffusion)
    if contract.needs.bridges and (not has_bridges or getattr(contract, "underlying", None)):
        reason = "an underlying of several assets" if has_bridges else "a model that may jump"
        remedy = f"it is not supported for {reason}; give a count or a list of dates"
        name = "watch" if contract.needs.watches else "monitoring"
        raise bad_argument(name, "continuous", remedy)
    if model.has_stochastic_rate and (
        isinstance(contract, Exercisable) or not model.knows_bond_prices
    ):
        _check_discounting(contract)
    dtype = jnp.result_type(float)
    pair = jax.tree.map(lambda leaf: _as_float(leaf, dtype), (model, contract.rebooked()))
    enforce(all_rules(pair))
    enforce(pair[0].nesting_rules())
    pair[0].check_fit(pair[1].expiry)
    return pair


def pose(
    model: Dynamics, contract: Contract, method: Method, least_size: int | None = 1
) -> tuple[Problem, Method]:
    """Return the `Problem` that `method` is to sample, and the method with every choice made.

    Listed dates are padded to `least_size` steps or more. With None, no grid is padded.
    """
    is_stepped = model.is_stepped(method.scheme or model.schemes[0])
    if contract.needs.watches and is_stepped and method.smooth not in (False, LIKELIHOOD, "line"):
        # A stepped model's extremes cannot be cut date by date, but each watched date can.
        contract = traced_contract(model, contract.on_all_dates())
    if method.smooth == LIKELIHOOD:  # A likelihood ratio needs no guard against a table's step.
        contract = traced_contract(model, contract, guards_tables=False)
    given, (contract, outputs) = contract, split_outputs(contract)
    total_vol = model.total_vol(contract.expiry)
    strategies = Strategies(model, method.policy) if isinstance(contract, Exercisable) else None
    if method.policy is not None and strategies is None:
        raise bad_argument("policy", method.policy, "this contract has no early exercise; use None")
    recipe = _recipe(
        model, contract, method, total_vol, strategies.branches if strategies else None
    )
    is_exact = weak_order(model, contract, recipe.scheme) is None
    if isinstance(method, Multilevel):
        thins = is_exact and can_thin(model, contract) and not method.steps and bool(method.counts)
        has_bridge_level = method.steps is None and len(method.counts or (1, 1)) > 1
        has_bridge_level &= takes_a_bridge_level(model, contract, recipe) and not method.antithetic
        # A likelihood ratio would miss how the vol moves the bridges.
        has_bridge_level &= method.smooth is False or not recipe.derivatives.uses_likelihood
        antithetic = method.antithetic
        if antithetic is None:
            antithetic = not has_bridge_level and _antithetic_pays(model, contract, recipe)
        method, steps = method._with(antithetic=antithetic), method.steps or 1
        finest = len(method.counts or ()) - 1 if thins else None
        has_substeps = method._has_substeps and bool(least_size)
        has_substeps &= takes_substeps(model, contract, recipe)
        recipe = dataclasses.replace(
            recipe,
            refinement=method.refinement,
            finest=finest,
            antithetic=antithetic,
            has_substeps=has_substeps,
            has_bridge_level=has_bridge_level,
        )
    else:
        assert isinstance(method, SingleLevel)
        steps = method.steps or (1 if is_exact else _SINGLE_LEVEL_STEPS)
    transform = method.transform or _default_transform(model, contract, recipe)
    most = transform.most_padded_steps if least_size else 0
    refines = isinstance(method, Multilevel) and recipe.finest is None
    if (profile := model.time_profile()) and not reaches_tracers((model, contract.expiry)):
        # A plan keeps the breaks, which cannot be found from traced numbers.
        breaks = time_breaks(model, profile, float(contract.expiry))
        method = method._with(_breaks=breaks)
    schedules = _schedules(model, contract, method._breaks if profile else ())
    is_listed = any(listed_dates(each) is not None for each in schedules)
    if is_listed and outputs and "maturity" in outputs.numbers:
        remedy = (
            "the trade or the market lists dates, so each maturity needs its own grid; "
            f"{ONE_BY_ONE}"
        )
        raise bad_argument("maturity", given.expiry, remedy)
    if most < math.inf and (refines or not is_listed):  # The transform is faster unpadded.
        most = 0
    calendar = _calendar(model, contract, schedules, steps, least_size or 1, most)

    valid: Any = 1.0
    if is_traced((model, given)):
        frozen = jax.lax.stop_gradient((model, given))
        holds = [calendar.fits, *(jnp.all(rule.holds) for rule in frozen[0].nesting_rules())]
        valid = nan_unless_valid(frozen, functools.reduce(operator.and_, holds))
    smooth = GREEKS_ONLY if recipe.greeks_only else recipe.smooth
    method = method._with(
        scheme=recipe.scheme, smooth=smooth, transform=transform, tilt=recipe.tilt
    )
    data = model.as_data(is_differentiated=is_traced(model))
    parts = data, calendar, valid, total_vol, recipe, strategies
    return Problem(model, contract, *parts, outputs=outputs), method


def _check_discounting(contract: Contract) -> None:
    """Refuse separate payment dates under a stochastic rate.

    A discount factor is then known only on the nodes of the simulated path, unless the model gives
    bond prices. Early exercise does not use those.
    """
    script = contract.running if isinstance(contract, Exercisable) else contract
    if (payments := getattr(script, "payments", None)) is not None:
        remedy = (
            "under a stochastic rate, keep the cash in the state, and pay it on a date of its own"
        )
        raise bad_argument("payments", payments, remedy)


def can_thin(model: Dynamics, contract: Contract) -> bool:
    """Tell whether coarse levels may be made by dropping some of the contract's dates."""
    return contract.needs.can_thin and not len(model.ex_dates())


def takes_a_bridge_level(model: Dynamics, contract: Contract, recipe: Recipe) -> bool:
    """Tell whether a level on which Brownian bridges stand in for a script's watched dates pays."""
    if not (contract.needs.watches and model.offers(Diffusion)):
        return False
    own, watched = map(date_count, contract.schedules())
    least = max(_DENSE_IF_EXACT if recipe.scheme == "exact" else _DENSE, _DENSE_FOR_A_DATE * own)
    return watched >= least


def traced_contract(model: Dynamics, contract: Contract, guards_tables: bool = True) -> Contract:
    """Return the contract with any user's function replaced by a trace of what it now computes."""
    rewrites = FOR_CONTRACTS if guards_tables else (exact_ratios, finite_roots)
    may_vanish = (worthless_prices,) if model.pays_cash else ()
    return contract.traced(model.assets, (*may_vanish, *rewrites))


def _default_transform(model: Dynamics, contract: Contract, recipe: Recipe) -> Transform:
    """Choose the transform for a method that names none.

    Regression is avoided on a payoff that jumps, where it is noisy and slow to compile.
    """
    if recipe.branches:
        return Forward()
    if isinstance(contract, OnADate):  # The bridge favours no one of the maturities.
        return _COMPONENTS if recipe.smoothing.integrates else BrownianBridge()
    is_cut = recipe.smoothing.has_fallback and contract.analysis(model.assets).jumps
    return _COMPONENTS if is_cut or contract.needs.watches else _REGRESSION


def _schedules(
    model: Dynamics, contract: Contract, breaks: tuple[float, ...]
) -> tuple[Schedule, ...]:
    """Return the contract's schedules, and then a schedule of the model's own dates, if any."""
    dates = [model.pillars(), np.array(breaks), model.ex_dates()]
    if not any(map(len, dates)):
        return contract.schedules()
    if contract.needs.looks_between_nodes:  # A dividend's drop gets a short step to itself.
        dates.append(dates[-1] - _INSTANT * contract.expiry)
    xp = array_module(dates)
    joined = xp.concatenate(dates)
    ahead = xp.sort(xp.where(joined > 0, joined, _PAST_THE_END))
    return *contract.schedules(), as_pillars("dates", ahead, "list them")


def _calendar(
    model: Dynamics,
    contract: Contract,
    schedules: tuple[Schedule, ...],
    steps: int,
    least: int,
    most: float,
) -> Calendar:
    """Build the calendar, padded to a size from `least` to `most` if such a size exists."""
    has_periods = len(schedules) > len(contract.schedules())
    watches = contract.needs.watches
    calendar_of = functools.partial(
        Calendar, schedules, contract.expiry, steps, has_periods=has_periods, watches=watches
    )
    if most:
        calendar = calendar_of(model.factors, least)
        if calendar.size <= min(most, MAX_DIMENSION // model.factors):
            return calendar
    return calendar_of(factors=None, booked=contract.booked_maturity)


def _recipe(
    model: Dynamics, contract: Contract, method: Method, total_vol: Any, branches: int | None
) -> Recipe:
    """Choose the scheme, the smoothing and whether to use importance sampling.

    The default is the model's first scheme, unless only another one has the likelihood ratio that
    the derivatives of a jump may need.
    """

    def tilts(above: float) -> bool:
        if method.tilt is not None:
            return bool(method.tilt)
        return not is_traced(total_vol) and bool(total_vol > above)

    def under(scheme: str) -> Recipe:
        smooth = choose_smoothing(model, contract, scheme, method.smooth, tilts(TOTAL_VOL_TO_TILT))
        is_smoothed = smooth not in (False, LIKELIHOOD)
        tilt = tilts(TOTAL_VOL_TO_TILT if is_smoothed or branches else TOTAL_VOL_TO_TILT_IF_PLAIN)
        greeks_only = method.smooth == GREEKS_ONLY and bool(smooth)
        smoothing = smoothing_of(smooth, greeks_only, branches)
        derivatives = differentiation_of(model, contract, scheme, smoothing)
        is_costly = smoothing.has_fallback and smoothing.may_cost_more(model, contract)
        return Recipe(
            scheme,
            smooth,
            derivatives,
            tilt,
            branches=branches,
            has_dual=bool(branches),
            greeks_only=greeks_only,
            has_small_blocks=smoothing.integrates or is_costly,
        )

    one_of("scheme", method.scheme or model.schemes[0], model.schemes)
    recipe = under(method.scheme or model.schemes[0])
    may_fall_back = recipe.smoothing.has_fallback and not contract.analysis(model.assets).whole
    needs_likelihood = may_fall_back or recipe.derivatives.jumps
    if method.scheme or not needs_likelihood or model.has_likelihood(recipe.scheme):
        return recipe
    return under(next(filter(model.has_likelihood, model.schemes), recipe.scheme))


def _antithetic_pays(model: Dynamics, contract: Contract, recipe: Recipe) -> bool:
    """Tell whether an antithetic fine path is worth its cost.

    It cancels Lévy areas, and the first-order effect of the bridges on a smoothed average.
    """
    if recipe.scheme == "milstein" and model.factors > 1:
        return not (contract.needs.bridges or recipe.branches)
    return recipe.smoothing.integrates and contract.needs.thins_well


def _as_float(leaf: Any, dtype: Any) -> Any:
    if not isinstance(leaf, jax.core.Tracer):
        if getattr(leaf, "dtype", dtype).kind in "mM":  # A tree operation can put anything here.
            refuse_dates("a leaf", leaf)
        return np.asarray(leaf, dtype)
    return leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype)

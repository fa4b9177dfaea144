"""A model and a contract as a target, for the tuner and the diagnostics."""

import dataclasses
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

from jaxqmc._core.checks import as_count, one_of
from jaxqmc._core.programs import run_compiled
from jaxqmc._core.pytree import Leaf, Module, static
from jaxqmc._math.numerics import broadcasting
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.contracts import Contract
from jaxqmc.estimators.methods import MAX_LEVELS, Method, SingleLevel, check_method
from jaxqmc.estimators.sampling import as_key, check_dimension
from jaxqmc.fitting.integrand import Integrand, as_target
from jaxqmc.models import Model
from jaxqmc.models.users_model import as_dynamics
from jaxqmc.pricing.defaults import checked, pose, traced_contract
from jaxqmc.pricing.stage import Stage
from jaxqmc.transforms import Target


def target_of(
    model: Model,
    contract: Contract,
    method: Method | None = None,
    *,
    level: int = 0,
    greek: str | None = None,
    key: Array | None = None,
) -> Target:
    """Return the integrand that `price(model, contract, method)` averages, as a `Target`.

    Pass it to `tune`, or to the functions in `jaxqmc.fitting`. It is a pytree, so a new spot or
    strike needs no new compilation.

    Args:
        model: The model.
        contract: The contract.
        method: A method whose steps, scheme and smoothing shape the integrand. Its transform is not
            used.
        level: For a `Multilevel`, the level whose correction P_l - P_(l-1) is wanted.
        greek: "delta", "vega" or "rho". The target is then the integrand's derivative as all the
            spots, the vols or the rates move together.
        key: A key for pilot runs, if you will pass the target straight to a transform's `fit`.

    >>> import jaxqmc as jq
    >>> model, option = jq.BlackScholes(100, 0.04, 0.3), jq.Asian(100, 1, fixings=64)
    >>> target_of(model, option, jq.Multilevel((256, 64, 16)), level=1).dim
    32
    """
    check_method(method)
    problem, method = pose(*checked(model, contract), method or SingleLevel(), least_size=None)
    levels = 1 if isinstance(method, SingleLevel) else len(method.counts or range(MAX_LEVELS))
    level = as_count("level", level, least=0, most=levels - 1)
    check_dimension(problem, level)
    fields = {None: None, "delta": "spot", "vega": problem.model.vol_field, "rho": "rate"}
    one_of("greek", greek, [name for name, field in fields.items() if field or not name])
    if greek:
        problem = problem._with(data=problem.model.as_data(is_differentiated=True).linearised())
    return run_compiled(
        _target,
        _Level(
            problem.without_dual().staged(level)._with(is_differentiated=True), level, fields[greek]
        ),
        None if key is None else as_key(key),
    )


class _Level(Module):
    """One level's integrand, or its derivative in the model's `field`, as a pytree."""

    stage: Stage
    level: int = static()
    field: str | None = static(default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Trace the user's functions again, since a pickle holds them without their traces."""
        stage = state["stage"]
        model = as_dynamics(stage.model)
        stage = stage._with(model=model, contract=traced_contract(model, stage.contract))
        if "spread" in vars(stage):  # As format version 2 has it.
            _rename(stage, spread="bump", aids="precomputed", has_slopes="is_differentiated")
            _rename(stage.recipe, slopes_only="greeks_only", is_brief="has_small_blocks")
        vars(self).update(state, stage=stage)

    def target(self) -> Target:
        return self.stage.target(self.level, None)  # type: ignore[arg-type]

    @broadcasting
    def correction(self, z: Array) -> Array:
        if (field := self.field) is None:
            return self.stage.correction(self.level, z)

        def moved(shift: Array) -> Array:
            model = self.stage.model
            numbers = jax.tree.map(
                lambda x: x if isinstance(x, Leaf) else x + shift,  # A curve's dates stay.
                getattr(model, field),
                is_leaf=lambda x: isinstance(x, Leaf),
            )
            return self.stage._with(model=model._with(**{field: numbers})).correction(self.level, z)

        return jax.jacfwd(moved)(0.0)

    @broadcasting
    def features(self, x: Array) -> Array:
        features = self.target().features
        assert features is not None
        return features(x)


def _rename(stored: Any, **names: str) -> None:
    """Rename the fields of an unpickled object in place; each keyword is old="new"."""
    fields = vars(stored)
    fields.update({new: fields.pop(old) for old, new in names.items() if old in fields})


@broadcasting
def _target(level: _Level, key: Array | None) -> Target:
    level = level._with(stage=level.stage.set_up(level.level))
    size = level.stage.size(level.level)
    jumps = level.stage.recipe.derivatives.regularity <= (
        Regularity.KINKS if level.field else Regularity.JUMPS
    )
    integrand = Integrand(Partial(_Level.correction, level), size.driving, size.extra, jumps)
    features = Partial(_Level.features, level)
    return as_target(
        dataclasses.replace(level.target(), integrand=integrand, features=features), key
    )

"""The base class of the models that are built on other models."""

import dataclasses
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, array_module, bad_argument, finite
from jaxqmc._timeline.path import Timeline
from jaxqmc._tracing.regularity import Regularity
from jaxqmc.models.adapter import Adapter
from jaxqmc.models.base import Model
from jaxqmc.models.capabilities import Diffusion
from jaxqmc.models.curve import shape_at_a_time, values_of
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.time_breaks import Profile
from jaxqmc.models.users_model import as_dynamics


def forwarded(name: str) -> Any:
    """Return a property that reads the wrapped model's `name`. `_with` sets it there too."""
    return property(lambda self: getattr(self.parts[0], name))


class Wrapper(Dynamics):
    """A model that holds other models, its parts, and answers the pricer's questions from theirs.

    A subclass says how its paths are made. Unless it has a `rate` of its own, it declares
    `rate: ClassVar[Any] = forwarded("rate")`.
    """

    wraps: ClassVar[str] = "model"
    """The name of the field that holds the wrapped model."""
    spot: ClassVar[Any] = forwarded("spot")  # type: ignore[misc]
    is_fitted_to_quotes: ClassVar[Any] = property(lambda self: self._any("is_fitted_to_quotes"))

    @property
    def parts(self) -> list[Any]:
        return [getattr(self, self.wraps)]

    def with_parts(self, parts: Sequence[Any]) -> Self:
        return super()._with(**{self.wraps: parts[0]})

    @property
    def members(self) -> list[Dynamics]:
        """The parts in the form in which they are simulated."""
        return self.parts

    def nested(self) -> list[Any]:
        each = (x.nested() if isinstance(x, Wrapper) else [x] for x in self.parts)
        return [self, *itertools.chain(*each)]

    def _normalize(self) -> None:
        for part in self.parts:
            if not isinstance(part, Model):
                remedy = "use a model, such as BlackScholes(100, 0.04, 0.3)"
                raise bad_argument(self.wraps, part, remedy)
        if all(isinstance(each, Dynamics) for each in self.nested()):
            self.check_parts()  # A user's own model is checked once it has been traced.

    def check_parts(self) -> None:
        """Refuse a nesting that makes no sense."""

    def check_shapes(self) -> None:
        self.check_parts()
        for name, most in self._shapes().items():
            if shape_at_a_time(value := getattr(self, name)) not in ((), most):
                forms = f"one number or the shape {most}" if most else "one number"
                raise bad_argument(name, value, f"use {forms}, and jax.vmap to price many models")

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape that each of the wrapper's own numbers may have, if it is not one."""
        raise NotImplementedError

    def _refuse_a_stochastic_rate(self, remedy: str) -> None:
        for part in self.parts:
            if part.has_stochastic_rate:
                name = type(part.model if isinstance(part, Adapter) else part)
                raise bad_argument(self.wraps, name.__name__, f"its rate is stochastic; {remedy}")

    def rules(self) -> Iterator[Rule]:
        if "rate" in vars(self):
            yield finite("rate", values_of(self.rate))

    def nesting_rules(self) -> Iterator[Rule]:
        for each in self.parts:
            yield from each.nesting_rules()

    def _with(self, **values: Any) -> Self:
        """Return a copy in which each forwarded number is changed in the part that holds it."""
        names = [x for x in values if isinstance(getattr(type(self), x, None), property)]
        passed = {name: values.pop(name) for name in names}
        if not passed:
            return super()._with(**values)
        pairs = enumerate(self.parts)
        parts = [part._with(**self._for_part(place, passed)) for place, part in pairs]
        return Dynamics._with(self.with_parts(parts), **values)

    def _for_part(self, place: int, values: dict[str, Any]) -> dict[str, Any]:
        """Return the changes in one part that stand for these changes in the wrapper."""
        part = self.parts[place]
        return {part.vol_field if name == "price_vol" else name: x for name, x in values.items()}

    # Market data and sensitivities.

    def traced(self) -> Self:
        return self.with_parts(list(map(as_dynamics, self.parts)))

    def as_data(self, is_differentiated: bool) -> Self:
        parts = [each.as_data(is_differentiated) for each in self.parts]
        return super().as_data(is_differentiated).with_parts(parts)

    def linearised(self) -> Self:
        return self.with_parts([each.linearised() for each in self.parts])

    def check_fit(self, maturity: Any) -> None:
        for each in self.parts:
            each.check_fit(maturity)

    def pulled_back(self, gradient: Any) -> Self:
        parts = [x.pulled_back(own) for x, own in zip(self.parts, gradient.parts, strict=True)]
        return super().pulled_back(gradient).with_parts(parts)

    def with_delta(self, greeks: Any, delta: Any) -> Any:
        def of_part(place: int, part: Any) -> Any:
            own = delta.select(lambda x: self._for_part(place, {"spot": x})["spot"])
            return part.with_delta(greeks.parts[place], own)

        return greeks.with_parts(list(itertools.starmap(of_part, enumerate(self.parts))))

    def calibrated(self) -> Self:
        """Return the model with all that its parts fit to quotes fitted now, and held."""
        return self.with_parts([each.calibrated() for each in self.parts])

    @property
    def vol_field(self) -> str | None:
        return "price_vol" if all(each.vol_field for each in self.parts) else None

    @property
    def price_vol(self) -> Any:
        """The number of the wrapped model's whose sensitivity gives vega."""
        return getattr(self.parts[0], self.parts[0].vol_field)

    def vega(self, gradient: Any) -> Any:
        return self.parts[0].vega(gradient.parts[0])

    def unpadded_vega(self, vega: Any) -> Any:
        return self.parts[0].unpadded_vega(vega)

    def rate_sensitivity(self, gradient: Any) -> Any:
        if "rate" in vars(self):
            return super().rate_sensitivity(gradient)
        return sum(x.rate_sensitivity(own) for x, own in zip(self.parts, gradient.parts))  # noqa: B905

    def prices_today(self) -> Any:
        return self.parts[0].prices_today()

    def total_vol(self, maturity: Any) -> Any:
        vols = [each.total_vol(maturity) for each in self.parts]
        return array_module(vols).array(vols).max()

    # Dates.

    def ex_dates(self) -> Any:
        return joined([each.ex_dates() for each in self.parts])

    def pillars(self) -> Any:
        return joined([each.pillars() for each in self.parts])

    def time_profile(self) -> Profile | None:
        return _profiles if any(each.time_profile() for each in self.parts) else None

    # What follows from the parts.

    def _any(self, name: str) -> bool:
        return any(map(operator.attrgetter(name), self.members))

    @property
    def assets(self) -> int:
        return sum(each.assets for each in self.parts)

    @property
    def factors(self) -> int:
        return sum(each.factors for each in self.members)

    @property
    def event_normals(self) -> int:
        return sum(each.event_normals for each in self.members)

    @property
    def is_users_code(self) -> bool:
        return self._any("is_users_code")

    @property
    def has_stochastic_rate(self) -> bool:
        return self._any("has_stochastic_rate")

    @property
    def has_chain(self) -> bool:
        return all(each.has_chain for each in self.members)

    @property
    def has_coupled_state(self) -> bool:
        return self._any("has_coupled_state")

    @property
    def tabulates_steps(self) -> bool:
        return self._any("tabulates_steps")

    @property
    def pays_cash(self) -> bool:
        return self._any("pays_cash")

    @property
    def diffuses(self) -> bool:
        return all(each.diffuses for each in self.members)

    @property
    def is_markov(self) -> bool:
        return all(each.is_markov for each in self.members)

    @property
    def weak_order(self) -> float:
        return min(each.weak_order for each in self.members)

    @property
    def coarsest_steps(self) -> int | None:
        return max(each.coarsest_steps or 0 for each in self.members) or None

    def offers(self, capability: type) -> bool:
        is_kept = capability is Diffusion and all(each.offers(Diffusion) for each in self.members)
        return is_kept or super().offers(capability)

    def grows_at_the_rate(self) -> np.ndarray:
        return np.concatenate([each.grows_at_the_rate() for each in self.parts])

    def has_brownian_motion(self) -> Any:
        return joined([each.has_brownian_motion() for each in self.members]) > 0

    def has_own_normals(self) -> Any:
        return joined([each.has_own_normals() for each in self.members]).all()

    def scheme_of(self, member: Dynamics, scheme: str) -> str:
        """Return the scheme that a member takes when the wrapper takes `scheme`."""
        return scheme

    def regularity(self, scheme: str) -> Regularity:
        return min(each.regularity(self.scheme_of(each, scheme)) for each in self.members)

    # Paths.

    def timelines(self, timeline: Timeline) -> list[Timeline]:
        """Return each member's timeline: its own jumps and tables, and the outermost rate."""
        rate, first, found = self.rate if timeline.rate is None else timeline.rate, 0, []
        tables = timeline.prepared or [None] * len(self.parts)
        for member, prepared in zip(self.members, tables, strict=True):
            own = slice(first, first := first + member.event_normals)
            events = None if timeline.events is None else timeline.events[own]
            found.append(dataclasses.replace(timeline, events=events, prepared=prepared, rate=rate))
        return found

    def shocks_of_members(self, timeline: Timeline, shocks: Array) -> list[Array]:
        """Return the normals that drive each member, when `shocks` drive the wrapper."""
        return [shocks]

    def prepared(self, timeline: Timeline) -> Any:
        return [x.prepared(own) for x, own in zip(self.members, self.timelines(timeline))]  # noqa: B905

    def lacks_own_noise(self, timeline: Timeline) -> Any:
        found = (each.lacks_own_noise(timeline) for each in self.members)
        doubts = [each for each in found if each is not False]
        return jnp.array(doubts).any() if doubts else False

    def weigh_events(self, timeline: Timeline, shocks: Array) -> tuple[Array, Array]:
        each = [
            x.weigh_events(*own) for x, *own in self._driven(timeline, shocks) if x.event_normals
        ]
        log_likelihoods, weights = zip(*each, strict=True)
        return jnp.array(log_likelihoods).sum(), jnp.array(weights).prod()

    def forward_ratios(self, timeline: Timeline, shocks: Array, scheme: str) -> list[Array]:
        driven = self._driven(timeline, shocks)
        return [
            x
            for each, *own in driven
            for x in each.forward_ratios(*own, self.scheme_of(each, scheme))
        ]

    def _driven(self, timeline: Timeline, shocks: Array) -> Iterator[tuple[Any, Timeline, Array]]:
        """Yield each member with its timeline and its shocks."""
        own = self.timelines(timeline), self.shocks_of_members(timeline, shocks)
        return zip(self.members, *own, strict=True)


def joined(vectors: list[Any]) -> Any:
    """Concatenate vectors or numbers, in NumPy unless one is traced."""
    xp = array_module(vectors)
    return xp.concatenate([xp.ravel(each) for each in vectors])


def _profiles(model: Wrapper, t: Array) -> Array:
    """Return the `Profile` of every part that has one."""
    return jnp.concatenate([own(x, t) for x in model.parts if (own := x.time_profile())])

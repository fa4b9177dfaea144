"""The base class of the wrappers that present a user's model to the pricer."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

from jaxqmc._core.checks import Rule
from jaxqmc.models.base import Model
from jaxqmc.models.curve import TermStructure
from jaxqmc.models.dynamics import Dynamics


def _forwarded(name: str) -> Any:
    return property(lambda self: getattr(self.model, name))


class Adapter(Dynamics):
    """A wrapper around a user's model, so that its names cannot collide with the pricer's."""

    model: Model

    spot: ClassVar[Any] = _forwarded("spot")  # type: ignore[misc]
    rate: ClassVar[Any] = _forwarded("rate")  # type: ignore[misc]
    vol: ClassVar[Any] = _forwarded("vol")
    dividend: ClassVar[Any] = _forwarded("dividend")
    market: ClassVar[tuple[str, ...]] = ()
    """The fields that the pricer reads itself, and whose dates therefore become data."""

    def __post_init__(self) -> None:
        """The model has been checked already."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the user's model. A trace cannot be pickled, and is made again on use."""
        return self.model._with, ()

    def rules(self) -> Iterator[Rule]:
        return iter(())

    @property
    def is_users_code(self) -> bool:
        return True

    @property
    def vol_field(self) -> str | None:
        return "vol" if "vol" in {each.name for each in dataclasses.fields(self.model)} else None  # type: ignore[arg-type]

    def pulled_back(self, gradient: Any) -> Any:
        return super().pulled_back(gradient).model

    def _with(self, **values: Any) -> Self:
        return super()._with(model=self.model._with(**values))

    def _term_structures(self) -> list[tuple[str, TermStructure]]:
        fields = ((name, getattr(self.model, name, None)) for name in self.market)
        return [(name, each) for name, each in fields if isinstance(each, TermStructure)]

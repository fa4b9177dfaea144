"""All that a function's trace shows, whatever the numbers are."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._tracing.forms import Form
from jaxqmc._tracing.margins import Switch
from jaxqmc._tracing.regularity import Regularity, regularity_of
from jaxqmc._tracing.switches import Subject

FEW_SWITCHES = 6


class Analysis(NamedTuple):
    """An `Outline`, and how many derivatives it leaves.

    Attributes:
        between: The regularity away from the zeros of the jumps' margins.
        within: The same away from those of the kinks too.
        may_jump: False if the function is vouched for as continuous at its comparisons.
    """

    outputs: tuple[Form, ...]
    jumps: tuple[Switch, ...]
    kinks: tuple[Switch, ...]
    between: Regularity
    within: Regularity
    may_jump: bool = True

    @property
    def whole(self) -> Regularity:
        if not self.jumps:
            return self.between
        return Regularity.JUMPS if self.may_jump else Regularity.KINKS

    @property
    def switches(self) -> tuple[Switch, ...]:
        return self.jumps + self.kinks

    @property
    def has_few_switches(self) -> bool:
        return len(self.jumps) + len(self.kinks) <= FEW_SWITCHES


def read(subject: Subject, *arguments: Any) -> Analysis:
    """Only the shapes of `arguments` matter."""
    outline, (leaves, structure) = subject.outline(*arguments), jax.tree.flatten(arguments)
    pairs = list(zip(leaves, subject.forms, strict=True))

    def regularity(bends: Any) -> Regularity:
        def decided(moving: list[Array]) -> Any:
            rest, sides = iter(moving), jnp.zeros(len(outline.jumps), bool)
            given = [next(rest) if form.moves else jnp.zeros(x.shape, x.dtype) for x, form in pairs]
            result = subject.switched(
                *jax.tree.unflatten(structure, given), sides=sides, bends=bends
            )
            return result.outputs, result.jumps, result.kinks

        return regularity_of(decided, [leaf for leaf, form in pairs if form.moves])

    between = regularity(None)
    has_bends = outline.kinks and between == Regularity.KINKS
    return Analysis(
        *outline, between, regularity(np.zeros(len(outline.kinks), bool)) if has_bends else between
    )

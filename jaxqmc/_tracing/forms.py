"""How a traced value depends on the prices: not at all, as a weighted sum, or otherwise."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxqmc._tracing.regularity import Regularity, is_inexact, name_of

# Only what is known to be linear is listed: any other operation on a price curves it.
_REARRANGING = {
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "concatenate", "stack"),
    *("unstack", "split", "tile", "pad", "slice", "dynamic_slice", "dynamic_update_slice"),
    *("gather", "scatter", "select_n", "copy", "neg", "convert_element_type"),
}
_ADDING = {"add", "add_any", "sub"}
_SUMMING = {"reduce_sum", "cumsum"}
_SCALING = {"mul", "dot_general", "div"}


class Form(NamedTuple):
    """That of every entry of an array, once the side of each switch is given.

    Attributes:
        moves: Whether it changes continuously with any price, an earlier date's included.
        degree: 0 if it does not depend on the present prices, 1 if it is affine in them, else 2.
        is_shifted: Whether it may have a part that no price multiplies.
        is_mixed: Whether an entry may combine several prices.
        regularity: What the switches that it has passed through leave of it.
    """

    moves: bool = False
    degree: int = 0
    is_shifted: bool = True
    is_mixed: bool = False
    regularity: Regularity = Regularity.SMOOTH

    @property
    def is_affine(self) -> bool:
        """Whether its coefficients are also the same on all sides of the switches."""
        return self.degree == 1 and self.regularity == Regularity.SMOOTH

    @property
    def is_proportional(self) -> bool:
        return self.is_affine and not self.is_shifted

    def curved(self) -> "Form":
        return self._replace(degree=2 if self.degree else 0, is_shifted=True)

    def at_most(self, regularity: Regularity) -> "Form":
        return self._replace(regularity=min(self.regularity, regularity))


FIXED, HELD = Form(), Form(moves=True)
PRICE, UNKNOWN = Form(moves=True, degree=1, is_shifted=False), Form(moves=True, degree=2)


def either(*forms: Form) -> Form:
    """That of a choice among these."""
    moves, degrees, shifted, mixed, regularities = zip(*forms or [FIXED], strict=True)
    return Form(any(moves), max(degrees), any(shifted), any(mixed), min(regularities))


def sum_of(*forms: Form) -> Form:
    form = either(*forms)
    return form._replace(is_mixed=form.is_mixed or sum(each.degree > 0 for each in forms) > 1)


def form_of(equation: Any, inputs: Sequence[Form]) -> Form:
    """That of the results of an operation that is no switch."""
    name, form = name_of(equation), either(*inputs)
    numbers = [x for x, each in zip(inputs, equation.invars, strict=True) if is_inexact(each)]
    moving = [place for place, each in enumerate(inputs) if each.degree]
    if not numbers or not all(map(is_inexact, equation.outvars)):
        return form.curved()
    if name in _SCALING and (moving == [0] or (moving == [1] and name != "div")):
        is_mixed = form.is_mixed or name == "dot_general"
        return form._replace(is_shifted=inputs[moving[0]].is_shifted, is_mixed=is_mixed)
    if name in _SUMMING:
        return form._replace(is_mixed=form.is_mixed or math.prod(equation.invars[0].aval.shape) > 1)
    if name in _REARRANGING:
        return form._replace(is_shifted=either(*numbers).is_shifted)
    if name in _ADDING:
        return sum_of(*inputs)
    return form.curved()

"""A model whose cash is discounted on another curve."""

from typing import Any, ClassVar

from jax import Array

from jaxqmc._timeline.path import Path, Timeline
from jaxqmc.models.base import Model
from jaxqmc.models.chain import Chain
from jaxqmc.models.curve import Curve
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.lognormal import LogSteps
from jaxqmc.models.transition import Transition
from jaxqmc.models.wrapper import Wrapper, forwarded


class Discounted(Wrapper):
    """Another model's prices, with every payment discounted at `rate` in place of its own rate.

    The forwards stay as they are. Use it for a note that is funded on its issuer's curve, or a
    trade whose collateral earns another rate. Over `HullWhite`, the spread between the two curves
    is fixed. Rho is the sensitivity to this `rate`, and that to the model's own rate is
    `greeks.model.model.rate`.

    Attributes:
        model: Any model.
        rate: The continuously compounded discount rate, a number or a `Curve`.

    >>> import jax, jaxqmc as jq
    >>> funded = Discounted(jq.BlackScholes(100, 0.04, 0.3), rate=0.06)
    >>> round(float(jq.price(funded, jq.European(100, 1), key=jax.random.key(0))), 3)
    13.481
    """

    model: Any

    schemes: ClassVar[Any] = forwarded("schemes")
    takes_substeps: ClassVar[Any] = forwarded("takes_substeps")
    is_composite: ClassVar[Any] = forwarded("is_composite")
    knows_bond_prices: ClassVar[Any] = forwarded("knows_bond_prices")

    def __init__(self, model: Model, rate: Any) -> None:
        self._set(model=model, rate=rate)
        self.__post_init__()

    def check_parts(self) -> None:
        if not self.model.knows_bond_prices:
            self._refuse_a_stochastic_rate("add the spread to the rate inside that model instead")

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"rate": ()}

    def offers(self, capability: type) -> bool:
        return self.model.offers(capability)

    def as_member(self) -> Dynamics:
        return self.with_parts([self.model.as_member()])

    def loadings(self) -> Array:
        return self.model.loadings()

    def vol_changes(self) -> Any:
        return self.model.vol_changes()

    def factor_gram(self) -> Array | None:
        return self.model.factor_gram()

    def is_stepped(self, scheme: str) -> bool:
        return self.model.is_stepped(scheme)

    def has_log_steps(self, scheme: str) -> bool:
        return self.model.has_log_steps(scheme)

    def has_likelihood(self, scheme: str) -> bool:
        return self.model.has_likelihood(scheme)

    def bridges_exactly(self, scheme: str) -> bool:
        return self.model.bridges_exactly(scheme) and not isinstance(self.rate, Curve)

    def simulate(self, timeline: Timeline, shocks: Array, scheme: str) -> Path:
        return self.model.simulate(*self.timelines(timeline), shocks, scheme)

    def simulate_with_likelihood(
        self, timeline: Timeline, shocks: Array, scheme: str
    ) -> tuple[Path, Array]:
        return self.model.simulate_with_likelihood(*self.timelines(timeline), shocks, scheme)

    def log_steps(self, timeline: Timeline, shocks: Array, scheme: str) -> LogSteps:
        return self.model.log_steps(*self.timelines(timeline), shocks, scheme)

    def typical_steps(self, timeline: Timeline) -> LogSteps:
        return self.model.typical_steps(*self.timelines(timeline))

    def chain(self, timeline: Timeline, scheme: str) -> Chain:
        return self.model.chain(*self.timelines(timeline), scheme)

    def transition(self, timeline: Timeline, scheme: str) -> Transition:
        return self.model.transition(*self.timelines(timeline), scheme)

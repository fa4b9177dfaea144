"""How a run ended."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxqmc._core.warning import warn
from jaxqmc.estimators.estimate import Estimate, Reasons
from jaxqmc.estimators.level_run import LevelRun
from jaxqmc.estimators.methods import Method
from jaxqmc.estimators.tolerance import ConvergenceWarning


class Outcome(NamedTuple):
    """An estimate, a method that reproduces it, why it fell short, and each entry's `bound`.

    If the duality gap is what broke the tolerance, `excess_gap` is its ratio to the gap allowed.
    `races` tells for each level how its transform was chosen, if any were compared. A run on the
    host keeps its `first_level`, which can be sampled again.
    """

    estimate: Estimate
    method: Method
    shortfall: str | None
    bound: Any = math.nan
    excess_gap: float = 0.0
    races: tuple[str | None, ...] = ()
    first_level: LevelRun | None = None

    def short_of(self, shortfall: str | None) -> "Outcome":
        """Return the outcome marked as failed for the reason `shortfall`, or unchanged for None."""
        if shortfall is None:
            return self
        reasons = Reasons(shortfall, shortfall)
        estimate = self.estimate._with(converged=np.False_, _reasons=reasons)
        return self._replace(estimate=estimate, shortfall=shortfall)

    def warn(self) -> "Outcome":
        if self.shortfall:
            warn(f"The tolerance was not met. Best estimate: {self.estimate}", ConvergenceWarning)
        return self

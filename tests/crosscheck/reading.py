"""A number with its errors, whoever measured it."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Reading:
    """`bias` bounds the error that more samples would not remove."""

    value: float
    stderr: float = 0.0
    bias: float = 0.0
    converged: bool = True

    def __add__(self, other):
        # Readings that share a key are correlated, so their errors add in full.
        return Reading(
            self.value + other.value,
            self.stderr + other.stderr,
            self.bias + other.bias,
            self.converged and other.converged,
        )

    def __sub__(self, other):
        return self + other * -1

    def __mul__(self, factor):
        size = abs(factor)
        return Reading(self.value * factor, self.stderr * size, self.bias * size, self.converged)

    @staticmethod
    def pooled(readings):
        """The mean of independent readings of one number."""
        count = len(readings)
        return Reading(
            sum(each.value for each in readings) / count,
            math.hypot(*(each.stderr for each in readings)) / count,
            sum(each.bias for each in readings) / count,
            all(each.converged for each in readings),
        )

    def __str__(self):
        return f"{self.value:.6g} ± {self.stderr:.2g} (bias up to {self.bias:.2g})"

    @property
    def is_finite(self):
        return math.isfinite(self.value)

    def on_its_grid(self):
        """For a comparison with a reading that has the same time-step bias."""
        return replace(self, bias=0.0)

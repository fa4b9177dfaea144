"""A ratio of two averages, with its error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Ratio(NamedTuple):
    """A measured ratio and its standard error."""

    value: Array
    stderr: Array

    def __str__(self) -> str:
        if jnp.ndim(self.value):
            return repr(self)
        return f"{self.value:.4g} ± {self.stderr:.2g}"


def ratio_of_means(above: Array, below: Array) -> Ratio:
    """From independent replicates of the pair, by the delta method."""
    value = above.mean() / below.mean()
    return Ratio(value, ((above - value * below) / below.mean()).std(ddof=1) / len(above) ** 0.5)

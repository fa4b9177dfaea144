"""What only some models can do. A model that can, inherits the class that says so."""

import abc

from jax import Array


class Diffusion:
    """A model whose price is near a Brownian bridge between two nodes, of a known variance.

    Continuous barriers and lookbacks need that.
    """


class PredictableVariance:
    """A model whose first factor moves the log price by an exposure that is known beforehand."""


class KnownMoments:
    """A model with a formula for the complex moments of its returns."""

    @abc.abstractmethod
    def log_moments(self, powers: Array, durations: Array) -> Array:
        """Return log E of the product, over the periods, of (growth of S / its forward)^power.

        `powers` is complex, of shape (periods, cases), with real parts from 0 to 1.
        """

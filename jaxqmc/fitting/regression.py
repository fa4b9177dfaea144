"""The regression transform of Irrgeher and Leobacher."""

from jax import Array

from jaxqmc.fitting.fitted import Fitted
from jaxqmc.fitting.pilot import regression_vectors
from jaxqmc.transforms import Target


class Regression(Fitted):
    """The regression transform, which puts the linear part of the payoff in the first coordinates.

    A feature h of the payoff, such as an Asian's average, has the regression vector a = E[X h(X)].
    One reflection for each feature, at a cost of O(n), moves all of its linear variance into the
    leading coordinates. For a level's correction, the features of both the fine and the coarse path
    are used.

    Attributes:
        base: The transform for the other coordinates.
        components: The number of the path's leading principal components to put after the
            regression vectors. This gives most of the benefit of `base=PCA()`, at a cost of O(n).
        pilot: The number of points from which a is estimated, if it has no closed form.

    >>> import jax
    >>> from jaxqmc.fitting import function_target
    >>> target = function_target(lambda x: 3 * x[0] + 4 * x[1], 2, jax.random.key(0))
    >>> [round(float(u), 5) for u in Regression().fit(target).matrix(2)[:, 0]]
    [0.6, 0.8]
    """

    def directions(self, target: Target) -> Array:
        return regression_vectors(target, self.pilot)

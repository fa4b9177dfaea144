"""The regression transform of Irrgeher and Leobacher."""

from jax import Array

from jaxqmc.fitting.fitted import Fitted
from jaxqmc.fitting.pilot import regression_vectors
from jaxqmc.transforms import Target


class Regression(Fitted):
    """Make the best linear approximations of the integrand's features the first coordinates.

    A feature h, such as an Asian's average, has the regression vector a = E[X h(X)]. One
    reflection for each feature, at a cost of O(n), gathers all of its linear variance in the
    leading coordinates. On a level correction the features of both paths are used.

    Attributes:
        base: The transform that orders the other coordinates.
        components: This many leading principal components of the path come next, by further
            reflections: most of the good of `base=PCA()`, at O(n) cost.
        pilot: Points for the estimate of a, where it has no closed form.

    >>> import jax
    >>> from jaxqmc.fitting import function_target
    >>> target = function_target(lambda x: 3 * x[0] + 4 * x[1], 2, jax.random.key(0))
    >>> [round(float(u), 5) for u in Regression().fit(target).matrix(2)[:, 0]]
    [0.6, 0.8]
    """

    def directions(self, target: Target) -> Array:
        return regression_vectors(target, self.pilot)

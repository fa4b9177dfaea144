"""The regression transform of Irrgeher and Leobacher."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._checks import as_count
from jaxqmc._pytree import static
from jaxqmc.fitting.fitted import Fitted
from jaxqmc.fitting.pilot import regression_vectors
from jaxqmc.transforms import Target
from jaxqmc.transforms.pca import leading_components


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

    components: int = static(default=0, kw_only=True)

    def _normalize(self) -> None:
        super()._normalize()
        self._set(components=as_count("components", self.components, least=0))

    def directions(self, target: Target) -> Array:
        vectors = regression_vectors(target, self.pilot)
        if not self.components:
            return vectors
        components = leading_components(target, min(self.components, target.dim))
        return jnp.concatenate([vectors, components.T])

"""Let a pilot run pick among transforms."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc.fitting.pilot import evaluate
from jaxqmc.points import Sobol
from jaxqmc.transforms import Target, Transform

_REPLICATES = 8
_SAMPLES = 128


class Choice(Transform):
    """Whichever of `candidates` gives the target's integrand the least variance in a pilot run.

    >>> from jaxqmc.fitting import Regression, function_target
    >>> from jaxqmc.transforms import Forward
    >>> ridge = function_target(lambda x: jnp.exp(x.sum() / 4), 16, jax.random.key(0))
    >>> int(Choice((Forward(), Regression())).fit(ridge).index)
    1
    """

    candidates: tuple[Transform, ...]
    index: Array | int = 0

    def apply(self, x: Array) -> Array:
        return jax.lax.switch(self.index, [each.apply for each in self.candidates], x)

    def transpose(self, x: Array) -> Array:
        return jax.lax.switch(self.index, [each.transpose for each in self.candidates], x)

    def fit(self, target: Target) -> Transform:
        if target.integrand is None or target.key is None:
            raise ValueError("Choice is fitted to an integrand: pass it to a method instead.")
        fitted = Choice(tuple(each.fit(target) for each in self.candidates))
        keys = jax.random.split(jax.random.fold_in(target.key, 1), _REPLICATES)

        def variance(index: Array) -> Array:
            return replicate_means(fitted._with(index=index), target, keys, _SAMPLES).var()

        variances = jax.lax.map(variance, jnp.arange(len(self.candidates)))
        return fitted._with(index=jnp.argmin(variances))


def replicate_means(transform: Transform, target: Target, keys: Array, samples: int) -> Array:
    """The integrand's average over `samples` Sobol' points, once for each key."""
    integrand = target.integrand
    assert integrand is not None

    def mean(key: Array) -> Array:
        x = Sobol().normal(key, samples, target.dim)
        return evaluate(integrand, transform.apply(x.T).T).mean()

    return jax.lax.map(mean, keys)

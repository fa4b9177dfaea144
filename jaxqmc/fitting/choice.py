"""Let a pilot run pick among transforms."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._checks import bad_argument
from jaxqmc.fitting.integrand import as_target
from jaxqmc.transforms import Target, Transform
from jaxqmc.transforms.custom import as_transform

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

    def _normalize(self) -> None:
        if not isinstance(self.candidates, tuple | list) or not self.candidates:
            raise bad_argument("candidates", self.candidates, "list one or more transforms")
        self._set(candidates=tuple(map(as_transform, self.candidates)))

    def apply(self, x: Array) -> Array:
        return jax.lax.switch(self.index, [each.apply for each in self.candidates], x)

    def transpose(self, x: Array) -> Array:
        return jax.lax.switch(self.index, [each.transpose for each in self.candidates], x)

    def apply_to_rows(self, x: Array) -> Array:
        return jax.lax.switch(self.index, [each.apply_to_rows for each in self.candidates], x)

    def fit(self, target: Target) -> Transform:
        if target.integrand is None or target.key is None:
            raise ValueError("Choice is fitted to an integrand: pass it to a method instead.")
        fitted = Choice(tuple(each.fit(target) for each in self.candidates))
        keys = jax.random.split(jax.random.fold_in(target.key, 1), _REPLICATES)
        integrand = as_target(target).integrand

        def variance(index: Array) -> Array:
            return integrand.replicate_means(fitted._with(index=index), keys, _SAMPLES).var()

        variances = jax.lax.map(variance, jnp.arange(len(self.candidates)))
        return fitted._with(index=jnp.argmin(variances))

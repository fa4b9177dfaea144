"""Let a pilot run pick among transforms."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_count, bad_argument
from jaxqmc._core.pytree import static
from jaxqmc.fitting.integrand import as_target
from jaxqmc.transforms import Target, Transform
from jaxqmc.transforms.custom import as_transform


class Choice(Transform):
    """A transform that becomes whichever of `candidates` has the least variance in a pilot run.

    The pilot run takes `replicates` scramblings of `samples` Sobol' points.

    >>> from jaxqmc.fitting import Regression, function_target
    >>> from jaxqmc.transforms import Forward
    >>> ridge = function_target(lambda x: jnp.cos(x.sum() / 4), 16, jax.random.key(0))
    >>> int(Choice((Forward(), Regression())).fit(ridge).index)
    1
    """

    candidates: tuple[Transform, ...]
    index: Array | int = 0
    samples: int = static(default=128, kw_only=True)
    replicates: int = static(default=8, kw_only=True)

    def _normalize(self) -> None:
        if not isinstance(self.candidates, tuple | list) or not self.candidates:
            raise bad_argument("candidates", self.candidates, "list one or more transforms")
        self._set(candidates=tuple(map(as_transform, self.candidates)))
        self._set(samples=as_count("samples", self.samples))
        self._set(replicates=as_count("replicates", self.replicates, least=2))

    def apply(self, x: Array) -> Array:
        return jax.lax.switch(self.index, [each.apply for each in self.candidates], x)

    def transpose(self, x: Array) -> Array:
        return jax.lax.switch(self.index, [each.transpose for each in self.candidates], x)

    def apply_to_rows(self, x: Array) -> Array:
        return jax.lax.switch(self.index, [each.apply_to_rows for each in self.candidates], x)

    @property
    def most_padded_steps(self) -> float:
        return min(each.most_padded_steps for each in self.candidates)

    def fit(self, target: Target) -> Transform:
        if target.integrand is None or target.key is None:
            raise ValueError("Choice is fitted to an integrand: pass it to a method instead.")
        fitted = self._with(candidates=tuple(each.fit(target) for each in self.candidates))
        keys = jax.random.split(jax.random.fold_in(target.key, 1), self.replicates)
        integrand = as_target(target).integrand

        def variance(index: Array) -> Array:
            return integrand.replicate_means(fitted._with(index=index), keys, self.samples).var()

        variances = jax.lax.map(variance, jnp.arange(len(self.candidates)))
        return fitted._with(index=jnp.argmin(variances))

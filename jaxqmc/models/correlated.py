"""The base class of the models of several correlated assets."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, bad_argument
from jaxqmc._core.pytree import number
from jaxqmc._math.numerics import matmul
from jaxqmc.models.capabilities import Diffusion
from jaxqmc.models.correlation import as_matrix, correlation_root, correlation_rules
from jaxqmc.models.curve import shape_at_a_time
from jaxqmc.models.dynamics import Dynamics


class Correlated(Dynamics, Diffusion):
    """A model that is driven by one Brownian motion for each asset."""

    vol: Any = number()
    dividend: Any = number(default=0.0)
    correlation: Any = number(default=None)

    @property
    def assets(self) -> int:
        return max((shape[-1] for shape in self._shapes().values() if shape), default=1)

    @property
    def factors(self) -> int:
        return self.assets

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from correlation_rules(self.correlation, self.assets)

    def check_shapes(self) -> None:
        vector = (self.assets,)
        for name, shape in (self._shapes() | {"rate": shape_at_a_time(self.rate)}).items():
            whole = {"rate": (), "correlation": 2 * vector}.get(name, vector)
            if shape not in ((), whole):
                forms = f"one number or the shape {whole}" if whole else "one number or a Curve"
                remedy = f"use {forms}, and jax.vmap to price many models"
                raise bad_argument(name, getattr(self, name), remedy)

    def factor_gram(self) -> Array | None:
        if self.assets == 1:
            return None
        sizes = self.spot * self._typical_vols() * jnp.ones(self.assets)
        loadings = sizes[:, None] * self.loadings()
        return matmul(loadings.T, loadings)

    def loadings(self) -> Array:
        return jnp.eye(1) if self.assets == 1 else correlation_root(self._correlation)

    def has_brownian_motion(self) -> Any:
        return np.ones(self.assets, bool)

    def has_own_normals(self) -> Any:
        return True

    def _typical_vols(self) -> Any:
        raise NotImplementedError

    def _vol_shape(self) -> tuple[int, ...]:
        return shape_at_a_time(self.vol)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {"spot": np.shape(self.spot), "vol": self._vol_shape()}
        return shapes | {x: shape_at_a_time(getattr(self, x)) for x in ("dividend", "correlation")}

    @property
    def _correlation(self) -> Array:
        return as_matrix(self.correlation, self.assets)

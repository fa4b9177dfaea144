"""The progress bar of an adaptive run."""

import time
from typing import Any, Self

import jax
import numpy as np

from jaxqmc.estimators.estimate import Estimate

_QUIET_SECONDS = 2.0


class Progress:
    """Counts time steps on stderr, once the sampling has gone on for a while."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled and jax.process_index() == 0
        self._started = time.monotonic()
        self._steps = 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int) -> None:
        self._steps += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif self._enabled and time.monotonic() - self._started > _QUIET_SECONDS:
            from tqdm.auto import tqdm

            self._bar = tqdm(initial=self._steps, unit=" steps", unit_scale=True, leave=False)

    def show(self, estimate: Estimate, bound: np.ndarray) -> None:
        if self._bar is not None:
            error = max(np.max(part) for part in jax.tree.leaves(estimate.stderr))
            self._bar.set_postfix_str(f"error {error:.1e}, tolerance {bound.max():.1e}")

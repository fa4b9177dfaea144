"""The progress bar of an adaptive run."""

from time import monotonic
from typing import Any, Self

import jax
import numpy as np

from jaxqmc._core.display import is_watched

_QUIET_SECONDS = 2.0


class Progress:
    """Counts work on stderr, once the sampling has gone on for a while."""

    def __init__(self, enabled: bool, unit: str = "steps", total: int | None = None) -> None:
        self._enabled = enabled and is_watched() and jax.process_index() == 0
        self._unit, self._total = unit, total
        self._last_advance = monotonic()
        self._seconds = 0.0
        self._done = 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def advance(self, count: int, compiled: bool = False) -> None:
        """Add `count` units. If they had to be `compiled` first, their time does not count."""
        before, self._last_advance = self._last_advance, monotonic()
        self._seconds += 0.0 if compiled else self._last_advance - before
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif self._enabled and self._seconds > _QUIET_SECONDS:
            from tqdm.auto import tqdm

            unit = f" {self._unit}"
            self._bar = tqdm(
                initial=self._done, total=self._total, unit=unit, unit_scale=True, leave=False
            )

    def show(self, stderr: np.ndarray, bound: np.ndarray) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"error {stderr.max():.1e}, tolerance {bound.max():.1e}")

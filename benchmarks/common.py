"""What the benchmarks share: float64, timers, tables, and where pictures go."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
# A cold start must compile, here and in child processes, whatever cache the machine is set up with.
jax.config.update("jax_enable_compilation_cache", False)
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

EXAMPLES = Path(__file__).parents[1] / "examples"
FIGURES = Path(__file__).parents[1] / "docs" / "figures"


class Timing(NamedTuple):
    """Seconds for the first call, which compiles, and the median of the later ones."""

    cold: float
    warm: float
    result: Any

    @property
    def compile(self) -> float:
        return max(self.cold - self.warm, 0.0)


def command_for(file: str) -> list[str]:
    """The command that runs the benchmark in `file` in a new process."""
    return [sys.executable, "-m", "benchmarks", Path(file).stem]


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def timed(function: Callable[[], Any], repeats: int = 5) -> Timing:
    cold, result = once(function)
    return Timing(cold, float(np.median([once(function)[0] for _ in range(repeats)])), result)


def in_turns(functions: Sequence[Callable[[], Any]], rounds: int = 9) -> np.ndarray:
    """Seconds a call, shape (rounds, functions). Turns of 2 s give each the same shared machine."""

    def turn(function: Callable[[], Any]) -> float:
        seconds: list[float] = []
        while sum(seconds) < 2:
            seconds.append(once(function)[0])
        return float(np.mean(seconds))

    return np.array([list(map(turn, functions)) for _ in range(rounds)])


def rms(values: Any, truth: float) -> float:
    return float(np.sqrt(np.mean((np.asarray(values) - truth) ** 2)))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, row by row as `rows` yields them. Floats get three digits."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)


def save(figure: Any, name: str) -> None:
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=90, bbox_inches="tight")

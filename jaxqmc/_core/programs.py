"""The compiled programs that the library keeps: a bounded number, and quick to compile."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxqmc._core import progress
from jaxqmc._core.checks import is_traced
from jaxqmc._core.pytree import reaches_tracers
from jaxqmc._core.work import work_of

# Each holds a few hundred of the 65,000 memory maps that Linux allows a process.
MOST_PROGRAMS = 96

A = TypeVar("A")
T = TypeVar("T")


def default_platform() -> str:
    """That of the device on which a new program runs, which `jax.default_device` may choose."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def is_eager() -> bool:
    """Whether no jit, vmap or grad surrounds this call, so that results can be read."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state == get_opaque_trace_state())


def run_compiled(function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    """`function(*arguments, **static)` under jit. The programs used longest ago are dropped."""
    return Call(function, *arguments, **static).run()


class Call:
    """What `run_compiled` does, in two steps, so that several programs can compile at once.

    A `thorough` program is fully optimised, which takes a sixth longer to compile.
    """

    def __init__(
        self, function: Callable[..., Any], *arguments: Any, thorough: bool = False, **static: Any
    ) -> None:
        self._leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in self._leaves)
        options = _quick_options(thorough) if is_eager() else ()
        self._program = _program(function, tuple(static.items()), structure, shapes, options)

    def compile_ahead(self) -> Any:
        """Start to compile a new program in a thread, and give its result's shapes; else None.

        This only fills JAX's cache, so the arguments may be shapes too, and `run` meets any error.
        """
        if not self._program.is_new:
            return None
        with progress.doing("compiling"):
            lowered, settings = self._program.jitted.lower(*self._leaves), jax.config.values

        def compile_if_useful() -> None:
            if jax.config.values == settings:  # A `with` block's hold in its own thread alone.
                lowered.compile()

        self._program.is_new = False
        # Once the main thread has ended, no pool takes work. Then `run` compiles.
        with contextlib.suppress(RuntimeError):
            self._program.pending = _workers().submit(compile_if_useful)
        return self._program.jitted.eval_shape(*self._leaves)

    def work(self) -> float:
        if self._program.work is None:
            self._program.work = work_of(self._program.jitted.trace(*self._leaves).jaxpr)
        return self._program.work

    def run(self) -> Any:
        program = self._program
        if not (program.is_new or program.pending):
            return program.jitted(*self._leaves)
        with progress.doing("compiling"):
            if pending := program.pending:
                futures.wait([pending])
            program.is_new, program.pending = False, None
            return program.jitted(*self._leaves)


def on_all_cores(task: Callable[[A], T], arguments: Sequence[A]) -> Iterator[T]:
    """`map(task, arguments)`, in threads. XLA shares one short kernel among cores very poorly."""
    settings = jax.config.values

    def if_alike(argument: A) -> list[T]:
        """The settings of a `with` block hold in its own thread alone."""
        return [task(argument)] if jax.config.values == settings else []

    try:
        found = _workers().map(if_alike, arguments)
    except RuntimeError:  # Once the main thread has ended, no pool takes work.
        found = ([] for _ in arguments)
    with contextlib.closing(found):  # type: ignore[type-var]
        for argument, results in zip(arguments, found, strict=True):
            yield results[0] if results else task(argument)


def run_now_if_known(function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    """`run_compiled`; but if nothing is traced, at once even under jit, and with NumPy results."""
    if reaches_tracers(arguments):
        return run_compiled(function, *arguments, **static)
    with jax.core.eval_context():
        return jax.device_get(run_compiled(function, *arguments, **static))


def on_host_or_traced(function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    """Run set-up that is written for either array module `xp`: by NumPy, if nothing is traced."""
    if is_traced(arguments):
        return run_compiled(function, *arguments, xp=jnp, **static)
    return function(*arguments, xp=np, **static)


@functools.cache
def _workers() -> futures.Executor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return futures.ThreadPoolExecutor(cores, "jaxqmc")


@dataclasses.dataclass
class _Program:
    jitted: Any
    is_new: bool = True
    pending: futures.Future | None = None
    work: float | None = None


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _program(
    function: Callable[..., Any], static: tuple, structure: Any, shapes: tuple, options: tuple
) -> _Program:
    """JAX frees an executable with its function, so each kind and size gets one of its own."""

    def of_leaves(*leaves: Any) -> Any:
        return function(*structure.unflatten(leaves), **dict(static))

    of_leaves.__name__ = function.__name__
    return _Program(jax.jit(of_leaves, compiler_options=dict(options) or None))


def _quick_options(thorough: bool) -> tuple[tuple[str, Any], ...]:
    """On a CPU these halve the time to compile. Only the outermost program may have any."""
    if default_platform() != "cpu":
        return ()
    level = "xla_backend_optimization_level"
    is_chosen = level in os.environ.get("XLA_FLAGS", "")  # The user's own choice stands.
    is_chosen |= bool(jax.config.values.get("jax_disable_most_optimizations"))
    options: dict[str, Any] = {} if thorough or is_chosen else {level: 1}
    options["xla_cpu_prefer_vector_width"] = 512  # Where a CPU has them; XLA's default is 256.
    if jax.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    return tuple(options.items())

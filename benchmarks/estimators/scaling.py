"""How an Asian's run scales with cores, paths and steps, and how long a process takes to start.

Run `python -m benchmarks scaling [cores] [memory] [steps] [start_up]`, on Linux. Each measurement
has a process of its own, which is this file again.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from typing import Any

import jax

from benchmarks.common import command_for, once, print_table, timed


def measure_run(fixings: int, paths: int, devices: int = 1, repeats: int = 5) -> dict[str, float]:
    """The papers' plain estimator with the regression transform."""
    import jaxqmc as jq

    jax.config.update("jax_num_cpu_devices", devices)
    mesh = jax.make_mesh((devices,), ("cores",)) if devices > 1 else None
    model, option = jq.BlackScholes(100, 0.04, 0.3), jq.Asian(100, 1, fixings)
    method = jq.SingleLevel(paths, replicates=1, transform=jq.Regression(), smooth=False)

    def run() -> Any:
        return jq.price(model, option, method, key=jax.random.key(0), mesh=mesh)

    seconds = timed(run, repeats).warm if repeats else once(run)[0]
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"ns": 1e9 * seconds / (paths * fixings), "megabytes": megabytes}


def measure_start() -> dict[str, float]:
    jax.config.update("jax_enable_compilation_cache", "JAX_COMPILATION_CACHE_DIR" in os.environ)
    started = time.perf_counter()
    import jaxqmc as jq

    imported = time.perf_counter() - started
    model, option = jq.BlackScholes(100, 0.04, 0.3), jq.Asian(100, 1, 256)
    timing = timed(lambda: jq.price(model, option, key=jax.random.key(0), atol=1e-3))
    return {"import": imported, "first": timing.cold, "later": timing.warm}


def in_process(*task: Any, cores: int | None = None, cache: str | None = None) -> dict[str, float]:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": str(cache is not None)}
    if cache is not None:
        environment["JAX_COMPILATION_CACHE_DIR"] = cache
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    command = ["taskset", "--cpu-list", allowed, *command_for(__file__), "--", json.dumps(task)]
    return json.loads(subprocess.check_output(command, env=environment))


def cores() -> None:
    layouts = [(1, 1), (2, 1), (2, 2)]
    times = [in_process("run", 256, 2**18, devices, cores=n)["ns"] for n, devices in layouts]
    rows = ((*layout, ns, times[0] / ns) for layout, ns in zip(layouts, times, strict=True))
    print_table(["cores", "devices", "ns a path and step", "speed-up"], rows)


def memory() -> None:
    rows = ((f"2^{m}", round(in_process("run", 256, 2**m, 1, 0)["megabytes"])) for m in (16, 22))
    print_table(["paths", "peak MB"], rows)


def steps() -> None:
    rows = (
        (fixings, in_process("run", fixings, 2**26 // fixings)["ns"]) for fixings in (256, 4096)
    )
    print_table(["steps", "ns a path and step"], rows)


def start_up() -> None:
    with tempfile.TemporaryDirectory() as folder:
        caches = {"none": None, "empty": folder, "filled": folder}
        rows = ((name, *in_process("start", cache=each).values()) for name, each in caches.items())
        print_table(["cache", "import after JAX, s", "first price, s", "later prices, s"], rows)


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--"]:
        name, *options = json.loads(arguments[1])
        print(json.dumps(measure_run(*options) if name == "run" else measure_start()))
        return
    parts = {part.__name__: part for part in (cores, memory, steps, start_up)}
    for name in arguments or parts:
        parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])

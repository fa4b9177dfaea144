"""How the cost of each transform grows with n, beside a dense product.

Run `python -m benchmarks transform_growth` on an idle machine. It prints a Markdown table.
"""

import argparse
import math
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc import transforms as tr

NUMBERS = 2**18
# A larger dense matrix takes half a gigabyte or more.
LARGEST_DENSE = 2**12

TRANSFORMS: dict[str, tr.Transform] = {
    "BrownianBridge()": tr.BrownianBridge(),
    "PCA()": tr.PCA(),
    **{f"DCT({kind})": tr.DCT(kind) for kind in (1, 2, 3, 4)},
    **{f"DST({kind})": tr.DST(kind) for kind in (1, 2, 3, 4)},
    **{f"WTransform({kind})": tr.WTransform(kind) for kind in (1, 2, 3, 4)},
    "RealFourier()": tr.RealFourier(),
    "Hartley()": tr.Hartley(),
    "Hilbert()": tr.Hilbert(),
    "WalshHadamard()": tr.WalshHadamard(),
    "Rotations(0.3)": tr.Rotations(0.3),
    "Haar()": tr.Haar(),
    "InverseHaar()": tr.InverseHaar(),
    "MStepForward(16)": tr.MStepForward(16),
    "MStepBridge(2)": tr.MStepBridge(2),
}


def measure(
    function: Callable[..., Array], operand: object, n: int, repeats: int
) -> tuple[float, float]:
    """The best nanoseconds per number, and the seconds to trace and compile."""
    x = jnp.asarray(np.random.default_rng(0).normal(size=(n, NUMBERS // n)))
    start = time.perf_counter()
    compiled = jax.jit(function).lower(operand, x).compile()
    compiling = time.perf_counter() - start
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        compiled(operand, x).block_until_ready()
        best = min(best, time.perf_counter() - start)
    return best / NUMBERS * 1e9, compiling


def print_row(name: str, sizes: list[int], results: list[tuple[float, float]]) -> None:
    costs, compiling = np.array(results).T
    # One vector costs n times as much as one number.
    growth = 1 + np.polyfit(np.log(sizes[: len(costs)]), np.log(costs), 1)[0]
    cells = [f"{cost:.1f}" for cost in costs] + ["-"] * (len(sizes) - len(costs))
    print(f"| {name} | {' | '.join(cells)} | {growth:.2f} | {compiling.max():.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=14, choices=range(9, 19), metavar="LOG2_N")
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    sizes = [2**power for power in range(8, options.largest + 1)]

    print(f"JAX {jax.__version__}, {jax.default_backend()}, {jnp.result_type(float)}.")
    print(f"Nanoseconds per number, best of {options.repeats} calls on {NUMBERS} numbers.")
    print("One vector costs about n^exponent.\n")
    print(f"| n | {' | '.join(map(str, sizes))} | exponent | longest compile (s) |")
    print("|---|" + "---:|" * (len(sizes) + 2))
    for name, transform in TRANSFORMS.items():
        results = [measure(type(transform).apply, transform, n, options.repeats) for n in sizes]
        print_row(f"`{name}`", sizes, results)

    def product(matrix: Array, x: Array) -> Array:
        return jnp.matmul(matrix, x, precision="highest")

    rng = np.random.default_rng(0)
    matrices = (jnp.asarray(rng.normal(size=(n, n))) for n in sizes if n <= LARGEST_DENSE)
    results = [measure(product, matrix, len(matrix), options.repeats) for matrix in matrices]
    print_row("dense product", sizes, results)


if __name__ == "__main__":
    main()

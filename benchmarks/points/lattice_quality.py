"""The worst-case error of the default lattice, beside that of QMCPy's default vector.

Run `python -m benchmarks lattice_quality`. Each cell is "ours / QMCPy's (their ratio)".
"""

import numpy as np
import qmcpy

from jaxqmc.points import GeneratingVector, worst_case_error

DIMENSIONS = (4, 32, 256, 4096)
LOG2_POINTS = (6, 10, 13, 16, 18)
INDEX = np.arange(1.0, max(DIMENSIONS) + 1)
WEIGHTS = {"1/j^2": INDEX**-2, "1/j": 1 / INDEX, "0.9^j": 0.9**INDEX, "0.01": 0.01 + 0 * INDEX}


def main() -> None:
    theirs = GeneratingVector(qmcpy.Lattice(max(DIMENSIONS)).gen_vec.ravel(), 20)
    print("| weights | dim |", " | ".join(f"N = 2^{m}" for m in LOG2_POINTS), "|")
    print("|---" * (2 + len(LOG2_POINTS)) + "|")
    ratios = []
    for name, weights in WEIGHTS.items():
        for dim in DIMENSIONS:
            cells = []
            for m in LOG2_POINTS:
                ours, other = (worst_case_error(z, dim, m, weights[:dim]) for z in (None, theirs))
                ratios.append(ours / other)
                cells.append(f"{ours:.2e} / {other:.2e} ({ratios[-1]:.2f})")
            print(f"| {name} | {dim} |", " | ".join(cells), "|", flush=True)
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"\nRatio: geometric mean {mean:.2f}, from {min(ratios):.2f} to {max(ratios):.2f}.")


if __name__ == "__main__":
    main()

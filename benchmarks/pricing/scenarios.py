"""The fit of the note's three surfaces, and its grid of scenarios, each from a new process.

Run `python -m benchmarks scenarios [fit] [strike] [moneyness]`. The note, its market and the unit
are those of note.py. The grid has 11 spots and 5 vols, at atol=0.1, and its time includes all fits.
"""

import subprocess
import sys
import time

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import command_for, once, print_table
from benchmarks.contracts.note import trade, unit

MOVES = {"spot": np.linspace(0.8, 1.2, 11), "vol": np.linspace(-0.04, 0.04, 5)}


def child(part: str) -> None:
    """Print the seconds and the CPU seconds that the part takes, and then what it found."""
    (model, note), key, started = trade(), jax.random.key(0), time.process_time()
    if part == "fit":
        seconds, _ = once(model.calibrated)
        miss = max(np.nanmax(abs(each.vols - each.quotes)) for each in model.fit())
        found = f"worst miss {1e4 * miss:.1f} bp"
    else:
        seconds, grid = once(
            lambda: jq.scenarios(model, note, key=key, atol=0.1, sticky=part, **MOVES)
        )
        error = np.hypot(grid.stderr, grid.bias).max()
        found = f"{grid.value.min():.2f} to {grid.value.max():.2f}, worst error {error:.3f}"
    print(seconds, time.process_time() - started, found)


def main(*parts: str) -> None:
    print(f"One unit is {(one := unit()):.2f} s.")

    def row(part: str) -> list:
        output = subprocess.check_output([*command_for(__file__), "--child", part], text=True)
        seconds, cpu, found = output.strip().split(" ", 2)
        return [part, float(seconds), float(seconds) / one, float(cpu), found]

    rows = map(row, parts or ("fit", "strike", "moneyness"))
    print_table(["part", "cold, s", "cold, units", "CPU s", "result"], rows)


if __name__ == "__main__":
    child(sys.argv[2]) if sys.argv[1:2] == ["--child"] else main(*sys.argv[1:])

"""Seconds from the start of a process to the Asian's price, at an error near 2e-4.

Run `python -m benchmarks cold_start`. There is no compilation cache. The peers' sample counts are
those at which `work_precision` finds them nearest to that error.
"""

import subprocess
import sys

from benchmarks.common import once, print_table

OURS = """
import collections, jax, jaxqmc as jq
jax.config.update("jax_enable_x64", True)
spent = collections.Counter()
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: spent.update({event.split("/")[-1]: seconds})
)
model, option = jq.BlackScholes(100, 0.04, 0.3), jq.Asian(100, 1, 1024)
estimate = jq.price(model, option, key=jax.random.key(0), atol=2e-4)
print(f"{estimate.value:.6f}; XLA compiles for {spent['backend_compile_duration']:.1f} s")
"""
PEER = """
from benchmarks import peers
print(round(peers.{}_pricer(peers.Trade("asian", 1024), 0)(2**{}), 6))
"""
PROGRAMS = {
    "jaxqmc, atol 2e-4": OURS,
    "QMCPy, 2^15 points": PEER.format("qmcpy", 15),
    "QuantLib, 2^16 points": PEER.format("quantlib", 16),
}


def run(program: str) -> str:
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, text=True).strip()


if __name__ == "__main__":
    rows = ((name, *once(lambda code=code: run(code))) for name, code in PROGRAMS.items())
    print_table(["engine", "seconds", "price (exact: 7.736449)"], rows)

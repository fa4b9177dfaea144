"""Check prices and Greeks over combinations. The exit status is 1 if any case has a fault."""

import argparse
import collections
import gc
import json
import pathlib
import re
import sys
import textwrap
import time

import jax

from tests.stack import on_a_large_stack

from .cases import run_case
from .choices import VALUES, fixed_sample, matching, random_sample, seed_of
from .library import Library
from .summary import Summary, verdicts_in_words
from .verdicts import FAULTS

# Cases share what JAX has traced and compiled, but a process can map only so many programs.
KEPT_FOR = 6
OPTIMISED_ONE_IN = 4


def main():
    arguments = _arguments()
    gc.set_threshold(100_000, 20, 20)  # Frequent collections and recorded lines slow tracing.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_enable_compilation_cache", False)
    start, summary, cases = time.monotonic(), Summary(), _cases(arguments)
    for count, (index, combination) in enumerate(cases, start=1):
        jax.config.update("jax_disable_most_optimizations", not _is_optimised(index, combination))
        summary.add(index, _report(index, combination, arguments))
        if count % KEPT_FOR == 0:
            jax.clear_caches()
            gc.collect()
    seconds, faulty = time.monotonic() - start, summary.faulty
    print(f"\n{len(cases)} cases in {seconds:.0f} s; faults in {faulty or 'none'}\n{summary}")
    print(f"To see one case in full: {_command(arguments)} --case {faulty[0] if faulty else 'N'}")
    if arguments.json:
        arguments.json.write_text(json.dumps(summary.counts))
    return bool(faulty)


def _is_optimised(index, combination):
    """Compiling takes most of the time, so only some cases get the machine code that users get.

    A run to a tolerance always does, since it samples for longer than it compiles.
    """
    return index % OPTIMISED_ONE_IN == 0 or combination.method == "tolerance"


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.crosscheck", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=0)
    add("--count", type=int, help="draw this many combinations, in place of the fixed sample")
    add("--only", nargs="+", default=[], metavar="FACTOR=A,B", help="keep to these choices")
    add("--case", type=int, nargs="+", help="run only these cases, and show every comparison")
    add("--part", type=_part, default=(1, 1), metavar="I/N", help="run every Nth case from the Ith")
    add("--json", type=pathlib.Path, help="write the summary here")
    arguments = parser.parse_args()
    arguments.wanted = {}
    for factor, _, values in (each.partition("=") for each in arguments.only):
        known = set(VALUES.get(factor, ()))
        wanted = known - {"none"} if values == "any" else set(values.split(","))
        if not wanted or not wanted <= known:
            parser.error(f"{factor}={values} is not among {VALUES}")
        arguments.wanted[factor] = wanted
    if arguments.wanted and not matching(arguments.wanted):
        parser.error("the choices of --only do not go together")
    return arguments


def _part(text):
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not (found and 1 <= int(found[1]) <= int(found[2])):
        raise argparse.ArgumentTypeError("write I/N, with I from 1 to N")
    return int(found[1]), int(found[2])


def _cases(arguments):
    """Each has its index in the whole sample, which decides its seed."""
    seed, count, wanted = arguments.seed, arguments.count, arguments.wanted
    sample = random_sample(seed, count, wanted) if count else fixed_sample()
    kept = set(matching(wanted, sample))
    indices = arguments.case or [index for index, each in enumerate(sample) if each in kept]
    part, parts = arguments.part
    return [(index, sample[index]) for index in indices[part - 1 :: parts]]


def _report(index, combination, arguments):
    start, seed = time.monotonic(), seed_of(arguments.seed, index)
    case = run_case(combination, seed)
    counts = verdicts_in_words(collections.Counter(each.verdict for each in case.findings))
    if case.calls["fired"]:
        counts += f"; self-checks fired in {case.calls['fired']} of {case.calls['all']} calls"
    trade, seconds = case.rows[-1][1], time.monotonic() - start
    lines = [f"{index:>3} {seconds:3.0f}s  {trade.base.name}, {combination}: {counts}"]
    for regime, _, (name, verdict, detail) in case.rows:
        if arguments.case or verdict in FAULTS:
            lines.append(f"      {verdict}: {name}, {regime}: {detail}")
    if any(finding.verdict in FAULTS for finding in case.findings):
        model = str(trade.model) if arguments.case else textwrap.shorten(str(trade.model), 300)
        lines += [
            f"        {x}" for x in (model, trade.contract, Library(combination, seed).method())
        ]
    print(*lines, sep="\n", flush=True)
    return case


def _command(arguments):
    count = f" --count {arguments.count}" if arguments.count else ""
    only = f" --only {' '.join(arguments.only)}" if arguments.only else ""
    return f"python -m tests.crosscheck --seed {arguments.seed}{count}{only}"


if __name__ == "__main__":
    sys.exit(on_a_large_stack(main))

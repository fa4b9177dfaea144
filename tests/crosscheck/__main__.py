"""Check prices and Greeks over combinations. The exit status is 1 if any case has a fault."""

import argparse
import collections
import json
import pathlib
import sys
import textwrap
import time

from .cases import run_case
from .choices import CHOICES, feasible, pairwise_sample, random_sample, seed_of
from .library import Library
from .verdicts import FAULTS, GREEKS, RIGHT


def main():
    arguments = _arguments()
    tally = collections.defaultdict(collections.Counter)
    start, faulty, sample = time.monotonic(), [], _sample(arguments)
    indices = arguments.case or range(len(sample))
    for index in indices:
        findings = _report(index, sample[index], arguments)
        for finding in findings:
            tally[_group(finding.name)][finding.verdict] += 1
        if any(finding.verdict in FAULTS for finding in findings):
            faulty.append(index)
    print(
        f"\n{len(indices)} cases in {time.monotonic() - start:.0f} s; faults in {faulty or 'none'}"
    )
    for group, verdicts in sorted(tally.items()):
        print(f"{group:<11}{_counts(verdicts)}")
    print(f"To see one case in full: {_command(arguments)} --case {(faulty or indices)[0]}")
    if arguments.json:
        arguments.json.write_text(json.dumps(tally))
    return bool(faulty)


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.crosscheck", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=0)
    add("--count", type=int, help="draw this many combinations, not those that cover every pair")
    add("--only", nargs="+", default=[], metavar="FACTOR=A,B", help="draw among these choices")
    add("--case", type=int, nargs="+", help="run only these cases, and show every comparison")
    add("--json", type=pathlib.Path, help="write the summary here")
    arguments = parser.parse_args()
    arguments.among = feasible()
    for factor, _, values in (each.partition("=") for each in arguments.only):
        wanted = set(values.split(","))
        if not wanted <= set(CHOICES.get(factor, ())):
            parser.error(f"{factor}={values} is not among {CHOICES}")
        arguments.among = [c for c in arguments.among if getattr(c, factor) in wanted]
    if arguments.only and not (arguments.count and arguments.among):
        parser.error("--only needs a --count, and choices that go together")
    return arguments


def _sample(arguments):
    if not arguments.count:
        return pairwise_sample()
    return random_sample(arguments.seed, arguments.count, arguments.among)


def _report(index, combination, arguments):
    start, seed = time.monotonic(), seed_of(arguments.seed, index)
    rows = list(run_case(combination, seed))
    findings = [finding for _, _, finding in rows]
    counts = _counts(collections.Counter(finding.verdict for finding in findings))
    name = rows[0][1].model.name
    lines = [
        f"{index:>3} {time.monotonic() - start:3.0f}s  {name}, {' '.join(combination)}: {counts}"
    ]
    for regime, _, (name, verdict, detail) in rows:
        if arguments.case or verdict in FAULTS:
            lines.append(f"      {verdict}: {name}, {regime}: {detail}")
    if any(finding.verdict in FAULTS for finding in findings):
        trade = rows[-1][1]
        model = str(trade.model) if arguments.case else textwrap.shorten(str(trade.model), 300)
        lines += [
            f"        {x}" for x in (model, trade.contract, Library(combination, seed).method())
        ]
    print(*lines, sep="\n", flush=True)
    return findings


def _group(name):
    if name in GREEKS:
        return "greeks"
    return "prices" if name in ("price", "call") else "identities"


def _counts(verdicts):
    ordered = sorted(verdicts, key=lambda verdict: (verdict != RIGHT, verdict))
    return ", ".join(f"{verdicts[verdict]} {verdict}" for verdict in ordered)


def _command(arguments):
    count = f" --count {arguments.count}" if arguments.count else ""
    only = f" --only {' '.join(arguments.only)}" if arguments.only else ""
    return f"python -m tests.crosscheck --seed {arguments.seed}{count}{only}"


if __name__ == "__main__":
    sys.exit(main())

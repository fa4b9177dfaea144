"""The counts over a sample, and the shares that say how searching it was."""

import collections

from .verdicts import FAULTS, GREEKS, RIGHT, WRONG, quantity_of


class Summary:
    """`counts` holds plain sums, so those of the parts of a sample may be added."""

    def __init__(self):
        self.counts = collections.defaultdict(collections.Counter)
        self.faulty = []

    def add(self, index, case):
        for finding in case.findings:
            self.counts[_group(finding.name)][finding.verdict] += 1
        cases = self.counts["cases"]
        cases["all"] += 1
        cases["users' code"] += case.is_users_code
        cases["self-check"] += case.calls["fired"] > 0
        self.counts["calls"].update(case.calls)
        if any(finding.verdict in FAULTS for finding in case.findings):
            self.faulty.append(index)

    def __str__(self):
        cases, calls, greeks = (self.counts[x] for x in ("cases", "calls", "greeks"))
        groups = ("prices", "greeks", "identities")
        lines = [f"{group:<11}{verdicts_in_words(self.counts[group])}" for group in groups]
        lines += [
            "users' code: " + _share(cases["users' code"], cases["all"], "cases"),
            "sharp verdicts: " + _share(greeks[RIGHT] + greeks[WRONG], greeks.total(), "Greeks"),
            f"self-checks fired: {calls['fired']} in {calls['all']} calls on users' code",
            f"  (eager calls, {calls['greeks']} of them to greeks; "
            f"they fired in {cases['self-check']} cases)",
        ]
        return "\n".join(lines)


def verdicts_in_words(counts):
    ordered = sorted(counts, key=lambda verdict: (verdict != RIGHT, verdict))
    return ", ".join(f"{counts[verdict]} {verdict}" for verdict in ordered)


def _share(part, whole, things):
    return f"{part} of {whole} {things} ({part / max(whole, 1):.0%})"


def _group(name):
    """Two idioms set against each other are an identity, whatever they measure."""
    if " against " in name:
        return "identities"
    if quantity_of(name) in GREEKS:
        return "greeks"
    return "prices" if quantity_of(name) in ("price", "call") else "identities"

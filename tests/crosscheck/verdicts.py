"""Whether two readings agree. A price is right or not converged, and a Greek is right or NaN."""

import math
from typing import NamedTuple

RIGHT, BLUNT, NAN, UNCONVERGED, REFUSED = "right", "blunt", "NaN", "not converged", "refused"
WRONG, CRASHED = "WRONG", "CRASHED"
FAULTS = (WRONG, CRASHED)

# A gap is a fault only if it is past each of these many standard errors in turn, every time with
# a new key and a harder-working oracle. So the first look can be keen, yet false alarms are rare.
THRESHOLDS = (2.5, 3.0, 4.5)
# No error bar sees events too rare to be sampled, or rounding. This share of the spot is excused.
FLOOR = 1e-4
# Agreement is blunt if it would have passed an error of this share of the value.
SHARP_PRICE, SHARP_GREEK = 0.05, 0.2
GREEKS = ("delta", "gamma", "vega", "dual delta")


class Finding(NamedTuple):
    name: str
    verdict: str
    detail: str = ""


def judge(check, size):
    """A finding for each comparison of `check(attempt, settled)`, on a trade of this size."""
    findings = {}
    for attempt, threshold in enumerate(THRESHOLDS):
        settled = {name for name, finding in findings.items() if finding.verdict != WRONG}
        for name, (got, expected) in check(attempt, settled).items():
            if name not in settled:
                verdict = _verdict(name, got, expected, threshold, _floor(name, size))
                findings[name] = Finding(name, verdict, f"{got}, expected {expected}")
        if all(finding.verdict != WRONG for finding in findings.values()):
            break
    return list(findings.values())


def _verdict(name, got, expected, threshold, floor):
    if name in GREEKS and math.isnan(got.value):
        return NAN
    if not (got.converged and expected.converged):
        return UNCONVERGED
    allowed = threshold * math.hypot(got.stderr, expected.stderr) + got.bias + expected.bias + floor
    if not abs(got.value - expected.value) <= allowed < math.inf:
        return WRONG
    share = SHARP_GREEK if name in GREEKS else SHARP_PRICE
    return RIGHT if allowed <= max(share * abs(expected.value), 5 * floor) else BLUNT


def _floor(name, size):
    """For a Greek, what moves the price by as much over 10% of the spot, or 20 points of vol."""
    move = 0.1 * size
    moves = {"delta": move, "dual delta": move, "gamma": move**2, "vega": 0.2}
    return FLOOR * size / moves.get(name, 1)

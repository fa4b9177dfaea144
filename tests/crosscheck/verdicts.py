"""Whether two readings agree. A price is right or not converged, and a Greek is right or NaN."""

import math
from typing import NamedTuple

RIGHT, BLUNT, NAN, UNCONVERGED, REFUSED = "right", "blunt", "NaN", "not converged", "refused"
WRONG, CRASHED, MISSING = "WRONG", "CRASHED", "MISSING"  # The last is a promise not kept.
FAULTS = (WRONG, CRASHED, MISSING)

# A gap is a fault only if it is past each of these many standard errors in turn, every time with
# a new key and a harder-working oracle. So the first look can be keen, yet false alarms are rare.
THRESHOLDS = (2.5, 3.0, 4.5)
# No error bar sees events too rare to be sampled, or rounding. This share of the spot is excused.
FLOOR = 1e-4
# Agreement is blunt if it would have passed an error of this share of the value.
SHARP_PRICE, SHARP_GREEK = 0.05, 0.2
GREEKS = ("delta", "gamma", "vega", "dual delta", "decay")


class Finding(NamedTuple):
    name: str
    verdict: str
    detail: str = ""


def judge(check, size):
    """A finding for each comparison of `check(attempt, settled)`, on a trade of this size."""
    findings = {}
    for attempt in range(len(THRESHOLDS)):
        settled = {name for name, finding in findings.items() if finding.verdict != WRONG}
        for name, (got, expected) in check(attempt, settled).items():
            if name not in settled:
                verdict = _verdict(quantity_of(name), got, expected, attempt, size)
                findings[name] = Finding(name, verdict, f"{got}, expected {expected}")
        if all(finding.verdict != WRONG for finding in findings.values()):
            break
    return list(findings.values())


def quantity_of(name):
    """A comparison's name starts with what it measures, as in "delta, written with clip"."""
    return name.partition(",")[0]


def shortfall(quantity, got, expected, attempt, size):
    """The gap that would be allowed, over the most that a sharp comparison allows."""
    share = SHARP_GREEK if quantity in GREEKS else SHARP_PRICE
    sharp = max(share * abs(expected.value), 5 * _floor(quantity, size))
    return _allowed(quantity, got, expected, attempt, size) / sharp


def _verdict(quantity, got, expected, attempt, size):
    if quantity in GREEKS and math.isnan(got.value):
        return NAN
    if not (got.converged and expected.converged):
        return UNCONVERGED
    allowed = _allowed(quantity, got, expected, attempt, size)
    if not abs(got.value - expected.value) <= allowed < math.inf:
        return WRONG
    return RIGHT if shortfall(quantity, got, expected, attempt, size) <= 1 else BLUNT


def _allowed(quantity, got, expected, attempt, size):
    noise = THRESHOLDS[attempt] * math.hypot(got.stderr, expected.stderr)
    return noise + got.bias + expected.bias + _floor(quantity, size)


def _floor(name, size):
    """For a Greek, what moves the price as much in 10% of the spot, 20 vol points or a year."""
    move = 0.1 * size
    moves = {"delta": move, "dual delta": move, "gamma": move**2, "vega": 0.2}
    return FLOOR * size / moves.get(name, 1)

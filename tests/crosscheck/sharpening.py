"""Spend more samples where a comparison of Greeks would be blunt, on the side that makes it so.

What is spent depends on the error bars, and never on whether the two sides agree.
"""

import math

from . import oracle
from .verdicts import GREEKS, THRESHOLDS, shortfall

# For each step up in the oracle's sharpness, the largest shortfall that it is tried on.
REACH = (12, 2)


def refined(trade, attempt, seed, readings, expected):
    """The oracle's readings, made more precise where that can give a sharp verdict."""
    expected = dict(expected)
    for sharpness, most_gap in enumerate(REACH[: len(REACH) - attempt], start=1):
        gaps = _gaps(readings, expected, attempt, trade.size, blamed=expected)
        if names := [name for name, gap in gaps.items() if gap < most_gap]:
            found = oracle.measure(trade, names, attempt, seed, sharpness)
            expected |= {x: min(found[x], expected[x], key=_width) for x in names}
    return expected


def repeated(library, trade, attempt, what, readings, expected):
    """The library's readings, with its Greeks pooled over more keys where that can do the same."""
    gaps = _gaps(readings, expected, attempt, trade.size, blamed=readings).values()
    gaps = [gap for gap in gaps if gap < library.most_repeats**0.5]
    if not gaps:
        return readings
    repeats = min(math.ceil(3 * max(gaps) ** 2), library.most_repeats)
    found = library.read(trade, attempt, what, repeats)
    return {name: found[name] if name in GREEKS else each for name, each in readings.items()}


def _gaps(readings, expected, attempt, size, blamed):
    """By how much each blunt Greek falls short, if the blamed side has a fair part in that."""
    gaps = {
        name: shortfall(name, readings[name], expected[name], attempt, size)
        for name in expected
        if name in GREEKS
        and 3 * _width(blamed[name]) > _width(readings[name]) + _width(expected[name])
    }
    return {name: gap for name, gap in gaps.items() if gap > 1}


def _width(reading):
    return THRESHOLDS[0] * reading.stderr + reading.bias

"""Run one case: a combination of choices, and a seed for all else."""

import collections
import functools
import pathlib
import traceback
from typing import NamedTuple

import jax

import jaxqmc as jq

from .checks import checks_for
from .draws import trades_of
from .library import Library
from .twisted_draws import twisted_trades_of
from .twists import TWISTS
from .verdicts import CRASHED, FAULTS, MISSING, NAN, REFUSED, UNCONVERGED, Finding, judge


class Case(NamedTuple):
    """`rows` holds (regime, trade, finding), and `calls` counts as `Library.calls` does."""

    rows: list
    calls: collections.Counter

    @property
    def findings(self):
        return [finding for _, _, finding in self.rows]

    @property
    def is_users_code(self):
        return self.rows[0][1].is_users_code


def drawn(combination, seed):
    """A case's trades, by regime."""
    return (trades_of if combination.twist == "none" else twisted_trades_of)(combination, seed)


def run_case(combination, seed):
    """It stops after the first trade with a fault."""
    jax.config.update("jax_enable_x64", combination.precision == "float64")
    library, rows = Library(combination, seed), []
    promised = TWISTS[combination.twist].promised if combination.twist in TWISTS else ()
    for regime, trade in drawn(combination, seed).items():
        for check in checks_for(combination.check, regime):
            for finding in _findings(check, library, trade):
                if finding.verdict in (NAN, UNCONVERGED) and finding.name in promised:
                    finding = finding._replace(verdict=MISSING)
                rows.append((regime, trade, finding))
        if any(finding.verdict in FAULTS for _, _, finding in rows):
            break
    return Case(rows, library.calls)


def _findings(check, library, trade):
    try:
        return judge(functools.partial(check, library, trade), trade.size)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        # JAX, NumPy and Python's own functions raise ValueErrors too, and those are no refusals.
        own = pathlib.Path(place.filename).is_relative_to(pathlib.Path(jq.__file__).parent)
        own = own and place.line.startswith("raise ")
        verdict = REFUSED if own and isinstance(error, ValueError) else CRASHED
        return [Finding("call", verdict, f"{error!r:.300} at {place.filename}:{place.lineno}")]

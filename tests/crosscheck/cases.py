"""Run one case: a combination of choices, and a seed for all else."""

import functools
import gc
import pathlib
import traceback
import warnings

import jax

import jaxqmc as jq

from .checks import checks_for
from .draws import trades_of
from .library import Library
from .verdicts import CRASHED, FAULTS, REFUSED, Finding, judge


def run_case(combination, seed):
    """Yields (regime, trade, finding), and stops after the first trade with a fault."""
    jax.clear_caches()  # A process can map only so many compiled programs.
    gc.collect()
    jax.config.update("jax_enable_x64", combination.precision == "float64")
    library = Library(combination, seed)
    for regime, trade in trades_of(combination, seed).items():
        checks = checks_for(combination.check, regime)
        findings = [each for check in checks for each in _findings(check, library, trade)]
        yield from ((regime, trade, finding) for finding in findings)
        if any(finding.verdict in FAULTS for finding in findings):
            return


def _findings(check, library, trade):
    try:
        with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
            return judge(functools.partial(check, library, trade), trade.size)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        # JAX and NumPy raise ValueErrors too, and those are no refusals.
        own = pathlib.Path(place.filename).is_relative_to(pathlib.Path(jq.__file__).parent)
        verdict = REFUSED if own and isinstance(error, ValueError) else CRASHED
        return [Finding("call", verdict, f"{error!r:.300} at {place.filename}:{place.lineno}")]

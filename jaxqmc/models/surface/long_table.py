"""Read a table with a row for each quote, and arrange it by expiry and strike."""

import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqmc._core.checks import (
    Rule,
    array_module,
    as_option,
    bad_argument,
    enforce,
    finite,
    holds_dates,
    is_traced,
    positive,
)
from jaxqmc._core.inputs import is_labelled, read_numbers
from jaxqmc.dates import year_fractions
from jaxqmc.models.curve import integral_to, shape_at_a_time
from jaxqmc.models.dividends import growth_and_shifts
from jaxqmc.models.surface.fx_deltas import (
    AT_THE_MONEY,
    DELTAS,
    log_moneyness,
    neutral_log_moneyness,
)

_PLACES = ("strike", "moneyness", "delta")
_COLUMNS = 'give the columns "expiry", "vol", and one of "strike", "moneyness" and "delta"'
_LABEL = re.compile(r"(\d+(?:\.\d+)?) ?D?[ _-]?(C|CALL|P|PUT)")
_DELTA_FORMS = 'use a label such as "25P", "ATM" or "10C", or a number: -0.25 is the 25-delta put'


class Terms(NamedTuple):
    """The arguments of `VolSurface.from_quotes` that turn a moneyness or a delta into a strike."""

    spot: Any
    rate: Any
    dividend: Any
    convention: Any
    atm: str


def arranged(table: Any, today: Any, day_count: str, terms: Terms) -> tuple[Any, Any, Any]:
    """Return the expiries, the strikes and the vols, as `VolSurface` takes them."""
    columns = _columns(table)
    place = next(name for name in _PLACES if name in columns)
    vols = read_numbers("vol", columns["vol"])
    known = {name: x for name, x in columns.items() if name != "vol" or place == "delta"}
    if is_traced((known, terms)):
        remedy = "strikes must be known; trace only the vols of quotes by strike or by moneyness"
        raise bad_argument("table", table, remedy)
    years = _years(columns["expiry"], today, day_count)
    is_used = (years > 0) & (True if is_traced(vols) else ~np.isnan(np.asarray(vols)))
    if not is_used.any():
        raise bad_argument("table", table, "give at least one quote that has not expired")
    conventions = np.asarray(columns.get("convention", [terms.convention] * len(years)), object)
    with jax.core.eval_context():
        quotes = columns[place], np.where(is_used, years, 1.0), vols, is_used
        strikes = _strikes(place, *quotes, terms._replace(convention=conventions))
    enforce([Rule(place, columns[place], (strikes > 0) | ~is_used, "use a number above 0")])
    expiries, grid, rows = _by_expiry(years, strikes, np.flatnonzero(is_used))
    xp = array_module(vols)
    return expiries, grid, xp.where(rows >= 0, xp.asarray(vols)[rows], np.nan)


def _columns(table: Any) -> dict[str, Any]:
    """Return the columns that matter, from a DataFrame, a dict of columns or a list of rows."""
    if isinstance(table, list | tuple) and table and all(isinstance(x, Mapping) for x in table):
        table = {name: [row.get(name) for row in table] for name in table[0]}
    elif is_labelled(table) and table.ndim == 2:
        table = table.reset_index(drop=bool(set(table.index.names) & set(table.columns)))
    elif not isinstance(table, Mapping):
        raise bad_argument("table", table, "use a DataFrame, a dict of columns or a list of dicts")
    named = {str(name).strip().lower(): column for name, column in table.items()}
    found = {x: named[x] for x in ("expiry", "vol", *_PLACES, "convention") if x in named}
    if not {"expiry", "vol"} <= set(found) or sum(name in found for name in _PLACES) != 1:
        raise bad_argument("table's columns", list(named), _COLUMNS)
    shapes = {name: getattr(x, "shape", None) or np.shape(x) for name, x in found.items()}
    if len(set(shapes.values())) > 1 or len(shapes["vol"]) != 1:
        raise bad_argument("table's shapes", shapes, "give every column one entry for each quote")
    return found


def _years(expiries: Any, today: Any, day_count: str) -> np.ndarray:
    if not holds_dates(expiries):
        years = np.asarray(read_numbers("expiry", expiries))
        enforce([finite("expiry", years)])
        return years
    if today is None:
        raise bad_argument("today", today, "the expiries are dates or tenors, so give today's date")
    return year_fractions(expiries, today, day_count)


def _strikes(
    place: str, column: Any, years: np.ndarray, vols: Any, is_used: np.ndarray, terms: Terms
) -> np.ndarray:
    """Return each row's strike. Those of the rows that are not used may be anything."""
    if place == "strike":
        return np.asarray(read_numbers(place, column))
    spot = _one_assets("spot", terms.spot)
    enforce([positive("spot", spot)])
    options = DELTAS if place == "delta" else (None, "spot", "forward")
    names = [as_option("convention", x, options) or "spot" for x in terms.convention[is_used]]
    is_spot, is_adjusted = np.ones((2, len(years)), bool)
    is_spot[is_used] = [name.startswith("spot") for name in names]
    is_adjusted[is_used] = [name.endswith("adjusted") for name in names]
    if place == "moneyness" and is_spot.all():
        return spot * np.asarray(read_numbers(place, column))

    rate, dividend = _one_assets("rate", terms.rate), _one_assets("dividend", terms.dividend)
    times = np.append(0.0, years)
    growth, shifts = (np.asarray(x)[:, 0] for x in growth_and_shifts(rate, dividend, times))
    forwards = spot * growth - shifts
    if place == "moneyness":
        return np.where(is_spot, spot, forwards) * np.asarray(read_numbers(place, column))

    remedy = "use a number above 0 and up to 5: a vol of 10% is 0.1"
    enforce([Rule("vol", vols, ((vols > 0) & (vols <= 5)) | ~is_used, remedy)])
    deltas = np.full(len(years), 0.25)
    deltas[is_used] = list(map(_as_delta, np.asarray(column, object)[is_used]))
    is_atm, total_vols = np.isnan(deltas), np.where(is_used, vols, 0.1) * years**0.5
    hedges = np.where(is_spot, growth * np.exp(-np.asarray(integral_to(rate, times))[1:]), 1.0)
    found = log_moneyness(np.where(is_atm, 0.25, deltas / hedges), total_vols, is_adjusted)
    remedy = "no strike has this delta, at this expiry and vol; check the convention"
    enforce([Rule("delta", np.asarray(column), np.isfinite(found) | is_atm | ~is_used, remedy)])
    neutral = forwards * np.exp(neutral_log_moneyness(total_vols, is_adjusted))
    centres = dict(zip(AT_THE_MONEY, (neutral, forwards, spot), strict=True))
    centre = centres[as_option("atm", terms.atm, AT_THE_MONEY)]
    return np.where(is_atm, centre, forwards * np.exp(found))


def _one_assets(name: str, value: Any) -> Any:
    if value is None:
        raise bad_argument(name, value, "these quotes need it to find their strikes, so give it")
    if shape_at_a_time(value := read_numbers(name, value)):
        raise bad_argument(name, value, "a surface is one asset's, so give that asset's alone")
    return value


def _as_delta(entry: Any) -> float:
    """Return a signed delta, or NaN for the quote at the money."""
    text = str(entry).strip().upper()
    if text == "ATM":
        return np.nan
    label = _LABEL.fullmatch(text)
    try:
        delta = float(label[1]) / (100 if label[2][0] == "C" else -100) if label else float(text)
    except ValueError:
        delta = np.nan
    if not 0 < abs(delta) < 1:
        raise bad_argument("delta", entry, _DELTA_FORMS)
    return delta


def _by_expiry(years: np.ndarray, strikes: np.ndarray, used: np.ndarray) -> tuple[Any, Any, Any]:
    """Return the expiries, their strikes, and the table's row for each; -1 where it has none.

    If one expiry has all the strikes, they are shared. Otherwise each has its own row of them.
    """
    ordered = used[np.lexsort((strikes[used], years[used]))]
    for first, second in itertools.pairwise(ordered):
        if (years[first], strikes[first]) == (years[second], strikes[second]):
            remedy = f"the rows {first} and {second} have one expiry and strike; keep one of them"
            raise bad_argument("strike", strikes[first], remedy)
    expiries, starts = np.unique(years[ordered], return_index=True)
    smiles, shared = np.split(ordered, starts[1:]), np.unique(strikes[used])
    rows = np.full((len(expiries), width := max(map(len, smiles))), -1)
    for row, smile in zip(rows, smiles, strict=True):
        own = shared if len(shared) == width else strikes[smile]
        row[np.searchsorted(own, strikes[smile])] = smile
    grid = shared if len(shared) == width else np.where(rows >= 0, strikes[rows], np.nan)
    return expiries, grid, rows

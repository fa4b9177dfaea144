"""Calendar dates to the year fractions that contracts and curves take."""

import datetime
import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqmc._core.checks import TENOR, as_option, bad_argument, is_traced, plain_spelling

_ISO = re.compile(r"\d{4}(-\d\d-\d\d|\d{4})([T ]\d.*)?")
_YEAR_NOT_FIRST = re.compile(r"\d\d?[-/. ]\d\d?[-/. ](\d\d|\d{4})([T ].*)?")
_FORMS = 'use a date, a datetime, a datetime64, a pandas Timestamp or a string like "2027-04-03"'
_SERIAL = 'a spreadsheet\'s serial number n is the date numpy.datetime64("1899-12-30") + n'
_LONGEST_TENOR = 100_000


def year_fractions(dates: Any, today: Any, day_count: str = "ACT/365F") -> Any:
    """Return the time in years from `today` to each of `dates`. A past date is negative.

    Only whole days count. A time of day is dropped, and a date with a time zone is taken in that
    zone. No date is moved for a weekend or a holiday.

    Args:
        dates: One date, or a sequence or array of them. Each is a `date`, a `datetime`, a
            `datetime64`, a pandas `Timestamp` or an ISO 8601 string. A `timedelta` or a
            `timedelta64` of whole days stands for the date that long after `today`, and so does a
            tenor such as "1W", "3M" or "1Y6M". Months keep the day of the month, where they can.
        today: One date.
        day_count: "ACT/365F" and "ACT/360" divide the days by 365 and by 360. "ACT/ACT" (ISDA)
            divides those of each calendar year by its length. "30/360" is the bond basis.

    Returns:
        A float for one date, and otherwise a NumPy array with the shape of `dates`.

    >>> year_fractions(["2027-03-22", "2027-12-22"], today="2026-12-22").round(4).tolist()
    [0.2466, 1.0]
    >>> year_fractions(datetime.date(2027, 3, 22), "2026-12-22", "30/360")
    0.25
    >>> year_fractions(["2W", "3M", "1Y"], "2026-12-22", "30/360").round(4).tolist()
    [0.0361, 0.25, 1.0]
    """
    count = _DAY_COUNTS[_as_day_count(day_count)]
    start = _as_days("today", today, None)
    if start.ndim:
        raise bad_argument("today", today, "use one date")
    years = count(start, _as_days("dates", dates, start))
    return years if np.ndim(years) else float(years)


def _actual_actual(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    def split(day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        year = day.astype("datetime64[Y]")
        first, following = year.astype(day.dtype), (year + np.timedelta64(1, "Y")).astype(day.dtype)
        return year.astype(int), (day - first) / (following - first)

    (start_year, start_share), (end_year, end_share) = split(start), split(end)
    return (end_year - start_year) + (end_share - start_share)


def _thirty_360(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    def split(day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        month = day.astype("datetime64[M]")
        return month.astype(int), (day - month).astype(int) + 1

    (start_month, first), (end_month, last) = split(start), split(end)
    first = np.minimum(first, 30)
    last = np.where(first == 30, np.minimum(last, 30), last)
    return (30 * (end_month - start_month) + last - first) / 360


_DAY_COUNTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "ACT/365F": lambda start, end: (end - start).astype(int) / 365,
    "ACT/360": lambda start, end: (end - start).astype(int) / 360,
    "ACT/ACT": _actual_actual,
    "30/360": _thirty_360,
}


def _as_day_count(value: Any) -> str:
    if isinstance(value, str):
        short = plain_spelling(value).replace("actual", "act").replace("fixed", "f")
        short = short.replace("-", "").replace("actactisda", "actact").removesuffix("bondbasis")
        if short == "act365":
            remedy = 'it is ambiguous, as ISDA gives that name to "ACT/ACT"; use that or "ACT/365F"'
            raise bad_argument("day_count", value, remedy)
        for name in _DAY_COUNTS:
            if short == name.lower().replace("/", ""):
                return name
    return as_option("day_count", value, _DAY_COUNTS)


def _as_days(name: str, value: Any, today: np.ndarray | None) -> np.ndarray:
    """`value` as datetime64[D]. Spans of time are counted from `today`, if there is one."""
    if is_traced(value):
        raise bad_argument(name, value, f"{_FORMS}, outside jit")
    if isinstance(value, np.ma.MaskedArray) and np.any(value.mask):
        raise bad_argument(name, value, "a date is missing (masked); drop it or fill it in")
    # NumPy would bring the members of a list to one type, and so read a number as a string.
    array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    if array.dtype.kind not in "mM":
        days = [_as_day(name, each, today) for each in array.ravel().tolist()]
        return np.array(days, "datetime64[D]").reshape(array.shape)
    if np.isnat(array).any():
        raise bad_argument(name, value, "a date is missing (NaT); drop it or fill it in")
    if np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
        raise bad_argument(name, value, "without a day it is ambiguous; use a unit of days or less")
    if array.dtype.kind == "M":
        return array.astype("datetime64[D]")
    if today is None:
        raise bad_argument(name, value, _FORMS)
    whole = array.astype("timedelta64[D]")
    if np.any(whole != array):
        raise bad_argument(name, value, "use whole days, or give the dates themselves")
    return np.asarray(today + whole)


def _as_day(name: str, value: Any, today: np.ndarray | None) -> Any:
    if isinstance(value, str):
        is_tenor = TENOR.fullmatch(value.strip())
        value = _after(name, value, today) if is_tenor else _parsed(name, value)
    if isinstance(value, datetime.date):  # So are a datetime, and pandas' Timestamp and NaT.
        if value != value:
            raise bad_argument(name, value, "a date is missing; drop it or fill it in")
        return datetime.date(value.year, value.month, value.day)
    if isinstance(value, datetime.timedelta):
        value = np.timedelta64(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return _as_days(name, value, today)[()]
    is_number = isinstance(value, numbers.Real) and value == value
    raise bad_argument(name, value, f"{_FORMS}; {_SERIAL}" if is_number else _FORMS)


def _after(name: str, tenor: str, today: np.ndarray | None) -> np.datetime64:
    """Return the date a tenor after `today`. A day that a month lacks becomes its last."""
    if today is None:
        raise bad_argument(name, tenor, _FORMS)
    text = tenor.strip().upper().replace("ON", "1D")
    sign = -1 if text.startswith("-") else 1
    days, weeks, months, years = (
        sign * sum(map(int, re.findall(rf"(\d+){unit}", text))) for unit in "DWMY"
    )
    if max(map(abs, (days, weeks, months, years))) > _LONGEST_TENOR:
        raise bad_argument(name, tenor, f"use a tenor of at most {_LONGEST_TENOR} of its unit")
    start = today.astype("datetime64[M]")
    month = start + np.timedelta64(12 * years + months, "M")
    last = month + np.timedelta64(1, "M") - np.timedelta64(1, "D")
    return min(month + (today - start), last) + np.timedelta64(7 * weeks + days, "D")


def _parsed(name: str, text: str) -> datetime.date:
    if _YEAR_NOT_FIRST.fullmatch(text.strip()):
        remedy = "the order of day and month is ambiguous in this spelling; write YYYY-MM-DD"
        raise bad_argument(name, text, remedy)
    if not _ISO.fullmatch(text.strip()):
        remedy = 'write a whole date as YYYY-MM-DD, which is never ambiguous, or a tenor like "3M"'
        raise bad_argument(name, text, remedy)
    try:
        return datetime.datetime.fromisoformat(text.strip())
    except ValueError as error:
        raise bad_argument(name, text, f"{error}; write YYYY-MM-DD") from None

"""The front door: inputs as people have them, brought to the arrays that the library works on.

It reads their forms, matches their labels, and warns of numbers that look to be in other units.
pandas is never imported: its objects are known by what they offer.
"""

import decimal
import functools
import math
import numbers
from collections.abc import Collection, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqmc._core.checks import as_numbers, bad_argument, first_entry, is_traced
from jaxqmc._core.warning import warn

MAX_DATES = 2**20
_SCHEDULES = ("dates", "payments", "fixings", "strike_fixings", "monitoring", "exercise", "window")
_ALWAYS_DATED = frozenset({*_SCHEDULES, "times", "values", "quotes", "amounts", "proportional"})
_DATED = _ALWAYS_DATED | {"per_date", "past_fixings", "level", "amount"}
"""An object's arguments with a row for each date. Any other axis is taken to run over assets."""
_ORDINARY = frozenset({float, int, bool, type(None)})
_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on"), True),
    **dict.fromkeys(("false", "f", "no", "n", "off"), False),
}


# Forms.


def plain(value: Any) -> Any:
    """A column, a masked array or text, as numbers of their own kind, with NaN for what is missing.

    What holds anything but numbers is left for its reader to use or to refuse.
    """
    if type(value) in _ORDINARY or isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= {float, int}:
            return value
        return [math.nan if each is None else plain(each) for each in value]
    if isinstance(value, str | decimal.Decimal | numbers.Rational) and not hasattr(value, "dtype"):
        try:
            return float(value) if str(value).strip() else math.nan
        except ValueError:
            return value
    if type(value).__name__ == "NAType":
        return math.nan
    if not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    if array.dtype.kind in "mM":
        return value
    if isinstance(value, np.ma.MaskedArray) and np.any(value.mask):
        array = np.where(value.mask, np.array(None), array)
    if array.dtype.kind not in "OUT":
        return array
    return plain(array.tolist()) if array.ndim or array.item() is not None else math.nan


def read_numbers(name: str, value: Any) -> Any:
    """`as_numbers`, for every form that `plain` reads. None is refused."""
    if value is None:
        raise bad_argument(name, value, "use a real number or an array of them")
    if isinstance(value, list | tuple | np.ndarray | range) and name in _ALWAYS_DATED:
        refuse_too_many(name, value)
    return as_numbers(name, plain(value))


def refuse_too_many(name: str, dates: Any) -> None:
    """Raise for more dates than any grid holds, before they are copied."""
    is_listed = isinstance(dates, Sized) and getattr(dates, "shape", None) != ()
    if is_listed and len(dates) > MAX_DATES:
        remedy = f"the limit is {MAX_DATES} dates, so merge or drop some"
        raise ValueError(f"{name}=<{len(dates)} entries> is not valid: {remedy}.")


def with_text_flags(value: Any) -> Any:
    """Text such as "Y" or "False", or an array that holds nothing else, as flags."""
    entries = np.asarray(value, object) if isinstance(value, str | list) else np.zeros(0)
    words = [each.strip().lower() if isinstance(each, str) else None for each in entries.flat]
    if words and all(word in _FLAGS for word in words):
        return np.reshape([_FLAGS[str(word)] for word in words], entries.shape)
    return value


def as_flag(name: str, value: Any) -> Any:
    """True or False, from a flag, a number or a word. None and a blank are False."""
    if is_traced(value):
        return value != 0
    is_blank = value is None or (isinstance(value, str) and not value.strip())
    flag = np.asarray(False if is_blank else with_text_flags(plain(value)))
    if flag.size != 1 or flag.dtype.kind not in "biuf" or np.isnan(flag):
        raise bad_argument(name, value, 'use True or False, or a word such as "Y" or "no"')
    return bool(flag)


# Labels.

Labels = tuple[Any, ...]
_ALIGN = "put the labels in the same order with .reindex(), or drop them with .to_numpy()"


def is_labelled(value: Any) -> bool:
    """Whether it is a pandas Series or DataFrame."""
    return hasattr(type(value), "iloc")


def aligned(
    given: Mapping[str, Any], dated: Collection[str] = _DATED
) -> tuple[dict[str, Any], dict[str, Labels]]:
    """Arguments without labels or masks, those with the same labels in the order of the first.

    Returns:
        The arguments, and the assets' labels under the name of each argument that had any.
    """
    if not any(map(_is_foreign, given.values())):
        return dict(given), {}
    assets: dict[str, Labels] = {}
    dates: dict[str, Labels] = {}

    def bare(name: str, value: Any, is_dated: bool) -> Any:
        if type(value) is dict:
            return {key: bare(f"{name}[{key!r}]", x, is_dated) for key, x in value.items()}
        if is_labelled(value):
            for axis, index in enumerate(value.axes):
                seen = dates if is_dated and not axis else assets
                value = value.take(_order(name, tuple(index), seen), axis=axis)
                seen.setdefault(name, tuple(value.axes[axis]))
        return plain(value) if _is_foreign(value) else value

    result = {}
    for name, value in given.items():
        # An Asian's weights go with its fixings, and a basket's with the assets.
        is_dated = name in dated or (name == "weights" and "fixings" in given)
        if is_dated and is_labelled(value):
            refuse_too_many(name, value)
        if name in ("terms", "per_date") and is_labelled(value):
            if not value.axes[-1].is_unique:
                raise bad_argument(name, list(value.axes[-1]), "give each name only once")
            value = dict(value.items())
        result[name] = value = bare(name, value, is_dated)
        if name in ("times", "dates") and _may_label_rows(value):
            dates[f"the {name}"] = tuple(np.asarray(value).tolist())
    return result, assets


def check_labels(model: Any, contract: Any) -> None:
    """Raise if two parts of a trade were given the same assets' labels in different orders."""
    seen: dict[str, Labels] = {}
    for name, labels in _labels_in([model, contract]):
        _refuse_clash(name, labels, seen)
        seen.setdefault(name, labels)


def asset_names(model: Any, contract: Any) -> Labels | None:
    """The labels that any part of a trade was given for its assets, or None."""
    return next((labels for _, labels in _labels_in([model, contract])), None)


def _is_foreign(value: Any) -> bool:
    if type(value) in _ORDINARY:
        return False
    if type(value) is dict:
        return any(map(_is_foreign, value.values()))
    return is_labelled(value) or isinstance(value, np.ma.MaskedArray)


def _may_label_rows(dates: Any) -> bool:
    """Whether labels that equal these dates mean them, and are not pandas' row numbers."""
    is_listed = isinstance(dates, list | tuple) or getattr(dates, "ndim", 0) == 1
    if not is_listed or is_traced(dates) or len(dates) > MAX_DATES:
        return False
    return all(isinstance(x, numbers.Real) for x in dates) and set(dates) != set(range(len(dates)))


def _order(name: str, labels: Labels, seen: Mapping[str, Labels]) -> list[int]:
    """The positions that put `labels` in the order in which they were first seen."""
    place = {label: position for position, label in enumerate(labels)}
    for first in seen.values():
        if len(first) == len(labels) == len(place) and set(first) == set(place):
            return [place[label] for label in first]
    _refuse_clash(name, labels, seen)
    return list(range(len(labels)))


def _refuse_clash(name: str, labels: Labels, seen: Mapping[str, Labels]) -> None:
    """Row numbers may overlap by chance, but names that do are meant to match."""
    for other, first in seen.items():
        if len(first) == len(labels) and first != labels:
            shared = set(first) & set(labels)
            if shared == {*first, *labels} or any(isinstance(each, str) for each in shared):
                remedy = f"{other} has the labels {list(first)}; {_ALIGN}"
                raise bad_argument(f"labels of {name}", list(labels), remedy)


def _labels_in(parts: Any) -> Iterator[tuple[str, Labels]]:
    for part in parts:
        if isinstance(part, list):  # It has a part for each asset, and needs a name from each.
            found = [next(_labels_in([each]), ("", ()))[1] for each in part]
            names = tuple(own[0] for own in found if len(own) == 1)
            if names and len(set(names)) == len(part):
                yield "the list of models", names
        elif hasattr(type(part), "rules"):
            for name, labels in getattr(part, "_asset_labels", {}).items():
                yield f"{type(part).__name__}'s {name}", labels
            yield from _labels_in(vars(part).values())


# Units.


class Usual(NamedTuple):
    """The largest size that an argument usually has, and what a larger one is likely to mean."""

    most: float
    remedy: str


def _share(most: float, what: str, example: str) -> Usual:
    return Usual(most, f"looks to be in per cent; give {what} as a fraction, so {example}")


_RATE = _share(0.999, "a rate", "3% is 0.03")
_YIELD = _share(0.999, "a yield", "2% is 0.02, and cash as Dividends(times, amounts)")
_VOL = _share(3, "a vol", "25% is 0.25")
_VARIANCE = _share(2, "a variance", "a vol of 20% is 0.04")
_VOL_OF_VOL = _share(10, "a vol of vol", "50% is 0.5")
_RETURN = _share(1, "a return", "8% is 0.08")
_LARGE_RETURN = _RETURN._replace(most=3)
_LEVEL = _share(10, "a level", "70% of the reference is 0.7; math.inf is never reached")
_YEARS = Usual(
    100,
    "looks to be a date or a count of days; give years from today, as "
    "jaxqmc.year_fractions(dates, today) does, or (serial - today's serial) / 365",
)
_JUMPS = {"jump_mean": _LARGE_RETURN, "jump_vol": _VOL}
_USUAL: dict[str, dict[str, Usual]] = {
    "Model": {"rate": _RATE, "dividend": _YIELD},
    "BlackScholes": {"vol": _VOL},
    "Merton": {"vol": _VOL, **_JUMPS},
    "Bates": _JUMPS,
    "VarianceGamma": {"vol": _VOL, "theta": _LARGE_RETURN},
    "StochasticVariance": {"v0": _VARIANCE, "theta": _VARIANCE, "xi": _VOL_OF_VOL},
    "StochasticLocalVol": {"v0": _VARIANCE, "theta": _VARIANCE, "xi": _VOL_OF_VOL},
    "RoughBergomi": {"variance": _VARIANCE, "eta": _VOL_OF_VOL},
    "Quanto": {"fx_vol": _VOL},
    "HullWhite": {"vol": _share(0.3, "a rate's vol", "100 basis points are 0.01")},
    "Curve": {"times": _YEARS},
    "QuotedCurve": {"rates": _RATE, "vols": _VOL, "factors": _share(3, "a factor", "98% is 0.98")},
    "Dividends": {"times": _YEARS, "dividend_yield": _YIELD},
    "Contract": dict.fromkeys(("maturity", *_SCHEDULES), _YEARS),
    "closed_form": {"maturity": _YEARS, "rate": _RATE, "vol": _VOL, "dividend": _YIELD}
    | {"v0": _VARIANCE, "theta": _VARIANCE, "xi": _VOL_OF_VOL},
    "autocallable": dict.fromkeys(("call_level", "coupon_level", "knock_in"), _LEVEL),
    "cliquet": dict.fromkeys(("local_floor", "local_cap", "global_floor"), _RETURN)
    | dict.fromkeys(("global_cap", "accrued"), _LARGE_RETURN),
}
"""By class, with its subclasses, or by function; and then by argument."""
_ENDLESS = 1e10
_NEVER = [10.0**digits - less for digits in range(3, 10) for less in (0, 1)]
"""People write 999 or 1e9 for "never", as they do any number from `_ENDLESS` on."""


def warn_of_odd_units(owner: type | str, given: Mapping[str, Any]) -> None:
    """Warn once, at the user's line, of all arguments that are possible but far too large."""
    doubts = []
    for name, usual in _usual_for(owner):
        value = given.get(name)
        if value is None or (type(value) is float and abs(value) <= usual.most):
            continue
        if hasattr(type(value), "rules"):  # A plain curve has the units of the slot that it fills.
            value = vars(value).get("values")
        if isinstance(value, float | tuple | np.ndarray | jax.Array) and _is_readable(value):
            sizes = np.abs(np.asarray(value))
            if sizes.dtype.kind == "f" and (is_odd := sizes > usual.most).any():
                is_odd &= (sizes < _ENDLESS) & ~np.isin(sizes, _NEVER)
                if is_odd.any():
                    doubts.append(f"{first_entry(name, value, is_odd)} {usual.remedy}.")
    if doubts:
        warn(" ".join(doubts))


@functools.cache
def _usual_for(owner: type | str) -> list[tuple[str, Usual]]:
    if isinstance(owner, str):
        return list(_USUAL[owner].items())
    own = [each.__name__ for each in owner.__mro__ if each.__module__.startswith("jaxqmc.")]
    return [pair for name in own for pair in _USUAL.get(name, {}).items()]


def _is_readable(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True)

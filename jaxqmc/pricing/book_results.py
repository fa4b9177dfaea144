"""A book's results, netted by underlying or put in a table."""

import collections
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import bad_argument, one_of
from jaxqmc._core.inputs import asset_names, read_numbers
from jaxqmc.estimators.estimate import Estimate, joint_estimate
from jaxqmc.pricing.assembly import NAMED_GREEKS
from jaxqmc.pricing.book import Trade
from jaxqmc.pricing.greeks import Greeks

Results = Sequence[Estimate] | Sequence[Greeks]
Names = tuple[Hashable, ...] | None
"""The names of a trade's assets, in order, or None if it has none."""

_BY_ASSET = ("delta", "gamma", "vega")


def book_total(
    trades: Sequence[Trade], results: Results, field: str = "price", quantities: Any = 1.0
) -> Estimate:
    """Add up the price or a Greek over a book, with each trade multiplied by its quantity.

    For "delta", "gamma" and "vega", the value is a dict with a total for each asset's name. Assets
    have names if the model's spot was given as a pandas series. Cross-gammas are left out, and an
    asset's vega is for a parallel shift of its vols. All the trades of a book use the same points,
    and the error bar allows for the correlation that this gives them.

    Args:
        trades: The (model, contract) pairs.
        results: What `price_book` or `greeks_book` gave for them.
        field: "price", or the name of a Greek.
        quantities: One number, or one for each trade.

    >>> import jax, jaxqmc as jq, pandas as pd
    >>> model = jq.BlackScholes(pd.Series({"gold": 100.0}), 0.0, 0.2)
    >>> trades = [(model, jq.European(100, 1, kind=kind)) for kind in ("call", "put")]
    >>> book = jq.greeks_book(trades, key=jax.random.key(0), only=["delta"])
    >>> round(float(book_total(trades, book, "delta", quantities=[1, -1]).value["gold"]), 2)
    1.0
    """
    rows = _named(trades, results)
    one_of("field", field, sorted({name for each in results for name in _fields(each)}))
    quantities = read_numbers("quantities", quantities)
    if np.shape(quantities) not in ((), (len(rows),)):
        raise bad_argument("quantities", quantities, f"give {len(rows)}, one for each trade")
    parts: list[Estimate] = []
    owners = collections.defaultdict(list)
    for place, (result, names) in enumerate(rows):
        for name, part in _split(field, _fields(result)[field], names):
            if np.ndim(part.value) or (name is None and field in _BY_ASSET):
                remedy = (
                    "it needs one number for each named asset; give spot and vol as pandas series"
                )
                raise bad_argument("field", field, remedy, f"trades[{place}]")
            owners[name].append((len(parts), place))
            parts.append(part)
    weights = quantities * np.ones(len(rows))

    def totals(values: Any) -> Any:
        indices = {name: np.transpose(pairs) for name, pairs in owners.items()}
        found = {name: jnp.sum(values[k] * weights[n]) for name, (k, n) in indices.items()}
        return found.get(None, found)

    return joint_estimate(parts).select(np.array).map(totals)


def book_frame(trades: Sequence[Trade], results: Results, index: Any = None) -> Any:
    """Return a book's results as a pandas `DataFrame`, with a row for each trade.

    `index` labels the rows. Each price and Greek has a column, such as "price" or "delta[gold]",
    and another for its standard error. A trade has NaN for an asset that it does not depend on, so
    a column's sum nets the book. The column "converged" tells whether all of a row's numbers
    converged. Assets are named as in `book_total`.

    >>> import jax, jaxqmc as jq
    >>> trades = [(jq.BlackScholes(100, 0.0, 0.2), jq.European(100, 1))]
    >>> list(book_frame(trades, jq.price_book(trades, key=jax.random.key(0))))
    ['price', 'price stderr', 'converged']
    """
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("book_frame needs pandas: pip install pandas") from error

    def row(result: Estimate | Greeks, names: Names) -> dict[str, Any]:
        cells: dict[str, Any] = {}
        for field, estimate in _fields(result).items():
            for name, part in _split(field, estimate, names):
                column = field if name is None else f"{field}[{name}]"
                plain = jax.tree.map(lambda x: np.asarray(x)[()], (part.value, part.stderr))
                cells |= dict(zip((column, f"{column} stderr"), plain, strict=True))
        return cells | {"converged": all(each.converged for each in _fields(result).values())}

    frame = pd.DataFrame([row(*pair) for pair in _named(trades, results)], index)
    order = ["price", *NAMED_GREEKS, "converged"]
    return frame[sorted(frame, key=lambda x: order.index(x.split("[")[0].split()[0]))]


def _named(trades: Sequence[Trade], results: Results) -> list[tuple[Any, Names]]:
    if len(trades) != len(results):
        raise bad_argument("results", results, f"give {len(trades)}, one for each trade")
    return [(result, asset_names(*trade)) for trade, result in zip(trades, results, strict=True)]


def _fields(result: Estimate | Greeks) -> dict[str, Estimate]:
    if isinstance(result, Estimate):
        return {"price": result}
    return {name: x for name in ("price", *NAMED_GREEKS) if (x := getattr(result, name))}


def _split(field: str, estimate: Estimate, names: Names) -> list[tuple[Hashable, Estimate]]:
    """Return a Greek's part for each named asset; or else the whole of it, under the name None."""
    if names is None or field not in _BY_ASSET:
        return [(None, estimate)]
    if len(names) == 1:
        return [(names[0], _total(estimate))]
    if not isinstance(estimate.value, list) and np.shape(estimate.value)[:1] != (len(names),):
        return [(None, estimate)]
    places = ((k, k) if field == "gamma" else k for k in range(len(names)))
    parts = (estimate.select(lambda x, place=place: x[place]) for place in places)
    return list(zip(names, map(_total, parts), strict=True))


def _total(estimate: Estimate) -> Estimate:
    """Add up the buckets of a curve, or the quotes of a surface."""
    if np.size(estimate.value) == 1:
        return estimate.select(lambda x: np.ravel(x)[0])
    return estimate.map(lambda x: jnp.sum(jnp.asarray(x)))

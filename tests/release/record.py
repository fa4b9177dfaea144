"""What is recorded of a release, and the files that hold it.

Each version of the stored format has a module that makes its record: `make` and `make_2`.
"""

import inspect
import json
import lzma
import pickle
import re
from pathlib import Path

import jax
import numpy as np

import jaxqmc as jq
from jaxqmc import fitting, transforms

HERE = Path(__file__).parent
SUBMODULES = ("transforms", "fitting", "points", "convergence", "closed_form", "trades")


def leaves_of(tree):
    """The numbers in a pytree, in order."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return [leaf for leaf in leaves if leaf.dtype != object]


def matrix_of(transform):
    """U in four dimensions, or None for a recipe, which has none until it is fitted."""
    is_recipe = isinstance(transform, jq.Regression | jq.LT | jq.ActiveSubspace)
    return None if is_recipe or isinstance(transform, fitting.FirstColumns) else transform.matrix(4)


def find(name):
    """The public object with this dotted name."""
    first, *rest = name.split(".")
    modules = [jq, *(getattr(jq, each) for each in SUBMODULES if hasattr(jq, each))]
    found = next(getattr(module, first) for module in modules if first in module.__all__)
    return getattr(found, *rest) if rest else found


def parameters_of(function):
    """Each parameter's name, kind and default: the latter as text, and None if it is required."""

    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return repr(value) if isinstance(value, str | float | int | tuple | None) else "..."

    parameters = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default(each.default)] for each in parameters]


def names_on_the_api_page():
    page = (Path(jq.__file__).parents[1] / "docs/api.md").read_text("utf-8")
    return sorted(set(re.findall(r"`(\w+)`", page)) - {"jaxqmc"})


def signature_of(name):
    """The parameters of the public object with this dotted name, or None if it takes none."""
    value = find(name)
    return None if not callable(value) or value is jq.ConvergenceWarning else parameters_of(value)


def estimate_in(result):
    """The estimate whose interval is recorded."""
    return getattr(result, "delta", getattr(result, "price", result))


def write(suffix, objects, trades, with_intervals, signatures, key):
    """Price the trades, each of which is three names among the objects, and store it all."""
    maps = {name: each for name, each in objects.items() if isinstance(each, transforms.Transform)}
    matrices = {name: matrix_of(each) for name, each in maps.items()}
    prices = {names: jq.price(*map(objects.get, names), key=key) for names in trades}
    record = {
        # Each is pickled alone, so that one that does not open hides no other.
        "pickles": {name: pickle.dumps(each) for name, each in objects.items()},
        "leaves": {name: leaves_of(each) for name, each in objects.items()},
        "matrices": {name: np.asarray(u) for name, u in matrices.items() if u is not None},
        "prices": {names: (float(p.value), float(p.stderr)) for names, p in prices.items()},
        "intervals": {x: np.array(estimate_in(objects[x]).interval()) for x in with_intervals},
    }
    (HERE / f"objects{suffix}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(record)))
    lines = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in signatures.items()]
    (HERE / f"signatures{suffix}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def read(suffix):
    """The record that `write` stored, with its signatures."""
    record = pickle.loads(lzma.decompress((HERE / f"objects{suffix}.pickle.xz").read_bytes()))
    signatures = json.loads((HERE / f"signatures{suffix}.json").read_text("utf-8"))
    return record | {"signatures": signatures}

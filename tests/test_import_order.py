"""Imports run one way through every package and top-level module."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxqmc"

# A part may import only from earlier rows, so those that share a row do not import each other.
ROWS = [
    {"_core", "_moved"},
    {"_math"},
    {"_timeline", "_tracing", "dates"},
    {"points", "closed_form"},
    {"transforms"},
    {"estimators"},
    {"fitting"},
    {"models", "contracts"},
    {"pricing", "integration", "trades"},
    {"convergence"},
    {"__init__"},
]
RANKS = {part: rank for rank, row in enumerate(ROWS) for part in row}


def part_of(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported_parts(source, package):
    """The parts of jaxqmc that the source imports, in functions too. `package` holds the source."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else ()
            names += [[*start, *module, alias.name] for alias in node.names]
    parts = {name[1] if name[1:] else None for name in names if name[0] == "jaxqmc"}
    return {part if part in RANKS else "__init__" for part in parts}


def test_every_part_has_its_place():
    assert {part_of(file) for file in PACKAGE.rglob("*.py")} == set(RANKS)


def test_imports_run_one_way():
    for file in PACKAGE.rglob("*.py"):
        package, own = file.relative_to(PACKAGE.parent).parent.parts, part_of(file)
        others = imported_parts(file.read_text("utf-8"), package) - {own}
        assert {part for part in others if RANKS[part] >= RANKS[own]} == set(), file


@pytest.mark.parametrize(
    ("source", "part"),
    [
        ("import jaxqmc.pricing.price", "pricing"),
        ("from jaxqmc import pricing", "pricing"),
        ("def late():\n    from jaxqmc.pricing.price import price", "pricing"),
        ("from ..pricing import price", "pricing"),
        ("from . import heston", "models"),
        ("from jaxqmc import Heston", "__init__"),
        ("import jaxqmc as jq", "__init__"),
    ],
)
def test_every_form_of_import_is_seen(source, part):
    assert imported_parts(source, ("jaxqmc", "models")) == {part}

"""Write docs/reference.md from the docstrings. A test fails if the page is out of date."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxqmc as jq

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
MODULES = (jq, jq.trades, jq.closed_form, jq.transforms, jq.fitting, jq.points, jq.convergence)
MEMBERS = {
    "Boundary": "plot",
    "Curve": "from_zero_rates from_discount_factors from_implied_vols",
    "Estimate": "bounds interval table",
    "LocalVol": "fit",
    "Noise": "normals gamma jumps",
    "Report": "alpha beta gamma consistency consistent plot",
    "Transform": "apply transpose fit matrix",
}
_SECTION = re.compile(r"(Args|Attributes|Returns):\n(.*)", re.DOTALL)


def page() -> str:
    note = "Made from the docstrings by `python .ci/reference.py`. [The API](api.md) is its index."
    parts, seen = ["# Reference", note], set()
    for module in MODULES:
        parts.append(f"## `{module.__name__}`")
        for name in sorted(set(module.__all__) - seen, key=lambda name: (name.lower(), name)):
            if not inspect.ismodule(value := getattr(module, name)):
                parts += _entry("###", name, value)
                for member in MEMBERS.get(name, "").split():
                    parts += _entry("####", f"{name}.{member}", getattr(value, member))
        seen.update(module.__all__)
    return "\n\n".join(parts) + "\n"


def _entry(heading: str, name: str, value: Any) -> Iterator[str]:
    yield f"{heading} `{name}`"
    is_warning = inspect.isclass(value) and issubclass(value, Warning)
    if callable(value) and not is_warning:
        yield f"`{name}({', '.join(_parameters(value))})`"
    for paragraph in inspect.cleandoc(value.__doc__).split("\n\n"):
        yield _markdown(paragraph)


def _parameters(function: Any) -> Iterator[str]:
    fields = dataclasses.fields(function) if dataclasses.is_dataclass(function) else ()
    made = {x.name: x.default_factory for x in fields if callable(x.default_factory)}
    is_by_name = False
    for name, each in inspect.signature(function).parameters.items():
        if each.kind == each.KEYWORD_ONLY and not is_by_name:
            is_by_name = True
            yield "*"
        if name in made:
            yield f"{name}={made[name].__name__}()"
        elif name != "self":
            yield name if each.default is each.empty else f"{name}={each.default!r}"


def _markdown(paragraph: str) -> str:
    if paragraph.startswith(">>>"):
        return f"```pycon\n{paragraph}\n```"
    if section := _SECTION.fullmatch(paragraph):
        items = re.split(r"\n(?=    \S)", section[2])
        if section[1] == "Returns":
            return "Returns: " + " ".join(section[2].split())
        return "\n".join(re.sub(r"^(\w+):", r"- `\1`:", " ".join(x.split())) for x in items)
    return paragraph


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")

"""`python -m jaxqmc.points.lattice_search` regenerates the default lattice vector."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from jaxqmc.points.lattice import DEFAULT_FILE, DEFAULT_LOG2_POINTS
from jaxqmc.points.lattice_construction import search_lattice

DEFAULT_DIMENSION = 4096


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Regenerate the default lattice vector.")
    parser.add_argument("--dim", type=int, default=DEFAULT_DIMENSION)
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name(DEFAULT_FILE))
    options = parser.parse_args(arguments)
    generator = search_lattice(options.dim, DEFAULT_LOG2_POINTS)
    header = [
        f"# search_lattice({options.dim}, {DEFAULT_LOG2_POINTS}), one component a line.",
        "# Written by: python -m jaxqmc.points.lattice_search",
    ]
    options.output.write_text("\n".join([*header, *map(str, generator.components), ""]), "utf-8")


if __name__ == "__main__":
    main()

"""List the benchmarks, or run one of them, from the root of the repository.

    python -m benchmarks                 lists them
    python -m benchmarks NAME --help     describes one, and its arguments
    python -m benchmarks NAME [ARGS]     runs one

Those that time other libraries need `pip install ".[bench]"`.
"""

import ast
import runpy
import sys
from pathlib import Path

HERE = Path(__file__).parent


def benchmarks() -> dict[str, Path]:
    """The files that can be run, by name. They are read, not imported, so a list needs no peer."""
    files = sorted(HERE.glob("*/*.py"))
    return {file.stem: file for file in files if '"__main__"' in file.read_text("utf-8")}


def description(file: Path) -> str:
    return ast.get_docstring(ast.parse(file.read_text("utf-8"))) or ""


def print_list() -> None:
    print(__doc__, end="")
    folder = None
    for name, file in benchmarks().items():
        if file.parent != folder:
            folder = file.parent
            print(f"\n{folder.name}/")
        print(f"  {name:<23}{description(file).splitlines()[0]}")


def run(name: str, *arguments: str) -> None:
    file = benchmarks().get(name)
    if file is None:
        sys.exit(f"There is no benchmark {name!r}. Choose from: {', '.join(sorted(benchmarks()))}.")
    if {"-h", "--help"} & set(arguments) and "argparse" not in file.read_text("utf-8"):
        print(description(file))
        return
    sys.argv[1:] = arguments
    runpy.run_module(f"benchmarks.{file.parent.name}.{name}", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    run(*sys.argv[1:]) if set(sys.argv[1:2]) - {"-h", "--help"} else print_list()

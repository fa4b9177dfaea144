"""Whether a progress bar is wanted, and Matplotlib, which only plots need."""

import sys
from typing import Any


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook. A log file would keep every redrawn bar."""
    is_terminal = getattr(sys.stderr, "isatty", bool)
    return is_terminal() or type(sys.stderr).__module__.startswith("ipykernel")


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("A plot needs the `plot` extra: pip install matplotlib.") from error
    return plt

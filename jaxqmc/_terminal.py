"""Where a progress bar belongs."""

import sys


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook. A log file would keep every redrawn bar."""
    is_terminal = getattr(sys.stderr, "isatty", bool)
    return is_terminal() or type(sys.stderr).__module__.startswith("ipykernel")

"""Matplotlib, which only plots need."""

from typing import Any


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("A plot needs the `plot` extra: pip install matplotlib.") from error
    return plt

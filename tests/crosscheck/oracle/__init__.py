"""Prices and Greeks by brute force, in NumPy and SciPy alone: nothing here knows the library."""

from .estimates import measure

__all__ = ["measure"]

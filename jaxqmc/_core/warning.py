"""Warnings that point at the user's own line."""

import inspect
import warnings
from types import FrameType


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, in the name of the innermost caller outside the library and its constructors."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    package, code = frame.f_globals.get("__name__", "").partition(".")[0], frame.f_code
    is_generated = (code.co_name, code.co_filename) == ("__init__", "<string>")
    return is_generated or package in ("jaxqmc", "dataclasses")

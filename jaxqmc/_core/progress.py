"""The progress bar of a long call, which says whether it is fitting, compiling or sampling."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator

import jax

from jaxqmc._core.display import is_watched

_QUIET_SECONDS, _SECONDS_A_FRAME = 2.0, 0.2


class _Bar:
    """What a call is doing. A thread draws it, as the call's own is held up by compiling."""

    def __init__(self, unit: str, total: int | None) -> None:
        self.unit, self.total = unit, total
        self.activities: tuple[str, ...] = ("preparing",)
        self.done, self.remark = 0, ""
        self.has_ended = threading.Event()

    def draw(self) -> None:
        if self.has_ended.wait(_QUIET_SECONDS):
            return
        from tqdm.auto import tqdm

        options = {"unit": f" {self.unit}", "unit_scale": self.total is None, "leave": False}
        with tqdm(desc=self._label(), initial=self.done, total=self.total, **options) as bar:
            while not self.has_ended.wait(_SECONDS_A_FRAME):
                bar.n = self.done
                bar.set_description(self._label(), refresh=False)
                bar.set_postfix_str(self.remark)

    def _label(self) -> str:
        """Return the innermost activity, except that all that a fit does counts as fitting."""
        activities = self.activities
        return "fitting" if "fitting" in activities else activities[-1]


_BAR: contextvars.ContextVar[_Bar | None] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def shown(enabled: bool = True, unit: str = "steps", total: int | None = None) -> Iterator[None]:
    """Show a bar on stderr if the block lasts a while. Inside another such block, do nothing."""
    if _BAR.get() is not None:
        yield
        return
    token = _BAR.set(bar := _Bar(unit, total))
    thread = threading.Thread(target=bar.draw, name="jaxqmc progress", daemon=True)
    try:
        if enabled and is_watched() and jax.process_index() == 0:
            with contextlib.suppress(RuntimeError):  # No thread starts once the main one has ended.
                thread.start()
        yield
    finally:
        _BAR.reset(token)
        bar.has_ended.set()
        if thread.is_alive():
            thread.join()


@contextlib.contextmanager
def doing(activity: str) -> Iterator[None]:
    """Name what this block does, on the bar if there is one."""
    if (bar := _BAR.get()) is None:
        yield
        return
    before = bar.activities
    bar.activities = (*before, activity)
    try:
        yield
    finally:
        bar.activities = before


def advance(count: int, unit: str = "steps") -> None:
    """Add to the work that is done, if the bar counts in this unit."""
    if (bar := _BAR.get()) is not None and bar.unit == unit:
        bar.done += count


def remark(text: str) -> None:
    """Show this text after the bar."""
    if (bar := _BAR.get()) is not None:
        bar.remark = text

"""A progress bar for a call from a Jupyter notebook. It needs no widgets."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from time import monotonic
from typing import Any

from pjbd.api.jobs.job_control import Listener
from pjbd.parallel.control import Progress
from pjbd.text_table import html_block

# This is often enough to look alive, and far below Jupyter's limit on the rate of messages.
REDRAW_SECONDS = 0.2

# The calls of one cell share a display, since each one leaves an empty output behind.
_displays: dict[int, Any] = {}


class _Bar(Listener):
    """Draws the progress, and passes the messages on to another listener."""

    def __init__(self, display: Any, messages: Listener) -> None:
        self._display, self._messages = display, messages
        self._started, self._drawn_at = monotonic(), -REDRAW_SECONDS
        self.draw(None, "pjbd: setting up")

    def progress(self, progress: Progress) -> None:
        now = monotonic()
        if now - self._drawn_at >= REDRAW_SECONDS:
            self._drawn_at, fraction = now, min(1.0, max(0.0, progress.fraction))
            elapsed = f"{fraction:.0%}, {now - self._started:.0f} s, step {progress.steps}"
            self.draw(fraction, f"pjbd: {elapsed}: {progress.text}")

    def say(self, message: str) -> None:
        self._messages.say(message)

    def warn(self, message: str) -> None:
        self._messages.warn(message)

    def draw(self, fraction: float | None, text: str) -> None:
        value = "" if fraction is None else f' value="{fraction:.3f}"'
        html = html_block(f"<progress{value}></progress> {escape(text)}")
        self._display.update({"text/html": html, "text/plain": text}, raw=True)


@contextmanager
def with_progress_bar(listener: Listener, speaks: bool) -> Iterator[Listener]:
    """The listener, and with it a bar for as long as this lasts, if this is a notebook's kernel."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython and speaks else None
    if shell is None or getattr(shell, "kernel", None) is None:
        yield listener
        return
    from IPython.display import display

    nothing, cell = {"text/plain": ""}, shell.execution_count
    if cell not in _displays:
        _displays.clear()
        _displays[cell] = display(nothing, raw=True, display_id=True)
    shown = _displays[cell]
    try:
        yield _Bar(shown, listener)
    finally:
        shown.update(nothing, raw=True)

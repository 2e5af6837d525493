"""Progress on standard error: a live bar on a terminal, and plain lines in a log."""

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep

from pjbd.api.jobs.job_control import Listener
from pjbd.cli.output import tell
from pjbd.parallel.control import Progress

BAR_SECONDS = 0.1
BAR_WIDTH = 20
# The pause between lines doubles from the first to the last, so a long job's log stays short.
FIRST_LINE_SECONDS, LAST_LINE_SECONDS = 2.0, 60.0

_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")


def on_terminal() -> bool:
    if os.environ.get("TERM") == "dumb":
        return False
    if sys.stderr.isatty():
        return True
    # Open MPI's mpiexec gives its ranks a pipe, and copies it to its own standard error.
    with suppress(OSError):
        parent = Path("/proc", str(os.getppid()))
        if (parent / "comm").read_text().startswith(_LAUNCHERS):
            return os.readlink(parent / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False


class Display(Listener):
    """A context manager, which takes the bar away at the end. Quiet leaves only warnings."""

    def __init__(self, quiet: bool, live: bool) -> None:
        self._quiet = quiet
        self._live = live
        self._started = self._shown_at = monotonic()
        self._pause = 0.0 if live else FIRST_LINE_SECONDS
        self._drawn = 0
        self.said: set[str] = set()

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *_: object) -> None:
        if self._drawn:
            self._erase()
            sleep(0.05)  # mpiexec forwards each stream on its own; the result must come second.

    def progress(self, progress: Progress) -> None:
        now = monotonic()
        if self._quiet or now - self._shown_at < self._pause:
            return
        self._shown_at = now
        fraction = min(1.0, max(0.0, progress.fraction))
        text = f"{fraction:4.0%}  {now - self._started:.0f} s  step {progress.steps}"
        if self._live:
            self._pause = BAR_SECONDS
            bar = ("#" * round(fraction * BAR_WIDTH)).ljust(BAR_WIDTH, ".")
            line = f"[{bar}] {text}  {progress.text}"[: shutil.get_terminal_size().columns - 1]
            tell("\r" + line.ljust(self._drawn), end="")
            self._drawn = len(line)
        else:
            self._pause = min(2 * self._pause, LAST_LINE_SECONDS)
            tell(f"pjbd: {text}  {progress.inner_iterations} inner iterations  {progress.text}")

    def say(self, message: str) -> None:
        if not self._quiet:
            self.said.add(message)
            self._erase()
            tell(f"pjbd: {message}")

    def warn(self, message: str) -> None:
        self._erase()
        tell(f"pjbd: warning: {message}")

    def _erase(self) -> None:
        if self._drawn:
            tell(f"\r{' ' * self._drawn}\r", end="")
            self._drawn = 0

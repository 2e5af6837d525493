"""Signals turned into a request to stop at the next chance. Imports nothing heavy."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)

_received: list[int] = []
# A signal with any other handler is the business of the caller's program.
_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.SIG_IGN, signal.default_int_handler)


def pending() -> int:
    """The first signal that this rank has received and not yet acted on, or 0."""
    return _received[0] if _received else 0


def forget() -> None:
    _received.clear()


@contextmanager
def deferred(*numbers: int) -> Iterator[None]:
    """Record these signals, except those that the caller's program handles itself.

    One that nobody has acted on by the end takes its usual course then.
    """
    before: dict[int, Any] = {}

    def record(number: int, frame: Any) -> None:
        _received.append(number)
        if number == signal.SIGINT:
            signal.signal(number, before[number])  # A second Ctrl-C does not wait.

    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            if signal.getsignal(number) in _DEFAULT_HANDLERS:
                before[number] = signal.signal(number, record)
                signal.siginterrupt(number, False)  # MPI and PETSc may not expect EINTR.
    try:
        yield
    finally:
        for number, handler in before.items():
            if signal.getsignal(number) is record:
                signal.signal(number, handler)
        for number in before.keys() & set(_received):
            _received[:] = [other for other in _received if other != number]
            signal.raise_signal(number)


@contextmanager
def raising(*numbers: int) -> Iterator[None]:
    """Make these signals a KeyboardInterrupt, unless the caller's program handles them."""
    changed = []
    if threading.current_thread() is threading.main_thread():
        changed = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in changed:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in changed:
            if signal.getsignal(number) is signal.default_int_handler:
                signal.signal(number, signal.SIG_DFL)

"""Standard output carries the result; standard error, progress and messages."""

import os
import sys
from contextlib import suppress

from pjbd.errors import InputError
from pjbd.text_table import table

__all__ = ["show", "table", "tell"]


def tell(message: str, end: str = "\n") -> None:
    with suppress(OSError):  # A log on a full disk must not end the solve.
        sys.stderr.write(message + end)
        sys.stderr.flush()


def show(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        # Otherwise Python tries again at exit, and changes the exit code.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"cannot write to standard output: {error.strerror}") from None

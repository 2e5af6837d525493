"""A program that touches a file for as long as its parent lives: heartbeat.py FILE PID SECONDS.

It is a process because a thread would stand still while PETSc holds the interpreter's lock,
which in a factorization can be for an hour. It is started with all signals blocked.
"""

import os
import sys
import time
from contextlib import suppress


def beat(path: str, parent: int, seconds: float) -> None:
    while os.getppid() == parent:
        with suppress(OSError):  # The server may be back for the next beat.
            os.utime(path)
        time.sleep(seconds)


if __name__ == "__main__":
    beat(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
